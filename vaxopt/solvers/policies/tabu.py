"""The tabu search of Hazard-Valdés and Montero (2023), for any supply shared among groups."""

from __future__ import annotations

import copy
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vaxopt.errors import InputError, unknown
from vaxopt.ocp.decisions.plan import Plan
from vaxopt.ocp.expressions.arrays import Array
from vaxopt.ocp.model.model import Model
from vaxopt.ocp.problem.problem import Problem, model_of
from vaxopt.ocp.simulation.deadline import check_deadline
from vaxopt.solvers.policies.lookahead import Lookahead
from vaxopt.solvers.policies.rounds import Rounds, Turn
from vaxopt.solvers.runtime.options import count

STARTS = ("all-to-one", "inner", "outer", "mixed", "equity")
SCORINGS = ("round", "horizon")
_MOVE_ODDS = {"give": 0.8, "swap": 0.1, "invert": 0.1}
_PAIRS_TRIED = 5
_TABU_SHARE = 0.2

Pair = tuple[int, int]


@dataclass(frozen=True, kw_only=True)
class Tabu:
    """A policy that plans one round at a time, by moving doses between pairs of groups.

    This is the tabu search of Hazard-Valdés and Montero. It takes one control, by group.

    Args:
        start: A round's first plan: "all-to-one", "inner", "outer", "mixed" or "equity".
        scoring: "round" scores a plan over its own round, as in the paper; "horizon" to the end,
            with later rounds given pro rata.
        iterations: The most moves in a round.
        patience: The moves without a gain after which a round ends.

    Examples:
        >>> vx.simulate(problem, policy=vx.Tabu(iterations=10), seed=1).status
        'feasible'
    """

    start: str = "all-to-one"
    scoring: str = "round"
    iterations: int = 100
    patience: int = 30

    def __post_init__(self) -> None:
        if self.start not in STARTS:
            raise unknown("tabu start", self.start, STARTS)
        if self.scoring not in SCORINGS:
            raise unknown("tabu scoring", self.scoring, SCORINGS)
        count(self.iterations, "iterations", 0, 10**6)
        count(self.patience, "patience", 1, 10**6)

    def __call__(self, problem: Problem, rng: np.random.Generator) -> Plan:
        return repeatable(self)(problem, rng)

    def _plan(self, rounds: Rounds, lookahead: Lookahead, rng: np.random.Generator) -> Plan:
        model, [control, *others] = rounds.model, rounds.controls
        if others or control.size < 2:
            raise InputError("the tabu search needs exactly one control, which differs by group.")
        if control.levels is not None or control.lot:
            raise InputError(
                f"the tabu search moves any amount, but {control.name} comes in levels or lots. "
                "Use the policy best-order, or a rule."
            )
        days, table = (
            rounds.decisions.periods[control.name][0],
            rounds.decisions.table(control.name),
        )
        last_round = 2 * days[-1] - days[-2] if len(days) > 1 else model.horizon
        ends = np.append(days[1:], min(last_round, model.horizon))
        for k, turn in enumerate(rounds):
            if not rounds.has_room(turn):
                continue
            floor = rounds.vector[turn.decisions].copy()
            ceiling = np.minimum(rounds.ledger.room(turn.decisions) + floor, rounds.takers(turn))
            rounds.fill(turn, self._first_weights(model, turn, rng), self.start == "all-to-one")
            ahead, until = rounds.ledger.copy(), ends[k]
            if self.scoring == "horizon":
                until, people = model.horizon, model.population(control.axes)
                for later in table[k + 1 :]:
                    check_deadline()
                    ahead.fill(later, people, np.full(len(later), np.inf), False)
            lookahead.begin(turn, ahead.vector, until)
            search = _Search(lookahead, floor, np.maximum(ceiling, floor), control.whole, rng)
            rounds.ledger.put(turn.decisions, search.run(rounds.vector[turn.decisions], self))
        return rounds.plan

    def _first_weights(self, model: Model, turn: Turn, rng: np.random.Generator) -> Array:
        size, axes = turn.control.size, turn.control.axes
        if self.start in ("all-to-one", "equity"):
            return rng.random(size)
        square = (*axes, axes[0].flipped())
        matrices = [p.symbol for p in model.parameters.values() if p.axes == square]
        if not matrices:
            raise InputError(f"the start {self.start!r} needs a matrix between the groups.")
        moving = (
            model.value(matrices[0]).reshape(size, size) * model.population(axes)[:, np.newaxis]
        )
        np.fill_diagonal(moving, 0)
        inner, outer = moving.sum(axis=0), moving.sum(axis=1)
        weights: Array = {"inner": inner, "outer": outer, "mixed": inner + outer}[self.start]
        return weights + 1e-12


