"""Deciding a solve's status, and setting down how it went."""

from __future__ import annotations

from typing import Any

import numpy as np

from vaxopt.ocp.collocation import Collocation
from vaxopt.ocp.model import Model
from vaxopt.ocp.replay import AGREEMENT, Replay, Replayer
from vaxopt.solvers.diagnosis import Diagnosis
from vaxopt.solvers.optimise import Choice
from vaxopt.solvers.options import Options
from vaxopt.solvers.prices import sensitivities, shadow_prices
from vaxopt.solvers.refinement import Optimum
from vaxopt.solvers.result import Result
from vaxopt.solvers.rounding import is_whole, rounded
from vaxopt.solvers.scoring import bare_result, idle_replay, result_of
from vaxopt.solvers.watch import Watch

_OPTIMAL = "IPOPT converged, and an independent replay of the plan agrees. The optimum is local."
_TRACE = 1e-9


class Verdict:
    def __init__(self, model: Model, replayer: Replayer, options: Options, watch: Watch) -> None:
        self._model, self._replayer, self._options, self._watch = model, replayer, options, watch

    def infeasible(
        self, diagnosis: Diagnosis, choice: Choice | None = None, found: Optimum | None = None
    ) -> Result:
        result = bare_result(self._model, "infeasible", diagnosis.message)
        result.diagnosis = diagnosis.faults
        result.constraints = {
            name: {"active": True, "worst_violation": fault["excess"], "shadow_price": None}
            for name, fault in diagnosis.faults.items()
        }
        return self._with_record(result, choice, found)

    def solved(self, choice: Choice, found: Optimum, rivals: dict[str, Replay]) -> Result:
        """`rivals` are other feasible plans, which the answer must be no worse than."""
        own = {"IPOPT": found.replay} if found.replay is not None and found.feasible else {}
        candidates = sorted((own | rivals).items(), key=lambda entry: entry[1].cost)
        for origin, exact in candidates:
            with self._watch.phase("rounding"):
                replay = rounded(self._replayer, exact, found.transcription.budget)
            if replay is not None:
                best = min([replay, *filter(is_whole, rivals.values())], key=lambda r: r.cost)
                return self._with_record(self._result(found, origin, exact, best), choice, found)
        reason = (
            "No rounding to whole doses keeps every limit." if candidates else self._doubt(found)
        )
        message = f"No plan was found that keeps every limit. {self._overshoot() or reason}"
        return self._with_record(bare_result(self._model, "failed", message), choice, found)

    def _overshoot(self) -> str:
        idle, model = idle_replay(self._replayer), self._model
        floors = {f"{compartment.name}.min" for compartment in model.compartments}
        if model.step is None or (idle and floors.isdisjoint(c.name for c in idle.broken)):
            return ""
        return (
            "Even with no plan, one step takes more people from a compartment than it holds. "
            "Check the units of the rates, or use a shorter step."
        )

    def _result(self, found: Optimum, origin: str, exact: Replay, replay: Replay) -> Result:
        model, sign = self._model, self._model.goal.sign
        error = found.gap_to(exact.cost)
        optimal = found.verified and error <= AGREEMENT
        source = "" if origin == "IPOPT" else f" It comes from {origin}."
        message = (
            f"The plan keeps every limit, but may not be the best.{source} {self._doubt(found)}"
        )
        with self._watch.phase("replay"):
            result = result_of(
                model, replay, *(("optimal", _OPTIMAL) if optimal else ("feasible", message))
            )
        result.verification |= {
            "solver_objective": sign * found.cost,
            "relative_error": error,
            "tolerance": AGREEMENT,
        }
        if any(control.whole for control in model.controls.values()):
            result.verification["unrounded_objective"] = exact.objective
            result.verification["rounding_cost"] = replay.cost - exact.cost
        if optimal:
            with self._watch.phase("prices"):
                totals, result.prices = shadow_prices(model, found)
                result.sensitivities = sensitivities(model, found, exact)
            for name, price in totals.items():
                if not np.isnan(price):
                    _put_price(result.constraints[name], price, replay.cost)
        return result

    def _doubt(self, found: Optimum) -> str:
        if not found.run.converged and self._watch.expired:
            return "The time limit ran out. Allow more time, or warm-start from this plan."
        if not found.run.converged:
            return (
                f'IPOPT stopped with "{found.run.message}" Try a warm start, the other method, '
                "or bounds on every control."
            )
        if found.replay is None:
            return "The model breaks down under IPOPT's plan. Bound its states and controls."
        if not found.feasible:
            faults = "; ".join(check.describe() for check in found.replay.broken)
            return f"IPOPT converged, but in the replay {faults}. Try more intervals."
        if not found.settled:
            return "A free control still gains from a finer mesh. Give it a period with `every`."
        if found.error > AGREEMENT:
            return f"The replay differs from the NLP by {found.error:.2g}. Try more intervals."
        if found.unspent > AGREEMENT:
            return "A limit binds in the NLP but not in the replay. Try more intervals."
        return "IPOPT's optimum was worse. Try more starts."

    def _with_record(self, result: Result, choice: Choice | None, found: Optimum | None) -> Result:
        options = self._options
        record: dict[str, Any] = {"backend": options.backend}
        if choice is not None:
            record |= {"method": choice.method, "why": choice.why, "restarts": choice.restarts}
        if self._model.horizon_bounds:
            record["horizon_bounds"] = list(self._model.horizon_bounds)
        if found is not None:
            run, transcription = found.run, found.transcription
            histories = [each.history for each in found.runs]
            record |= {
                "variables": len(run.point),
                "constraints": len(run.multipliers),
                "intervals": len(transcription.edges) - 1,
                "degree": transcription.degree if isinstance(transcription, Collocation) else None,
                "iterations": sum(max(len(history) - 1, 0) for history in histories),
                "converged": run.converged,
                "exit": run.message,
                "kkt": run.residuals,
                "meshes": found.meshes,
                "history": [
                    {"run": k, "cost": cost, "primal": primal, "dual": dual}
                    for k, history in enumerate(histories)
                    for cost, primal, dual in history
                ],
                "options": run.settings,
            }
            result.log = "\n".join(each.log for each in found.runs)
        record |= {"seconds": self._watch.elapsed, "phases": dict(self._watch.seconds)}
        result.solver, result.seed = record, options.seed
        return result


def _put_price(entry: dict[str, Any], price: float, cost: float) -> None:
    """An interior point leaves a trace of a price on every limit; only a binding one has any."""
    if entry["limit"] and abs(price * entry["limit"]) < _TRACE * abs(cost):
        price = 0.0
    # Nothing against a limit of nothing looks slack, but binds if there is a gain in easing it.
    entry["active"] |= entry["value"] == entry["limit"] == 0 and abs(price) > _TRACE * abs(cost)
    entry["shadow_price"] = price if entry["active"] else 0.0
