"""Stochastic runs against the equations, branching theory and exact distributions."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.integrate import solve_ivp

import vaxopt as vx
from vaxopt.cli.main import main

both = pytest.mark.parametrize("method", ["gillespie", "tau-leaping"])


def run(problem, plan=None, **options):
    return vx.simulate_stochastic(problem, plan, **{"workers": 1, **options})


def sir(people, cases=1, horizon=20, beta=0.5, **options):
    p = vx.Problem(horizon, **options)
    S, I, R = p.compartments(S=people - cases, I=cases, R=0)
    p.outcome("infections", vx.integral(p.flow(S, I, beta * S * I / people)))
    p.flow(I, R, 0.25 * I)
    return p


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4 * values.std() / math.sqrt(len(values))


def assert_chance(seen, expected, runs):
    assert abs(seen - expected) < 4 * math.sqrt(expected * (1 - expected) / runs)


def test_the_mean_approaches_the_equations_as_the_population_grows():
    def slope(_, y):
        return [-0.5 * y[0] * y[1], 0.5 * y[0] * y[1] - 0.25 * y[1]]

    cases = solve_ivp(slope, (0, 40), [0.99, 0.01], t_eval=range(41), rtol=1e-10, atol=1e-12).y[1]
    gaps = []
    for people in (1e3, 1e5, 1e9):
        study = run(sir(people, people / 100, 40), runs=100, method="tau-leaping")
        mean = study.tables["fans"].query("state == 'I'")["mean"].to_numpy()
        gaps.append(np.abs(mean / people - cases).max() / cases.max())
    assert gaps == sorted(gaps, reverse=True) and gaps[-1] < 5e-4


@pytest.mark.parametrize(("method", "cases"), [("gillespie", 1), ("tau-leaping", 2)])
def test_early_extinction_matches_branching_theory(method, cases):
    """Kendall's chance that a linear birth-death process is extinct by day 12."""
    fading = math.exp(-0.25 * 12)
    expected = (0.25 * (1 - fading) / (0.5 - 0.25 * fading)) ** cases
    study = run(sir(1e9, cases, 12), runs=3000, method=method)
    assert_chance(study.summary["dies_out"], expected, 3000)


def test_minor_outbreaks_have_the_chance_of_one_over_r0():
    study = run(sir(1e6, horizon=60, beta=0.75), runs=1000)
    assert_chance(study.summary["dies_out_early"], 1 / 3, 1000)


def test_a_household_has_baileys_final_sizes():
    """With two susceptible and one case, each event is an infection with chance S / (S + 1)."""
    study = run(sir(3, beta=0.75, horizon=80), runs=3000)
    assert study.summary["method"] == "gillespie"
    sizes = np.bincount(study.tables["runs"]["infections"].astype(int)) / 3000
    for seen, expected in zip(sizes, [1 / 3, 1 / 6, 1 / 2], strict=True):
        assert_chance(seen, expected, 3000)


@both
def test_limits_break_as_often_as_a_poisson_count_passes_them(method):
    p = vx.Problem(10)
    X = p.compartment("X", 0)
    arrivals = p.flow(None, X, vx.where(p.time < 4.5, 2, 0.2 * p.time))
    p.require("always", X <= 20)
    p.require("early", X <= 9, at=[4])
    p.require("total", vx.integral(arrivals) >= 15)
    p.require("peak", vx.peak(X) <= 20)
    p.require("exactly", vx.final(X) == 17)
    limits = run(p, runs=1000, method=method).tables["limits"].set_index("constraint")
    end = stats.poisson(9 + 0.1 * (100 - 4.5**2))
    expected = {"always": end.sf(20), "early": stats.poisson(8).sf(9), "total": end.cdf(14)}
    for name, chance in expected.items():
        assert_chance(limits["chance"][name], chance, 1000)
    assert limits["chance"]["peak"] == limits["chance"]["always"]
    assert math.isnan(limits["chance"]["exactly"])
    interval = stats.binomtest(round(1000 * limits["chance"]["total"]), 1000)
    assert limits.loc["total", ["chance_low", "chance_high"]].tolist() == approx(
        list(interval.proportion_ci(method="wilson"))
    )


@both
def test_counts_stay_whole_and_never_negative_and_people_are_conserved(method):
    p = vx.Problem(12)
    p.group("age", ["young", "old"])
    S, I, R, V = p.compartments(S=[20.5, 9.5], I=2, R=0, V=0)
    p.flow(S, I, 0.2 * S * vx.sum(I))
    p.flow(I, R, 2 * I)
    p.flow(I, V, 1.5 * I)
    p.flow(R, S, 0.5 * R)
    p.flow(S["young"], S["old"], 0.3 * S["young"])
    p.flow(S, V, p.control("daily", by="age", min=0))
    p.flow(S, R, 0.7 * p["daily"])
    p.flow(S, V, p.control("round", by="age", min=0, at=[3]))
    p.outcome("lowest", vx.peak(-vx.minimum(vx.minimum(S, I, R, V))))
    for name, sign in (("most", 1), ("fewest", -1)):
        p.outcome(name, vx.peak(sign * vx.sum(S + I + R + V)))
    study = run(p, {"daily": 2.5, "round": 50}, runs=200, method=method, leap=2)
    runs, paths = study.tables["runs"], study.tables["paths"]["value"]
    assert (runs["lowest"] <= 0).all() and (paths == paths.round()).all()
    assert (runs["most"] == 34).all() and (runs["fewest"] == -34).all()


