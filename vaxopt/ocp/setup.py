"""What both transcriptions need: the lowered problem, a first guess, and scales."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vaxopt.errors import InputError
from vaxopt.ocp.arrays import Array, Mask, merge_days
from vaxopt.ocp.budget import Budget
from vaxopt.ocp.declarations import Constraint, Control
from vaxopt.ocp.expression import Expression, leaves, spread
from vaxopt.ocp.flows import controls_in
from vaxopt.ocp.linear import is_linear
from vaxopt.ocp.model import Model
from vaxopt.ocp.plan import Plan
from vaxopt.ocp.schedule import Schedule
from vaxopt.ocp.slots import Periods, Slots
from vaxopt.ocp.switches import tabulate_switches
from vaxopt.ocp.symbolic import Equations
from vaxopt.ocp.system import System
from vaxopt.ocp.trajectory import Breakdown, Integrator, Trajectory

# IPOPT's default tolerances suit an objective of about this size.
COST_SIZE = 100.0


@dataclass(frozen=True)
class Mesh:
    """When controls may change, and where the dynamics are stepped."""

    periods: Periods
    edges: Array
    degree: int = 3


@dataclass(frozen=True)
class Limit:
    """A constraint that is no linear row, in terms of the state vector."""

    constraint: Constraint
    excess: Expression
    bound: Expression


@dataclass(frozen=True)
class Scales:
    cost: float
    states: Array
    # States that stay at zero whatever the plan, such as those of an empty group.
    empty: Mask
    controls: dict[str, float]
    limits: list[Array]
    peaks: Array


class Setup:
    def __init__(self, declared: Model) -> None:
        self.declared = declared
        self.model = model = tabulate_switches(declared)
        self.budget = Budget(Slots(model))
        smooth = {c.name for c in model.controls.values() if c.form != "stepwise"}
        # Smooth shares add up to 1 by their form.
        implied = {f"{name}_total" for name in smooth if model.controls[name].split}
        nonlinear = [
            self._on_decisions(limit)
            for limit in model.planning_limits()
            if limit.name not in implied
            if not is_linear(model, limit.relation.excess)
            or _decided_in(model, limit.relation.excess) & (smooth | self._dosed_by_share)
        ]
        sides = [(c.relation.excess, c.relation.right) for c in nonlinear]
        wanted = [term for excess, bound in sides for term in (excess, spread(bound, excess.axes))]
        self.system = System(model, [model.goal.sign * model.goal.expression, *wanted])
        self.cost, *lowered = self.system.wanted
        self.limits = list(map(Limit, nonlinear, lowered[::2], lowered[1::2]))
        self.equations = Equations(self.system)
        self._integrator = Integrator(self.equations, tolerance=1e-5, step=model.horizon / 300)
        self.stops = merge_days([], *(c.days for c in nonlinear if c.days is not None))
        if model.horizon_bounds and self._follows_calendar:
            raise InputError(
                "a free horizon cannot go with time tables, pulses, delays or limits on given "
                "days, whose dates would move with it. Fix the horizon, and sweep it instead."
            )
        if model.step and np.any(
            np.abs(np.sin(np.pi * self.system.pulse_days / model.step)) > 1e-6
        ):
            raise InputError(f"a pulse or at() falls between steps of {model.step:g} days.")

    @cached_property
    def _dosed_by_share(self) -> set[str]:
        """Pulses that shooting may decide as shares of those left, making their sums curved."""
        return {c.name for c in self.model.decided if c.pulses is not None}

    @property
    def _follows_calendar(self) -> bool:
        dated = len(self.system.breaks) > 2 or len(self.stops) or self.system.has_jumps
        return bool(dated or any(reading.lag for reading in self.system.inputs))

    def _on_decisions(self, limit: Constraint) -> Constraint:
        """Stepwise controls can meet an equality only once in each of their periods."""
        if limit.when != "always" or limit.relation.sense != "==":
            return limit
        starts = [starts for starts, _ in self.budget.slots.periods.values()]
        return replace(limit, when="days", days=merge_days([], *starts))

    def budget_for(self, slots: Slots) -> Budget:
        return self.budget if self.budget.slots.has(slots.periods) else Budget(slots)

    def edges(self, slots: Slots, mesh: Mesh) -> Array:
        """The mesh's edges, with every day on which something jumps."""
        model = self.model
        if model.step is not None:
            return model.within(np.arange(0, model.horizon, model.step))
        jumps = slots.jumps(list(self.system.inputs))
        return model.within(mesh.edges, self.system.breaks, self.stops, jumps)

    def is_continuous(self, signal: Expression) -> bool:
        """Whether a signal cannot jump: it reads no control, table or pulsed state."""
        states, parameters = self.system.states, self.system.model.parameters
        return not (
            "control" in signal.ops
            or any(parameters[leaf.detail.name].varies for leaf in leaves([signal], "parameter"))
            or any(states[leaf.detail].jump is not None for leaf in leaves([signal], "state"))
        )

    def course(self, plan: Plan, samples: int | Array = 100) -> Trajectory | None:
        """A rough simulation, or None if the model breaks down under this plan."""
        try:
            return Trajectory(self._integrator, plan, self.stops, samples)
        except Breakdown:
            return None

    @cached_property
    def control_sizes(self) -> dict[str, float]:
        slots, sizes = self.budget.slots, {}
        for control in slots.controls:
            place = slots.place[control.name]
            ends = np.abs([slots.lower[place], self.budget.ceiling[place]])
            bounded = np.isfinite(ends).all() and ends.any()
            sizes[control.name] = float(ends.max()) if bounded else self._moving_size(control)
        return sizes

    def _moving_size(self, control: Control) -> float:
        """For a control with no ceiling: how much of it would move everyone over the horizon."""
        model, slots = self.model, self.budget.slots
        driven = [m for m in self.system.flows.movements if control.name in controls_in(m.asked)]
        probe = self.budget.rest.copy()
        idle = self.course(slots.plan(probe)) if driven else None
        if idle is None or idle.system.size == 0:
            return 1.0
        probe[slots.place[control.name]] += 1
        change = 0.0
        for movement in driven:
            if all(leaf.detail in self.system.states for leaf in leaves([movement.asked], "state")):
                with_it, without = idle.under(slots.plan(probe)), idle
                moved = np.abs(with_it.curve(movement.asked) - without.curve(movement.asked))
                times = len(slots.periods[control.name][0]) if movement.pulsed else model.horizon
                change = max(change, float(moved.sum(axis=1).max()) * times)
        people = sum(model.value(c.initial).sum() for c in model.compartments)
        return float(people / change) if 0 < change < np.inf and people else 1.0

    def plan_between_bounds(self, position: Array | float) -> Plan:
        """A plan at `position` (0 to 1) of each slot's range, cut back to the linear limits."""
        slots = self.budget.slots
        size, lower, upper = slots.each(self.control_sizes), slots.lower, slots.upper
        people = {control.name: self.model.population(control.axes) for control in slots.controls}
        share = slots.each({name: count / count.max() for name, count in people.items()})
        low = np.where(np.isfinite(lower), lower, np.minimum(upper, size) - 2 * size)
        open_span = size * np.where(np.isfinite(lower), share, 2)
        span = np.where(np.isfinite(upper) & (self.budget.ceiling >= upper), upper - low, open_span)
        return slots.plan(self.budget.trim(low + position * span))

    @cached_property
    def _probe(self) -> Trajectory | None:
        """A course with every control at work, which shows what can move and how far."""
        rng, slots = np.random.default_rng(0), self.budget.slots
        positions = {
            control.name: rng.uniform(0.55, 0.8, control.size) for control in slots.controls
        }
        return self.course(self.plan_between_bounds(slots.each(positions)))

    def scales(self, guess: Plan, course: Trajectory | None) -> Scales:
        def size(term: Expression, fallback: float = 1.0) -> Array:
            own, probed = (
                np.zeros(term.size) if path is None else path.magnitude(term)
                for path in (course, self._probe)
            )
            found = np.where(own > 1e-3 * probed, own, probed)
            return np.where(found > 0, found, found.max() or fallback)

        system, join = self.system, Slots.join
        empty = np.full(system.size, self._probe is not None)
        for path in (course, self._probe):
            empty &= path is None or ~path.states.any(axis=0)
        limits = []
        for limit in self.limits:
            bound, whole = size(limit.bound, 0.0), size(limit.excess)
            limits.append(np.where(bound > 0, np.maximum(bound, 1e-3 * whole), whole))
        controls = {
            name: max(size_, _largest(guess.schedule(self.model, name)))
            for name, size_ in self.control_sizes.items()
        }
        return Scales(
            cost=float(size(self.cost)[0]) / COST_SIZE,
            states=join([_at_least(size(state.symbol), 1e-4) for state in system.states.values()]),
            empty=empty & self._integrator.is_people,
            controls=controls,
            limits=limits,
            peaks=join([size(peak) for peak in system.peaks]),
        )


def _at_least(sizes: Array, share: float) -> Array:
    return np.asarray(np.maximum(sizes, share * sizes.max()))


def _largest(schedule: Schedule) -> float:
    return float(np.abs(schedule.values).max(initial=0))


def _decided_in(model: Model, term: Expression) -> set[str]:
    return {model.source_of(leaf).detail.name for leaf in leaves([term], "control")}
