"""Threads and helping processes give what one worker gives."""

import os
import threading
import time
from dataclasses import replace

import pytest
from classics import two_ages

import vaxopt as vx
from vaxopt.solvers.runtime.sharing import shared_out
from vaxopt.solvers.runtime.workers import Executor
from vaxopt.solvers.search import multistart


def test_another_process_takes_some_tasks_and_this_one_those_that_fail_there(tmp_path):
    home, sign = os.getpid(), tmp_path / "helped"

    def square(number):
        if os.getpid() != home and number == 4:
            sign.touch()
            raise MemoryError
        while number == 0 and not sign.exists():
            time.sleep(0.01)
        return number**2, os.getpid() == home

    answers, at_home = zip(*shared_out(square, range(6), 2), strict=True)
    assert answers == (0, 1, 4, 9, 16, 25)
    assert at_home[4:] == (True, False)


def test_tasks_that_cannot_be_sent_are_done_here():
    locks = [threading.Lock() for _ in range(4)]
    assert shared_out(id, locks, 2) == list(map(id, locks))


def test_an_error_in_one_thread_stops_the_others():
    def task(fails, unwanted):
        while not (fails or unwanted()):
            time.sleep(0.01)
        raise ValueError(fails)

    with pytest.raises(ValueError, match="True"):
        list(Executor(2).in_threads(task, [True, False, False]))


def test_starts_in_threads_end_where_they_do_in_turn(monkeypatch):
    monkeypatch.setattr(multistart, "TUNING", replace(multistart.TUNING, search_overhead=1))
    used, in_threads = [], Executor.in_threads
    monkeypatch.setattr(Executor, "in_threads", lambda *a: used.append(1) or in_threads(*a))
    problem = two_ages()
    problem.minimize(vx.peak(vx.sum(problem["I"])))
    alone, beside = (vx.solve(problem, starts=8, workers=count) for count in (1, 3))
    assert used and alone.solver["restarts"] == beside.solver["restarts"]
    assert alone.plan.equals(beside.plan)
