"""Solving a shooting problem: a quick descent, and then IPOPT on what that leaves open."""

from dataclasses import dataclass, replace

import numpy as np

from vaxopt.ocp.expressions.arrays import Array, Mask
from vaxopt.ocp.transcription.shooting.single_shooting import Shooting
from vaxopt.ocp.transcription.shooting.working_set import WorkingSet
from vaxopt.solvers.ipopt.minimise import minimise
from vaxopt.solvers.ipopt.run import Run
from vaxopt.solvers.ipopt.settings import on_path
from vaxopt.solvers.runtime.job import Job
from vaxopt.solvers.runtime.options import Options
from vaxopt.solvers.search.augmented_lagrangian import AugmentedLagrangian, excess
from vaxopt.solvers.search.barrier import follow_path
from vaxopt.tuning import TUNING

# IPOPT's own tolerance for a slope, by which a held variable is judged at the least.
_STATIONARY = 1e-5


@dataclass(frozen=True)
class _Handover:
    """Where IPOPT starts, the variables that it need not see, and any barrier that led there."""

    point: Array
    held: Mask
    barrier: float | None = None


def solve_shooting(
    job: Job, shooting: Shooting, point: Array, multipliers: Array | None, warm: bool
) -> list[Run]:
    """In a bent, flat valley IPOPT can wander, so it starts afresh from where it has got to."""

    def solved(settings: dict[str, float]) -> list[Run]:
        with job.clock.phase("descent"):
            start = _descended(job, shooting, point, multipliers, warm)
        settings |= {} if start.barrier is None else on_path(start.barrier)
        options = replace(job.options, ipopt=settings | dict(job.options.ipopt))
        return _solved(job, options, shooting, start)

    runs: list[Run] = []
    is_bent = len(shooting.equal) > shooting.linear.shape[0]
    if is_bent and len(point) <= TUNING.some_decisions and not job.options.stops_early:
        for memory in TUNING.memories:
            runs += solved({"max_iter": TUNING.brief_run, "limited_memory_max_history": memory})
            if job.clock.expired or "Maximum Number of Iterations" not in runs[-1].message:
                return runs
            point, multipliers = runs[-1].point, runs[-1].multipliers
    return runs + solved({})


def _solved(job: Job, options: Options, shooting: Shooting, start: _Handover) -> list[Run]:
    """IPOPT sees the rows near their limits, and the variables that no bound holds firmly.

    It is run again if it crosses another row, or if a held variable would gain from moving.
    """
    curved, runs = np.arange(len(shooting.equal)) >= shooting.linear.shape[0], []
    shown, point, held = curved & shooting.equal, start.point, start.held
    while True:
        shown |= curved & (shooting.values(point)[1] > -TUNING.near_row)
        nlp = WorkingSet(shooting, point, np.flatnonzero(shown), True, held, bool(start.barrier))
        runs.append(run := _in_full(nlp, minimise(nlp, options, job.clock, warm=True)))
        crossed = curved & ~shown & (excess(shooting, shooting.values(run.point)[1]) > 1e-7)
        tolerance = max(run.residuals.get("stationarity", 0), _STATIONARY)
        loose = held & (_pressure(shooting, point, -run.on_bounds) < -tolerance)
        loose = loose if run.converged else held
        if not (crossed.any() or loose.any()) or job.clock.expired:
            return [*runs[:-1], replace(run, converged=run.converged and not loose.any())]
        shown, held = shown | crossed, held & ~loose
        point = (point + run.point) / 2 if crossed.any() or not run.converged else run.point


def _descended(
    job: Job, shooting: Shooting, point: Array, multipliers: Array | None, warm: bool
) -> _Handover:
    if job.options.stops_early:
        return _Handover(point, np.zeros(len(point), bool))

    def stopped() -> bool:
        return job.clock.expired

    is_linear = len(shooting.equal) == shooting.linear.shape[0]
    is_many = len(point) > TUNING.some_decisions
    if is_linear and is_many and (centre := follow_path(shooting, point, warm, stopped)):
        held = _all_but_the_loosest(centre.pressure)
        return _Handover(np.where(held, centre.bound, centre.point), held, centre.barrier)
    descent = AugmentedLagrangian(TUNING.polish_gain, slack=TUNING.polish_slack, iterations=200)
    end = descent.run(shooting, point, stopped, multipliers)
    if end.multipliers is None or not is_many:
        return _Handover(end.point, np.zeros(len(point), bool))
    pressure = _pressure(shooting, end.point, shooting.gradient(end.point, 1, end.multipliers))
    return _Handover(end.point, _all_but_the_loosest(pressure))


def _pressure(shooting: Shooting, point: Array, slope: Array) -> Array:
    """How hard the slope presses each variable against the bound that it lies on."""
    return np.select([point <= shooting.lower, point >= shooting.upper], [slope, -slope], 0)


def _all_but_the_loosest(pressure: Array) -> Mask:
    """Those pressed against a bound, but for the least pressed, which IPOPT may well move."""
    held, loose = np.zeros(len(pressure), bool), np.count_nonzero(~(pressure > 0))
    shown = max(int(TUNING.shown_per_loose * loose), TUNING.some_decisions + 1)
    held[np.argsort(np.nan_to_num(pressure), kind="stable")[shown:]] = True
    return held


def _in_full(nlp: WorkingSet, run: Run) -> Run:
    """A run in terms of all of the problem's variables and rows."""
    shooting, point = nlp.shooting, nlp.in_full(run.point)
    multipliers, on_bounds = np.zeros(len(shooting.equal)), np.zeros(len(point))
    multipliers[nlp.rows] = run.multipliers[: len(nlp.rows)]
    if len(nlp.variables) < len(point):
        on_bounds = -shooting.gradient(point, 1.0, multipliers)
    on_bounds[nlp.variables] = run.on_bounds[nlp.stocks :]
    best = None if run.best_feasible is None else nlp.in_full(run.best_feasible)
    return replace(
        run, point=point, multipliers=multipliers, on_bounds=on_bounds, best_feasible=best
    )
