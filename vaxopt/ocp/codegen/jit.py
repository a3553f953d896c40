"""Compiling a module in memory for this processor, and calling its routines on NumPy arrays."""

from __future__ import annotations

import ctypes
import os
import threading
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from vaxopt.ocp.codegen.functions import Module, Routine
from vaxopt.ocp.codegen.values import REAL, Pointer
from vaxopt.ocp.expressions.arrays import Array

Call = Callable[[], float]
# Arrays start on a cache line, so that vectors seldom straddle two.
LINE = 8
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p)
_ONE_AT_A_TIME = threading.Lock()


def can_compile() -> bool:
    return os.environ.get("VAXOPT_COMPILE") != "0" and _llvm() is not None


@cache
def _llvm() -> Any:
    """None where LLVM cannot be loaded, or the system forbids code that is made in memory."""
    try:
        from llvmlite import binding

        binding.check_jit_execution()
    except (ImportError, OSError):
        return None
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@cache
def _features() -> str:
    try:
        return str(_llvm().get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


def new_module() -> Module:
    features = _features().split(",")
    return Module(8 if "+avx512f" in features else 4 if "+avx" in features else 2)


class Library:
    """Compiled routines. Raises OSError if the process lacks a function that they need."""

    def __init__(self, module: Module) -> None:
        llvm = _llvm()
        with _ONE_AT_A_TIME:
            machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
                llvm.get_host_cpu_name(), _features(), opt=1, jit=True
            )
            parsed = llvm.parse_assembly(str(module))
            parsed.triple, parsed.data_layout = machine.triple, str(machine.target_data)
            parsed.verify()
            # The loops are written in vectors already, so LLVM's slow optimisers have no work.
            passes = llvm.create_new_module_pass_manager()
            passes.add_sroa_pass()
            passes.add_dead_code_elimination_pass()
            tuning = llvm.create_pipeline_tuning_options(speed_level=0)
            passes.run(parsed, llvm.create_pass_builder(machine, tuning))
            self._engine = llvm.create_mcjit_compiler(parsed, machine)
            # LLVM would end the process over a missing symbol.
            if missing := [name for name in module.imports if not llvm.address_of_symbol(name)]:
                raise OSError(f"the C library lacks {', '.join(sorted(missing))}")
            self._engine.finalize_object()
        self._routines = {
            name: (
                _PROTOTYPE(self._engine.get_function_address(name)),
                {
                    own: parameter.kind if isinstance(parameter, Pointer) else None
                    for own, parameter in function.parameters.items()
                },
            )
            for name, function in module.functions.items()
            if isinstance(function, Routine)
        }

    def bind(self, routine: str, /, **arguments: Any) -> Call:
        """A call that works in these very arrays. The caller answers for their lengths."""
        function, kinds = self._routines[routine]
        slots = []
        for name, kind in kinds.items():
            given = arguments[name]
            if kind is not None:
                wanted = np.float64 if kind == REAL else np.int64
                if given.dtype != wanted or not given.flags.c_contiguous:
                    raise TypeError(f"{name} must be a contiguous array of {wanted.__name__}")
                given = _address(given)
            slots.append(given)
        table: Any = (ctypes.c_int64 * len(slots))(*slots)
        # The table holds only addresses, so it keeps alive what lies behind them.
        table.owners = self, arguments
        return partial(function, table)


def _address(array: Array) -> int:
    if array.size and array.flags.writeable:
        # Several times quicker than asking NumPy.
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return array.ctypes.data


def addresses(call: Any) -> tuple[int, int]:
    """Of a bound routine and of its arguments, for compiled code to call it."""
    return ctypes.cast(call.func, ctypes.c_void_p).value or 0, ctypes.addressof(call.args[0])


def padded(size: int, block: int = LINE) -> int:
    return -(-size // block) * block


def aligned_zeros(size: int) -> Array:
    memory = np.zeros(size + LINE)
    start = -(memory.ctypes.data // 8) % LINE
    return memory[start : start + size]
