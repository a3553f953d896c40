"""Adaptive integration, which shares no mesh with an NLP and gives no derivatives."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from vaxopt.ocp.dynamics.compiled import BoundFormulas, Moment, by_code, by_graph
from vaxopt.ocp.dynamics.flows import placed
from vaxopt.ocp.dynamics.symbolic import Equations, Kernel, Point, SparseKernel
from vaxopt.ocp.expressions.arrays import Array
from vaxopt.ocp.expressions.axes import size_of
from vaxopt.ocp.expressions.expression import Expression, add_up, is_fixed, spread, walk
from vaxopt.ocp.simulation.dop853 import Dop853
from vaxopt.ocp.simulation.error_control import ErrorControl, populations
from vaxopt.ocp.simulation.events import Switching, TooFine
from vaxopt.ocp.simulation.modes import Switches
from vaxopt.ocp.simulation.stepping import Rate, Stepper, iterate
from vaxopt.tuning import TUNING


class Integrator:
    """Advances a system's state over one stretch in which its inputs are constant."""

    def __init__(
        self, equations: Equations, tolerance: float = TUNING.replay_tolerance, step: float = 1.0
    ):
        self.equations, self.system = equations, equations.system
        self._tolerance, self.step = tolerance, step
        system = self.system
        self.is_people = np.zeros(system.size, bool)
        for name, state in system.states.items():
            self.is_people[system.place[name]] = state.is_compartment
        # An overshoot of rounding size must not reach a root or a logarithm.
        self._lowest = np.where(self.is_people, 0, -np.inf)
        self._switches = switches = Switches(equations, step)
        at, self._arguments = switches.at, switches.arguments
        self._at = at if system.model.step is None else replace(at, held={})
        self._moment = Moment(equations, switches.size)
        self._uses_time = any("time" in rate.ops for rate in system.rates)
        initial = np.abs(system.initial)
        people = initial[self.is_people]
        most, fewest = people.max(initial=0), people[people > 0].min(initial=np.inf)
        # The size below which errors count as absolute, but for the populations.
        self._floor = np.where(
            self.is_people, np.clip(fewest, 1e-8 * most, 1e-4 * most), 1e-4 * initial
        )
        for name in system.balances & set(system.states):
            self._floor[system.place[name]] = 1e-4 * most
        self._populations = populations(system)

    def _inside(self, at: Point) -> Point:
        return replace(at, states=ca.fmax(at.states, self._lowest)) if self.system.size else at

    def _graph(self, terms: list[Expression], at: Point) -> BoundFormulas:
        values = self.equations.stack(terms, self._inside(at))
        return by_graph(Kernel(ca.Function("change", self._arguments, [values])), self._moment)

    def _compiled(self, terms: list[Expression]) -> BoundFormulas | None:
        held = list(self._at.held)
        return by_code(self.equations, terms, held, self._lowest, self.step, self._moment)

    @cached_property
    def _explicit(self) -> Dop853 | None:
        rate = self._compiled(self.system.rates)
        return None if rate is None else Dop853(rate)

    @cached_property
    def _rate(self) -> Rate:
        rates = self.system.rates
        if self.system.model.step is not None:
            return self._compiled(rates) or self._graph(rates, self._at)
        return self._explicit.rate if self._explicit else self._graph(rates, self._at)

    @cached_property
    def _unheld_rate(self) -> Rate:
        return self._graph(self.system.rates, replace(self._at, held={}))

    @cached_property
    def _jump(self) -> Rate:
        return self._graph(self.system.jumps, replace(self._at, held={}))

    @cached_property
    def _sides_and_normals(self) -> tuple[Rate, Rate]:
        def inside(kernel: Kernel) -> Rate:
            call = by_graph(kernel, self._moment)
            return lambda y, elapsed: call(np.maximum(y, self._lowest), elapsed)

        return inside(self._switches.sides), inside(self._switches.normals.kernel)

    @cached_property
    def _drawn(self) -> Rate | None:
        """How many a day the draws ask of each state."""
        system = self.system
        asked = {
            name: [
                placed(d.asked, end)
                for d in system.flows.draws(name, False)
                if (end := d.flow.source) is not None
            ]
            for name in system.states
        }
        if not any(asked.values()):
            return None
        terms = [spread(add_up(asked[name]), state.axes) for name, state in system.states.items()]
        return self._compiled(terms) or self._graph(terms, self._at)

    @cached_property
    def _jacobian(self) -> SparseKernel:
        """Newton's method needs only the quick terms, and does without the widest sums."""
        equations, at, rates = self.equations, self._at, self.system.rates
        wide = [
            node
            for node in walk(rates, is_fixed)
            if node.op in ("sum", "dot") and not is_fixed(node)
            if self._gathers(node) * self.system.size > TUNING.most_couplings
        ]
        still = equations.kind.sym("still", self.system.size)
        sums = {node: equations.stack([node], replace(at, states=still)) for node in wide}
        slopes = ca.jacobian(equations.stack(rates, replace(at, held=at.held | sums)), at.states)
        return SparseKernel(ca.Function("slopes", [*self._arguments, still], [slopes]))

    def _gathers(self, node: Expression) -> float:
        """How many terms each element of a sum or a matrix product adds up."""
        matrices = [arg for arg in node.args if is_fixed(arg) and len(arg.axes) > 1]
        if matrices:
            return np.count_nonzero(self.system.model.value(matrices[0])) / node.size
        return size_of(node.detail)

    def _slopes(self, state: Array, elapsed: float) -> Any:
        # Just above zero, where a flow that is cut at an empty source has its true slope.
        near, at = np.maximum(state, self._lowest + 1e-60), self._moment
        day = at.first_day + elapsed
        slopes = self._jacobian(near, at.inputs, at.coefficients, day, at.modes, near)
        cut = (state < self._lowest - 1e-20)[self._jacobian.columns]
        slopes.data[cut | ~np.isfinite(slopes.data)] = 0
        return slopes

    def _begin(self, inputs: Array, coefficients: Array, day: float) -> None:
        at = self._moment
        at.inputs[:], at.coefficients[:], at.first_day[0] = inputs, coefficients, day
        at.modes[:] = 0

    def jump(self, state: Array, inputs: Array, coefficients: Array, day: float) -> Array:
        self._begin(inputs, coefficients, day)
        return np.asarray(state + self._jump(state, 0.0))

    def _smooth(self, field: Rate, state: Array, times: Array) -> Array:
        # A smooth but brief event in time must not be stepped over.
        longest = min(0.5, self.system.model.horizon / 100) if self._uses_time else 0.0
        explicit = self._explicit if field is self._rate else None
        stepper = Stepper(field, self._slopes, self._tolerance, longest, explicit)
        return ErrorControl(stepper, self._floor, self._populations, self._drawn)(state, times)

    def advance(
        self,
        state: Array,
        inputs: Array,
        coefficients: Array,
        days: Array,
        corners: list[tuple[float, Array]] | None = None,
    ) -> Array:
        """The state on each of `days`, the first of which is now. NaN where it breaks down.

        The day and the state at each flip of a switch are added to `corners`.
        """
        if not len(state):
            return np.zeros((len(days), 0))
        times, first, model = days - days[0], float(days[0]), self.system.model
        self._begin(inputs, coefficients, first)
        if model.step is not None:
            return iterate(self._rate, state, times)
        if not self._switches.size:
            return self._smooth(self._rate, state, times)
        switching = Switching(
            self._switches,
            self._moment.modes,
            self._rate,
            self._smooth,
            *self._sides_and_normals,
            model.horizon,
        )
        try:
            states = switching(state, times)
        except TooFine:
            return self._smooth(self._unheld_rate, state, times)
        if corners is not None:
            corners += [(first + elapsed, y) for elapsed, y in switching.corners]
        return states
