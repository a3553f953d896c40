import shutil

import pytest
from classics import two_ages

import vaxopt as vx
from vaxopt.scenarios.loading import MAX_BYTES, example_folder

PLAN = {"doses": {"young": 1000, "old": 3000}}


def test_a_whole_model_is_the_same_as_in_python(scenario):
    from_file, in_python = (vx.solve(p, starts=1) for p in (vx.load(scenario()), two_ages()))
    assert from_file.status == "optimal"
    assert from_file.objective == pytest.approx(in_python.objective, rel=1e-6)


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_a_scenario_reads_however_an_editor_saved_it(scenario, encoding, newline):
    path = scenario(("[time]", 'name = "Liège"\n[time]'))
    path.write_text(path.read_text("utf-8"), encoding, newline=newline)
    result = vx.simulate(vx.load(path), PLAN)
    assert (result.name, result.objective) == (
        "Liège",
        vx.simulate(vx.load(scenario()), PLAN).objective,
    )


def test_parameters_the_horizon_and_limits_can_be_changed_on_loading(scenario):
    problem = vx.load(scenario(), beta=0.01, horizon=30, fatality={"old": 0.5, "young": 0}, stock=9)
    assert (problem.value("beta"), problem.horizon) == (0.01, 30)
    assert problem.value("fatality").tolist() == [0, 0.5]
    assert vx.simulate(problem).constraints["stock"]["limit"] == 9


def test_states_definitions_doses_and_policies(tmp_path):
    (tmp_path / "s.toml").write_text("""
        time = { horizon = 20 }
        groups = { town = ["a", "b"] }
        parameters = { need = { by = "town", values = [1, 3] } }
        definitions = { gain = "sum(need * first_acting)" }
        states = { good = { initial = 0, rate = "gain" } }
        doses = { names = ["first"], by = "town", every = 10, delay = 5, supply = 8 }
        objective = { maximize = "final(good)" }
        policies = { by_need = { weights = "need" } }
    """)
    problem = vx.load(tmp_path / "s.toml")
    assert vx.simulate(problem, policy="by_need").objective == pytest.approx(15 * (2 + 6 * 3))
    assert vx.solve(problem, starts=1).objective == pytest.approx(15 * 8 * 3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "beta * S",
            "betta * S",
            r"\[\[flows\]\] number 1: unknown name 'betta'. Did you mean 'beta'",
        ),
        ("[constraints]", "[constraint]", "Did you mean 'constraints'"),
        ("every = 7", "evry = 7", r"\[controls\] doses: unknown key 'evry'. Did you mean 'every'"),
        ("horizon = 84", "horizon = ", "not valid TOML.*line 4"),
        ("min = 0", "min = 5, max = 1", r"min \(5\) is above max \(1\)"),
        ("R = 0", "R = -4", r"\[compartments\] R.*negative"),
        ("format = 1", "format = 2", "Upgrade"),
        ('"ages.csv"', '"age.csv"', r"\[parameters\] N: .*age.csv"),
        ('"people"', '"peple"', "Did you mean 'people'"),
        ("old,300000", "olde,300000", "ages.csv.*(row|line) 2.*Did you mean 'old'"),
        ("old,300000\n", "", "ages.csv.*'old'"),
        ("old,3,4", "old,3,many", "contacts.csv.*(row|line) 3.*young"),
        ("[0.001, 0.03]", "[0.001]", "fatality"),
        ("beta = 0.03", "beta = nan", "beta"),
        ("beta = 0.03", 'beta = "2 * beta"', "circle"),
        ("sum(final(D))", "sum(final(D)", "expected '\\)'"),
        ("<= cumulative", "+ cumulative", "expected a comparison"),
        ("sum(final(D))", "__import__('os').getcwd()", "unknown function '__import__'"),
        ("sum(final(D))", "D.__class__", "expected an operator"),
    ],
)
def test_a_mistake_names_the_file_and_place(scenario, old, new, message):
    path = scenario((old, new))
    with pytest.raises(vx.InputError, match=message) as caught:
        vx.load(path)
    assert str(path) in str(caught.value)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (
            "mobility.csv",
            "\nMidtjylland,0.",
            "\nMidtjylland,0.9",
            r"mobility.csv.*Midtjylland adds up to",
        ),
        (
            "mobility.csv",
            "\nMidtjylland",
            "\nMidtjyland",
            r"mobility.csv.*Did you mean 'Midtjylland'",
        ),
        ("regions.csv", "Midtjylland,", "Midtjylland,-", r"regions.csv.*population.*negative"),
    ],
)
def test_a_mistake_in_a_formulations_table_names_the_cell(tmp_path, file, old, new, message):
    folder = shutil.copytree(example_folder("denmark"), tmp_path / "denmark")
    text = (folder / file).read_text("utf-8")
    (folder / file).write_text(text.replace(old, new), "utf-8")
    with pytest.raises(vx.InputError, match=message):
        vx.load(folder)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[time]", "#" * MAX_BYTES + "\n[time]", "bytes"),
        ("sum(final(D))", "(" * 500 + "1" + ")" * 500, "nests over"),
        ("sum(final(D))", "1+" * 20_000 + "1", "characters"),
        ("horizon = 84", "horizon = 1e9", "at most 100,000 days"),
        ("every = 7", "every = 1e-9", "at most 100,000 periods"),
        ("[groups]", f"[groups]\ntown = {list(range(30_000))}", "20,000 labels"),
        ("[groups]", f"[groups]\na = {list(range(9000))}\nb = {list(range(9000))}", "limit|over"),
    ],
    ids=["file", "depth", "length", "horizon", "periods", "labels", "states"],
)
def test_sizes_past_the_limits_are_refused(scenario, old, new, message):
    with pytest.raises(vx.InputError, match=message):
        vx.load(scenario((old, new)))


def test_an_nlp_past_the_limit_is_refused():
    with pytest.raises(vx.InputError, match="over the limit"):
        vx.solve(vx.example("italy-provinces"), method="collocation")


@pytest.mark.parametrize("name", vx.examples())
def test_every_example_loads_and_has_its_baselines(name):
    assert vx.baselines(vx.example(name))[0] == "none"


def test_a_date_in_a_formula_is_its_day_and_no_subtraction(scenario):
    dated, counted = (
        vx.simulate(vx.load(scenario(('"beta * S', f'"where(t < {day}, beta, 0) * S'))))
        for day in ("2021-01-15", 14)
    )
    assert dated.objective == counted.objective
    with pytest.raises(vx.InputError, match="no date 2021-02-30"):
        vx.load(scenario(('"beta * S', '"where(t < 2021-02-30, beta, 0) * S')))
