"""What shooting builds once for a problem, whatever the mesh."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from vaxopt.ocp.decisions.decision_vector import DecisionVector, Periods
from vaxopt.ocp.decisions.linear import is_linear
from vaxopt.ocp.decisions.supply_projection import SupplyProjection
from vaxopt.ocp.expressions.arrays import Array
from vaxopt.ocp.expressions.expression import leaves
from vaxopt.ocp.model.declarations import Constraint, Control
from vaxopt.ocp.transcription.linear_limits import LinearLimits
from vaxopt.ocp.transcription.prepared_problem import Limit, PreparedProblem, Scales
from vaxopt.ocp.transcription.shooting.control_parameterisation import (
    Share,
    Stepwise,
    parameterisation_of,
)
from vaxopt.ocp.transcription.shooting.rk4_adjoint import Rk4


class ShootingModel:
    """The parts of a shooting transcription that no mesh changes."""

    def __init__(
        self,
        prepared: PreparedProblem,
        scales: Scales,
        form: Callable[[PreparedProblem, Control, Scales], Stepwise] = parameterisation_of,
    ) -> None:
        self.prepared, self.scales, model = prepared, scales, prepared.model
        self.forms = {c.name: form(prepared, c, scales) for c in model.decided}
        self.readings = {reading: self.forms[reading.name] for reading in prepared.system.inputs}
        limits = [
            (limit, scale)
            for limit, scale in zip(prepared.limits, scales.limits, strict=True)
            if not self.is_direct(limit.constraint)
        ] + self._guards()
        self.always, self.dated, self.final = (
            [(limit, scale) for limit, scale in limits if limit.constraint.when == when]
            for when in ("always", "days", "end")
        )
        self.signals = [*(limit.excess for limit, _ in self.always), *prepared.system.peaks]
        instants = [limit.excess for limit, _ in self.dated]
        endings = [prepared.cost, *(limit.excess for limit, _ in self.final), *instants]
        self.rk4 = Rk4(prepared, self.readings, instants, self.signals, endings)
        self._limits: tuple[SupplyProjection, LinearLimits] | None = None

    def limits_on(self, periods: Periods) -> tuple[SupplyProjection, LinearLimits]:
        """All linear limits, and those that are rows. Meshes with the same periods share them."""
        if self._limits is None or not self._limits[0].decisions.has(periods):
            projection = self.prepared.projection_for(DecisionVector(self.prepared.model, periods))
            direct = [i for i, c in enumerate(projection.constraints) if self.is_direct(c)]
            rows = projection.rows.select(np.isin(projection.rows.owner, direct))
            typical = projection.decisions.each(self.scales.controls)
            self._limits = projection, LinearLimits(projection, rows, typical)
        return self._limits

    def is_direct(self, constraint: Constraint) -> bool:
        """Whether a constraint is a straight line in the decisions."""
        model, excess = self.prepared.model, constraint.relation.excess
        used = [model.source_of(leaf).detail.name for leaf in leaves([excess], "control")]
        return is_linear(model, excess) and all(self.forms[name].is_direct for name in used)

    def _guards(self) -> list[tuple[Limit, Array]]:
        system, guards = self.prepared.system, []
        shared = [form.source for form in self.forms.values() if isinstance(form, Share)]
        for name in system.flows.guarded:
            if name not in shared or system.flows.draws(name, False):
                symbol = system.states[name].symbol
                constraint = Constraint(f"{name}.min", symbol >= 0, "always", implicit=True)
                guards.append(
                    (Limit(constraint, -symbol, symbol), self.scales.states[system.place[name]])
                )
        return guards
