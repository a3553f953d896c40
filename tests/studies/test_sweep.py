"""Sweeps of a problem with a known answer: reaching x = target costs target² / horizon."""

import os
import signal

import numpy as np
import pandas as pd
import pytest

import vaxopt as vx
from vaxopt.cli.main import main

QUICK = {"starts": 2, "workers": 1}
SCENARIO = """
[time]
horizon = 10
[parameters]
target = 2
weight = 1
[states]
x = { initial = 0, rate = "u" }
[controls]
u = { min = 0, max = 1, every = 5 }
[objective]
minimize = "weight * integral(u ** 2)"
[constraints]
reach = "final(x) >= target"
[outcomes]
reached = "final(x)"
[sweep]
target = [2, 12]
horizon = [10, 20]
"""


def reaching(on_each=None):
    """`on_each` is called with the target, wherever a case is being solved."""
    p = vx.Problem(horizon=10)
    target, weight = p.parameter("target", 2, min=0), p.parameter("weight", 1)
    x, u = p.state("x", 0), p.control("u", min=0, max=1, every=5)
    p.rate(x, u)
    p.require("reach", vx.final(x) >= target)
    p.minimize(weight * vx.integral(u**2))

    def half(problem, rng):
        if on_each is not None:
            on_each(problem.value("target"))
        return {"u": 0.5}

    p.policy("half", half)
    return p


@pytest.fixture
def scenario(tmp_path):
    (path := tmp_path / "reach.toml").write_text(SCENARIO)
    return path


def test_a_grid_has_a_row_for_each_combination_and_starts_from_neighbours():
    study = vx.sweep(reaching(), vary={"target": [2, 4, 12], "weight": [1, 3]}, **QUICK)
    table = study.table
    assert table[["target", "weight"]].to_numpy().tolist() == [
        [target, weight] for target in (2, 4, 12) for weight in (1, 3)
    ]
    assert table["status"].tolist() == ["optimal"] * 4 + ["infeasible"] * 2
    assert table["objective"][:4].tolist() == pytest.approx([0.4, 1.2, 1.6, 4.8], rel=1e-5)
    assert table["reach_shadow_price"][:4].tolist() == pytest.approx([0.4, 1.2, 0.8, 2.4], rel=1e-4)
    assert table["reach_needs"][4:].tolist() == pytest.approx([10, 10], rel=1e-4)
    origins = set(table["warm_start"]) - {""}
    assert origins and origins <= set(table["case"][:4])
    assert study.status == "done"


def test_the_horizon_of_a_problem_from_python_is_varied():
    table = vx.sweep(reaching(), vary={"horizon": [5, 20]}, **QUICK).table
    assert table["objective"].tolist() == pytest.approx([0.8, 0.2], rel=1e-5)


@pytest.mark.filterwarnings("error")
def test_the_command_sweeps_the_scenario_and_leaves_other_files_alone(scenario, tmp_path, capsys):
    out = tmp_path / "out"
    (out / "cases").mkdir(parents=True)
    own = [out / "sweep.csv", out / "cases" / "mine.csv"]
    for path in own:
        path.write_text("mine")
    words = ["sweep", str(scenario), "--out", str(out), "--workers", "1", "--starts", "1"]
    assert main(words) == 0
    assert "4 cases: 3 optimal, 1 infeasible." in capsys.readouterr().out
    assert [path.read_text() for path in own] == ["mine", "mine"]
    study = vx.load_result(out)
    expected = [0.4, 0.2, np.nan, 7.2]
    assert study.table["objective"].tolist() == pytest.approx(expected, rel=1e-5, nan_ok=True)
    assert study.results["case-4"].problem.horizon == 20
    assert "<svg" in (out / "report.html").read_text()


