"""The first-order conditions, checked on the replayed plan without IPOPT's mesh.

A linear programme finds what the best small step could gain within the linearised limits. That is
zero exactly where the Karush-Kuhn-Tucker conditions hold.
"""

from contextlib import suppress

import numpy as np
from scipy import sparse

from vaxopt.errors import InputError
from vaxopt.ocp.decisions.exporting import as_exported
from vaxopt.ocp.expressions.arrays import Array
from vaxopt.ocp.simulation.replay import Replay
from vaxopt.ocp.transcription.shooting.single_shooting import Shooting
from vaxopt.ocp.transcription.shooting.step_size import stepping_mesh
from vaxopt.ocp.transcription.shooting.working_set import WorkingSet
from vaxopt.solvers.postsolve.optimum import Optimum
from vaxopt.solvers.runtime.silence import silenced
from vaxopt.tuning import TUNING


def first_order_gain(found: Optimum) -> tuple[float | None, Replay | None]:
    """As a share of the objective, or None if it would take too long; and any step worth taking."""
    posed, periods = found.solution.trial.start.posed, found.solution.mesh.periods
    if found.replay is None or posed.has_forms:
        return None, None
    is_stretched = posed.job.model.horizon_bounds or posed.is_timed
    with suppress(InputError):
        plan = found.solution.plan if is_stretched else found.replay.plan
        most = TUNING.most_search_steps
        mesh = stepping_mesh(
            posed.shooting_model, periods, [plan], TUNING.collocation_aim, most=most, local=True
        )
        shooting = Shooting(posed.shooting_model, mesh, found.solution.trial.sharpness)
        point = shooting.point(plan)
        if (most_gain := _most_gain(found, shooting, point)) <= TUNING.same_cost:
            return most_gain, None
        near = shooting.equal | (shooting.values(point)[1] > -TUNING.near_row)
        curved = np.flatnonzero(near & (np.arange(len(near)) >= shooting.linear.shape[0]))
        passes = len(curved) * len(shooting.edges) * posed.prepared.equations.work
        dense = len(curved) * len(point) > TUNING.most_check_entries
        if dense or passes > TUNING.most_check_work or not len(point):
            return None, None
        if (step := _best_step(WorkingSet(shooting, point, curved, stocks=True))) is None:
            return None, None
        change, slope = step
        gain = found.gap_to(found.cost + slope * shooting.cost_scale)
        if gain <= TUNING.agreement:
            return gain, None
        moved = shooting.plan(point + change[-len(point) :])
        return gain, posed.job.replayer(as_exported(shooting.projection, moved)[0])
    return None, None


def _most_gain(found: Optimum, shooting: Shooting, point: Array) -> float:
    """By weak duality, any prices bound the programme's gain. Good ones spare solving it."""
    prices = found.run.multipliers
    if not isinstance(found.transcription, Shooting) or len(prices) != len(shooting.equal):
        return np.inf
    prices = np.where(shooting.equal, prices, np.maximum(prices, 0))
    slope, rows = shooting.gradient(point, 1.0, prices), shooting.values(point)[1]
    room = np.where(slope > 0, point - shooting.lower, shooting.upper - point)
    gain = np.abs(slope) @ np.clip(room, 0, TUNING.small_step) + np.maximum(-prices * rows, 0).sum()
    return found.gap_to(found.cost + gain * shooting.cost_scale)


def _best_step(nlp: WorkingSet) -> tuple[np.ndarray, float] | None:
    from scipy.optimize import Bounds, LinearConstraint, milp

    point = nlp.start
    rows, (gradient, entries) = nlp.values(point)[1], nlp.derivatives(point)
    if not (np.isfinite(gradient).all() and np.isfinite(entries).all()):
        return None
    reach = np.where(np.arange(len(point)) >= nlp.stocks, TUNING.small_step, np.inf)
    box = Bounds(np.clip(nlp.lower - point, -reach, 0), np.clip(nlp.upper - point, 0, reach))
    jacobian = sparse.csr_array((entries, nlp.jacobian_pattern), (len(rows), len(point)))
    room = np.minimum(nlp.row_lower - rows, 0), np.maximum(nlp.row_upper - rows, 0)
    with silenced():
        step = milp(
            gradient, bounds=box, constraints=[LinearConstraint(jacobian, *room)] * bool(len(rows))
        )
    return None if step.x is None else (step.x, float(gradient @ step.x))
