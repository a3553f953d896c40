"""Why a problem has no plan: which limits conflict, where, and what could be met instead."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vaxopt.ocp.declarations import Constraint, Control, Objective
from vaxopt.ocp.expression import Expression, Relation, add_up, constant
from vaxopt.ocp.functions import final, integral
from vaxopt.ocp.functions import sum as total
from vaxopt.ocp.model import Model
from vaxopt.ocp.plan import Plan
from vaxopt.ocp.replay import Check, Replay, Replayer
from vaxopt.ocp.schedule import Schedule
from vaxopt.ocp.system import System
from vaxopt.ocp.wording import figure
from vaxopt.solvers.optimise import Optimiser
from vaxopt.solvers.options import Options
from vaxopt.solvers.watch import Watch

# While one limit is moved alone, moving any other costs this much more.
_RELUCTANCE = 1e3
_MOST_MOVED_ALONE = 6
_TETHER = 1e-7


@dataclass
class Diagnosis:
    faults: dict[str, dict[str, Any]] = field(default_factory=dict)
    # A plan that keeps every limit after all.
    feasible: Replay | None = None

    @property
    def message(self) -> str:
        alone = all(fault["alone"] for fault in self.faults.values())
        lead = "No plan was found that keeps every limit."
        if len(self.faults) > 1:
            lead += (
                " These conflict; moving " + ("any one" if alone else "all of them") + " would do."
            )
        return " ".join([lead, *(fault["message"] for fault in self.faults.values())])


def beyond_control(model: Model) -> list[str]:
    """The constraints that no control can affect."""
    limits = list(model.constraints.values())
    system = System(model, [limit.relation.excess for limit in limits])
    return [
        limit.name
        for limit, term in zip(limits, system.wanted, strict=True)
        if not system.is_steered(term)
    ]


def broken_from_the_start(model: Model, idle: Replay) -> list[str]:
    """The limits on states that day 0 already breaks."""
    on_states = {
        limit.name
        for limit in model.limits()
        if limit.when == "always" and limit.relation.excess.ops.isdisjoint({"control", "flow"})
    }
    pulsed = 0 in idle.trajectory.system.pulse_days
    return [
        c.name
        for c in idle.broken
        if c.name in on_states and not pulsed and c.relative[0].max() > c.tolerance
    ]


def fault_of(check: Check, alone: bool, cause: str = "") -> dict[str, Any]:
    """From a check under the plan that comes nearest to the limit."""
    needs, limit = float(check.values[check.worst]), float(check.limits[check.worst])
    place = f" for {check.group}" if check.group else ""
    message = (
        f"{check.name}: {cause}the nearest limit that can be met is {figure(needs)}, not "
        f"{figure(limit)} (off by {figure(abs(needs - limit))} on day {check.day:.4g}{place})."
    )
    return {
        "needs": needs,
        "limit": limit,
        "excess": abs(needs - limit),
        "day": check.day,
        "group": check.group,
        "alone": alone,
        "message": message,
    }


class Diagnostician:
    """Lets every limit move at a price, and minimises the movement."""

    def __init__(self, model: Model, replayer: Replayer, options: Options, watch: Watch) -> None:
        self._model, self._replayer, self._watch = model, replayer, watch
        backend = "casadi" if options.backend == "pyomo" else options.backend
        self._options = replace(options, starts=options.starts or 3, backend=backend, ipopt={})

    def run(self, start: Replay, causes: dict[str, str]) -> Diagnosis:
        names = [limit.name for limit in self._model.limits()]
        self._sizes = {name: start.size_of(name) for name in names}
        nearest, converged = self._nearest(dict.fromkeys(names, 1.0), start)
        if nearest.feasible or not converged or nearest.strain > 100 * start.strain:
            return Diagnosis(feasible=nearest if nearest.feasible else None)
        broken = [check.name for check in nearest.broken]
        tight = [c.name for c in nearest.checks if c.holds and c.binding.any()]
        faults = {}
        for name in (broken + tight)[:_MOST_MOVED_ALONE]:
            alone = nearest
            if broken != [name] and not self._watch.expired:
                alone, _ = self._nearest(
                    {other: 1.0 if other == name else _RELUCTANCE for other in names}, nearest
                )
            if alone.feasible:
                return Diagnosis(feasible=alone)
            if [check.name for check in alone.broken] == [name]:
                faults[name] = fault_of(alone.broken[0], True, causes.get(name, ""))
        together = {c.name: fault_of(c, False, causes.get(c.name, "")) for c in nearest.broken}
        return Diagnosis(faults or together)

    def _nearest(self, weights: dict[str, float], start: Replay) -> tuple[Replay, bool]:
        """The plan that moves the limits least, replayed against the limits as they stand."""
        elastic = self._elastic(weights, start.plan)
        guess = dict(start.plan.schedules)
        for check in start.broken:
            for name in _slack_names(check.name):
                if name in elastic.controls:
                    slack = np.array([[1.01 * check.violation / self._sizes[check.name]]])
                    guess[name] = Schedule.between(np.array([0, start.plan.horizon]), slack)
        optimiser = Optimiser(elastic, Replayer(elastic), self._options, self._watch)
        optimiser.screen({"nearest": Plan(start.plan.horizon, guess)})
        found = optimiser.finish()
        if found.replay is None:
            return start, False
        plan = found.replay.plan
        own = {name: s for name, s in plan.schedules.items() if name in self._model.controls}
        return self._replayer(replace(plan, schedules=own)), found.run.converged

    def _elastic(self, weights: dict[str, float], start: Plan) -> Model:
        model = self._model
        states = {name: replace(state, min=None, max=None) for name, state in model.states.items()}
        elastic, costs = model.copy(states=states, constraints={}, outcomes={}, policies={}), []
        for limit in model.limits():
            slacks = []
            for name in _slack_names(limit.name)[: 1 + (limit.relation.sense == "==")]:
                control = Control(name, (), constant(0.0), every=model.horizon, hidden=True)
                elastic.controls[name] = control
                costs.append(weights[limit.name] * final(control.symbol))
                slacks.append(self._sizes[limit.name] * control.symbol)
            elastic.constraints[limit.name] = _moved(limit, slacks[0] - add_up(slacks[1:]))
        for control in model.decided:
            # Else nothing would stop a control with no bounds from running away.
            if control.min is None:
                size = np.abs(start.schedule(model, control.name).values).max(initial=1.0)
                costs.append(
                    _TETHER / model.horizon * integral(total((control.symbol / size) ** 2))
                )
        # The constant keeps the cost's scale sound where no limit needs to move.
        elastic.objective = Objective(1 + add_up(costs))
        return elastic


def _slack_names(limit: str) -> list[str]:
    return [f"<raise {limit}>", f"<lower {limit}>"]


def _moved(limit: Constraint, slack: Expression) -> Constraint:
    old = limit.relation
    relation = Relation(
        old.left, old.sense, old.right + old.sign * (final(slack) if limit.when == "end" else slack)
    )
    stand_ins = limit.stand_ins and tuple(_moved(stand_in, slack) for stand_in in limit.stand_ins)
    return replace(limit, relation=relation, stand_ins=stand_ins, implicit=False)
