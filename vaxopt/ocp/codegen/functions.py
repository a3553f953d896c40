"""Writing LLVM functions in Python.

A `for` over one of a function's ranges runs its body once or twice, and so writes the loop.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count

from vaxopt.ocp.codegen.values import (
    INTEGER,
    REAL,
    Index,
    Lanes,
    Operand,
    Pointer,
    Value,
    constant,
    type_of,
)


class Module:
    """Functions that are compiled together, for vectors of `lanes` numbers."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.functions: dict[str, Function] = {}
        self.declarations: dict[str, None] = {}
        # What it needs of the C library that Python itself runs on.
        self.imports: set[str] = set()

    def __str__(self) -> str:
        return "\n".join([*self.declarations, *map(str, self.functions.values())])


class Variable:
    """A value that loops and branches may change."""

    def __init__(self, code: Function, first: Value) -> None:
        self._like, self._place = first, Pointer(code, code.reserve(first.type), first.kind)
        self.value = first

    @property
    def value(self) -> Value:
        return self._place[Lanes(0, self._like.width)]

    @value.setter
    def value(self, operand: Operand) -> None:
        self._place[Lanes(0, self._like.width)] = operand


class Total:
    """A sum of vectors of any widths, whose lanes are added up only at the end."""

    def __init__(self, code: Function) -> None:
        self._single, self._wide = code.variable(), code.variable(code.lanes)
        self._is_wide = False

    def add(self, term: Value) -> None:
        if term.width == self._wide.value.width:
            self._wide.value += term
            self._is_wide = True
        else:
            self._single.value += term.sum()

    @property
    def value(self) -> Value:
        return self._single.value + self._wide.value.sum() if self._is_wide else self._single.value


class Function:
    """A function for its own module. Arrays and counts become its arguments by being used."""

    linkage = "internal"

    def __init__(self, module: Module, name: str) -> None:
        self.module, self.name, self.lanes = module, name, module.lanes
        self.parameters: dict[str, Pointer | Value] = {}
        self.result: Value | None = None
        self._entry: list[str] = []
        self._body: list[str] = []
        self._serial = count()
        # The label after each loop that is being written.
        self._exits: list[str] = []
        module.functions[name] = self

    def __getitem__(self, name: str) -> Pointer:
        return self._array(name, REAL)

    def indices(self, name: str) -> Pointer:
        return self._array(name, INTEGER)

    def _array(self, name: str, kind: str) -> Pointer:
        self.parameters.setdefault(name, pointer := Pointer(self, f"%{name}", kind))
        return pointer

    def count(self, name: str) -> Value:
        self.parameters.setdefault(name, value := Value(self, f"%{name}", INTEGER))
        return value

    def call(self, name: str, /, **given: Pointer | Value) -> None:
        """Arguments that are not given are passed on under their own names."""
        passed = [
            given[own] if own in given else self.parameters.setdefault(own, parameter)
            for own, parameter in self.module.functions[name].parameters.items()
        ]
        self.emit(f"call void @{name}({', '.join(map(str, passed))})")

    def call_at(self, routine: Value, arguments: Value) -> None:
        """Call a routine of any module, by its address and that of its arguments."""
        self.assign(f"call {REAL} {routine.as_pointer().name}({arguments.as_pointer()})")

    def emit(self, instruction: str) -> None:
        self._body.append(instruction)

    def assign(self, instruction: str) -> str:
        name = f"%v.{next(self._serial)}"
        self._body.append(f"{name} = {instruction}")
        return name

    def declare(self, declaration: str) -> None:
        self.module.declarations[declaration] = None

    def reserve(self, type_name: str) -> str:
        name = f"%v.{next(self._serial)}"
        self._entry.append(f"{name} = alloca {type_name}")
        return name

    def variable(self, width: int = 1, first: float = 0.0) -> Variable:
        return Variable(self, constant(self, first, REAL, width))

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        inside, after = (f"b.{next(self._serial)}" for _ in range(2))
        self.emit(f"br {condition}, label %{inside}, label %{after}\n{inside}:")
        yield
        self.emit(f"br label %{after}\n{after}:")

    def range(self, start: Index, stop: Index, step: int = 1) -> Iterator[Index]:
        known = isinstance(start, int) and isinstance(stop, int)
        if isinstance(start, int) and isinstance(stop, int) and stop - start <= step:
            yield from range(start, stop, step)
            return
        first = constant(self, 0, INTEGER).like(start)
        counter = Variable(self, first)
        inside, after = (f"b.{next(self._serial)}" for _ in range(2))
        onward = f"label %{inside}, label %{after}"
        self.emit(f"br label %{inside}" if known else f"br {first < stop}, {onward}")
        self.emit(f"{inside}:")
        self._exits.append(after)
        yield (index := counter.value)
        self._exits.pop()
        counter.value = following = index + step
        self.emit(f"br {following < stop}, {onward}\n{after}:")

    def leave_loop_if(self, condition: Value) -> None:
        """For a range whose length is known only when the code runs."""
        onwards = f"b.{next(self._serial)}"
        self.emit(f"br {condition}, label %{self._exits[-1]}, label %{onwards}\n{onwards}:")

    def return_if(self, condition: Value, result: float) -> None:
        with self.when(condition):
            self.emit(f"ret {constant(self, result)}\nb.{next(self._serial)}:")

    def vectors(self, size: Index) -> Iterator[Lanes]:
        """Whole vectors, and then the rest."""
        whole = size - size % self.lanes
        for start in self.range(0, whole, self.lanes):
            yield Lanes(start, self.lanes)
        if not isinstance(size, int):
            yield from (Lanes(start, 1) for start in self.range(whole, size))
        elif size % self.lanes:
            yield Lanes(whole, size % self.lanes)

    def clear(self, array: Pointer, size: Index) -> None:
        for at in self.vectors(size):
            array[at] = 0.0

    def copy(self, target: Pointer, source: Pointer, size: Index) -> None:
        for at in self.vectors(size):
            target[at] = source[at]

    def any(self, array: Pointer, size: Index) -> Value:
        """Whether any element is not zero."""
        total = Total(self)
        for at in self.vectors(size):
            total.add(abs(array[at]))
        return total.value.differs(0)

    def _opening(self) -> tuple[str, list[str]]:
        """The signature's arguments, and what to do with them first."""
        return ", ".join(map(str, self.parameters.values())), []

    def __str__(self) -> str:
        arguments, first = self._opening()
        kind = "void" if self.result is None else type_of(self.result.kind, self.result.width)
        head = f"define {self.linkage} {kind} @{self.name}({arguments}) nounwind {{"
        ending = f"ret {'void' if self.result is None else self.result}"
        return "\n".join([head, *first, *self._entry, *self._body, ending, "}"])


class Routine(Function):
    """A function for Python to call. Its arguments come in one table."""

    linkage = "external"

    def __init__(self, module: Module, name: str) -> None:
        super().__init__(module, name)
        self.result = constant(self, 0.0)

    def _opening(self) -> tuple[str, list[str]]:
        lines = []
        for i, (name, parameter) in enumerate(self.parameters.items()):
            kind = "ptr" if isinstance(parameter, Pointer) else INTEGER
            lines.append(f"%slot.{i} = getelementptr i64, ptr %slots.all, i64 {i}")
            lines.append(f"%{name} = load {kind}, ptr %slot.{i}")
        return "ptr %slots.all", lines
