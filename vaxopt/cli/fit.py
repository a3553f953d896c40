"""`vaxopt fit`."""

import sys
from argparse import ArgumentParser, Namespace

from vaxopt.cli.common import add_plan, add_scenario, assignments, finish, problem_from, value_of


def configure(parser: ArgumentParser) -> None:
    add_scenario(parser)
    add_plan(parser)
    parser.add_argument("--data", metavar="FILE", help="read every series from this table instead")
    parser.add_argument(
        "--loss", choices=("least-squares", "root-squares", "poisson", "negative-binomial")
    )
    parser.add_argument("--until", metavar="DAY|DATE", help="fit no report after this")
    parser.add_argument(
        "--generations", type=int, metavar="N", help="of differential evolution; 0 skips it"
    )
    parser.add_argument(
        "--mcmc", type=int, metavar="STEPS", help="draw from the posterior; 0 skips it"
    )
    parser.add_argument("--starts", type=int, metavar="N", help="starts of the NLP (default 2)")
    parser.add_argument(
        "--time-limit", type=float, metavar="SECONDS", help="then keep the best values"
    )
    parser.add_argument("--backend", choices=("casadi", "cyipopt"), default="casadi")
    parser.add_argument(
        "--ipopt", action="append", default=[], metavar="NAME=VALUE", help="an option of IPOPT's"
    )


def run(arguments: Namespace) -> int:
    from vaxopt.studies.fit import fit

    plain = ("data", "loss", "plan", "policy", "generations", "mcmc", "starts", "seed", "backend")
    study = fit(
        problem_from(arguments),
        until=None if arguments.until is None else value_of(arguments.until),
        time_limit=arguments.time_limit,
        ipopt=assignments(arguments.ipopt, "--ipopt"),
        progress=not arguments.quiet,
        **{name: getattr(arguments, name) for name in plain},
    )
    for note in [] if arguments.quiet else study.summary["notes"]:
        print(f"note: {note}", file=sys.stderr)
    return finish(study, arguments)
