"""Whole doses: the nearest plan of whole numbers that keeps the supply and finds its people."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from vaxopt.ocp.arrays import Array, Mask, no_longer_than
from vaxopt.ocp.budget import Budget
from vaxopt.ocp.plan import Plan
from vaxopt.ocp.replay import AGREEMENT, Replay, Replayer
from vaxopt.ocp.schedule import Schedule
from vaxopt.ocp.slots import Slots
from vaxopt.solvers.silence import silenced

# A whole number a day is close enough once a group's typical day has this many doses.
_PLENTY_A_DAY = 200
_MOST_NODES = 200
# The time of HiGHS's presolve grows with the square of the open amounts.
_MOST_PRESOLVED = 20_000


def is_whole(replay: Replay) -> bool:
    whole = [c.name for c in replay.model.controls.values() if c.whole]
    return all(not np.any(replay.plan.schedule(replay.model, name).values % 1) for name in whole)


def rounded(replayer: Replayer, exact: Replay, budget: Budget | None = None) -> Replay | None:
    """The best rounding that keeps every limit, if there is one."""
    if is_whole(exact):
        return exact
    model, plan = exact.model, exact.plan
    periods = {
        c.name: (s.starts, s.ends) for c in model.decided for s in [plan.schedule(model, c.name)]
    }
    if budget is None or not budget.slots.has(periods):
        budget = Budget(Slots(model, periods))

    def rank(replay: Replay) -> tuple[bool, float]:
        return replay.unused > exact.unused * (1 + AGREEMENT) + 0.01, replay.cost

    feasible = []
    for replay in map(replayer, _roundings(budget, plan)):
        if replay.feasible:
            feasible.append(replay)
            if rank(replay) <= (False, exact.cost + AGREEMENT * abs(exact.cost)):
                break
    return min(feasible, key=rank, default=None)


def _roundings(budget: Budget, plan: Plan) -> Iterator[Plan]:
    slots = budget.slots
    vector, whole = slots.vector(plan), slots.each({c.name: c.whole for c in slots.controls}) > 0
    pulsed = slots.each({c.name: c.pulses is not None for c in slots.controls}) > 0
    given = vector[whole & ~pulsed & (vector * slots.lengths > 0.5)]
    scarce = len(given) > 0 and np.median(given) < _PLENTY_A_DAY
    # A period's whole amount may be dealt out over its days, where a whole rate would be too crude.
    crude = scarce or bool(budget.rows.equal.any())
    for dealt in (crude, not crude) if len(given) else (False,):
        units = slots.lengths if dealt else np.ones(len(vector))
        for trace, lean in ((0.03, 0), (0.0, 0), (0.0, -1), (0.0, 1)):
            if (amounts := _nearest_whole(budget, vector, units, whole, trace, lean)) is not None:
                exact = replace(
                    slots.plan(np.where(whole, amounts, vector)), coefficients=plan.coefficients
                )
                yield _dealt(slots, exact) if dealt else exact


def _nearest_whole(
    budget: Budget, vector: Array, units: Array, whole: Mask, trace: float, lean: int
) -> Array | None:
    """Round each amount up or down within the linear limits; with `lean`, one way if it can."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    slots, rows, amounts = budget.slots, budget.rows, vector * units
    low = np.maximum(np.floor(amounts + 1e-6), np.ceil(slots.lower * units - 1e-9))
    high = np.minimum(np.ceil(amounts - 1e-6), np.floor(slots.upper * units + 1e-9))
    low = np.where(whole, np.minimum(low, np.floor(slots.upper * units + 1e-9)), amounts)
    # An interior-point optimum leaves a trace in every slot; those stay empty if they can.
    open_ = np.flatnonzero(whole & (high > low) & (np.abs(amounts) > trace))
    matrix = sparse.csc_array(rows.matrix @ sparse.diags_array(1 / units))
    spare = rows.limit - matrix @ low
    if not len(open_):
        return low
    costs = 1 - 2 * (amounts - low)[open_] - 2 * lean
    if trace:
        # IPOPT stops just short of a limit, which must not cost a round its last dose.
        spent = rows.limit - matrix @ amounts < 1
        pulsed = slots.each({c.name: c.pulses is not None for c in slots.controls})
        costs -= (pulsed * (spent @ matrix > 0))[open_]
    margin = 1e-12 * np.abs(rows.limit) + np.where(
        rows.equal, 0.5 * abs(matrix).max(axis=1).toarray(), 0
    )
    limits = LinearConstraint(
        matrix[:, open_], np.where(rows.equal, spare - margin, -np.inf), spare + margin
    )
    few = len(open_) <= _MOST_PRESOLVED
    # HiGHS prints some debugging lines whatever its options say.
    with silenced():
        found = milp(
            costs,
            integrality=np.ones(len(open_), int),
            bounds=Bounds(0, 1),
            constraints=[limits] if len(rows) else [],
            options={"node_limit": _MOST_NODES, "mip_rel_gap": 0.02, "presolve": few},
        )
    if found.x is None:
        return None
    low[open_] += np.round(found.x)
    return low


def _dealt(slots: Slots, amounts: Plan) -> Plan:
    """Deal each period's amounts out day by day, so that no day's total runs ahead of even."""
    schedules = dict(amounts.schedules)
    for control in slots.controls:
        if control.whole and control.pulses is None:
            planned, days, values = schedules[control.name], [], []
            for start, end, row in zip(planned.starts, planned.ends, planned.values, strict=True):
                edges = no_longer_than(np.array([start, end]), slots.model.step or 1.0)
                count = len(edges) - 1
                # Dose number n, counted through the groups, goes to day `count - 1 - n % count`.
                before = np.append(0, np.cumsum(row))
                handed = np.floor((before + np.arange(count)[:, np.newaxis]) / count)
                days.append(edges[:-1])
                values.append(np.diff(handed, axis=1) / np.round(np.diff(edges), 9)[:, np.newaxis])
            edges = np.append(np.concatenate(days), planned.ends[-1])
            schedules[control.name] = Schedule.between(edges, np.vstack(values))
    return replace(amounts, schedules=schedules)
