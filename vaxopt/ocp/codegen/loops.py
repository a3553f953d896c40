"""Recorded operations as the loops of a function, and of its adjoint."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from itertools import groupby

from vaxopt.ocp.codegen import linear_maps
from vaxopt.ocp.codegen.functions import Function, Module, Total
from vaxopt.ocp.codegen.operations import (
    CHEAP,
    COSTLY,
    LINEAR,
    RULES,
    Operation,
    Ref,
)
from vaxopt.ocp.codegen.products import put
from vaxopt.ocp.codegen.values import Lanes, Value, where


def write_forward(module: Module, name: str, operations: Sequence[Operation]) -> None:
    """A function that writes to `results`, and keeps what its adjoint needs in `tape`."""
    code, (loops, kept) = Function(module, name), _fused(operations)
    for loop in loops:
        if loop[0].name not in RULES:
            linear_maps.forward(code, loop)
            continue
        for at in code.vectors(loop[0].result.size):
            values = _Values(code, at)
            for op in loop:
                values[op.result] = RULES[op.name].value(*(values[arg] for arg in op.args))
                if op.result in kept:
                    op.result.values(code)[at] = values[op.result]


def write_backward(module: Module, name: str, operations: Sequence[Operation]) -> None:
    """A function that adds to the adjoints of the arguments, for the weights `d_results`."""
    code, (loops, kept) = Function(module, name), _fused(operations)
    adjoints = _Adjoints(code, [op.result for op in operations if op.result in kept])
    for loop in reversed(loops):
        if not (active := [op for op in loop if op.result.active]):
            continue
        for op in active:
            adjoints.open(op.result)
        if loop[0].name in RULES:
            _elementwise_backward(code, loop, kept, adjoints)
            continue
        for arg in (arg for op in loop for arg in op.args):
            adjoints.open(arg)
        linear_maps.backward(code, loop)


def _fused(operations: Sequence[Operation]) -> tuple[list[list[Operation]], set[Ref]]:
    """Cheap operations of one size share a loop, as early as their arguments allow. So do two
    products with one matrix, which take longer to fetch it than to multiply.

    Also gives the results that are read outside their own loop, and so are written to memory.
    """
    makers = [op for op in operations if op.result.array == "tape"]
    offsets = [op.result.offset for op in makers]
    loop_of: dict[Operation, tuple[int, int, int]] = {}
    kept = {op.result for op in operations if op.name not in CHEAP or op.result.array == "results"}
    unpaired: dict[object, int] = {}
    for count, op in enumerate(operations, 1):
        needed = [
            (a, makers[bisect_right(offsets, a.offset) - 1]) for a in op.args if a.array == "tape"
        ]
        stage = 0
        for arg, maker in needed:
            whole = maker.result == arg and arg.size == op.result.size
            together = whole and op.name in CHEAP and maker.name in CHEAP
            stage = max(stage, loop_of[maker][0] + (not together))
        if (matrix := linear_maps.shared_matrix(op)) is not None:
            count = unpaired.pop((stage, matrix), 0) or unpaired.setdefault((stage, matrix), count)
        loop_of[op] = stage, op.result.size, 0 if op.name in CHEAP else count
        kept |= {maker.result for _, maker in needed if loop_of[maker] != loop_of[op]}
    ordered = sorted(operations, key=loop_of.__getitem__)
    return [list(loop) for _, loop in groupby(ordered, loop_of.__getitem__)], kept


class _Values(dict[Ref, Value]):
    """What one turn of a loop has at hand. The rest is loaded when it is first wanted."""

    def __init__(self, code: Function, at: Lanes) -> None:
        self._code, self._at = code, at

    def __missing__(self, ref: Ref) -> Value:
        self[ref] = ref.values(self._code)[self._at if ref.size > 1 else 0].spread(self._at.width)
        return self[ref]


class _Adjoints:
    """Those of the tape hold rubbish at first. Most are written whole, and need no clearing."""

    def __init__(self, code: Function, results: list[Ref]) -> None:
        self._code = code
        self._unwritten = {r: None for r in results if r.active and r.array == "tape"}

    def open(self, ref: Ref) -> None:
        """Make it ready to be added to."""
        for whole in list(self._unwritten) if ref.array == "tape" else []:
            if 0 <= ref.offset - whole.offset < whole.size:
                del self._unwritten[whole]
                self._code.clear(whole.adjoints(self._code), whole.size)

    def claim(self, refs: list[Ref]) -> set[Ref]:
        """Those that the caller is the first to write. The others are opened."""
        for ref in refs:
            if ref not in self._unwritten:
                self.open(ref)
        return {ref for ref in refs if self._unwritten.pop(ref, False) is None}


def _elementwise_backward(
    code: Function, loop: list[Operation], kept: set[Ref], adjoints: _Adjoints
) -> None:
    size, own = loop[0].result.size, {op.result for op in loop}
    active = [op for op in reversed(loop) if op.result.active]
    outer = list({arg: None for op in active for arg in op.args if arg.active and arg not in own})
    # A single number's adjoint is summed in a register, and added when the loop is over.
    totals = {arg: Total(code) for arg in outer if arg.size < size}
    fresh = adjoints.claim(outer)
    for at in code.vectors(size):
        values = _Values(code, at)
        for op in (op for op in loop if op.name not in COSTLY):
            values[op.result] = RULES[op.name].value(*(values[arg] for arg in op.args))
        seeds: dict[Ref, Value] = {}
        for op in active:
            terms = [seeds[op.result]] if op.result in seeds else []
            terms += [op.result.adjoints(code)[at]] if op.result in kept else []
            if terms:
                _pass_back(op, sum(terms[1:], terms[0]), values, seeds)
        for arg in outer:
            if arg in totals and arg in seeds:
                totals[arg].add(seeds[arg])
            elif arg in seeds:
                put(arg.adjoints(code), at, seeds[arg], adding=arg not in fresh)
            elif arg in fresh and arg not in totals:
                arg.adjoints(code)[at] = 0.0
    for arg, total in totals.items():
        put(arg.adjoints(code), 0, total.value, adding=arg not in fresh)


def _pass_back(op: Operation, seed: Value, values: _Values, seeds: dict[Ref, Value]) -> None:
    known = [values[ref] for ref in (op.result, *op.args)]
    for arg, slope in zip(op.args, RULES[op.name].slopes, strict=True):
        if arg.active:
            term = seed * slope(*known)
            # A branch that is not taken may hold anything, even NaN.
            term = term if op.name in LINEAR else where(seed.equals(0), 0, term)
            seeds[arg] = seeds[arg] + term if arg in seeds else term
