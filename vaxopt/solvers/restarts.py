"""Looking for the best of several local optima, on a coarse grid, before IPOPT finishes it."""

from __future__ import annotations

import time
import uuid
from dataclasses import dataclass

import numpy as np

from vaxopt.ocp.arrays import Array
from vaxopt.ocp.model import Model
from vaxopt.ocp.plan import Plan
from vaxopt.ocp.setup import Mesh, Scales, Setup
from vaxopt.ocp.shooting import Shooter, Shooting
from vaxopt.ocp.slots import Periods
from vaxopt.solvers.descent import Landing, descend, standing
from vaxopt.solvers.executor import Executor, one_thread
from vaxopt.solvers.options import Options
from vaxopt.solvers.steps import stepping_mesh
from vaxopt.solvers.variation import random_plan, varied
from vaxopt.solvers.watch import Watch

_MOST_PERIODS = 48
_STEP_TOLERANCE = 1e-3
_DESCENT_TOLERANCE = 3e-6
_SHARPNESS = 300.0
_GENERATION = 8
# The default number of starts shares out this many operations for each evaluation of all of them.
_EFFORT = 2e8
_OVERHEAD = 1e6
# Starting worker processes pays only if this many seconds of work remain.
_WORTH_WORKERS = 3.0


@dataclass(frozen=True)
class Start:
    origin: str
    landing: Landing


@dataclass(frozen=True)
class _Task:
    """Enough for another process to rebuild the grid, which it keeps under `key`."""

    key: str
    model: Model
    scales: Scales
    mesh: Mesh
    point: Array
    deadline: float


_built: dict[str, Shooting] = {}


def _land(task: _Task) -> Landing:
    if (shooting := _built.get(task.key)) is None:
        _built.clear()
        shooting = _built[task.key] = Shooting(
            Shooter(Setup(task.model), task.scales), task.mesh, _SHARPNESS
        )
    with one_thread():
        return descend(
            shooting, task.point, _DESCENT_TOLERANCE, lambda: time.time() > task.deadline
        )


class Restarts:
    def __init__(self, shooter: Shooter, plans: dict[str, Plan], most_steps: int) -> None:
        self._setup, self._plans = shooter.setup, plans
        periods = _coarse(self._setup.budget.slots.periods)
        trials = list(plans.values())[:2]
        self._mesh = stepping_mesh(shooter, periods, trials, _STEP_TOLERANCE, most=most_steps)
        self._shooting = Shooting(shooter, self._mesh, _SHARPNESS)
        self._key = uuid.uuid4().hex
        self._seconds_each = 0.0
        self.starts: list[Start] = []

    @property
    def _usual_count(self) -> int:
        """Allocations have many optima, a few per cent apart; a lone control seldom has."""
        groups = max(control.size for control in self._setup.model.decided)
        work = 4 * len(self._mesh.edges) * self._setup.equations.work + _OVERHEAD
        wanted = 0 if groups == 1 else 12 + 8 * groups
        return max(min(wanted, int(_EFFORT / work)), len(self._plans) + 2)

    def plan(self, start: Start) -> Plan:
        return self._shooting.plan(start.landing.point)

    def ranked(self) -> list[Start]:
        """The distinct optima, best first."""
        distinct: list[Start] = []
        for start in sorted(self.starts, key=lambda start: start.landing.rank):
            costs = [other.landing.cost for other in distinct[-1:]]
            if not np.isclose(start.landing.cost, costs, rtol=2e-4, atol=0).any():
                distinct.append(start)
        return distinct

    def run(self, options: Options, watch: Watch) -> None:
        shooting, rng = self._shooting, np.random.default_rng(options.seed)
        self._count = options.starts or self._usual_count
        given = [(name, shooting.point(plan)) for name, plan in self._plans.items()]
        given.sort(key=lambda entry: standing(shooting, entry[1]).rank)
        fresh = max(min(self._count - len(given), _GENERATION), (self._count - len(given)) // 3)
        drawn = [("random", shooting.point(random_plan(self._setup, rng))) for _ in range(fresh)]
        with Executor(options.workers, options.scheduler) as executor:
            first, *others = (given + drawn)[: self._count]
            self._land_all([first], executor, watch)
            self._land_all(others, executor, watch)
            while (left := self._count - len(self.starts)) and not watch.expired:
                elite = [self.plan(start) for start in self.ranked()[:3]]
                parents = [
                    elite[min(rng.integers(len(elite), size=2))]
                    for _ in range(min(left, _GENERATION))
                ]
                moved = [("varied", shooting.point(varied(self._setup, p, rng))) for p in parents]
                self._land_all(moved, executor, watch)

    def _land_all(self, points: list[tuple[str, Array]], executor: Executor, watch: Watch) -> None:
        """Time decides only where the starts run, never which, so results do not depend on it."""
        began, left = watch.elapsed, self._count - len(self.starts)

        def stopped() -> bool:
            watch.show(f"{len(self.starts)} of {self._count} done")
            return watch.expired

        if (
            executor.is_remote
            or (executor.is_parallel and self._seconds_each * left > _WORTH_WORKERS)
            or executor.is_started
        ):
            model = self._setup.declared.copy(policies={}, source=None)
            shared = self._key, model, self._shooting.shooter.scales, self._mesh
            landings = executor.map(
                _land, [_Task(*shared, p, time.time() + watch.remaining) for _, p in points]
            )
        else:
            landings = (descend(self._shooting, p, _DESCENT_TOLERANCE, stopped) for _, p in points)
        for (origin, _), landing in zip(points, landings, strict=True):
            self.starts.append(Start(origin, landing))
            stopped()
        self._seconds_each = (watch.elapsed - began) / max(len(points), 1)


def _coarse(periods: Periods) -> Periods:
    """Neighbouring periods joined, where there are many. Pulses stay as they are."""
    coarse = dict(periods)
    for name, (starts, ends) in periods.items():
        if len(starts) > _MOST_PERIODS and ends[0] > starts[0]:
            kept = starts[:: -(-len(starts) // (_MOST_PERIODS // 2))]
            coarse[name] = kept, np.append(kept[1:], ends[-1])
    return coarse
