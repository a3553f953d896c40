"""Numbers, short vectors and pointers whose Python operators write LLVM instructions."""

from __future__ import annotations

import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

REAL, INTEGER, TRUTH = "double", "i64", "i1"
# Multiplications and additions may fuse. Nothing is reordered, and NaN keeps its meaning.
_FLAGS = "nsz contract"

Operand: TypeAlias = "Value | float"
Index: TypeAlias = "Value | int"


class Writer(Protocol):
    def emit(self, instruction: str) -> None: ...

    def assign(self, instruction: str) -> str:
        """The name of the instruction's result."""

    def declare(self, declaration: str) -> None: ...


def type_of(kind: str, width: int) -> str:
    return kind if width == 1 else f"<{width} x {kind}>"


def constant(code: Writer, number: float, kind: str = REAL, width: int = 1) -> Value:
    text = f"0x{struct.pack('>d', number).hex()}" if kind == REAL else str(int(number))
    lanes = ", ".join([f"{kind} {text}"] * width)
    return Value(code, text if width == 1 else f"<{lanes}>", kind, width)


def _operator(real: str, integer: str, swapped: bool = False) -> Callable[[Value, Operand], Value]:
    def method(self: Value, other: Operand) -> Value:
        left, right = aligned(other, self) if swapped else aligned(self, other)
        name = real if left.kind == REAL else integer
        return left.derived(f"{name} {left}, {right.name}", TRUTH if "cmp" in name else left.kind)

    return method


@dataclass(frozen=True, eq=False)
class Value:
    """`width` lanes of one kind. A single number meets a vector in every lane."""

    code: Writer
    name: str
    kind: str = REAL
    width: int = 1

    __add__ = __radd__ = _operator(f"fadd {_FLAGS}", "add")
    __mul__ = __rmul__ = _operator(f"fmul {_FLAGS}", "mul")
    __sub__ = _operator(f"fsub {_FLAGS}", "sub")
    __rsub__ = _operator(f"fsub {_FLAGS}", "sub", swapped=True)
    __truediv__ = _operator("fdiv", "sdiv")
    __rtruediv__ = _operator("fdiv", "sdiv", swapped=True)
    __mod__ = _operator("frem", "srem")
    __and__ = _operator("and", "and")
    __or__ = _operator("or", "or")
    __lshift__ = _operator("shl", "shl")
    __rshift__ = _operator("lshr", "lshr")
    __lt__ = _operator("fcmp olt", "icmp slt")
    __le__ = _operator("fcmp ole", "icmp sle")
    __gt__ = _operator("fcmp ogt", "icmp sgt")
    __ge__ = _operator("fcmp oge", "icmp sge")
    equals = _operator("fcmp oeq", "icmp eq")
    differs = _operator("fcmp une", "icmp ne")

    def __neg__(self) -> Value:
        return self.derived(f"fneg {self}")

    def __abs__(self) -> Value:
        return self.intrinsic("fabs")

    def __bool__(self) -> bool:
        raise TypeError("a value is known only when the code runs; use `where` or `when`.")

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    @property
    def type(self) -> str:
        return type_of(self.kind, self.width)

    def derived(self, instruction: str, kind: str = "", width: int = 0) -> Value:
        name = self.code.assign(instruction)
        return Value(self.code, name, kind or self.kind, width or self.width)

    def intrinsic(self, name: str) -> Value:
        full = f"@llvm.{name}.{f'v{self.width}' if self.width > 1 else ''}f64"
        self.code.declare(f"declare {self.type} {full}({self.type})")
        return self.derived(f"call {self.type} {full}({self})")

    def real(self) -> Value:
        """A truth as 1 or 0, or a count as a real number."""
        cast = "uitofp" if self.kind == TRUTH else "sitofp"
        return self.derived(f"{cast} {self} to {type_of(REAL, self.width)}", REAL)

    def bits_as(self, kind: str) -> Value:
        return self.derived(f"bitcast {self} to {type_of(kind, self.width)}", kind)

    def as_pointer(self) -> Pointer:
        return Pointer(self.code, self.code.assign(f"inttoptr {self} to ptr"))

    def lanes(self) -> list[Value]:
        if self.width == 1:
            return [self]
        return [self.derived(f"extractelement {self}, i32 {i}", width=1) for i in range(self.width)]

    def sum(self) -> Value:
        terms = self.lanes()
        while len(terms) > 1:
            terms = [*terms[2:], terms[0] + terms[1]]
        return terms[0]

    def like(self, other: Operand) -> Value:
        """Another operand, at this one's width."""
        if not isinstance(other, Value):
            return constant(self.code, other, self.kind, self.width)
        return other.spread(self.width)

    def spread(self, width: int) -> Value:
        if width == self.width:
            return self
        wide = type_of(self.kind, width)
        first = self.derived(f"insertelement {wide} poison, {self}, i32 0", width=width)
        return first.derived(
            f"shufflevector {first}, {wide} poison, <{width} x i32> zeroinitializer"
        )


