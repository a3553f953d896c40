import numpy as np
import pytest

import vaxopt as vx


def final(result, state):
    return result.trajectory.query("state == @state")["value"].iloc[-1]


@pytest.fixture(scope="module")
def bed_limited():
    return vx.solve(vx.example("mexico-city", efficacy=0.7))


@pytest.mark.parametrize(
    ("changes", "objective", "dead"),
    [
        ({}, 10.1115184, 0.0190216),
        ({"delta_v": 1 / 365, "efficacy": 0.7, "u_max": 0.0056971}, 10.1500396, 0.0191177),
        ({"delta_v": 1 / 365, "u_max": 0.0056971}, 9.7777129, 0.0173029),
        ({"delta_v": 0, "efficacy": 0.7}, 9.7961319, 0.0171971),
        ({"delta_v": 0}, 9.5779917, 0.0162181),
    ],
)
def test_the_authors_stored_solutions(changes, objective, dead):
    result = vx.solve(vx.example("mexico-city", **changes))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(objective, rel=2e-5)
    assert final(result, "D") == pytest.approx(dead, rel=1e-4)
    assert not result.constraints["beds"]["active"]


def test_the_bed_limit_binds_at_its_price(bed_limited):
    beds, coverage = (bed_limited.constraints[name] for name in ("beds", "coverage"))
    assert bed_limited.objective == pytest.approx(10.578167, rel=2e-5)
    assert beds["active"]
    assert beds["shadow_price"] == pytest.approx(-6.43e-5, rel=0.02)
    assert coverage["shadow_price"] == pytest.approx(-4.22, rel=0.02)


def test_without_the_limit_more_beds_are_needed():
    result = vx.solve(vx.example("mexico-city", efficacy=0.7, beds=1e6))
    assert result.objective == pytest.approx(10.5363, rel=2e-5)
    assert result.outcomes["peak_beds"] == pytest.approx(11_643, rel=1e-3)


def test_too_few_beds_are_diagnosed():
    result = vx.solve(vx.example("mexico-city", efficacy=0.7, beds=6000))
    assert (result.status, result.objective, len(result.plan)) == ("infeasible", None, 0)
    assert result.diagnosis["beds"]["needs"] == pytest.approx(6814, rel=2e-3)


@pytest.mark.parametrize(
    ("name", "value"), [("efficacy", 0.7), ("u_max", 0.003798067), ("initial_e", 0.0005955925)]
)
def test_sensitivities_match_finite_differences(bed_limited, name, value):
    above, below = (
        vx.solve(
            vx.example("mexico-city", **{"efficacy": 0.7, name: value * k}),
            warm_start=bed_limited,
            starts=1,
        )
        for k in (1.002, 0.998)
    )
    derivative = bed_limited.sensitivities.set_index("parameter")["derivative"][name]
    assert derivative == pytest.approx(
        (above.objective - below.objective) / (0.004 * value), rel=0.01
    )


@pytest.mark.parametrize("policy", ["constant", "early"])
def test_baselines_meet_the_coverage(policy):
    result = vx.simulate(vx.example("mexico-city"), policy=policy)
    assert final(result, "X") == pytest.approx(0.5, rel=1e-5)
    changes = np.diff(result.plan["value"])
    assert np.all(changes <= 0)
    assert changes.any() == (policy == "early")


def test_a_free_horizon_ends_at_its_shortest_as_the_authors_found():
    result = vx.solve(vx.example("mexico-city", horizon=[300, 420]))
    assert (result.status, result.horizon) == ("optimal", 300)
    assert result.objective == pytest.approx(10.1115184, rel=2e-5)
    assert np.allclose(result.plan["end"] - result.plan["start"], 1)


def test_life_years_count_deaths_and_cases():
    result = vx.simulate(vx.example("mexico-city", objective="daly", years_per_case=0))
    assert result.objective == pytest.approx(7.5 * result.outcomes["deaths"] / 26446435)


def test_treatment_moves_people_without_losing_any():
    result = vx.simulate(vx.example("mexico-city", lambda_t=0.05))
    people = result.trajectory.query("state != 'X'").groupby("day")["value"].sum()
    assert final(result, "T") > 0
    assert np.allclose(people, people.iloc[0], rtol=1e-8)


def test_a_warm_start_far_outside_the_limits_costs_little_more_than_none():
    problem = vx.example("mexico-city", efficacy=0.7, beds=9000)
    other = vx.solve(vx.example("mexico-city", beds=9000), starts=1)
    cold, warm = (vx.solve(problem, starts=1, warm_start=start) for start in (None, other))
    assert warm.objective == pytest.approx(cold.objective, rel=1e-6)
    assert warm.solver["iterations"] < 4 * cold.solver["iterations"]
