"""`vaxopt replan`."""

from argparse import ArgumentParser, Namespace

from vaxopt.cli.common import (
    add_scenario,
    add_solver,
    assignments,
    finish,
    problem_from,
    solver_options,
    value_of,
)
from vaxopt.errors import InputError


def configure(parser: ArgumentParser) -> None:
    add_scenario(parser)
    parser.add_argument("--policy", metavar="NAME", help="plan with this baseline, not the NLP")
    now = parser.add_argument_group("to plan the rest of a campaign")
    now.add_argument("--given", metavar="FILE|POLICY", help="the doses given, as a plan")
    now.add_argument("--today", type=value_of, metavar="DAY", help="a day or a date")
    now.add_argument("--data", metavar="FILE", help="newer data for the scenario's [fit] section")
    now.add_argument("--no-refit", action="store_true", help="keep the parameters as they are")
    trial = parser.add_argument_group("to try replanning in a closed loop")
    trial.add_argument(
        "--truth",
        action="append",
        metavar="NAME=VALUE|SCENARIO",
        help="how the true epidemic differs; may be repeated",
    )
    trial.add_argument(
        "--every", type=float, metavar="DAYS", help="between replannings (default 28)"
    )
    trial.add_argument(
        "--free",
        action="append",
        metavar="NAME=[MIN,MAX]",
        help="what to refit (default: what differs)",
    )
    trial.add_argument(
        "--observe", action="append", metavar="NAME", help="a flow or state (default: infections)"
    )
    trial.add_argument("--noise", action="store_true", help="report with Poisson noise")
    add_solver(parser)


def run(arguments: Namespace) -> int:
    from vaxopt.scenarios.loading import load, locate
    from vaxopt.studies.closed_loop import closed_loop
    from vaxopt.studies.replan import replan

    options = solver_options(arguments) | {"policy": arguments.policy}
    options["free"] = assignments(arguments.free or [], "--free") or None
    now = [arguments.given is not None, arguments.today is not None]
    looping = arguments.truth is not None or arguments.every is not None
    if any(now) if looping else not all(now):
        raise InputError(
            "give --given and --today to replan, or else --truth to try a closed loop."
        )
    problem = problem_from(arguments)
    if not looping:
        study = replan(
            problem,
            arguments.given,
            today=arguments.today,
            data=arguments.data,
            refit=not arguments.no_refit,
            **options,
        )
        return finish(study, arguments)
    files = [word for word in arguments.truth or [] if "=" not in word]
    changes = assignments([word for word in arguments.truth or [] if "=" in word], "--truth")
    truth = load(locate(files[-1]), **changes) if files else changes
    every = 28 if arguments.every is None else arguments.every
    study = closed_loop(
        problem, truth, every=every, observe=arguments.observe, noise=arguments.noise, **options
    )
    return finish(study, arguments)
