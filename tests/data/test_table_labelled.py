"""Values and series matched by label."""

from datetime import date

import numpy as np
import pytest

from vaxopt.data.labelled import match_labels, read_labels, read_series, read_values
from vaxopt.errors import InputError

AGE = ("age", ("young", "old"))
REGION = ("region", ("North", "South"))
START = date(2021, 1, 1)
NAN = np.nan


def test_labels_match_loosely_but_exactly_first(table_of):
    table = table_of("k,x\na,1\nA,1\n FORLI\u0300,1\n7,1\n0 \u2013 9,1\n")
    labels = ["0-9", "007", "Forlì", "A", "a"]
    assert match_labels(table, "k", labels, "g").tolist() == [4, 3, 2, 1, 0]


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("Nort", "Did you mean 'North'"),
        ("7", "may be any of '07', '007'"),
        ("", "the cell is empty"),
        ("Total", 'exclude = { "k" = "Total" }'),
        ("2021-05-09", "made a date of a band"),
    ],
)
def test_unknown_labels(table_of, cell, message):
    with pytest.raises(InputError, match=f"row 2, column 'k': .*{message}"):
        match_labels(table_of(f"k,x\n{cell},1\n"), "k", ["North", "07", "007"], "region")


def test_read_labels(table_of):
    table = table_of("k,x\nNA,1\n007,2\nna,3\n")
    assert read_labels(table, "k", distinct=True) == ["NA", "007"]
    with pytest.raises(InputError, match=r"row 4.*also in row 2"):
        read_labels(table, "k")
    with pytest.raises(InputError, match="'Total' is a total"):
        read_labels(table_of("k\nNorth\nSomme\nTotal\n"), "k")


@pytest.mark.parametrize(
    "content",
    ["age,n\nold,2\nyoung,1\n", "n,band,remark\n2,Old,x\n1,Young,y\n", "old,young\n2,1\n"],
)
def test_vector(table_of, content):
    assert read_values(table_of(content), [AGE]).array.tolist() == [1, 2]


def test_single_number(table_of):
    values = read_values(table_of("k,x\na,1\nb,2\n", where={"k": "b"}), [], "x")
    assert values.array.shape == ()
    assert values.array == 2
    assert values.place(()) == "t.csv, row 3, column 'x'"


@pytest.mark.parametrize(
    "content",
    [
        "age,old,young\nold,4,3\nyoung,2,1\n",
        ",young,old\nyoung,1,2\nold,3,4\n",
        "band,population,young,old\nyoung,70,1,2\nold,30,3,4\n",
        "person,contact,n\nyoung,young,1\nold,young,3\nyoung,old,2\nold,old,4\n",
    ],
)
def test_square_matrix_is_never_transposed(table_of, content):
    assert read_values(table_of(content), [AGE, AGE]).array.tolist() == [[1, 2], [3, 4]]


def test_long_matrix_with_its_sides_named(table_of):
    table = table_of("to,from,n\nyoung,young,1\nold,young,2\nyoung,old,3\nold,old,4\n")
    values = read_values(table, [AGE, AGE], labels={"age": ["from", "to"]})
    assert values.array.tolist() == [[1, 2], [3, 4]]


def test_matrix_of_codes_that_lost_their_zeros(table_of):
    codes = ("province", ("001", "002"))
    values = read_values(table_of("origin,2,1\n1,2,1\n2,1,2\n"), [codes, codes])
    assert values.array.tolist() == [[1, 2], [2, 1]]
    assert values.place((1, 0)) == "t.csv, row 3, column '1'"


@pytest.mark.parametrize(
    "content",
    [
        "age,region,n\nyoung,North,1\nold,North,2\nyoung,South,3\nold,South,4\n",
        "name,old,young,total\nSouth,4,3,7\nNorth,2,1,3\n",
        "band,North,South\nyoung,1,3\nold,2,4\n",
    ],
)
def test_two_groups_long_or_wide(table_of, content):
    assert read_values(table_of(content), [REGION, AGE]).array.tolist() == [[1, 2], [3, 4]]


def test_unused_columns_are_noted(table_of):
    values = read_values(table_of("young,old,oldest\n1,2,3\n"), [AGE])
    assert values.notes == ["These columns of numbers are not used: 'oldest'."]


@pytest.mark.parametrize(
    ("content", "groups", "message"),
    [
        ("age,n\nyoung,1\n", [AGE], "no row for age 'old'"),
        ("age,n\nyoung,1\nold,\n", [AGE], "row 3, column 'n': a number is missing"),
        ("age,n\nyoung,1\nold,2\nold,3\n", [AGE], "row 4, column 'n': row 3 already gives"),
        ("band,n\nyoung,1\noldd,2\n", [AGE], "row 3, column 'band'.*Did you mean 'old'"),
        ("age,n,m\nyoung,1,1\nold,?,2\n", [AGE], "say with column"),
        ("k,young,old\nyoung,1,2\nold,3,4\n", [AGE], "say with column"),
        ("a,b,n\nyoung,old,1\nold,young,2\n", [AGE], "'a', 'b' all hold labels"),
        ("k,n\nx,1\ny,2\n", [AGE], "no column holds the labels of 'age'"),
        ("k,young,oldd\nyoung,1,2\nold,3,4\n", [AGE, AGE], "not 'old'.*Did you mean 'oldd'"),
        ("k,young,old,Old\nyoung,1,2,2\nold,3,4,4\n", [AGE, AGE], "2 columns stand for 'old'"),
        ("age,n\nyoung,1\nold,1e308\n", [AGE], "row 3, column 'n': the number is too large"),
        ("age,n\n", [AGE], "no rows"),
    ],
)
def test_mistakes_in_values(table_of, content, groups, message):
    with pytest.raises(InputError, match=message):
        read_values(table_of(content), groups)


