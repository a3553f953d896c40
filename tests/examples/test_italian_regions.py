import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import vaxopt as vx

FOLDER = Path(__file__).parents[2] / "examples" / "italian_regions"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("italy")
    runpy.run_path(str(FOLDER / "run.py"))["main"](folder)
    return folder


def test_the_fitted_model_gives_each_regions_reported_deaths(out):
    totals = pd.read_csv(FOLDER / "reports.csv").groupby("denominazione_regione")["deceduti"]
    reported = totals.last() - totals.first()
    outcomes = vx.load_result(out / "plans" / "as-delivered").outcomes
    modelled = np.array([outcomes[f"deaths[{region}]"] for region in reported.index])
    assert vx.load_result(out / "fit").status == "done"
    assert len(reported) == 21
    assert modelled.sum() == pytest.approx(reported.sum(), rel=0.02)
    assert modelled == pytest.approx(reported.to_numpy(), rel=0.15)


def test_the_plan_beats_the_real_split_with_the_real_deliveries(out):
    results = vx.load_result(out / "plans").results
    best = results.pop("optimum")
    given = 7 * best.plan.groupby("start")["value"].sum().cumsum()
    delivered = pd.read_csv(FOLDER / "deliveries.csv", index_col="date").sum(axis=1).cumsum()
    assert best.status == "optimal"
    assert all(best.objective < other.objective for other in results.values())
    assert np.all(given.to_numpy() <= delivered.to_numpy() + 1e-6)
    assert "Lombardia" in (out / "plans" / "optimum" / "report.html").read_text(encoding="utf-8")
