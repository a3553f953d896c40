"""Single shooting: the only variables are the decisions, and the states follow by stepping."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
from scipy import sparse

from vaxopt.ocp.decisions.decision_vector import DecisionVector
from vaxopt.ocp.decisions.plan import Plan
from vaxopt.ocp.dynamics.system import slices
from vaxopt.ocp.expressions.arrays import Array, Indices, no_longer_than
from vaxopt.ocp.model.model import Model
from vaxopt.ocp.transcription.nlp import Meaning
from vaxopt.ocp.transcription.prepared_problem import Mesh
from vaxopt.ocp.transcription.shooting.control_parameterisation import Share
from vaxopt.ocp.transcription.shooting.passes import Layout, parts_of, passes_for
from vaxopt.ocp.transcription.shooting.path_constraints import PathConstraints
from vaxopt.ocp.transcription.shooting.shooting_model import ShootingModel
from vaxopt.tuning import TUNING


class Shooting:
    """The cost and rows as functions of scaled variables. Rows are at most zero, or `equal` to it.

    Linear rows come first. The gradient of any weighted sum of the rest takes one backward pass.
    """

    def __init__(self, shooting_model: ShootingModel, mesh: Mesh, sharpness: float) -> None:
        self.shooting_model, self.prepared, self.system = (
            shooting_model,
            shooting_model.prepared,
            shooting_model.prepared.system,
        )
        self.rk4, self.cost_scale = shooting_model.rk4, shooting_model.scales.cost
        self.projection, self.linear_limits = shooting_model.limits_on(mesh.periods)
        self.decisions = self.linear_limits.decisions
        self.linear_rows = np.arange(len(self.linear_limits.rows))
        self.edges = self.prepared.edges(self.decisions, mesh)
        self._softness = shooting_model.scales.peaks / sharpness
        # Forward passes so far, with each backward one counted as two.
        self.evaluations = 0
        self._values: tuple[float, Array] | None
        self._lay_out_variables()
        self._lay_out_rows(mesh)
        self._take_values()

    def _lay_out_variables(self) -> None:
        shooting_model, decisions, starts = self.shooting_model, self.decisions, self.edges[:-1]
        variables = [form.variables(decisions) for form in shooting_model.forms.values()]
        self._place = dict(
            zip(shooting_model.forms, slices(len(d.scale) for d in variables), strict=True)
        )
        self._scale = decisions.join([*(d.scale for d in variables), np.ones(1)])
        # The variable behind each decision of a direct control.
        self._variable_of = np.full(decisions.size, -1)
        for name, form in shooting_model.forms.items():
            if form.is_direct:
                own = self._place[name]
                self._variable_of[decisions.place[name]] = np.arange(own.start, own.stop)
        lower, upper = self._bounds()
        self._free = np.flatnonzero(lower < upper)
        width, steps = self.rk4.width, np.arange(len(starts))
        parts = [
            (np.ones(len(steps)), steps * width + width - 1, np.full(len(steps), len(lower) - 1))
        ]
        self._offset = np.zeros((len(steps), width))
        owns = slices(form.width for form in shooting_model.readings.values())
        for (reading, form), own in zip(shooting_model.readings.items(), owns, strict=True):
            matrix, self._offset[:, own] = form.mapping(decisions, reading, starts)
            step, within = np.divmod(matrix.row, form.width)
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
        self._free_to_numbers = sparse.csr_array(
            self._to_numbers[:, self._free] * self._scale[self._free]
        )

    def _bounds(self) -> tuple[Array, Array]:
        model = self.system.model
        variables = [form.variables(self.decisions) for form in self.shooting_model.forms.values()]
        shortest, longest = np.array(model.horizon_bounds or [model.horizon] * 2) / model.horizon
        lower = np.append(self.decisions.join([d.lower for d in variables]), shortest)
        upper = np.append(self.decisions.join([d.upper for d in variables]), longest)
        limits, direct = self.linear_limits, self._variable_of >= 0
        own = self._variable_of[direct]
        lower[own], upper[own] = limits.lower[direct], limits.upper[direct]
        return lower, upper

    def _lay_out_rows(self, mesh: Mesh) -> None:
        shooting_model, prepared, edges, steps = (
            self.shooting_model,
            self.prepared,
            self.edges,
            len(self.edges) - 1,
        )
        decided = prepared.model.within(
            self.decisions.jumps(list(self.system.inputs)), self.system.breaks
        )
        opening = no_longer_than(decided, edges[-1] / TUNING.fewest_windows)[:-1]
        first = np.unique(np.minimum(np.searchsorted(edges, opening), steps - 1))
        skip = TUNING.window_gap if prepared.model.step is None else 1.0
        skipped = [
            np.full(x.excess.size, skip * prepared.is_continuous(x.excess))
            for x, _ in shooting_model.always
        ]
        self._windows = PathConstraints(
            first, steps, self.decisions.join([*skipped, 0 * self._softness])
        )
        dated = sum(limit.excess.size for limit, _ in shooting_model.dated)
        final = 1 + sum(limit.excess.size for limit, _ in shooting_model.final)
        signals = len(self._windows.skipped)
        shapes = [(len(self.linear_rows),), (final + dated,), (steps, dated + 3 * signals)]
        self._reading_shapes: list[tuple[int, ...]] = [*shapes, (len(first), signals)]
        count = sum(int(np.prod(shape)) for shape in self._reading_shapes)
        sums, endings, read, highest = parts_of(np.arange(count), self._reading_shapes)
        self.meanings = self.linear_limits.meanings(self.linear_rows)
        sources: list[Indices] = [endings[:1], sums]
        # For each kind of limit, its places among the readings: a row for each of some days.
        sections = (
            (shooting_model.final, endings[np.newaxis, 1:], edges[-1:]),
            (shooting_model.dated, np.vstack([read[:, :dated], endings[final:]]), edges),
            (shooting_model.always, highest, edges[self._windows.last + 1]),
        )
        scales = [np.array([self.cost_scale]), self.linear_limits.size]
        equal = [self.linear_limits.rows.equal]
        for limits, readings, days in sections:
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
                sources.append(readings[moment, place.start + element])
                scales.append(scale[element])
                equal.append(np.full(len(moment), constraint.relation.sense == "=="))
        self._source, self._source_scale = np.concatenate(sources), np.concatenate(scales)
        self.equal = np.concatenate(equal)

    def _take_values(self) -> None:
        """Everything that depends on the values of parameters."""
        decisions, starts, limits = self.decisions, self.edges[:-1], self.linear_limits
        lower, upper = self._bounds()
        self._base = np.clip(0.0, lower, upper)
        self.lower, self.upper = (
            (lower / self._scale)[self._free],
            (upper / self._scale)[self._free],
        )
        columns = []
        for reading, form in self.shooting_model.readings.items():
            if not form.is_direct:
                index, _ = decisions.read(reading, starts)
                decides = np.isin(starts, decisions.periods[reading.name][0])
                columns += [
                    np.clip(b[index], -1e300, 1e300) for b in (decisions.lower, decisions.upper)
                ] + [decides]
        coefficients = self.prepared.equations.coefficients(self.system, starts)
        self._data = np.column_stack([*columns, coefficients, starts, np.diff(self.edges)])
        last_data = self._data[-1].copy()
        last_data[-2] = self.edges[-1]
        self._initial = np.pad(self.system.initial, (0, self.rk4.size - self.system.size))
        fixed, column_of = self._base.copy(), np.full(len(lower) + 1, -1)
        fixed[self._free], column_of[self._free] = 0, np.arange(len(self._free))
        # The linear rows over the free variables, before each is divided by its size.
        self.linear = limits.over(column_of[self._variable_of], self._scale[self._free])
        self.linear_limit = (
            limits.rows.limit + limits.slack - limits.rows.matrix @ fixed[self._variable_of]
        )
        curved = len(self.equal) - len(self.linear_rows)
        layout = Layout(
            to_numbers=self._free_to_numbers,
            offset=self._offset + (self._to_numbers @ fixed).reshape(self._offset.shape),
            initial=self._initial,
            data=self._data,
            last_data=last_data,
            linear=self.linear,
            windows=self._windows,
            softness=self._softness,
            reading_shapes=self._reading_shapes,
            source=self._source,
            limit=np.pad(self.linear_limit, (1, curved)),
            scale=self._source_scale,
        )
        self.passes, self._values = passes_for(self.rk4, layout), None

    def _unscaled(self, point: Array) -> Array:
        variables = self._base.copy()
        variables[self._free] = point * self._scale[self._free]
        return np.asarray(variables)

    def values(self, point: Array) -> tuple[float, Array]:
        passes = self.passes
        if self._values is None or not np.array_equal(point, passes.point):
            passes.point[:] = point
            passes.forward()
            self.evaluations += 1
            self._values = float(passes.outputs[0]), passes.outputs[1:].copy()
        return self._values

    def gradient(self, point: Array, cost_weight: float, weights: Array) -> Array:
        """The gradient of the weighted sum of the cost and the rows."""
        self.values(point)
        self.passes.weights[0], self.passes.weights[1:] = cost_weight, weights
        self.passes.backward()
        self.evaluations += 2
        return self.passes.gradient.copy()

    def note_passes(self, forward: int, backward: int) -> None:
        """For a caller that has run `passes` itself."""
        self.evaluations, self._values = self.evaluations + forward + 2 * backward, None

    def reduced_costs(self, point: Array, multipliers: Array, on_bounds: Array) -> Array:
        """The slope of the scaled Lagrangian in each direct decision, pinned ones included."""
        limits = self.linear_limits
        self.gradient(point, 1.0, multipliers)
        on_linear = multipliers[self.linear_rows]
        by_variable = self.passes.d_numbers.ravel() @ self._to_numbers
        by_variable[self._free] = -on_bounds / self._scale[self._free]
        on_rows = limits.pinned * limits.rows.matrix.weighted(on_linear / limits.size)
        return np.where(self._variable_of >= 0, by_variable[self._variable_of] + on_rows, 0)

    def cost(self, point: Array) -> float:
        """The signed objective, with true peaks in place of the smooth ones."""
        self.values(point)
        return self.passes.cost()

    def steps(self, plan: Plan) -> tuple[Array, Array, Array]:
        """The stepper's three arguments at every step of a plan."""
        self.values(self.point(plan))
        return self.passes.states.copy(), self.passes.numbers.copy(), self._data

    def stretch(
        self, vector: Array, first: int, last: int, decisions: Indices
    ) -> tuple[Array, Array, Array]:
        """For some steps under direct controls: numbers, data, and the numbers' slopes in these."""
        variables, width = self._base.copy(), self.rk4.width
        variables[self._variable_of] = vector
        matrix = self._to_numbers[first * width : last * width]
        numbers = (matrix @ variables).reshape(-1, width) + self._offset[first:last]
        return numbers, self._data[first:last], matrix[:, self._variable_of[decisions]].toarray().T

    def decision_gradient(self, plan: Plan) -> Array:
        """The gradient of the scaled cost in the decisions of direct controls."""
        gradient = np.zeros(len(self._scale))
        gradient[self._free] = self.gradient(self.point(plan), 1.0, np.zeros(len(self.equal)))
        return np.asarray((gradient / self._scale)[self._variable_of])

    def final_states(self, point: Array) -> Array:
        self.values(point)
        return np.array(self.passes.states[-1, : self.system.size])

    def tightest_days(self, point: Array) -> Array:
        """For each row of a path limit, when its window comes nearest to the limit; else NaN."""
        self.values(point)
        step = self.passes.top_step.astype(int)
        tops = self.edges[step] + self.passes.top_share * np.diff(self.edges)[step]
        before = sum(int(np.prod(shape)) for shape in self._reading_shapes[:-1])
        return np.append(np.full(before, np.nan), tops)[self._source[1:]]

    def _deciding_steps(self, name: str) -> Indices:
        return np.searchsorted(self.edges, self.decisions.periods[name][0])

    def plan(self, point: Array) -> Plan:
        self.values(point)
        variables, decisions = self._unscaled(point), self.decisions
        vector = np.where(
            self._variable_of >= 0, variables[self._variable_of], self.projection.rest
        )
        coefficients = {}
        inputs = self.rk4.repeated("inputs", len(self._data))
        for reading, form in self.shooting_model.readings.items():
            if not form.is_direct:
                [values] = inputs(self.passes.states[:-1], self.passes.numbers, self._data)
                chosen = values[self._deciding_steps(reading.name), self.system.inputs[reading]]
                vector[decisions.place[reading.name]] = chosen.ravel()
                if described := form.describe(decisions, variables[self._place[reading.name]]):
                    coefficients[reading.name] = described
        return replace(decisions.plan(vector, float(variables[-1])), coefficients=coefficients)

    def point(self, plan: Plan, seed: int = 0) -> Array:
        """The variables that come nearest to a plan."""
        decisions, forms = self.decisions, self.shooting_model.forms
        vector, variables = decisions.vector(plan), self._base.copy()
        variables[-1] = plan.horizon / self.edges[-1]
        course = (
            self.prepared.course(decisions.plan(vector))
            if any(f.holds for f in forms.values())
            else None
        )
        for name, form in forms.items():
            starts = decisions.periods[name][0]
            states = (
                np.tile(self.system.initial, (len(starts), 1))
                if course is None
                else course.interpolate(starts)
            )
            values = (
                0 * vector[decisions.table(name)]
                if isinstance(form, Share)
                else vector[decisions.table(name)]
            )
            variables[self._place[name]] = form.fit(
                decisions, values, states, np.random.default_rng(seed)
            )
        self._fit_shares(variables, vector)
        return np.asarray(np.clip((variables / self._scale)[self._free], self.lower, self.upper))

    def _fit_shares(self, variables: Array, vector: Array) -> None:
        """Shares depend on who is left, so they are found pulse by pulse."""
        shares = {r: f for r, f in self.shooting_model.readings.items() if isinstance(f, Share)}
        pulses = sorted(
            (step, k, r.name, r)
            for r in shares
            for k, step in enumerate(self._deciding_steps(r.name))
        )
        state, done = self._initial, 0
        for step, period, name, reading in pulses:
            own = np.arange(len(variables))[self._place[name]].reshape(-1, shares[reading].width)[
                period
            ]
            variables[own] = 1
            numbers = (self._to_numbers @ variables).reshape(self._offset.shape) + self._offset
            if step > done:
                state, done = (
                    self.rk4.propagate(state, numbers[done:step], self._data[done:step])[0][-1],
                    step,
                )
            [[inputs]] = self.rk4.repeated("inputs", 1)(state, numbers[step], self._data[step])
            room, wanted = (
                inputs[self.system.inputs[reading]],
                vector[self.decisions.table(name)[period]],
            )
            variables[own] = np.clip(wanted / np.where(room > 0, room, np.inf), 0, 1)

    def twin(self) -> Shooting:
        """The same with arrays of its own. If it is compiled, it may run in another thread."""
        other = copy.copy(self)
        other.passes, other._values = copy.copy(self.passes), None
        return other

    def revalued(self, model: Model) -> Shooting:
        other = copy.copy(self)
        other.system = self.system.revalued(model)
        other.decisions = DecisionVector(other.system.model, self.decisions.periods)
        other.linear_limits = self.linear_limits.revalued(other.decisions)
        other._take_values()
        return other
