"""The independent check of a plan: what it achieves, and whether it keeps every limit."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vaxopt.ocp.decisions.choices import choices_in
from vaxopt.ocp.decisions.linear import is_linear, is_supply
from vaxopt.ocp.decisions.one_off import decided, is_shaped
from vaxopt.ocp.decisions.plan import Plan, bounds
from vaxopt.ocp.dynamics.discrete_time import falls_between_steps
from vaxopt.ocp.dynamics.dose_size import people_in
from vaxopt.ocp.dynamics.flows import controls_in
from vaxopt.ocp.dynamics.switches import tabulate_switches
from vaxopt.ocp.dynamics.symbolic import Equations
from vaxopt.ocp.dynamics.system import System
from vaxopt.ocp.expressions.arrays import Array, merge_days
from vaxopt.ocp.expressions.axes import Axes, label_of, union
from vaxopt.ocp.expressions.expression import SUMMARIES, Expression, Relation, leaves, spread
from vaxopt.ocp.expressions.wording import figure
from vaxopt.ocp.model.declarations import Constraint, Control
from vaxopt.ocp.model.model import Model
from vaxopt.ocp.simulation.choice_checks import choice_misses
from vaxopt.ocp.simulation.integrator import Integrator
from vaxopt.ocp.simulation.overdraw import refuse_overdraw
from vaxopt.ocp.simulation.trajectory import Breakdown, Trajectory
from vaxopt.tuning import TUNING


@dataclass(frozen=True)
class Check:
    """One constraint under one plan. Arrays have a row for each day and a column for each group."""

    name: str
    sense: str
    axes: Axes
    days: Array
    values: Array
    limits: Array
    # Past the limit where positive; as a share of the limit's size.
    relative: Array
    excess: Array
    tolerance: float = TUNING.agreement
    implicit: bool = False
    # How to word a miss, if not as that of a limit: with `value`, `limit`, `day` and `place`.
    wording: str = ""

    @cached_property
    def worst(self) -> tuple[int, int]:
        row, element = np.unravel_index(np.argmax(self.relative), self.relative.shape)
        return int(row), int(element)

    @property
    def holds(self) -> bool:
        return bool(self.relative[self.worst] <= self.tolerance)

    @property
    def violation(self) -> float:
        return float(np.nan_to_num(self.excess).max(initial=0.0))

    @property
    def binding(self) -> Array:
        """For each day, whether some group is at its limit. Nothing against nothing is not."""
        idle = (self.values == 0) & (self.limits == 0) & (self.sense != "==")
        # Early on, a running total is small beside its last limit, but may have room to spare.
        roomy = (self.limits != 0) & (self.excess < -10 * TUNING.nearness * np.abs(self.limits))
        return np.asarray(((self.relative > -TUNING.nearness) & ~idle & ~roomy).any(axis=1))

    @property
    def day(self) -> float:
        return float(self.days[self.worst[0]])

    @property
    def group(self) -> str:
        return label_of(self.axes, self.worst[1])

    def describe(self) -> str:
        place = f" for {self.group}" if self.axes else ""
        if self.wording:
            value, limit = figure(self.values[self.worst]), figure(self.limits[self.worst])
            said = self.wording.format(value=value, limit=limit, day=f"{self.day:.4g}", place=place)
            return f"{self.name}: {said}"
        return (
            f"{self.name} is {figure(self.values[self.worst])} on day {self.day:.4g}{place}, "
            f"which misses its limit of {figure(self.limits[self.worst])} "
            f"by {figure(self.excess[self.worst])}"
        )


def _sides(relation: Relation) -> list[Expression]:
    axes = union([relation.left.axes, relation.right.axes])
    return [spread(relation.left, axes), spread(relation.right, axes)]


class Replayer:
    """Replays plans for one model. It shares the equations with the NLP, but no mesh."""

    def __init__(
        self,
        model: Model,
        samples: int = 1000,
        plan: Plan | None = None,
        tolerance: float = TUNING.replay_tolerance,
    ) -> None:
        """With `plan`, it serves that one, which may shape the run or change between its steps."""
        self._declared, self.samples = model, samples
        planned = None if plan is None else plan.schedules
        self._is_shaped, model = is_shaped(model), model.ending_at(model.horizon)
        model = decided(model, plan) if plan is not None and self._is_shaped else model
        self.model = model = tabulate_switches(model, planned)
        self.limits = model.limits()
        goal = [] if model.objective is None else [model.objective.expression]
        sides = [side for limit in self.limits for side in _sides(limit.relation)]
        wanted = [
            *goal,
            *sides,
            *(term for term, _ in model.curves.values()),
            *model.outcomes.values(),
        ]
        self.system = System(model, wanted, exact=True)
        lowered = iter(self.system.wanted)
        self.goal = next(lowered) if goal else None
        self.sides = [(next(lowered), next(lowered)) for _ in self.limits]
        self.curves = {name: next(lowered) for name in model.curves}
        self.outcomes = dict(zip(model.outcomes, lowered, strict=True))
        self.stops = merge_days([], *(c.days for c in self.limits if c.days is not None))
        self.integrator = Integrator(Equations(self.system), tolerance)
        # Replays that several callers need, by name.
        self.kept: dict[str, Replay | None] = {}

    @cached_property
    def choices(self) -> list[Control]:
        return [self.model.controls[c.name] for c in choices_in(self._declared, few_doses=False)]

    def __call__(self, plan: Plan) -> Replay:
        if plan.horizon != self.model.horizon:
            return Replayer(self._declared.ending_at(plan.horizon))(plan)
        if self._is_shaped or falls_between_steps(self.model, plan.schedules):
            own = Replayer(self._declared, self.samples, plan)
            own.kept = self.kept
            return Replay(own, plan)
        return Replay(self, plan)

    def in_steps(self, step: float, plan: Plan) -> Trajectory:
        """The course of a plan with another step."""
        other = Replayer(self._declared.copy(step=step), plan=plan)
        return Trajectory(other.integrator, plan, other.stops)


class Replay:
    def __init__(self, replayer: Replayer, plan: Plan) -> None:
        self.model, self.plan, self.replayer = replayer.model, plan, replayer
        self.trajectory = Trajectory(replayer.integrator, plan, replayer.stops, replayer.samples)
        refuse_overdraw(self.trajectory, lambda step: replayer.in_steps(step, plan))
        self.objective = None if replayer.goal is None else float(self._end(replayer.goal)[0])

    def _end(self, term: Expression) -> Array:
        values = self.trajectory.end(term)
        if not np.isfinite(values).all():
            raise Breakdown(f"{term!r} has no finite value. Look for a division by zero or log(0).")
        return values

    @property
    def cost(self) -> float:
        """The objective, signed so that less is better."""
        return 0.0 if self.objective is None else self.model.goal.sign * self.objective

    @cached_property
    def outcomes(self) -> dict[str, float]:
        """Each outcome by name; one that differs by group as `name[label]`."""
        unused = {f"unused_{name}": total for name, total in self.trajectory.system.unused.items()}
        named = self.replayer.outcomes
        return {
            f"{name}[{label_of(term.axes, i)}]" if term.axes else name: float(value)
            for name, term in {
                **named,
                **{k: v for k, v in unused.items() if k not in named},
            }.items()
            for i, value in enumerate(self.trajectory.end(term))
        }

    def course(self, name: str, days: Array) -> Array:
        """A state or a curve on whole days: a row a day, a column an element."""
        if name in self.model.states:
            return self.trajectory.on(self.model.states[name].symbol, days)
        values = self.trajectory.on(self.replayer.curves[name], days)
        if (window := self.model.curves[name][1]) is None:
            return values
        return np.asarray(values - np.interp(days - window, days, values[:, 0])[:, np.newaxis])

    def outcome(self, name: str) -> Array:
        return self._end(self.replayer.outcomes[name])

    @cached_property
    def checks(self) -> list[Check]:
        """The named constraints, and any bound that the plan breaks."""
        model, pairs = self.model, zip(self.replayer.limits, self.replayer.sides, strict=True)
        checks = [self._check(limit, *sides) for limit, sides in pairs]
        checks += [check for control in model.controls.values() for check in self._bounds(control)]
        checks += [
            Check(**miss, tolerance=TUNING.rounding_trace, implicit=True)
            for control in self.replayer.choices
            for miss in choice_misses(model, control, *self._planned(control))
        ]
        people = sum(model.value(c.initial).sum() for c in model.compartments)
        for compartment in model.compartments:
            values = self.trajectory.curve(compartment.symbol)
            if values.min() < 0:
                size = max(np.abs(values).max(), 1e-6 * people)
                checks.append(
                    _bound(
                        compartment.name,
                        ">=",
                        compartment.axes,
                        self.trajectory.days,
                        values,
                        0 * values,
                        size,
                    )
                )
        return [check for check in checks if not (check.implicit and check.holds)]

    def as_given(self) -> Replay:
        """The same for a plan from elsewhere, which rounding may have taken just past a supply."""
        lenient = copy.copy(self)
        lenient.checks = [
            replace(check, tolerance=np.inf) if self._is_rounding(check) else check
            for check in self.checks
        ]
        return lenient

    def _is_rounding(self, check: Check) -> bool:
        """Whether a supply is passed by no more than a fraction of a dose."""
        model, limit = self.model, self.model.constraints.get(check.name)
        if check.holds or limit is None or not is_supply(model, limit.relation):
            return False
        if all(model.controls[name].whole for name in controls_in(limit.relation.excess)):
            slight = check.violation < 0.5 or check.relative[check.worst] <= TUNING.agreement
        else:
            in_heads = people_in(model, None)[0] >= TUNING.head_count
            slight = check.relative[check.worst] <= (
                TUNING.agreement if in_heads else TUNING.rounding_trace
            )
        return bool(slight and check.violation < 1 and np.isfinite(check.relative).all())

    @property
    def broken(self) -> list[Check]:
        return [check for check in self.checks if not check.holds]

    @property
    def feasible(self) -> bool:
        return not self.broken

    @property
    def verdict(self) -> str:
        broken = ", ".join(check.name for check in self.broken)
        return f"breaks {broken}" if broken else "keeps every limit"

    @property
    def strain(self) -> float:
        """How badly the limits are broken, each as a share of its size."""
        return sum(float(check.relative[check.worst]) for check in self.broken)

    @property
    def unused(self) -> float:
        """How much of the controls found nobody left."""
        totals = self.trajectory.system.unused.values()
        return sum(float(self.trajectory.end(total)[0]) for total in totals)

    def size_of(self, name: str) -> float:
        """A yardstick for a limit, from the groups that break it: others may have no real one."""
        path, limits = self.trajectory, self.replayer.limits
        left, right = self.replayer.sides[[limit.name for limit in limits].index(name)]
        sizes = np.maximum(path.magnitude(right), 0.1 * path.magnitude(left))
        missed = [(c.relative > c.tolerance).any(axis=0) for c in self.broken if c.name == name]
        return float(sizes[missed[0] if missed else []].max(initial=0) or sizes.max() or 1.0)

    def _is_straight(self, limit: Constraint) -> bool:
        """Whether a limit's sides run straight from each jump to the next."""
        excess = limit.relation.excess
        bends = excess.ops & {"time", "running_peak"}
        return not bends and is_linear(self.model, excess)

    def _check(self, limit: Constraint, left: Expression, right: Expression) -> Check:
        path, sense = self.trajectory, limit.relation.sense
        supply = is_supply(self.model, limit.relation)
        if len(path.days) * left.size > TUNING.numbers_at_once and self._is_straight(limit):
            path = path.outline()
        if limit.when == "always":
            days, values, limits = path.days, path.curve(left), path.curve(right)
        else:
            days = (
                path.edges[-1:] if limit.days is None else limit.days[limit.days <= path.edges[-1]]
            )
            values, limits = path.on(left, days), path.on(right, days)
            if limit.relation.excess.ops & SUMMARIES == {"at"}:
                days = np.array([max(x.detail for x in leaves([limit.relation.excess], "at"))])
        excess = limit.relation.sign * (values - limits)
        if sense == "==":
            excess = np.abs(excess)
        elif limit.when == "always" and not supply:
            excess = path.crests(excess)
            values = limits + limit.relation.sign * excess
        largest = np.nan_to_num(np.abs(limits)).max(axis=0)
        size = np.maximum(np.abs(limits), largest * (1 if supply else 1e-2))
        if not largest.all():
            size = np.where(largest > 0, size, path.magnitude(left))
        size = np.maximum(size, max(1e-6 * np.nan_to_num(size).max(), 1e-300))
        relative = np.nan_to_num(excess / size, nan=np.inf)
        tolerance = TUNING.supply_tolerance if supply else TUNING.agreement
        return Check(
            limit.name,
            sense,
            left.axes,
            days,
            values,
            limits,
            relative,
            excess,
            tolerance,
            limit.implicit,
        )

    def _planned(self, control: Control) -> tuple[Array, Array, Array]:
        """The starts, ends and values of the stretches in which a control and its bounds hold."""
        planned = self.plan.schedule(self.model, control.name)
        if control.pulses is None:
            edges = self.model.within(
                planned.jumps,
                self.model.rests_from(control),
                self.model.jumps(b for b in (control.min, control.max) if b is not None),
            )
            starts, ends = edges[:-1], edges[1:]
        else:
            starts = ends = merge_days(planned.starts, self.model.periods(control)[0])
        return starts, ends, planned.at(starts)

    def _bounds(self, control: Control) -> list[Check]:
        starts, ends, values = self._planned(control)
        low, high = bounds(self.model, control, starts, ends)
        size = max(
            np.abs(part[np.isfinite(part)]).max(initial=1e-300) for part in (values, low, high)
        )
        return [
            _bound(control.name, sense, control.axes, starts, values, bound, size)
            for sense, bound in ((">=", low), ("<=", high))
            if len(starts) and np.isfinite(bound).any()
        ]


def _bound(
    name: str, sense: str, axes: Axes, days: Array, values: Array, limits: Array, size: float
) -> Check:
    excess = values - limits if sense == "<=" else limits - values
    name += ".max" if sense == "<=" else ".min"
    return Check(name, sense, axes, days, values, limits, excess / size, excess, implicit=True)
