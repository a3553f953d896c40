import pytest

SCENARIO = """\
format = 1

[time]
horizon = 84
start = 2021-01-01

[groups]
age = ["young", "old"]

[parameters]
beta = 0.03
lambda = 0.2
N = { by = "age", file = "ages.csv", column = "people" }
fatality = { by = "age", values = [0.001, 0.03] }
contacts = { by = ["age", "age"], file = "contacts.csv" }
supply = { time = "date", file = "deliveries.csv", column = "doses" }

[compartments]
S = "0.999 * N"
I = "0.001 * N"
R = 0
D = 0

[controls]
doses = { by = "age", min = 0, every = 7 }

[[flows]]
from = "S"
to = "I"
rate = "beta * S * (contacts @ (I / N))"

[[flows]]
from = "I"
to = "R"
rate = "lambda * (1 - fatality) * I"

[[flows]]
from = "I"
to = "D"
rate = "lambda * fatality * I"

[[flows]]
from = "S"
to = "R"
rate = "doses"

[objective]
minimize = "sum(final(D))"

[constraints]
stock = "cumulative(sum(doses)) <= cumulative(supply)"

[outcomes]
peak_infected = "peak(sum(I))"
"""
FILES = {
    "scenario.toml": SCENARIO,
    "ages.csv": "age,people\nold,300000\nyoung,700000\n",
    "contacts.csv": "age,old,young\nyoung,2,9\nold,3,4\n",
    "deliveries.csv": "date,doses\n2021-01-01,4000\n2021-02-01,4000\n",
}


@pytest.fixture(scope="session")
def scenario(tmp_path_factory):
    """Writes the model of `two_ages` as files, with any (old, new) replacements."""

    def write(*replacements):
        folder, files = tmp_path_factory.mktemp("scenario"), dict(FILES)
        for old, new in replacements:
            [name] = [name for name, text in files.items() if old in text]
            files[name] = files[name].replace(old, new, 1)
        for name, text in files.items():
            (folder / name).write_text(text, encoding="utf-8")
        return folder / "scenario.toml"

    return write
