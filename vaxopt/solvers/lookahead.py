"""Quick scores of candidate decisions, many at a time, for the searches."""

from __future__ import annotations

import numpy as np

from vaxopt.ocp.arrays import Array
from vaxopt.ocp.feeds import Stepwise
from vaxopt.ocp.model import Model
from vaxopt.ocp.setup import Setup
from vaxopt.ocp.shooter import Shooter
from vaxopt.ocp.shooting import Shooting
from vaxopt.ocp.slots import Slots
from vaxopt.solvers.rules import Turn
from vaxopt.solvers.steps import stepping_mesh

# A search only ranks plans, so it needs less accuracy than a solve.
_TOLERANCE = 2e-3


class Lookahead:
    """Steps a model by Runge-Kutta with its controls taken as they stand, and no limits."""

    # How many candidates are worth scoring at once, where the first that gains is taken.
    batch = 8

    def __init__(self, model: Model, slots: Slots) -> None:
        self.slots = slots
        setup = Setup(model.copy(constraints={}))
        idle = slots.plan(np.clip(0.0, slots.lower, slots.upper))
        shooter = Shooter(setup, setup.scales(idle, setup.course(idle)), Stepwise)
        mesh = stepping_mesh(shooter, slots.periods, [idle], _TOLERANCE, strict=False)
        self.shooting = Shooting(shooter, mesh, sharpness=1000)
        self._stepper = shooter.stepper

    def gains(self, vector: Array) -> Array:
        """How much one more unit in each slot would lower the cost, by one backward pass."""
        return -self.shooting.slot_gradient(self.slots.plan(vector))

    def begin(self, turn: Turn, vector: Array, until: float) -> None:
        """Prepare to score other values for one turn of a plan, from its start up to a day."""
        shooting = self.shooting
        states, numbers, data = shooting.steps(self.slots.plan(vector))
        first, last = np.searchsorted(shooting.edges, [turn.start, until])
        self._state, self._numbers = states[first], numbers[first:last]
        self._data, self._last = data[first:last], data[last - 1].copy()
        self._last[-2] = until
        self._own, width = vector[turn.slots], numbers.shape[1]
        self._effect = (
            shooting.numbers_by_slot(turn.slots)[first * width : last * width].toarray().T
        )

    def costs(self, candidates: Array) -> Array:
        changes = ((candidates - self._own) @ self._effect).reshape(-1, *self._numbers.shape)
        costs = self._stepper.costs(self._state, self._numbers + changes, self._data, self._last)
        return np.where(np.isnan(costs), np.inf, costs)
