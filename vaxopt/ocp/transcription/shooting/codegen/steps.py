"""The steps of `Rk4` as compiled code: the same numbers, sooner."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from vaxopt.ocp.codegen.jit import (
    Call,
    Library,
    aligned_zeros,
    new_module,
)
from vaxopt.ocp.codegen.operations import size_of
from vaxopt.ocp.codegen.tape import Pool
from vaxopt.ocp.dynamics.compiled import is_compiled
from vaxopt.ocp.dynamics.symbolic import Equations
from vaxopt.ocp.expressions.arrays import Array
from vaxopt.ocp.expressions.expression import Expression
from vaxopt.ocp.transcription.shooting.codegen.program import Program, recorded
from vaxopt.ocp.transcription.shooting.codegen.runge_kutta import RungeKutta
from vaxopt.ocp.transcription.shooting.codegen.sweeps import write_sweeps
from vaxopt.ocp.transcription.shooting.control_parameterisation import Share, Stepwise


@lru_cache(maxsize=32)
def _library(program: Program) -> Library:
    module = new_module()
    RungeKutta(program).write(module)
    write_sweeps(module, program)
    return Library(module)


class CompiledSteps:
    def __init__(self, program: Program, constants: Pool, indices: Pool) -> None:
        self.program, self._pools, method = program, (constants, indices), RungeKutta(program)
        self._library, self.record_size = _library(program), method.record.size
        self._arrays = {
            "constants": constants.joined(),
            "indices": indices.joined().astype(np.int64),
        }
        self._scratch_size = method.scratch.size
        self._arrays |= self.workspace()

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process compiles for its own processor."""
        return CompiledSteps, (self.program, *self._pools)

    def workspace(self) -> dict[str, Array]:
        """For a call that may run beside others."""
        sizes = {"record": self.record_size, "scratch": self._scratch_size}
        return {name: aligned_zeros(size) for name, size in sizes.items()}

    def bind(self, routine: str, /, **arguments: Any) -> Call:
        return self._library.bind(routine, **self._arrays | arguments)

    def propagate(
        self, initial: Array, numbers: Array, data: Array, every_state: bool
    ) -> tuple[Array, Array]:
        """`numbers` has a plane for each plan, and so have the states and readings returned.

        `data` has one too, unless the plans share it.
        """
        program, (plans, steps) = self.program, numbers.shape[:2]
        states = np.empty((plans, every_state * steps + 1, program.states))
        states[:, 0] = initial
        read = np.empty((plans, steps, program.read))
        self.bind(
            "propagate",
            plans=plans,
            steps=steps,
            stride=every_state * program.states,
            states=states,
            numbers=laid_out(numbers, plans * steps * program.numbers),
            data=laid_out(data, (plans if data.ndim > 2 else 1) * steps * program.data),
            data_stride=(data.ndim > 2) * steps * program.data,
            read=read,
        )()
        return states, read

    def endings(
        self, states: Array, numbers: Array, peaks: Array, last: Array, **workspace: Array
    ) -> Array:
        program, plans = self.program, len(states)
        endings = np.empty((plans, size_of(program.endings)))
        self.bind(
            "finish",
            plans=plans,
            states=laid_out(states, plans * program.states),
            numbers=laid_out(numbers, plans * program.numbers),
            peaks=laid_out(peaks, plans * program.peaks),
            data=laid_out(last, program.data),
            endings=endings,
            **workspace,
        )()
        return endings


def laid_out(values: Array, size: int) -> Array:
    """The code reads as many numbers as it expects, so their count is checked here."""
    if values.size != size:
        raise ValueError(f"expected {size} numbers, got {values.size}")
    return np.ascontiguousarray(values, float)


def compiled_steps(
    equations: Equations,
    forms: list[Stepwise],
    read: dict[str, list[Expression]],
    moves: list[bool],
) -> CompiledSteps | None:
    """None where nothing can be compiled, and for what only CasADi's graphs can step."""
    plain = all(form.is_direct or isinstance(form, Share) for form in forms)
    if not (plain and equations.system.size and is_compiled(equations)):
        return None
    pools = Pool("constants"), Pool("indices")
    try:
        return CompiledSteps(recorded(equations, forms, read, moves, pools), *pools)
    except OSError:
        return None
