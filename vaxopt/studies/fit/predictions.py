"""What a model expects for each report: on a mesh with exact derivatives, and by the replay."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from vaxopt.ocp.decisions.plan import Plan
from vaxopt.ocp.dynamics.switches import tabulate_switches
from vaxopt.ocp.dynamics.symbolic import Equations, Kernel, Symbolic
from vaxopt.ocp.dynamics.system import System, slices
from vaxopt.ocp.expressions.arrays import Array, merge_days, no_longer_than
from vaxopt.ocp.simulation.integrator import Integrator
from vaxopt.ocp.simulation.trajectory import Trajectory
from vaxopt.scenarios.scope import Scope
from vaxopt.studies.fit.dynamics import Dynamics, with_channels
from vaxopt.studies.fit.observations import Observed
from vaxopt.studies.fit.readout import Readout, channels_of
from vaxopt.tuning import TUNING

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# Each run has its own copy of every step's data.
_RUNS_AT_ONCE = 16


def replayed(scope: Scope, plan: Plan, series: list[Observed], end: float) -> list[Array]:
    """For each series, the adaptive integrator's value for its used and then its later reports.

    Those after day `end` are NaN.
    """
    reports = [each.used.followed_by(each.later) for each in series]
    reached = [own.where(own.day <= end) for own in reports]
    channels = channels_of(scope, series, reached, free=())
    model = tabulate_switches(with_channels(scope.model, plan, channels), plan.schedules)
    # A little past the end, so that its day is read with the tables that then begin.
    model = model.ending_at(min(model.horizon, end + (model.step or 1e-6)))
    system = System(model, [term for term, _ in model.curves.values()], exact=True)
    days = stops = model.within(*(each.days for each in channels))
    if model.step is not None:
        days = model.within(np.arange(0, model.horizon, model.step))
    elif any(each.shares is None for each in channels):
        count = min(max(TUNING.delay_samples * end, 1000), TUNING.most_delay_weights / len(stops))
        days = no_longer_than(stops, model.horizon / count)
    path = Trajectory(Integrator(Equations(system)), plan, stops, days)
    curves = np.hstack([path.on(term, days) for term in system.wanted])
    run = np.hstack([curves.ravel(), *(model.value(x) for each in channels for x in each.lengths)])
    readout, found = Readout(channels, days), []
    expected = readout(readout.selection @ run)
    for own, rows in zip(reports, slices(map(len, reached)), strict=True):
        found.append(np.full(len(own), np.nan))
        found[-1][own.day <= end] = expected[rows]
    return found


class Predictor:
    """The value expected for every used report, from the free numbers, in steps of `longest`."""

    def __init__(self, dynamics: Dynamics, longest: float) -> None:
        from scipy.sparse import csc_matrix

        model, days = dynamics.model, merge_days(0, *(each.days for each in dynamics.channels))
        if model.step is None:
            edges = merge_days(days, model.within(dynamics.breaks))
            edges = no_longer_than(edges[edges <= days[-1]], longest)
        else:
            edges = model.within(np.arange(0, days[-1], model.step), days[-1])
            edges = edges[edges <= days[-1]]
        self.longest, self.steps = longest, len(edges)
        self._readout = readout = Readout(dynamics.channels, edges)
        # Roughly the scalar operations of one run.
        self.work = len(edges) * (dynamics.equations.work + 10) * (1 if model.step else 4)
        self._derived = dynamics.derived
        self.work += self._derived.work + sum(each.work for each in readout.convolutions)
        self._values = values = ca.MX.sym("values", sum(each.size for each in dynamics.unknowns))
        march, self._compiled = dynamics.march(edges, values), dynamics.compiled
        selection = ca.DM(csc_matrix(readout.selection))

        def selected(read: Symbolic) -> Symbolic:
            return ca.densify(ca.mtimes(selection, march.as_run(read)))

        self._selected, read = selected(march.read), ca.MX.sym("read", *march.read.shape)
        people = [march.initial[dynamics.people]] if dynamics.people else []
        before = [ca.mmin(ca.vertcat(0, *people)), *(march[:3] if self._compiled else [march.read])]
        self._before = ca.Function("before", [values], list(map(ca.densify, before)))
        self._after = ca.Function("after", [values, read], [selected(read)])
        self._batches: dict[int, tuple[Kernel, Kernel]] = {}

    def _run(self, values: Array) -> tuple[Array, Array]:
        """What is selected of each run, and its least initial compartment if that is below zero."""
        if (count := len(values)) > _RUNS_AT_ONCE:
            parts = map(self._run, np.split(values, range(_RUNS_AT_ONCE, count, _RUNS_AT_ONCE)))
            selected, fewest = map(np.vstack, zip(*parts, strict=True))
            return selected, fewest
        if count not in self._batches:
            self._batches[count] = Kernel(self._before.map(count)), Kernel(self._after.map(count))
        before, after = self._batches[count]
        if self._compiled is None:
            fewest, read = before(values)
        else:
            fewest, initial, *steps = before(values)
            numbers, data = (each.reshape(count, -1, each.shape[1]) for each in steps)
            read = self._compiled.propagate(initial, numbers, data, False)[1]
        return after(values, read)[0], fewest

    def __call__(self, values: Array) -> Array:
        """A row for each row of `values`; NaN where a compartment would start below zero."""
        expected, fewest = self._run(self._derived.extended(values))
        if self._readout.convolutions:
            expected = np.array([self._readout(row) for row in expected])
        return np.where(fewest >= 0, expected, np.nan)

    @cached_property
    def _backward(self) -> Kernel:
        weights = ca.MX.sym("weights", self._selected.numel())
        gradient = ca.densify(ca.jtimes(self._selected, self._values, weights, True))
        return Kernel(ca.Function("backward", [self._values, weights], [gradient]))

    def gradient(self, values: Array, weights: Array) -> Array:
        """Of the weighted sum of the expected values, by the adjoint."""
        whole = self._derived.extended(values)
        if self._readout.convolutions:
            weights = self._readout.jacobian(self._run(whole[np.newaxis])[0][0]).T @ weights
        gradient = self._backward(whole, weights)[0][0]
        if self._derived.unknowns:
            gradient = self._derived.jacobian(values).T @ gradient
        return np.asarray(gradient)

    @cached_property
    def _sensitivities(self) -> tuple[Kernel, Array, Array]:
        jacobian = ca.jacobian(self._selected, self._values)
        kernel = Kernel(ca.Function("sensitivities", [self._values], [jacobian]))
        return kernel, np.array(jacobian.row(), int), np.array(jacobian.colind(), int)

    def jacobian(self, values: Array | None) -> csc_array:
        """A row for each report. Without `values`, above zero wherever an entry may be."""
        from scipy.sparse import csc_array

        kernel, rows, starts = self._sensitivities
        whole = None if values is None else self._derived.extended(values)
        entries = np.ones(len(rows)) if whole is None else kernel(whole)[0].ravel()
        jacobian = csc_array((entries, rows, starts), (self._selected.numel(), len(starts) - 1))
        if self._derived.unknowns:
            jacobian = csc_array(jacobian @ self._derived.jacobian(values))
        if self._readout.convolutions:
            selected = None if whole is None else self._run(whole[np.newaxis])[0][0]
            jacobian = csc_array(self._readout.jacobian(selected) @ jacobian)
        return jacobian
