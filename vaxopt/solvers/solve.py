"""Solving a problem: its stages, in order."""

from dataclasses import replace
from typing import Any

from vaxopt.ocp.decisions.choices import choices_in
from vaxopt.ocp.decisions.pace import paced
from vaxopt.ocp.decisions.plan import Plan
from vaxopt.ocp.decisions.supply_projection import SupplyProjection
from vaxopt.ocp.model.model import Model
from vaxopt.ocp.problem import checks
from vaxopt.ocp.problem.problem import Problem, model_of
from vaxopt.ocp.simulation.deadline import OutOfTime
from vaxopt.ocp.simulation.replay import Replayer
from vaxopt.solvers.fallbacks import FALLBACKS, optimise, run_ipopt
from vaxopt.solvers.integer.refusals import refuse_lots_above_supply, refuse_steps
from vaxopt.solvers.integer.stages import IntegerSolve
from vaxopt.solvers.ipopt.minimise import backend_named
from vaxopt.solvers.policies.starting_plans import WARM_START, budget_rivals, replayed_baselines
from vaxopt.solvers.postsolve.appraisal import appraise
from vaxopt.solvers.postsolve.cautions import run_warnings
from vaxopt.solvers.postsolve.diagnosis import Faults, beyond_control, faults_at_the_outset
from vaxopt.solvers.postsolve.optimum import Optimum
from vaxopt.solvers.postsolve.pace_search import at_best_pace
from vaxopt.solvers.postsolve.pool import Pool
from vaxopt.solvers.postsolve.rounding import best_rounded
from vaxopt.solvers.postsolve.scoring import idle_replay
from vaxopt.solvers.postsolve.sensitivity import add_prices
from vaxopt.solvers.postsolve.status import infeasible, judged, recorded
from vaxopt.solvers.results.result import Result
from vaxopt.solvers.runtime.job import Job, fall_back
from vaxopt.solvers.runtime.options import IpoptOptions, Options
from vaxopt.solvers.runtime.progress import Clock
from vaxopt.solvers.runtime.workers import one_thread
from vaxopt.solvers.search.posed import Posed
from vaxopt.solvers.search.start import search
from vaxopt.tuning import TUNING


