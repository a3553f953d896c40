"""Running a plan through a system with an adaptive integrator, restarted at every jump."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from vaxopt.errors import InputError
from vaxopt.ocp.arrays import Array, Indices, merge_days, no_longer_than, subdivide
from vaxopt.ocp.axes import label_of
from vaxopt.ocp.evaluate import Numbers, evaluate
from vaxopt.ocp.expression import Expression, is_fixed, walk
from vaxopt.ocp.plan import Plan
from vaxopt.ocp.symbolic import Equations, Kernel

TOLERANCE = 1e-9
# Beyond this many states the stiff method uses a diagonal Jacobian, to keep memory linear.
_MOST_DENSE_STATES = 400
_NUMBERS_AT_ONCE = 400_000
_SAMPLE_BUDGET = 4_000_000
# The size of these follows from the sizes of their parts.
_CANCELLING = frozenset({"add", "subtract", "minimum", "maximum"})
_SCALING = frozenset({"multiply", "negative", "sum", "dot", "pick", "spread", "flip"})


class Breakdown(InputError):
    """The model gives no finite number under this plan."""


class Integrator:
    """Advances a system's state over one stretch in which its inputs are constant."""

    def __init__(self, equations: Equations, tolerance: float = TOLERANCE, step: float = 1.0):
        self.equations, self.system = equations, equations.system
        self._tolerance, self.step = tolerance, step
        system, at = self.system, replace(equations.point(equations.kind), stretch=1.0, step=step)
        self.is_people = np.zeros(system.size, bool)
        for name, state in system.states.items():
            self.is_people[system.place[name]] = state.is_compartment
        # An overshoot of rounding size must not reach a root or a logarithm.
        floor = ca.DM(np.where(self.is_people, 0, -np.inf))
        inside = replace(at, states=ca.fmax(at.states, floor)) if system.size else at
        arguments = [at.states, at.inputs, at.coefficients, at.time]
        self._rate, self._jump = (
            Kernel(ca.Function("change", arguments, [equations.stack(terms, inside)]))
            for terms in (system.rates, system.jumps)
        )
        self._uses_time = any("time" in rate.ops for rate in system.rates)
        initial = np.abs(system.initial)
        people = initial[self.is_people]
        most, fewest = people.max(initial=0), people[people > 0].min(initial=np.inf)
        # The size below which errors count as absolute. The first cases must be well above it.
        self._floor = np.where(
            self.is_people, np.clip(fewest, 1e-8 * most, 1e-4 * most), 1e-4 * initial
        )
        for name in system.balances & set(system.states):
            self._floor[system.place[name]] = 1e-4 * most

    def jump(self, state: Array, inputs: Array, coefficients: Array, day: float) -> Array:
        return np.asarray(state + self._jump(state, inputs, coefficients, day)[0][0])

    def advance(self, state: Array, inputs: Array, coefficients: Array, days: Array) -> Array:
        """The state on each of `days`, the first of which is now. NaN where it breaks down."""
        x, t, start = state.copy(), np.array(days[:1]), days[0]
        run, [rates] = self._rate.bind(x, inputs, coefficients, t)

        def rate(y: Array, elapsed: float) -> Any:
            x[:], t[0] = y, start + elapsed
            run()
            return rates[0]

        if self.system.model.step is None and len(state):
            return self._integrate(rate, state, days - start)
        states = np.tile(state, (len(days), 1))
        for k in range(1, len(days)):
            change = rate(states[k - 1], days[k - 1] - start)
            states[k] = states[k - 1] + (days[k] - days[k - 1]) * change
        return states

    def _integrate(self, rate: Callable[[Array, float], Any], state: Array, times: Array) -> Array:
        from scipy.integrate import odeint

        reach = 1e-2 * np.nan_to_num(np.abs(rate(state, 0.0))) * times[-1]
        band = None if len(state) <= _MOST_DENSE_STATES else 0
        with warnings.catch_warnings(action="ignore"):
            states, report = odeint(
                rate,
                state,
                times,
                rtol=self._tolerance,
                atol=self._tolerance * np.maximum(np.maximum(self._floor, reach), 1e-9),
                # A smooth but brief event in time must not be stepped over.
                hmax=min(0.5, self.system.model.horizon / 100) if self._uses_time else 0.0,
                ml=band,
                mu=band,
                mxstep=100_000,
                full_output=True,
            )
        if report["message"] != "Integration successful.":
            states[1:] = np.nan
        return states


