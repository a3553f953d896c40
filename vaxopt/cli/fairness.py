"""`vaxopt fairness`."""

from argparse import ArgumentParser, Namespace
from typing import Any

from vaxopt.cli.common import add_scenario, finish, problem_from, solver_options, value_of
from vaxopt.cli.sweep import add_case_solver, resumable

_RULES = {
    "--least-coverage": ("DOSES,...", "doses a head that each group gets at least"),
    "--most-departure": ("SHARE,...", "how far a group's doses may be from pro rata; 0.2 is 20%%"),
    "--no-worse-than": ("POLICY|FILE", "no group fares worse than under this; may be repeated"),
}


def configure(parser: ArgumentParser) -> None:
    add_scenario(parser)
    for flag, (value, meaning) in _RULES.items():
        parser.add_argument(flag, action="append", default=[], metavar=value, help=meaning)
    add_allocation(parser)
    parser.add_argument(
        "--outcome",
        metavar="NAME|FORMULA",
        help="the harm to a group (default: its part of the objective)",
    )
    add_case_solver(parser)


def add_allocation(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--by", action="append", metavar="GROUP", help="be fair among these (default: the doses')"
    )
    parser.add_argument(
        "--doses", metavar="FORMULA", help="the doses a day by group (default: from the controls)"
    )


def run(arguments: Namespace) -> int:
    from vaxopt.studies.fairness import fairness

    problem = problem_from(arguments)
    with resumable(arguments.out):
        study = fairness(
            problem,
            least_coverage=_listed(arguments.least_coverage),
            most_departure=_listed(arguments.most_departure),
            no_worse_than=arguments.no_worse_than,
            by=arguments.by,
            doses=arguments.doses,
            outcome=arguments.outcome,
            folder=arguments.out,
            warm_start=arguments.warm_start,
            **solver_options(arguments),
        )
        return finish(study, arguments)


def _listed(texts: list[str]) -> list[Any]:
    return [value_of(part) for text in texts for part in text.split(",")]
