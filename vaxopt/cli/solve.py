"""`vaxopt solve`."""

from argparse import ArgumentParser, Namespace

from vaxopt.cli.common import add_scenario, add_solver, finish, problem_from, solver_options


def configure(parser: ArgumentParser) -> None:
    add_scenario(parser)
    add_solver(parser)
    parser.add_argument(
        "--warm-start", metavar="FILE|POLICY", help="a plan, result folder or policy"
    )


def run(arguments: Namespace) -> int:
    from vaxopt.solvers.solve import solve

    result = solve(
        problem_from(arguments), warm_start=arguments.warm_start, **solver_options(arguments)
    )
    return finish(result, arguments)
