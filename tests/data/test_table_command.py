"""`vaxopt table`."""

import argparse

import pytest

from vaxopt.cli import table as command
from vaxopt.errors import InputError


def run(*words):
    parser = argparse.ArgumentParser()
    command.configure(parser)
    return command.run(parser.parse_args(list(map(str, words))))


def test_table_goes_to_output_and_notes_to_error(saved, capsys):
    path = saved("Title\nday;k;x\n1/2/2021;a;1,234\n1/3/2021;b;2\n1/4/2021;c;3\n")
    filters = ["--where", "k=a", "--where", "k=b", "--exclude", "k=b"]
    assert run(path, "--date-order", "dmy", "--decimal", ",", *filters) == 0
    printed = capsys.readouterr()
    assert printed.out == "day,k,x\n2021-02-01,a,1.234\n"
    assert "note: The filters keep 1 of 3 rows." in printed.err


def test_only_picked_columns_must_be_unambiguous(saved, capsys):
    path = saved("day,k,x\n1/2/2021,a,1\n")
    with pytest.raises(InputError, match="ambiguous"):
        run(path)
    run(path, "--column", "X", "--column", "k")
    assert capsys.readouterr().out == "x,k\n1,a\n"


def test_text_stays_text_in_a_spreadsheet_and_reads_back(saved, table_of, capsys):
    run(saved("k,x\n=1+1,-1\n@home,2\n+65,3\n"))
    printed = capsys.readouterr().out
    assert printed == "k,x\n'=1+1,-1\n'@home,2\n+65,3\n"
    assert table_of(printed).texts("k") == ["=1+1", "@home", "+65"]


def test_filter_needs_an_equals_sign(saved):
    with pytest.raises(InputError, match="--where takes COLUMN=VALUE"):
        run(saved("k\na\n"), "--where", "a")
