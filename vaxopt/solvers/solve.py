"""Solving a problem: from its baselines to a verified plan, or to the reason there is none."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

from vaxopt.errors import InputError, located
from vaxopt.ocp.flows import controls_in
from vaxopt.ocp.model import Model
from vaxopt.ocp.plan import Plan
from vaxopt.ocp.problem import Problem, model_of
from vaxopt.ocp.replay import Replay, Replayer
from vaxopt.ocp.trajectory import Breakdown
from vaxopt.solvers.baselines import plan_of_policy, plan_or_policy, starting_policies
from vaxopt.solvers.diagnosis import (
    Diagnosis,
    Diagnostician,
    beyond_control,
    broken_from_the_start,
    fault_of,
)
from vaxopt.solvers.executor import one_thread
from vaxopt.solvers.ipopt import backend_named
from vaxopt.solvers.optimise import Choice, Optimiser
from vaxopt.solvers.options import IpoptOptions, Options
from vaxopt.solvers.refinement import Optimum
from vaxopt.solvers.result import Result
from vaxopt.solvers.scoring import idle_replay
from vaxopt.solvers.surplus import empties_a_group, with_surplus
from vaxopt.solvers.verdict import Verdict
from vaxopt.solvers.watch import Watch

_NEARLY_KEPT = 0.02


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

    `backend` is "casadi", "pyomo" or "cyipopt"; `method` is "auto", "collocation" or "shooting".
    `starts` is the number of starts in all; by default it follows from the problem's size.
    `warm_start` is a plan in any form that `simulate` takes, or a policy. After `time_limit`
    seconds the best feasible plan so far is returned. `intervals` sets the first mesh, and `ipopt`
    holds IPOPT's own options. Starts run on `workers` local processes, or on the Dask cluster at
    `scheduler`. `progress` shows or hides the progress of long solves.
    """
    options = Options(
        backend,
        method,
        starts,
        seed,
        time_limit,
        intervals,
        ipopt or {},
        workers,
        scheduler,
        progress,
    )
    with Watch(time_limit, progress) as watch:
        return Solver(model_of(problem), options, watch).run(warm_start)


