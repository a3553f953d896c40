"""However a table is saved it reads the same, and no input raises anything but InputError."""

import csv
import io
import random
from contextlib import suppress
from datetime import date, timedelta

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from vaxopt.data.labelled import read_series, read_values
from vaxopt.errors import InputError

START = date(2021, 1, 1)
NAMES = ("NA", "Forlì", "Korea, South", "L'Aquila", 'The "Isles"', "007", "a;b")
DATE_FORMATS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", "%Y-%m-%dT18:00:00"]
PIECES = [
    *',,,;;\t|"\n\n\n\r -.%',
    *["a", "b", "0", "1", "1,234", "1e308", "é", "NA", "Total", "Source: x", "# ", "(n)", "sep="],
    *["1/2/21", "13/1/21", "2021-01-01", "0001-01-01 23:59", "44227", "day"],
]


@pytest.mark.parametrize("seed", range(60))
def test_any_way_of_saving_gives_the_same_series(table_of, seed):
    pick = random.Random(seed)
    days = [*sorted(pick.sample(range(200), 4)), 211]  # 31 July settles the order.
    values = [[pick.randrange(-(10**6), 10**8) / 100 for _ in NAMES] for _ in days]
    thousands, decimal = pick.choice([("", "."), ("", ","), (",", "."), (".", ","), ("\xa0", ",")])
    marks, spelling = str.maketrans({",": thousands, ".": decimal}), pick.choice(DATE_FORMATS)
    wide = [["date", *NAMES]] + [
        [(START + timedelta(day)).strftime(spelling), *(f"{x:,.2f}".translate(marks) for x in row)]
        for day, row in zip(days, values, strict=True)
    ]
    across = list(zip(["name", *NAMES], *wide[1:], strict=True))
    long = [["date", "name", "n"]]
    long += [[row[0], name, row[at]] for row in wide[1:] for at, name in enumerate(NAMES, 1)]
    header, *body = pick.choice([wide, across, long])
    pick.shuffle(body)
    titles = pick.choice([[], [["Cases, by area"], []]])
    footnotes = pick.choice([[], [["Source: ministry; provisional, may change"]]])
    csv.writer(
        text := io.StringIO(),
        delimiter=pick.choice(",;\t|"),
        quoting=pick.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ).writerows([*titles, header, *body, *footnotes])
    table = table_of(text.getvalue().encode(pick.choice(["utf-8-sig", "utf-16", "cp1252"])))

    for reading in (table, table_of(table.to_csv())):
        series = read_series(reading, "date", [("area", NAMES)], start=START)
        assert series.days.tolist() == days
        assert series.array.tolist() == values


@settings(
    max_examples=300,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(st.binary() | st.lists(st.sampled_from(PIECES), min_size=8).map("".join))
def test_any_bytes_give_a_table_or_an_input_error(table_of, content):
    try:
        table = table_of(content)
    except InputError as error:
        assert "t.csv" in str(error)
        return
    assert {len(field.cells) for field in table.fields} == {len(table)}
    with suppress(InputError):
        assert len(list(csv.reader(io.StringIO(table.to_csv())))) == len(table) + 1
        assert table.to_frame().shape == (len(table), len(table.columns))
    for groups in ([], [("g", ("a", "b"))], [("g", ("a", "b"))] * 2):
        with suppress(InputError):
            assert read_values(table, groups, add=True).array.shape == (2,) * len(groups)
        with suppress(InputError):
            series = read_series(table, None, groups, start=START, add=True, cumulative=True)
            assert series.array.shape == (len(series.days), *(2,) * len(groups))
