"""Solving on a mesh, replaying the plan, and refining the mesh until the two agree."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from vaxopt.errors import InputError
from vaxopt.ocp.arrays import Array, no_longer_than, subdivide
from vaxopt.ocp.collocation import Collocation
from vaxopt.ocp.linear import is_linear
from vaxopt.ocp.plan import Plan
from vaxopt.ocp.replay import AGREEMENT, Replay, Replayer
from vaxopt.ocp.restricted import Restricted
from vaxopt.ocp.setup import COST_SIZE, Mesh, Setup
from vaxopt.ocp.shooter import Shooter
from vaxopt.ocp.shooting import Shooting
from vaxopt.ocp.trajectory import Breakdown
from vaxopt.solvers.descent import Descent, excess
from vaxopt.solvers.ipopt import MANY_DECISIONS, SOME_DECISIONS, Run, minimise
from vaxopt.solvers.options import Options
from vaxopt.solvers.steps import MOST_STEPS, stepping_mesh
from vaxopt.solvers.watch import Watch

# Refinement aims well inside the agreement that the status asks for.
_AIM = AGREEMENT / 5
_ROUNDS = 12
# Beyond this, coupled states fill in collocation's factors faster than shooting's passes grow.
MOST_COLLOCATED_STATES = 20
_FEWEST_INTERVALS = 60
_MOST_FREE_PERIODS = 6000
_SHARPNESS = 2000.0
_POLISH = Descent(1e-8, slack=1e-5, iterations=200)
_ROUGHER_POLISH = Descent(5e-7, slack=2e-4)
# A row of shooting is shown to IPOPT once it is within this share of its limit.
_NEAR = 0.02


@dataclass
class Optimum:
    """Where IPOPT ended on the last mesh. `run` has a multiplier for each of its rows."""

    transcription: Collocation | Shooting
    mesh: Mesh
    run: Run
    # None if the model breaks down under the plan.
    replay: Replay | None
    runs: list[Run]
    # For each mesh: its size, the solver's objective and the replay's error.
    meshes: list[dict[str, float]] = field(default_factory=list)
    # Whether more freedom for the free controls has stopped paying.
    settled: bool = True

    @property
    def cost(self) -> float:
        return self.transcription.cost(self.run.point)

    def gap_to(self, cost: float) -> float:
        # An objective that cancels to zero is judged against the size of its parts.
        return abs(self.cost - cost) / max(
            abs(cost), 1e-4 * COST_SIZE * self.transcription.cost_scale
        )

    @property
    def error(self) -> float:
        return np.inf if self.replay is None else self.gap_to(self.replay.cost)

    @property
    def feasible(self) -> bool:
        return self.replay is not None and self.replay.feasible

    @property
    def verified(self) -> bool:
        agrees = max(self.error, self.unspent) <= AGREEMENT
        return self.run.converged and self.feasible and agrees and self.settled

    @property
    def unspent(self) -> float:
        """The share of the cost lost to limits that bind in the NLP but not in the replay."""
        if self.replay is None or not self.run.converged:
            return 0.0
        return self.gap_to(self.cost + np.minimum(self._priced_excess(self.replay), 0).sum())

    def fair_cost(self, rival: Replay) -> float:
        """Another plan's cost, without what it gains from the tolerance on limits."""
        return rival.cost + float(np.maximum(self._priced_excess(rival), 0).sum())

    def _priced_excess(self, replay: Replay) -> Array:
        """For each limit and group, its worst excess in a replay at IPOPT's price."""
        transcription, parts = self.transcription, [np.zeros(0)]
        checks = {check.name: check for check in replay.checks}
        for meaning in transcription.meanings:
            declared = replay.model.constraints.get(meaning.constraint.name)
            if declared is not None and declared.stand_ins is None:
                worst = np.nan_to_num(checks[declared.name].excess, nan=-1e300).max(axis=0)
                prices = np.abs(self.run.multipliers[meaning.rows]) / meaning.scale
                parts.append(prices * worst[meaning.element] * transcription.cost_scale)
        return np.concatenate(parts)


def first_mesh(setup: Setup, intervals: int | None) -> Mesh:
    """For collocation. Where decisions already cut time finely, a lower degree is as good."""
    slots, horizon = setup.budget.slots, setup.model.horizon
    jumps = setup.edges(slots, Mesh(slots.periods, np.zeros(0)))
    edges = no_longer_than(jumps, horizon / (intervals or _FEWEST_INTERVALS))
    return Mesh(slots.periods, edges, 2 if len(edges) > 250 else 3)


