"""Choosing a method, and going from some starting plans to the best optimum found."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from vaxopt.errors import InputError
from vaxopt.ocp.arrays import Array
from vaxopt.ocp.changes import stepwise
from vaxopt.ocp.collocation import Collocation, entries
from vaxopt.ocp.model import Model
from vaxopt.ocp.plan import Plan
from vaxopt.ocp.replay import Replayer
from vaxopt.ocp.setup import Setup
from vaxopt.ocp.shooter import Shooter
from vaxopt.ocp.shooting import Shooting
from vaxopt.solvers.descent import NEARLY_FEASIBLE, Descent
from vaxopt.solvers.ipopt import MANY_DECISIONS
from vaxopt.solvers.options import Options
from vaxopt.solvers.refinement import MOST_COLLOCATED_STATES, Optimum, Refiner, first_mesh
from vaxopt.solvers.restarts import Restarts
from vaxopt.solvers.steps import MOST_STEPS, TooStiff, stepping_mesh
from vaxopt.solvers.watch import Watch

# Restarts are not worth more steps than this when collocation is to finish the work.
_MOST_SCREENING_STEPS = 1500
_MOST_FALLBACK_ENTRIES = 300_000
_NETWORK_SEEDS = 3


@dataclass
class Choice:
    method: str
    why: str
    # Where each start came from, and the objective that it reached on the coarse grid.
    restarts: list[dict[str, Any]] = field(default_factory=list)


class Optimiser:
    def __init__(self, model: Model, replayer: Replayer, options: Options, watch: Watch) -> None:
        self.model, self.options, self.watch, self._replayer = model, options, watch, replayer
        with watch.phase("building"):
            self.setup = Setup(model)
        self._is_smooth = stepwise(model) is not model
        self.choice = self._choose()
        if self.choice.method == "collocation":
            mesh = first_mesh(self.setup, options.intervals)
            pyomo = options.backend == "pyomo"
            Collocation.refuse_if_unsuited(self.setup, len(mesh.edges) - 1, mesh.degree, pyomo)
        self._plans: dict[str, Plan] = {}
        self._guesses: list[tuple[Plan, bool]] = []
        self._multipliers: Array | None = None
        self.looks_infeasible = False

    def _choose(self) -> Choice:
        options, states = self.options, self.setup.system.size
        if options.method != "auto":
            return Choice(options.method, "It was asked for.")
        if options.backend == "pyomo":
            return Choice("collocation", "Pyomo models are made by collocation.")
        if self._is_smooth:
            return Choice("shooting", "Spline and neural controls need it.")
        if states <= MOST_COLLOCATED_STATES:
            return Choice(
                "collocation", f"With {states} states, the sparse NLP is quick and exact."
            )
        decisions = self.setup.budget.slots.size
        why = f"{states:,} states but {decisions:,} decisions: only the decisions are variables."
        return Choice("shooting", why)

    @cached_property
    def _shooter(self) -> Shooter:
        guess = next(iter(self._plans.values()))
        return Shooter(self.setup, self.setup.scales(guess, self.setup.course(guess)))

    def screen(self, plans: dict[str, Plan], warm: bool = False) -> None:
        """Find where to start IPOPT. With `warm`, the first plan is near an optimum already."""
        options = self.options
        self._plans = plans = plans or {"mid-range": self.setup.plan_between_bounds(0.5)}
        self._guesses = [(next(iter(plans.values())), warm)]
        if self._is_smooth:
            inner = Optimiser(stepwise(self.model), self._replayer, options, self.watch)
            inner.screen(plans)
            self._guesses, self.choice.restarts = inner._guesses, inner.choice.restarts
            return
        collocating = self.choice.method == "collocation"
        # With very many decisions a restart costs as much as the solve, so it must be asked for.
        many = not collocating and self.setup.budget.slots.size > MANY_DECISIONS
        if (options.starts or 2 - many) == 1 and (warm or collocating or many):
            return
        with self.watch.phase("restarts"):
            try:
                restarts = Restarts(
                    self._shooter, plans, _MOST_SCREENING_STEPS if collocating else MOST_STEPS
                )
            except TooStiff:
                if options.method == "shooting":
                    raise
                if not collocating:
                    self.choice = Choice("collocation", "The model is too stiff for shooting.")
                return
            restarts.run(options, self.watch)
        best = restarts.ranked()[0]
        # Without bounds there is no telling how far a control would have to go.
        budget = self.setup.budget
        bounded = np.isfinite([budget.slots.lower, budget.ceiling]).all()
        self.looks_infeasible = bool(bounded and NEARLY_FEASIBLE < best.landing.violation < np.inf)
        if np.isfinite(best.landing.cost):
            # A warm start that is as good as any is also finer than the coarse grid.
            name, given = next(iter(plans.items()))
            kept = warm and any(
                s.origin == name
                and np.allclose(s.landing.rank, best.landing.rank, 2e-4, 0)
                and np.isclose(self._replayer(given).cost, best.landing.cost, 2e-3, 0)
                for s in restarts.starts
            )
            self._guesses.insert(int(kept), (restarts.plan(best), best.landing.rank[0] == 0))
            self._multipliers = best.landing.multipliers
        sign = self.model.goal.sign
        self.choice.restarts = [
            {
                "origin": s.origin,
                "objective": sign * s.landing.cost,
                "feasible": s.landing.rank[0] == 0,
            }
            for s in restarts.starts
            if np.isfinite(s.landing.cost)
        ]

    def finish(self, guess: Plan | None = None) -> Optimum:
        """Run IPOPT from the best start, or from `guess`; try other ways only if that fails."""
        method, guesses = self.choice.method, self._guesses if guess is None else [(guess, True)]
        tries = [(method, *guesses[0])]
        if not self._is_smooth and (len(guesses) > 1 or guesses[0][1]):
            tries.append((method, guesses[-1][0], False))
        if self._may_switch and method == "collocation":
            # Shooting fails or succeeds sooner than a second collocation.
            tries.insert(1, ("shooting", guesses[0][0], False))
        elif self._may_switch:
            tries.append(("collocation", guesses[0][0], False))
        found: list[tuple[str, Optimum]] = []
        for way, plan, warm in tries:
            try:
                found.append((way, self._refine(way, plan, warm)))
            except InputError:
                if not found:
                    raise
            if found[-1][1].verified or self.watch.expired or self.options.stops_early:
                break
            if guess is None and not found[-1][1].feasible and self.looks_infeasible:
                break
        way, best = min(found, key=lambda entry: _rank(entry[1]))
        if way != method:
            self.choice = replace(
                self.choice, method=way, why=f"The first choice, {method}, failed."
            )
        return best

    @property
    def _may_switch(self) -> bool:
        mesh = first_mesh(self.setup, None)
        small = entries(self.setup, len(mesh.edges), mesh.degree) < _MOST_FALLBACK_ENTRIES
        free = self.options.method == "auto" and self.options.backend != "pyomo"
        return free and small and not self._is_smooth

    def _refine(self, method: str, guess: Plan, warm: bool) -> Optimum:
        shooter = self._shooter if method == "shooting" else None
        refiner = Refiner(self.setup, shooter, self._replayer, self.options, self.watch)
        refiner.multipliers = self._multipliers
        if not self._is_smooth:
            return refiner.run(guess, warm)
        with self.watch.phase("restarts"):
            mesh = stepping_mesh(self._shooter, self.setup.budget.slots.periods, [guess], 1e-3)
            shooting = Shooting(self._shooter, mesh, 300)
            networks = any(control.form == "neural" for control in self.model.decided)
            seeds = range(
                self.options.seed, self.options.seed + (_NETWORK_SEEDS if networks else 1)
            )
            landings = [
                Descent(1e-8).run(shooting, shooting.point(guess, seed), lambda: self.watch.expired)
                for seed in seeds
            ]
        return refiner.run(guess, True, min(landings, key=lambda landing: landing.rank).point)


def _rank(found: Optimum) -> tuple[bool, bool, float]:
    return (
        not found.verified,
        not found.feasible,
        np.inf if found.replay is None else found.replay.cost,
    )
