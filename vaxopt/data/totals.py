"""Rows that sum other rows, and would be counted twice."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vaxopt.data.cells import counted, quoted
from vaxopt.data.column import Column, Floats, Integers
from vaxopt.data.numerals import is_number
from vaxopt.errors import InputError

_TOTAL = re.compile(
    r"(?:grand |sub-?)?tot(?:al|als|ale|ali|ales|aal|aux)(?:[ :(_].*)?|.* \(?totale?\)?|"
    r"(?:sum|summe|suma|gesamt|insgesamt|zusammen|ensemble|i alt):?",
    re.IGNORECASE,
)
_EVERYONE = re.compile(r"(?:all|overall|both|alle|tod[oa]s|ambos|tutt[ie]|tous)(?: \S+)?", re.I)
# Published totals differ a little from their parts, by rounding and by cases of unknown place.
_TOLERANCE = 0.002


def is_total(text: str) -> bool:
    return len(text) < 60 and _TOTAL.fullmatch(text) is not None


def how_to_exclude(column: Column, cell: str) -> str:
    name, value = (json.dumps(text, ensure_ascii=False) for text in (column.name, cell))
    return f"exclude = {{ {name} = {value} }}"


def grand_total_row(columns: Sequence[Column]) -> int | None:
    """The last or first row, if it alone is called a total and does sum the others."""
    count = len(columns[0].cells)
    for row in (count - 1, 0) if count > 2 else ():
        named = next((column for column in columns if is_total(column.cells[row])), None)
        if named is None or sum(map(is_total, named.cells)) > 1:
            continue
        if any(_sums_the_rest(column, row) for column in columns):
            named.source.note(
                f"Row {named.rows[row]} is left out as the total of the others: "
                f"{quoted(named.cells[row])}."
            )
            return row
    return None


def _sums_the_rest(column: Column, row: int) -> bool:
    # A column that is only probed must leave no notes and raise no errors.
    try:
        values = replace(column, source=replace(column.source, notes=[])).numbers()
    except InputError:
        return False
    total, parts = float(values[row]), np.delete(values, row)
    return total != 0 and abs(sum(parts[~np.isnan(parts)].tolist()) - total) <= _TOLERANCE * abs(
        total
    )


def refuse_double_counting(others: Sequence[Column], slots: Integers, values: Floats) -> list[str]:
    """Check rows that are about to be added up; return notes on what is only suspicious.

    `values` and `slots` have a line for each row; values of the same slot are added. `others`
    are the columns that can tell such rows apart.
    """
    slots = np.unique(slots, return_inverse=True)[1].reshape(slots.shape)
    values = np.nan_to_num(values)
    notes = []
    for column in others:
        if column.is_chosen() and not any(map(is_total, set(column.cells))):
            continue
        cells = np.array(column.cells, dtype=object)
        for label in dict.fromkeys(column.cells):
            if is_total(label) or _EVERYONE.fullmatch(label):
                own = cells == label
                if np.isin(slots[own], slots[~own]).any():
                    raise _counted_twice(column, label, "is a total beside its parts", "")
        notes += _check_unnamed_total(column, slots, values)
    return notes


def _check_unnamed_total(column: Column, slots: Integers, values: Floats) -> list[str]:
    """Find a whole that goes by its own name, such as a country among its regions."""
    weights: dict[str, float] = {}
    for label, weight in zip(column.cells, np.abs(values).sum(axis=1).tolist(), strict=True):
        weights[label] = weights.get(label, 0) + weight
    label = max(weights, key=weights.__getitem__)
    if len(weights) < 3 or (is_number(label) and label.strip("09")):
        return []
    own = np.array(column.cells, dtype=object) == label
    whole, parts = (
        np.bincount(slots[rows].ravel(), values[rows].ravel(), slots.max() + 1)
        for rows in (own, ~own)
    )
    size = np.abs(whole).sum()
    if not size or np.abs(whole - parts).sum() > _TOLERANCE * size:
        return []
    # A few round figures can add up by chance.
    if np.count_nonzero(whole) < 3 and len(f"{size:.0f}".rstrip("0")) < 4:
        return [
            f"{quoted(label)} in column {quoted(column.name)} equals the sum of the rows it is "
            f"added to; if it is their total, set {how_to_exclude(column, label)}."
        ]
    raise _counted_twice(
        column,
        label,
        "equals the sum of the other rows",
        " If it is no total, list all the values to add under where.",
    )


def _counted_twice(column: Column, label: str, why: str, more: str) -> InputError:
    return column.error(
        label,
        f"{quoted(label)} {why}, so adding them all would count twice. "
        f"Set {how_to_exclude(column, label)}, or keep it alone with where.{more}",
    )


def note_identical_rows(columns: Sequence[Column]) -> list[str]:
    rows = list(zip(*(column.cells for column in columns), strict=True))
    counts = Counter(rows)
    if len(counts) == len(rows):
        return []
    first = next(at for at, row in enumerate(rows) if counts[row] > 1)
    again = rows.index(rows[first], first + 1)
    return [
        f"Identical rows are added, not merged: {counted(len(rows) - len(counts), 'row')}, "
        f"first row {columns[0].rows[again]}, which repeats row {columns[0].rows[first]}."
    ]
