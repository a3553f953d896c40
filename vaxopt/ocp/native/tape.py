"""An algebra that records vector operations, and writes them and their adjoint as C loops.

Only sizes and operations reach the source. Numbers are passed at run time, so that one compiled
library serves all parameter values, and nothing that a user wrote is ever compiled.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np

from vaxopt.ocp.arrays import Array, Indices
from vaxopt.ocp.evaluate import LARGEST_EXPONENT, STEPPED, divides_among_groups
from vaxopt.ocp.expression import Expression, is_fixed

# Each operation's value, then its slope in each argument. {r} is the result.
_CHEAP = {
    "copy": ("{0}", "1"),
    "add": ("{0} + {1}", "1", "1"),
    "subtract": ("{0} - {1}", "1", "-1"),
    "multiply": ("{0} * {1}", "{1}", "{0}"),
    "negative": ("-{0}", "-1"),
    "divide": ("{0} / {1}", "1 / {1}", "-{r} / {1}"),
    "inverse": ("1 / ({0} + ({0} == 0 ? 1e300 : 0))", "-{r} * {r}"),
    "abs": ("fabs({0})", "({0} > 0) - ({0} < 0)"),
    "minimum": ("{0} < {1} ? {0} : {1}", "({0} <= {1})", "({0} > {1})"),
    "maximum": ("{0} > {1} ? {0} : {1}", "({0} >= {1})", "({0} < {1})"),
    "less": ("{0} < {1}",),
    "less_equal": ("{0} <= {1}",),
    "where": ("{0} != 0 ? {1} : {2}", "0", "({0} != 0)", "({0} == 0)"),
    "sign": ("({0} > 0) - ({0} < 0)",),
    "sqrt": ("sqrt({0})", "{0} == 0 ? 0 : 0.5 / {r}"),
}
# These call the maths library: they get a loop of their own, and their results are kept.
_COSTLY = {
    "exp": ("exp({0})", "{r}"),
    "log": ("log({0})", "1 / {0}"),
    "log10": ("log10({0})", "0.4342944819032518 / {0}"),
    "logistic": (
        f"1 / (1 + exp(-{{0}} < {LARGEST_EXPONENT} ? -{{0}} : {LARGEST_EXPONENT}))",
        "{r} * (1 - {r})",
    ),
    "power": ("pow({0}, {1})", "{0} == 0 ? 0 : {1} * {r} / {0}", "{0} == 0 ? 0 : {r} * log({0})"),
    "sin": ("sin({0})", "cos({0})"),
    "cos": ("cos({0})", "-sin({0})"),
    "tan": ("tan({0})", "1 + {r} * {r}"),
    "sinh": ("sinh({0})", "cosh({0})"),
    "cosh": ("cosh({0})", "sinh({0})"),
    "tanh": ("tanh({0})", "1 - {r} * {r}"),
    "asin": ("asin({0})", "1 / sqrt(1 - {0} * {0})"),
    "acos": ("acos({0})", "-1 / sqrt(1 - {0} * {0})"),
    "atan": ("atan({0})", "1 / (1 + {0} * {0})"),
    **{name: (f"{name}({{0}})",) for name in STEPPED if name != "sign"},
}
_RULES = _CHEAP | _COSTLY
_MOST_MULTIPLIED_POWER = 8


@dataclass(frozen=True)
class Ref:
    """Some elements of one of a function's arrays. Only `active` ones have an adjoint."""

    array: str
    offset: int
    size: int
    active: bool

    def __getitem__(self, part: slice) -> Ref:
        return replace(self, offset=self.offset + part.start, size=part.stop - part.start)

    @property
    def start(self) -> str:
        return f"{self.array} + {self.offset}"

    def at(self, index: str) -> str:
        return f"{self.array}[{self.offset} + {index if self.size > 1 else 0}]"


@dataclass(frozen=True)
class _Operation:
    name: str
    result: Ref
    args: tuple[Ref, ...]
    sizes: tuple[int, ...] = ()


@dataclass
class Pools:
    """The numbers and indices that a library's functions read."""

    numbers: list[Array] = field(default_factory=lambda: [np.zeros(0)])
    indices: list[Indices] = field(default_factory=lambda: [np.zeros(0, int)])
    _known: dict[bytes, Ref] = field(default_factory=dict)

    def constant(self, values: Array) -> Ref:
        if (key := values.tobytes()) not in self._known:
            self._known[key] = Ref("k", sum(map(len, self.numbers)), len(values), False)
            self.numbers.append(values)
        return self._known[key]


