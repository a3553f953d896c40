"""`vaxopt simulate`."""

from argparse import ArgumentParser, Namespace

from vaxopt.cli.common import add_plan, add_scenario, finish, problem_from


def configure(parser: ArgumentParser) -> None:
    add_scenario(parser)
    add_plan(parser)


def run(arguments: Namespace) -> int:
    from vaxopt.solvers.simulate import simulate

    problem = problem_from(arguments)
    return finish(
        simulate(problem, arguments.plan, policy=arguments.policy, seed=arguments.seed), arguments
    )
