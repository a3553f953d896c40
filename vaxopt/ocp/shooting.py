"""Single shooting: the only variables are the decisions, and the states follow by stepping."""

from __future__ import annotations

import copy
import operator
from dataclasses import replace

import numpy as np
from scipy import sparse

from vaxopt.ocp.arrays import Array, Indices, no_longer_than
from vaxopt.ocp.feeds import Share
from vaxopt.ocp.linear import linear_rows
from vaxopt.ocp.model import Model
from vaxopt.ocp.nlp import Meaning, linear_meanings, linear_scales
from vaxopt.ocp.plan import Plan
from vaxopt.ocp.setup import Mesh
from vaxopt.ocp.shooter import Shooter
from vaxopt.ocp.slots import Slots
from vaxopt.ocp.system import slices
from vaxopt.ocp.windows import Windows, soft_maximum

_FEWEST_WINDOWS = 12


class Shooting:
    """The cost and rows as functions of scaled decisions. Rows are at most zero, or `equal` to it.

    Linear rows come first. The gradient of any weighted sum of the rest takes one backward pass.
    """

    def __init__(self, shooter: Shooter, mesh: Mesh, sharpness: float) -> None:
        self.shooter, self.setup, self.system = shooter, shooter.setup, shooter.setup.system
        self.stepper, self.cost_scale = shooter.stepper, shooter.scales.cost
        self.slots = Slots(self.setup.model, mesh.periods)
        self.budget = self.setup.budget_for(self.slots)
        direct = [i for i, c in enumerate(self.budget.constraints) if shooter.is_direct(c)]
        self._rows = self.budget.rows.select(np.isin(self.budget.rows.owner, direct))
        self._row_sizes = linear_scales(
            self.budget, self._rows, self.slots.each(shooter.scales.controls)
        )
        self.edges = self.setup.edges(self.slots, mesh)
        self._softness = shooter.scales.peaks / sharpness
        self._lay_out_decisions()
        self._lay_out_rows(mesh)
        self._take_values()

    def _lay_out_decisions(self) -> None:
        shooter, slots, starts = self.shooter, self.slots, self.edges[:-1]
        decisions = [feed.decisions(slots) for feed in shooter.feeds.values()]
        self._place = dict(zip(shooter.feeds, slices(len(d.scale) for d in decisions), strict=True))
        self._scale = slots.join([*(d.scale for d in decisions), np.ones(1)])
        lower, upper = self._bounds()
        self._free = np.flatnonzero(lower < upper)
        width, steps = self.stepper.width, np.arange(len(starts))
        parts = [
            (np.ones(len(steps)), steps * width + width - 1, np.full(len(steps), len(lower) - 1))
        ]
        self._offset = np.zeros((len(steps), width))
        owns = slices(feed.width for feed in shooter.readings.values())
        for (reading, feed), own in zip(shooter.readings.items(), owns, strict=True):
            matrix, self._offset[:, own] = feed.mapping(slots, reading, starts)
            step, within = np.divmod(matrix.row, feed.width)
            parts.append(
                (
                    matrix.data,
                    step * width + own.start + within,
                    matrix.col + self._place[reading.name].start,
                )
            )
        weights, rows, columns = (np.concatenate(column) for column in zip(*parts, strict=True))
        self._to_numbers = sparse.csr_array(
            (weights, (rows, columns)), (self._offset.size, len(lower))
        )
        self._from_numbers = sparse.csr_array(
            (self._to_numbers[:, self._free] * self._scale[self._free]).T
        )
        # The decision behind each slot of a direct control.
        self._decision_of = np.zeros(slots.size, int)
        for name, feed in shooter.feeds.items():
            if feed.is_direct:
                self._decision_of[slots.place[name]] = np.arange(len(lower))[self._place[name]]

    def _bounds(self) -> tuple[Array, Array]:
        model = self.system.model
        decisions = [feed.decisions(self.slots) for feed in self.shooter.feeds.values()]
        shortest, longest = np.array(model.horizon_bounds or [model.horizon] * 2) / model.horizon
        lower = np.append(self.slots.join([d.lower for d in decisions]), shortest)
        return lower, np.append(self.slots.join([d.upper for d in decisions]), longest)

    def _lay_out_rows(self, mesh: Mesh) -> None:
        shooter, setup, edges, steps = self.shooter, self.setup, self.edges, len(self.edges) - 1
        decided = setup.model.within(self.slots.jumps(list(self.system.inputs)), self.system.breaks)
        opening = no_longer_than(decided, edges[-1] / _FEWEST_WINDOWS)[:-1]
        first = np.unique(np.minimum(np.searchsorted(edges, opening), steps - 1))
        skip = 0.1 if setup.model.step is None else 1.0
        skipped = [
            np.full(x.excess.size, skip * setup.is_continuous(x.excess)) for x, _ in shooter.always
        ]
        self._windows = Windows(first, steps, self.slots.join([*skipped, 0 * self._softness]))
        self._path_size = sum(limit.excess.size for limit, _ in shooter.always)
        self._dated_size = sum(limit.excess.size for limit, _ in shooter.dated)
        self._final_size = sum(limit.excess.size for limit, _ in shooter.final)
        # Everything that is read is laid out as: the cost, final limits, dated limits on every
        # edge, and path limits in every window. `self._source` picks the rows out of that.
        self.meanings = linear_meanings(
            self.budget, self._rows, np.arange(len(self._rows)), self._row_sizes[0]
        )
        sources: list[Indices] = [np.zeros(1, int)]
        dated_from = 1 + self._final_size
        sections = (
            (shooter.final, 1, edges[-1:]),
            (shooter.dated, dated_from, edges),
            (
                shooter.always,
                dated_from + len(edges) * self._dated_size,
                edges[self._windows.last + 1],
            ),
        )
        scales, equal = [np.array([self.cost_scale])], [self._rows.equal]
        for limits, start, days in sections:
            places = slices(limit.excess.size for limit, _ in limits)
            for (limit, scale), place in zip(limits, places, strict=True):
                constraint = limit.constraint
                moments = np.flatnonzero(
                    np.isin(days, days if constraint.days is None else constraint.days)
                )
                moment, element = (
                    np.repeat(moments, len(scale)),
                    np.tile(np.arange(len(scale)), len(moments)),
                )
                rows = sum(map(len, equal)) + np.arange(len(moment))
                self.meanings.append(
                    Meaning(constraint, rows, days[moment], element, scale[element])
                )
                sources.append(start + moment * places[-1].stop + place.start + element)
                scales.append(scale[element])
                equal.append(np.full(len(moment), constraint.relation.sense == "=="))
        self._source, self._source_scale = np.concatenate(sources), np.concatenate(scales)
        self.equal = np.concatenate(equal)

    def _take_values(self) -> None:
        """Everything that depends on the values of parameters."""
        slots, starts, rows = self.slots, self.edges[:-1], self._rows
        lower, upper = self._bounds()
        self._base = np.clip(0.0, lower, upper)
        self.lower, self.upper = (
            (lower / self._scale)[self._free],
            (upper / self._scale)[self._free],
        )
        columns = []
        for reading, feed in self.shooter.readings.items():
            if not feed.is_direct:
                index, _ = slots.read(reading, starts)
                decides = np.isin(starts, slots.periods[reading.name][0])
                columns += [
                    np.clip(b[index], -1e300, 1e300) for b in (slots.lower, slots.upper)
                ] + [decides]
        coefficients = self.setup.equations.coefficients(self.system, starts)
        self._data = np.column_stack([*columns, coefficients, starts, np.diff(self.edges)])
        self._last_data = self._data[-1].copy()
        self._last_data[-2] = self.edges[-1]
        self._initial = np.pad(self.system.initial, (0, self.stepper.size - self.system.size))
        size, slack = self._row_sizes
        entries = rows.matrix.tocoo()
        where = entries.row, self._decision_of[entries.col]
        self._linear = sparse.csr_array(
            (entries.data / size[entries.row], where), (len(rows), len(lower))
        )
        self._linear_limit = (rows.limit + slack) / size
        self.linear = sparse.csr_array(self._linear[:, self._free] * self._scale[self._free])
        self._point: Array | None = None

    def _unscaled(self, point: Array) -> Array:
        decisions = self._base.copy()
        decisions[self._free] = point * self._scale[self._free]
        return np.asarray(decisions)

    def values(self, point: Array) -> tuple[float, Array]:
        if self._point is None or not np.array_equal(point, self._point):
            self._point, decisions = point.copy(), self._unscaled(point)
            self._numbers = (self._to_numbers @ decisions).reshape(
                self._offset.shape
            ) + self._offset
            with np.errstate(all="ignore"):
                scaled = self._march()[self._source] / self._source_scale
            linear = self._linear @ decisions - self._linear_limit
            self._values = float(scaled[0]), np.concatenate([linear, scaled[1:]])
        return self._values

    def _march(self) -> Array:
        self._states, read = self.stepper.march(self._initial, self._numbers, self._data)
        samples = read[:, self._dated_size :].reshape(len(read), 3, -1)
        self._highest = self._windows.highest(samples)
        self._peaks, self._peak_shares = soft_maximum(
            self._highest[:, self._path_size :], self._softness
        )
        final, dated = np.split(self._ending(self._peaks), [1 + self._final_size])
        parts = [final, read[:, : self._dated_size], dated, self._highest[:, : self._path_size]]
        self._read_sizes = np.cumsum([part.size for part in parts])
        return self.slots.join(parts)

    def _ending(self, peaks: Array) -> Array:
        return np.asarray(
            self.stepper.ending(self._states[-1], self._numbers[-1], peaks, self._last_data)[0][0]
        )

    def gradient(self, point: Array, cost_weight: float, weights: Array) -> Array:
        """The gradient of the weighted sum of the cost and the rows."""
        self.values(point)
        on_linear, on_rest = np.split(weights, [len(self._rows)])
        whole = np.zeros(self._read_sizes[-1])
        whole[self._source] = np.append(cost_weight, on_rest) / self._source_scale
        final, dated, last_dated, path = np.split(whole, self._read_sizes[:-1])
        steps, numbers = len(self._data), np.zeros_like(self._numbers)
        [seed], [numbers[-1]], on_peaks = self.stepper.ending_back(
            np.append(final, last_dated),
            self._states[-1],
            self._numbers[-1],
            self._peaks,
            self._last_data,
        )
        on_windows = [path.reshape(len(self._highest), -1), self._peak_shares * on_peaks.ravel()]
        samples = self._windows.seeds(np.hstack(on_windows))
        seeds = np.hstack([dated.reshape(steps, -1), samples.reshape(steps, -1)])
        # Steps after the last one that matters need no pass.
        count = steps if seed.any() else 1 + int(np.flatnonzero(seeds.any(axis=1)).max(initial=0))
        numbers[:count] += self.stepper.march_back(
            seed, seeds[:count], self._states[:count], self._numbers[:count], self._data[:count]
        )
        return np.asarray(self._from_numbers @ numbers.ravel() + on_linear @ self.linear)

    def cost(self, point: Array) -> float:
        """The signed objective, with true peaks in place of the smooth ones."""
        self.values(point)
        return float(self._ending(self._highest[:, self._path_size :].max(axis=0))[0])

    def steps(self, plan: Plan) -> tuple[Array, Array, Array]:
        """The stepper's three arguments at every step of a plan."""
        self.values(self.point(plan))
        return self._states, self._numbers, self._data

    def numbers_by_slot(self, slots: Indices) -> sparse.csr_array:
        """How every step's numbers change with these slots of direct controls."""
        return sparse.csr_array(self._to_numbers[:, self._decision_of[slots]])

    def slot_gradient(self, plan: Plan) -> Array:
        """The gradient of the scaled cost in the slots of direct controls."""
        gradient = np.zeros(len(self._scale))
        gradient[self._free] = self.gradient(self.point(plan), 1.0, np.zeros(len(self.equal)))
        return np.asarray((gradient / self._scale)[self._decision_of])

    def final_states(self, point: Array) -> Array:
        self.values(point)
        return np.asarray(self._states[-1, : self.system.size])

    def tightest_days(self, point: Array) -> Array:
        """For each row of a path limit, when its window comes nearest to the limit; else NaN."""
        self.values(point)
        step, share = (a[:, : self._path_size] for a in (self._windows.step, self._windows.share))
        days = np.full(self._read_sizes[-1], np.nan)
        days[self._read_sizes[-2] :] = (
            self.edges[step] + share * np.diff(self.edges)[step]
        ).ravel()
        return np.append(np.full(len(self._rows), np.nan), days[self._source[1:]])

    def _deciding_steps(self, name: str) -> Indices:
        return np.searchsorted(self.edges, self.slots.periods[name][0])

    def plan(self, point: Array) -> Plan:
        self.values(point)
        decisions, slots = self._unscaled(point), self.slots
        vector, coefficients = decisions[self._decision_of], {}
        inputs = self.stepper.repeated("inputs", len(self._data))
        for reading, feed in self.shooter.readings.items():
            if not feed.is_direct:
                [values] = inputs(self._states[:-1], self._numbers, self._data)
                chosen = values[self._deciding_steps(reading.name), self.system.inputs[reading]]
                vector[slots.place[reading.name]] = chosen.ravel()
                if described := feed.describe(slots, decisions[self._place[reading.name]]):
                    coefficients[reading.name] = described
        return replace(slots.plan(vector, float(decisions[-1])), coefficients=coefficients)

    def point(self, plan: Plan, seed: int = 0) -> Array:
        """The decisions that come nearest to a plan."""
        slots, feeds = self.slots, self.shooter.feeds
        vector, decisions = slots.vector(plan), self._base.copy()
        decisions[-1] = plan.horizon / self.edges[-1]
        course = (
            self.setup.course(slots.plan(vector)) if any(f.holds for f in feeds.values()) else None
        )
        for name, feed in feeds.items():
            starts = slots.periods[name][0]
            states = (
                np.tile(self.system.initial, (len(starts), 1))
                if course is None
                else course.interpolate(starts)
            )
            values = (
                0 * vector[slots.table(name)]
                if isinstance(feed, Share)
                else vector[slots.table(name)]
            )
            decisions[self._place[name]] = feed.fit(
                slots, values, states, np.random.default_rng(seed)
            )
        self._fit_shares(decisions, vector)
        return np.asarray(np.clip((decisions / self._scale)[self._free], self.lower, self.upper))

    def _fit_shares(self, decisions: Array, vector: Array) -> None:
        """Shares depend on who is left, so they are found pulse by pulse."""
        shares = {r: f for r, f in self.shooter.readings.items() if isinstance(f, Share)}
        pulses = sorted(
            (step, k, r.name, r)
            for r in shares
            for k, step in enumerate(self._deciding_steps(r.name))
        )
        state, done = self._initial, 0
        for step, period, name, reading in pulses:
            own = np.arange(len(decisions))[self._place[name]].reshape(-1, shares[reading].width)[
                period
            ]
            decisions[own] = 1
            numbers = (self._to_numbers @ decisions).reshape(self._offset.shape) + self._offset
            if step > done:
                state, done = (
                    self.stepper.march(state, numbers[done:step], self._data[done:step])[0][-1],
                    step,
                )
            [[inputs]] = self.stepper.repeated("inputs", 1)(state, numbers[step], self._data[step])
            room, wanted = (
                inputs[self.system.inputs[reading]],
                vector[self.slots.table(name)[period]],
            )
            decisions[own] = np.clip(wanted / np.where(room > 0, room, np.inf), 0, 1)

    def revalued(self, model: Model) -> Shooting:
        other = copy.copy(self)
        other.system = self.system.revalued(model)
        other.slots = Slots(other.system.model, self.slots.periods)
        limits = self.budget.constraints
        excesses = [limit.relation.excess for limit in limits]
        old, new = (system.model.parameters_in(*excesses) for system in (self.system, other.system))
        if not all(map(operator.is_, old, new)):
            other._rows = linear_rows(other.slots, limits, False).select(self._rows.origin)
        other._windows = copy.copy(self._windows)
        other._take_values()
        return other
