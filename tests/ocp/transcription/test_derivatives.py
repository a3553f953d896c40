"""Both transcriptions' derivatives against finite differences, and compiled code against CasADi."""

import numpy as np
import pytest
from classics import goddard_rocket, sir, two_ages, unfitted
from scipy import sparse

import vaxopt as vx
from vaxopt.ocp.problem.problem import model_of
from vaxopt.ocp.simulation.replay import Replayer
from vaxopt.ocp.transcription.collocation.radau import Collocation
from vaxopt.ocp.transcription.prepared_problem import Mesh, PreparedProblem
from vaxopt.ocp.transcription.shooting.codegen import steps
from vaxopt.ocp.transcription.shooting.shooting_model import ShootingModel
from vaxopt.ocp.transcription.shooting.single_shooting import Shooting
from vaxopt.scenarios.parser import Parser

FORMULAS = [
    "exp(x) * log(2 + x) - log10(3 + u) / sqrt(1 + x) + logistic(x - u)",
    "sin(x) * cos(u) + tan(x / 3) - sinh(u) / cosh(x) + tanh(-x)",
    "asin(x / 4) + acos(u / 4) * atan(x) + (1 + x) ** u + x ** 2",
    "abs(x - u) + min(x, u) * max(x, 0.3) + where(x < u, x * u, x) + floor(u / 9) * sign(x)",
    "(mix @ x) * (u @ mix) / sum(x) + x['b'] * t + max(u)",
]


def every_operation():
    p = vx.Problem(2)
    p.group("place", ["a", "b", "c"])
    p.parameter("mix", np.arange(9).reshape(3, 3) / 9, by=["place", "place"])
    x = p.state("x", [0.2, 0.5, 0.9], by="place")
    p.control("u", by="place", min=0.1, max=1, every=0.5)
    names = {"t": p.time} | {name: p[name] for name in ("x", "u", "mix")}
    terms = [Parser(text, names.__getitem__, p.value).expression() for text in FORMULAS]
    p.rate(x, 0.02 * sum(terms))
    p.require("low", x <= 2)
    p.minimize(vx.peak(vx.sum(x)) + vx.sum(vx.final(x**2)))
    return p


PROBLEMS = {
    "path limit": sir,
    "free horizon": goddard_rocket,
    "groups": two_ages,
    "pulses and a peak": lambda: unfitted("denmark", horizon=60),
    "delays in discrete time": lambda: vx.example("italy-ages", horizon=130),
    "every operation": every_operation,
}


def laid_out(problem):
    prepared = PreparedProblem(model_of(problem))
    decisions = prepared.projection.decisions
    plan = prepared.plan_between_bounds(np.random.default_rng(1).uniform(0.1, 0.4, decisions.size))
    return prepared, Mesh(decisions.periods, np.linspace(0, problem.horizon, 21)), plan


def shooting_of(problem):
    prepared, mesh, plan = laid_out(problem)
    shooting = Shooting(
        ShootingModel(prepared, prepared.scales(plan, prepared.course(plan))), mesh, 50
    )
    return shooting, shooting.point(plan)


def slope(function, point, direction, step=1e-6):
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)


@pytest.mark.parametrize("name", PROBLEMS)
def test_shootings_backward_pass(name):
    shooting, point = shooting_of(PROBLEMS[name]())
    rng = np.random.default_rng(2)
    weights, direction = rng.normal(size=len(shooting.equal)), rng.normal(size=len(point))

    def weighted(at):
        cost, rows = shooting.values(at)
        return cost + weights @ rows

    exact = shooting.gradient(point, 1.0, weights) @ direction
    assert exact == pytest.approx(slope(weighted, point, direction, 1e-7), rel=1e-4)


@pytest.mark.parametrize("name", PROBLEMS)
def test_collocations_jacobian_and_hessian(name):
    nlp = Collocation(*laid_out(PROBLEMS[name]())).nlp
    rng, shape = np.random.default_rng(3), (len(nlp.row_lower), len(nlp.start))
    point = nlp.start + 1e-3 * rng.random(shape[1])
    weights, direction = rng.normal(size=shape[0]), rng.normal(size=shape[1])

    def lagrangian(at):
        cost, rows = nlp.values(at)
        return cost + weights @ rows

    def gradient(at):
        own, entries = nlp.derivatives(at)
        return own + weights @ sparse.coo_array((entries, nlp.jacobian_pattern), shape)

    entries = nlp.hessian(point, 1.0, weights)
    upper = sparse.coo_array((entries, nlp.hessian_pattern), (shape[1],) * 2)
    curvature = upper @ direction + direction @ upper - upper.diagonal() * direction
    measured = slope(gradient, point, direction)
    assert gradient(point) @ direction == pytest.approx(slope(lagrangian, point, direction), 1e-5)
    assert np.linalg.norm(curvature - measured) <= 1e-5 * np.linalg.norm(measured)


@pytest.mark.parametrize("name", PROBLEMS)
def test_compiled_steps_equal_casadis(name, monkeypatch):
    def evaluated():
        shooting, point = shooting_of(PROBLEMS[name]())
        gradient = shooting.gradient(point, 1.0, np.ones(len(shooting.equal)))
        return shooting.rk4.compiled, np.hstack([*shooting.values(point), gradient])

    library, compiled = evaluated()
    monkeypatch.setattr(steps, "is_compiled", lambda _: False)
    nothing, plain = evaluated()
    assert library is not None and nothing is None
    assert compiled == pytest.approx(plain, rel=1e-8, abs=1e-10)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_replay_by_compiled_rates_equals_one_by_casadis(name, monkeypatch):
    shooting, point = shooting_of(PROBLEMS[name]())
    model, plan, states = shooting.prepared.model, shooting.plan(point), []
    for compiled in "10":
        monkeypatch.setenv("VAXOPT_COMPILE", compiled)
        states.append(Replayer(model)(plan).trajectory.states[-1])
    assert states[0] == pytest.approx(states[1], rel=1e-6, abs=1e-9)