class Trajectory:
    """The course of a system under a plan, on which any of its expressions can be read.

    Each stretch between jumps is sampled from its start to its end, so a day with a jump is
    sampled twice.
    """

    def __init__(
        self, integrator: Integrator, plan: Plan, stops: Array, samples: int | Array = 1000
    ) -> None:
        self.system, self.plan, self._step = integrator.system, plan, integrator.step
        system, model = self.system, self.system.model
        jumps = plan.merged().jumps(model, list(system.inputs))
        self.edges = edges = model.within(system.breaks, jumps, stops)
        if model.step is not None:
            self.edges = edges = model.within(np.ceil(edges / model.step - 1e-6) * model.step)
        days = self._sample_days(samples)
        first = np.searchsorted(days, edges)
        self.stretch: Indices = np.repeat(np.arange(len(edges) - 1), np.diff(first) + 1)
        self.days: Array = days[np.arange(len(self.stretch)) - self.stretch]
        self.states: Array = np.empty((len(self.days), system.size))
        # The state on reaching each edge, before its pulses.
        self.arrivals: Array = np.tile(system.initial, (len(edges), 1))
        inputs = self._inputs(edges[:-1])
        coefficients = integrator.equations.coefficients(system, edges[:-1])
        pulsed = np.isin(edges, merge_days(system.pulse_days, jumps if system.has_jumps else []))
        for k, day in enumerate(edges[:-1]):
            state, rows = self.arrivals[k], slice(first[k] + k, first[k + 1] + k + 1)
            if pulsed[k]:
                state = integrator.jump(state, inputs[k], coefficients[k], day)
            self.states[rows] = integrator.advance(
                state, inputs[k], coefficients[k], self.days[rows]
            )
            self.arrivals[k + 1] = self.states[rows.stop - 1]
            if not np.isfinite(self.arrivals[k + 1]).all():
                raise self._breakdown(k, rows)

    def _sample_days(self, fewest: int | Array) -> Array:
        """At least so many days, or these very ones."""
        model = self.system.model
        if model.step is not None:
            return model.within(np.arange(0, model.horizon, model.step))
        if isinstance(fewest, np.ndarray):
            return model.within(self.edges, fewest)
        days = model.within(self.edges, np.arange(model.horizon))
        count = min(fewest * max(model.horizon / 250, 1), _SAMPLE_BUDGET / max(self.system.size, 1))
        pieces = np.ceil(np.diff(days) * count / model.horizon - 1e-6)
        within_stretch = 4 if count > 2 * len(self.edges) else 2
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
            if node.op == "slot" and isinstance(node.detail, int):
                return self.highest(self.curve(system.peaks[node.detail]))[0][np.newaxis]
            if node.op == "slot":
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
        if states.size > _NUMBERS_AT_ONCE and "slot" not in term.ops:
            widest = max(node.size for node in walk([term]) if node is term or not is_fixed(node))
            rows = max(_NUMBERS_AT_ONCE // widest, 16)
        if len(days) > rows:
            blocks = (slice(first, first + rows) for first in range(0, len(days), rows))
            return np.vstack([self._read(term, states[b], days[b], since[b]) for b in blocks])
        [values] = evaluate([term], self._reader(states, days, since))
        return np.broadcast_to(values, (len(days), term.size))

    def under(self, plan: Plan) -> Trajectory:
        """The same states, read with another plan's controls."""
        other = copy.copy(self)
        other.plan = plan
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
        edge = np.minimum(np.searchsorted(self.edges, days), len(self.edges) - 1)
        on_edge = (self.edges[edge] == days)[:, np.newaxis]
        sample = np.minimum(np.searchsorted(self.days, days), len(self.days) - 1)
        states = np.where(on_edge, self.arrivals[edge], self.states[sample])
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

    def _breakdown(self, stretch: int, rows: slice) -> Breakdown:
        """Name the first formula that has no finite value."""
        finite = np.isfinite(self.states[rows]).all(axis=1)
        last = rows.start + max(int(finite.sum()) - 1, 0)
        day, since = self.days[last : last + 1], self.edges[stretch : stretch + 1]
        state = self.states[last] if finite.any() else self.arrivals[stretch]
        nodes = list(walk([*self.system.rates, *self.system.jumps]))
        # Look one sample ahead too, since the fault may lie just past the last good one.
        slope = np.hstack(
            [self._read(r, state[np.newaxis], day, since)[0] for r in self.system.rates]
        )
        for ahead in (0.0, *no_longer_than(np.array([0, 2 * self.days[last + 1] - 2 * day[0]]), 1)):
            guess = state + ahead * np.nan_to_num(slope)
            values = evaluate(nodes, self._reader(guess[np.newaxis], day + ahead, since))
            for node, value in zip(nodes, values, strict=True):
                if len(wrong := np.flatnonzero(~np.isfinite(value))):
                    place = f" for {label_of(node.axes, wrong[0])}" if node.axes else ""
                    return Breakdown(
                        f"{node!r} has no finite value near day {day[0]:g}{place}. Look for a "
                        "division by zero, or a root or logarithm of a negative number."
                    )
        return Breakdown(
            f"the model cannot be integrated beyond day {day[0]:g}. "
            "Look for a state that grows without bound, or a rate that flips back and forth."
        )


class _Magnitudes(Numbers):
    def apply(self, node: Expression, args: list[Array]) -> Any:
        if node.op in _CANCELLING:
            return np.maximum(np.abs(args[0]), np.abs(args[1]))
        return np.abs(super().apply(node, args))
