"""Mexico City with its bed limit binding, in vaxopt and in its peers."""

from __future__ import annotations

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from benchmarks import peers
from benchmarks.measure import VAXOPT, Row, by_vaxopt, measure, replayed

CHANGES = {"efficacy": 0.7}


def _whole_command() -> Any:
    with tempfile.TemporaryDirectory() as folder:
        words = ["solve", "mexico-city", "--set", "efficacy=0.7", "--quiet", "--out", folder]
        subprocess.run([sys.executable, "-m", "vaxopt", *words], check=True)
        import pandas as pd

        return pd.read_csv(Path(folder, "plan.csv"))


def rows() -> Iterator[Row]:
    import vaxopt as vx
    from vaxopt.formulations.spec import Number
    from vaxopt.formulations.vaccination_rate import INPUTS

    problem = vx.example("mexico-city", **CHANGES)
    names = [name for name, entry in INPUTS.items() if isinstance(entry, Number)]
    values = peers.Values(**{name: problem.value(name) for name in names})
    own = measure(by_vaxopt, "mexico-city", CHANGES, {}, imports=VAXOPT, repeats=5)
    yield replayed("vaxopt: build, solve, replay", problem, own)
    command = measure(_whole_command, imports=("pandas",), repeats=5)
    yield replayed("vaxopt: the whole command, with its report", problem, command)
    for name, module, function, extra in (
        ("rockit, as it comes", "rockit", peers.with_rockit, [False]),
        ("rockit, tuned", "rockit", peers.with_rockit, [True]),
        ("do-mpc, scaled", "do_mpc", peers.with_do_mpc, []),
        ("GEKKO, scaled", "gekko", peers.with_gekko, []),
        ("Pyomo.DAE, tuned", "pyomo.environ", peers.with_pyomo_dae, []),
    ):
        run = measure(function, values, *extra, imports=(module, "scipy.integrate"))
        if run.answer is not None:
            run = replace(run, answer={"u": run.answer.clip(values.u_min, values.u_max)})
        yield replayed(name, problem, run)