def repeatable(tabu: Tabu) -> Callable[[Problem, np.random.Generator], Plan]:
    """The same for many runs on one problem, which share the work of posing it."""
    posed: list[Lookahead] = []

    def run(problem: Problem, rng: np.random.Generator) -> Plan:
        rounds = Rounds(model_of(problem))
        posed[:] = posed or [Lookahead(rounds.model, rounds.decisions)]
        return tabu._plan(rounds, copy.copy(posed[0]), rng)

    return run


@dataclass
class _Search:
    lookahead: Lookahead
    floor: Array
    ceiling: Array
    whole: bool
    rng: np.random.Generator

    def run(self, doses: Array, settings: Tabu) -> Array:
        tabu: deque[Pair] = deque(maxlen=max(round(_TABU_SHARE * len(doses)), 1))
        cost = float(self.lookahead.costs(doses[np.newaxis])[0])
        best, least, idle = doses, cost, 0
        moves = self.rng.choice(list(_MOVE_ODDS), settings.iterations, p=list(_MOVE_ODDS.values()))
        for move in moves:
            pairs, plans = self._give(doses) if move == "give" else self._reorder(doses, move)
            fits = np.all((plans >= self.floor) & (plans <= self.ceiling * (1 + 1e-12)), axis=1)
            allowed = [i for i, fit in enumerate(fits.tolist()) if fit and pairs[i] not in tabu]
            if allowed:
                choice, cost = self._pick(plans[allowed], cost if move == "give" else -np.inf)
                doses = plans[allowed[choice]]
                tabu.append(pairs[allowed[choice]])
            best, least, idle = (doses, cost, 0) if cost < least else (best, least, idle + 1)
            if idle >= settings.patience:
                break
        return best

    def _pick(self, plans: Array, to_beat: float) -> tuple[int, float]:
        """The first plan that beats a cost, or else the best."""
        costs: list[float] = []
        while len(costs) < len(plans):
            check_deadline()
            batch = plans[len(costs) : len(costs) + self.lookahead.batch]
            for cost in self.lookahead.costs(batch).tolist():
                if cost < to_beat:
                    return len(costs), cost
                costs.append(cost)
        return costs.index(min(costs)), min(costs)

    def _give(self, doses: Array) -> tuple[list[Pair], Array]:
        """One group gives some of its doses to each other group in turn."""
        donors = np.flatnonzero(doses > self.floor)
        if not len(donors):
            return [], np.zeros((0, len(doses)))
        donor = int(donors[self.rng.integers(len(donors))])
        spare = doses[donor] - self.floor[donor]
        amount = spare * (1 - self.rng.random())
        takers = self.rng.permutation(len(doses) - 1)
        takers += takers >= donor
        amounts = np.minimum(
            min(np.ceil(amount), spare) if self.whole else amount, (self.ceiling - doses)[takers]
        )
        takers, amounts = takers[amounts > 0], amounts[amounts > 0]
        plans = doses[np.newaxis].repeat(len(takers), axis=0)
        plans[:, donor] -= amounts
        plans[np.arange(len(takers)), takers] += amounts
        return [(min(donor, taker), max(donor, taker)) for taker in takers.tolist()], plans

    def _reorder(self, doses: Array, move: str) -> tuple[list[Pair], Array]:
        """Two groups swap their doses, or the stretch between them is turned round."""
        drawn = np.sort(self.rng.random((_PAIRS_TRIED, len(doses))).argsort()[:, :2])
        pairs = [(a, b) for a, b in drawn.tolist()]
        plans = np.tile(doses, (len(pairs), 1))
        for plan, (a, b) in zip(plans, pairs, strict=True):
            moved = [a, b] if move == "swap" else list(range(a, b + 1))
            plan[moved] = doses[moved[::-1]]
        return pairs, plans
