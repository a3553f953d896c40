"""A primal-dual barrier method with L-BFGS, for many decisions under linear rows alone.

Such a problem is nearly a linear programme, on which a penalty crawls. This follows the central
path in some 50 gradients, and leaves IPOPT to confirm its end.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from vaxopt.ocp.expressions.arrays import Array
from vaxopt.ocp.transcription.shooting.single_shooting import Shooting
from vaxopt.solvers.search.barrier_system import Curvature, NewtonSystem, Solver
from vaxopt.tuning import TUNING

# How far a step may go towards a bound, and Armijo's share of the gain that the slope foresees.
_TO_BOUND, _ENOUGH = 0.99, 1e-4
_MOST_TRIES = 20
# An equality gives this little, as a share of its size squared, so that it may repeat another.
_GIVE = 1e-12
# A step may miss the path by this factor before Gondzio's correction pulls it back.
_OFF_PATH = 10


@dataclass(frozen=True)
class Centre:
    """Each distance to a bound or limit, times its price, is about `barrier` here."""

    point: Array
    barrier: float
    # The bound that each variable leans to. Under a positive pressure, it may be put there.
    bound: Array
    pressure: Array


@dataclass(frozen=True)
class _Step:
    point: Array
    gaps: Array
    duals: Array
    prices: Array


def follow_path(
    shooting: Shooting, point: Array, warm: bool, stopped: Callable[[], bool]
) -> Centre | None:
    """None if the rows could not be met. From a `warm` point the path is joined near its end."""
    gap, push = TUNING.warm_path if warm else TUNING.cold_path
    with np.errstate(all="ignore"):
        path = _Path(shooting, point, gap, push)
        with suppress(RuntimeError, np.linalg.LinAlgError):
            for _ in range(TUNING.most_path_steps):
                if stopped() or not (foreseen := path.advance()) < np.inf:
                    break
                if foreseen < TUNING.centred * gap:
                    if gap <= TUNING.last_gap and path.keeps_rows:
                        break
                    path.aim_at(gap := max(gap * TUNING.gap_shrinks, TUNING.last_gap))
        return path.centre if path.keeps_rows else None


class _Path:
    """`gaps` are the distances to lower bounds, to upper ones and to the limits of inequalities.

    `duals` are their prices, and `prices` are those of all rows.
    """

    def __init__(self, shooting: Shooting, point: Array, gap: float, push: float) -> None:
        self._shooting, lower, upper = shooting, shooting.lower, shooting.upper
        seen = ~shooting.linear_limits.idle
        self._matrix, self._limit = shooting.linear[seen], shooting.linear_limit[seen]
        self._size, self._system = shooting.linear_limits.size[seen], NewtonSystem(self._matrix)
        kinds = np.isfinite(lower), np.isfinite(upper), ~shooting.equal[seen]
        self._low, self._high, self._unequal = map(np.flatnonzero, kinds)
        self._ends = np.cumsum([len(self._low), len(self._high)])
        typical = max(np.abs(point - np.clip(0, lower, upper)).mean(), TUNING.least_scale)
        inset = push * np.minimum(upper - lower, typical)
        self._point = point = np.clip(point, lower + inset, upper - inset)
        spare = np.maximum(self._limit - self._matrix @ point, push * self._size)
        self._gaps = self._picked(point - lower, upper - point, spare)
        self.aim_at(gap)
        self._duals, self._prices = self._barrier / self._gaps, np.zeros(len(spare))
        self._cost, self._slope = shooting.values(point)[0], self._gradient()
        work = 4 * len(shooting.edges) * shooting.prepared.equations.work
        memory = np.clip(work / len(point) / TUNING.work_a_pair, *TUNING.path_memory)
        level = max(np.abs(self._slope).mean(), TUNING.polish_gain) / typical
        self._curvature = Curvature(level, int(memory))

    def aim_at(self, gap: float) -> None:
        """The point of the path whose cost is `gap` above the optimum's."""
        self._barrier = gap / max(len(self._gaps), 1)

    def _gradient(self) -> Array:
        return self._shooting.gradient(self._point, 1.0, np.zeros(len(self._shooting.equal)))

    def _picked(self, low: Array, high: Array, rows: Array) -> Array:
        return np.concatenate([low[self._low], high[self._high], rows[self._unequal]])

    def _spread(self, values: Array, sign: int) -> tuple[Array, Array]:
        """From one for each gap, to each variable (with `sign` for upper bounds) and each row."""
        low, high, unequal = np.split(values, self._ends)
        variables, rows = np.zeros(len(self._point)), np.zeros(len(self._limit))
        variables[self._low], rows[self._unequal] = low, unequal
        variables[self._high] += sign * high
        return variables, rows

    @property
    def _residuals(self) -> Array:
        return np.asarray(self._matrix @ self._point + self._spread(self._gaps, 0)[1] - self._limit)

    @property
    def keeps_rows(self) -> bool:
        near = np.abs(self._residuals) <= TUNING.polish_slack * self._size
        return bool(near.all() and np.isfinite(self._cost))

    @property
    def centre(self) -> Centre:
        grip = self._spread(self._duals / self._gaps, -1)[0]
        bound = np.where(grip > 0, self._shooting.lower, self._shooting.upper)
        return Centre(self._point, self._barrier, bound, np.abs(grip) - TUNING.firm_grip)

    def advance(self) -> float:
        """One step, and the gain in merit that was foreseen for it. NaN if none can be had."""
        gaps, residuals = self._gaps, self._residuals
        self._prices[self._unequal] = self._duals[self._ends[1] :]
        stiffness, on_rows = self._spread(self._duals / gaps, 1)
        give = np.where(on_rows > 0, 1 / on_rows, _GIVE * self._size**2)
        step = self._corrected(self._system.solver(self._curvature, stiffness, give), residuals)
        mended = 2 * np.abs(self._prices + step.prices) @ np.abs(residuals)
        foreseen = mended + self._barrier * (step.gaps / gaps).sum() - self._slope @ step.point
        length = longest = _reach(gaps, step.gaps)
        for _ in range(_MOST_TRIES):
            cost = self._shooting.values(self._point + length * step.point)[0]
            inwards = self._barrier * np.log1p(length * step.gaps / gaps).sum()
            gain = self._cost - cost + inwards + length * mended
            if gain >= _ENOUGH * length * max(foreseen, 0) - 1e-14 * abs(cost):
                self._take(step, length, cost, length == longest)
                return abs(float(foreseen))
            # The top of a parabola with that slope, within reason.
            share = length * foreseen / (2 * (length * foreseen - gain))
            length *= min(share, 0.5) if share > 0.1 else 0.1
        return np.nan

    def _take(self, step: _Step, length: float, cost: float, is_whole: bool) -> None:
        dual_length = _reach(self._duals, step.duals)
        self._point, self._gaps = self._point + length * step.point, self._gaps + length * step.gaps
        self._duals = self._duals + dual_length * step.duals
        self._prices = self._prices + dual_length * step.prices
        before, self._cost, self._slope = self._slope, cost, self._gradient()
        if not self._curvature.learn(length * step.point, self._slope - before) and is_whole:
            self._curvature.level /= 2

    def _corrected(self, solve: Solver, residuals: Array) -> _Step:
        """Newton's step, aimed anew where a few gaps would cut it short."""
        gaps, duals, barrier = self._gaps, self._duals, self._barrier
        slope, targets = self._slope + self._matrix.weighted(self._prices), barrier + 0 * gaps

        def towards(products: Array) -> _Step:
            pull, wanted = self._spread(products / gaps, -1)[0], products / duals - gaps
            move, prices = solve(slope - pull, residuals + self._spread(wanted, 0)[1])
            widening = self._picked(move, -move, -residuals - self._matrix @ move)
            return _Step(move, widening, (products - duals * widening) / gaps - duals, prices)

        step = towards(targets)
        for _ in range(TUNING.path_corrections):
            primal, dual = _reach(gaps, step.gaps), _reach(duals, step.duals)
            if min(primal, dual) > 0.9:
                break
            further, dual_further = (min(1.5 * length + 0.2, 1) for length in (primal, dual))
            products = (gaps + further * step.gaps) * (duals + dual_further * step.duals)
            missed = np.clip(products, barrier / _OFF_PATH, barrier * _OFF_PATH) - products
            other = towards(targets := targets + np.maximum(missed, -barrier * _OFF_PATH))
            if not _reach(gaps, other.gaps) > 1.01 * primal:
                break
            step = other
        return step


def _reach(values: Array, changes: Array) -> float:
    """The share of the changes that keeps the values above zero."""
    return float(1 / max((-changes / values).max(initial=0) / _TO_BOUND, 1))
