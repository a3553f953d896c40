"""A quick local search: L-BFGS-B on an augmented Lagrangian of the shooting problem.

It needs one backward pass a step however many limits there are, which makes restarts cheap and
leaves IPOPT little to do.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vaxopt.ocp.arrays import Array
from vaxopt.ocp.shooting import Shooting

# Rows are scaled to about 1, and the cost to about 100.
NEARLY_FEASIBLE = 2e-3
FIRM_PENALTY = 300.0
_MOST_PENALTY = 3e5
_ROUNDS = 12
_BROKEN_DOWN = 1e20


@dataclass(frozen=True)
class Landing:
    point: Array
    # The signed objective, corrected to first order for what is left of any violation.
    cost: float
    violation: float
    multipliers: Array | None = None

    @property
    def rank(self) -> tuple[float, float]:
        """Less is better; any plan that keeps the limits comes before all that do not."""
        return (self.violation if self.violation > NEARLY_FEASIBLE else 0.0), self.cost


def excess(shooting: Shooting, rows: Array) -> Array:
    return np.nan_to_num(np.where(shooting.equal, np.abs(rows), np.maximum(rows, 0)), nan=np.inf)


def standing(shooting: Shooting, point: Array, multipliers: Array | None = None) -> Landing:
    rows = shooting.values(point)[1]
    cost, violation = shooting.cost(point), float(excess(shooting, rows).max(initial=0))
    if not np.isfinite(cost):
        return Landing(point, np.inf, np.inf)
    if multipliers is not None and violation <= NEARLY_FEASIBLE:
        cost += shooting.cost_scale * float(multipliers @ rows)
    return Landing(point, cost, violation, multipliers)


@dataclass(frozen=True)
class Descent:
    """Goes downhill until a step gains less than `tolerance` of the cost.

    A soft first `penalty` lets doses flow between distant optima before the limits close in.
    """

    tolerance: float
    penalty: float = FIRM_PENALTY
    slack: float = NEARLY_FEASIBLE / 2
    iterations: int = 150

    def run(
        self,
        shooting: Shooting,
        point: Array,
        stopped: Callable[[], bool],
        multipliers: Array | None = None,
    ) -> Landing:
        known = multipliers is not None and len(multipliers) == len(shooting.equal)
        prices = multipliers if multipliers is not None and known else np.zeros(len(shooting.equal))
        floor = np.where(shooting.equal, -np.inf, 0)
        penalties, before = self.penalty * _evenness(shooting), np.inf
        for turn in range(_ROUNDS if len(point) else 0):
            first = not (turn or known)
            point = self._minimise(shooting, point, prices, penalties, first, stopped)
            updated = np.maximum(
                prices + penalties * np.nan_to_num(shooting.values(point)[1]), floor
            )
            gap, prices = np.abs((updated - prices) / penalties).max(initial=0), updated
            if (gap < self.slack and not first) or stopped():
                break
            if (first or gap > 0.25 * before) and penalties.max(initial=0) < _MOST_PENALTY:
                penalties = penalties * (2 if first else 4)
            before = gap
        return standing(shooting, point, prices)

    def _minimise(
        self,
        shooting: Shooting,
        point: Array,
        prices: Array,
        penalties: Array,
        rough: bool,
        stopped: Callable[[], bool],
    ) -> Array:
        from scipy.optimize import Bounds, minimize

        floor = np.where(shooting.equal, -np.inf, 0)

        def merit(at: Array) -> tuple[float, Array]:
            cost, rows = shooting.values(at)
            weights = np.maximum(prices + penalties * rows, floor)
            value = cost + ((weights - prices) / penalties) @ (weights + prices) / 2
            gradient = shooting.gradient(at, 1.0, weights) if np.isfinite(value) else at * np.nan
            return (value, gradient) if np.isfinite(gradient).all() else (_BROKEN_DOWN, 0 * at)

        def look(_: Array) -> None:
            if stopped():
                raise StopIteration

        settings = {
            "maxcor": 20 if len(point) < 2000 else 6,
            "maxiter": self.iterations,
            "ftol": self.tolerance * (10 if rough else 1),
            "gtol": 1e-8,
        }
        bounds = Bounds(shooting.lower, shooting.upper)
        with np.errstate(all="ignore"):
            found = minimize(  # type: ignore[call-overload]
                merit,
                point,
                jac=True,
                method="L-BFGS-B",
                bounds=bounds,
                callback=look,
                options=settings,
            )
        return np.asarray(found.x)


def _evenness(shooting: Shooting) -> Array:
    """Less penalty for the rows that a step moves far, as those of small groups."""
    steepness = np.ones(len(shooting.equal))
    steepness[: shooting.linear.shape[0]] = shooting.linear.power(2).sum(axis=1)
    return np.asarray(1 / np.maximum(steepness, 1))
