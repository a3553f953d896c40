"""`vaxopt analyse`."""

from argparse import ArgumentParser, Namespace

from vaxopt.cli.common import add_plan, add_scenario, finish, problem_from


def configure(parser: ArgumentParser) -> None:
    add_scenario(parser)
    add_plan(parser)
    parser.add_argument(
        "--infected",
        action="append",
        metavar="NAME",
        help="an infected compartment; repeat it or list with commas (default: inferred)",
    )


def run(arguments: Namespace) -> int:
    from vaxopt.studies.analyse import analyse

    names = [name.strip() for text in arguments.infected or [] for name in text.split(",")]
    study = analyse(
        problem_from(arguments),
        arguments.plan,
        policy=arguments.policy,
        infected=names or None,
        seed=arguments.seed,
    )
    return finish(study, arguments)
