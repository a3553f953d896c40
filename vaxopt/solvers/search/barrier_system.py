"""The linear algebra of `barrier.py`: a diagonal, a few pairs of L-BFGS, and sparse rows.

Only a matrix with one line for each row is factorised. IPOPT factorises one with a line for each
variable too, which costs it many times more than a gradient does.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np
from scipy import sparse

from vaxopt.ocp.decisions.running_matrix import RunningMatrix
from vaxopt.ocp.expressions.arrays import Array

# From the slope to be cancelled and the rows' residuals, to the move and the change of prices.
Solver = Callable[[Array, Array], tuple[Array, Array]]
# Rows may depend on each other, and a pair may curve by rounding alone.
_RIDGE, _LEAST_COSINE = 1e-13, 1e-8


class Curvature:
    """The compact form of L-BFGS: `level` times the identity, less a term of low rank."""

    def __init__(self, level: float, memory: int) -> None:
        self.level = level
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=memory)

    def learn(self, move: Array, change: Array) -> bool:
        """Whether the slope rose along the move, as a pair must."""
        along, length = move @ change, move @ move
        if rises := along > _LEAST_COSINE * np.sqrt(length * (change @ change)):
            self._pairs.append((move, change))
            self.level = along / length
        return bool(rises)

    def low_rank(self, size: int) -> tuple[Array, Array]:
        """`W` and `M` in the term `W.T @ inv(M) @ W`."""
        count = len(self._pairs)
        both = np.array([pair[side] for side in (0, 1) for pair in self._pairs]).reshape(-1, size)
        both[:count] *= self.level
        products = both[:count] @ both.T / self.level
        earlier, own = np.tril(products[:, count:], -1), np.diag(products[:, count:])
        return both, np.block([[products[:, :count], earlier], [earlier.T, -np.diag(own)]])


class NewtonSystem:
    def __init__(self, matrix: RunningMatrix) -> None:
        """Running totals are taken as differences, and rows with few neighbours come first."""
        height, differences = len(matrix), matrix.differences()
        differences.eliminate_zeros()
        carried = np.diff(differences.indptr) < matrix.count(matrix.value != 0)
        steps = sparse.vstack([matrix[~carried].written_out(), differences[carried]], "csr")
        identity = sparse.eye_array(height, format="csr")
        earlier = sparse.csr_array(
            (np.ones(carried.sum()), (own := np.flatnonzero(carried), own - 1)), identity.shape
        )
        mixing = sparse.csr_array(identity - earlier)[np.argsort(carried, kind="stable")]
        neighbours = sparse.csr_array(abs(steps) @ abs(steps).T + abs(mixing) @ abs(mixing).T)
        order = np.argsort(np.diff(neighbours.indptr), kind="stable")
        self._rows, self._mixing = sparse.csr_array(steps)[order], mixing[order]
        self._columns, self._unmixing = (sparse.csr_array(x.T) for x in (self._rows, self._mixing))

    def solver(self, curvature: Curvature, stiffness: Array, give: Array) -> Solver:
        """`stiffness` adds to each variable's curvature, and a row yields by `give` to a price.

        Raises RuntimeError or LinAlgError if the system is singular.
        """
        from scipy.sparse.linalg import splu

        ease = 1 / (curvature.level + stiffness)
        eased = self._rows.copy()
        eased.data *= ease[eased.indices]
        normal = sparse.csc_array(eased @ self._columns + (self._mixing * give) @ self._unmixing)
        normal.setdiag(normal.diagonal() * (1 + _RIDGE))
        factors = splu(normal, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
        # The pairs enter by Woodbury's identity.
        pairs, middle = curvature.low_rank(len(ease))
        pushed = eased @ pairs.T
        answered, rooted = factors.solve(pushed), pairs * np.sqrt(ease)
        middle += pushed.T @ answered - rooted @ rooted.T

        def solve(slope: Array, residuals: Array) -> tuple[Array, Array]:
            prices = factors.solve(self._mixing @ residuals - eased @ slope)
            shares = np.linalg.solve(middle, pairs @ (-ease * (slope + self._columns @ prices)))
            prices += answered @ shares
            move = ease * (shares @ pairs - slope - self._columns @ prices)
            return move, self._unmixing @ prices

        return solve
