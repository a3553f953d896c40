"""Solving a Pyomo model that a user has added to, with the replay's word on the additions too."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.expr import identify_variables

from vaxopt.errors import InputError
from vaxopt.ocp.arrays import merge_days, subdivide
from vaxopt.ocp.budget import Budget
from vaxopt.ocp.collocation import Collocation
from vaxopt.ocp.model import Model
from vaxopt.ocp.plan import Plan
from vaxopt.ocp.replay import AGREEMENT, Replay, Replayer
from vaxopt.ocp.setup import Mesh
from vaxopt.ocp.trajectory import Breakdown
from vaxopt.solvers.backends.pyomo_additions import Original
from vaxopt.solvers.backends.pyomo_extended import Extended
from vaxopt.solvers.backends.pyomo_translation import Translation, place_of
from vaxopt.solvers.diagnosis import Diagnosis, fault_of
from vaxopt.solvers.ipopt import Run
from vaxopt.solvers.optimise import Choice
from vaxopt.solvers.options import Options
from vaxopt.solvers.refinement import Optimum
from vaxopt.solvers.result import Result
from vaxopt.solvers.verdict import Verdict
from vaxopt.solvers.watch import Watch

_ROUNDS = 5
_CHOICE = Choice("collocation", "The Pyomo model was made by collocation.")


@dataclass(frozen=True)
class Source:
    """What a Pyomo model was made from."""

    model: Model
    collocation: Collocation
    mesh: Mesh
    # Whether more freedom for the free controls had stopped paying.
    settled: bool
    # The verdict, if the problem has no plan even without additions.
    infeasible: Result | None

    def __deepcopy__(self, memo: object) -> Source:
        """Clones of a Pyomo model share it."""
        return self


class _CheckingReplayer(Replayer):
    """Its replays check the additions too, so nothing that breaks one counts as feasible."""

    extended: Extended

    def __call__(self, plan: Plan) -> Replay:
        replay = super().__call__(plan)
        replay.checks = [*replay.checks, *self.extended.checks(replay)]
        return replay


class _WithBudget(Collocation):
    """A collocation whose doses are rounded within a budget that knows the additions."""

    def __init__(self, plain: Collocation, budget: Budget) -> None:
        vars(self).update(vars(plain))
        self._plain, self.budget = plain, budget

    def revalued(self, model: Model) -> Collocation:
        """The NLP has no rows for the additions, so it is rebuilt from the plain budget."""
        return self._plain.revalued(model)


class PyomoSolver:
    def __init__(
        self, model: Any, source: Source, original: Original, options: Options, watch: Watch
    ) -> None:
        self._source, self._original, self._options, self._watch = source, original, options, watch
        self._additions = [
            replace(a, name=f"{a.name}_") if a.name in source.model.constraints else a
            for a in original.additions(model)
        ]
        # No scenario file holds the additions, so none must be saved as if it did.
        self._problem = source.model.copy(source=None) if self._additions else source.model
        with watch.phase("building"):
            self._replayer = _CheckingReplayer(self._problem)
        self._verdict = Verdict(self._problem, self._replayer, options, watch)
        self._runs: list[Run] = []
        self._meshes: list[dict[str, float]] = []

    def run(self) -> Result:
        source = self._source
        if source.infeasible is not None:
            return copy.copy(source.infeasible)
        extended = self._extend(source.collocation)
        extended.start_from_user()
        found = self._solve(extended, source.mesh, all(c.holds for c in extended.checks()))
        troubled = not found.run.converged or not all(c.holds for c in extended.checks())
        if troubled and self._additions and not (self._watch.expired or self._options.stops_early):
            with self._watch.phase("diagnosis"):
                nearest = extended.solve_for_nearest(replace(self._options, ipopt={}), self._watch)
            missed = [check for check in extended.checks() if not check.holds]
            if nearest.converged and missed:
                faults = {check.name: fault_of(check, len(missed) == 1) for check in missed}
                return self._verdict.infeasible(Diagnosis(faults), _CHOICE, found)
            found = self._solve(extended, source.mesh, warm=False)
        for _ in range(_ROUNDS):
            if found.verified or self._watch.expired or (mesh := self._finer(found)) is None:
                break
            plan = found.transcription.plan(found.run.point)
            self._hand_back(extended, plan)
            extended = self._extend(Collocation(source.collocation.setup, mesh, plan))
            found = self._solve(extended, mesh, warm=True)
        result = self._verdict.solved(_CHOICE, found, {})
        if result.status == "optimal":
            self._add_prices(result, extended)
        if result.objective is not None:
            self._hand_back(extended, found.transcription.plan(found.run.point))
        return result

    def _extend(self, collocation: Collocation) -> Extended:
        with self._watch.phase("Pyomo model"):
            extended = Extended(collocation, self._additions, self._original.variables)
        self._replayer.extended = extended
        return extended

    def _solve(self, extended: Extended, mesh: Mesh, warm: bool) -> Optimum:
        self._runs.append(run := extended.solve(self._options, self._watch, warm))
        trimming, rounding = extended.budgets
        collocation = _WithBudget(extended.collocation, rounding)
        try:
            with self._watch.phase("replay"):
                replay = self._replayer(trimming.trimmed(collocation.plan(run.point)))
        except Breakdown:
            replay = None
        found = Optimum(collocation, mesh, run, replay, self._runs, self._meshes)
        found.settled = self._source.settled
        objective = self._problem.goal.sign * found.cost
        intervals = len(collocation.edges) - 1
        self._meshes.append({"intervals": intervals, "objective": objective, "error": found.error})
        return found

    def _finer(self, found: Optimum) -> Mesh | None:
        """Additions can move the optimum to where the mesh is too coarse for the replay."""
        setup, edges, replay = (
            self._source.collocation.setup,
            found.transcription.edges,
            found.replay,
        )
        if replay is None or not found.run.converged or setup.model.step is not None:
            return None
        if replay.feasible and found.error <= AGREEMENT:
            return None
        everywhere = found.error > AGREEMENT or len(self._meshes) > 2
        pieces = np.full(len(edges) - 1, 1 + everywhere)
        for check in replay.broken:
            days = check.days[(check.relative > -check.tolerance).any(axis=1)]
            interval = np.searchsorted(edges, days * edges[-1] / replay.plan.horizon) - 1
            pieces[np.clip(interval, 0, len(pieces) - 1)] = 4
        # Every variable that an addition reads must be there on the new mesh too.
        ours = {id(variable) for variable in self._original.variables}
        read = (v for a in self._additions for v in identify_variables(a.body) if id(v) in ours)
        edges = merge_days(subdivide(edges, pieces), [place_of(v)[1][0] for v in read])
        try:
            Collocation.refuse_if_unsuited(setup, len(edges) - 1, found.mesh.degree, pyomo=True)
        except InputError:
            return None
        return replace(found.mesh, edges=edges)

    def _hand_back(self, extended: Extended, plan: Plan) -> None:
        """Leave the solution in the user's model."""
        source, pairs = self._source, list(extended.twins.items())
        if extended.collocation is not source.collocation:
            # Points that the finer mesh does not have get their values from a simulation.
            nlp = Collocation(source.collocation.setup, source.mesh, plan).nlp
            simulated = [v for v in Translation(nlp, nlp.start).variables if v is not None]
            pairs[:0] = zip(self._original.variables, simulated, strict=True)
        for variable, twin in pairs:
            if not variable.fixed:
                variable.set_value(twin.value, skip_validation=True)

    def _add_prices(self, result: Result, extended: Extended) -> None:
        sign, tables = self._problem.goal.sign, [result.prices] if len(result.prices) else []
        for name, rows in extended.prices().items():
            entry = result.constraints[name]
            table = pd.DataFrame(rows, columns=["group", "day", "price"]).assign(constraint=name)
            table["price"] *= sign
            entry["shadow_price"] = float(table["price"].sum()) if entry["active"] else 0.0
            if entry["active"]:
                tables.append(table.assign(price_onward=table["price"]))
        if tables:
            result.prices = pd.concat(tables, ignore_index=True)[list(result.prices.columns)]
        if extended.reads_states:
            # These come from replays, which do not feel what the additions are worth.
            setup = extended.collocation.setup
            replayed = result.sensitivities["parameter"].isin(
                setup.equations.built_in | setup.model.switched
            )
            result.sensitivities = result.sensitivities[~replayed].reset_index(drop=True)
