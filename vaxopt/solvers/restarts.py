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
from vaxopt.ocp.shooter import Shooter
from vaxopt.ocp.shooting import Shooting
from vaxopt.ocp.slots import Periods, Slots
from vaxopt.solvers.descent import FIRM_PENALTY, Descent, Landing, standing
from vaxopt.solvers.executor import Executor, one_thread
from vaxopt.solvers.ipopt import SOME_DECISIONS
from vaxopt.solvers.options import Options
from vaxopt.solvers.steps import stepping_mesh
from vaxopt.solvers.variation import random_plan, varied
from vaxopt.solvers.watch import Watch

_MOST_PERIODS = 48
_STEP_TOLERANCE = 1e-3
# Starts take turns with these, since each finds optima that the others miss. With hundreds of
# decisions the soft ones are slower and end higher, so only the first is used.
_DESCENTS = tuple(Descent(3e-6, penalty) for penalty in (FIRM_PENALTY, 20.0, 70.0))
_SHARPNESS = 500.0
_GENERATION = 8
# Optima whose objectives are nearer than this count as one.
_DISTINCT = 3e-4
# By default, starts are so few that one evaluation of each takes this many operations.
_EFFORT = 2e8
_OVERHEAD = 1e6
# Starting worker processes pays only if this many seconds of work remain.
_WORTH_WORKERS = 4.0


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
    descent: Descent
    deadline: float


_built: dict[str, Shooting] = {}


def _land(task: _Task) -> Landing:
    if (shooting := _built.get(task.key)) is None:
        _built.clear()
        shooting = _built[task.key] = Shooting(
            Shooter(Setup(task.model), task.scales), task.mesh, _SHARPNESS
        )
    with one_thread():
        return task.descent.run(shooting, task.point, lambda: time.time() > task.deadline)


class Restarts:
    def __init__(self, shooter: Shooter, plans: dict[str, Plan], most_steps: int) -> None:
        self._setup, self._plans = shooter.setup, plans
        periods = _coarse(self._setup.budget.slots)
        trials = list(plans.values())[:2]
        self._mesh = stepping_mesh(shooter, periods, trials, _STEP_TOLERANCE, most=most_steps)
        self._shooting = Shooting(shooter, self._mesh, _SHARPNESS)
        self._key = uuid.uuid4().hex
        self._seconds_each = 0.0
        self.starts: list[Start] = []

    def plan(self, start: Start) -> Plan:
        return self._shooting.plan(start.landing.point)

    def ranked(self) -> list[Start]:
        """The distinct optima, best first."""
        distinct: list[Start] = []
        for start in sorted(self.starts, key=lambda start: start.landing.rank):
            costs = [other.landing.cost for other in distinct[-1:]]
            if not np.isclose(start.landing.cost, costs, rtol=_DISTINCT, atol=0).any():
                distinct.append(start)
        return distinct

    def run(self, options: Options, watch: Watch) -> None:
        """The given plans and random ones first; then generations that vary the best so far."""
        shooting, rng = self._shooting, np.random.default_rng(options.seed)
        groups = max(control.size for control in self._setup.model.decided)
        work = 4 * len(self._mesh.edges) * self._setup.equations.work + _OVERHEAD
        # Allocations have many optima, a few per cent apart; a lone control seldom has.
        fresh = 2 if groups == 1 else max(_GENERATION, groups)
        self._count = options.starts or max(int(_EFFORT / work), 4)
        given = [(name, shooting.point(plan)) for name, plan in self._plans.items()]
        given.sort(key=lambda entry: standing(shooting, entry[1]).rank)
        given = given[: options.starts or max(self._count // 3, 1)]
        drawn = [self._drawn(rng) for _ in range(min(fresh, (self._count - len(given) + 1) // 2))]
        with Executor(options.workers, options.scheduler) as executor:
            self._land_all(given[:1], executor, watch)
            self._land_all(given[1:] + drawn, executor, watch)
            patience = idle = 0 if self._agree() else 3 + groups // 4
            while (left := self._count - len(self.starts)) and not watch.expired:
                if not (idle or options.starts):
                    break
                before = self.ranked()[0].landing
                self._land_all(self._generation(rng)[:left], executor, watch)
                gained = not np.allclose(self.ranked()[0].landing.rank, before.rank, _DISTINCT, 0)
                idle = patience if gained else idle - 1

    def _agree(self) -> bool:
        """Whether nearly all starts ended at one optimum, or none came near to feasible."""
        costs = [s.landing.cost for s in self.starts if not s.landing.rank[0]]
        return not costs or bool(np.isclose(np.quantile(costs, 0.8), min(costs), 2e-3, 0))

    def _drawn(self, rng: np.random.Generator) -> tuple[str, Array]:
        return "random", self._shooting.point(random_plan(self._setup, rng))

    def _generation(self, rng: np.random.Generator) -> list[tuple[str, Array]]:
        elite = [self.plan(start) for start in self.ranked()[:4]]
        parents = [
            elite[i] for i in rng.integers(len(elite), size=(_GENERATION - 2, 2)).min(axis=1)
        ]
        moved = [("varied", self._shooting.point(varied(self._setup, p, rng))) for p in parents]
        return [*moved, self._drawn(rng), self._drawn(rng)]

    def _land_all(self, points: list[tuple[str, Array]], executor: Executor, watch: Watch) -> None:
        """Time decides only where the starts run, never which, so results do not depend on it."""
        began = watch.elapsed
        left = min(
            self._count - len(self.starts), len(points) + 3 * _GENERATION * (len(points) > 4)
        )
        kinds = len(_DESCENTS) if len(self._shooting.lower) <= SOME_DECISIONS else 1
        ways = (_DESCENTS[(len(self.starts) + k) % kinds] for k in range(len(points)))
        jobs = [(point, way) for (_, point), way in zip(points, ways, strict=True)]

        def stopped() -> bool:
            watch.show(f"{len(self.starts)} done, of at most {self._count}")
            return watch.expired

        if (
            executor.is_remote
            or (executor.is_parallel and self._seconds_each * left > _WORTH_WORKERS)
            or executor.is_started
        ):
            model = self._setup.declared.copy(policies={}, source=None)
            shared = self._key, model, self._shooting.shooter.scales, self._mesh
            landings = executor.map(
                _land, [_Task(*shared, *job, time.time() + watch.remaining) for job in jobs]
            )
        else:
            landings = (way.run(self._shooting, point, stopped) for point, way in jobs)
        for (origin, _), landing in zip(points, landings, strict=True):
            self.starts.append(Start(origin, landing))
            stopped()
        self._seconds_each = (watch.elapsed - began) / max(len(points), 1)


def _coarse(slots: Slots) -> Periods:
    """Neighbouring periods joined, where there are many. Pulses and the past stay as they are."""
    coarse = dict(slots.periods)
    for control in slots.controls:
        starts, ends = slots.periods[control.name]
        past, planned = np.split(starts, [np.searchsorted(starts, control.opens)])
        if len(planned) > _MOST_PERIODS and control.pulses is None:
            kept = np.append(past, planned[:: -(-len(planned) // (_MOST_PERIODS // 2))])
            coarse[control.name] = kept, np.append(kept[1:], ends[-1])
    return coarse
