"""Looking for the best of several local optima, on a coarse grid, before IPOPT finishes it."""

from __future__ import annotations

import math
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vaxopt.ocp.decisions.decision_vector import DecisionVector, Periods
from vaxopt.ocp.decisions.plan import Plan
from vaxopt.ocp.expressions.arrays import Array, subdivide
from vaxopt.ocp.model.model import Model
from vaxopt.ocp.transcription.prepared_problem import Mesh, PreparedProblem, Scales
from vaxopt.ocp.transcription.shooting.shooting_model import ShootingModel
from vaxopt.ocp.transcription.shooting.single_shooting import Shooting
from vaxopt.ocp.transcription.shooting.step_size import stepping_mesh
from vaxopt.solvers.runtime.options import Options
from vaxopt.solvers.runtime.progress import Attempt, Clock
from vaxopt.solvers.runtime.workers import Executor, one_thread
from vaxopt.solvers.search.augmented_lagrangian import (
    AugmentedLagrangian,
    Descended,
    standing,
)
from vaxopt.solvers.search.variation import extreme_plans, random_plan, unbounded, varied
from vaxopt.tuning import TUNING


@dataclass(frozen=True)
class Restart:
    origin: str
    reached: Descended


@dataclass(frozen=True)
class _Guess:
    """A varied plan inherits its parent's prices, and so starts within the limits' pull."""

    origin: str
    point: Array
    multipliers: Array | None = None


@dataclass(frozen=True)
class _Task:
    """Enough for another process to rebuild the grid, which it keeps under `key`."""

    key: str
    model: Model
    scales: Scales
    mesh: Mesh
    guess: _Guess
    descent: AugmentedLagrangian
    deadline: float


_built: dict[str, Shooting] = {}


def _descend(task: _Task) -> Descended:
    if (shooting := _built.get(task.key)) is None:
        _built.clear()
        shooting = _built[task.key] = Shooting(
            ShootingModel(PreparedProblem(task.model), task.scales),
            task.mesh,
            TUNING.search_sharpness,
        )
    with one_thread():
        return task.descent.run(
            shooting, task.guess.point, lambda: time.time() > task.deadline, task.guess.multipliers
        )


