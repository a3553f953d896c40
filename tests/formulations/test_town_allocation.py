import numpy as np
import pytest

import vaxopt as vx

HEADS = np.array([50573, 49307, 227224, 437862, 580728, 752334, 851588, 648759, 516126, 424531])


@pytest.mark.parametrize(
    ("name", "doses", "deaths", "active"),
    [
        ("spain-first-wave", 0, 27_720.7, 98_120.8),
        ("spain-first-wave", 50_000, 25_812.5, 90_852.9),
        ("spain-first-wave", 100_000, 24_060.5, 84_189.9),
        ("valencia-first-wave", 0, 1_348.7, 5_837.1),
        ("valencia-first-wave", 10_000, 1_221.7, 5_281.5),
        ("valencia-first-wave", 20_000, 1_109.2, 4_786.8),
    ],
)
def test_the_first_wave(name, doses, deaths, active):
    outcomes = vx.simulate(vx.example(name, daily_doses=doses), policy="constant").outcomes
    assert [outcomes["detected_deaths"], outcomes["detected_active"]] == pytest.approx(
        [deaths, active], rel=1e-3
    )


def daily(plan, control, towns, days):
    doses, column = np.zeros((days, len(towns))), {town: i for i, town in enumerate(towns)}
    for row in plan[plan["control"] == control].itertuples():
        doses[round(row.start) : round(row.end), column[row.town]] += row.value
    return doses


def check_schedule(problem, plan, total, slack):
    """Supply, eligibility, priority order and the gap, on every day of the exported plan."""
    towns, days = problem.groups["town"], int(problem.horizon)
    first, second = (daily(plan, name, towns, days) for name in ("first_doses", "second_doses"))
    assert np.all(
        np.cumsum((first + second).sum(axis=1)) <= total / days * np.arange(1, days + 1) + 1e-6
    )
    assert not second[:21].any()
    assert np.allclose(second[21:], first[:-21], atol=1e-9)
    covered = np.cumsum(first, axis=0)
    through = np.round(np.outer(np.cumsum(HEADS) / 5_057_353, problem.value("population")))
    assert np.all(covered[-1] <= through[-1] + slack)
    for heads in through:
        begun_next = (covered > heads + slack).any(axis=1)
        assert np.all(covered[begun_next] >= heads - slack)
    return first


@pytest.fixture
def few_towns(tmp_path):
    path = tmp_path / "towns.toml"
    path.write_text("""
        formulation = "town-allocation"
        time = { horizon = 90 }
        groups = { town = ["Big", "Middling", "Small", "Tiny"] }
        [parameters]
        population = [200000, 30000, 4000, 22]
        infected = [100, 40, 2, 0]
        beta = { days = [0, 40], values = [[0.3, 0.2, 0.4, 0.3], [0.25, 0.45, 0.2, 0.3]] }
        gamma1 = 0.003
        gamma2 = 0.1
    """)
    return path


@pytest.mark.parametrize("total", [900, 60_000, 600_000])
def test_every_method_keeps_the_rules_and_the_optimum_is_best(few_towns, total):
    problem = vx.load(few_towns, total_doses=total)
    study = vx.compare(
        problem, runs=1, policies=["pro-rata", "random", "greedy"], starts=2, workers=1
    )
    best = study.results.pop("optimum")
    assert best.status == "optimal"
    assert not np.any(check_schedule(problem, best.plan, total, 0) % 1)
    for result in study.results.values():
        check_schedule(problem, result.plan, total, 1e-4)
        assert best.verification["unrounded_objective"] <= result.objective * (1 + 1e-4)


def test_a_plan_that_jumps_the_queue_is_refused(few_towns):
    result = vx.simulate(vx.load(few_towns), {"first_doses": [0, 100, 0, 0]})
    assert result.status == "infeasible"
    assert not result.constraints["priority"]["holds"]


def test_three_doses(few_towns):
    text = few_towns.read_text().replace(
        '"Tiny"] }', '"Tiny"], dose = ["first", "second", "third"] }'
    )
    few_towns.write_text(text)
    problem = vx.load(few_towns, protection=[0.5, 0.8, 0.95], total_doses=9000)
    plan, towns = vx.simulate(problem, policy="pro-rata").plan, problem.groups["town"]
    first, third = (daily(plan, name, towns, 90) for name in ("first_doses", "third_doses"))
    assert third.sum() > 0
    assert np.allclose(third[42:], first[:-42])


def test_all_of_valencia_gets_a_whole_dose_schedule_better_than_pro_rata():
    problem = vx.example("valencia-towns")
    result = vx.solve(problem, starts=1)
    assert result.status == "optimal"
    assert len(problem.groups["town"]) == 542
    assert not np.any(check_schedule(problem, result.plan, 1e6, 0) % 1)
    assert result.objective < vx.simulate(problem, policy="pro-rata").objective
