"""A quick, rough local search: L-BFGS-B on an augmented Lagrangian of the shooting problem.

It needs one backward pass a step however many limits there are, which makes restarts cheap.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vaxopt.ocp.arrays import Array
from vaxopt.ocp.shooting import Shooting

# Rows are scaled to about 1, and the cost to about 100.
NEARLY_FEASIBLE = 2e-3
# A soft first penalty lets doses flow between distant optima before the limits close in.
_FIRST_PENALTY = 20.0
_MOST_PENALTY = 3e5
_ROUNDS = 10
_BROKEN_DOWN = 1e20


@dataclass(frozen=True)
class Landing:
    point: Array
    # The signed objective, corrected to first order for what is left of any violation.
    cost: float
    violation: float

    @property
    def rank(self) -> tuple[float, float]:
        """Less is better; any plan that keeps the limits comes before all that do not."""
        return (self.violation if self.violation > NEARLY_FEASIBLE else 0.0), self.cost


def excess(shooting: Shooting, rows: Array) -> Array:
    return np.nan_to_num(np.where(shooting.equal, np.abs(rows), np.maximum(rows, 0)), nan=np.inf)


def standing(shooting: Shooting, point: Array, multipliers: Array | float = 0.0) -> Landing:
    rows = shooting.values(point)[1]
    cost, violation = shooting.cost(point), float(excess(shooting, rows).max(initial=0))
    if violation <= NEARLY_FEASIBLE:
        cost += shooting.cost_scale * float(np.sum(multipliers * rows))
    return Landing(point, cost, violation) if np.isfinite(cost) else Landing(point, np.inf, np.inf)


def descend(
    shooting: Shooting, point: Array, tolerance: float, stopped: Callable[[], bool] = lambda: False
) -> Landing:
    """Go downhill until a step gains less than `tolerance` of the cost."""
    from scipy.optimize import Bounds, minimize

    multipliers, penalty, before = np.zeros(len(shooting.equal)), _FIRST_PENALTY, np.inf
    floor = np.where(shooting.equal, -np.inf, 0)

    def merit(at: Array) -> tuple[float, Array]:
        cost, rows = shooting.values(at)
        weights = np.maximum(multipliers + penalty * rows, floor)
        value = cost + (weights @ weights - multipliers @ multipliers) / (2 * penalty)
        gradient = shooting.gradient(at, 1.0, weights) if np.isfinite(value) else at * np.nan
        return (value, gradient) if np.isfinite(gradient).all() else (_BROKEN_DOWN, 0 * at)

    def look(_: Array) -> None:
        if stopped():
            raise StopIteration

    bounds = Bounds(shooting.lower, shooting.upper)
    for turn in range(_ROUNDS if len(point) else 0):
        settings = {
            "maxcor": 20,
            "maxiter": 150,
            "ftol": tolerance * (1 if turn else 10),
            "gtol": 1e-7,
        }
        with np.errstate(all="ignore"):
            point = minimize(  # type: ignore[call-overload]
                merit,
                point,
                jac=True,
                method="L-BFGS-B",
                bounds=bounds,
                callback=look,
                options=settings,
            ).x
        rows = np.nan_to_num(shooting.values(point)[1])
        updated = np.maximum(multipliers + penalty * rows, floor)
        gap = np.abs(updated - multipliers).max(initial=0) / penalty
        multipliers = updated
        if (turn and gap < NEARLY_FEASIBLE / 2) or stopped():
            break
        if gap > 0.25 * before or not turn:
            penalty = min((5 if turn else 2) * penalty, _MOST_PENALTY)
        before = gap
    return standing(shooting, point, multipliers)
