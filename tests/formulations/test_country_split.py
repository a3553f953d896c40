import pytest

import vaxopt as vx


@pytest.fixture(scope="module")
def optimum():
    return vx.solve(vx.example("two-countries"), workers=1)


def test_the_proportional_split():
    outcomes = vx.simulate(vx.example("two-countries"), policy="pro-rata").outcomes
    assert [outcomes["deaths[A]"], outcomes["deaths[B]"]] == pytest.approx(
        [874_873, 1_362_441], rel=1e-4
    )


@pytest.mark.parametrize(("country", "deaths"), [("A", 1_986_494), ("B", 2_399_401)])
def test_everything_to_one_country_leaves_doses_unused(country, deaths):
    result = vx.simulate(vx.example("two-countries"), policy=f"all-to-{country}")
    assert result.objective == pytest.approx(deaths, rel=1e-4)
    assert result.outcomes["unused_doses"] > 1e7
    assert result.trajectory["value"].min() >= 0


def test_the_optimum(optimum):
    assert optimum.status == "optimal"
    assert optimum.objective <= 1_866_000
    assert optimum.plan.groupby(["start", "vaccine"])["value"].sum().max() <= 1


def test_no_country_worse_off():
    result = vx.solve(vx.example("two-countries", no_country_worse_off=True), workers=1)
    assert result.status == "optimal"
    assert result.objective <= 2_027_000
    assert result.outcomes["deaths[A]"] <= 874_873 * 1.0001
    assert result.outcomes["deaths[B]"] <= 1_362_441 * 1.0001


@pytest.mark.parametrize("form", ["spline", "neural"])
def test_smooth_policies_come_near_the_stepwise_optimum(optimum, form):
    problem = vx.example("two-countries", policy=form)
    result = vx.solve(problem, workers=1)
    assert result.objective <= 1.005 * optimum.objective
    assert set(result.plan["end"] - result.plan["start"]) == {1}
    assert result.coefficients["share"]
    assert vx.simulate(problem, result.plan).objective == pytest.approx(result.objective, rel=1e-8)
