"""The IPOPT stage: one transcription on one mesh, solved from one guess."""

import copy
from dataclasses import dataclass, replace

from vaxopt.ocp.decisions.plan import Plan
from vaxopt.ocp.expressions.arrays import Array
from vaxopt.ocp.transcription.collocation.radau import Collocation, first_mesh
from vaxopt.ocp.transcription.collocation.sparse_nlp import BlockNlp
from vaxopt.ocp.transcription.prepared_problem import Mesh
from vaxopt.ocp.transcription.shooting.single_shooting import Shooting
from vaxopt.ocp.transcription.shooting.step_size import stepping_mesh
from vaxopt.solvers.ipopt.minimise import minimise
from vaxopt.solvers.ipopt.run import Run
from vaxopt.solvers.ipopt.settings import KEEPING_A_BARRIER
from vaxopt.solvers.runtime.job import Job
from vaxopt.solvers.search.shooting_solve import solve_shooting
from vaxopt.solvers.search.start import Start
from vaxopt.tuning import TUNING

Transcription = Collocation | Shooting


@dataclass(frozen=True)
class Trial:
    start: Start
    method: str
    guess: Plan
    warm: bool
    # These are known once a coarser mesh is solved. `point` holds a network's weights.
    mesh: Mesh | None = None
    point: Array | None = None
    multipliers: Array | None = None
    sharpness: float = TUNING.sharpness
    # Whether IPOPT stalled on a coarser mesh, for lack of curvature.
    is_flat: bool = False


@dataclass(frozen=True)
class Solution:
    """`run` has a multiplier for each row. Shooting may take several `runs` to reach it."""

    trial: Trial
    transcription: Transcription
    mesh: Mesh
    run: Run
    runs: list[Run]

    @property
    def is_flat(self) -> bool:
        return self.trial.is_flat or self.runs[0].stalled

    @property
    def plan(self) -> Plan:
        return self.transcription.plan(self.run.point)


def solve_nlp(trial: Trial, why: str) -> Solution:
    posed, job = trial.start.posed, trial.start.posed.job
    with job.clock.attempt("IPOPT", why) as attempt, job.clock.phase("building"):
        mesh = trial.mesh or _first_mesh(trial)
        transcription: Transcription
        if trial.method == "collocation":
            transcription = Collocation(posed.prepared, mesh, trial.guess)
            runs = _collocate(job, transcription.nlp, trial)
        else:
            transcription = Shooting(posed.shooting_model, mesh, trial.sharpness)
            runs = _shoot(job, transcription, trial)
        intervals = len(transcription.edges) - 1
        attempt.reached = (
            f"{runs[-1].message.rstrip('.')}, by {trial.method} on {intervals} intervals"
        )
        attempt.objective = job.model.goal.sign * transcription.cost(runs[-1].point)
    return Solution(trial, transcription, mesh, runs[-1], runs)


def _first_mesh(trial: Trial) -> Mesh:
    posed, intervals = trial.start.posed, trial.start.posed.job.options.intervals
    if trial.method == "collocation" or intervals:
        return first_mesh(posed.prepared, intervals)
    periods, tolerance = posed.prepared.decisions.periods, TUNING.step_tolerance
    return stepping_mesh(posed.shooting_model, periods, [trial.guess], tolerance, local=True)


def _collocate(job: Job, nlp: BlockNlp, trial: Trial) -> list[Run]:
    """A run that stalls at the optimum is finished with a small barrier kept."""
    options, runs = job.options, []
    if options.stops_early or not options.ipopt.keys().isdisjoint(KEEPING_A_BARRIER):
        return [minimise(nlp, options, job.clock, warm=trial.warm)]
    if not trial.is_flat:
        runs = [minimise(nlp, options, job.clock, warm=trial.warm, patience=TUNING.stalled_steps)]
        if not runs[0].stalled or runs[0].best_feasible is None:
            return runs
        nlp = copy.copy(nlp)
        nlp.start = runs[0].best_feasible
    options = replace(options, ipopt=KEEPING_A_BARRIER | dict(options.ipopt))
    return [*runs, minimise(nlp, options, job.clock, warm=True)]


def _shoot(job: Job, shooting: Shooting, trial: Trial) -> list[Run]:
    point = shooting.point(trial.guess, job.options.seed) if trial.point is None else trial.point
    multipliers = trial.start.multipliers if trial.multipliers is None else trial.multipliers
    return solve_shooting(job, shooting, point, multipliers, trial.warm)
