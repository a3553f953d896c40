"""What every back end shares: IPOPT's settings, its log, and stopping it."""

from __future__ import annotations

import re
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from vaxopt.ocp.arrays import Array
from vaxopt.ocp.nlp import Nlp
from vaxopt.solvers.options import Options
from vaxopt.solvers.watch import Watch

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
}
# A variable in this many rows, as a control held for weeks, makes METIS's ordering worth its cost.
_LONG_COLUMN = 60
_NESTED_DISSECTION = {"mumps_pivot_order": 5}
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
# With more decisions the last digits cost hundreds of iterations.
SOME_DECISIONS, MANY_DECISIONS = 300, 2000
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
_ITERATION = re.compile(r"^ *(\d+)r? *(\S+e\S+) +(\S+e\S+) +(\S+e\S+) +-?\d", re.MULTILINE)
_RESIDUALS = {
    "stationarity": "Dual infeasibility",
    "feasibility": "Constraint violation",
    "complementarity": "Complementarity",
}


@dataclass(frozen=True)
class Run:
    """One call of IPOPT. At an optimum, gradient + multipliers @ Jacobian + on_bounds = 0."""

    point: Array
    multipliers: Array
    on_bounds: Array
    converged: bool
    log: str = ""
    settings: dict[str, Any] | None = None
    # The iterate of least cost among those that kept every row.
    best_feasible: Array | None = None

    @property
    def message(self) -> str:
        return "".join(re.findall(r"^EXIT: (.*)", self.log, re.MULTILINE)[-1:]) or "No log."

    @property
    def history(self) -> list[list[float]]:
        """For each iteration: the scaled cost, and the primal and dual infeasibility."""
        return [[float(x) for x in line[1:]] for line in _ITERATION.findall(self.log)]

    @property
    def residuals(self) -> dict[str, float]:
        found = {k: re.findall(rf"^{v}\.+: +(\S+)", self.log, re.M) for k, v in _RESIDUALS.items()}
        return {name: float(values[-1]) for name, values in found.items() if values}


class Monitor:
    """Sees each iterate, and says whether IPOPT may go on."""

    def __init__(self, nlp: Nlp, watch: Watch) -> None:
        self._nlp, self.watch = nlp, watch
        self._count, self._least = 0, np.inf
        self.interrupted = False
        self.best_feasible: Array | None = None

    def goes_on(
        self, point: Array | None = None, cost: float = np.inf, rows: Array | None = None
    ) -> bool:
        if point is not None and rows is not None and cost < self._least:
            excess = np.maximum(self._nlp.row_lower - rows, rows - self._nlp.row_upper)
            if excess.max(initial=0) < 1e-6:
                self._least, self.best_feasible = cost, point.copy()
        self.watch.show(f"iteration {self._count}")
        self._count += 1
        return not (self.interrupted or self.watch.expired)

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """CasADi swallows an interrupt, so note it, let IPOPT stop, and raise it then."""
        ours = threading.current_thread() is threading.main_thread()
        ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if ours:
            signal.signal(signal.SIGINT, lambda *_: setattr(self, "interrupted", True))
        try:
            yield
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)
            if self.interrupted:
                raise KeyboardInterrupt


# Each back end's module has a `run` of this form. It writes IPOPT's log to `output_file`.
Backend = Callable[[Any, dict[str, Any], Monitor], Run]


def backend_named(name: str) -> Backend:
    """Raises an input error with the remedy if the back end is not installed."""
    backend: Backend = import_module(f"vaxopt.solvers.backends.{name}_ipopt").run
    return backend


def minimise(
    nlp: Nlp, options: Options, watch: Watch, *, warm: bool = False, backend: Backend | None = None
) -> Run:
    """Solve an NLP. `warm` says that its start is near an optimum."""
    usual: dict[str, Any] = _NEWTON
    if nlp.hessian_pattern is None:
        size = len(nlp.start)
        usual = _QUASI_NEWTON | (_FOR_SOME if size > SOME_DECISIONS else {})
        usual |= _FOR_MANY if size > MANY_DECISIONS else {}
    elif np.bincount(nlp.jacobian_pattern[1]).max(initial=0) > _LONG_COLUMN:
        usual = _NEWTON | _NESTED_DISSECTION
    settings = {**_ALWAYS, **(_WARM if warm else {}), **usual, **options.ipopt}
    monitor = Monitor(nlp, watch)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, watch.phase("IPOPT"):
        log = Path(str(settings.get("output_file", Path(folder, "ipopt.log"))))
        with monitor.catching_interrupts(), np.errstate(all="ignore"):
            solve = backend or backend_named(options.backend)
            run = solve(nlp, {**settings, "output_file": str(log)}, monitor)
        text = log.read_text(errors="replace") if log.exists() else ""
    return replace(run, log=text, settings=settings, best_feasible=monitor.best_feasible)
