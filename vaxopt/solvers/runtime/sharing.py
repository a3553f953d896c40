"""Sharing brief tasks with local processes, without ever waiting for one to start."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from importlib import import_module
from typing import Any, TypeVar

from vaxopt.solvers.runtime.workers import cores, new_lane

Task = TypeVar("Task")
Answer = TypeVar("Answer")


def shared_out(
    function: Callable[[Task], Answer],
    tasks: Sequence[Task],
    workers: int | None,
    imports: Sequence[str] = (),
) -> list[Answer]:
    """The answers in order. This process is one of the workers, and does what the others cannot.

    Another takes a task only once it has made these `imports`.
    """
    waiting, taken = deque(range(len(tasks))), dict[int, Future[Answer]]()
    lanes = [new_lane() for _ in range(min(workers or cores(), len(tasks) // 2) - 1)]
    turn = threading.Lock()

    def feed(lane: Any) -> None:
        with suppress(Exception):
            lane.submit(_prepare, imports).result()
            while True:
                with turn:
                    index = waiting.pop()
                    taken[index] = lane.submit(function, tasks[index])
                taken[index].result()

    answers = {}
    try:
        for lane in lanes:
            threading.Thread(target=feed, args=(lane,), daemon=True).start()
        while True:
            with turn:
                if not waiting:
                    break
                index = waiting.popleft()
            answers[index] = function(tasks[index])
        answers |= {k: each.result() for k, each in taken.items() if each.exception() is None}
    finally:
        waiting.clear()
        for lane in lanes:
            lane.shutdown(kill_workers=True)
    return [answers[k] if k in answers else function(task) for k, task in enumerate(tasks)]


def _prepare(imports: Sequence[str]) -> None:
    for name in imports:
        import_module(name)
