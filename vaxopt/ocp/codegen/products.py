"""Loops for the products of matrices, dense or sparse."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from vaxopt.ocp.codegen.functions import Function, Total
from vaxopt.ocp.codegen.values import Index, Lanes, Pointer, Value

# For the sums in progress and a line of their terms. The other two hold weights.
_REGISTERS = 14
_MOST_ROWS = 6


@dataclass(frozen=True)
class Matrix:
    """An array seen as a matrix, with these strides from row to row and column to column."""

    start: Pointer
    height: int
    width: int
    down: int
    across: int = 1

    @property
    def T(self) -> Matrix:
        return Matrix(self.start, self.width, self.height, self.across, self.down)

    def at(self, row: Index, column: Index) -> Pointer:
        return self.start + row * self.down + column * self.across


def multiply(code: Function, out: Matrix, left: Matrix, right: Matrix, adding: bool) -> None:
    """Set `out` to the product, or add that to it. Vectors run the way that is contiguous."""
    along_rows = min(right.width, code.lanes) if right.across == 1 else 1
    along_columns = min(left.height, code.lanes) if left.down == 1 else 1
    inner_is_contiguous = left.across == right.down == 1 and left.width >= code.lanes
    if max(along_rows, along_columns) < code.lanes and inner_is_contiguous:
        _by_dots(code, out, left, right, adding)
    elif (along_rows, right.width) >= (along_columns, left.height):
        _by_rows(code, out, left, right, adding)
    else:
        _by_rows(code, out.T, right.T, left.T, adding)


def _blocks(code: Function, size: int, block: int) -> Iterator[tuple[Index, int]]:
    whole = size - size % block
    yield from ((start, block) for start in code.range(0, whole, block))
    if size > whole:
        yield whole, size - whole


def _evenly(size: int, most: int) -> int:
    """The size of the fewest blocks of at most `most`, so that the last is not left small."""
    return -(-size // -(-size // most))


def _by_rows(code: Function, out: Matrix, left: Matrix, right: Matrix, adding: bool) -> None:
    """Each row of the result is a weighted sum of the rows of `right`."""
    lanes, rows = code.lanes, _evenly(out.height, _MOST_ROWS)
    columns = lanes * _evenly(-(-out.width // lanes), _REGISTERS // (rows + 1))
    for column, width in _blocks(code, out.width, columns):
        parts = [(first, min(lanes, width - first)) for first in range(0, width, lanes)]
        for row, height in _blocks(code, out.height, rows):
            sums = [[code.variable(size) for _, size in parts] for _ in range(height)]
            for inner in code.range(0, left.width):
                line, weights = right.at(inner, column), left.at(row, inner)
                terms = [line[Lanes(at * right.across, n, right.across)] for at, n in parts]
                for i, own in enumerate(sums):
                    weight = weights[i * left.down]
                    for total, term in zip(own, terms, strict=True):
                        total.value += weight * term
            corner = out.at(row, column)
            for i, own in enumerate(sums):
                for total, (first, size) in zip(own, parts, strict=True):
                    at = Lanes(i * out.down + first * out.across, size, out.across)
                    put(corner, at, total.value, adding)


def _by_dots(code: Function, out: Matrix, left: Matrix, right: Matrix, adding: bool) -> None:
    for column in code.range(0, out.width):
        for row, height in _blocks(code, out.height, _evenly(out.height, _MOST_ROWS)):
            sums = [Total(code) for _ in range(height)]
            rows, weights = left.at(row, 0), right.at(0, column)
            for at in code.vectors(left.width):
                weight = weights[at]
                for i, total in enumerate(sums):
                    total.add((rows + i * left.down)[at] * weight)
            for i, total in enumerate(sums):
                put(out.at(row, column), i * out.down, total.value, adding)


def sparse_rows(
    code: Function, starts: Pointer, columns: Pointer, weights: Pointer, x: Pointer, height: Index
) -> Iterator[tuple[Index, Value]]:
    """Each row of a matrix in compressed rows, and its product with `x`."""
    for row in code.range(0, height):
        total = code.variable()
        for entry in code.range(starts[row], starts[row + 1]):
            total.value += weights[entry] * x[columns[entry]]
        yield row, total.value


def put(array: Pointer, at: Lanes | Index, value: Value, adding: bool) -> None:
    array[at] = array[at] + value if adding else value
