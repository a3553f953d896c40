import numpy as np
import pytest

import vaxopt as vx

BANDS = ["0-39", "40-59", "60-79", "80+"]
ELIGIBLE = [15_237_860, 18_351_424, 13_332_737, 4_419_703]
FIRST_PLANNED = 110


@pytest.fixture(scope="module")
def results():
    return vx.compare(
        vx.example("italy-ages"),
        policies=["plan-a", "plan-b", "oldest-first", "pro-rata"],
        workers=1,
    ).results


def running(plan, control):
    """Doses so far at the end of each day."""
    doses = np.zeros((197, 4))
    for row in plan[plan["control"] == control].itertuples():
        doses[round(row.start) : round(row.end), BANDS.index(row.age)] = row.value
    return np.cumsum(doses, axis=0)


def test_without_doses(results):
    assert results["none"].objective == pytest.approx(89_194, rel=1e-3)
    assert results["none"].outcomes["population_change"] == pytest.approx(-133_463, rel=1e-3)


def test_the_papers_plans(results):
    a, b, idle = (results[name] for name in ("plan-a", "plan-b", "none"))
    assert 1 - a.objective / idle.objective == pytest.approx(0.4429, abs=0.03)
    assert 1 - b.objective / idle.objective == pytest.approx(0.4795, abs=0.03)
    assert b.outcomes["active_cases"] / a.outcomes["active_cases"] - 1 == pytest.approx(
        -0.1472, abs=0.03
    )


def test_the_optimum_has_the_fewest_deaths(results):
    best = results["optimum"]
    assert best.status == "optimal"
    assert all(
        best.objective < result.objective for result in results.values() if result is not best
    )


@pytest.mark.parametrize("method", ["optimum", "plan-a", "plan-b", "oldest-first", "pro-rata"])
def test_supply_eligibility_and_gaps_hold_on_every_day(results, method):
    first, second = (
        running(results[method].plan, name) for name in ("first_doses", "second_doses")
    )
    used = (first + second).sum(axis=1)
    assert np.all(
        used[FIRST_PLANNED:] - used[FIRST_PLANNED - 1] <= 300_000 * np.arange(1, 88) + 1e-4
    )
    assert np.all(first[-1] <= np.add(ELIGIBLE, 1e-4))
    # A few real second doses came early; no planned one may.
    ready = np.maximum(first[FIRST_PLANNED - 21 : -21], second[FIRST_PLANNED - 1])
    assert np.all(second[FIRST_PLANNED:] <= ready + 1e-4)
    assert first[FIRST_PLANNED - 1].sum() == 3_500_652


def test_a_greatest_gap_holds_on_every_day_and_costs_lives(results):
    result = vx.solve(vx.example("italy-ages", greatest_gap=42), starts=1)
    first, second = (running(result.plan, name) for name in ("first_doses", "second_doses"))
    assert result.status == "optimal"
    assert np.all(second[FIRST_PLANNED:] >= first[FIRST_PLANNED - 42 : -42] - 1e-4)
    assert result.objective > results["optimum"].objective


def test_differential_equations_differ_little(results):
    assert vx.simulate(vx.example("italy-ages", step=0)).objective == pytest.approx(
        results["none"].objective, rel=0.06
    )


def test_contacts_in_proportion_to_population_are_uniform_mixing(results):
    people = vx.example("italy-ages").value("population")
    problem = vx.example("italy-ages-contacts", contacts=np.tile(people / 1e6, (4, 1)))
    assert vx.simulate(problem).objective == pytest.approx(results["none"].objective, rel=1e-9)


def test_fourteen_day_incidence_adds_up_the_daily_cases(results):
    totals = results["none"].totals.pivot(index="day", columns="state", values="value")
    cases = totals["daily_cases"].iloc[-15:-1].sum()
    assert totals["incidence_14_days"].iloc[-1] == pytest.approx(1e5 * cases / 59_641_488)
    assert results["none"].outcomes["incidence_14_days"] == pytest.approx(1e5 * cases / 59_641_488)
