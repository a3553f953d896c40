"""A model under the plan in force, as one step whose inputs are the free numbers."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from vaxopt.ocp.decisions.one_off import decided
from vaxopt.ocp.decisions.plan import Plan
from vaxopt.ocp.dynamics.switches import tabulate_switches
from vaxopt.ocp.dynamics.symbolic import Equations, Symbolic
from vaxopt.ocp.dynamics.system import System, slices
from vaxopt.ocp.expressions.arrays import Array, Indices, merge_days
from vaxopt.ocp.expressions.expression import Expression, Reading, Rewriter, constant, leaves
from vaxopt.ocp.model.declarations import Parameter
from vaxopt.ocp.model.model import Model
from vaxopt.ocp.transcription.shooting.codegen.steps import compiled_steps
from vaxopt.ocp.transcription.shooting.rk4_adjoint import runge_kutta
from vaxopt.scenarios.scope import Scope
from vaxopt.studies.fit.change_days import MovingMesh, switching, without_changes
from vaxopt.studies.fit.derived import Derived
from vaxopt.studies.fit.observations import Observed
from vaxopt.studies.fit.readout import Channel, channels_of
from vaxopt.studies.fit.rewriting import restarted
from vaxopt.studies.fit.unknowns import Unknown


def with_channels(model: Model, plan: Plan, channels: list[Channel]) -> Model:
    """The model as the plan's decisions shape it, with the observed curves and no other aims."""
    curves: dict[str, Any] = {str(k): (each.term, None) for k, each in enumerate(channels)}
    bare = model.copy(curves=curves, outcomes={}, constraints={}, objective=None)
    return decided(bare, plan).ending_at(model.horizon)


class March(NamedTuple):
    """The arguments of the compiled steps, and what CasADi's graphs `read` at those steps."""

    initial: Symbolic
    numbers: Symbolic
    data: Symbolic
    read: Symbolic
    # From what is read to a run as `Readout` takes it.
    as_run: Callable[[Symbolic], Symbolic]


