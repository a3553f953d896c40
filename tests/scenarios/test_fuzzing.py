"""Whatever a scenario holds, it gives a result or a clear error."""

import math
import tomllib
from datetime import date

import pytest
import tomli_w
from classics import two_ages
from hypothesis import given, settings
from hypothesis import strategies as st

import vaxopt as vx
from vaxopt.scenarios.loading import example_folder
from vaxopt.scenarios.parser import Parser

PROBLEM = two_ages()
WORDS = "S I N beta contacts doses new t 0 1 2.5 1e308 ( ) ( ) [ ] , + - * / ** @ <= == > 'old' age"
CALLS = "sum( final( integral( cumulative( peak( log( sqrt( max( where( at( delay( floor("
FORMULAS = st.lists(st.sampled_from(f"{WORDS} {CALLS}".split()), max_size=9).map(" ".join)
ODD = [
    0,
    -1,
    3,
    1e-300,
    1e300,
    math.inf,
    math.nan,
    True,
    "",
    "age",
    "N",
    "t",
    "S",
    "1/0",
    "ages.csv",
]
KEYS = [
    "by",
    "values",
    "days",
    "at",
    "min",
    "max",
    "file",
    "column",
    "time",
    "every",
    "initial",
    "rate",
    "form",
    "split",
    "old",
    "young",
]
VALUES = st.recursive(
    st.sampled_from([*ODD, date(2021, 1, 9), "\0", "doses", "I <= 1"]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=3)
    ),
    max_leaves=4,
)
ARITHMETIC = st.recursive(
    st.sampled_from(["2", "3", "0.5", "1.5e0"]),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from(["+", "-", "*", "/", "**"]), inner)
        | st.builds("({})".format, inner)
        | st.builds("-{}".format, inner)
    ),
    max_leaves=5,
)


def parsed(text):
    lookup = lambda name: PROBLEM.time if name == "t" else PROBLEM[name]  # noqa: E731
    return Parser(text, lookup, PROBLEM.value).expression()


def is_clear(error):
    return 15 < len(str(error)) < 1000 and "Traceback" not in str(error)


@given(ARITHMETIC)
def test_arithmetic_binds_as_in_python(text):
    try:
        expected = eval(text)
    except ArithmeticError:
        return
    if not isinstance(expected, complex) and abs(expected) < 1e100:
        assert PROBLEM.value(parsed(text)) == pytest.approx(expected)


@settings(max_examples=600)
@given(FORMULAS | st.text(max_size=12))
def test_any_text_is_a_formula_or_a_clear_error(text):
    try:
        assert isinstance(parsed(text), vx.Expression)
    except vx.InputError as error:
        assert is_clear(error)


def places(part):
    """Every (container, key) of a document."""
    for key in list(part) if isinstance(part, dict) else range(len(part)):
        yield part, key
        if isinstance(part[key], dict | list):
            yield from places(part[key])


@pytest.mark.parametrize("base", ["whole model", "mexico-city", "two-countries"])
@settings(max_examples=120)
@given(data=st.data())
def test_any_change_to_a_scenario_is_scored_or_a_clear_error(scenario, base, data):
    path = scenario()
    if base != "whole model":
        for file in example_folder(base).iterdir():
            (path.parent / file.name).write_bytes(file.read_bytes())
    document = tomllib.loads(path.read_text("utf-8"))
    everywhere = list(places(document))
    part, key = everywhere[data.draw(st.integers(0, len(everywhere) - 1))]
    if isinstance(part, dict) and data.draw(st.integers(0, 3)) == 3:
        key = data.draw(st.sampled_from(KEYS))
    part[key] = data.draw(VALUES | FORMULAS)
    path.write_text(tomli_w.dumps(document), "utf-8")
    try:
        assert vx.simulate(vx.load(path)).status in ("feasible", "infeasible")
    except vx.InputError as error:
        assert is_clear(error)
