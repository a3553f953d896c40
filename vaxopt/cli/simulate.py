"""`vaxopt simulate`."""

from argparse import ArgumentParser, Namespace

from vaxopt.cli.common import add_plan, add_scenario, add_workers, finish, problem_from
from vaxopt.errors import InputError

_STOCHASTIC_OPTIONS = ("method", "leap", "workers", "scheduler")


def configure(parser: ArgumentParser) -> None:
    add_scenario(parser)
    add_plan(parser)
    parser.add_argument(
        "--stochastic", type=int, metavar="RUNS", help="make so many random runs in whole people"
    )
    parser.add_argument(
        "--method",
        choices=("auto", "gillespie", "tau-leaping"),
        help="of the random runs (default auto: exact where events are few)",
    )
    parser.add_argument(
        "--leap", type=float, metavar="DAYS", help="the longest leap (default: by the rates)"
    )
    add_workers(parser)


def run(arguments: Namespace) -> int:
    options = {name: getattr(arguments, name) for name in _STOCHASTIC_OPTIONS}
    given = {name: value for name, value in options.items() if value is not None}
    if given and arguments.stochastic is None:
        raise InputError(f"--{next(iter(given))} is for random runs. Add --stochastic RUNS.")
    problem, shared = problem_from(arguments), {"policy": arguments.policy, "seed": arguments.seed}
    if arguments.stochastic is None:
        from vaxopt.solvers.simulate import simulate

        return finish(simulate(problem, arguments.plan, **shared), arguments)
    from vaxopt.studies.stochastic import simulate_stochastic

    given |= {"runs": arguments.stochastic, "progress": not arguments.quiet}
    return finish(simulate_stochastic(problem, arguments.plan, **shared, **given), arguments)
