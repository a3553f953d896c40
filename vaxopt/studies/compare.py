"""Every baseline beside the optimum."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from vaxopt.errors import InputError, unknown
from vaxopt.ocp.decisions.plan import Plan
from vaxopt.ocp.expressions.expression import Expression
from vaxopt.ocp.expressions.wording import figure
from vaxopt.ocp.model.model import Model, Policy
from vaxopt.ocp.problem.problem import Problem, model_of
from vaxopt.ocp.simulation.deadline import OutOfTime, deadline
from vaxopt.ocp.simulation.replay import Replay, Replayer
from vaxopt.solvers.policies.baselines import (
    FixedPolicy,
    is_extra,
    is_search,
    looks_ahead,
    policies_of,
    run_policy,
)
from vaxopt.solvers.policies.tabu import Tabu, repeatable
from vaxopt.solvers.results.plan_tables import as_plan
from vaxopt.solvers.results.result import Result
from vaxopt.solvers.runtime.job import Job
from vaxopt.solvers.runtime.options import count, options_of
from vaxopt.solvers.runtime.progress import Clock
from vaxopt.solvers.simulate import in_turn, scored
from vaxopt.solvers.solve import job_for, run_stages
from vaxopt.studies.cost_effectiveness import Appraisal
from vaxopt.studies.study import Study
from vaxopt.tuning import TUNING

OPTIMUM = "optimum"
_FAIR = "pro-rata"


@dataclass
class _Method:
    """A baseline's runs. Its result is that of the middle one."""

    name: str
    policy: Policy | None
    objectives: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    # Why it has no result.
    fault: str = ""


def compare(
    problem: Problem,
    *,
    policies: Sequence[str] | None = None,
    plans: Mapping[str, Any] | None = None,
    runs: int | None = None,
    cost: str | Expression | None = None,
    effect: str | Expression | None = None,
    warm_start: Any = None,
    **options: Any,
) -> Study:
    """Score the baselines, then solve from their plans.

    Args:
        problem: What to solve.
        policies: Only these of its `baselines`, and "none".
        plans: Other plans to score beside them, by name.
        runs: The runs of each random method; by default 10 for up to 30 groups, else 3.
        cost: For cost-effectiveness: an outcome or a formula, of which less is better.
        effect: What the cost is weighed against, likewise.
        warm_start: One more start for the optimum.
        **options: Those of `solve`.

    Returns:
        The tables `comparison`, `runs`, `tests`, `gains` and any `cost_effectiveness`, and a result
        for each method.

    Examples:
        >>> study = vx.compare(problem, policies=["pro-rata"], starts=1)
        >>> study.table.sort_values("objective")["method"].tolist()
        ['optimum', 'pro-rata', 'none']
    """
    model, settings = model_of(problem), options_of(options)
    known = policies_of(model)
    names = list(known if policies is None else dict.fromkeys(["none", *policies]))
    if missing := [name for name in names if name not in known]:
        raise unknown("policy", missing[0], known)
    chosen = {name: known[name] for name in names}
    for name, plan in (plans or {}).items():
        chosen[f"{name}-given" if name in [*chosen, OPTIMUM] else name] = FixedPolicy(
            as_plan(model, plan)
        )
    small = sum(control.size for control in model.decided) <= TUNING.few_groups
    repeats = (10 if small else 3) if runs is None else count(runs, "runs", 1, 10_000)
    appraisal = None if cost is None and effect is None else Appraisal(model, cost, effect)
    with Clock(None, settings.progress) as clock:
        job = job_for(model, settings, clock)
        methods = [_Method(*entry) for entry in chosen.items()]
        results, starts, seconds_left = _baselines(model, job, methods, repeats)
        clock.restart(seconds_left)
        best = results[OPTIMUM] = run_stages(job, warm_start, starts)[0]
    left_out = [f"{m.name} is left out: {m.fault}." for m in methods if m.fault]
    methods = [method for method in methods if not method.fault]
    reached = np.nan if best.objective is None else best.objective
    methods.append(_Method(OPTIMUM, None, [reached], [best.solver["seconds"]]))
    table = _table(model, methods, results)
    tables = {
        "comparison": table,
        "runs": _runs(methods),
        "tests": _tests(methods),
        "gains": _gains(results),
    }
    rule = _best_rule(table, methods)
    summary = {"goal": best.goal, "runs": repeats, "best_rule": rule, "left_out": left_out}
    if appraisal is not None:
        scored_plans = {k: as_plan(model, r) for k, r in results.items() if r.objective is not None}
        feasible = dict(zip(table["method"], table["feasible"], strict=True))
        ratios = tables["cost_effectiveness"] = appraisal.table(scored_plans, feasible)
        shown = ratios[["method", "cost_per_averted", "icer", "dominance"]]
        tables["comparison"], summary = table.merge(shown, "left"), summary | appraisal.names
    said = [_rule_sentence(table, results, rule), _message(table, best), *left_out]
    return Study(
        kind="compare",
        name=model.name,
        status="done" if best.status in ("optimal", "feasible") else best.status,
        message=" ".join(filter(None, said)),
        summary=summary,
        tables=tables,
        results=results,
        problem=problem,
        seed=settings.seed,
    )