class Tape:
    def __init__(self, pools: Pools) -> None:
        self._pools = pools
        self._operations: list[_Operation] = []
        self._recorded: dict[tuple[object, ...], Ref] = {}
        self.size = 0

    def constant(self, values: Array) -> Ref:
        return self._pools.constant(np.asarray(values, float).ravel())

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
        if np.array_equal(index, index[0] + np.arange(len(index))):
            return value[int(index[0]) : int(index[-1]) + 1]
        start = sum(map(len, self._pools.indices))
        self._pools.indices.append(index)
        return self._record("take", len(index), (value,), (start,))

    def fold(self, value: Ref, rows: int, width: int) -> Ref:
        return self._record("fold", rows, (value,), (rows, width))

    def product(self, left: Ref, right: Ref, rows: int, inner: int, columns: int) -> Ref:
        return self._record("product", rows * columns, (left, right), (rows, inner, columns))

    def _record(
        self, name: str, size: int, args: tuple[Ref, ...], sizes: tuple[int, ...] = ()
    ) -> Ref:
        if (key := (name, args, sizes)) not in self._recorded:
            active = any(arg.active for arg in args) and len(_RULES.get(name, "..")) > 1
            self._recorded[key] = result = Ref("w", self.size, size, active)
            self._operations.append(_Operation(name, result, args, sizes))
            # Whole cache lines, so that vector loads do not straddle them.
            self.size += -(-size // 8) * 8
        return self._recorded[key]

    def source(self, name: str, results: list[Ref]) -> str:
        """`name` writes the results to `y`. `name_back` adds the adjoints for weights `dy`."""
        start = 0
        for result in results:
            self._operations.append(
                _Operation("copy", Ref("y", start, result.size, result.active), (result,))
            )
            start += result.size
        loops = _fused(self._operations)
        home = {op.result: i for i, loop in enumerate(loops) for op in loop}
        # What is read outside its own loop, whole or in part, must be written to memory.
        read = {
            offset
            for i, loop in enumerate(loops)
            for op in loop
            for arg in op.args
            if arg.array == "w" and home.get(arg) != i
            for offset in (arg.offset,)
        }
        kept = {
            op.result
            for op in self._operations
            if op.name not in _CHEAP
            or op.result.array == "y"
            or any(
                op.result.offset <= offset < op.result.offset + op.result.size for offset in read
            )
        }
        cleared = [f"clear(d{r.start}, {r.size});" for r in kept if r.active and r.array == "w"]
        forward = [_forward(loop, kept) for loop in loops]
        backward = [*sorted(cleared), *(_backward(loop, kept) for loop in reversed(loops))]
        return "\n".join(
            [f"FORWARD({name}) {{", *forward, "}", f"BACKWARD({name}_back) {{", *backward, "}"]
        )


def _fused(operations: list[_Operation]) -> list[list[_Operation]]:
    """Cheap operations of one size share a loop, as early as their arguments allow."""
    stages: dict[int, int] = {}
    keyed = []
    for count, op in enumerate(operations):
        stage = 0
        for arg in (arg for arg in op.args if arg.array == "w"):
            maker = max(offset for offset in stages if offset <= arg.offset)
            made = next(o for o in operations if o.result.array == "w" and o.result.offset == maker)
            together = (
                op.name in _CHEAP
                and made.name in _CHEAP
                and made.result == arg
                and arg.size == op.result.size
            )
            stage = max(stage, stages[maker] + (not together))
        if op.result.array == "w":
            stages[op.result.offset] = stage
        keyed.append(((stage, op.result.size, 0 if op.name in _CHEAP else count + 1), op))
    keyed.sort(key=lambda entry: entry[0])
    return [[op for _, op in loop] for _, loop in groupby(keyed, lambda entry: entry[0])]


def _loop(body: str, **counts: int) -> str:
    return (
        "".join(f"for (int {i} = 0; {i} < {n}; {i}++) " for i, n in counts.items())
        + f"{{ {body} }}"
    )


def _locals(loop: list[_Operation]) -> dict[Ref, str]:
    return {op.result: f"v{i}" for i, op in enumerate(loop)}


def _formula(template: str, op: _Operation, names: dict[Ref, str]) -> str:
    return template.format(*(names.get(arg) or arg.at("i") for arg in op.args), r=names[op.result])


def _forward(loop: list[_Operation], kept: set[Ref]) -> str:
    op, (first, *others) = loop[0], loop[0].args
    if op.name == "take":
        return _loop(
            f"{op.result.at('i')} = {first.at(f'n[{op.sizes[0]} + i]')};", i=op.result.size
        )
    if op.name == "fold":
        rows, width = op.sizes
        adding = _loop(f"a += {first.at(f'r * {width} + i')};", i=width)
        return _loop(f"double a = 0; {adding} {op.result.at('r')} = a;", r=rows)
    if op.name == "product":
        (rows, inner, columns), left, right, out = (
            op.sizes,
            first.start,
            others[0].start,
            op.result.start,
        )
        adding = f"add_dots({left}, {right}, {out}, {rows}, {inner});"
        if columns > 1:
            adding = _loop(
                f"add_rows({right}, {left} + r * {inner}, {out} + r * {columns}, {inner}, {columns});",
                r=rows,
            )
        return f"clear({out}, {op.result.size}); {adding}"
    names = _locals(loop)
    lines = [f"double {names[o.result]} = {_formula(_RULES[o.name][0], o, names)};" for o in loop]
    lines += [f"{result.at('i')} = {name};" for result, name in names.items() if result in kept]
    return _loop("\n  ".join(lines), i=op.result.size)


def _backward(loop: list[_Operation], kept: set[Ref]) -> str:
    op, (first, *others) = loop[0], loop[0].args
    if not any(o.result.active for o in loop):
        return ""
    if op.name == "take":
        return _loop(
            f"d{first.at(f'n[{op.sizes[0]} + i]')} += d{op.result.at('i')};", i=op.result.size
        )
    if op.name == "fold":
        rows, width = op.sizes
        return _loop(f"d{first.at(f'r * {width} + i')} += d{op.result.at('r')};", r=rows, i=width)
    if op.name == "product":
        (rows, inner, columns), left, right, out = (
            op.sizes,
            first.start,
            others[0].start,
            op.result.start,
        )
        to_left = _loop(
            f"add_dots({right}, d{out} + r * {columns}, d{left} + r * {inner}, {inner}, {columns});",
            r=rows,
        )
        to_right = f"add_rows({left}, d{out}, d{right}, {rows}, {inner});"
        if columns > 1:
            term = f"{first.at(f'r * {inner} + i')} * d{op.result.at(f'r * {columns} + j')}"
            to_right = _loop(
                f"d{others[0].at(f'i * {columns} + j')} += {term};", r=rows, i=inner, j=columns
            )
        return to_left * first.active + to_right * others[0].active
    return _elementwise_backward(loop, kept)


def _elementwise_backward(loop: list[_Operation], kept: set[Ref]) -> str:
    names, size, lines = _locals(loop), loop[0].result.size, []
    for op in loop:
        name, result = names[op.result], op.result
        stored = op.name in _COSTLY
        lines.append(
            f"double {name} = {result.at('i') if stored else _formula(_RULES[op.name][0], op, names)};"
        )
        lines.append(
            f"double d{name} = {'d' + result.at('i') if result in kept and result.active else 0};"
        )
    # A single number's adjoint is summed in a register, which lets the loop be vectorised.
    totals: dict[Ref, str] = {}
    for op in reversed(loop):
        for arg, slope in zip(op.args, _RULES[op.name][1:], strict=False):
            if arg.active and op.result.active:
                target = f"d{names.get(arg) or arg.at('i')}"
                if arg.size < size:
                    target = totals.setdefault(arg, f"t{len(totals)}")
                # A branch that is not taken may hold anything, even NaN.
                change = f"d{names[op.result]} * ({_formula(slope, op, names)})"
                guarded = op.name not in ("copy", "add", "subtract", "negative", "multiply")
                lines.append(f"{target} += {f'd{names[op.result]} == 0 ? 0 : ' * guarded}{change};")
    opening = "".join(f"double {total} = 0; " for total in totals.values())
    closing = "".join(f" d{arg.at('0')} += {total};" for arg, total in totals.items())
    body = "\n  ".join(lines)
    return f"{{ {opening}{_loop(body, i=size)}{closing} }}"
