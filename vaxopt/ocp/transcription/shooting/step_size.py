"""How long shooting's steps may be."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from vaxopt.errors import InputError
from vaxopt.ocp.decisions.decision_vector import DecisionVector, Periods
from vaxopt.ocp.decisions.plan import Plan
from vaxopt.ocp.expressions.arrays import Array, no_longer_than, subdivide
from vaxopt.ocp.transcription.prepared_problem import Mesh
from vaxopt.ocp.transcription.shooting.shooting_model import ShootingModel
from vaxopt.ocp.transcription.shooting.single_shooting import Shooting
from vaxopt.tuning import TUNING

# A problem on a mesh, and on one with half the steps' length.
Pair = tuple[Shooting, Shooting]


class NoCorners(Exception):
    pass


class TooStiff(InputError):
    """Explicit steps cannot follow this model."""


def stepping_mesh(
    shooting_model: ShootingModel,
    periods: Periods,
    plans: list[Plan],
    tolerance: float,
    *,
    most: int = TUNING.most_steps,
    strict: bool = True,
    local: bool = False,
) -> Mesh:
    """The longest steps for which halving them changes no plan's outcome by over `tolerance`.

    With `local`, an error that arises at a few corners of the first plan is mended only there.
    """
    prepared = shooting_model.prepared
    horizon = prepared.model.horizon
    jumps = prepared.edges(DecisionVector(prepared.model, periods), Mesh(periods, np.zeros(0)))
    if prepared.model.step is not None:
        return Mesh(periods, jumps)
    step = horizon / TUNING.fewest_steps
    while horizon / step <= most:
        edges = no_longer_than(jumps, step)
        pair = _with_its_half(shooting_model, Mesh(periods, edges))
        if (error := _error(pair, plans)) <= tolerance:
            return Mesh(periods, edges)
        if local and error < TUNING.search_error:
            with suppress(NoCorners):
                return _cut_at_corners(pair, plans[0], tolerance)
        # The error falls with the fourth power of the step.
        step = np.diff(edges).max() * max(
            0.95 * (tolerance / error) ** 0.25, 0.6 if error < 1 else 0.45
        )
    if strict:
        raise TooStiff(f"shooting needs over {most:,} steps here. Use method collocation.")
    return Mesh(periods, no_longer_than(jumps, horizon / most))


def finer_mesh(shooting_model: ShootingModel, mesh: Mesh, plan: Plan) -> Mesh:
    """Shorter steps at the plan's corners, as where a group runs out, or else everywhere."""
    pair = _with_its_half(shooting_model, mesh)
    if _error(pair, [plan]) > TUNING.step_tolerance / 2:
        with suppress(NoCorners):
            return _cut_at_corners(pair, plan, TUNING.step_tolerance / 2)
    return replace(mesh, edges=pair[1].edges)


def _with_its_half(shooting_model: ShootingModel, mesh: Mesh) -> Pair:
    coarse = Shooting(shooting_model, mesh, 100)
    return coarse, Shooting(shooting_model, replace(mesh, edges=subdivide(coarse.edges, 2)), 100)


def _error(pair: Pair, plans: list[Plan]) -> float:
    coarse, fine = (_outcomes(shooting, plans) for shooting in pair)
    with np.errstate(invalid="ignore"):
        return float(np.nan_to_num(np.abs(coarse - fine), nan=np.inf).max())


def _cut_at_corners(pair: Pair, plan: Plan, tolerance: float) -> Mesh:
    """The error falls slowly at a corner, so that halving every step would cost far more."""
    shooting_model, periods = pair[0].shooting_model, pair[0].decisions.periods
    most = TUNING.corner_steps * len(pair[0].edges)
    for turn in range(TUNING.most_refinements):
        errors = _local_errors(pair, plan)
        order = np.argsort(-errors)
        count = np.searchsorted(np.cumsum(errors[order]), TUNING.corner_error * errors.sum()) + 1
        if count > most and not turn:
            raise NoCorners
        pieces = np.ones(len(errors), int)
        pieces[order[:count]] = 2
        mesh = Mesh(periods, subdivide(pair[0].edges, pieces))
        if _error(pair := _with_its_half(shooting_model, mesh), [plan]) <= tolerance:
            return mesh
        if len(mesh.edges) > TUNING.most_steps:
            break
    raise NoCorners


def _local_errors(pair: Pair, plan: Plan) -> Array:
    """How far each step ends from where its two halves do."""
    coarse, fine = pair
    _, numbers, data = coarse.steps(plan)
    states = fine.steps(plan)[0][np.searchsorted(fine.edges, coarse.edges)]
    scales, ends = (
        coarse.shooting_model.scales.states,
        coarse.rk4.after_each(states[:-1], numbers, data),
    )
    errors = np.abs((ends - states[1:])[:, : len(scales)] / scales).sum(axis=1)
    return np.asarray(np.nan_to_num(errors, nan=1.0, posinf=1.0))


def _outcomes(shooting: Shooting, plans: list[Plan]) -> Array:
    """The cost, and each state's total at the end, scaled so that errors can be compared."""
    system, scales = shooting.system, shooting.shooting_model.scales
    outcomes = []
    for plan in plans:
        point = shooting.point(plan)
        states = shooting.final_states(point)
        # Near the logarithm, so that differences are relative, but with no pole at zero.
        outcomes.append(np.arcsinh(shooting.cost(point) / scales.cost))
        outcomes += [
            0.1 * states[at].sum() / scales.states[at].sum() for at in system.place.values()
        ]
    return np.array(outcomes)