class Refiner:
    """Uses collocation, or shooting if it is given a `shooter`."""

    def __init__(
        self,
        setup: Setup,
        shooter: Shooter | None,
        replayer: Replayer,
        options: Options,
        watch: Watch,
    ) -> None:
        self._setup, self._shooter, self._replayer = setup, shooter, replayer
        self._options, self._watch = options, watch
        # The last that are known for shooting's rows.
        self.multipliers: Array | None = None
        self._sharpness = _SHARPNESS
        # Then a margin of safety is not worth another solve.
        self._is_costly = shooter is None and setup.system.size > MOST_COLLOCATED_STATES
        self._free = [c.name for c in setup.model.decided if setup.model.is_free(c)]

    def run(self, guess: Plan, warm: bool, point: Array | None = None) -> Optimum:
        """`point` stands in for the guess where no plan could: it holds a network's weights."""
        mesh = self._first_mesh(guess)
        runs: list[Run] = []
        meshes: list[dict[str, float]] = []
        best: Optimum | None = None
        freed_from: float | None = None
        for _ in range(_ROUNDS):
            found = self._solve(mesh, guess, warm, point, runs)
            found.settled = not self._free or (
                freed_from is not None and found.gap_to(freed_from) <= 1.5 * _AIM
            )
            sign = self._setup.model.goal.sign
            meshes.append(
                {
                    "intervals": len(found.transcription.edges) - 1,
                    "objective": sign * found.cost,
                    "error": found.error,
                }
            )
            found.meshes = meshes
            if best is None or _soundness(found) >= _soundness(best):
                best = found
            # Shooting may stop sooner: its solves cost more, and the plan's error is second order.
            aim = _AIM if self._shooter is None else 3 * _AIM
            strained = len(_strained_days(found.replay)) > 0
            accurate = found.error <= aim and found.unspent <= 3 * _AIM and not strained
            # An error that a finer mesh has left as it was does not come from the mesh.
            stalled = len(meshes) > 1 and np.isclose(found.error, meshes[-2]["error"], 0.02, 0)
            accurate |= found.verified and (self._is_costly or bool(stalled and not strained))
            if (accurate and found.settled) or not found.run.converged or self._watch.expired:
                break
            if found.unspent > 3 * _AIM:
                # A smooth peak lies above the true one, which leaves some of its limit unused.
                self._sharpness *= 8
            guess, warm = found.transcription.plan(found.run.point), True
            point = None if point is None else found.run.point
            finer = self._finer(found, guess, accurate)
            if finer is None:
                break
            mesh, freed_from = finer, freed_from if found.settled else found.cost
        assert best is not None
        return best

    def _first_mesh(self, guess: Plan) -> Mesh:
        if self._shooter is None or self._options.intervals:
            return first_mesh(self._setup, self._options.intervals)
        with self._watch.phase("building"):
            return stepping_mesh(self._shooter, self._setup.budget.slots.periods, [guess], 2 * _AIM)

    def _solve(
        self, mesh: Mesh, guess: Plan, warm: bool, point: Array | None, runs: list[Run]
    ) -> Optimum:
        transcription: Collocation | Shooting
        with self._watch.phase("building"):
            if self._shooter is None:
                transcription = Collocation(self._setup, mesh, guess)
                runs.append(minimise(transcription.nlp, self._options, self._watch, warm=warm))
            else:
                transcription = Shooting(self._shooter, mesh, self._sharpness)
                self._shoot(
                    transcription, transcription.point(guess) if point is None else point, runs
                )
        run = runs[-1]
        replay = self.replay(transcription, run.point)
        if not (replay and replay.feasible) and not run.converged and run.best_feasible is not None:
            run = replace(run, point=run.best_feasible)
            replay = self.replay(transcription, run.point)
        return Optimum(transcription, mesh, run, replay, runs)

    def replay(self, transcription: Collocation | Shooting, point: Array) -> Replay | None:
        with self._watch.phase("replay"):
            plan = transcription.plan(point)
            if not all(np.isfinite(schedule.values).all() for schedule in plan.schedules.values()):
                return None
            try:
                return self._replayer(transcription.budget.trimmed(plan))
            except Breakdown:
                return None

    def _shoot(self, shooting: Shooting, point: Array, runs: list[Run]) -> None:
        curved = np.arange(len(shooting.equal)) >= shooting.linear.shape[0]
        if not self._options.stops_early and (len(point) <= MANY_DECISIONS or curved.any()):
            polish = _POLISH if len(point) <= SOME_DECISIONS else _ROUGHER_POLISH
            with self._watch.phase("descent"):
                point = polish.run(
                    shooting, point, lambda: self._watch.expired, self.multipliers
                ).point
        shown = curved & (shooting.equal | (curved.sum() <= 12))
        while True:
            shown |= curved & (shooting.values(point)[1] > -_NEAR)
            nlp = Restricted(shooting, point, np.flatnonzero(shown))
            run = minimise(nlp, self._options, self._watch, warm=True)
            multipliers = np.zeros(len(shown))
            multipliers[nlp.rows] = run.multipliers
            runs.append(replace(run, multipliers=multipliers))
            self.multipliers = multipliers
            crossed = curved & ~shown & (excess(shooting, shooting.values(run.point)[1]) > 1e-7)
            if not crossed.any() or self._watch.expired:
                return
            shown |= crossed
            point = (point + run.point) / 2

    def _finer(self, found: Optimum, plan: Plan, accurate: bool) -> Mesh | None:
        """The next mesh, or None if there can be none."""
        transcription, model = found.transcription, self._setup.model
        edges, periods = transcription.edges, found.mesh.periods
        if model.step is not None:
            return None
        if not accurate:
            pieces = np.full(len(edges) - 1, 2)
            if isinstance(transcription, Collocation):
                pieces = _pieces(transcription, found)
            edges = subdivide(edges, pieces)
        if not found.settled:
            periods = periods | {name: _freer(periods[name], plan, name) for name in self._free}
        if len(edges) > 2 * MOST_STEPS or any(
            len(periods[name][0]) > _MOST_FREE_PERIODS for name in self._free
        ):
            return None
        mesh = Mesh(periods, edges, found.mesh.degree)
        if isinstance(transcription, Collocation):
            try:
                pyomo = self._options.backend == "pyomo"
                Collocation.refuse_if_unsuited(self._setup, len(edges) - 1, mesh.degree, pyomo)
            except InputError:
                return None
        return mesh


