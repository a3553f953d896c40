"""`vaxopt frontier`."""

from argparse import ArgumentParser, Namespace

from vaxopt.cli.common import add_scenario, finish, problem_from, solver_options
from vaxopt.cli.fairness import add_allocation
from vaxopt.cli.sweep import add_case_solver, resumable, varied


def configure(parser: ArgumentParser) -> None:
    add_scenario(parser)
    kind = parser.add_mutually_exclusive_group(required=True)
    kind.add_argument(
        "--vary", action="append", metavar="NAME=V1,V2,...", help="values of a limit or a parameter"
    )
    kind.add_argument(
        "--against",
        metavar="NAME|FORMULA",
        help="a second objective to keep low: an outcome, a formula, or 'fairness'",
    )
    parser.add_argument(
        "--minimize", metavar="NAME|FORMULA", help="the first objective (default: the scenario's)"
    )
    parser.add_argument("--points", type=int, metavar="N", help="with --against (default 7)")
    add_allocation(parser)
    add_case_solver(parser)


def run(arguments: Namespace) -> int:
    from vaxopt.studies.frontier import frontier

    vary, problem = varied(arguments), problem_from(arguments)
    names = ("against", "minimize", "points", "by", "doses", "warm_start")
    choices = {name: getattr(arguments, name) for name in names}
    with resumable(arguments.out):
        study = frontier(
            problem, vary=vary, folder=arguments.out, **choices, **solver_options(arguments)
        )
        return finish(study, arguments)
