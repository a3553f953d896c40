"""The replay stage: where IPOPT ended, beside what its plan really does."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from vaxopt.ocp.decisions.exporting import as_exported
from vaxopt.ocp.decisions.supply_projection import SupplyProjection
from vaxopt.ocp.expressions.arrays import Array
from vaxopt.ocp.expressions.expression import Expression, walk
from vaxopt.ocp.model.model import Model
from vaxopt.ocp.simulation.replay import Replay
from vaxopt.ocp.simulation.trajectory import Breakdown
from vaxopt.solvers.ipopt.run import Run
from vaxopt.solvers.runtime.job import Job
from vaxopt.solvers.search.nlp_solve import Solution, Transcription
from vaxopt.tuning import TUNING


@dataclass(eq=False)
class Optimum:
    """Where a run of IPOPT ended, converged or not."""

    solution: Solution
    # None if the model breaks down under the plan.
    replay: Replay | None
    # What holds the plan within its supplies.
    projection: SupplyProjection
    # The same on each coarser mesh that led here.
    coarser: list["Optimum"] = field(default_factory=list)
    # Whether more freedom for the free controls has stopped paying.
    settled: bool = True
    # Whether a decided day has met another, and has not been tried beyond it.
    blocked: bool = False

    @property
    def run(self) -> Run:
        return self.solution.run

    @property
    def transcription(self) -> Transcription:
        return self.solution.transcription

    @cached_property
    def cost(self) -> float:
        return self.transcription.cost(self.run.point)

    def gap_to(self, cost: float) -> float:
        # An objective that cancels to zero is judged against the size of its parts.
        return abs(self.cost - cost) / max(
            abs(cost), 1e-4 * TUNING.cost_size * self.transcription.cost_scale
        )

    @property
    def error(self) -> float:
        return np.inf if self.replay is None else self.gap_to(self.replay.cost)

    @property
    def feasible(self) -> bool:
        return self.replay is not None and self.replay.feasible

    @property
    def verified(self) -> bool:
        agrees = max(self.error, self.unspent) <= TUNING.agreement
        return self.run.converged and self.feasible and agrees and self.settled and not self.blocked

    @cached_property
    def unspent(self) -> float:
        """The share of the cost lost to limits that bind in the NLP but not in the replay."""
        if self.replay is None or not self.run.converged:
            return 0.0
        return self.gap_to(self.cost + np.minimum(self._priced_excess(self.replay), 0).sum())

    @cached_property
    def staircase(self) -> dict[str, Array]:
        """For each period of each free control, the share of the cost lost under a moving limit.

        A control that is held for a period meets a limit such as `u * S <= cap` at one moment only.
        """
        model, transcription = self.transcription.prepared.model, self.transcription
        periods = {
            c.name: self.solution.mesh.periods[c.name] for c in model.decided if model.is_free(c)
        }
        losses = {name: np.zeros(len(starts)) for name, (starts, _) in periods.items()}
        if self.replay is None:
            return losses
        path, checks = self.replay.trajectory, {check.name: check for check in self.replay.checks}
        firsts = np.searchsorted(path.stretch, np.arange(len(path.edges) - 1))
        edges = path.edges * model.horizon / self.replay.plan.horizon
        for meaning in transcription.meanings:
            limit, excess = meaning.constraint, meaning.constraint.relation.excess
            check = checks.get(limit.name)
            if (
                limit.when != "always"
                or check is None
                or check.excess.shape != (len(path.days), excess.size)
            ):
                continue
            high, low = (f.reduceat(check.excess, firsts) for f in (np.maximum, np.minimum))
            stretch = np.minimum(np.searchsorted(edges, meaning.day, "right"), len(firsts)) - 1
            drift = (high - low)[stretch, meaning.element] / np.diff(edges)[stretch]
            prices = np.abs(self.run.multipliers[meaning.rows]) / meaning.scale
            for name in _acting_at_once(model, excess) & set(periods):
                starts, ends = periods[name]
                period = np.searchsorted(starts, meaning.day, "right") - 1
                np.add.at(
                    losses[name],
                    period,
                    np.nan_to_num(prices * drift) * (ends - starts)[period] / 2,
                )
        share = self.gap_to(self.cost + transcription.cost_scale)
        return {name: share * loss for name, loss in losses.items()}

    @property
    def staircase_loss(self) -> float:
        return max((float(loss.sum()) for loss in self.staircase.values()), default=0.0)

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


def _acting_at_once(model: Model, term: Expression) -> set[str]:
    """The controls that a formula reads at the moment itself, and not through a running total."""
    nodes = list(walk([term], lambda node: node.op == "cumulative"))
    through = [_acting_at_once(model, model.flows[x.detail].rate) for x in nodes if x.op == "flow"]
    return {x.detail.name for x in nodes if x.op == "control"}.union(*through)


def replayed(
    job: Job,
    solution: Solution,
    before: Optimum | None = None,
    projection: SupplyProjection | None = None,
) -> Optimum:
    """`before` is the optimum on the mesh that this one refines."""
    projection = projection or solution.transcription.projection
    with job.clock.attempt("replay", "no solver is believed") as attempt:
        found, run = _replayed(job, solution, projection), solution.run
        if not (found.feasible or run.converged) and run.best_feasible is not None:
            solution = replace(solution, run=replace(run, point=run.best_feasible))
            found = _replayed(job, solution, projection)
        attempt.reached = "the model breaks down"
        if found.replay is not None:
            attempt.reached = f"{found.replay.verdict}, {found.error:.1e} from the NLP"
            attempt.objective = found.replay.objective
    found.coarser = [] if before is None else [*before.coarser, before]
    if (warp := solution.trial.start.posed.warp) and found.replay is not None:
        found.blocked = warp.is_blocked(solution.plan) and (before is None or before.blocked)
    if any(map(job.model.is_free, job.model.decided)):
        found.settled = found.staircase_loss <= TUNING.staircase_loss and any(
            found.gap_to(each.cost) <= TUNING.settled_gain + 1.25 * each.staircase_loss
            for each in [each for each in found.coarser if not each.settled][-1:]
        )
    return found


def _replayed(job: Job, solution: Solution, projection: SupplyProjection) -> Optimum:
    plan = solution.plan
    if np.isfinite(solution.run.point).all() and all(
        np.isfinite(s.values).all() for s in plan.schedules.values()
    ):
        plan, projection = as_exported(projection, plan)
        with suppress(Breakdown):
            return Optimum(solution, job.replayer(plan), projection)
    return Optimum(solution, None, projection)