def aligned(*operands: Operand) -> list[Value]:
    widest = max((x for x in operands if isinstance(x, Value)), key=lambda x: x.width)
    return [widest.like(operand) for operand in operands]


def vector(lanes: list[Value]) -> Value:
    if len(lanes) == 1:
        return lanes[0]
    whole = Value(lanes[0].code, "poison", lanes[0].kind, len(lanes))
    for i, lane in enumerate(lanes):
        whole = whole.derived(f"insertelement {whole}, {lane}, i32 {i}")
    return whole


def where(condition: Value, yes: Operand, no: Operand) -> Value:
    if not isinstance(yes, Value) and not isinstance(no, Value):
        yes = constant(condition.code, yes)
    condition, first, second = aligned(condition, *aligned(yes, no))
    return first.derived(f"select {condition}, {first}, {second}")


def minimum(value: Value, most: Operand) -> Value:
    """NaN in `value` is kept, as it is by `maximum`."""
    return where(value > most, most, value)


def maximum(value: Value, least: Operand) -> Value:
    return where(value < least, least, value)


@dataclass(frozen=True)
class Lanes:
    """The places of a vector's lanes in an array."""

    start: Index
    width: int
    stride: int = 1


@dataclass(frozen=True)
class Pointer:
    code: Writer
    name: str
    kind: str = REAL

    def __str__(self) -> str:
        return f"ptr {self.name}"

    def __add__(self, offset: Index) -> Pointer:
        if isinstance(offset, int) and not offset:
            return self
        step = offset if isinstance(offset, Value) else f"i64 {offset}"
        moved = self.code.assign(f"getelementptr inbounds {self.kind}, {self}, {step}")
        return Pointer(self.code, moved, self.kind)

    def __getitem__(self, at: Lanes | Index) -> Value:
        at = at if isinstance(at, Lanes) else Lanes(at, 1)
        first = self + at.start
        if at.stride != 1:
            return vector([first[i * at.stride] for i in range(at.width)])
        name = self.code.assign(f"load {type_of(self.kind, at.width)}, {first}, align 8")
        return Value(self.code, name, self.kind, at.width)

    def __setitem__(self, at: Lanes | Index, operand: Operand) -> None:
        at = at if isinstance(at, Lanes) else Lanes(at, 1)
        first, value = self + at.start, Value(self.code, "", self.kind, at.width).like(operand)
        if at.stride == 1:
            self.code.emit(f"store {value}, {first}, align 8")
            return
        for i, lane in enumerate(value.lanes()):
            first[i * at.stride] = lane


def call(name: str, like: Value, *args: Any) -> Value:
    """Call a function whose result has the type of `like`."""
    return like.derived(f"call {like.type} @{name}({', '.join(map(str, args))})")
