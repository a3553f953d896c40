"""Simple rules: at each decision, share out what is at hand by the state of that moment."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from vaxopt.errors import InputError, unknown
from vaxopt.ocp import checks
from vaxopt.ocp.arrays import Array, Indices, merge_days, no_longer_than
from vaxopt.ocp.budget import Budget
from vaxopt.ocp.changes import stepwise
from vaxopt.ocp.declarations import Control
from vaxopt.ocp.evaluate import evaluate
from vaxopt.ocp.expression import Expression, Term, add_up, lift, reduce_to
from vaxopt.ocp.flows import controls_in
from vaxopt.ocp.model import Model
from vaxopt.ocp.plan import Plan
from vaxopt.ocp.problem import Problem, model_of
from vaxopt.ocp.slots import Periods, Slots
from vaxopt.ocp.switches import tabulate_switches
from vaxopt.ocp.symbolic import Equations
from vaxopt.ocp.system import System
from vaxopt.ocp.trajectory import Integrator


class Rule:
    """Gives out all that the supply allows, in proportion to `weights`.

    `weights` is an expression by the control's groups, read anew at each decision, or a function
    (problem, rng) that returns such weights for each decision. With `ranked`, the heaviest group
    is served in full before the next. `controls` names those to set, first served first.
    """

    def __init__(
        self,
        weights: Term | Callable[[Problem, np.random.Generator], Array],
        *,
        ranked: bool = False,
        controls: Sequence[str] | None = None,
    ) -> None:
        self._weights = weights if callable(weights) else checks.rate(lift(weights))
        self._ranked = ranked
        self._controls = [controls] if isinstance(controls, str) else controls

    def __call__(self, problem: Problem, rng: np.random.Generator) -> Plan:
        model, weights = model_of(problem), self._weights
        rounds = Rounds(model, self._controls, [] if callable(weights) else [weights])
        for turn in rounds:
            if callable(weights):
                shares = np.resize(weights(problem, rng), turn.control.size)
            else:
                shares = rounds.read(checks.fits(rounds.system.wanted[0], turn.control.axes))
            # Where nothing tells the groups apart yet, as before the first case, go by population.
            if not self._ranked and not np.any(shares > 0):
                shares = model.population(turn.control.axes)
            rounds.fill(turn, shares, self._ranked)
        return rounds.plan


@dataclass(frozen=True)
class Turn:
    """One control's decision for one period."""

    control: Control
    start: float
    end: float
    slots: Indices
    # The most that each group has people for.
    room: Array


class Rounds:
    """Goes through the decisions in order, simulating up to each only if it needs the state."""

    def __init__(
        self,
        model: Model,
        controls: Sequence[str] | None = None,
        wanted: Sequence[Expression] = (),
        periods: Periods | None = None,
    ) -> None:
        self.model = model = tabulate_switches(stepwise(model).ending_at(model.horizon))
        decided = {control.name: control for control in model.decided}
        if missing := [name for name in controls or () if name not in decided]:
            raise unknown("control", missing[0], decided)
        self._controls = [decided[name] for name in controls or decided]
        if not self._controls:
            raise InputError("there is no control to set. Declare one.")
        self.slots = Slots(model, periods)
        self.budget = Budget(self.slots)
        self.vector = self.budget.rest.copy()
        self.system = System(model, wanted, exact=True)
        self._integrator: Integrator | None = None
        self._state, self._reached, self._day = self.system.initial, 0.0, 0.0

    @property
    def plan(self) -> Plan:
        return self.slots.plan(self.budget.trim(self.vector))

    def __iter__(self) -> Iterator[Turn]:
        periods = [
            (start, order, end, slots)
            for order, control in enumerate(self._controls)
            for start, end, slots in zip(
                *self.slots.periods[control.name], self.slots.table(control.name), strict=True
            )
        ]
        rooms = [self._room(control) for control in self._controls]
        for start, order, end, slots in sorted(periods, key=lambda period: period[:2]):
            self._day, control, room = (
                float(start),
                self._controls[order],
                np.full(len(slots), np.inf),
            )
            if (pool := rooms[order]) is not None:
                people, taken = self.read(pool[0]), self.read(pool[1], unit=control.name)
                np.divide(people, taken * (end - start or 1.0), out=room, where=taken > 0)
            yield Turn(control, self._day, float(end), slots, room)

    def fill(self, turn: Turn, weights: Array, ranked: bool) -> None:
        self.budget.fill(self.vector, turn.slots, weights, turn.room, ranked)

    def _room(self, control: Control) -> tuple[Expression, Expression] | None:
        """The people whom a control draws on, and how many it takes, by the control's groups."""
        draws = [
            (movement.flow.source, movement.asked)
            for movement in self.system.flows.movements
            if movement.draw and control.name in controls_in(movement.asked)
            if movement.flow.source is not None and movement.pulsed == (control.pulses is not None)
        ]
        if not draws or control.split:
            return None
        sources = {repr(source): source for source, _ in draws}.values()
        people = add_up(reduce_to(source, control.axes) for source in sources)
        return people, add_up(reduce_to(asked, control.axes) for _, asked in draws)

    def read(self, term: Expression, unit: str | None = None) -> Array:
        """A lowered expression now; with `unit`, as if that control were 1 and the rest 0."""
        day, plan = np.array([self._day]), self.slots.plan(self.vector)

        def given(node: Expression) -> Array | None:
            if node.op == "state":
                return self._current_state()[np.newaxis, self.system.place[node.detail]]
            if node.op == "control" and unit is not None:
                return np.full((1, node.size), float(node.detail.name == unit))
            if node.op == "control":
                return plan.read(self.model, node.detail, day)
            return self.system.model.read(node, day)

        return np.asarray(
            np.maximum(np.broadcast_to(evaluate([term], given)[0], (1, term.size))[0], 0)
        )

    def _current_state(self) -> Array:
        if self._reached < self._day:
            system, plan = self.system, self.slots.plan(self.vector)
            integrator = self._integrator = self._integrator or Integrator(Equations(system), 1e-7)
            days = merge_days(
                self._reached, self._day, system.breaks, plan.jumps(self.model, list(system.inputs))
            )
            days = days[(days >= self._reached) & (days <= self._day)]
            inputs = np.hstack(
                [np.zeros((len(days), 0)), *(plan.read(self.model, r, days) for r in system.inputs)]
            )
            coefficients = integrator.equations.coefficients(system, days)
            for k, day in enumerate(days[:-1]):
                if day in system.pulse_days:
                    self._state = integrator.jump(self._state, inputs[k], coefficients[k], day)
                steps = no_longer_than(days[k : k + 2], self.model.step or np.inf)
                self._state = integrator.advance(self._state, inputs[k], coefficients[k], steps)[-1]
            self._reached = self._day
        return self._state
