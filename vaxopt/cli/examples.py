"""`vaxopt examples`."""

from argparse import ArgumentParser, Namespace

from vaxopt.scenarios.loading import examples


def configure(parser: ArgumentParser) -> None:
    parser.epilog = "Any of them can stand for SCENARIO in the other commands."


def run(arguments: Namespace) -> int:
    described = examples()
    width = max(map(len, described))
    for name, description in described.items():
        print(f"{name:<{width}}  {description}")
    return 0
