"""`vaxopt robust`."""

import re
from argparse import ArgumentParser, Namespace
from typing import Any

from vaxopt.cli.common import (
    add_scenario,
    add_solver,
    assignments,
    finish,
    problem_from,
    solver_options,
    value_of,
)
from vaxopt.errors import InputError, unknown

_NUMBERS = {
    "level": (float, 0.9, "of the CVaR"),
    "risk": (float, 0.0, "the share of draws in which a limit may break"),
    "draws": (int, 30, "to plan with"),
    "fresh": (int, 200, "draws to score with"),
    "informed": (int, 10, "fresh draws to solve with their parameters known"),
}


def configure(parser: ArgumentParser) -> None:
    add_scenario(parser)
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--uncertain",
        action="append",
        metavar="NAME=DISTRIBUTION",
        help="such as 'r0=normal(2.5,0.2)' or 'r0=lognormal(sigma=0.1)'; may be repeated",
    )
    source.add_argument("--table", metavar="FILE", help="a table of draws, or the folder of a fit")
    parser.add_argument("--measure", choices=("mean", "cvar", "worst"), default="mean")
    for name, (kind, default, meaning) in _NUMBERS.items():
        parser.add_argument(
            f"--{name}", type=kind, default=default, help=f"{meaning} (default {default})"
        )
    add_solver(parser)


def run(arguments: Namespace) -> int:
    from vaxopt.studies.robust import robust

    stated = {
        name: _distribution(str(text))
        for name, text in assignments(arguments.uncertain or [], "--uncertain").items()
    }
    choices = {name: getattr(arguments, name) for name in ("measure", *_NUMBERS)}
    study = robust(
        problem_from(arguments), stated or arguments.table, **choices, **solver_options(arguments)
    )
    return finish(study, arguments)


def _distribution(text: str) -> dict[str, Any]:
    from vaxopt.studies.robust.draws import DISTRIBUTIONS

    if not (match := re.fullmatch(r"\s*(\w+)\s*\((.+)\)\s*", text)):
        raise InputError(f"--uncertain {text}: expected a distribution such as normal(2.5,0.2).")
    kind, parts = match[1], match[2].split(",")
    if kind not in DISTRIBUTIONS:
        raise unknown("distribution", kind, DISTRIBUTIONS)
    named, plain = [p for p in parts if "=" in p], [value_of(p) for p in parts if "=" not in p]
    if len(plain) > len(DISTRIBUTIONS[kind]):
        raise InputError(f"--uncertain {text}: {kind} takes {', '.join(DISTRIBUTIONS[kind])}.")
    return (
        {"distribution": kind}
        | dict(zip(DISTRIBUTIONS[kind], plain, strict=False))
        | assignments(named, "--uncertain")
    )
