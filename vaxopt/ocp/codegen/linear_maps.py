"""The loops of the operations that move values between elements, and of their adjoints."""

from __future__ import annotations

from vaxopt.ocp.codegen.functions import Function
from vaxopt.ocp.codegen.jit import padded
from vaxopt.ocp.codegen.operations import Operation, Ref
from vaxopt.ocp.codegen.products import Matrix, multiply, sparse_rows
from vaxopt.ocp.codegen.values import Pointer, vector


def shared_matrix(op: Operation) -> object | None:
    """What two products of one vector each must have in common to run as one."""
    if op.name.endswith("_by_matrix") and op.sizes[0] == 1:
        return op.tables, op.args[0].array, op.args[0].active
    return None


def forward(code: Function, loop: list[Operation]) -> None:
    op = loop[0]
    source, out = op.args[0].values(code), op.result.values(code)
    if op.name == "take":
        places = _indices(code, op.tables[0])
        for at in code.vectors(op.result.size):
            out[at] = vector([source[(places + at.start)[i]] for i in range(at.width)])
    elif op.name == "product":
        rows, inner, columns = op.sizes
        left = Matrix(source, rows, inner, inner)
        right = Matrix(op.args[1].values(code), inner, columns, columns)
        multiply(code, Matrix(out, rows, columns, columns), left, right, adding=False)
    else:
        _fixed_map(code, loop, out, source, backwards=False)


def backward(code: Function, loop: list[Operation]) -> None:
    op = loop[0]
    seed = op.result.adjoints(code)
    if op.name == "take":
        places, target = _indices(code, op.tables[0]), op.args[0].adjoints(code)
        for i in code.range(0, op.result.size):
            target[places[i]] += seed[i]
    elif op.name == "product":
        (rows, inner, columns), (first, second) = op.sizes, op.args
        seeds = Matrix(seed, rows, columns, columns)
        if first.active:
            right = Matrix(second.values(code), inner, columns, columns)
            multiply(code, Matrix(first.adjoints(code), rows, inner, inner), seeds, right.T, True)
        if second.active:
            left = Matrix(first.values(code), rows, inner, inner)
            into = Matrix(second.adjoints(code), inner, columns, columns)
            multiply(code, into, left.T, seeds, True)
    else:
        _fixed_map(code, loop, op.args[0].adjoints(code), seed, backwards=True)


def _fixed_map(
    code: Function, loop: list[Operation], out: Pointer, source: Pointer, backwards: bool
) -> None:
    """A product with a constant matrix, whose transpose is among the tables too."""
    op, last = loop[0], loop[-1]
    if op.name == "sparse":
        starts, columns, weights = op.tables[3:] if backwards else op.tables[:3]
        tables = _indices(code, starts), _indices(code, columns), weights.values(code)
        for row, value in sparse_rows(code, *tables, source, starts.size - 1):
            out[row] = out[row] + value if backwards else value
        return
    # Each of `count` vectors is multiplied by the matrix. They are the rows, or else the columns.
    count, inner, width = op.sizes
    inner, width = (width, inner) if backwards else (inner, width)
    matrix = Matrix(op.tables[backwards].values(code), inner, width, padded(width))
    results, vectors = (
        Matrix(array, count, size, size)
        if op.name == "rows_by_matrix"
        else Matrix(array, size, count, count).T
        for array, size in ((out, width), (source, inner))
    )
    if len(loop) == 2:
        gaps = last.result.offset - op.result.offset, last.args[0].offset - op.args[0].offset
        results = Matrix(out, 2, width, gaps[backwards])
        vectors = Matrix(source, 2, inner, gaps[not backwards])
    multiply(code, results, vectors, matrix, adding=backwards)


def _indices(code: Function, table: Ref) -> Pointer:
    return code.indices(table.array) + table.offset
