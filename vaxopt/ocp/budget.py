"""What the bounds and linear limits leave to give out."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from vaxopt.ocp.arrays import Array, Indices
from vaxopt.ocp.linear import is_linear, least, linear_rows
from vaxopt.ocp.plan import Plan
from vaxopt.ocp.slots import Slots


class Budget:
    def __init__(self, slots: Slots) -> None:
        self.slots = slots
        limits = slots.model.planning_limits()
        self.constraints = [c for c in limits if is_linear(slots.model, c.relation.excess)]
        self.rows = linear_rows(slots, self.constraints)
        # What a control comes to when nothing is given.
        self.rest: Array = np.clip(0.0, slots.lower, slots.upper)
        self._using = sparse.csr_array(self.rows.matrix.maximum(0))
        self._using.eliminate_zeros()

    @cached_property
    def _columns(self) -> sparse.csc_array:
        return sparse.csc_array(self.rows.matrix)

    @cached_property
    def _freed_until(self) -> Array:
        """For each row, the last day on which a slot can make more room in it."""
        entries = self.rows.matrix.tocoo()
        last = np.full(len(self.rows), -np.inf)
        freeing = entries.data < 0
        np.maximum.at(last, entries.row[freeing], self.slots.starts[entries.col[freeing]])
        return last

    @cached_property
    def ceiling(self) -> Array:
        """The most that each slot could take, were it alone to take any."""
        slots, entries = self.slots, self._using.tocoo()
        spare = self.rows.limit - least(self.rows.matrix, slots.lower, slots.upper)
        most = slots.upper.copy()
        with np.errstate(invalid="ignore"):
            room = slots.lower[entries.col] + spare[entries.row] / entries.data
        np.fmin.at(most, entries.col, room)
        return np.maximum(most, slots.lower)

    def trim(self, vector: Array) -> Array:
        """Scale back whatever overdraws a limit, so that not even a rounding error does."""
        base = np.where(np.isfinite(self.slots.lower), self.slots.lower, self.rest)
        vector = np.clip(vector, self.slots.lower, self.slots.upper)
        entries = self._using.tocoo()
        for _ in range(30):
            over = np.where(self.rows.equal, 0, self.rows.matrix @ vector - self.rows.limit)
            used = self._using @ np.maximum(vector - base, 0)
            short = (over > 0) & (used > 0)
            if not short.any():
                break
            kept = np.where(short, (1 - over / np.where(short, used, 1)) * (1 - 1e-13), 1)
            factor = np.ones(len(vector))
            np.minimum.at(factor, entries.col, np.maximum(kept, 0)[entries.row])
            vector = np.where(vector > base, base + (vector - base) * factor, vector)
        return vector

    def trimmed(self, plan: Plan) -> Plan:
        """A plan on these slots' periods, stretched or not, with its values trimmed."""
        slots = self.slots
        vector = self.trim(slots.join([plan.schedules[name].values for name in slots.periods]))
        held = {name: plan.schedules[name].holding(vector[at]) for name, at in slots.place.items()}
        return replace(plan, schedules=held)

    def fill(
        self, vector: Array, chosen: Indices, weights: Array, most: Array, ranked: bool
    ) -> None:
        """Raise the `chosen` slots, which share a period, as far as the limits let them.

        They rise in proportion to `weights`, or if `ranked` one by one from the heaviest down.
        """
        uses, spare = self._uses(vector, chosen)
        room = np.maximum(np.minimum(self.slots.upper[chosen], most) - vector[chosen], 0)
        share = _in_turn if ranked else _in_proportion
        vector[chosen] += share(uses, spare, np.nan_to_num(weights), room)

    def room(self, vector: Array, chosen: Indices) -> Array:
        """How far each of the `chosen` slots could rise, were it alone to."""
        uses, spare = self._uses(vector, chosen)
        room, entries = self.slots.upper[chosen] - vector[chosen], uses.tocoo()
        np.minimum.at(room, entries.col, spare[entries.row] / entries.data)
        return np.asarray(room)

    def _uses(self, vector: Array, chosen: Indices) -> tuple[sparse.csc_array, Array]:
        """What the chosen slots take from the rows that bind them, and what those have to spare."""
        block = self._columns[:, chosen]
        # A row that later slots can still relieve, such as a deadline, does not bind yet.
        binding = self._freed_until <= self.slots.starts[chosen[0]]
        rows = np.unique(block.indices[binding[block.indices] & (block.data > 0)])
        uses = sparse.csc_array(sparse.csr_array(block)[rows].maximum(0))
        uses.eliminate_zeros()
        spare = np.maximum(self.rows.limit[rows] - (self.rows.matrix @ vector)[rows], 0)
        return uses, spare


def _in_turn(uses: sparse.csc_array, spare: Array, weights: Array, room: Array) -> Array:
    given = np.zeros(len(room))
    for slot in np.argsort(-weights, kind="stable"):
        entries = slice(uses.indptr[slot], uses.indptr[slot + 1])
        rows, amounts = uses.indices[entries], uses.data[entries]
        amount = (spare[rows] / amounts).min(initial=room[slot])
        if 0 < amount < np.inf:
            given[slot] = amount
            spare[rows] -= amounts * amount
    return given


def _in_proportion(uses: sparse.csc_array, spare: Array, weights: Array, room: Array) -> Array:
    # A row about one slot alone is just less room, which saves a round for each.
    entries = uses.tocoo()
    own = np.bincount(entries.row, minlength=len(spare))[entries.row] == 1
    np.minimum.at(room, entries.col[own], spare[entries.row[own]] / entries.data[own])
    shared = np.setdiff1d(np.arange(len(spare)), entries.row[own])
    by_row, spare = sparse.csr_array(uses)[shared], spare[shared]
    given, rising = np.zeros(len(room)), (weights > 0) & (room > 0)
    while rising.any():
        speed = np.where(rising, weights, 0)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            until_spent = np.where(by_row @ speed > 0, spare / (by_row @ speed), np.inf)
            until_full = np.where(rising, (room - given) / speed, np.inf)
        time = until_spent.min(initial=np.inf)
        if (full := rising & (until_full <= time) & np.isfinite(until_full)).any():
            # Filling these only leaves more for the others, so they can be settled together.
            spare = np.maximum(spare - by_row @ np.where(full, room - given, 0), 0)
            given[full] = room[full]
            rising &= ~full
        elif np.isfinite(time):
            stopped = rising & (by_row.T @ (until_spent <= time) > 0)
            spare = np.maximum(spare - by_row @ np.where(stopped, speed * time, 0), 0)
            given[stopped] = speed[stopped] * time
            rising &= ~stopped
        else:
            break
    return given