class Multistart:
    def __init__(
        self, shooting_model: ShootingModel, plans: dict[str, Plan], most_steps: int
    ) -> None:
        self._prepared, self._plans = shooting_model.prepared, plans
        periods = coarse_periods(self._prepared.decisions)
        trials = list(plans.values())[:2]
        self._shooting_model, self._most_steps = shooting_model, most_steps
        self._use(
            stepping_mesh(shooting_model, periods, trials, TUNING.search_tolerance, most=most_steps)
        )
        self._groups = max(control.size for control in self._prepared.model.decided)
        self._seconds_each = 0.0
        self.starts: list[Restart] = []

    def _use(self, mesh: Mesh) -> None:
        self._mesh, self._key = mesh, uuid.uuid4().hex
        self.shooting = Shooting(self._shooting_model, mesh, TUNING.search_sharpness)
        halved = replace(mesh, edges=subdivide(mesh.edges, 2))
        self._halved = Shooting(self._shooting_model, halved, TUNING.search_sharpness)

    def _checked(self, reached: Descended) -> Descended | None:
        """As half the step sees it. None if it would lead by an error of the steps."""
        if self._prepared.model.step is not None:
            return reached
        own, finer = (standing(each, reached.point) for each in (self.shooting, self._halved))
        least = TUNING.least_scale * TUNING.cost_size * self.shooting.cost_scale
        near = np.isclose(own.cost, finer.cost, TUNING.search_error, least * TUNING.search_error)
        if near and np.isclose(
            own.violation, finer.violation, TUNING.search_error, TUNING.search_error
        ):
            return reached
        leads = reached.rank < min((start.reached.rank for start in self.starts), default=(np.inf,))
        return None if leads else replace(finer, seconds=reached.seconds)

    def plan(self, start: Restart) -> Plan:
        return self.shooting.plan(start.reached.point)

    def ranked(self) -> list[Restart]:
        """The distinct optima, best first."""
        distinct: list[Restart] = []
        for start in sorted(self.starts, key=lambda start: start.reached.rank):
            last = distinct[-1].reached.cost if distinct else math.nan
            if not math.isclose(start.reached.cost, last, rel_tol=TUNING.distinct):
                distinct.append(start)
        return distinct

    def run(self, options: Options, clock: Clock, warm_start: str | None = None) -> None:
        """The given plans and random ones first; then generations that vary the best so far."""
        shooting, rng = self.shooting, np.random.default_rng(options.seed)
        groups = self._groups
        work = self._work + TUNING.search_overhead
        # Allocations have many optima, a few per cent apart; a lone control seldom has.
        fresh = (2 if self._is_boxed else 3) if groups == 1 else max(TUNING.generation, groups)
        if groups == 1 and unbounded(self._prepared).any():
            # Its size is only a guess, so most draws are too timid or too wild.
            fresh = 2 * TUNING.generation
        self._count = options.starts or max(int(TUNING.search_effort / work), 4)
        given = [_Guess(name, shooting.point(plan)) for name, plan in self._plans.items()]
        given.sort(key=lambda x: (x.origin != warm_start, standing(shooting, x.point).rank))
        given = given[: options.starts or max(self._count // 3, 1)]
        fresh = min(fresh, (self._count - len(given) + 1) // 2)
        first = fresh if groups == 1 else min(fresh, TUNING.generation // 2)
        with Executor(options.workers, options.scheduler) as executor:

            def descend(guesses: list[_Guess]) -> None:
                self._descend_all(guesses[: self._count - len(self.starts)], executor, clock)

            # The first start shows whether processes would pay; threads always do.
            alone = 0 if self._suits_threads else 1
            descend(given[:alone])
            descend(given[alone:] + self._drawn(rng, first))
            if not (self._is_boxed and self._any_feasible):
                descend(self._extremes())
            if groups > 1 and self._goes_on(clock):
                # Random plans may all share one wide basin, so bold moves must come back too.
                descend(self._generation(rng))
                if self._agree(1.0, TUNING.as_good) and not options.starts:
                    return
                descend(self._drawn(rng, fresh - first))
            patience = 1 if groups == 1 else 3 + groups // 4
            idle = 0 if self._agree(0.8, TUNING.one_optimum) else patience
            while self._goes_on(clock) and (idle or options.starts):
                before = self.ranked()[0].reached
                descend(self._generation(rng))
                gained = not np.allclose(
                    self.ranked()[0].reached.rank, before.rank, TUNING.distinct, 0
                )
                idle = patience if gained else idle - 1

    @property
    def _work(self) -> int:
        return 4 * len(self._mesh.edges) * self._prepared.equations.work

    @property
    def _suits_threads(self) -> bool:
        """Whether a descent spends most of its time in compiled code, outside Python's lock."""
        return self.shooting.rk4.compiled is not None and self._work > TUNING.search_overhead

    def _goes_on(self, clock: Clock) -> bool:
        return len(self.starts) < self._count and not clock.expired

    @property
    def _is_boxed(self) -> bool:
        """Whether it is all rates within bounds, among which a few starts find the way."""
        prepared = self._prepared
        bounded = np.isfinite([prepared.decisions.lower, prepared.projection.ceiling]).all()
        once = any(control.once for control in prepared.model.decided)
        return bool(bounded) and not (prepared.model.horizon_bounds or once)

    @property
    def _any_feasible(self) -> bool:
        return any(not start.reached.rank[0] for start in self.starts)

    def _extremes(self) -> list[_Guess]:
        return [_Guess("extreme", self.shooting.point(x)) for x in extreme_plans(self._prepared)]

    def _agree(self, share: float, within: float) -> bool:
        """Whether this share of the starts ended at one optimum, or none came near to feasible."""
        costs = [s.reached.cost for s in self.starts if not s.reached.rank[0]]
        return not costs or bool(np.isclose(np.quantile(costs, share), min(costs), within, 0))

    def _drawn(self, rng: np.random.Generator, count: int) -> list[_Guess]:
        plans = [random_plan(self._prepared, rng) for _ in range(count)]
        return [_Guess("random", self.shooting.point(plan)) for plan in plans]

    def _generation(self, rng: np.random.Generator) -> list[_Guess]:
        elite, guesses = self.ranked()[:4], []
        plans = [self.plan(start) for start in elite]
        fresh = 2 if self._groups == 1 else 1
        for pair in rng.integers(len(elite), size=(TUNING.generation - fresh, 2)):
            plan = varied(self._prepared, plans[pair.min()], plans[pair.max()], rng)
            parent = elite[pair.min()].reached
            prices = None if parent.rank[0] else parent.multipliers
            guesses.append(_Guess("varied", self.shooting.point(plan), prices))
        return guesses + self._drawn(rng, fresh)

    def _descend_all(self, points: list[_Guess], executor: Executor, clock: Clock) -> None:
        """Time decides only where the starts run, never which, so results do not depend on it."""
        if not points or (self.starts and clock.expired):
            return
        began = clock.elapsed
        left = min(
            self._count - len(self.starts), len(points) + 3 * TUNING.generation * (len(points) > 4)
        )
        few = len(self.shooting.lower) <= TUNING.some_decisions
        jobs = []
        for count, guess in enumerate(points, len(self.starts)):
            penalties = TUNING.soft_penalties if guess.origin == "varied" else TUNING.penalties
            penalty = penalties[count % len(penalties) if few else 0]
            jobs.append((guess, AugmentedLagrangian(TUNING.search_gain, penalty)))

        def stopped() -> bool:
            clock.show(f"{len(self.starts)} done, of at most {self._count}")
            return clock.expired

        def beside(
            job: tuple[_Guess, AugmentedLagrangian], unwanted: Callable[[], bool]
        ) -> Descended:
            (guess, way), twin = job, self.shooting.twin()
            return way.run(
                twin, guess.point, lambda: unwanted() or clock.expired, guess.multipliers
            )

        if self._suits_threads and not executor.is_remote and executor.is_parallel:
            reached_points = executor.in_threads(beside, jobs)
        elif (
            executor.is_remote
            or (self._seconds_each * left > TUNING.worth_workers and executor.is_parallel)
            or executor.is_started
        ):
            model = self._prepared.declared.copy(policies={}, source=None)
            shared = self._key, model, self._shooting_model.scales, self._mesh
            reached_points = executor.map(
                _descend,
                [_Task(*shared, *job, time.time() + clock.remaining) for job in jobs],
                seconds=clock.remaining + TUNING.worker_grace,
            )
        else:
            reached_points = (
                way.run(self.shooting, x.point, stopped, x.multipliers) for x, way in jobs
            )
        misled = []
        for guess, end in zip(points, reached_points, strict=False):
            origin = guess.origin
            if (reached := self._checked(end)) is None:
                clock.note(Attempt("start", origin, "misled by its steps", None, end.seconds))
                misled.append(guess)
                continue
            self.starts.append(Restart(origin, reached))
            verdict = "breaks a limit" if reached.rank[0] else "keeps every limit"
            objective = self._prepared.model.goal.sign * reached.cost
            clock.note(Attempt("start", origin, verdict, objective, reached.seconds))
            stopped()
        self._seconds_each = (clock.elapsed - began) / max(len(points), 1)
        if misled and len(self._halved.edges) <= self._most_steps and not clock.expired:
            self._use(replace(self._mesh, edges=self._halved.edges))
            self._descend_all(misled, executor, clock)
        else:
            self.starts += [Restart(x.origin, Descended(x.point, np.inf, np.inf)) for x in misled]


def coarse_periods(decisions: DecisionVector) -> Periods:
    """Neighbouring periods joined, where there are many. Pulses and the past stay as they are."""
    coarse = dict(decisions.periods)
    for control in decisions.controls:
        starts, ends = decisions.periods[control.name]
        past, planned = np.split(starts, [np.searchsorted(starts, control.opens)])
        if len(planned) > TUNING.search_periods and control.pulses is None:
            kept = np.append(past, planned[:: -(-len(planned) // (TUNING.search_periods // 2))])
            coarse[control.name] = kept, np.append(kept[1:], ends[-1])
    return coarse