def test_labels_option_picks_the_column(table_of):
    table = table_of("a,b,n\nyoung,old,1\nold,young,2\n")
    assert read_values(table, [AGE], labels={"age": "b"}).array.tolist() == [2, 1]
    with pytest.raises(InputError, match="Did you mean 'age'"):
        read_values(table, [AGE], labels={"ages": "b"})


def test_add_sums_parts_but_not_their_total(table_of):
    content = "age,sex,n\nyoung,m,1\nyoung,f,2\nyoung,Totale,3\nold,m,4\nold,f,5\nold,Totale,9\n"
    with pytest.raises(InputError, match=r"row 4, column 'sex'.*count twice"):
        read_values(table_of(content), [AGE], add=True)
    for option in ("where", "exclude"):
        table = table_of(content, **{option: {"sex": "Totale"}})
        assert read_values(table, [AGE], add=True).array.tolist() == [3, 9]


def test_a_total_under_its_own_name(table_of):
    content = "day,area,n\n" + "".join(
        f"{day},North,{day}\n{day},South,5\n{day},Spain,{day + 5}\n" for day in (1, 2, 3)
    )
    with pytest.raises(InputError, match="'Spain' equals the sum of the other rows"):
        read_series(table_of(content), "day", [], add=True)
    listed = table_of(content, where={"area": ["North", "South", "Spain"]})
    assert read_series(listed, "day", [], add=True).array.tolist() == [12, 14, 16]


@pytest.mark.parametrize(
    ("rows", "note"), [("a,100\nb,200\nc,300", "equals the sum"), ("a,300\na,300", "Identical")]
)
def test_doubtful_sums_are_noted(table_of, rows, note):
    values = read_values(table_of(f"maker,n\n{rows}\n"), [], add=True)
    assert values.array == 600
    assert note in values.notes[0]


@pytest.mark.parametrize(
    "content",
    [
        "date,age,n\n2021-01-14,old,4\n2021-01-02,young,1\n2021-01-02,old,2\n",
        "date,old,young\n14/1/2021,4,\n2/1/2021,2,1\n",
        "band,lat,01-02-2021,1/14/21\nold,45.1,2,4\nyoung,45.2,1,\n",
        "age,1,13\nold,2,4\nyoung,1,\n",
    ],
)
@pytest.mark.parametrize("time", ["date", None])
def test_series_down_or_across(table_of, content, time):
    series = read_series(table_of(content), time, [AGE], start=START)
    assert series.days.tolist() == [1, 13]
    np.testing.assert_equal(series.array, [[1, 2], [NAN, 4]])


def test_running_totals_with_gaps_and_corrections(table_of):
    table = table_of("day,n\n0,\n1,10\n2,\n3,16\n5,14\n")
    series = read_series(table, "day", [], cumulative=True)
    np.testing.assert_equal(series.array, [NAN, NAN, NAN, 6, -2])
    assert "most by 2 at t.csv, row 6" in series.notes[0]
    assert series.place((4,)) == "t.csv, row 6, column 'n'"


def test_a_missing_part_is_no_fall_of_the_running_total(table_of):
    table = table_of("day,area,n\n0,a,10\n0,b,20\n1,a,11\n2,a,12\n2,b,25\n")
    series = read_series(table, "day", [], add=True, cumulative=True)
    np.testing.assert_equal(series.array, [NAN, NAN, 7])
    assert "A part is missing" in series.notes[0]


def test_gaps_in_sums_and_silent_labels_are_noted(table_of):
    series = read_series(table_of("day,age,n\n0,old,1\n0,old,\n"), "day", [AGE], add=True)
    np.testing.assert_equal(series.array, [[NAN, 1]])
    assert "Nothing is reported for age 'young'." in series.notes
    assert "Empty cells add nothing" in series.notes[-1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,maker,n\n2021-01-02,a,1\n2021-01-02,b,2\n", "differ in 'maker'.*set add"),
        ("date,n\n2021-01-02,1\n,2\n", "row 3, column 'date': the time is missing"),
        ("dates,n\n2021-01-02,1\n", "Did you mean 'dates'"),
        ("k,1/13/21,1/41/21,1/15/21\na,1,2,3\n", "row 1, column '1/41/21'.*not a date"),
        ("k,1/13/21,2021-01-13\na,1,2\n", "are the same day"),
        ("k,1/2/21,1/3/21\na,1,2\n", "ambiguous"),
    ],
)
def test_mistakes_in_series(table_of, content, message):
    with pytest.raises(InputError, match=message):
        read_series(table_of(content), "date", [], start=START)
