"""Keeping and dropping rows by what they hold."""

from collections.abc import Callable

from vaxopt.data.cells import cell_text, counted, fold, quoted
from vaxopt.data.column import Column, Source
from vaxopt.data.dates import spelling
from vaxopt.data.matching import Matcher
from vaxopt.data.numerals import is_number, parse_number
from vaxopt.data.options import listed
from vaxopt.errors import InputError, suggest


def filtered_rows(source: Source, count: int, find: Callable[[str], Column]) -> list[int]:
    """The positions of the rows that `where` keeps and `exclude` does not drop."""
    rows = list(range(count))
    for option, keep in (("where", True), ("exclude", False)):
        for name, given in getattr(source.options, option).items():
            column = find(name)
            named = _cells_named(column, listed(given), option)
            rows = [row for row in rows if (column.cells[row] in named) == keep]
    if not rows:
        raise InputError(f"{source.name}: no row is left after where and exclude. Loosen them.")
    source.note(f"The filters keep {len(rows):,} of {counted(count, 'row')}.")
    return rows


def _cells_named(column: Column, values: list[object], option: str) -> set[str]:
    distinct = list(dict.fromkeys(column.cells))
    matcher = Matcher(distinct)
    named: set[str] = set()
    for text in map(cell_text, values):
        # Every spelling of the value counts, or 'north' would be lost beside 'North'.
        spellings = {fold(distinct[at]) for at in matcher.find(text)}
        found = {cell for cell in distinct if fold(cell) in spellings}
        found |= _cells_of_same_day(column, text)
        found = found or _cells_of_same_number(column, text)
        # A misspelt value would otherwise keep or drop the wrong rows without a word.
        if not found:
            raise InputError(
                f"{column.source.name}: {option} names {quoted(text)}, which column "
                f"{quoted(column.name)} does not hold. {suggest(text, filter(None, distinct))}"
            )
        named |= found
    return named


def _cells_of_same_day(column: Column, text: str) -> set[str]:
    wanted = spelling(text)
    if wanted is None or wanted.time or "" not in wanted.days:
        return set()
    dated = column.keeping([row for row, cell in enumerate(column.cells) if spelling(cell)])
    return {
        cell for cell, day in zip(dated.cells, dated.dates(), strict=True) if day == wanted.days[""]
    }


def _cells_of_same_number(column: Column, text: str) -> set[str]:
    if (wanted := parse_number(text, ".")) is None:
        return set()
    numeric = column.keeping([row for row, cell in enumerate(column.cells) if is_number(cell)])
    return {
        cell
        for cell, value in zip(numeric.cells, numeric.numbers(), strict=True)
        if value == wanted
    }