class Solver:
    def __init__(self, model: Model, options: Options, watch: Watch) -> None:
        model.goal  # noqa: B018
        if not model.decided:
            raise InputError("there is no control to optimise. Declare one, or use simulate.")
        backend_named(options.backend)
        _warn_of_negative_doses(model)
        self.model, self.options, self.watch = model, options, watch
        with watch.phase("building"):
            self.replayer = Replayer(model)
        self.verdict = Verdict(model, self.replayer, options, watch)
        # The last NLP that was solved.
        self.optimum: Optimum | None = None

    def run(self, warm_start: Any = None, baselines: dict[str, Plan] | None = None) -> Result:
        """`baselines` are the policies' plans, if the caller has made them already."""
        with one_thread():
            try:
                return self._run(warm_start, baselines)
            except Breakdown as error:
                raise InputError(str(error)) from None

    def _run(self, warm_start: Any, baselines: dict[str, Plan] | None) -> Result:
        model, verdict = self.model, self.verdict
        with self.watch.phase("building"):
            idle, fixed = idle_replay(self.replayer), beyond_control(model)
            steered = {name: c for name, c in model.constraints.items() if name not in fixed}
            optimiser = Optimiser(
                model.copy(constraints=steered), self.replayer, self.options, self.watch
            )
        if hopeless := [check for check in (idle.broken if idle else []) if check.name in fixed]:
            cause = "no control can affect it, so "
            return verdict.infeasible(
                Diagnosis({c.name: fault_of(c, len(hopeless) == 1, cause) for c in hopeless})
            )
        plans = self._starting_plans(warm_start, baselines)
        replays = {name: replay for name, plan in plans.items() if (replay := self._replay(plan))}
        if idle is None and not replays:
            replays["mid-range"] = self.replayer(optimiser.setup.plan_between_bounds(0.5))
        known = replays if idle is None else replays | {"none": idle}
        if idle is not None and (early := broken_from_the_start(model, idle)):
            causes = dict.fromkeys(early, "the initial state already breaks it, and ")
            diagnosis = self._diagnose(idle, causes)
            at_start = {
                c.name: fault_of(c, True, causes[c.name]) for c in idle.broken if c.name in early
            }
            return verdict.infeasible(diagnosis if diagnosis.faults else Diagnosis(at_start))
        warm = warm_start is not None and not callable(warm_start) and "warm start" in replays
        # From far outside its limits, IPOPT crawls unless it starts as from any other guess.
        warm = warm and replays["warm start"].strain < _NEARLY_KEPT
        order = sorted(
            replays,
            key=lambda name: (name != "warm start", replays[name].strain, replays[name].cost),
        )
        optimiser.screen({name: replays[name].plan for name in order}, warm)
        return self._finish(optimiser, known)

    def _finish(self, optimiser: Optimiser, known: dict[str, Replay]) -> Result:
        slots = optimiser.setup.budget.slots
        usable = {name: r for name, r in known.items() if r.feasible and slots.expresses(r.plan)}
        # Proving a problem infeasible is far quicker with limits that give way.
        found = None if optimiser.looks_infeasible and not usable else optimiser.finish()
        if not usable and not (found and found.feasible) and self._may_go_on:
            diagnosis = self._diagnose(min(known.values(), key=lambda r: r.strain), {})
            if diagnosis.faults:
                return self.verdict.infeasible(diagnosis, optimiser.choice, found)
            if diagnosis.feasible is not None:
                usable["the search for any feasible plan"] = diagnosis.feasible
        rival = min(usable.values(), key=lambda replay: replay.cost, default=None)
        if found is None or (rival and self._may_go_on and _is_beaten(found, rival)):
            again = optimiser.finish(None if rival is None else rival.plan)
            found = again if found is None or again.verified or not found.feasible else found
        choice, found = self._with_surplus(optimiser, found, rival) or (optimiser.choice, found)
        if self.model.horizon_bounds and found.verified and found.replay is not None:
            found = self._on_its_horizon(found, found.replay.plan)
        if found.verified and found.replay is not None:
            cost = found.replay.cost
            usable = {k: r for k, r in usable.items() if not r.cost < cost <= found.fair_cost(r)}
        self.optimum = found
        return self.verdict.solved(choice, found, usable)

    @property
    def _may_go_on(self) -> bool:
        return not self.watch.expired and not self.options.stops_early

    def _with_surplus(
        self, optimiser: Optimiser, found: Optimum, rival: Replay | None
    ) -> tuple[Choice, Optimum] | None:
        if not self._may_go_on:
            return None
        if rival and rival.unused > 0.01 and _is_beaten(found, rival):
            return with_surplus(optimiser, rival, needed=True)
        if found.verified and found.replay and empties_a_group(optimiser, found.replay):
            return with_surplus(optimiser, found.replay, needed=False)
        return None

    def _on_its_horizon(self, found: Optimum, plan: Plan) -> Optimum:
        """A free horizon stretches the decision periods, so solve again with their true length."""
        if all(map(self.model.is_free, self.model.decided)):
            return found
        bounds = self.model.horizon_bounds or ()
        horizon = next((b for b in bounds if abs(b - plan.horizon) < 1e-5 * b), plan.horizon)
        fixed = self.model.ending_at(horizon)
        optimiser = Optimiser(fixed, Replayer(fixed), replace(self.options, starts=1), self.watch)
        optimiser.screen({"stretched": plan}, warm=True)
        again = optimiser.finish()
        again.runs[:0] = found.runs
        return again

    def _diagnose(self, start: Replay, causes: dict[str, str]) -> Diagnosis:
        with self.watch.phase("diagnosis"):
            return Diagnostician(self.model, self.replayer, self.options, self.watch).run(
                start, causes
            )

    def _replay(self, plan: Plan) -> Replay | None:
        with suppress(Breakdown), self.watch.phase("replay"):
            return self.replayer(plan)
        return None

    def _starting_plans(
        self, warm_start: Any, baselines: dict[str, Plan] | None
    ) -> dict[str, Plan]:
        model, options, plans = self.model, self.options, {}
        with self.watch.phase("baselines"):
            if warm_start is not None:
                with located("warm start"):
                    plans["warm start"] = plan_or_policy(model, warm_start, options.seed)
            if baselines is not None:
                return plans | {name: plan for name, plan in baselines.items() if name != "none"}
            for name in starting_policies(model):
                if len(plans) < (options.starts or len(plans) + 1) and not (
                    plans and self.watch.expired
                ):
                    self.watch.show(name)
                    with suppress(Breakdown):
                        plans[name] = plan_of_policy(model, name, options.seed)
        return plans


def _warn_of_negative_doses(model: Model) -> None:
    floored = [c.relation.excess for c in model.constraints.values() if c.relation.sense == ">="]
    moving = {name for flow in model.flows.values() for name in controls_in(flow.rate)}
    for control in model.decided:
        free = control.min is None and not any(control.name in controls_in(x) for x in floored)
        if free and control.name in moving:
            message = f"{control.name} has no `min`, so it may turn negative. Did you mean min = 0?"
            warnings.warn(message, stacklevel=4)


def _is_beaten(found: Optimum, rival: Replay) -> bool:
    if found.replay is None or not found.feasible:
        return True
    cost = found.fair_cost(rival) if found.verified else rival.cost
    return cost < found.replay.cost and found.gap_to(cost) > 1e-5