def test_a_table_of_cases_is_read_as_a_spreadsheet_saves_it(scenario, tmp_path):
    (cases := tmp_path / "cases.csv").write_text("target;weight\n2,5;1\n3;0,5\n", "utf-8-sig")
    table = vx.sweep(vx.load(scenario), cases=cases, **QUICK).table
    assert table["objective"].tolist() == pytest.approx([0.625, 0.45], rel=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "choice",
    [
        {"vary": {"target": [2, 7], "weight": [1, "2 * 1"], "horizon": [5, 10]}},
        {"cases": [{"target": 1, "weight": 2}, {"target": 3, "weight": 1}]},
    ],
)
def test_many_names_and_loose_cases_are_drawn(scenario, tmp_path, choice):
    study = vx.sweep(vx.load(scenario), **choice, starts=1, workers=1)
    vx.report(study, tmp_path / "out", formats="html")
    assert "<svg" in (tmp_path / "out" / "report.html").read_text()


def test_an_interrupted_sweep_resumes_with_the_same_table(tmp_path):
    solved, stop_at = [], [3]

    def interrupt(target):
        if len(solved) == stop_at[0] - 1:
            raise KeyboardInterrupt
        solved.append(target)

    def run(folder, **changes):
        problem = reaching(interrupt).with_parameters(**changes)
        return vx.sweep(problem, vary={"target": [1, 2, 3, 4]}, folder=folder, **QUICK)

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path)
    stop_at[0] = 0
    resumed = run(tmp_path)
    assert sorted(solved) == [1, 2, 3, 4]
    assert resumed.summary["reused"] == 2
    pd.testing.assert_frame_equal(resumed.table, run(None).table)

    next((tmp_path / "cases").iterdir()).write_bytes(b"cut short")
    assert run(tmp_path).summary["reused"] == 3
    other = run(tmp_path, weight=2)
    assert other.table["objective"].tolist() == pytest.approx([0.2, 0.8, 1.8, 3.2], rel=1e-5)


def test_a_case_that_raises_or_kills_its_process_costs_only_itself():
    parent = os.getpid()

    def misbehave(target):
        if target == 2:
            raise ZeroDivisionError("in a policy")
        if target == 3 and os.getpid() != parent:
            os._exit(1)

    study = vx.sweep(reaching(misbehave), vary={"target": [1, 2, 3, 4]}, starts=2, workers=2)
    table = study.table
    assert table["status"].tolist() == ["optimal", "failed", "failed", "optimal"]
    assert table["objective"][[0, 3]].tolist() == pytest.approx([0.1, 1.6], rel=1e-5)
    assert "in a policy" in table["message"][1] and "worker died" in table["message"][2]
    assert study.status == "failed"


def test_a_dask_worker_that_is_killed_midway_loses_no_case(tmp_path):
    distributed = pytest.importorskip("distributed")
    victim, parent = tmp_path / "victim", os.getpid()

    def die_once(target):
        if target == 4 and not victim.exists() and os.getpid() != parent:
            victim.write_text(str(os.getpid()))
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path),
    ) as cluster:
        workers = {nanny.pid for nanny in cluster.workers.values()}
        address, targets = cluster.scheduler_address, np.arange(1, 6)
        study = vx.sweep(reaching(die_once), vary={"target": targets}, starts=2, scheduler=address)
        # Restarts share the executor.
        alone = vx.solve(reaching(), starts=3, scheduler=address)
    assert int(victim.read_text()) in workers
    assert set(study.table["status"]) == {"optimal"}
    assert study.table["objective"].tolist() == pytest.approx(targets**2 / 10, rel=1e-5)
    assert alone.objective == pytest.approx(0.4, rel=1e-5)


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({}, "nothing to vary"),
        ({"vary": {"targte": [1]}}, "Did you mean 'target'"),
        ({"vary": {"target": 3}}, "target: expected a list"),
        ({"vary": {"target": []}}, "list of values is empty"),
        ({"vary": {"target": [1, -1]}}, "with target = -1"),
        ({"vary": {"target": range(200), "weight": range(200)}}, "40,000 cases"),
        ({"vary": {"target": [1]}, "cases": [{"target": 2}]}, "both varied and a column"),
        ({"cases": [{"target": 1, "weight": 1}, {"target": 2}]}, "weight.*missing"),
        ({"vary": {"target": [1]}, "worker": 2}, "Did you mean 'workers'"),
    ],
)
def test_bad_input_is_refused_before_any_case_is_solved(choice, message):
    solved = []
    with pytest.raises(vx.InputError, match=message):
        vx.sweep(reaching(solved.append), **choice, **QUICK)
    assert not solved
