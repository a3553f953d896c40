"""The replay's compiled steps against closed forms, and when they give way to LSODA or BDF."""

import numpy as np
import pytest
from scipy.integrate import DOP853
from scipy.linalg import expm

import vaxopt as vx
from vaxopt.ocp.problem.problem import model_of
from vaxopt.ocp.simulation import dop853_tableau as tableau
from vaxopt.ocp.simulation.events import Switching
from vaxopt.ocp.simulation.replay import Replayer
from vaxopt.ocp.simulation.stepping import Stepper
from vaxopt.solvers.policies.baselines import idle_plan


def course(problem):
    model = model_of(problem)
    return Replayer(model)(idle_plan(model)).trajectory


@pytest.fixture
def calls(monkeypatch):
    """Watches a method, and gives the list of its calls."""

    def watch(owner, name):
        method, seen = getattr(owner, name), []
        monkeypatch.setattr(owner, name, lambda *a, **k: seen.append(1) or method(*a, **k))
        return seen

    return watch


def test_the_tableau_is_scipys():
    assert np.array_equal(tableau.TO_STAGE[:12, :12], DOP853.A)
    assert np.array_equal(tableau.TO_STAGE[12, :12], DOP853.B)
    assert np.array_equal(tableau.TO_STAGE[13:], DOP853.A_EXTRA)
    assert np.array_equal(tableau.TO_ERROR[:, :13], [DOP853.E5, DOP853.E3])
    assert np.array_equal(tableau.TO_SAMPLE[3:], DOP853.D)
    assert np.allclose(tableau.AHEAD, [*DOP853.C, 1, *DOP853.C_EXTRA], rtol=0, atol=1e-13)


@pytest.mark.parametrize("size", [2, 5, 16, 17, 40])
def test_every_sample_of_a_linear_network_is_its_matrix_exponential(size, calls):
    rng, by_lsoda = np.random.default_rng(size), calls(Stepper, "_lsoda")
    moves, initial = rng.random((size, size)) / size, rng.uniform(1, 1000, size)
    moves -= np.diag(moves.sum(axis=0) + rng.uniform(0, 0.3, size))
    p = vx.Problem(30)
    p.group("place", [f"p{k}" for k in range(size)])
    x = p.state("x", initial, by="place")
    p.rate(x, p.parameter("moves", moves, by=["place", "place"]) @ x)
    path = course(p)
    rows = rng.choice(len(path.days), 20)
    expected = [expm(moves * day) @ initial for day in path.days[rows]]
    assert path.states[rows] == pytest.approx(np.array(expected), rel=1e-7)
    assert not by_lsoda


def test_a_stiff_model_goes_on_by_lsoda(calls):
    p, by_lsoda = vx.Problem(20), calls(Stepper, "_lsoda")
    x = p.state("x", 1)
    p.rate(x, -1e6 * (x - vx.cos(p.time)) - vx.sin(p.time))
    path = course(p)
    assert path.states[:, 0] == pytest.approx(np.cos(path.days), abs=1e-7)
    assert by_lsoda


def test_many_pools_that_empty_need_no_jacobian(calls):
    """Doses outrun those who return to the pool, so they take all but the few who are away."""
    size, by_bdf = 110, calls(Stepper, "_bdf")
    p = vx.Problem(1.2)
    p.group("place", [f"p{k}" for k in range(size)])
    S, R, Q, V = p.compartments(by="place", S=np.resize([40, 60], size), R=5, Q=20, V=0)
    p.flow(Q, R, 0.5 * Q)
    for pool in (S, R):
        p.flow(pool, V, 100 * pool / (S + R))
    p.outcome("vaccinated", vx.sum(vx.final(V)))
    expected = size * (50 + 5 + 20 * (1 - np.exp(-0.6)))
    assert vx.simulate(p).outcomes["vaccinated"] == pytest.approx(expected, rel=1e-5)
    assert not by_bdf


def test_a_slide_is_not_followed_to_the_pole_beyond_its_end(calls):
    """Cases are held at the threshold until too few are left to infect; S then hardly falls."""
    p, blends = vx.Problem(120), calls(Switching, "_blend")
    S, I = p.compartments(S=900, I=100)
    p.flow(S, I, vx.where(I > 100, 0, 1) * S * I / 1000)
    p.flow(I, None, 0.25 * I)
    path = course(p)
    # While it slides, S loses the 25 a day who recover, from 900 down to 250.
    assert path.interpolate(np.array([10.0, 26.0]))[:, 0] == pytest.approx([650, 250], rel=1e-5)
    assert len(blends) < 10_000