def _soundness(found: Optimum) -> tuple[bool, bool, bool]:
    """By which a finer mesh that fails does not displace a coarser one that worked."""
    return found.verified, found.feasible, found.run.converged


def _strained_days(replay: Replay | None) -> Array:
    """The days on which a limit is broken, or nearly."""
    if replay is None:
        return np.zeros(0)
    # No mesh has a bearing on a limit on the controls alone.
    model = replay.model
    exact = {limit.name for limit in model.limits() if is_linear(model, limit.relation.excess)}
    checks = [check for check in replay.checks if check.name not in exact]
    days = [c.days[(c.relative > max(c.tolerance / 2, 1e-11)).any(axis=1)] for c in checks]
    return np.concatenate([np.zeros(0), *days])


def _pieces(collocation: Collocation, found: Optimum) -> Array:
    """Cut the intervals with the largest local errors, and those in which a limit is strained."""
    errors = collocation.local_errors(found.run.point)
    worst = errors / max(errors.max(), 1e-300)
    pieces = np.where(worst > 0.2, 3, np.where(worst > 0.01, 2, 1))
    if found.replay is not None:
        days = _strained_days(found.replay) * collocation.edges[-1] / found.replay.plan.horizon
        interval = np.clip(np.searchsorted(collocation.edges, days) - 1, 0, len(pieces) - 1)
        pieces[interval] = 3
    return pieces


def _freer(periods: tuple[Array, Array], plan: Plan, name: str) -> tuple[Array, Array]:
    """About twice the periods. A step of size d held for h loses about h d^2 of the optimum."""
    edges, values = np.append(periods[0], periods[1][-1]), plan.schedules[name].values
    steps = np.abs(np.diff(values, axis=0) / np.maximum(np.ptp(values, axis=0), 1e-300)).max(axis=1)
    loss = np.diff(edges) * np.maximum(np.append(steps, 0), np.append(0, steps)) ** 2
    need = np.cbrt(loss)
    pieces = np.clip(np.round(1.5 * len(need) * need / max(need.sum(), 1e-300)), 1, 8)
    edges = subdivide(edges, pieces)
    return edges[:-1], edges[1:]
