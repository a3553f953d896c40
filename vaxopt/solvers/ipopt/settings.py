"""IPOPT's options for each kind of NLP."""

from typing import Any

from vaxopt.ocp.transcription.nlp import Nlp
from vaxopt.tuning import TUNING

_ALWAYS = {
    "print_level": 0,
    "sb": "yes",
    "file_print_level": 5,
    # Every NLP arrives scaled.
    "nlp_scaling_method": "none",
    # A relaxed bound would overshoot a large supply by whole doses.
    "bound_relax_factor": 0.0,
    # Else huge multipliers, as at a degenerate point, would pass for convergence.
    "s_max": 1e9,
    # MUMPS's own scaling and ordering stall on coupled regions.
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 0,
}
_NEWTON = {
    "tol": 1e-8,
    "max_iter": 500,
    "acceptable_constr_viol_tol": 1e-7,
    # Far from the dynamics the cost means nothing, so do not let IPOPT stray there.
    "theta_max_fact": 30.0,
    # On collocation's banded matrices, AMD's ordering is up to five times slower than AMF's.
    "mumps_pivot_order": 2,
    "mumps_mem_percent": 100,
}
_QUASI_NEWTON = {
    "hessian_approximation": "limited-memory",
    "limited_memory_max_history": 20,
    "mu_strategy": "monotone",
    "tol": 1e-5,
    "constr_viol_tol": 1e-7,
    "max_iter": 1000,
    # The start is near an optimum, and a barrier would lead far away from it.
    "mu_init": 1e-7,
    "bound_push": 1e-7,
    "slack_bound_push": 1e-7,
    # Also accept a nearly stationary point once several steps in a row have left the cost alone.
    "acceptable_iter": 6,
    "acceptable_obj_change_tol": 1e-7,
    "acceptable_tol": 3e-2,
    "acceptable_constr_viol_tol": 1e-6,
    "acceptable_compl_inf_tol": 2e-7,
}
_FOR_SOME = {
    "acceptable_iter": 5,
    "acceptable_obj_change_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-5,
}
# These start from a baseline. Each pair of the history costs two solves an iteration.
_FOR_MANY = {
    "limited_memory_max_history": 3,
    "mu_init": 3e-5,
    "barrier_tol_factor": 3e3,
    "bound_push": 1e-4,
    "bound_frac": 1e-2,
    "slack_bound_push": 1e-2,
    "slack_bound_frac": 1e-2,
    "bound_mult_init_method": "constant",
    "bound_mult_init_val": 0.1,
    "min_refinement_steps": 0,
    "fast_step_computation": "yes",
    # Plain AMD's time grows with the square of a supply's long rows; QAMD sets those aside.
    "mumps_pivot_order": 6,
    "mumps_mem_percent": 50,
    "compl_inf_tol": 1e-7,
    "acceptable_compl_inf_tol": 1e-6,
}
# Near an optimum, IPOPT must not begin by pushing the point back into the interior.
_WARM = {
    "mu_init": 1e-5,
    "bound_push": 1e-6,
    "bound_frac": 1e-6,
    "slack_bound_push": 1e-6,
    "slack_bound_frac": 1e-6,
    "bound_mult_init_method": "mu-based",
}

# Where some decisions hardly matter, only the barrier curves the cost. So this keeps a little.
KEEPING_A_BARRIER = {"mu_init": 1e-6, "mu_target": 9.9e-7, "tol": 2e-6}


def on_path(barrier: float) -> dict[str, Any]:
    """For a point on the central path, whose multipliers follow from the barrier."""
    pushes = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
    return dict.fromkeys(pushes, 1e-9) | {"mu_init": barrier, "bound_mult_init_method": "mu-based"}


def settings_for(nlp: Nlp, warm: bool) -> dict[str, Any]:
    usual: dict[str, Any] = _NEWTON
    if nlp.hessian_pattern is None:
        stocks = getattr(nlp, "stocks", 0)
        size = len(nlp.start) - stocks
        usual = _QUASI_NEWTON | (_FOR_SOME if size > TUNING.some_decisions else {})
        usual |= _FOR_MANY if size > TUNING.many_decisions else {}
        # Stocks enter only linear rows, so the quasi-Newton update leaves them out.
        usual |= {"num_linear_variables": stocks} if stocks else {}
    return {**_ALWAYS, **(_WARM if warm else {}), **usual}
