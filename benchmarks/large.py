"""The largest problems: ten times Valencia's towns, and Italy's provinces by five ages."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import Contender, Row, by_turns, figure

# Made up, in the range of European figures.
_BY_AGE = """
age_share = { by = "age", values = [0.18, 0.21, 0.31, 0.23, 0.07] }
fatality = { by = "age", values = [2e-5, 3e-4, 3e-3, 2.5e-2, 0.1] }
activity = { by = "age", values = [1.2, 1.3, 1.1, 0.65, 0.4] }
"""


def _copy_of(example: str, folder: str) -> Path:
    from vaxopt.scenarios.loading import example_folder

    shutil.copytree(example_folder(example), folder, dirs_exist_ok=True)
    return Path(folder, "scenario.toml")


def many_towns(folder: str, times: int = 10) -> Any:
    """Each town is copied, with its transmission varied so that no two are alike."""
    import pandas as pd

    import vaxopt as vx

    scenario, rng = _copy_of("valencia-towns", folder), np.random.default_rng(0)
    for name in ("towns.csv", "beta.csv"):
        table = pd.read_csv(Path(folder, name))
        copies = pd.concat(table.assign(town=table["town"] + f" {k}") for k in range(times))
        if "beta" in copies:
            copies["beta"] *= rng.uniform(0.95, 1.05, len(copies))
        copies.to_csv(Path(folder, name), index=False)
    scenario.write_text(scenario.read_text("utf-8").partition("[fit]")[0], "utf-8")
    return vx.load(folder, total_doses=1_000_000 * times)


def provinces_by_age(folder: str) -> Any:
    """The daily stockpile, with ages that differ in their contacts and their risk of death."""
    import vaxopt as vx

    scenario = _copy_of("italy-stockpile", folder)
    text = scenario.read_text("utf-8").partition("[captions]")[0]
    both, start = '["province", "age"]', '"S, E, P, I, A, Q, H, R" = { file = "provinces.csv" }\n'
    tables = [f'{x}0 = {{ by = "province", file = "provinces.csv", column = "{x}" }}' for x in _ALL]
    for old, new in {
        "[groups]\n": '[groups]\nage = ["0-19", "20-39", "40-59", "60-79", "80+"]\n',
        "[parameters]": "[parameters]" + _BY_AGE + "\n".join(tables),
        start: "".join(f'{x} = "{x}0 * age_share"\n' for x in _ALL),
        'doses = { by = "province"': f"doses = {{ by = {both}",
        "capacity * population": "capacity * age_share * 3 * population",
        "(P + late_infectivity * A)": 'sum(activity * (P + late_infectivity * A), \\"age\\")',
        '"S + E + P + A + R + V"': '"sum(S + E + P + A + R + V, \\"age\\")"',
        "beta * I": 'beta * sum(I, \\"age\\")',
        "about + I)": 'about + sum(I, \\"age\\"))',
        'per_head = "force"': 'per_head = "activity * force"',
        "sum(integral(new))": "sum(fatality * integral(new))",
    }.items():
        if old not in text:
            raise LookupError(f"italy-stockpile no longer holds {old!r}")
        text = text.replace(old, new)
    scenario.write_text(text, "utf-8")
    return vx.load(folder)


_ALL = "SEPIAQHR"


def _solved(problem: Callable[[str], Any]) -> str:
    import vaxopt as vx

    with tempfile.TemporaryDirectory() as folder:
        result = vx.solve(problem(folder), progress=False, starts=1)
    return f"{figure(result.objective)}, {result.status}"


def rows(rounds: int) -> list[Row]:
    problems = {"107 provinces by 5 ages, daily": provinces_by_age, "5,420 towns": many_towns}
    contenders = [Contender(name, partial(_solved, each)) for name, each in problems.items()]
    return by_turns(contenders, rounds, str)
