"""Fixed Runge-Kutta steps, whose discrete adjoint gives the exact gradients that an NLP needs."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from vaxopt.ocp.dynamics.symbolic import Equations, Kernel, Point, Symbolic
from vaxopt.ocp.dynamics.system import slices
from vaxopt.ocp.expressions.arrays import Array
from vaxopt.ocp.expressions.expression import Expression, Reading
from vaxopt.ocp.transcription.prepared_problem import PreparedProblem
from vaxopt.ocp.transcription.shooting.codegen.steps import compiled_steps
from vaxopt.ocp.transcription.shooting.control_parameterisation import Step, Stepwise


def runge_kutta(equations: Equations, at: Point) -> tuple[Point, Point, Point]:
    """One step's start (after any pulse), middle and end. In discrete time it is Euler's."""
    system, h = equations.system, at.step
    x = at.states + equations.stack(system.jumps, at) if system.has_jumps else at.states

    def later(share: float, states: Symbolic) -> Point:
        return replace(at, states=states, time=at.time + share * h)

    def rate(share: float, states: Symbolic) -> Symbolic:
        return equations.stack(system.rates, later(share, states))

    k1 = rate(0, x)
    if system.model.step is not None:
        return later(0, x), later(0.5, x + h / 2 * k1), later(1, x + h * k1)
    k2 = rate(0.5, x + h / 2 * k1)
    k3 = rate(0.5, x + h / 2 * k2)
    k4 = rate(1, x + h * k3)
    inner = k2 + k3
    middle = x + h / 24 * (5 * k1 + 4 * inner - k4)
    return later(0, x), later(0.5, middle), later(1, x + h / 6 * (k1 + 2 * inner + k4))


class Rk4:
    """One step as a function of (state, numbers, data), built once for any mesh and values.

    The state ends with the controls that are held. The numbers are the forms', then the stretch
    of a free horizon. The data are each form's bounds and flag, coefficients, time and length.
    A step also reads `instants` before any pulse, and `signals` at its start, middle and end.
    """

    def __init__(
        self,
        prepared: PreparedProblem,
        forms: dict[Reading, Stepwise],
        instants: list[Expression],
        signals: list[Expression],
        endings: list[Expression],
    ) -> None:
        self._prepared, self._forms = prepared, forms
        equations, kind = prepared.equations, prepared.equations.kind
        self.size = prepared.system.size + sum(f.control.size for f in forms.values() if f.holds)
        self.width = sum(form.width for form in forms.values()) + 1
        bounds = sum(2 * f.control.size + 1 for f in forms.values() if not f.is_direct)
        state, numbers = kind.sym("state", self.size), kind.sym("numbers", self.width)
        data = kind.sym("data", bounds + equations.coefficient_size + 2)
        peaks = kind.sym("peaks", equations.peak_size)
        at, held = self._point(state, numbers, data)
        self._arguments = [state, numbers, data]
        self._at, self._held, self._instants, self._signals = at, held, instants, signals
        # In discrete time a step's controls and tables meet the state at its start only.
        self._moves = [prepared.model.step is None or prepared.is_continuous(s) for s in signals]
        self.inputs = ca.Function("inputs", self._arguments, [at.inputs])
        self._endings, self._peaks = endings, peaks
        self._repeated: dict[tuple[str, int, int], Kernel] = {}
        read = {"instants": instants, "signals": signals, "endings": endings}
        self.compiled = compiled_steps(equations, [*forms.values()], read, self._moves)

    @cached_property
    def _last(self) -> Symbolic:
        return self._prepared.equations.stack(self._endings, replace(self._at, peaks=self._peaks))

    @cached_property
    def ending(self) -> ca.Function:
        state, numbers, data = self._arguments
        return ca.Function("ending", [state, numbers, self._peaks, data], [self._last])

    @cached_property
    def ending_back(self) -> Kernel:
        *free, data = self._arguments
        return Kernel(_adjoint("ending_back", [*free, self._peaks], [data], [self._last]))

    @cached_property
    def _step(self) -> list[Symbolic]:
        """The state after a step, and what the step reads."""
        stack, points = (
            self._prepared.equations.stack,
            runge_kutta(self._prepared.equations, self._at),
        )
        seen = [
            stack([signal], point if moves else points[0])
            for point in points
            for signal, moves in zip(self._signals, self._moves, strict=True)
        ]
        after = ca.vertcat(points[-1].states, *self._held)
        return [after, ca.vertcat(stack(self._instants, self._at), *seen)]

    @cached_property
    def forward(self) -> ca.Function:
        is_scalar = self._prepared.equations.kind is ca.SX
        return ca.Function("forward", self._arguments, self._step, {"cse": is_scalar})

    @cached_property
    def backward(self) -> ca.Function:
        return _adjoint("backward", self._arguments[:2], self._arguments[2:], self._step)

    def _point(
        self, state: Symbolic, numbers: Symbolic, data: Symbolic
    ) -> tuple[Point, list[Symbolic]]:
        size, forms = self._prepared.system.size, list(self._forms.values())
        count = self._prepared.equations.coefficient_size
        coefficients = data[data.numel() - count - 2 : data.numel() - 2]
        at = Point(state[:size], None, coefficients, data[-2], data[-1], numbers[-1])
        owns = slices(form.width for form in forms)
        bounds = slices(0 if form.is_direct else 2 * form.control.size + 1 for form in forms)
        helds = slices(form.control.size * form.holds for form in forms)
        values = []
        for form, own, bound, held in zip(forms, owns, bounds, helds, strict=True):
            n = form.control.size
            if form.is_direct:
                values.append(numbers[own])
                continue
            lower, upper, decides = ca.vertsplit(data[bound], [0, n, 2 * n, 2 * n + 1])
            kept = state[size + held.start : size + held.stop] if form.holds else None
            values.append(form.value(Step(at, numbers[own], lower, upper, decides, kept)))
        inputs = ca.vertcat(type(state)(0, 1), *values)
        kept = [value for value, form in zip(values, forms, strict=True) if form.holds]
        return replace(at, inputs=inputs), kept

    def repeated(self, which: str, count: int, plans: int = 1) -> Kernel:
        """One of the functions over `count` steps, for plans that share their data."""
        if (key := (which, count, plans)) not in self._repeated:
            function = getattr(self, which)
            if which == "inputs":
                function = function.map(count)
            elif which == "ending":
                function = function.map("endings", "serial", plans, [3], [])
            else:
                function = function.mapaccum("steps", count, 1, {"base": 16})
                function = (
                    function.map("plans", "serial", plans, [2], []) if plans > 1 else function
                )
            self._repeated[key] = Kernel(function)
        return self._repeated[key]

    def propagate(self, initial: Array, numbers: Array, data: Array) -> tuple[Array, Array]:
        """The state before each step and after the last, and what each step reads."""
        if self.compiled is not None:
            states, read = self.compiled.propagate(initial, numbers[np.newaxis], data, True)
            return states[0], read[0]
        states, read = self.repeated("forward", len(numbers))(initial, numbers, data)
        return np.vstack([initial, states]), read

    def after_each(self, states: Array, numbers: Array, data: Array) -> Array:
        """Where one step leads from each of these states, with that row of the others."""
        if self.compiled is None:
            return Kernel(self.forward.map(len(data)))(states, numbers, data)[0]
        return self.compiled.propagate(states, numbers[:, None], data[:, None], False)[0][:, 0]

    def ends(self, initial: Array, numbers: Array, data: Array) -> tuple[Array, Array]:
        """For several plans, a plane of `numbers` each: the last states, and what steps read."""
        plans, steps = numbers.shape[:2]
        if self.compiled is not None:
            states, read = self.compiled.propagate(initial, numbers, data, False)
        else:
            initial = np.broadcast_to(initial, (plans, self.size))
            states, read = self.repeated("forward", steps, plans)(initial, numbers, data)
            read = read.reshape(plans, steps, self._step[1].numel())
        return states.reshape(plans, -1, self.size)[:, -1], read

    def endings(self, states: Array, numbers: Array, peaks: Array, last: Array) -> Array:
        """The endings of several plans, a row each."""
        if self.compiled is not None:
            return self.compiled.endings(states, numbers, peaks, last)
        return self.repeated("ending", 1, len(states))(states, numbers, peaks, last)[0]

    def costs(self, initial: Array, numbers: Array, data: Array, last: Array) -> Array:
        """The first ending of several plans, with peaks as sampled."""
        final, read = self.ends(initial, numbers, data)
        samples = read.reshape(len(read), 3 * len(data), -1)
        peaks = samples[:, :, samples.shape[2] - self._prepared.equations.peak_size :].max(axis=1)
        return self.endings(final, numbers[:, -1], peaks, last)[:, 0]

    def adjoint(
        self, seed: Array, seeds: Array, states: Array, numbers: Array, data: Array
    ) -> Array:
        """The gradient in each step's numbers, of `seed` times the last state plus `seeds` times
        what the steps read."""
        back = self.repeated("backward", len(seeds))
        return back(seed, seeds[::-1], states[::-1], numbers[::-1], data[::-1])[1][::-1]


def _adjoint(
    name: str, free: list[Symbolic], data: list[Symbolic], outputs: list[Symbolic]
) -> ca.Function:
    """(weights on the outputs, free arguments, data) to the gradient in each free argument."""
    kind = type(free[0])
    weights = [kind.sym("weight", output.numel()) for output in outputs]
    [gradients] = ca.reverse([kind(output) for output in outputs], free, [weights])
    results = [ca.densify(gradient) for gradient in gradients]
    return ca.Function(name, [*weights, *free, *data], results, {"cse": kind is ca.SX})
