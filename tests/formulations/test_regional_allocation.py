import numpy as np
import pytest
from classics import unfitted

import vaxopt as vx


@pytest.fixture(scope="module")
def denmark():
    return vx.solve(unfitted("denmark"), workers=1)


@pytest.mark.parametrize(
    ("name", "idle", "fair"),
    [
        ("denmark", 453_394, 376_256),
        ("chile", 1_274_952, 1_117_900),
        ("italy-provinces", 2_840_304, 1_861_026),
    ],
)
def test_no_doses_and_pro_rata(name, idle, fair):
    problem = vx.example(name) if name == "italy-provinces" else unfitted(name)
    objectives = [vx.simulate(problem, policy=policy).objective for policy in ("none", "pro-rata")]
    assert objectives == pytest.approx([idle, fair], rel=1e-4)


def test_denmark_reaches_the_best_known_in_whole_doses(denmark):
    assert denmark.status == "optimal"
    assert denmark.objective <= 312_112 * 1.003
    assert not np.any(denmark.plan["value"] % 1)
    assert denmark.plan.groupby("start")["value"].sum().max() <= 250_000
    assert denmark.outcomes["unused_doses"] < 0.01
    assert abs(denmark.verification["rounding_cost"]) < 1


def test_chile_reaches_the_best_known():
    assert vx.solve(unfitted("chile")).objective <= 977_367 * 1.003


def test_one_start_for_the_provinces_halves_pro_rata():
    result = vx.solve(vx.example("italy-provinces"), starts=1)
    assert result.status == "optimal"
    assert result.objective < 1_861_026 / 2


def test_collocation_confirms_what_shooting_finds(denmark):
    assert denmark.solver["method"] == "shooting"
    again = vx.solve(unfitted("denmark"), method="collocation", warm_start=denmark, starts=1)
    assert again.status == "optimal"
    assert again.objective == pytest.approx(denmark.objective, rel=1e-4)


@pytest.mark.parametrize(("name", "value"), [("r0", 2.5), ("doses_per_round", 250_000)])
def test_sensitivities_match_finite_differences(denmark, name, value):
    above, below = (
        vx.solve(unfitted("denmark", **{name: value * k}), warm_start=denmark, starts=1)
        for k in (1.004, 0.996)
    )
    derivative = denmark.sensitivities.set_index("parameter")["derivative"][name]
    assert derivative == pytest.approx(
        (above.objective - below.objective) / (0.008 * value), rel=0.01
    )


def test_the_response_curves_cannot_overflow():
    result = vx.simulate(unfitted("denmark", infected=500_000, isolation_trigger=1e-7))
    assert np.isfinite(result.trajectory["value"]).all()
