"""Quick scores of candidate decisions, many at a time, for the searches."""

from __future__ import annotations

import numpy as np

from vaxopt.ocp.arrays import Array
from vaxopt.ocp.feeds import Stepwise
from vaxopt.ocp.model import Model
from vaxopt.ocp.setup import Setup
from vaxopt.ocp.shooting import Shooter, Shooting
from vaxopt.ocp.slots import Slots
from vaxopt.ocp.symbolic import Kernel
from vaxopt.solvers.rules import Turn
from vaxopt.solvers.steps import stepping_mesh

# A search only ranks plans, so it needs less accuracy than a solve.
_TOLERANCE = 2e-3


class Lookahead:
    """Steps a model by Runge-Kutta with its controls taken as they stand, and no limits."""

    def __init__(self, model: Model, slots: Slots) -> None:
        self.slots = slots
        self._setup = setup = Setup(model.copy(constraints={}))
        idle = slots.plan(np.clip(0.0, slots.lower, slots.upper))
        shooter = Shooter(setup, setup.scales(idle, setup.course(idle)), Stepwise)
        mesh = stepping_mesh(shooter, slots.periods, [idle], _TOLERANCE, strict=False)
        self.shooting = Shooting(shooter, mesh, sharpness=1000)
        self._stepper = shooter.stepper
        self._batches: dict[tuple[int, int], tuple[Kernel, Kernel]] = {}

    def gains(self, vector: Array) -> Array:
        """How much one more unit in each slot would lower the cost, by one backward pass."""
        return -self.shooting.slot_gradient(self.slots.plan(vector))

    def begin(self, turn: Turn, vector: Array, until: float) -> None:
        """Prepare to score other values for one turn of a plan, from its start up to a day."""
        shooting = self.shooting
        states, numbers, data = shooting.steps(self.slots.plan(vector))
        first, last = np.searchsorted(shooting.edges, [turn.start, until])
        self._state, self._numbers, self._data = (
            states[first],
            numbers[first:last],
            data[first:last],
        )
        self._last = self._data[-1].copy()
        self._last[-2] = until
        self._own = vector[turn.slots]
        self._effect = (
            shooting.numbers_by_slot(turn.slots)[first * numbers.shape[1] : last * numbers.shape[1]]
            .toarray()
            .T
        )

    def costs(self, candidates: Array) -> Array:
        count, steps, peaks = len(candidates), len(self._data), self._setup.equations.peak_size
        if (count, steps) not in self._batches:
            self._batches[count, steps] = self._stepper.batch(count, steps)
        march, ending = self._batches[count, steps]
        numbers = self._numbers.ravel() + (candidates - self._own) @ self._effect
        states, read = march(self._state, numbers, self._data)
        samples = read.reshape(count, steps * 3, -1)
        highest = samples[:, :, samples.shape[2] - peaks :].max(axis=1)
        last = numbers[:, -self._numbers.shape[1] :]
        return np.nan_to_num(
            ending(states[steps - 1 :: steps], last, highest, self._last)[0][:, 0], nan=np.inf
        )
