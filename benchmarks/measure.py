"""Running one contender in a process of its own, for its time and peak memory."""

from __future__ import annotations

import gc
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path
from typing import Any

# Nobody pays for imports, except in the row for the whole command.
VAXOPT = ("vaxopt.solvers.solve", "vaxopt.scenarios.scenario", "scipy.optimize", "scipy.integrate")


@dataclass(frozen=True)
class Measured:
    answer: Any
    seconds: float
    megabytes: float


@dataclass(frozen=True)
class Row:
    """`objective` and `limits_hold` come from vaxopt's replay of the contender's plan."""

    name: str
    seconds: float
    megabytes: float
    objective: float | None = None
    limits_hold: bool = False


def measure(
    function: Callable[..., Any], *arguments: Any, imports: tuple[str, ...] = (), repeats: int = 1
) -> Measured:
    """The median of `repeats` runs."""
    runs = []
    for _ in range(repeats):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            runs.append(process.submit(_timed, function, arguments, imports).result())
    return sorted(runs, key=lambda run: run.seconds)[repeats // 2]


def replayed(name: str, problem: Any, run: Measured) -> Row:
    import vaxopt as vx

    if run.answer is None:
        return Row(name, run.seconds, run.megabytes)
    result = vx.simulate(problem, run.answer)
    return Row(name, run.seconds, run.megabytes, result.objective, result.status == "feasible")


def by_vaxopt(example: str, parameters: dict[str, Any], options: dict[str, Any]) -> Any:
    import vaxopt as vx

    return vx.solve(vx.example(example, **parameters), progress=False, **options).plan


def _timed(
    function: Callable[..., Any], arguments: tuple[Any, ...], imports: tuple[str, ...]
) -> Measured:
    warnings.simplefilter("ignore")
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    for name in imports:
        import_module(name)
    # The garbage of imports is not the contender's to collect.
    gc.collect()
    gc.freeze()
    began = time.perf_counter()
    answer = function(*arguments)
    return Measured(answer, time.perf_counter() - began, _peak_megabytes())


def _peak_megabytes() -> float:
    """Of this process, or of the largest that it has run."""
    unit = 2**20 if sys.platform == "darwin" else 2**10
    own, children = (
        resource.getrusage(who).ru_maxrss / unit
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    # On Linux, getrusage also counts what the parent held when this process was started.
    if (status := Path("/proc/self/status")).exists():
        own = int(status.read_text().split("VmHWM:")[1].split()[0]) / unit
    return max(own, children)
