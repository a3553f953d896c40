"""Workbooks and frames."""

import io
from datetime import date, datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from vaxopt.data import workbook
from vaxopt.data.table import read_table, table_from_frame
from vaxopt.errors import InputError


def xlsx(edit=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    if edit:
        edit(book.worksheets[0])
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def test_typed_cells_need_no_guess(table_of):
    def pad_code(sheet):
        sheet["B4"].number_format = "000"

    rows = [["Doses"], [], [None, "code", "day", "x"], [None, 7, datetime(2021, 2, 1), 1.234]]
    table = table_of(xlsx(pad_code, Data=rows), decimal=",")
    assert table.to_csv() == "code,day,x\n007,2021-02-01,1.234\n"
    assert table.place(0, "x") == "t.csv, row 4, column 'x'"


def test_sheets(table_of):
    data = xlsx(Blank=[], First=[["a"], [1]], Second=[["a"], [2]])
    assert table_of(data).notes == ["Sheet 'First' is read; set sheet for 'Blank', 'Second'."]
    for sheet in ("second", 3, "3"):
        assert table_of(data, sheet=sheet).numbers("a").tolist() == [2]
    with pytest.raises(InputError, match="Did you mean 'Second'"):
        table_of(data, sheet="Secnd")
    with pytest.raises(InputError, match="has no sheets"):
        table_of("a\n1\n", sheet="First")


def test_a_cover_sheet_is_passed_over(table_of):
    data = xlsx(About=[["Exported from the registry"], ["Figures may change"]], Data=[["a"], [1]])
    assert table_of(data).columns == ["a"]


def test_merged_labels_reach_every_row_but_numbers_do_not(table_of):
    def merge(sheet):
        sheet.merge_cells("A2:A3")
        sheet.merge_cells("C2:C3")

    rows = [["region", "x", "y"], ["North", 1, 5], [None, 2], ["South", 3, 6]]
    table = table_of(xlsx(merge, Data=rows), where={"region": "North"})
    assert table.to_csv() == "region,x,y\nNorth,1,5\nNorth,2,\n"


def test_formula_without_a_result_is_not_an_empty_cell(table_of):
    table = table_of(xlsx(Data=[["a", "b"], [1, "=A2*2"]]))
    assert table.numbers("a").tolist() == [1]
    with pytest.raises(InputError, match="row 2, column 'b': the formula has no saved result"):
        table.numbers("b")


def test_unpacked_size_is_limited(table_of, monkeypatch):
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more than"):
        table_of(xlsx(Data=[["a"], [1]]))


def test_read_table_gives_typed_columns_and_notes(saved):
    frame = read_table(saved("code;name;day;n;x\n007;NA;13/2/2021;3;0,5\n010;TO;;4;\n"))
    assert frame["code"].tolist() == ["007", "010"]
    assert frame["name"].tolist() == ["NA", "TO"]
    assert frame["day"].tolist() == [pd.Timestamp(2021, 2, 13), pd.NaT]
    assert frame["n"].dtype == np.int64
    np.testing.assert_equal(frame["x"].to_numpy(), [0.5, np.nan])
    assert "The decimal mark is the comma." in frame.attrs["notes"]


def test_frame_with_a_named_index():
    days = pd.to_datetime(["2021-01-02", None])
    frame = pd.DataFrame({"x": [1.234, None], "day": days}, index=pd.Index([7, 8], name="code"))
    table = table_from_frame(frame, "deliveries")
    assert table.to_csv() == "code,x,day\n7,1.234,2021-01-02\n8,,\n"
    np.testing.assert_equal(table.days("day", date(2021, 1, 1)), [1, np.nan])
    assert table.place(1, "x") == "deliveries, row 2, column 'x'"


def test_an_unnamed_index_counts_unless_it_numbers_the_rows():
    assert table_from_frame(pd.DataFrame({"x": [1]})).columns == ["x"]
    assert table_from_frame(pd.DataFrame({"x": [1]}, index=["old"])).columns == ["column 1", "x"]


def test_only_frames_are_frames():
    with pytest.raises(InputError, match="must be a pandas DataFrame, not list"):
        table_from_frame([1, 2])
