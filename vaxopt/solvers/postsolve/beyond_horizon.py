"""What follows the horizon, with every control at rest: does the plan's gain last?"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from vaxopt.errors import InputError
from vaxopt.ocp.decisions.decision_vector import DecisionVector
from vaxopt.ocp.decisions.ledger import Ledger
from vaxopt.ocp.decisions.plan import Plan, rested
from vaxopt.ocp.decisions.supply_projection import SupplyProjection
from vaxopt.ocp.dynamics.dose_size import people_in
from vaxopt.ocp.expressions.expression import reduce_to
from vaxopt.ocp.model.declarations import Caption, Constraint
from vaxopt.ocp.model.model import Model
from vaxopt.ocp.problem import checks
from vaxopt.ocp.simulation.replay import Check, Replay, Replayer
from vaxopt.solvers.results.wording import rough, when
from vaxopt.tuning import TUNING

_REMEDY = "To decide as now but count for longer, set `until` to {:g} and lengthen the horizon."


class Sequel:
    """A free horizon is the plan's own end, so nothing follows it. Nor does a broken plan."""

    def __init__(self, model: Model, replay: Replay) -> None:
        self._model, self._replay, self._follower = model, replay, None
        self._known: dict[Replay, Replay | None] = {}
        if replay.feasible and model.controls and not model.horizon_bounds:
            with suppress(InputError):
                self._follower = _Follower(model)

    def of(self, replay: Replay) -> Replay | None:
        """The same plan for longer, unless the model breaks down."""
        if replay not in self._known:
            self._known[replay] = None
            with suppress(InputError):
                self._known[replay] = self._follower(replay.plan) if self._follower else None
        return self._known[replay]

    def warnings(self, idle: Replay | None, idle_name: str) -> dict[str, str]:
        """By code."""
        model, replay = self._model, self._replay
        if self._follower is None or (later := self.of(replay)) is None:
            return {}
        idle_later = idle and self.of(idle)
        lost = _lost_gains(replay, idle, later, idle_later) if idle and idle_later else {}
        said = [f"the gain in {x} over {idle_name}, {fate}" for x, fate in lost.items()][:1]
        said += [_broken(model, check) for check in later.broken if not check.implicit]
        opening = "Followed past the horizon with the measures ended, "
        found = {"end-of-horizon": f"{opening}{'; and '.join(said)}."} if said else {}
        with suppress(InputError):
            if held_back := _held_back(replay, later, self._follower):
                found["idle-near-horizon"] = held_back
        remedy = _REMEDY.format(min(model.until, model.horizon))
        return {code: f"{message} {remedy}" for code, message in found.items()}


def _day(model: Model, day: float) -> str:
    start = None if model.start is None else model.start.isoformat()
    return when(day if model.horizon < 20 else round(day), start)


def _named(model: Model, name: str) -> str:
    text = model.captions.get(name, Caption()).text
    return f"“{text}”" if text else "the objective" if name == "objective" else name


def _broken(model: Model, check: Check) -> str:
    value, limit = rough(check.values[check.worst]), rough(check.limits[check.worst])
    place = f" for {check.group}" if check.axes else ""
    return (
        f"{_named(model, check.name)} reaches {value}{place} on {_day(model, check.day)}, "
        f"against a limit of {limit}"
    )


class _Follower:
    def __init__(self, model: Model) -> None:
        states = sum(state.initial.size for state in model.states.values())
        most = min(checks.MAX_HORIZON, checks.MAX_STATE_DAYS / max(states, 1))
        more = min(TUNING.followed * model.horizon, most - model.horizon)
        more = more // model.step * model.step if model.step else more
        if more <= 0:
            raise InputError("there is no room to follow the plan.")
        on_states = {name: x for name, x in model.constraints.items() if guards_states(x)}
        totals = {name: reduce_to(term, ()) for name, term in model.outcomes.items()}
        self._model = model.copy(
            horizon=model.horizon + more, constraints=on_states, outcomes=totals
        )
        self._replayer = Replayer(self._model, samples=100, tolerance=TUNING.sequel_tolerance)

    def __call__(self, plan: Plan) -> Replay:
        model = self._model
        schedules = {
            c.name: rested(model, c, plan.schedule(model, c.name), plan.horizon)
            for c in model.decided
        }
        return self._replayer(replace(plan, horizon=model.horizon, schedules=schedules))


