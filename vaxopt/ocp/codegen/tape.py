"""An algebra that records vector operations, to be compiled.

Only sizes and operations reach the code. Numbers are passed at run time, so that one compiled
model serves all parameter values, and no text that a user wrote is ever compiled.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from vaxopt.ocp.codegen.jit import aligned_zeros, padded
from vaxopt.ocp.codegen.operations import RULES, Operation, Ref
from vaxopt.ocp.expressions.arrays import Array, Indices
from vaxopt.ocp.expressions.evaluate import divides_among_groups
from vaxopt.ocp.expressions.expression import Expression, is_fixed

_MOST_MULTIPLIED_POWER = 8
# What an entry and a row of a sparse product cost, in entries of a dense one.
_SPARSE_ENTRY, _SPARSE_ROW = 6, 30
_PRODUCTS, _SUMS = ("multiply", "product"), ("add", "subtract", "negative", "take")


class Pool:
    """The numbers, or the indices, that a model's functions read."""

    def __init__(self, name: str) -> None:
        self._name, self._size = name, 0
        self._known: dict[bytes, Ref] = {}
        self.parts: dict[Ref, Any] = {}

    def add(self, values: Array | Indices) -> Ref:
        if (key := values.tobytes()) not in self._known:
            self._known[key] = ref = Ref(self._name, self._size, values.size, False)
            self.parts[ref] = values.ravel()
            self._size += padded(values.size)
        return self._known[key]

    def joined(self) -> Array:
        whole = aligned_zeros(self._size)
        for ref, values in self.parts.items():
            whole[ref.offset : ref.offset + ref.size] = values
        return whole


class Tape:
    def __init__(self, constants: Pool, indices: Pool) -> None:
        self._constants, self._indices = constants, indices
        self._operations: list[Operation] = []
        self._recorded: dict[tuple[object, ...], Ref] = {}
        self._size = 0

    def constant(self, values: Array) -> Ref:
        return self._constants.add(np.asarray(values, float))

    def apply(self, node: Expression, args: list[Ref]) -> Ref:
        if node.op == "divide" and divides_among_groups(node):
            return self.each("multiply", args[0], self.each("inverse", args[1]))
        if node.op == "power" and not is_fixed(node.args[0]) and node.args[1].op == "constant":
            exponent = node.args[1].detail
            if len(exponent) == 1 and exponent[0] in range(1, _MOST_MULTIPLIED_POWER + 1):
                return self._whole_power(args[0], int(exponent[0]))
        return self.each(node.op, *args)

    def _whole_power(self, base: Ref, exponent: int) -> Ref:
        if exponent == 1:
            return base
        half = exponent // 2
        return self.each(
            "multiply", self._whole_power(base, half), self._whole_power(base, exponent - half)
        )

    def each(self, name: str, *args: Ref) -> Ref:
        return self._record(name, max(arg.size for arg in args), args)

    def take(self, value: Ref, index: Indices) -> Ref:
        if not self._is_zero(value) and np.array_equal(index, index[0] + np.arange(len(index))):
            return value[int(index[0]) : int(index[-1]) + 1]
        return self._record("take", len(index), (value,), tables=(self._places(index),))

    def _places(self, index: ArrayLike) -> Ref:
        return self._indices.add(np.asarray(index, np.int64))

    def fold(self, value: Ref, rows: int, width: int) -> Ref:
        ones = self.constant(np.ones(width))
        return self._record("product", rows, (value, ones), (rows, width, 1))

    def product(self, left: Ref, right: Ref, rows: int, inner: int, columns: int) -> Ref:
        known = self._constants.parts
        if right in known and columns > 1:
            return self._by_matrix(left, rows, known[right].reshape(inner, columns), "rows")
        if left in known and rows > 1:
            return self._by_matrix(right, columns, known[left].reshape(rows, inner).T, "columns")
        return self._record("product", rows * columns, (left, right), (rows, inner, columns))

    def _by_matrix(self, vectors: Ref, count: int, matrix: Array, laid_in: str) -> Ref:
        """Some vectors times a constant matrix, which is laid out to suit each direction."""
        inner, width = matrix.shape
        tables: list[Ref] = []
        if _SPARSE_ENTRY * np.count_nonzero(matrix) + _SPARSE_ROW * width < matrix.size:
            each, one = sparse.csr_array(matrix.T), sparse.csr_array(sparse.eye_array(count))
            whole = sparse.kron(one, each) if laid_in == "rows" else sparse.kron(each, one)
            for rows in (sparse.csr_array(whole), sparse.csr_array(whole.T)):
                rows.eliminate_zeros()
                tables += [self._places(rows.indptr), self._places(rows.indices)]
                tables.append(self.constant(rows.data))
            return self._record("sparse", count * width, (vectors,), tables=tuple(tables))
        for way in (matrix, matrix.T):
            spare = padded(way.shape[1]) - way.shape[1]
            tables.append(self.constant(np.pad(way, ((0, 0), (0, spare)))))
        name, sizes = f"{laid_in}_by_matrix", (count, inner, width)
        return self._record(name, count * width, (vectors,), sizes, tuple(tables))

    def _is_zero(self, ref: Ref) -> bool:
        return ref in self._constants.parts and not self._constants.parts[ref].any()

    def _record(
        self,
        name: str,
        size: int,
        args: tuple[Ref, ...],
        sizes: tuple[int, ...] = (),
        tables: tuple[Ref, ...] = (),
    ) -> Ref:
        # As in CasADi's graphs, a factor that is written as zero cancels even an infinite one.
        vanishes = any if name in _PRODUCTS else all if name in _SUMS else None
        if vanishes and vanishes(map(self._is_zero, args)):
            return self.constant(np.zeros(size))
        if (key := (name, args, sizes, tables)) not in self._recorded:
            has_slope = name not in RULES or bool(RULES[name].slopes)
            active = has_slope and any(arg.active for arg in args)
            self._recorded[key] = result = Ref("tape", self._size, size, active)
            self._operations.append(Operation(name, result, args, sizes, tables))
            self._size += padded(size) if size > 1 else 1
        return self._recorded[key]

    def ending_in(self, results: list[Ref]) -> tuple[Operation, ...]:
        """The operations, and copies of these values into `results`, one after the other."""
        start, copies = 0, []
        for result in results:
            place = Ref("results", start, result.size, result.active)
            copies.append(Operation("copy", place, (result,)))
            start += result.size
        return (*self._operations, *copies)
