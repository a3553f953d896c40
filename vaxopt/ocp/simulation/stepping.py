"""Steps through a smooth rate: explicitly, then by LSODA if it is stiff, then by sparse BDF."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from vaxopt.ocp.expressions.arrays import Array
from vaxopt.ocp.simulation.deadline import check_deadline
from vaxopt.ocp.simulation.dop853 import Dop853
from vaxopt.tuning import TUNING

# The change a day, or its sparse Jacobian, from the state and the days elapsed.
Rate = Callable[[Array, float], Any]


class _Stiff(Exception):
    pass


@dataclass(frozen=True)
class Stepper:
    """`longest` caps the step, unless it is zero."""

    rate: Rate
    jacobian: Rate
    tolerance: float | Array
    longest: float = 0.0
    explicit: Dop853 | None = None

    def __call__(self, state: Array, times: Array, floor: Array, *, wary: bool = False) -> Array:
        """The state at each of `times`, and NaN from the first that cannot be reached.

        Errors are relative for values above `floor`. A `wary` run never steps past a time.
        """
        early = self._explicitly(state, times, floor, TUNING.steps_for_lsoda)
        if len(early) == len(times):
            return early
        state, times = early[-1], times[len(early) - 1 :]
        with warnings.catch_warnings(action="ignore"):
            try:
                states = self._lsoda(state, times, floor, wary, TUNING.usual_replay_steps)
            except _Stiff:
                states = self._explicitly(state, times, floor, TUNING.steps_for_bdf)
                if len(states) < len(times):
                    rest = self._bdf(states[-1], times[len(states) - 1 :], floor)
                    states = np.vstack([states[:-1], rest])
        states[max(rows_reached(states), 1) :] = np.nan
        return np.vstack([early[:-1], states])

    def _explicitly(self, state: Array, times: Array, floor: Array, short_steps: int) -> Array:
        """As far as that gets."""
        if self.explicit is None:
            return state[np.newaxis]
        states = self.explicit(state, times, self.tolerance, floor, self.longest, short_steps)
        # No error is estimated for the stages that serve only to read states within a step.
        return states if np.isfinite(states.sum()) else states[: max(rows_reached(states), 1)]

    def _lsoda(self, state: Array, times: Array, floor: Array, wary: bool, most: int) -> Array:
        from scipy.integrate import odeint

        start, calls, large = times[0], 0, len(state) > TUNING.most_dense_states

        def counted(now: Array, elapsed: float) -> Any:
            nonlocal calls
            if (calls := calls + 1) > TUNING.patience + TUNING.patience_a_day * (elapsed - start):
                raise _Stiff
            return self.rate(now, elapsed)

        # A band of zero keeps memory linear. It copes with a source that empties, and no more.
        band = 0 if large else None
        states, report = odeint(  # type: ignore[call-overload, misc]
            counted if large else self.rate,
            state,
            times,
            rtol=self.tolerance,
            atol=self.tolerance * floor,
            tcrit=times[1:] if wary else None,
            hmax=self.longest,
            ml=band,
            mu=band,
            mxstep=TUNING.most_replay_steps if large else most,
            full_output=True,
        )
        # When its step has shrunk to nothing, LSODA reports success though its clock stands still.
        reached = report["tcur"] >= times[1:] * (1 - 1e-13)
        if report["message"] != "Integration successful." or not reached.all():
            if large:
                raise _Stiff
            stop = reached.argmin()
            if most < TUNING.most_replay_steps and report["message"].startswith("Excess work"):
                # At a low order, its non-stiff method can stay for ever at the edge of stability.
                is_stuck = report["mused"][stop] == 1 and report["nqu"][stop] <= 3 and not wary
                if is_stuck and (stiffly := self._vode(state, times, floor)) is not None:
                    return stiffly
                return self._lsoda(state, times, floor, wary, TUNING.most_replay_steps)
            states[1 + stop :] = np.nan
        return np.asarray(states)

    def _vode(self, state: Array, times: Array, floor: Array) -> Array | None:
        """By dense BDF; None if that fails."""
        from scipy.integrate import ode

        def rate(elapsed: float, now: Any) -> Any:
            return self.rate(now, elapsed)

        solver: Any = ode(rate)
        solver.set_integrator(
            "vode",
            method="bdf",
            with_jacobian=True,
            rtol=float(np.min(self.tolerance)),
            atol=self.tolerance * floor,
            max_step=self.longest,
            nsteps=TUNING.usual_replay_steps,
        )
        solver.set_initial_value(state.copy(), times[0])
        states = [state]
        for time in times[1:]:
            states.append(np.array(solver.integrate(time)))
            if not (solver.successful() and np.isfinite(states[-1]).all()):
                return None
        return np.array(states)

    def _bdf(self, state: Array, times: Array, floor: Array) -> Array:
        from scipy.integrate import BDF

        states = np.full((len(times), len(state)), np.nan)
        states[0], done, steps = state, 1, 0
        # SuperLU refuses a Jacobian that is singular or not finite.
        with suppress(RuntimeError):
            solver = BDF(  # type: ignore[call-overload]
                lambda elapsed, now: np.array(self.rate(now, elapsed)),
                times[0],
                state,
                times[-1],
                max_step=self.longest or np.inf,
                rtol=float(np.min(self.tolerance)),
                atol=self.tolerance * floor,
                jac=lambda elapsed, now: self.jacobian(now, elapsed),
            )
            while (
                solver.status == "running"
                and steps < TUNING.most_replay_steps
                and not solver.step()
            ):
                check_deadline()
                steps += 1
                if (reached := int(np.searchsorted(times, solver.t, side="right"))) > done:
                    states[done:reached] = solver.dense_output()(times[done:reached]).T
                    done, steps = reached, 0
        return states


def iterate(rate: Rate, state: Array, times: Array) -> Array:
    """The states in discrete time, where each of `times` is a step."""
    states = np.tile(state, (len(times), 1))
    for k, length in enumerate(np.diff(times)):
        states[k + 1] = states[k] + length * rate(states[k], times[k])
    return states


def rows_reached(states: Array) -> int:
    """How many rows come before the first that is not finite."""
    finite = np.isfinite(states).all(axis=1)
    return len(states) if finite.all() else int(finite.argmin())
