"""Problems with published optima, with default settings."""

import classics
import numpy as np
import pytest

import vaxopt as vx


@pytest.mark.parametrize(
    ("problem", "optimum"),
    [
        (classics.bryson_denham, 4),
        (classics.hypersensitive, 6.7241),
        (classics.goddard_rocket, -1.01283),
        (classics.lockdown, 0.594918),
    ],
)
def test_published_optimum(problem, optimum):
    result = vx.solve(problem())
    assert result.status == "optimal"
    assert result.objective == pytest.approx(optimum, rel=1e-4)


def test_catalyst_mixing_does_not_chatter_on_its_singular_arc():
    result = vx.solve(classics.catalyst_mixing())
    assert (result.status, result.objective) == ("optimal", pytest.approx(-0.0480556, rel=1e-4))
    arc = result.plan.query("0.2 < start < 0.65")["value"]
    assert np.allclose(arc, 0.227, atol=0.01)


def test_lockdown_in_euler_steps():
    result = vx.solve(classics.lockdown(step=0.1))
    assert (result.status, result.objective) == ("optimal", pytest.approx(0.5945131, rel=1e-4))
    assert result.plan.query("value > 0.25")["start"].min() == pytest.approx(14.3, abs=0.11)


def test_tuberculosis_keeps_its_compartments_above_zero():
    result = vx.solve(classics.tuberculosis())
    assert (result.status, result.objective) == ("optimal", pytest.approx(5152.0731, rel=1e-4))
    assert result.trajectory["value"].min() >= 0


@pytest.mark.parametrize(
    ("problem", "optimum"), [(classics.lockdown, 0.594918), (classics.goddard_rocket, -1.01283)]
)
def test_shooting_reaches_the_same_optimum(problem, optimum):
    result = vx.solve(problem(), method="shooting")
    assert result.objective == pytest.approx(optimum, rel=1e-4)
    assert result.solver["method"] == "shooting"
