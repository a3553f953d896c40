"""The barrier's path against closed forms and dense algebra, and solves that follow it."""

import numpy as np
import pytest
from scipy import optimize, sparse

import vaxopt as vx
from vaxopt.ocp.decisions.running_matrix import RunningMatrix
from vaxopt.solvers.search import shooting_solve
from vaxopt.solvers.search.barrier_system import Curvature, NewtonSystem


@pytest.mark.parametrize("pairs", [0, 1, 6])
def test_a_newton_step_solves_the_dense_system(pairs):
    rng, size = np.random.default_rng(pairs), 30
    steps = sparse.random_array((12, size), density=0.2, rng=rng)
    matrix = RunningMatrix.summing(steps, 4)
    curvature, root = Curvature(0.7, 4), rng.normal(size=(size, size))
    taught = [(move, root @ root.T @ move) for move in rng.normal(size=(pairs, size))]
    assert all(curvature.learn(*pair) for pair in taught)
    hessian = curvature.level * np.eye(size)
    for move, change in taught[-4:]:
        bent = hessian @ move
        hessian += np.outer(change, change) / (move @ change) - np.outer(bent, bent) / (move @ bent)
    stiffness, give = rng.random(size), rng.random(12)
    slope, residuals, rows = rng.normal(size=size), rng.normal(size=12), np.array(matrix)
    whole = np.block([[hessian + np.diag(stiffness), rows.T], [rows, -np.diag(give)]])
    found = NewtonSystem(matrix).solver(curvature, stiffness, give)(slope, residuals)
    expected = np.linalg.solve(whole, -np.append(slope, residuals))
    assert np.concatenate(found) == pytest.approx(expected, rel=1e-7, abs=1e-9)


@pytest.fixture
def centres(monkeypatch):
    found, follow = [], shooting_solve.follow_path
    monkeypatch.setattr(
        shooting_solve, "follow_path", lambda *a: found.append(follow(*a)) or found[-1]
    )
    return found


@pytest.mark.parametrize(("seed", "is_equality"), [(0, False), (1, True), (2, False)])
def test_a_stock_is_shared_as_water_fills(seed, is_equality, centres):
    """Risk falls as exp(-doses / need), so all who are served end with one marginal gain."""
    rng, size, supply = np.random.default_rng(seed), 40, 900.0
    risk, need = rng.lognormal(3, 1, size), rng.uniform(20, 200, size)
    p = vx.Problem(12)
    p.group("town", [f"t{k}" for k in range(size)])
    left, doses = p.state("left", risk, by="town"), p.control("doses", by="town", min=0, every=1)
    p.rate(left, -left * doses / p.parameter("need", need, by="town"))
    given = vx.integral(vx.sum(doses))
    p.require("stock", given == supply if is_equality else given <= supply)
    p.require("pace", vx.sum(doses) <= 100)
    p.minimize(vx.sum(vx.final(left)))

    def served(gain):
        return need * np.maximum(np.log(risk / need / gain), 0)

    gain = optimize.brentq(lambda x: served(x).sum() - supply, 1e-6, 1e3)
    result = vx.solve(p, starts=1)
    assert result.status == "optimal" and centres and all(centres)
    assert result.objective == pytest.approx(risk @ np.exp(-served(gain) / need), rel=1e-5)
    assert result.constraints["stock"]["shadow_price"] == pytest.approx(-gain, rel=1e-2)
    assert result.verification["first_order_gain"] < 1e-5


def test_equalities_that_repeat_each_other_are_met():
    """What one country gets, the other does not, so either limit says all."""
    problem = vx.example("two-countries")
    study = vx.frontier(problem, against="fairness", points=2, starts=1, workers=1)
    assert [result.status for result in study.results.values()] == ["optimal", "optimal"]
    assert study.table["departure"].iloc[0] == pytest.approx(0, abs=1e-4)
