import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import vaxopt as vx

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_boosters_just_keep_within_intensive_care(tmp_path):
    example = runpy.run_path(str(EXAMPLES / "boosters.py"))
    example["main"](tmp_path)
    result, p = vx.load_result(tmp_path), example["problem"]()
    N, contacts, severity = map(p.value, ("population", "contacts", "severity"))

    def rates(t, x, u):
        S, I, ICU, R, V, _ = x.reshape(6, 3)
        new = 0.045 * S * (contacts @ (I / N))
        recovered = (1 - severity) * I / 5 + ICU / 12
        boosted = u * (S + R)
        changes = [(R + V) / 240 - new - u * S, new - I / 5, severity * I / 5 - ICU / 12]
        return np.concatenate([*changes, recovered - R / 240 - u * R, boosted - V / 240, boosted])

    state, beds = np.outer([0.45, 0.001, 0, 0.549, 0, 0], N).ravel(), []
    for span, rows in result.plan.groupby(["start", "end"]):
        course = solve_ivp(
            rates, span, state, args=[rows["value"].to_numpy()], rtol=1e-9, max_step=0.5
        ).y
        state, beds = course[:, -1], [*beds, *course[6:9].sum(axis=0)]
    assert result.status == "optimal"
    assert max(beds) == pytest.approx(150, rel=1e-4)
    assert state[-3:].sum() == pytest.approx(result.objective, rel=1e-6)


def test_the_ministrys_spreadsheet_is_scored_as_written(tmp_path):
    runpy.run_path(str(EXAMPLES / "ministry_plan/run.py"))["main"](tmp_path)
    results = vx.load_result(tmp_path).results
    plan = results["ministry"].plan
    assert plan.groupby("start")["value"].sum().to_dict() == dict.fromkeys(
        range(0, 150, 30), 250_000
    )
    assert plan.query("region == 'Nordjylland'")["value"].tolist() == [100_000, *[30_000] * 4]
    assert results["optimum"].objective < results["ministry"].objective < results["none"].objective
