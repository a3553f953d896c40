"""A shooting problem as IPOPT sees it: every linear row, and a working set of the others.

Each row that is not linear costs a backward pass an iteration, so those far from their limit are
left out until a solution crosses them. In a large allocation most variables lie on a bound, and
leaving those out spares most of the linear algebra.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from vaxopt.ocp.expressions.arrays import Array, Indices, Mask
from vaxopt.ocp.transcription.nlp import Assembly, Pattern
from vaxopt.ocp.transcription.shooting.single_shooting import Shooting
from vaxopt.tuning import TUNING


class WorkingSet:
    """`rows` says which of the shooting problem's rows come first here, and `variables` which of
    its variables are not `held` where they start.

    With `stocks`, each day of a long running total is a variable, ahead of the others, and its
    balance is a row after the others. The Jacobian then grows only as the periods do.
    A start that `is_inside` keeps the linear rows from within its bounds.
    """

    hessian_pattern: Pattern | None = None

    def __init__(
        self,
        shooting: Shooting,
        start: Array,
        curved: Indices,
        stocks: bool = False,
        held: Mask | None = None,
        is_inside: bool = False,
    ) -> None:
        self.shooting, self._curved, self._whole = shooting, curved, start
        held = np.zeros(len(start), bool) if held is None else held
        self.variables = np.flatnonzero(~held)
        matrix = shooting.linear.moved(
            np.where(held, -1, np.cumsum(~held) - 1), np.ones(len(self.variables))
        )
        limit = shooting.linear_limit - shooting.linear @ (held * start)
        # A row that only held variables enter is left out, unless they break it.
        settled = (matrix.count(matrix.value != 0) == 0) & (limit >= 0) & held.any()
        settled &= ~shooting.equal[: len(limit)]
        seen, start = np.flatnonzero(~(shooting.linear_limits.idle | settled)), start[~held]
        matrix, size = matrix[seen], shooting.linear_limits.size[seen]
        self.rows, self._limit = np.append(seen, curved), limit[seen] / size
        carried = matrix.stocks if stocks else np.zeros(0, int)
        self.stocks, width = len(carried), len(start)
        parts = matrix.with_stocks() if self.stocks else [matrix.written_out()]
        linear = sparse.vstack(parts).tocoo()
        weights = np.append(np.ones(width), size[carried])[linear.col]
        self._linear = sparse.coo_array(
            (
                linear.data * weights / np.append(size, size[carried])[linear.row],
                (
                    linear.row + len(curved) * (linear.row >= len(seen)),
                    (linear.col + self.stocks) % max(width + self.stocks, 1),
                ),
            ),
            (len(self.rows) + self.stocks, width + self.stocks),
        )
        self.start = np.append((matrix @ start / size)[carried], start)
        self.lower = np.append(np.full(self.stocks, -np.inf), shooting.lower[~held])
        self.upper = np.append(np.full(self.stocks, np.inf), shooting.upper[~held])
        equal = np.append(shooting.equal[self.rows], np.ones(self.stocks, bool))
        self.row_lower, self.row_upper = np.where(equal, 0, -np.inf), np.zeros(len(equal))
        # Linear equalities can pin decisions to their bounds, and IPOPT needs room inside.
        pinning = np.flatnonzero(equal[: len(seen)] & (not is_inside))
        self.row_lower[pinning], self.row_upper[pinning] = -1e-7, 1e-7
        # Others may repeat each other, as shares of one supply do, which only slacks can take up.
        repeating = len(seen) + np.flatnonzero(shooting.equal[curved])
        self.row_lower[repeating], self.row_upper[repeating] = -TUNING.interior, TUNING.interior

    @cached_property
    def _assembly(self) -> Assembly:
        row, column = np.indices((len(self._curved), len(self.variables))).reshape(2, -1)
        rows = np.append(self._linear.row, len(self._limit) + row)
        return Assembly(rows.astype(int), np.append(self._linear.col, self.stocks + column))

    @property
    def jacobian_pattern(self) -> Pattern:
        return self._assembly.pattern

    def in_full(self, point: Array) -> Array:
        """All of the shooting problem's variables."""
        whole = self._whole.copy()
        whole[self.variables] = point[self.stocks :]
        return whole

    def values(self, point: Array) -> tuple[float, Array]:
        cost, every = self.shooting.values(self.in_full(point))
        rows = np.atleast_1d(self._linear @ point)
        rows[: len(self.rows)] += np.append(-self._limit, every[self._curved])
        return cost, rows

    def derivatives(self, point: Array) -> tuple[Array, Array]:
        shooting, every = self.shooting, np.arange(len(self.shooting.equal))
        point, own = self.in_full(point), self.variables
        curved = [shooting.gradient(point, 0.0, 1.0 * (every == row))[own] for row in self._curved]
        gradient = shooting.gradient(point, 1.0, np.zeros(len(every)))[own]
        gradient = np.append(np.zeros(self.stocks), gradient)
        return gradient, self._assembly(np.concatenate([self._linear.data, *curved]))

    def hessian(self, point: Array, cost_weight: float, multipliers: Array) -> Array:
        return np.zeros(0)
