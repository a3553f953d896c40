"""A system's course under a plan, with the integrator restarted at every jump."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from vaxopt.errors import InputError
from vaxopt.ocp.decisions.plan import Plan
from vaxopt.ocp.expressions.arrays import (
    Array,
    Indices,
    merge_days,
    snap,
    subdivide,
)
from vaxopt.ocp.expressions.axes import label_of
from vaxopt.ocp.expressions.evaluate import Numbers, evaluate
from vaxopt.ocp.expressions.expression import Expression, is_fixed, walk
from vaxopt.ocp.simulation.deadline import check_deadline
from vaxopt.ocp.simulation.events import Unresolved
from vaxopt.ocp.simulation.integrator import Integrator
from vaxopt.ocp.simulation.stepping import rows_reached
from vaxopt.tuning import TUNING

# The size of these follows from the sizes of their parts.
_CANCELLING = frozenset({"add", "subtract", "minimum", "maximum"})
_SCALING = frozenset({"multiply", "negative", "sum", "dot", "pick", "spread", "flip"})


class Breakdown(InputError):
    """The model gives no finite number under this plan."""


class Trajectory:
    """The course of a system under a plan, on which any of its expressions can be read.

    Each stretch between jumps is sampled from its start to its end, so a day with a jump is
    sampled twice. With `leg`, it runs from a state on one day up to another.
    """

    def __init__(
        self,
        integrator: Integrator,
        plan: Plan,
        stops: Array,
        samples: int | Array = 1000,
        leg: tuple[Array, float, float] | None = None,
    ) -> None:
        self.system, self.plan, self._step = integrator.system, plan, integrator.step
        system, model = self.system, self.system.model
        jumps = plan.merged().jumps(model, list(system.inputs))
        initial, begins, ends = leg or (system.initial, 0.0, model.horizon)
        edges = model.within(system.breaks, jumps, stops, begins, ends)
        edges = edges[(edges >= snap(begins)) & (edges <= snap(ends))]
        if model.step is not None:
            edges = merge_days(np.ceil(edges / model.step - 1e-6) * model.step)
        self.edges = edges
        days = self._sample_days(samples)
        days = days[(days >= edges[0]) & (days <= edges[-1])]
        first = np.searchsorted(days, edges)
        self.stretch: Indices = np.repeat(np.arange(len(edges) - 1), np.diff(first) + 1)
        self.days: Array = days[np.arange(len(self.stretch)) - self.stretch]
        self.states: Array = np.empty((len(self.days), system.size))
        # The state on reaching each edge, before its pulses.
        self.arrivals: Array = np.tile(initial, (len(edges), 1))
        inputs = self._inputs(edges[:-1])
        coefficients = integrator.equations.coefficients(system, edges[:-1])
        pulsed = np.isin(edges, merge_days(system.pulse_days, jumps if system.has_jumps else []))
        corners: list[tuple[float, Array]] = []
        at_once = max(TUNING.most_samples // max(system.size, 1), 1)
        for k, day in enumerate(edges[:-1]):
            state, last = self.arrivals[k], first[k + 1] + k
            if pulsed[k]:
                state = integrator.jump(state, inputs[k], coefficients[k], day)
            advance = partial(_advance, integrator, inputs[k], coefficients[k], corners)
            for row in range(first[k] + k, last, at_once):
                check_deadline()
                rows = slice(row, min(row + at_once, last) + 1)
                self.states[rows] = advance(state, self.days[rows])
                if not np.isfinite(self.states[rows.stop - 1]).all():
                    raise self._breakdown(advance, k, rows)
                state = self.states[rows.stop - 1].copy()
            self.arrivals[k + 1] = state
        if corners and not isinstance(samples, np.ndarray):
            self._add_corners(corners)

    def _add_corners(self, corners: list[tuple[float, Array]]) -> None:
        """Sample each flip of a switch twice, like a jump: a peak or a limit may lie on it."""
        days, states = (np.repeat(part, 2, axis=0) for part in zip(*corners, strict=True))
        rows = np.clip(np.searchsorted(self.days, days), 1, len(self.days) - 1)
        self.days = np.insert(self.days, rows, days)
        self.stretch = np.insert(self.stretch, rows, self.stretch[rows])
        self.states = np.insert(self.states, rows, states, axis=0)

    def _sample_days(self, fewest: int | Array) -> Array:
        """At least so many days, or these very ones."""
        model = self.system.model
        if model.step is not None:
            return model.within(np.arange(0, model.horizon, model.step))
        if isinstance(fewest, np.ndarray):
            return model.within(self.edges, fewest)
        days = model.within(self.edges, np.arange(model.horizon))
        count = min(
            fewest * max(model.horizon / 250, 1), TUNING.most_samples / max(self.system.size, 1)
        )
        pieces = np.ceil(np.diff(days) * count / model.horizon - 1e-6)
        within_stretch = 4 if count > 2 * len(self.edges) else 2 if count > len(days) / 8 else 1
        return merge_days(subdivide(days, pieces), subdivide(self.edges, within_stretch))

    def _inputs(self, days: Array) -> Array:
        values = [self.plan.read(self.system.model, r, days) for r in self.system.inputs]
        return np.hstack([np.zeros((len(days), 0)), *values])

    def _reader(self, states: Array, days: Array, since: Array) -> Callable[[Expression], Any]:
        """Leaves on `days`, with the tables and controls that are in force from `since`."""
        system = self.system

        def given(node: Expression) -> Array | None:
            if node.op == "state":
                values = states[:, system.place[node.detail]]
                return np.maximum(values, 0) if self._is_people(node, values) else values
            if node.op == "control":
                return self.plan.read(system.model, node.detail, since)
            if node.op == "placeholder" and isinstance(node.detail, int):
                return self.highest(self.curve(system.peaks[node.detail]))[0][np.newaxis]
            if node.op == "running_peak":
                so_far = np.maximum.accumulate(self.curve(node.args[0]))
                return np.asarray(so_far[np.searchsorted(self.days, days, side="right") - 1])
            if node.op == "placeholder":
                return np.full((1, 1), self._step if node.detail == "step" else 1.0)
            return system.model.read(node, days if node.op == "time" else since)

        return given

    def _is_people(self, node: Expression, values: Array) -> bool:
        """Whether any values below zero are a compartment's rounding errors."""
        if not self.system.states[node.detail].is_compartment:
            return False
        return bool(values.min() > -1e-9 * np.abs(self.arrivals[0]).max())

    def _read(self, term: Expression, states: Array, days: Array, since: Array) -> Array:
        # Some rows at a time, so that the parts of a wide formula stay small. A peak reads all.
        rows = len(days)
        if states.size > TUNING.numbers_at_once and "placeholder" not in term.ops:
            widest = max(node.size for node in walk([term]) if node is term or not is_fixed(node))
            rows = max(TUNING.numbers_at_once // widest, 16)
        if len(days) > rows:
            whole = np.empty((len(days), term.size))
            for block in (slice(first, first + rows) for first in range(0, len(days), rows)):
                whole[block] = self._read(term, states[block], days[block], since[block])
            return whole
        [values] = evaluate([term], self._reader(states, days, since))
        return np.broadcast_to(values, (len(days), term.size))

    def under(self, plan: Plan) -> Trajectory:
        """The same states, read with another plan's controls."""
        other = copy.copy(self)
        other.plan = plan
        return other

    def outline(self) -> Trajectory:
        """With only the first and last sample of each stretch."""
        turns = np.diff(self.stretch, prepend=-1, append=-1) != 0
        other, rows = copy.copy(self), turns[:-1] | turns[1:]
        other.days, other.stretch, other.states = (
            self.days[rows],
            self.stretch[rows],
            self.states[rows],
        )
        return other

    def curve(self, term: Expression) -> Array:
        """The value at every sample."""
        since = self.edges[self.stretch]
        if self.system.model.step is not None:
            # A step's controls act on the state at its start only.
            since = np.minimum(self.days, self.edges[-1] - self.system.model.step)
        return self._read(term, self.states, self.days, since)

    def on(self, term: Expression, days: Array) -> Array:
        """The value on days that are whole or among the stops, before any pulse."""
        rows = max(TUNING.most_samples // max(self.system.size, 1), 1)
        if len(days) > rows and "placeholder" not in term.ops:
            return np.vstack([self.on(term, days[k : k + rows]) for k in range(0, len(days), rows)])
        edge = np.minimum(np.searchsorted(self.edges, days), len(self.edges) - 1)
        on_edge = self.edges[edge] == days
        sample = np.minimum(np.searchsorted(self.days, days), len(self.days) - 1)
        states = self.states[sample]
        states[on_edge] = self.arrivals[edge[on_edge]]
        last = (self.edges[-2] + self.edges[-1]) / 2
        return self._read(term, states, days, np.where(days < self.edges[-1], days, last))

    def end(self, term: Expression) -> Array:
        return np.array(self.on(term, self.edges[-1:])[0])

    def interpolate(self, days: Array) -> Array:
        """The state vector on any days, before their pulses; good enough for a first guess."""
        after = np.clip(np.searchsorted(self.days, days), 1, len(self.days) - 1)
        start, length = self.days[after - 1], np.diff(self.days)[after - 1]
        share = ((days - start) / np.where(length > 0, length, 1))[:, np.newaxis]
        return np.asarray(self.states[after - 1] * (1 - share) + self.states[after] * share)

    def crests(self, values: Array) -> Array:
        """`values`, with each local maximum raised to the top of the parabola through it."""
        if self.system.model.step is not None or len(values) < 3:
            return values
        if values.shape[1] > (width := max(TUNING.numbers_at_once // len(values), 1)):
            raised = np.empty(values.shape)
            for k in range(0, values.shape[1], width):
                raised[:, k : k + width] = self.crests(values[:, k : k + width])
            return raised
        days, smooth = self.days[:, np.newaxis], self.stretch[:-2] == self.stretch[2:]
        with np.errstate(all="ignore"):
            slopes = np.diff(values, axis=0) / np.diff(days, axis=0)
            bend = np.diff(slopes, axis=0) / (days[2:] - days[:-2])
            slope = slopes[:-1] + bend * (days[1:-1] - days[:-2])
            top = days[1:-1] - slope / (2 * bend)
            crest = smooth[:, np.newaxis] & (bend < 0) & (days[:-2] < top) & (top < days[2:])
            # A lone corner, as where a compartment empties, is no parabola.
            crest &= (slopes[:-1] != 0) & (slopes[1:] != 0)
            rise = np.where(crest, -(slope**2) / (4 * bend), 0)
        return np.asarray(values + np.pad(rise, ((1, 1), (0, 0))))

    def highest(self, values: Array) -> tuple[Array, Array]:
        """The greatest value of each column, between samples too, and its day."""
        crests = self.crests(values)
        return crests.max(axis=0), self.days[crests.argmax(axis=0)]

    def magnitude(self, term: Expression) -> Array:
        """How large the parts of `term` ever get: a yardstick even where they cancel."""
        moments = self.states, self.days, self.edges[self.stretch]

        def largest(node: Expression) -> Array | None:
            if node.op in _CANCELLING | _SCALING:
                return None
            return np.asarray(np.abs(self._read(node, *moments)).max(axis=0, keepdims=True))

        [size] = evaluate([term], largest, _Magnitudes())
        return np.asarray(np.nan_to_num(np.broadcast_to(size, (1, term.size))[0], posinf=0))

    def _breakdown(
        self, advance: Callable[[Array, Array], Array], stretch: int, rows: slice
    ) -> Breakdown:
        """Name the day, and the first formula that has no finite value."""
        days, states = self.days[rows], self.states[rows]
        last = max(rows_reached(states) - 1, 0)
        gap = days[last + 1] - days[last]
        while self.system.model.step is None and days[last + 1] - days[last] > 1e-4 * gap:
            finer = np.linspace(days[last], days[last + 1], 129)
            if not 0 < (reached := rows_reached(closer := advance(states[last], finer))) < 129:
                break
            days, states, last = finer, closer, reached - 1
        day, since = days[last : last + 1], self.edges[stretch : stretch + 1]
        state = states[last] if rows_reached(states) else self.arrivals[stretch]
        nodes = list(walk([*self.system.rates, *self.system.jumps]))
        # Look one sample ahead too, since the fault may lie just past the last good one.
        slope = np.hstack(
            [self._read(r, state[np.newaxis], day, since)[0] for r in self.system.rates]
        )
        for ahead in (0.0, *np.geomspace(days[last + 1] - day[0], 2 * gap, 8)):
            guess = state + ahead * np.nan_to_num(slope)
            values = evaluate(nodes, self._reader(guess[np.newaxis], day + ahead, since))
            for node, value in zip(nodes, values, strict=True):
                if len(wrong := np.flatnonzero(~np.isfinite(value))):
                    place = f" for {label_of(node.axes, wrong[0])}" if node.axes else ""
                    return Breakdown(
                        f"{node!r} has no finite value near day {day[0]:.5g}{place}. Look for a "
                        "division by zero, or a root or logarithm of a negative number."
                    )
        return Breakdown(
            f"the model cannot be integrated beyond day {day[0]:.5g}. "
            "Look for a state that grows without bound, or a rate that flips back and forth."
        )


def _advance(
    integrator: Integrator,
    inputs: Array,
    coefficients: Array,
    corners: list[tuple[float, Array]],
    state: Array,
    days: Array,
) -> Array:
    try:
        return integrator.advance(state, inputs, coefficients, days, corners)
    except Unresolved as stuck:
        raise Breakdown(
            f"the model cannot be integrated beyond day {days[0] + stuck.elapsed:.5g}, where the "
            f"switch {stuck.switch} flips back and forth with no one course along its threshold. "
            "Make it gradual, as with logistic((x - threshold) / width)."
        ) from None


class _Magnitudes(Numbers):
    def apply(self, node: Expression, args: list[Array]) -> Any:
        if node.op in _CANCELLING:
            return np.maximum(np.abs(args[0]), np.abs(args[1]))
        return np.abs(super().apply(node, args))