class Dynamics:
    """One Runge-Kutta step, whose inputs are the free parameters, under a given plan."""

    def __init__(
        self, scope: Scope, plan: Plan, unknowns: list[Unknown], series: list[Observed]
    ) -> None:
        tables = {each.name: each.parameter for each in unknowns}
        model = scope.model.copy(parameters=scope.model.parameters | tables)
        model = restarted(model, {k: x.symbol for k, x in tables.items() if k in model.states})
        self.derived = Derived(model, unknowns)
        self.unknowns = [*unknowns, *self.derived.unknowns]
        free = {each.name for each in self.unknowns}
        self.channels = channels_of(scope, series, [each.used for each in series], free)
        model = with_channels(model, plan, self.channels)
        # The free parameters in any switch, and in one that the mesh does not follow.
        self.switching = switching(model, free)
        model, self._changes = without_changes(model, free)
        self.thresholds = set() if model.step else switching(model, free)
        model = _under_plan(tabulate_switches(model, plan.schedules), plan)
        curves = [term for term, _ in model.curves.values()]
        lengths = [length for each in self.channels for length in each.lengths]
        lines = [term for each in self._changes.values() for term in (each.gap, each.slope)]
        fixed = System(model, [*curves, *lengths, *lines])
        self.model, self.breaks = fixed.model, merge_days(fixed.breaks, fixed.pulse_days)
        self.system = system = _with_inputs(fixed, {*free, *self._changes})
        wanted = system.wanted
        changes = leaves([*system.rates, *system.jumps, *wanted[: len(fixed.wanted)]], "control")
        # The free parameters that do more than set an initial value.
        self.acting = {leaf.detail.name for leaf in changes} | self.derived.causes
        self.equations = equations = Equations(system)
        at = replace(equations.point(equations.kind), stretch=1.0)
        people = [s.is_compartment for s in system.states.values() for _ in range(s.initial.size)]
        self.people = np.flatnonzero(people).tolist()
        counts = len(curves), len(lengths), len(lines), len(system.states)
        read, late, straight, initial = (wanted[part] for part in slices(counts))
        known = [at.inputs, at.coefficients, at.time]
        self._step = ca.Function(
            "step",
            [at.states, *known, at.step],
            [runge_kutta(equations, at)[-1].states, equations.stack(read, at)],
            {"cse": equations.kind is ca.SX},
        )
        reading = {"instants": read, "signals": [], "endings": []}
        self.compiled = compiled_steps(equations, [], reading, [])
        beforehand = (initial, late, *([term] for term in straight))
        self._beforehand = ca.Function("start", known, [equations.stack(x, at) for x in beforehand])

    def march(self, edges: Array, values: Symbolic) -> March:
        # A last step of no length reads the last day. Tables that begin at the horizon never act.
        since = np.minimum(edges, self.model.horizon - 1e-7)
        data, size = self._data(since, values), self.system.input_size
        initial, lengths, *lines = self._beforehand(data[:size, 0], data[size:, 0], 0)
        middles = since + np.diff(edges, append=edges[-1]) / 2
        mesh = MovingMesh(ca.DM(edges).T, data, self._data(middles, values) if lines else None)
        line_of = dict(zip(self._changes, zip(lines[::2], lines[1::2], strict=True), strict=True))
        switches = []
        for reading, place in self.system.inputs.items():
            if reading.name in line_of:
                gap, slope = line_of[reading.name]
                switches.append((place, gap - reading.lag * slope, slope))
                mesh.follow(*switches[-1][1:])
        inputs = mesh.data[:size, :]
        for place, gap, slope in switches:
            inputs[place, :] = mesh.is_on(gap, slope)
        march = self._step.mapaccum("march", mesh.days.numel(), 1, {"base": 16})
        data = mesh.data[size:, :], mesh.days, mesh.lengths
        return March(
            initial,
            ca.vertcat(inputs, ca.DM.ones(1, mesh.days.numel())),
            ca.vertcat(*data),
            march(initial, inputs, *data)[1],
            lambda read: ca.vertcat(ca.vec(mesh.on_fixed_days(read)), lengths),
        )

    def _data(self, days: Array, values: Symbolic) -> Symbolic:
        coefficients = ca.DM(self.equations.coefficients(self.system, days).T)
        return ca.vertcat(self._inputs(days, values), coefficients)

    def _inputs(self, days: Array, values: Symbolic) -> Symbolic:
        """The inputs, with a column for each day, from the values of all free numbers."""
        shape = (len(days), self.system.input_size)
        base, factor, index = np.zeros(shape), np.zeros(shape), np.full(shape, -1)
        places = slices(each.size for each in self.unknowns)
        for each, own in zip(self.unknowns, places, strict=True):
            schedule = each.parameter.schedule
            for reading, place in self.system.inputs.items():
                if reading.name == each.name:
                    period = schedule.index(days - reading.lag)
                    free = (each.index[period] >= 0) & (period >= 0)[:, np.newaxis]
                    base[:, place] = np.where(free, 0, schedule.at(days - reading.lag))
                    index[:, place] = np.where(free, own.start + each.index[period], -1)
                    factor[:, place] = each.factors[period]
        rows = np.flatnonzero(index >= 0)
        size = (index.size, values.numel())
        spread = _sparse(rows, index.ravel()[rows], factor.ravel()[rows], size)
        return ca.reshape(ca.DM(base.ravel()) + ca.mtimes(spread, values), *shape[::-1])


def _under_plan(model: Model, plan: Plan) -> Model:
    """The model with each control as a table of the plan's values."""
    plan, tables = plan.merged(), {}

    def planned(node: Expression) -> Expression:
        if node.op != "control":
            return node
        name = node.detail.name
        if not (schedule := plan.with_history(model, name)).values.any():
            return constant(np.zeros(node.size), node.axes)
        tables[name] = Parameter(name, model.controls[name].axes, schedule)
        return Expression("parameter", (), node.axes, node.detail)

    changed = model.rewritten(Rewriter(planned))
    return changed.copy(parameters=model.parameters | tables, controls={})


def _with_inputs(fixed: System, names: set[str]) -> System:
    """The system with these parameters as inputs, and the initial values among what is wanted."""

    def as_input(node: Expression) -> Expression:
        is_free = node.op == "parameter" and node.detail.name in names
        return Expression("control", (), node.axes, node.detail) if is_free else node

    system, rewrite = copy.copy(fixed), Rewriter(as_input)
    system.states = {
        name: replace(
            state,
            rate=None if state.rate is None else rewrite(state.rate),
            jump=None if state.jump is None else rewrite(state.jump),
        )
        for name, state in fixed.states.items()
    }
    system.wanted = [*map(rewrite, [*fixed.wanted, *(s.initial for s in fixed.states.values())])]
    sizes: dict[Reading, int] = {x.detail: x.size for x in leaves(system.expressions, "control")}
    system.inputs = dict(zip(sizes, slices(sizes.values()), strict=True))
    system.input_size = sum(sizes.values())
    return system


def _sparse(rows: Indices, columns: Indices, values: Array, shape: tuple[int, int]) -> Symbolic:
    return ca.DM.triplet(rows.tolist(), columns.tolist(), ca.DM(values), *shape)
