"""The plans that cases start from, other than those of their neighbours."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from vaxopt.errors import located
from vaxopt.ocp.model import Model, Policy
from vaxopt.ocp.plan import Plan
from vaxopt.ocp.trajectory import Breakdown
from vaxopt.solvers.baselines import FixedPolicy, plan_of_policy, plan_or_policy, starting_policies
from vaxopt.solvers.options import Options
from vaxopt.solvers.solve import Solver
from vaxopt.solvers.watch import Watch


def first_start(model: Model, options: Options, warm_start: Any) -> Plan | None:
    """The plan of a warm start. What no case could be solved with is refused now."""
    Solver(model, options, Watch())
    with located("warm start"):
        return None if warm_start is None else plan_or_policy(model, warm_start, options.seed)


def with_fixed_policies(model: Model, seed: int) -> Model:
    """A copy to add limits to. Its policies keep their plans, which new limits would distort."""
    fixed: dict[str, Policy] = {}
    for name in starting_policies(model):
        with suppress(Breakdown):
            fixed[name] = FixedPolicy(plan_of_policy(model, name, seed))
    return model.copy(policies=model.policies | fixed, source=None)
