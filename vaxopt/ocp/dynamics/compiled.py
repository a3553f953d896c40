"""A system's formulas at one moment, as compiled code or as CasADi's graphs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from vaxopt.ocp.codegen.functions import Routine
from vaxopt.ocp.codegen.jit import Library, aligned_zeros, can_compile, new_module, padded
from vaxopt.ocp.codegen.loops import write_forward
from vaxopt.ocp.codegen.operations import Operation, Ref, size_of
from vaxopt.ocp.codegen.tape import Pool, Tape
from vaxopt.ocp.dynamics.symbolic import Equations, Kernel, Point
from vaxopt.ocp.dynamics.system import slices
from vaxopt.ocp.expressions.arrays import Array
from vaxopt.ocp.expressions.expression import Expression
from vaxopt.tuning import TUNING

_ARGUMENTS = ("states", "inputs", "coefficients", "time", "held")
# The numbers that an integrator combines at once: several vectors, so that none waits for another.
BLOCK = 16


@lru_cache(maxsize=64)
def _library(operations: tuple[Operation, ...]) -> Library:
    module = new_module()
    write_forward(module, "formulas", operations)
    Routine(module, "run").call("formulas")
    return Library(module)


class Moment:
    """What a system's formulas read, in arrays that never move."""

    def __init__(self, equations: Equations, modes: int) -> None:
        system = equations.system
        self.padded_state = aligned_zeros(padded(system.size, BLOCK))
        self.state, self.first_day = self.padded_state[: system.size], np.zeros(1)
        sizes = system.input_size, equations.coefficient_size, 1, modes
        self.inputs, self.coefficients, self.time, self.modes = map(aligned_zeros, sizes)
        self.arrays = self.state, self.inputs, self.coefficients, self.time, self.modes


@dataclass(frozen=True)
class BoundFormulas:
    """The `values` that `run` writes, from a state and the days since the moment's first."""

    moment: Moment
    run: Callable[[], object]
    values: Array
    # CasADi frees a call's memory with its kernel.
    kernel: Kernel | None = None

    def __call__(self, state: Array, elapsed: float) -> Array:
        moment = self.moment
        moment.state[:], moment.time[0] = state, moment.first_day[0] + elapsed
        self.run()
        return self.values


def by_graph(kernel: Kernel, moment: Moment) -> BoundFormulas:
    run, [values] = kernel.bind(*moment.arrays)
    return BoundFormulas(moment, run, values[0] if values.shape[:-1] == (1,) else values, kernel)


def by_code(
    equations: Equations,
    terms: list[Expression],
    held: list[Expression],
    lowest: Array,
    step: float,
    moment: Moment,
) -> BoundFormulas | None:
    """States count as no less than `lowest`, and the `held` terms as the moment's modes.

    Zeros follow the values to the end of a block. None if the terms cannot be compiled.
    """
    if not (len(lowest) and is_compiled(equations)):
        return None
    arguments = dict(zip(_ARGUMENTS, moment.arrays, strict=True))
    states, inputs, coefficients, time, modes = (
        Ref(name, 0, len(array), False) for name, array in arguments.items()
    )
    tape = Tape(constants := Pool("constants"), indices := Pool("indices"))
    places = slices(node.size for node in held)
    at = Point(
        tape.each("maximum", states, tape.constant(lowest)),
        inputs,
        coefficients,
        time,
        tape.constant(np.array([step])),
        tape.constant(np.ones(1)),
        held={node: modes[own] for node, own in zip(held, places, strict=True)},
    )
    operations = tape.ending_in(equations.values(terms, at, tape))
    try:
        library = _library(operations)
    except OSError:
        return None
    results = aligned_zeros(padded(size_of(operations), BLOCK))
    run = library.bind(
        "run",
        **arguments,
        results=results,
        constants=constants.joined(),
        indices=indices.joined().astype(np.int64),
        tape=aligned_zeros(padded(size_of(operations, "tape"))),
    )
    return BoundFormulas(moment, run, results[: size_of(operations)])


def is_compiled(equations: Equations) -> bool:
    return equations.operations <= TUNING.most_compiled_operations and can_compile()
