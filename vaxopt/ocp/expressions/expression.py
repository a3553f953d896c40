"""Symbolic expressions over named groups: the one form in which a model is written."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from vaxopt.errors import InputError, unknown
from vaxopt.ocp.expressions.arrays import Array
from vaxopt.ocp.expressions.axes import Axes, Axis, names_of, size_of, stages_in, union, without
from vaxopt.ocp.expressions.wording import write

MAX_DEPTH = 200
MAX_ELEMENTS = 40_000_000

# Leaves carry their name as `detail`; parameters and controls carry a `Reading`.
VARIABLES = frozenset({"state", "control", "flow", "time", "placeholder"})
# These turn a curve over time into one number.
SUMMARIES = frozenset({"final", "at", "integral", "peak"})
_UNKNOWN = VARIABLES | SUMMARIES | {"cumulative", "horizon"}


@dataclass(frozen=True)
class Reading:
    """The value that a parameter or control had `lag` days ago."""

    name: str
    lag: float = 0.0
    # A one-off decision, which is one number and no curve.
    once: bool = field(default=False, kw_only=True)


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """A formula, built by arithmetic on what a `Problem` declares.

    It takes `+ - * / **` and `abs`. Groups are matched by name, and a term without a group applies
    to all its labels. `x["old"]` picks one label. In `contacts @ x`, a row is the person and a
    column is whom they meet. A comparison makes a limit, or the condition of `where`.

    Examples:
        >>> beta * S["old"] <= 100
        beta * S['old'] <= 100
    """

    op: str
    args: tuple[Expression, ...] = ()
    axes: Axes = ()
    detail: Any = None
    ops: frozenset[str] = field(init=False)
    depth: int = field(init=False)
    size: int = field(init=False)

    __array_ufunc__ = None

    def __post_init__(self) -> None:
        depth = 1 + max((arg.depth for arg in self.args), default=0)
        if depth > MAX_DEPTH:
            raise InputError(f"the expression nests over {MAX_DEPTH} deep. Use groups and sum().")
        object.__setattr__(self, "size", size_of(self.axes))
        if self.size > MAX_ELEMENTS:
            raise InputError(
                f"an expression by {names_of(self.axes)} has {self.size:,} elements, over the "
                f"limit of {MAX_ELEMENTS:,}. Use fewer labels."
            )
        object.__setattr__(self, "depth", depth)
        object.__setattr__(self, "ops", frozenset({self.op}).union(*(a.ops for a in self.args)))

    def __add__(self, other: Term) -> Expression:
        return apply("add", self, other)

    def __radd__(self, other: Term) -> Expression:
        return apply("add", other, self)

    def __sub__(self, other: Term) -> Expression:
        return apply("subtract", self, other)

    def __rsub__(self, other: Term) -> Expression:
        return apply("subtract", other, self)

    def __mul__(self, other: Term) -> Expression:
        return apply("multiply", self, other)

    def __rmul__(self, other: Term) -> Expression:
        return apply("multiply", other, self)

    def __truediv__(self, other: Term) -> Expression:
        return apply("divide", self, other)

    def __rtruediv__(self, other: Term) -> Expression:
        return apply("divide", other, self)

    def __pow__(self, other: Term) -> Expression:
        return apply("power", self, other)

    def __rpow__(self, other: Term) -> Expression:
        return apply("power", other, self)

    def __neg__(self) -> Expression:
        return apply("negative", self)

    def __pos__(self) -> Expression:
        return self

    def __abs__(self) -> Expression:
        return apply("abs", self)

    def __matmul__(self, other: Term) -> Expression:
        return _matrix_product(self, lift(other))

    def __rmatmul__(self, other: Term) -> Expression:
        return _matrix_product(lift(other), self)

    def __le__(self, other: Term) -> Relation:
        return Relation(self, "<=", lift(other))

    def __ge__(self, other: Term) -> Relation:
        return Relation(self, ">=", lift(other))

    def __lt__(self, other: Term) -> Relation:
        return Relation(self, "<=", lift(other), strict=True)

    def __gt__(self, other: Term) -> Relation:
        return Relation(self, ">=", lift(other), strict=True)

    def __eq__(self, other: Term) -> Relation:  # type: ignore[override]
        return Relation(self, "==", lift(other))

    __hash__ = object.__hash__

    def __getitem__(self, labels: str | tuple[str, ...]) -> Expression:
        """The part for one label, such as `S["old"]`, or for one label of each of several."""
        picked = self
        for label in labels if isinstance(labels, tuple) else (labels,):
            axis = next((axis for axis in picked.axes if str(label) in axis.labels), None)
            if axis is None:
                raise unknown("label", str(label), (x for a in picked.axes for x in a.labels))
            picked = make("pick", (picked,), (axis, axis.position(str(label))))
        return unflip(picked)

    def _refuse(self) -> NoReturn:
        raise TypeError(
            "an expression has no value yet. Use vaxopt's exp, sum, minimum, where and so on, "
            "not those of math, NumPy or Python."
        )

    __float__ = __bool__ = __iter__ = _refuse

    def __repr__(self) -> str:
        return write(self)


Term = Expression | float


@dataclass(frozen=True, eq=False)
class Relation:
    """A comparison. Its right-hand side is the limit."""

    left: Expression
    sense: str
    right: Expression
    strict: bool = False

    @property
    def sign(self) -> float:
        return -1.0 if self.sense == ">=" else 1.0

    @property
    def excess(self) -> Expression:
        """How far the left side is past the limit: at most zero where the relation holds."""
        return self.right - self.left if self.sense == ">=" else self.left - self.right

    def map(self, change: Callable[[Expression], Expression]) -> Relation:
        return Relation(change(self.left), self.sense, change(self.right), self.strict)

    def __bool__(self) -> NoReturn:
        raise TypeError("a comparison has no truth value yet. Write a <= x <= b as two limits.")

    def __repr__(self) -> str:
        return f"{self.left!r} {self.sense} {self.right!r}"


TIME = Expression("time")
# The last day, where the solver chooses it.
HORIZON = Expression("horizon")


def constant(values: Array | float, axes: Axes = ()) -> Expression:
    return Expression("constant", (), axes, np.asarray(values, dtype=float).ravel())


def lift(term: object) -> Expression:
    if isinstance(term, Expression):
        return term
    if isinstance(term, Real) and not np.isnan(float(term)):
        return constant(float(term))
    if isinstance(term, date):
        raise InputError(f"a formula in Python takes no date. Give {term} as days from the start.")
    raise InputError(
        f"expected a number or an expression, got {term!r:.60}. "
        "Values that differ by group are declared as a parameter with `by`."
    )


def apply(op: str, *terms: object) -> Expression:
    return make(op, tuple(lift(term) for term in terms))


def make(op: str, args: tuple[Expression, ...], detail: Any = None) -> Expression:
    """An operation on `args`, with the groups that follow from theirs."""
    axes = union(arg.axes for arg in args)
    if op in ("sum", "dot"):
        axes = without(axes, detail)
    elif op == "pick":
        axes = without(axes, (detail[0],))
    elif op == "flip":
        axes = tuple(axis.flipped() if axis.name == detail else axis for axis in axes)
    elif op == "spread":
        axes = union([detail, axes])
    return Expression(op, args, axes, detail)


def spread(term: Expression, axes: Axes) -> Expression:
    """Repeat `term` over `axes`, and put those first."""
    return term if term.axes == axes else make("spread", (term,), axes)


def reduce_to(term: Expression, axes: Axes) -> Expression:
    """Add up over every group that is not in `axes`, and lay the rest out as `axes`."""
    extra = without(term.axes, axes)
    return spread(make("sum", (term,), extra) if extra else term, axes)


def over_stages(term: Expression) -> Expression:
    """The sum over any stages."""
    return reduce_to(term, without(term.axes, stages_in(term.axes)))


def part_for(term: Expression, labels: Mapping[Axis, int]) -> Expression:
    """The part at these positions of any of the groups that `term` has."""
    for axis, position in labels.items():
        term = make("pick", (term,), (axis, position)) if axis in term.axes else term
    return term


def combine(op: str, terms: list[Expression]) -> Expression:
    """Join `terms` by `op`, half by half so that the result stays shallow."""
    half = len(terms) // 2
    return apply(op, combine(op, terms[:half]), combine(op, terms[half:])) if half else terms[0]


def add_up(terms: Iterable[Expression]) -> Expression:
    return combine("add", list(terms) or [constant(0.0)])


def unflip(term: Expression) -> Expression:
    """Once a matrix has lost its rows, its columns are an ordinary group again."""
    for axis in term.axes:
        if axis.across and axis.flipped() not in term.axes:
            term = make("flip", (term,), axis.name)
    return term


def _square_axis(term: Expression) -> Axis | None:
    return next((axis.flipped() for axis in term.axes if axis.across), None)


def _matrix_product(left: Expression, right: Expression) -> Expression:
    rows, columns = _square_axis(left), _square_axis(right)
    if rows and not columns and rows in right.axes:
        return make("dot", (left, make("flip", (right,), rows.name)), (rows.flipped(),))
    if columns and not rows and columns in left.axes:
        return unflip(make("dot", (left, right), (columns,)))
    shared = [axis for axis in left.axes if axis in right.axes]
    if rows or columns or not shared:
        raise InputError(
            f"'@' needs a matrix and a vector that share a group, but the left side is by "
            f"{names_of(left.axes)} and the right by {names_of(right.axes)}. "
            "Use '*' to multiply element by element."
        )
    return make("dot", (left, right), (shared[-1],))


def walk(
    roots: Iterable[Expression], stop: Callable[[Expression], bool] = lambda _: False
) -> Iterator[Expression]:
    """Every distinct node, arguments first. Nodes that `stop` accepts are not entered."""
    seen: set[int] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif id(node) not in seen:
            seen.add(id(node))
            stack.append((node, True))
            if not stop(node):
                stack.extend((arg, False) for arg in reversed(node.args))


def leaves(roots: Iterable[Expression], op: str) -> list[Expression]:
    """The distinct nodes of one kind."""
    return [node for node in walk(roots, lambda node: op not in node.ops) if node.op == op]


class Rewriter:
    """Rebuilds expressions from the leaves up through `rule`, keeping shared parts shared."""

    def __init__(
        self,
        rule: Callable[[Expression], Expression],
        replaced: dict[Expression, Expression] | None = None,
    ) -> None:
        self._rule, self._done = rule, dict(replaced or {})

    def __call__(self, root: Expression) -> Expression:
        for node in walk([root], self._done.__contains__):
            if node not in self._done:
                args = tuple(self._done[arg] for arg in node.args)
                same = all(new is old for new, old in zip(args, node.args, strict=True))
                self._done[node] = self._rule(node if same else make(node.op, args, node.detail))
        return self._done[root]


def is_fixed(term: Expression) -> bool:
    """Whether `term` is known before solving: it holds only numbers and parameters."""
    return term.ops.isdisjoint(_UNKNOWN)


def is_decision(node: Expression) -> bool:
    return node.op == "control" and node.detail.once


def is_curve(term: Expression) -> bool:
    """Whether `term` changes over time, other than through tables of parameters."""
    outside = walk([term], lambda node: node.op in SUMMARIES)
    return any(node.op in {*VARIABLES, "cumulative"} and not is_decision(node) for node in outside)
