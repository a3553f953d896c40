"""The arguments that commands share, and how each ends."""

from __future__ import annotations

import logging
import sys
import tomllib
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vaxopt.errors import InputError

if TYPE_CHECKING:
    from vaxopt.ocp.problem.problem import Problem
    from vaxopt.solvers.results.result import Result
    from vaxopt.studies.study import Study

_EXIT_STATUS = {"optimal": 0, "feasible": 0, "done": 0, "infeasible": 3, "failed": 4}
_SOLVER_OPTIONS = (
    "backend",
    "method",
    "starts",
    "seed",
    "time_limit",
    "intervals",
    "workers",
    "scheduler",
)


def add_scenario(parser: ArgumentParser, *, out: bool = True) -> None:
    parser.add_argument("scenario", metavar="SCENARIO", help="a scenario file or a bundled example")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change a parameter, the horizon or a constraint's limit; may be repeated",
    )
    parser.add_argument("--seed", type=int, default=0, help="for all random numbers (default 0)")
    parser.add_argument("--quiet", action="store_true", help="show no progress and no notes")
    parser.add_argument("-v", "--verbose", action="store_true", help="log each stage as it ends")
    if out:
        parser.add_argument("--out", metavar="DIR", help="the result folder (default: in results/)")


def add_plan(parser: ArgumentParser) -> None:
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--plan", metavar="FILE", help="a plan's table, or a result folder")
    choice.add_argument("--policy", metavar="NAME", help="a baseline (default: none)")


def add_workers(parser: ArgumentParser) -> None:
    parser.add_argument("--workers", type=int, metavar="N", help="cores to use (default: all)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")


def add_solver(parser: ArgumentParser) -> None:
    parser.add_argument("--backend", choices=("casadi", "pyomo", "cyipopt"), default="casadi")
    parser.add_argument("--method", choices=("auto", "collocation", "shooting"), default="auto")
    parser.add_argument("--starts", type=int, metavar="N", help="starts in all (default: by size)")
    parser.add_argument(
        "--time-limit", type=float, metavar="SECONDS", help="then keep the best plan"
    )
    parser.add_argument(
        "--intervals", type=int, metavar="N", help="the first mesh, before refinement"
    )
    parser.add_argument(
        "--ipopt", action="append", default=[], metavar="NAME=VALUE", help="an option of IPOPT's"
    )
    add_workers(parser)


def solver_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords for `solve`, from the arguments of `add_scenario` and `add_solver`."""
    options = {name: getattr(arguments, name) for name in _SOLVER_OPTIONS}
    return options | {
        "ipopt": assignments(arguments.ipopt, "--ipopt"),
        "progress": not arguments.quiet,
    }


def assignments(texts: list[str], flag: str) -> dict[str, Any]:
    found = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not (name.strip() and equals and value.strip()):
            raise InputError(f"{flag} {text}: expected NAME=VALUE.")
        found[name.strip()] = value_of(value)
    return found


def value_of(text: str) -> Any:
    """A value as a scenario file would hold it; anything else is text."""
    text = text.strip()
    try:
        return tomllib.loads(
            f"value = {text.lower() if text.lower() in ('true', 'false') else text}"
        )["value"]
    except (ValueError, RecursionError):
        try:
            return float(text)
        except ValueError:
            return text


def problem_from(arguments: Namespace) -> Problem:
    """The scenario with its changes. An unusable result folder is refused now, before any work."""
    from vaxopt.ocp.problem.problem import problem_of
    from vaxopt.scenarios.loading import locate, read_scenario

    scenario = read_scenario(locate(arguments.scenario)).changed(
        assignments(arguments.set, "--set")
    )
    problem = problem_of(scenario.build())
    logging.getLogger("vaxopt.tables").setLevel(
        logging.ERROR if arguments.quiet else logging.NOTSET
    )
    for note in [] if arguments.quiet else scenario.tables.notes:
        print(f"note: {note}", file=sys.stderr)
    if hasattr(arguments, "out"):
        from vaxopt.reports.folder import check_target

        suffix = "" if arguments.command == "solve" else f"-{arguments.command}"
        arguments.out = Path(
            arguments.out or Path("results", f"{scenario.name}{suffix}".replace("/", "-"))
        )
        check_target(arguments.out, problem)
    return problem


def finish(found: Result | Study, arguments: Namespace) -> int:
    """Print the answer, save the result folder, and give the exit status."""
    from vaxopt.reports.folder import save_by
    from vaxopt.reports.text import as_text

    print(as_text(found), flush=True)
    save_by(getattr(arguments, "workers", None), found, arguments.out)
    print(f"\nReport: {arguments.out / 'report.html'}")
    return _EXIT_STATUS[found.status]
