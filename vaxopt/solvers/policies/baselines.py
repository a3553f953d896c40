"""The policies that a problem offers, and their plans."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from vaxopt.errors import InputError, located, suggest, unknown
from vaxopt.ocp.decisions.decision_vector import DecisionVector
from vaxopt.ocp.decisions.pace import paced
from vaxopt.ocp.decisions.plan import Plan
from vaxopt.ocp.dynamics.infection import infections
from vaxopt.ocp.model.model import Model, Policy
from vaxopt.ocp.problem.problem import Problem, model_of, problem_of
from vaxopt.solvers.policies.best_order import BestOrder
from vaxopt.solvers.policies.budget_rules import Spending, budget_rules
from vaxopt.solvers.policies.greedy import Greedy
from vaxopt.solvers.policies.rounds import shared_controls
from vaxopt.solvers.policies.tabu import Tabu
from vaxopt.solvers.policies.usual_rules import Equal, Incidence, ProjectedIncidence, ProRata
from vaxopt.solvers.results.plan_tables import as_plan
from vaxopt.tuning import TUNING


@dataclass(frozen=True)
class FixedPolicy:
    plan: Plan

    def __call__(self, problem: Problem, rng: np.random.Generator) -> Plan:
        return self.plan


def baselines(problem: Problem) -> list[str]:
    """List the policies that a problem can be scored under.

    Args:
        problem: Any problem.

    Returns:
        Their names: "none", its own, and the usual rules for a supply or a budget.

    Examples:
        >>> {"none", "pro-rata", "best-order"} <= set(vx.baselines(problem))
        True
    """
    return list(policies_of(model_of(problem)))


def policies_of(model: Model) -> dict[str, Policy]:
    usual = _usual_rules(model) | budget_rules(model)
    return {
        "none": _nothing,
        **model.policies,
        **{k: usual[k] for k in usual if k not in model.policies},
    }


def starting_policies(model: Model) -> list[str]:
    """The policies that a solve starts from: the quick ones that share a supply, and its own."""
    small = sum(control.size for control in model.decided) <= TUNING.few_groups
    small = small and DecisionVector(model).size <= TUNING.some_decisions
    return [
        name
        for name, p in policies_of(model).items()
        if name != "none" and not is_extra(p)
        if small or not is_search(p)
    ]


def is_search(policy: Policy) -> bool:
    """Whether a policy tunes each decision, so that its plan is no rule to announce."""
    return isinstance(policy, Tabu | Greedy)


def is_extra(policy: Policy | None) -> bool:
    """Whether a baseline is there only to compare with, and no start for a solve."""
    return looks_ahead(policy) or isinstance(policy, Spending)


def looks_ahead(policy: Policy | None) -> bool:
    """Whether a rule takes many runs of the model to make its plan."""
    return isinstance(policy, BestOrder | ProjectedIncidence)


def _nothing(problem: Problem, rng: np.random.Generator) -> Plan:
    return idle_plan(model_of(problem))


def idle_plan(model: Model) -> Plan:
    """Every control at zero, or as near to it as its bounds allow."""
    if model.policies.get("none", _nothing) is not _nothing:
        return plan_of_policy(model, "none", 0)
    decisions = DecisionVector(model)
    return decisions.plan(np.clip(0.0, decisions.lower, decisions.upper))


def _usual_rules(model: Model) -> dict[str, Policy]:
    """Rules for the controls that share a supply among groups."""
    if not (shared := shared_controls(model)):
        return {}
    rules: dict[str, Policy] = {"pro-rata": ProRata(), "equal": Equal()}
    if infections(model):
        rules |= {"incidence": Incidence(), "projected-incidence": ProjectedIncidence()}
    first = shared[0]
    if model.objective and all(control.axes == first.axes for control in shared):
        rules["best-order"] = BestOrder()
    if (
        len(model.decided) == len(first.axes) == 1
        and first.size <= TUNING.most_tabu_groups
        and model.objective
        and first.levels is None
        and first.lot is None
    ):
        rules["tabu"] = Tabu()
    return rules


def run_policy(model: Model, policy: str | Policy, rng: np.random.Generator) -> Plan:
    if callable(policy):
        return as_plan(model, policy(problem_of(paced(model)), rng))
    known = policies_of(model)
    if policy not in known:
        raise unknown("policy", policy, known)
    with located(f"policy {policy!r}"):
        return run_policy(model, known[policy], rng)


def plan_of_policy(model: Model, policy: str | Policy, seed: int) -> Plan:
    return run_policy(model, policy, np.random.default_rng(seed))


def plan_or_policy(model: Model, given: object, seed: int) -> Plan:
    """A policy or its name, or else a plan in any form."""
    known = policies_of(model) if isinstance(given, str) else {}
    if callable(given) or (isinstance(given, str) and given in known):
        return plan_of_policy(model, given, seed)
    if isinstance(given, str | PathLike) and not Path(given).exists():
        raise InputError(f"{str(given)!r} is no file and no policy. {suggest(str(given), known)}")
    return as_plan(model, given)
