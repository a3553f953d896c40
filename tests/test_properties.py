"""What must hold for any model, tried on generated ones."""

from functools import cache

import numpy as np
import pytest

import vaxopt as vx

SEEDS = range(8)
STARTS = {"starts": 6, "workers": 1}


def generated(seed, relabelled=False):
    """A closed epidemic among some groups, with doses from a supply that keeps."""
    rng = np.random.default_rng(seed)
    size, horizon = rng.integers(2, 5), int(rng.integers(40, 90))
    people = np.round(10 ** rng.uniform(3, 6.5, size))
    mixing = rng.dirichlet(np.ones(size), size) * rng.uniform(0.2, 0.6, (size, 1))
    risk = 10 ** rng.uniform(-3, -1, size)
    order = np.arange(size)[:: -1 if relabelled else 1]
    p = vx.Problem(horizon, step=1 if seed % 4 == 3 else None)
    p.group("g", [f"=<{i}> é" if relabelled else f"g{i}" for i in order])
    N, fatality = p.parameter("N", people[order], by="g"), p.parameter("f", risk[order], by="g")
    contacts = p.parameter("contacts", mixing[np.ix_(order, order)], by=["g", "g"])
    S, I, R, D = p.compartments(S=0.995 * N, I=0.005 * N, R=0, D=0)
    entry = p.compartment("E", 0) if rng.random() < 0.5 else I
    if entry is not I:
        p.flow(entry, I, 0.3 * entry)
    new = p.flow(S, entry, S * (contacts @ (I / N)))
    p.flow(I, R, 0.15 * (1 - fatality) * I)
    p.flow(I, D, 0.15 * fatality * I)
    p.flow(R, S, rng.choice([0, 0.01]) * R)
    timing = {"every": 14} if seed % 2 else {"at": range(0, horizon - 10, 15)}
    doses = p.control("doses", by="g", min=0, whole=seed % 3 == 0, **timing)
    p.flow(S, R, doses)
    delivery = p.parameter("delivery", np.round(people.sum() * rng.uniform(0.05, 0.3)))
    supply = delivery * p.parameter("deliveries", [1, 1], at=[0, 28])
    p.require("stock", vx.cumulative(vx.sum(doses)) <= vx.cumulative(supply))
    harms = [
        vx.sum(vx.final(D)),
        vx.integral(vx.sum(new)),
        vx.peak(vx.sum(I)) + vx.sum(vx.final(D)),
    ]
    p.minimize(harms[rng.integers(3)])
    return p


@cache
def solved(seed):
    return vx.solve(generated(seed), **STARTS)


def unrounded(result):
    return result.verification.get("unrounded_objective", result.objective)


pytestmark = pytest.mark.parametrize("seed", SEEDS)


def test_population_is_conserved_and_never_negative(seed):
    states, people = solved(seed).trajectory, generated(seed).value("N")
    totals = states.pivot_table("value", "day", "g", aggfunc="sum")
    assert np.allclose(totals, people, rtol=1e-8)
    assert states["value"].min() >= -1e-6 * people.min()


def test_the_exported_plan_keeps_the_supply_and_scores_as_reported(seed):
    problem, result = generated(seed), solved(seed)
    plan, first, second = result.plan, *problem.value("delivery") * np.array([1, 2])
    amounts = plan["value"] * np.where(plan["end"] > plan["start"], plan["end"] - plan["start"], 1)
    assert amounts[plan["start"] < 28].sum() <= first * (1 + 1e-12)
    assert amounts.sum() <= second * (1 + 1e-12)
    assert result.status == "optimal"
    again = vx.simulate(problem, plan)
    assert again.status == "feasible"
    assert again.objective == pytest.approx(result.objective, rel=1e-6)
    assert plan["value"].min() >= 0
    assert seed % 3 or not np.any(plan["value"] % 1)


def test_the_optimum_is_no_worse_than_a_baseline(seed):
    best = unrounded(solved(seed))
    for policy in ("none", "pro-rata", "equal", "incidence"):
        assert best <= vx.simulate(generated(seed), policy=policy).objective * (1 + 1e-5)


def test_relabelling_and_reordering_groups_changes_nothing(seed):
    result, other = solved(seed), generated(seed, relabelled=True)
    plan = result.plan.assign(g="=<" + result.plan["g"].str[1:] + "> é")
    assert vx.simulate(other, plan).objective == pytest.approx(result.objective, rel=1e-6)
    assert unrounded(vx.solve(other, **STARTS)) == pytest.approx(unrounded(result), rel=1e-4)


def test_a_saved_result_loads_back_whole(seed, tmp_path, assert_same):
    vx.save(solved(seed), tmp_path, report=False)
    assert_same(vx.load_result(tmp_path), solved(seed))
