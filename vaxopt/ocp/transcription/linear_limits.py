"""The linear rows as an NLP takes them: scaled, and without the decisions that they pin."""

from __future__ import annotations

import copy
import operator

import numpy as np

from vaxopt.ocp.decisions.decision_vector import DecisionVector
from vaxopt.ocp.decisions.linear import LinearRows, linear_rows
from vaxopt.ocp.decisions.running_matrix import RunningMatrix
from vaxopt.ocp.decisions.supply_projection import SupplyProjection
from vaxopt.ocp.expressions.arrays import Array, Indices, Mask
from vaxopt.ocp.transcription.nlp import Meaning
from vaxopt.tuning import TUNING


class LinearLimits:
    """`lower` and `upper` are the decisions' bounds, made equal wherever one value is left.

    An interior-point method needs an inside. So a row that only pinned decisions enter, and that
    holds, is `idle`: no solver sees it. Any other that leaves no room gets a little `slack`, which
    `SupplyProjection.trim` takes back.
    """

    def __init__(self, projection: SupplyProjection, rows: LinearRows, typical: Array) -> None:
        self.rows, self.decisions, self.typical = rows, projection.decisions, typical
        self.constraints = projection.constraints
        self.lower, self.upper = _pinned_bounds(rows, self.decisions, typical)
        self.size = _sizes(rows, projection.ceiling, typical)
        spare = rows.limit - rows.matrix.least(self.lower, self.upper)
        holds = np.where(rows.equal, np.abs(spare), -spare) <= TUNING.meeting * self.size
        self.idle: Mask = holds & (rows.matrix.count(~self.pinned[rows.matrix.column]) == 0)
        # Taking back more than a trace of a dose could leave no whole plan nearby.
        most = 0.01 if any(control.whole for control in self.decisions.controls) else np.inf
        room = TUNING.interior * self.size
        # While a shelf is empty, the least that must be discarded is also the most that can be.
        cramped = (spare < room) | rows.forcing(self.decisions.discards)
        self.slack: Array = np.where(~rows.equal & cramped, np.minimum(room, most), 0)
        self._moved: tuple[Indices, Array, RunningMatrix] | None = None

    def over(self, column_of: Indices, weights: Array) -> RunningMatrix:
        """The rows over other variables, which are mostly those that were last asked for."""
        if not (self._moved and all(map(np.array_equal, self._moved[:2], (column_of, weights)))):
            self._moved = column_of, weights, self.rows.matrix.moved(column_of, weights)
        return self._moved[2]

    @property
    def pinned(self) -> Mask:
        return self.lower >= self.upper

    def meanings(self, where: Indices) -> list[Meaning]:
        rows = self.rows
        return [
            Meaning(constraint, where[own], rows.day[own], rows.element[own], self.size[own])
            for owner, constraint in enumerate(self.constraints)
            if (own := rows.owner == owner).any()
        ]

    def revalued(self, decisions: DecisionVector) -> LinearLimits:
        """The same rows and pins, with other values of the parameters."""
        other, before = copy.copy(self), self.decisions
        other.decisions = decisions
        excesses = [limit.relation.excess for limit in self.constraints]
        old, new = (each.model.parameters_in(*excesses) for each in (before, decisions))
        if not all(map(operator.is_, old, new)):
            other.rows = linear_rows(decisions, self.constraints, False).select(self.rows.origin)
            other._moved = None
        # A decision that is pinned against a bound moves with it, unless the bounds part.
        on_bounds = self.lower == before.lower, self.lower == before.upper
        pins = np.select(on_bounds, [decisions.lower, decisions.upper], self.lower)
        held = self.pinned & (before.lower < before.upper)
        other.lower, other.upper = np.where(held, pins, [decisions.lower, decisions.upper])
        return other


def _pinned_bounds(
    rows: LinearRows, decisions: DecisionVector, typical: Array
) -> tuple[Array, Array]:
    lower, upper = decisions.lower.copy(), decisions.upper.copy()
    # Of a control that its limits leave nothing, the size is that of the range declared for it.
    declared = np.nan_to_num(upper - lower, posinf=0)
    widest = {name: declared[place].max(initial=0) for name, place in decisions.place.items()}
    near = TUNING.meeting * np.maximum(typical, decisions.each(widest))
    for _ in range(TUNING.pinning_rounds):
        low, high = rows.tightened(lower, upper)
        met = (np.abs(high - low) <= near) & (lower < upper)
        if not met.any():
            break
        lower[met] = upper[met] = np.clip(np.clip(0.0, low, high), lower, upper)[met]
    return lower, upper


def _sizes(rows: LinearRows, ceiling: Array, typical: Array) -> Array:
    weights = abs(rows.matrix)
    reach, full = weights @ np.minimum(typical, np.abs(ceiling) + 1e-6 * typical), weights @ typical
    size = np.where(rows.limit != 0, np.maximum(np.abs(rows.limit), 1e-6 * reach), reach)
    size = np.where(reach > 1e-5 * full, size, full)
    return np.where(size > 0, size, 1.0)