def _baselines(
    model: Model, job: Job, methods: list[_Method], repeats: int
) -> tuple[dict[str, Result], dict[str, Plan], float | None]:
    """Each method's result and best plan, and what is left of the time limit for the solve."""
    seed, left, results, starts = job.options.seed, job.options.time_limit, {}, {}
    for method in methods:
        began = time.monotonic()
        seconds = left * TUNING.rule_time if left and looks_ahead(method.policy) else None
        try:
            with job.clock.phase("baselines"), deadline(seconds):
                replays = _run(model, job.replayer, method, repeats, seed, job.clock)
                result = scored(model, replays[(len(replays) - 1) // 2])
        except (OutOfTime, InputError) as error:
            # The comparison stands without a baseline that a solve would not have run.
            if not is_extra(method.policy):
                raise
            method.fault = str(error).rstrip(".")
        else:
            result.solver["policy"], result.seed, results[method.name] = method.name, seed, result
            starts[method.name] = min(replays, key=lambda r: (not r.feasible, r.cost)).plan
        if left and seconds:
            left -= min(time.monotonic() - began, seconds)
    return results, starts, left


def _run(
    model: Model, replayer: Replayer, method: _Method, repeats: int, seed: int, clock: Clock
) -> list[Replay]:
    """The replays of a policy, best first. One that draws no random number is run once."""
    replays, policy = [], method.policy or "none"
    policy = repeatable(policy) if type(policy) is Tabu else policy
    for run in range(repeats):
        clock.show(f"{method.name}, run {run + 1}")
        rng = np.random.default_rng([seed, run] if run else seed)
        began, before = time.perf_counter(), rng.bit_generator.state
        plan = run_policy(model, policy, rng)
        method.seconds.append(time.perf_counter() - began)
        replays.append(replayer(plan))
        method.objectives.append(model.goal.sign * replays[-1].cost)
        if rng.bit_generator.state == before:
            break
    return sorted(replays, key=lambda replay: replay.cost)


def totals(outcomes: dict[str, float]) -> dict[str, float]:
    """Each outcome added up over its groups."""
    added: dict[str, float] = {}
    for key, value in outcomes.items():
        name = key.partition("[")[0]
        added[name] = added.get(name, 0.0) + value
    return added


def avertable(result: Result) -> list[str]:
    """The outcomes that arise with no plan too. The others, such as doses, are what it spends."""
    idle = totals(result.without_plan.get("outcomes", {}))
    return [name for name in totals(result.outcomes) if idle.get(name) != 0]


def _table(model: Model, methods: list[_Method], results: dict[str, Result]) -> pd.DataFrame:
    sign, rows = model.goal.sign, []
    costs = {
        name: np.nan if r.objective is None else sign * r.objective for name, r in results.items()
    }
    feasible = {name: r.status in ("optimal", "feasible") for name, r in results.items()}
    best = min((cost for name, cost in costs.items() if feasible[name]), default=np.nan)
    idle = {k: v for k, v in totals(results["none"].outcomes).items() if k in model.outcomes}
    for method in methods:
        name, own = method.name, totals(results[method.name].outcomes)
        rows.append(
            {
                "method": name,
                "objective": sign * costs[name],
                "feasible": feasible[name],
                "gap": (costs[name] - best) / (abs(best) or 1.0),
                "seconds": float(np.mean(method.seconds)),
                "runs": len(method.objectives),
                "lowest": min(method.objectives),
                "highest": max(method.objectives),
                "averted": costs["none"] - costs[name],
                **{f"{key}_averted": value - own.get(key, np.nan) for key, value in idle.items()},
            }
        )
    table, gain = pd.DataFrame(rows), costs["none"] - costs[OPTIMUM]
    has_gain = feasible[OPTIMUM] and gain > TUNING.same_cost * abs(costs["none"])
    return table.assign(gain_kept=table["averted"] / gain if has_gain else np.nan)


def _runs(methods: list[_Method]) -> pd.DataFrame:
    rows = [
        (method.name, run, *figures)
        for method in methods
        for run, figures in enumerate(zip(method.objectives, method.seconds, strict=True), 1)
    ]
    return pd.DataFrame(rows, columns=["method", "run", "objective", "seconds"])


def _tests(methods: list[_Method]) -> pd.DataFrame:
    """Wilcoxon's signed-rank test of each random method against every other."""
    rows = []
    for one, other in combinations(methods, 2):
        differences = np.subtract(one.objectives, other.objectives)
        if len(differences) > 1 and np.isfinite(differences).all():
            from scipy.stats import wilcoxon

            p_value = float(wilcoxon(differences).pvalue) if differences.any() else 1.0
            rows.append((one.name, other.name, float(np.median(differences)), p_value))
    return pd.DataFrame(rows, columns=["method", "against", "median_difference", "p_value"])


def _gains(results: dict[str, Result]) -> pd.DataFrame:
    """Each group's outcomes under each method, against those under pro rata."""
    fair = results[_FAIR].outcomes if _FAIR in results else {}
    rows = [
        (name, outcome, group[:-1], value, fair[key], value - fair[key])
        for name, result in results.items()
        for key, value in result.outcomes.items()
        for outcome, _, group in [key.partition("[")]
        if group and key in fair and name not in ("none", _FAIR)
    ]
    return pd.DataFrame(rows, columns=["method", "outcome", "group", "value", "pro_rata", "change"])


def _message(table: pd.DataFrame, best: Result) -> str:
    if best.objective is None:
        return best.message
    subject = "optimum" if best.status == "optimal" else "best plan found"
    lead = f"The {subject} reaches {figure(best.objective)}."
    rivals = table[table["feasible"] & (table["method"] != OPTIMUM)]
    if rivals.empty:
        return f"{lead} No baseline keeps every limit."
    rival = rivals.sort_values("gap").iloc[0]
    behind = rival["gap"] - table["gap"].iloc[-1]
    verdict = f"{behind:.2%} worse" if behind >= 5e-5 else "within 0.01% of it"
    if behind <= -5e-5:
        verdict = (
            f"{-behind:.2%} better, since it is not held to the optimiser's decision periods or "
            "to whole doses"
        )
    reached = figure(rival["objective"])
    return f"{lead} The best baseline, {rival['method']}, reaches {reached}: {verdict}."


def _best_rule(table: pd.DataFrame, methods: list[_Method]) -> str | None:
    """Of those that keep every limit: no search, and no plan that was given."""
    rules = [
        method.name
        for method in methods
        if method.policy is not None and method.name != "none"
        if not is_search(method.policy) and not isinstance(method.policy, FixedPolicy)
    ]
    rows = table[table["feasible"] & table["method"].isin(rules)]
    return next(iter(rows.sort_values("gap", kind="stable")["method"]), None)


def _rule_sentence(table: pd.DataFrame, results: dict[str, Result], rule: str | None) -> str:
    kept = table.set_index("method")["gain_kept"].get(rule, np.nan)
    if rule is None or np.isnan(kept):
        return ""
    subject = "optimum" if results[OPTIMUM].status == "optimal" else "best plan"
    part = "none" if kept < 5e-4 else f"{kept:.1%}"
    said = f"The best simple rule, {rule}, keeps {part} of the {subject}'s gain over no plan."
    order = results[rule].solver.get("order")
    return f"{said} It serves {in_turn(order)}." if order else said
