"""The bundled fits, against their real series."""

import runpy
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import vaxopt as vx

# The ranges of Hazard-Valdés and Montero: their Table 1, and the triggers in their text.
RANGES = {
    "r0": (2, 6),
    "incubation_rate": (0.07, 0.5),
    "recovery_rate": (0.024, 0.08),
    "asymptomatic_share": (0.1, 0.7),
    "detection_rate": (0.05, 0.8),
    "public_trigger": (0.02, 0.1),
    "isolation_trigger": (0.003, 0.01),
}


def observed(example):
    return pd.read_csv(files("vaxopt") / "data" / "examples" / example / "observed.csv")


def equation_20(problem, example, rho):
    """From `simulate`, which shares none of the fit's reading or scoring."""
    path = vx.simulate(problem, policy="none").trajectory
    states = path.pivot_table(index="day", columns="state", values="value")
    data = observed(example)
    parts = [
        (0.35, "active", rho * states["I"]),
        (0.35, "deaths", states["F1"]),
        (0.3, "recovered", states["R1"]),
    ]
    return sum(
        weight * np.sqrt(((data[name] - model.to_numpy()) ** 2).sum())
        for weight, name, model in parts
    )


@pytest.mark.parametrize(
    ("example", "rho"), [("spain-first-wave", 0.1), ("valencia-first-wave", 0.08)]
)
def test_the_nlp_beats_the_papers_rates_and_the_evolution(example, rho):
    problem = vx.example(example)
    study = vx.fit(problem, generations=20)
    errors = study.summary["errors"]
    assert study.status == "done"
    assert errors["nlp"] <= min(errors["start"], errors["differential-evolution"])
    assert errors["start"] == pytest.approx(equation_20(problem, example, rho), rel=1e-5)
    assert errors["nlp"] == pytest.approx(equation_20(study.problem, example, rho), rel=1e-5)


@pytest.mark.parametrize("example", ["austria", "belgium", "chile", "denmark", "mexico-city-fit"])
def test_a_bundled_fit_holds_its_own_optimum(example):
    problem = vx.example(example)
    study = vx.fit(problem, generations=0, mcmc=0)
    assert study.status == "done"
    assert study.summary["errors"]["start"] == pytest.approx(study.summary["error"], rel=1e-3)
    assert study.tables["series"]["r_squared"].min() > 0.65
    if example != "mexico-city-fit":
        assert all(low <= problem.value(name) <= high for name, (low, high) in RANGES.items())


def test_the_towns_without_doses_come_near_their_reported_cases():
    totals = observed("valencia-towns").set_index("town")
    reported = totals["2020-12-28"] - totals["2020-06-03"]
    outcomes = vx.simulate(vx.example("valencia-towns", horizon=210)).outcomes
    infections = pd.Series({town: outcomes[f"infections[{town}]"] for town in totals.index})
    assert len(reported) == 542
    assert outcomes["detected_cases"] == pytest.approx(reported.sum(), rel=0.03)
    assert np.corrcoef(np.sqrt(infections), np.sqrt(reported.clip(0)))[0, 1] > 0.99


def test_italys_model_is_set_against_cases_and_deaths():
    study = vx.fit(vx.example("italy-ages"), generations=0)
    table = study.tables["fitted"]
    totals = table[table["used"]].groupby("series")[["observed", "fitted"]].sum()
    deaths = observed("italy-ages").set_index("date")["cumulative_deaths"]
    assert deaths["2021-05-31"] - deaths["2021-02-28"] == 28_429
    assert totals.loc["deaths", "observed"] == deaths["2021-03-09"] - deaths["2020-11-15"]
    assert totals["fitted"].to_numpy() == pytest.approx(totals["observed"].to_numpy(), rel=0.01)
    assert study.summary["error"] < study.summary["errors"]["start"]


def test_italys_ratios_and_regression():
    script = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "italy_calibration.py"))
    table = script["calibration"]()
    ours = table["from the series"]
    assert (round(ours["a"], 4), round(ours["b"], 2)) == (-0.0793, -21.81)
    assert round(ours["mu_star"], 8) == 9.1439e-4
    assert round(ours["gamma from 2020-11-16"], 5) == 0.03193
    assert ours.to_numpy() == pytest.approx(table["paper"].to_numpy(), rel=0.015)
