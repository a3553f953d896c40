"""Plans that ask for more doses than there are people left.

The NLP asks for none that finds nobody. But a rate is held for a whole period, so with doses to
spare a group is served sooner by asking for too many, and the replay allows that.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from vaxopt.errors import InputError
from vaxopt.ocp.replay import Replay
from vaxopt.solvers.optimise import Choice, Optimiser
from vaxopt.solvers.refinement import Optimum

# A plan with unused doses is harder to act on, so it must gain this share of the objective.
_WORTH_IT = 0.01
_EMPTY = 1e-4
_WHY = "Asking for more doses than a group can take gains here, so some go unused."


def empties_a_group(strict: Optimiser, replay: Replay) -> bool:
    """Whether doses at a steady rate have taken the last of some compartment's people."""
    flows, days = strict.setup.system.flows, np.unique(replay.trajectory.days)
    courses = (replay.course(name, days) for name in flows.guarded if flows.draws(name, False))
    return any(np.any(x < _EMPTY * np.maximum.accumulate(x)) for x in courses)


def with_surplus(strict: Optimiser, start: Replay, needed: bool) -> tuple[Choice, Optimum] | None:
    """The optimum if doses may go unused, where it is `needed` to beat a baseline or gains much."""
    options, model = replace(strict.options, starts=1), strict.model
    if options.method == "auto" and options.backend != "pyomo":
        # An emptied compartment is a corner, on which Newton's method is slow.
        options = replace(options, method="shooting")
    to_beat = start.cost - (0 if needed else _WORTH_IT * abs(start.cost))
    with suppress(InputError):
        lenient = model.copy(lets_doses_go_unused=True)
        optimiser = Optimiser(lenient, start.replayer, options, strict.watch)
        optimiser.screen({"start": start.plan}, warm=needed)
        reached = [model.goal.sign * each["objective"] for each in optimiser.choice.restarts]
        if needed or min(reached, default=np.inf) < to_beat:
            found = optimiser.finish()
            if found.verified and (needed or found.cost < to_beat):
                return Choice(optimiser.choice.method, _WHY, strict.choice.restarts), found
    return None
