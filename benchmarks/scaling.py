"""How the time for one of IPOPT's iterations, and memory, grow with the problem."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.measure import VAXOPT, Row, measure

_OPTIONS = {"starts": 1, "progress": False, "workers": 1, "ipopt": {"max_iter": 15}}


def _iteration(solver: dict[str, Any]) -> float:
    return float(solver["phases"]["IPOPT"] / solver["iterations"])


def _city(times: int) -> float:
    import vaxopt as vx

    problem = vx.example("mexico-city", horizon=300 * times, coverage=0.5 * times)
    return _iteration(vx.solve(problem, **_OPTIONS).solver)


def _towns(times: int) -> float:
    """Each town is copied, with its transmission varied so that no two are alike."""
    import tempfile
    from pathlib import Path

    import pandas as pd

    import vaxopt as vx
    from vaxopt.scenarios.loading import example_folder

    source, rng = example_folder("valencia-towns"), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for name in ("towns.csv", "beta.csv"):
            table = pd.read_csv(source / name)
            copies = pd.concat(table.assign(town=table["town"] + f" {k}") for k in range(times))
            if "beta" in copies:
                copies["beta"] *= rng.uniform(0.95, 1.05, len(copies))
            copies.to_csv(Path(folder, name), index=False)
        scenario = (source / "scenario.toml").read_text().partition("[fit]")[0]
        Path(folder, "scenario.toml").write_text(scenario)
        problem = vx.load(folder, total_doses=1_000_000 * times)
    return _iteration(vx.solve(problem, **_OPTIONS).solver)


def _draws(count: int) -> float:
    import vaxopt as vx

    uncertain = {"r0": {"distribution": "lognormal", "sigma": 0.05}}
    study = vx.robust(
        vx.example("denmark"), uncertain, draws=count, fresh=1, informed=0, **_OPTIONS
    )
    return _iteration(study.results["robust"].solver)


def _grown(function: Callable[[int], float], sizes: dict[str, int]) -> Iterator[Row]:
    for name, size in sizes.items():
        run = measure(function, size, imports=VAXOPT)
        yield Row(name, run.answer, run.megabytes)


def horizon() -> Iterator[Row]:
    return _grown(_city, {"300 days": 1, "3,000 days": 10})


def towns() -> Iterator[Row]:
    return _grown(_towns, {"542 towns": 1, "5,420 towns": 10})


def draws() -> Iterator[Row]:
    return _grown(_draws, {"1 draw": 1, "100 draws": 100})
