"""One module for each paper: its model, parameters and baseline policies."""

from importlib import import_module

from vaxopt.errors import unknown
from vaxopt.formulations.spec import Formulation

NAMES = (
    "vaccination-rate",
    "country-split",
    "regional-allocation",
    "town-allocation",
    "age-allocation",
)


def formulation_named(name: str) -> Formulation:
    if name not in NAMES:
        raise unknown("formulation", name, NAMES)
    found: Formulation = import_module(f"{__name__}.{name.replace('-', '_')}").FORMULATION
    return found
