"""What shooting builds once for a problem, whatever the mesh."""

from __future__ import annotations

from collections.abc import Callable

from vaxopt.ocp.arrays import Array
from vaxopt.ocp.declarations import Constraint, Control
from vaxopt.ocp.expression import leaves
from vaxopt.ocp.feeds import Share, Stepwise, feed_for
from vaxopt.ocp.linear import is_linear
from vaxopt.ocp.marching import Stepper
from vaxopt.ocp.setup import Limit, Scales, Setup


class Shooter:
    """The parts of a shooting transcription that no mesh changes."""

    def __init__(
        self,
        setup: Setup,
        scales: Scales,
        feed: Callable[[Setup, Control, Scales], Stepwise] = feed_for,
    ) -> None:
        self.setup, self.scales, model = setup, scales, setup.model
        self.feeds = {c.name: feed(setup, c, scales) for c in model.decided}
        self.readings = {reading: self.feeds[reading.name] for reading in setup.system.inputs}
        limits = [
            (limit, scale)
            for limit, scale in zip(setup.limits, scales.limits, strict=True)
            if not self.is_direct(limit.constraint)
        ] + self._guards()
        self.always, self.dated, self.final = (
            [(limit, scale) for limit, scale in limits if limit.constraint.when == when]
            for when in ("always", "days", "end")
        )
        self.signals = [*(limit.excess for limit, _ in self.always), *setup.system.peaks]
        instants = [limit.excess for limit, _ in self.dated]
        endings = [setup.cost, *(limit.excess for limit, _ in self.final), *instants]
        self.stepper = Stepper(setup, self.readings, instants, self.signals, endings)

    def is_direct(self, constraint: Constraint) -> bool:
        """Whether a constraint is a straight line in the decisions."""
        model, excess = self.setup.model, constraint.relation.excess
        used = [model.source_of(leaf).detail.name for leaf in leaves([excess], "control")]
        return is_linear(model, excess) and all(self.feeds[name].is_direct for name in used)

    def _guards(self) -> list[tuple[Limit, Array]]:
        system, guards = self.setup.system, []
        shared = [feed.source for feed in self.feeds.values() if isinstance(feed, Share)]
        for name in system.flows.guarded:
            if name not in shared or system.flows.draws(name, False):
                symbol = system.states[name].symbol
                constraint = Constraint(f"{name}.min", symbol >= 0, "always", implicit=True)
                guards.append(
                    (Limit(constraint, -symbol, symbol), self.scales.states[system.place[name]])
                )
        return guards
