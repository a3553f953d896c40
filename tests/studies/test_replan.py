import pandas as pd
import pytest
from classics import sir, two_ages, unfitted

import vaxopt as vx
from vaxopt.cli.main import main


def objectives(study):
    return study.table.set_index("plan")["objective"]


def test_the_past_stays_and_unused_stock_is_carried_forward():
    study = vx.replan(two_ages(), {"doses": [1000, 0]}, today=28, starts=2)
    plan = study.results["replanned"].plan
    past = plan[plan["start"] < 28]
    assert set(zip(past["age"], past["value"], strict=True)) == {("young", 1000), ("old", 0)}
    week = plan.query("start == 28")["value"].sum() * 7
    assert week == pytest.approx(35 * 4000 - 28 * 1000, rel=1e-3)
    assert objectives(study)["replanned"] < objectives(study)["unchanged"]


def test_new_data_are_fitted_before_the_rest_is_planned():
    truth, given = sir(beds=1).with_parameters(beta=0.6), {"u": 0.005}
    seen = vx.simulate(truth, given).trajectory.query("state == 'I' and day <= 14")
    data = {"I": {"level": "I", "values": seen[["day", "value"]], "time": "day", "column": "value"}}
    study = vx.replan(sir(beds=1), given, today=14, data=data, free={"beta": [0.1, 1]})
    assert study.problem.value("beta") == pytest.approx(0.6, rel=1e-3)
    informed = vx.replan(truth, given, today=14)
    assert objectives(study)["replanned"] == pytest.approx(
        objectives(informed)["replanned"], rel=2e-3
    )


def test_with_an_exact_model_replanning_ends_at_the_open_loop_optimum():
    study = vx.closed_loop(sir(), every=28)
    assert study.table["feasible"].all()
    assert objectives(study)["replanned"] == pytest.approx(vx.solve(sir()).objective, rel=1e-3)


def test_with_a_wrong_r0_for_denmark_replanning_beats_the_fixed_plan():
    study = vx.closed_loop(unfitted("denmark"), {"r0": 3.5}, every=60, starts=4, workers=1)
    assert study.tables["steps"]["r0"].iloc[-1] == pytest.approx(3.5, rel=1e-3)
    assert (
        objectives(study)["informed"] <= objectives(study)["replanned"] < objectives(study)["fixed"]
    )


def test_greedy_in_the_loop_keeps_the_supply_and_learns_the_truth():
    study = vx.closed_loop(two_ages(), {"beta": 0.04}, policy=vx.Greedy(), noise=True, seed=1)
    assert study.table["feasible"].all()
    assert study.tables["steps"]["beta"].iloc[-1] == pytest.approx(0.04, rel=0.01)


def test_the_command_takes_a_file_of_doses_and_a_date(tmp_path):
    (tmp_path / "given.csv").write_text("day,region,doses\n0,Nordjylland,1234\n")
    today = (pd.Timestamp(vx.simulate(vx.example("denmark")).start) + pd.Timedelta(days=30)).date()
    words = ["--given", str(tmp_path / "given.csv"), "--today", str(today), "--no-refit"]
    assert main(["replan", "denmark", *words, "--starts", "1", "--out", str(tmp_path / "out")]) == 0
    rounds = (
        vx.load_result(tmp_path / "out").results["replanned"].plan.groupby("start")["value"].sum()
    )
    assert rounds[0.0] == 1234
    assert rounds[30.0:].between(249_990, 250_000).all()
