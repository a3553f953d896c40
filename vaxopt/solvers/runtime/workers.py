"""Running independent tasks here, in local processes, or on a Dask cluster."""

from __future__ import annotations

import logging
import math
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from itertools import takewhile
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from vaxopt.errors import InputError

Task = TypeVar("Task")
Answer = TypeVar("Answer")

# Each worker has one core, and sums must be added in the same order in all of them.
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_IDLE_SECONDS = 60
# A worker may be killed through no fault of its task, so the task has one more try.
_TRIES = 2
# CasADi and MUMPS are not safe in threads, of which a Dask worker may have several.
_TURN = threading.Lock()
# How long to wait for an answer before asking whether the cluster has any workers.
_POLL_SECONDS = 1.0
_LOG = logging.getLogger("vaxopt")


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep linear algebra on one core: the matrices are small, and threads only get in the way."""
    with _thread_pools().limit(limits=1):
        yield


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@dataclass(frozen=True)
class Crash:
    """Stands for the answer of a task that raised an error, or whose worker died."""

    reason: str
    is_bad_input: bool = False


@dataclass(frozen=True)
class _Job:
    key: int
    packed: bytes
    tries: int = 1
    lane: Any = None


class Executor:
    """Use it in a `with` block, which stops the workers if the block fails.

    `map` is for tasks that stand or fall together. With `submit` and `collect`, each fails alone.
    `collect` gives up on a cluster that has had no workers for `patience` seconds.
    """

    def __init__(
        self, workers: int | None = None, scheduler: str | None = None, patience: float = math.inf
    ) -> None:
        self._workers, self._scheduler, self._patience = workers, scheduler, patience
        self._empty_since: float | None = None
        self._pool: Any = None
        # A death breaks a whole pool, so each submitted task runs in a pool of one: a lane.
        self._idle_lanes: list[Any] = []
        self._running: dict[Any, _Job] = {}
        self._ended: SimpleQueue[Any] = SimpleQueue()
        self._answered: list[tuple[int, Any]] = []

    @property
    def is_remote(self) -> bool:
        return self._scheduler is not None

    @property
    def is_parallel(self) -> bool:
        return self.is_remote or (self._workers or cores()) > 1

    @property
    def is_started(self) -> bool:
        return self._pool is not None

    @property
    def has_room(self) -> bool:
        """Whether a task submitted now would start at once."""
        busy = len(self._running) + len(self._answered)
        if self.is_remote:
            return busy < max(len(self._cluster().nthreads()), 1)
        return busy < (self._workers or cores())

    def __enter__(self) -> Executor:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        for lane in [*self._idle_lanes, *(job.lane for job in self._running.values())]:
            if lane is not None:
                lane.shutdown(kill_workers=True)
        if self._pool is not None and self.is_remote:
            self._pool.close()
        elif self._pool is not None and failure is not None:
            self._pool.shutdown(wait=False, kill_workers=True)

    def map(
        self, function: Callable[[Task], Answer], tasks: Sequence[Task], seconds: float = math.inf
    ) -> Iterator[Answer]:
        """The answers in the order of the tasks, up to the first that is not in after `seconds`."""
        deadline = time.monotonic() + seconds
        if self.is_remote:
            client = self._cluster()
            futures = [client.submit(_run, _packed(function, task), pure=False) for task in tasks]
        elif self.is_parallel and len(tasks) > 1:
            import loky

            self._pool = loky.get_reusable_executor(
                self._workers, timeout=_IDLE_SECONDS, initializer=_leave_interrupts, env=_ONE_THREAD
            )
            futures = [self._pool.submit(function, task) for task in tasks]
        else:
            return map(function, takewhile(lambda _: time.monotonic() < deadline, tasks))
        return self._answers(futures, deadline)

    def in_threads(
        self, function: Callable[[Task, Callable[[], bool]], Answer], tasks: Sequence[Task]
    ) -> Iterator[Answer]:
        """For compiled work, which needs no process. A task is told if it is wanted no longer."""
        unwanted = threading.Event()
        with ThreadPoolExecutor(self._workers or cores()) as threads:
            try:
                futures = [threads.submit(function, task, unwanted.is_set) for task in tasks]
                yield from self._answers(futures, math.inf)
            finally:
                unwanted.set()

    def _answers(self, futures: list[Any], deadline: float) -> Iterator[Any]:
        try:
            for future in futures:
                ended = threading.Event()
                future.add_done_callback(lambda _, ended=ended: ended.set())
                while not future.done():
                    if (left := deadline - time.monotonic()) <= 0:
                        return
                    if not ended.wait(min(left, _POLL_SECONDS)):
                        self._seconds_without_workers()
                yield future.result()
        finally:
            for future in futures:
                if not future.done() and future.cancel() and not self.is_remote:
                    # When its pool is killed, loky fails even cancelled futures, which raises.
                    future.set_exception = lambda _: None

    def _seconds_without_workers(self) -> float:
        """Workers may yet join, as on a cluster that grows with its load, so this only warns."""
        if not self.is_remote or self._cluster().nthreads():
            self._empty_since = None
            return 0.0
        if self._empty_since is None:
            self._empty_since = time.monotonic()
            _LOG.warning("The Dask cluster at %s has no workers. Waiting for one.", self._scheduler)
        return time.monotonic() - self._empty_since

    def submit(self, key: int, function: Callable[[Task], Any], task: Task) -> None:
        """Start a task. With one worker asked for, it runs here and now."""
        if self._workers != 1 or self.is_remote:
            self._start(_Job(key, _packed(function, task)))
            return
        try:
            self._answered.append((key, function(task)))
        except Exception as error:
            self._answered.append((key, _crash(error)))

    def collect(self, seconds: float) -> tuple[int, Any] | None:
        """The key of a submitted task and its answer or `Crash`, if one ends within `seconds`."""
        if self._answered:
            return self._answered.pop(0)
        try:
            future = self._ended.get(timeout=seconds)
        except Empty:
            if self._seconds_without_workers() > self._patience:
                raise ConnectionError(
                    f"the Dask cluster at {self._scheduler} had no workers within the time limit. "
                    f"Start some with `dask worker {self._scheduler}`, or leave out the scheduler."
                ) from None
            return None
        self._empty_since = None
        job, answer, died = self._running[future], None, False
        try:
            answer = future.result()
        except BaseException as error:
            if self.is_remote:
                self._cluster()
            if not (died := _is_death(error)) and isinstance(error, KeyboardInterrupt):
                raise
            answer = Crash("its worker died, as when memory runs out") if died else _crash(error)
        del self._running[future]
        if job.lane is not None and died:
            job.lane.shutdown(kill_workers=True)
        elif job.lane is not None:
            self._idle_lanes.append(job.lane)
        if died and job.tries < _TRIES:
            self._start(replace(job, tries=job.tries + 1))
            return None
        return job.key, answer

    def _start(self, job: _Job) -> None:
        if self.is_remote:
            future, lane = self._cluster().submit(_run, job.packed, pure=False), None
        else:
            future, lane = self._in_a_lane(job.packed)
        self._running[future] = replace(job, lane=lane)
        future.add_done_callback(self._ended.put)

    def _in_a_lane(self, packed: bytes) -> tuple[Any, Any]:
        import loky

        while self._idle_lanes:
            lane = self._idle_lanes.pop()
            try:
                return lane.submit(_run, packed), lane
            except loky.BrokenProcessPool:
                lane.shutdown(kill_workers=True)
        lane = new_lane()
        return lane.submit(_run, packed), lane

    def _cluster(self) -> Any:
        self._pool = self._pool or _client(str(self._scheduler))
        if self._pool.status != "running":
            raise ConnectionError(f"the Dask scheduler at {self._scheduler} no longer answers.")
        return self._pool


def new_lane() -> Any:
    import loky

    return loky.ProcessPoolExecutor(
        1, timeout=_IDLE_SECONDS, initializer=_leave_interrupts, env=_ONE_THREAD
    )


def cores() -> int:
    """Those that this process may use: in a container, often fewer than the machine has."""
    import loky

    return int(loky.cpu_count())


def _leave_interrupts() -> None:
    """Ctrl-C reaches the workers too, but is the parent's to act on."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _packed(function: Callable[[Task], Any], task: Task) -> bytes:
    """As bytes, which Dask neither searches through nor opens on its scheduler."""
    import cloudpickle  # type: ignore[import-untyped]

    try:
        return bytes(cloudpickle.dumps((function, task)))
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"the problem cannot be sent to another process: {error}. "
            "Free its policies of that object, or use one worker."
        ) from None


def _run(packed: bytes) -> Any:
    with _TURN:
        function, task = pickle.loads(packed)
        return function(task)


def _is_death(error: BaseException) -> bool:
    # By name, so that Dask need not be installed.
    kinds = {kind.__name__ for kind in type(error).__mro__}
    return not kinds.isdisjoint({"KilledWorker", "BrokenProcessPool"})


def _crash(error: BaseException) -> Crash:
    if isinstance(error, InputError):
        return Crash(str(error), is_bad_input=True)
    return Crash(f"unexpected {error!r:.300}")


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask. Install vaxopt with its dask extra.") from None
    try:
        return Client(address, timeout=10, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError):
        raise InputError(f"no Dask scheduler answers at {address}. Check the address.") from None
