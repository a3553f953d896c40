"""Whole commands, from the shell's call to the saved report."""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.measure import Contender, Row, by_turns, figure

COMMANDS = (
    "solve mexico-city --set efficacy=0.7",
    "solve chile",
    "solve italy-provinces",
    "solve italy-stockpile",
    "solve united-states-ages",
    "solve valencia-towns",
    "compare belgium",
    "fit spain-first-wave",
    "sweep mexico-city --vary efficacy=0.7,0.9 --vary beds=7000,9000",
    "robust denmark --uncertain r0=lognormal(sigma=0.1) --draws 10 --fresh 50",
)


def _run(command: str) -> str:
    """The objective, if the command gives just one."""
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-m", "vaxopt", *command.split(), "--quiet", "--out", folder]
        subprocess.run(words, check=True, stdout=subprocess.DEVNULL)
        result = Path(folder, "result.json")
        return figure(json.loads(result.read_text())["objective"]) if result.exists() else ""


def rows(rounds: int) -> list[Row]:
    return by_turns([Contender(f"`{x}`", partial(_run, x), ()) for x in COMMANDS], rounds, str)
