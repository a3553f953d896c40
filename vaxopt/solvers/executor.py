"""Running independent tasks here, in local processes, or on a Dask cluster."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

from vaxopt.errors import InputError

Task = TypeVar("Task")
Answer = TypeVar("Answer")

# Each worker has one core, and sums must be added in the same order in all of them.
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def one_thread() -> AbstractContextManager[object]:
    """Keep linear algebra on one core: the matrices are small, and threads only get in the way."""
    limit: AbstractContextManager[object] = _thread_pools().limit(limits=1)
    return limit


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class Executor:
    """Use it in a `with` block, which stops the workers if the block fails."""

    def __init__(self, workers: int | None = None, scheduler: str | None = None) -> None:
        self._workers, self._scheduler = workers, scheduler
        self._pool: Any = None

    @property
    def is_remote(self) -> bool:
        return self._scheduler is not None

    @property
    def is_parallel(self) -> bool:
        return self.is_remote or (self._workers or os.cpu_count() or 1) > 1

    @property
    def is_started(self) -> bool:
        return self._pool is not None

    def __enter__(self) -> Executor:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if self._pool is not None and self._scheduler is not None:
            self._pool.close()
        elif self._pool is not None and failure is not None:
            self._pool.shutdown(wait=False, kill_workers=True)

    def map(self, function: Callable[[Task], Answer], tasks: Sequence[Task]) -> Iterator[Answer]:
        """The answers in the order of the tasks."""
        if not self.is_remote and (not self.is_parallel or len(tasks) < 2):
            return map(function, tasks)
        futures = [self._submit(function, task) for task in tasks]
        return (future.result() for future in futures)

    def _submit(self, function: Callable[[Task], Answer], task: Task) -> Any:
        if self._scheduler is not None:
            self._pool = self._pool or _client(self._scheduler)
            return self._pool.submit(function, task, pure=False)
        import loky

        self._pool = loky.get_reusable_executor(self._workers, env=_ONE_THREAD, timeout=60)
        return self._pool.submit(function, task)


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask. Install vaxopt with its dask extra.") from None
    try:
        return Client(address, timeout=10, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError):
        raise InputError(f"no Dask scheduler answers at {address}. Check the address.") from None