@both
@pytest.mark.parametrize("form", ["direct", "among all", "among the eligible", "among the living"])
def test_no_run_gives_more_doses_than_have_arrived(method, form):
    p = sir(200, 5)
    S, R, V = p["S"], p["R"], p.compartment("V", 0)
    [doses] = p.doses(["doses"], every=1, supply=3)
    pools = {"among all": 200, "among the eligible": 195, "among the living": S + R}
    share = S / pools[form] if form in pools else 1
    given = p.flow(S, V, share * doses)
    p.outcome("ahead", vx.peak(V - 3 * p.time))
    p.outcome("given", vx.integral(given))
    study = run(p, {"doses": 3}, runs=50, method=method)
    runs = study.tables["runs"]
    assert study.summary["scheduled"] == ["S -> V"] and study.summary["breaks_a_limit"] == 0
    assert (runs["given"] == runs["final_V"]).all() and (runs["ahead"] < 0.5).all()
    assert runs["given"].between(60 if form == "direct" else 20, 60).all()


@both
def test_a_vaccination_rate_and_a_pulsed_share_take_people_by_chance(method):
    p = vx.Problem(10)
    S, V = p.compartments(S=40, V=0)
    p.flow(S, V, p.control("u", min=0) * S)
    p.flow(S, V, p.control("share", min=0, at=[5]) * S)
    left = run(p, {"u": 0.05, "share": 0.3}, runs=1000, method=method).tables["runs"]["final_S"]
    expected = stats.binom(40, 0.7 * math.exp(-0.5))
    assert_mean(left, expected.mean())
    assert left.var() == approx(expected.var(), rel=0.18)


@both
def test_a_plain_state_drives_a_flow(method):
    p = vx.Problem(4)
    X, W = p.compartment("X", 0), p.state("W", 30)
    p.rate(W, -1.5 * W)
    p.flow(None, X, W)
    runs = run(p, runs=300, method=method).tables["runs"]
    assert_mean(runs["final_X"], 20 * -math.expm1(-6))
    assert runs["final_W"].to_numpy() == approx(30 * math.exp(-6), rel=5e-3)


def test_discrete_time_is_a_chain_binomial():
    runs = run(sir(100, 10, horizon=1, step=1), runs=2000).tables["runs"]
    for name, expected in (
        ("infections", stats.binom(90, 0.05)),
        ("final_R", stats.binom(10, 0.25)),
    ):
        assert_mean(runs[name], expected.mean())
        assert runs[name].var() == approx(expected.var(), rel=0.13)


@pytest.mark.parametrize(("name", "policy"), [("denmark", "pro-rata"), ("italy-ages", "plan-a")])
def test_an_examples_mean_is_near_its_replay(name, policy):
    problem = vx.example(name)
    objectives = run(problem, policy=policy, runs=20).tables["runs"]["objective"]
    assert_mean(objectives, vx.simulate(problem, policy=policy).objective)


def test_a_seed_gives_the_same_runs_for_any_number_of_workers():
    p = sir(1e5, 5, horizon=5)
    one, two, other = (
        run(p, runs=1100, seed=seed, workers=workers) for seed, workers in ((7, 1), (7, 2), (8, 1))
    )
    assert all(table.equals(two.tables[name]) for name, table in one.tables.items())
    assert not one.tables["runs"].equals(other.tables["runs"])


def test_a_stiff_model_with_long_leaps_is_flagged():
    p = sir(1e5, 100)
    p.flow(p["R"], p["S"], 20 * p["R"])
    assert run(p, runs=2, leap=0.5).summary["leap_is_coarse"]


def backward():
    p = sir(100)
    p.flow(p["S"], p["R"], -0.01 * p["R"], name="return")
    return p


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (lambda: vx.example("mexico-city"), {}, "fractions of a population"),
        (lambda: sir(1, 0.01), {}, "State the compartments in people"),
        (lambda: vx.Problem(10), {}, "no flows"),
        (backward, {}, "flow return: its rate is negative"),
        (lambda: sir(100), {"runs": 0}, "runs must be a whole number"),
        (lambda: sir(100), {"method": "gilespie"}, "Did you mean 'gillespie'"),
        (lambda: sir(100), {"leap": 0}, "leap must be at least"),
        (lambda: sir(100, step=1), {"method": "gillespie"}, "moves in steps"),
        (lambda: sir(1e8, 1e6), {"method": "gillespie"}, "Use tau-leaping"),
    ],
)
def test_bad_input_names_its_remedy(problem, options, message):
    with pytest.raises(vx.InputError, match=message):
        run(problem(), **options)


SCENARIO = """
format = 1
time = { horizon = 20 }
compartments = { S = 95, I = 5, R = 0 }
flows = [
  { from = "S", to = "I", rate = "0.005 * S * I" },
  { from = "I", to = "R", rate = "0.25 * I" },
]
constraints = { beds = "I <= 22" }
"""


def test_the_command_saves_the_study_that_python_gives(tmp_path, capsys):
    (file := tmp_path / "ward.toml").write_text(SCENARIO)
    words = ["simulate", str(file), "--out", str(tmp_path / "out"), "--method", "tau-leaping"]
    assert main(words) == 2
    assert "Add --stochastic RUNS" in capsys.readouterr().err
    assert main([*words, "--stochastic", "40", "--seed", "3"]) == 0
    assert "The plan breaks a limit in" in capsys.readouterr().out
    saved = vx.load_result(tmp_path / "out")
    study = run(vx.load(file), runs=40, seed=3, method="tau-leaping")
    assert saved.summary == study.summary and saved.tables["runs"].equals(study.tables["runs"])
    assert "Chance of a breach by then" in (tmp_path / "out" / "report.html").read_text()
