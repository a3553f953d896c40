import numpy as np
import pandas as pd
import pytest

import vaxopt as vx

ODD_LABELS = ["NA", "007", "=1+1", "<script>alert(1)</script>", "$x^2$ | *b*", '_北京, "N"']

SCENARIO = """
format = 1
name = "<b>odd</b> & $names$"

[time]
horizon = 60
start = 2021-01-01

[groups]
town = { file = "towns.csv", column = "town" }

[parameters]
beta = 0.4
N = { by = "town", file = "towns.csv", column = "people" }

[compartments]
S = "N - 10"
I = 10
R = 0

[controls]
doses = { by = "town", min = 0, at = [0, 20], whole = true }

[[flows]]
name = "cases"
from = "S"
to = "I"
rate = "beta * S * I / N"

[[flows]]
from = "I"
to = "R"
rate = "0.25 * I"

[[flows]]
from = "S"
to = "R"
rate = "doses"

[objective]
minimize = "sum(integral(cases))"

[constraints]
supply = "sum(doses) <= 2000"

[outcomes]
infections = "integral(cases)"
"""


@pytest.fixture(scope="session")
def odd_labels():
    return ODD_LABELS


@pytest.fixture(scope="session")
def odd_scenario(tmp_path_factory):
    folder = tmp_path_factory.mktemp("odd")
    towns = pd.DataFrame({"town": ODD_LABELS, "people": 3000 + 1000 * np.arange(len(ODD_LABELS))})
    towns.to_csv(folder / "towns.csv", index=False)
    (folder / "scenario.toml").write_text(SCENARIO, encoding="utf-8")
    return folder / "scenario.toml"


@pytest.fixture(scope="session")
def compared(odd_scenario):
    problem = vx.load(odd_scenario)

    return vx.compare(problem, policies=["pro-rata", "tabu"], runs=2, starts=2, workers=1)


@pytest.fixture(scope="session")
def solved(compared):
    return compared.results["optimum"]


@pytest.fixture(scope="session")
def scored(compared):
    return compared.results["pro-rata"]


@pytest.fixture(scope="session")
def impossible():
    from classics import sir

    return vx.solve(sir(beds=0.012), starts=1, workers=1)


@pytest.fixture(scope="session")
def contents():
    """Every file under a folder, by its relative path."""
    return lambda folder: {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file()
    }
