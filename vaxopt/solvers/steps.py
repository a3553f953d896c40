"""How long shooting's steps may be."""

from __future__ import annotations

import numpy as np

from vaxopt.errors import InputError
from vaxopt.ocp.arrays import Array, no_longer_than, subdivide
from vaxopt.ocp.plan import Plan
from vaxopt.ocp.setup import Mesh
from vaxopt.ocp.shooter import Shooter
from vaxopt.ocp.shooting import Shooting
from vaxopt.ocp.slots import Periods, Slots

MOST_STEPS = 20_000
_FEWEST_STEPS = 24


class TooStiff(InputError):
    """Explicit steps cannot follow this model."""


def stepping_mesh(
    shooter: Shooter,
    periods: Periods,
    plans: list[Plan],
    tolerance: float,
    *,
    most: int = MOST_STEPS,
    strict: bool = True,
) -> Mesh:
    """The longest steps for which halving them changes no plan's outcome by over `tolerance`."""
    setup = shooter.setup
    horizon = setup.model.horizon
    jumps = setup.edges(Slots(setup.model, periods), Mesh(periods, np.zeros(0)))
    if setup.model.step is not None:
        return Mesh(periods, jumps)
    step = horizon / _FEWEST_STEPS
    while horizon / step <= most:
        edges = no_longer_than(jumps, step)
        coarse, fine = (
            _outcomes(shooter, Mesh(periods, e), plans) for e in (edges, subdivide(edges, 2))
        )
        with np.errstate(invalid="ignore"):
            error = np.nan_to_num(np.abs(coarse - fine), nan=np.inf).max()
        if error <= tolerance:
            return Mesh(periods, edges)
        # The error falls with the fourth power of the step.
        step = np.diff(edges).max() * max(
            0.95 * (tolerance / error) ** 0.25, 0.6 if error < 1 else 0.45
        )
    if strict:
        raise TooStiff(f"shooting needs over {most:,} steps here. Use method collocation.")
    return Mesh(periods, no_longer_than(jumps, horizon / most))


def _outcomes(shooter: Shooter, mesh: Mesh, plans: list[Plan]) -> Array:
    """The cost, and each state's total at the end, scaled so that errors can be compared."""
    shooting, system, scales = Shooting(shooter, mesh, 100), shooter.setup.system, shooter.scales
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