def guards_states(limit: Constraint) -> bool:
    """Whether a limit is on the epidemic at any moment, as beds are, and not on what is spent."""
    ops = limit.relation.excess.ops
    lasting = (limit.when == "always" or "peak" in ops) and limit.relation.sense != "=="
    return lasting and bool(ops & {"state", "flow"}) and ops.isdisjoint({"control", "cumulative"})


def _lost_gains(now: Replay, idle: Replay, later: Replay, idle_later: Replay) -> dict[str, str]:
    """For each outcome and the objective whose gain shrinks because the plan's own harm grows."""
    days = later.trajectory.days
    days = np.union1d(days[(days > now.plan.horizon) & (days % 1 == 0)], days[-1])
    days = days[np.isin(days, idle_later.trajectory.days)]
    harms = {
        name: (now.outcome(name), idle.outcome(name), term, 1.0)
        for name, term in later.replayer.outcomes.items()
    }
    if later.replayer.goal is not None:
        costs = np.array(now.cost), np.array(idle.cost)
        harms["objective"] = (*costs, later.replayer.goal, now.model.goal.sign)
    # An outcome that is nothing under both plans still holds floating point's traces.
    said, noise = {}, TUNING.stock_noise * people_in(now.model, None)[0]
    for name, (own, base, term, sign) in harms.items():
        own_later, base_later = (
            sign * x.trajectory.on(term, days)[:, 0] for x in (later, idle_later)
        )
        gain, left = base.sum() - own.sum(), base_later - own_later
        lost = np.nan_to_num(np.minimum(gain - left, own_later - own.sum()))
        if (
            gain > max(TUNING.nearness * abs(base.sum()), noise)
            and lost.max() > TUNING.lost_gain * gain
        ):
            # A peak is that of the whole run, on whatever day it is read.
            at = -1 if "placeholder" in term.ops else int(np.argmax(lost > 0.99 * lost.max()))
            ends = f"only {rough(left[at])}" if left[at] > 0 else f"a loss of {rough(-left[at])}"
            day = _day(now.model, days[at])
            said[_named(now.model, name)] = f"{rough(gain)}, is {ends} by {day}"
    return said


def _held_back(replay: Replay, later: Replay, follower: _Follower) -> str:
    """Whether doses that the last periods leave would gain, were the horizon further off."""
    model, plan = replay.model, replay.plan
    periods = {
        c.name: (s.starts, s.ends) for c in model.decided for s in [plan.schedule(model, c.name)]
    }
    if not model.objective or not all(len(starts) for starts, _ in periods.values()):
        return ""
    decisions = DecisionVector(model, periods)
    vector, first = decisions.vector(plan), np.inf
    above_rest = vector - np.clip(0.0, decisions.lower, decisions.upper)
    totals = {name: above_rest[decisions.table(name)].sum(axis=1) for name in decisions.place}
    if all(given[-1] > TUNING.nearness * given.max() for given in totals.values()):
        return ""
    projection = SupplyProjection(decisions)
    ledger = Ledger(decisions, projection.rows, vector)
    for control in decisions.controls:
        table, given = decisions.table(control.name), totals[control.name]
        active = np.flatnonzero(given > TUNING.nearness * given.max())
        supplied = np.any(projection.ceiling[table] < decisions.upper[table])
        for row in table[active[-1] + 1 :] if supplied and len(active) else ():
            before, people = vector[row].sum(), model.population(control.axes)
            ledger.fill(row, people, np.full(len(row), given.max()), False)
            if vector[row].sum() - before > TUNING.quite_otherwise * given.max():
                first = min(first, decisions.starts[row[0]])
    if first == np.inf:
        return ""
    fuller = decisions.plan(projection.trim(vector))
    gain, soon = later.cost - follower(fuller).cost, replay.cost - replay.replayer(fuller).cost
    if gain <= TUNING.nearness * abs(later.cost) or soon > TUNING.lost_gain * gain:
        return ""
    return (
        f"From {_day(model, first)} doses go unused only because the horizon is near. Giving them "
        f"would improve {_named(model, 'objective')} by {rough(gain)} by "
        f"{_day(model, later.plan.horizon)}."
    )