def solve(
    problem: Problem,
    *,
    backend: str = "casadi",
    method: str = "auto",
    starts: int | None = None,
    warm_start: Any = None,
    seed: int = 0,
    time_limit: float | None = None,
    intervals: int | None = None,
    ipopt: IpoptOptions | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> Result:
    """Find the best plan, and check it by an independent replay.

    Args:
        problem: What to solve.
        backend: The route to IPOPT: "casadi", "pyomo" or "cyipopt".
        method: "collocation", "shooting", or "auto" to choose by the problem's size and kind. The
            report says which and why.
        starts: The starts in all: the baselines, random plans, then variations of the best. By
            default they follow from the problem's size, and stop when they stop gaining.
        warm_start: A plan in any form that `simulate` takes, or a policy.
        seed: The same seed gives the same plan on any number of workers.
        time_limit: Seconds for all stages, after which the best feasible plan so far is rounded,
            replayed and returned. Once some plan is feasible, other replays are given up a quarter
            past the limit, or 2 s if that is more.
        intervals: The intervals of the first mesh, before refinement.
        ipopt: IPOPT's own options, such as `{"tol": 1e-9}`.
        workers: Local threads or processes for a long search; by default one for each core.
        scheduler: The address of a Dask cluster to use in their place.
        progress: Whether to show progress; by default in a terminal or a notebook.

    Returns:
        The plan and its replay. Read the `status` first: a problem with no solution is no error.

    Examples:
        >>> result = vx.solve(problem, starts=1)
        >>> result.status
        'optimal'
        >>> result.plan.groupby("age")["value"].sum().round().to_dict()
        {'old': 2000.0, 'young': 0.0}
    """
    options = Options(backend, method, starts, seed, time_limit, intervals, ipopt or {})
    options = replace(options, workers=workers, scheduler=scheduler, progress=progress)
    refuse_lots_above_supply(model_of(problem))
    with Clock(time_limit, progress) as clock:
        return run_stages(job_for(model_of(problem), options, clock), warm_start)[0]


def job_for(model: Model, options: Options, clock: Clock) -> Job:
    """What no stage could work with is refused here."""
    checks.solvable(model)
    refuse_steps(model)
    backend_named(options.backend)
    with clock.phase("building"):
        model = paced(model)
        return Job(model, Replayer(model), options, clock)


@one_thread()
def run_stages(
    job: Job, warm_start: Any = None, baselines: dict[str, Plan] | None = None
) -> tuple[Result, Optimum | None]:
    """`baselines` are the policies' plans, if the caller has made them already."""
    return at_best_pace(job, lambda each: _at_one_pace(each, warm_start, baselines))


def _at_one_pace(
    job: Job, warm_start: Any, baselines: dict[str, Plan] | None
) -> tuple[Result, Optimum | None]:
    if choices := choices_in(job.model):
        return IntegerSolve(job, choices, pooled, concluded).run(warm_start, baselines)
    if isinstance(pool := pooled(job, warm_start, baselines), Pool):
        return concluded(pool), pool.best
    return recorded(job, infeasible(job, pool)), None


def pooled(job: Job, warm_start: Any, baselines: dict[str, Plan] | None) -> Pool | Faults:
    """Every candidate for a continuous problem, or the faults that make any search vain."""
    with job.clock.phase("building"):
        idle, fixed = idle_replay(job.replayer), beyond_control(job.model)
        steered = {name: c for name, c in job.model.constraints.items() if name not in fixed}
        posed = Posed(replace(job, model=job.model.copy(constraints=steered)))
    if faults := faults_at_the_outset(job, idle, fixed, optimise):
        return faults

    known = replayed_baselines(job, warm_start, baselines)
    rivals = budget_rivals(job) if baselines is None and not known else {}
    if idle is None and not known:
        known["mid-range"] = job.replayer(posed.prepared.plan_between_bounds(0.5))
    near = WARM_START in known and known[WARM_START].strain < TUNING.nearly_kept
    plans = {name: replay.plan for name, replay in known.items()}
    start = search(posed, plans, warm=near and not callable(warm_start))

    pool = Pool(job, start)
    for origin, replay in (known | rivals | ({"none": idle} if idle else {})).items():
        pool.offer(origin, replay)
    for replay in start.leaders:
        pool.offer("the search", replay, is_own=True)
    # Showing that nothing is feasible is far quicker with limits that give way.
    if not job.clock.expired and (pool.has_feasible or not start.looks_infeasible):
        run_ipopt(pool, "the best start")
    fall_back(FALLBACKS, pool)
    return pool


def concluded(pool: Pool, projection: SupplyProjection | None = None) -> Result:
    """The winner, rounded; its status, prices and warnings."""
    job, found, was_cut = pool.job, pool.best, pool.job.clock.expired
    if pool.faults:
        return recorded(job, infeasible(job, pool.faults), pool)
    projection = projection or (found.projection if found else pool.start.posed.prepared.projection)
    winner = best_rounded(job, pool.candidates, projection)
    result = judged(pool, winner)
    if winner and found and result.status == "optimal":
        add_prices(job, found, winner.exact, result)
    with job.clock.attempt("warnings", "the plan is final") as attempt:
        if winner and not was_cut:
            try:
                with job.clock.overtime():
                    appraise(result, job.model, winner.rounded, job.rules, True)
            except OutOfTime:
                was_cut = True
        if winner and was_cut:
            appraise(result, job.model, winner.rounded, job.rules, False)
        result.warnings += run_warnings(job, found.run if found else None, was_cut)
        attempt.reached = ", ".join(each["code"] for each in result.warnings) or "none"
    return recorded(job, result, pool)
