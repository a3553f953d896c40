"""From an xlsx workbook to rows of cells."""

import io
import re
import warnings
import zipfile
from typing import Any

import openpyxl
from openpyxl.utils import coordinate_to_tuple, range_boundaries

from vaxopt.data.cells import (
    MAX_CELLS,
    MAX_UNPACKED_BYTES,
    UNCOMPUTED,
    Exact,
    Grid,
    Row,
    cell_text,
    check_size,
    fold,
    some,
)
from vaxopt.errors import InputError, suggest

_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+[0-9]+:[A-Z]+[0-9]+)"')
# A formula with no result, as scripts write them. Type "str" marks a result that is empty text.
_UNCOMPUTED = re.compile(
    rb'<c r="([A-Z]+[0-9]+)"(?![^<>]*t="str")[^<>]*><f[^<>]*(?:/>|>[^<]*</f>)'
    rb"(?:<v ?/>|<v></v>)?</c>"
)


def read_workbook(data: bytes, name: str, sheet: str | int | None) -> Grid:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            # openpyxl warns of styles and extensions that have no bearing on the values.
            warnings.simplefilter("ignore")
            if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{name} unpacks to more than {MAX_UNPACKED_BYTES // 10**6} MB, which is the "
                    "limit. Save the sheet that you need as CSV."
                )
            book = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=True, keep_links=False
            )
            return _read_sheet(archive, book.worksheets, name, sheet)
    except InputError:
        raise
    except Exception as error:  # A damaged workbook makes openpyxl raise almost anything.
        raise InputError(
            f"{name} is damaged, or is an archive other than an xlsx workbook. "
            "Unpack it, or save the table again as xlsx or CSV."
        ) from error


def _read_sheet(
    archive: zipfile.ZipFile, sheets: list[Any], name: str, wanted: str | int | None
) -> Grid:
    if wanted is not None:
        return _grid(archive, _find_sheet(sheets, name, wanted), name, len(sheets))
    cover = None
    for sheet in sheets:
        if sheet.sheet_state == "visible":
            grid = _grid(archive, sheet, name, len(sheets))
            if others := [other.title for other in sheets if other is not sheet]:
                grid.notes.append(f"Sheet {sheet.title!r} is read; set sheet for {some(others)}.")
            if not _is_cover(grid.rows):
                return grid
            if cover is None and grid.rows:
                cover = grid
    return cover or Grid(name, [], [])


def _is_cover(rows: list[Row]) -> bool:
    """Whether a sheet is empty, or holds only lines of text under a title."""
    if len(rows) < 2:
        return True
    lines = [[cell for cell in row.cells if cell] for row in rows[:50]]
    is_text = all(len(line) == 1 and not isinstance(line[0], Exact) for line in lines)
    return is_text and len(lines[0][0].split()) > 2


def _grid(archive: zipfile.ZipFile, sheet: Any, name: str, sheet_count: int) -> Grid:
    place = f"{name}, sheet {sheet.title!r}" if sheet_count > 1 else name
    # A streamed sheet offers neither its merged ranges nor formulas beside their results.
    markup = archive.read(sheet._worksheet_path)
    check_size(place, cells=markup.count(b"<c "))
    rows = _rows(sheet, place, markup)
    return Grid(place, rows, _fill_merged(rows, markup))


def _find_sheet(sheets: list[Any], name: str, wanted: str | int) -> Any:
    by_number = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    by_title = {fold(sheet.title): sheet for sheet in sheets}
    if (sheet := (by_number | by_title).get(fold(str(wanted)))) is None:
        titles = [sheet.title for sheet in sheets]
        raise InputError(f"{name} has no sheet {wanted!r}. {suggest(str(wanted), titles)}")
    return sheet


def _rows(sheet: Any, place: str, markup: bytes) -> list[Row]:
    uncomputed: dict[int, list[int]] = {}
    for address in _UNCOMPUTED.findall(markup):
        row, column = coordinate_to_tuple(address.decode())
        uncomputed.setdefault(row, []).append(column - 1)
    sheet.reset_dimensions()  # Some programs record the wrong size, which would cut rows off.
    rows: list[Row] = []
    width = visited = 0
    for number, record in enumerate(sheet.iter_rows(), 1):
        visited += len(record)
        check_size(place, rows=number, cells=visited)
        cells = [_text(cell) for cell in record]
        for column in uncomputed.get(number, ()):
            cells[column] = UNCOMPUTED
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(number, cells))
            width = max(width, len(cells))
            check_size(place, len(rows), width)
    return rows


def _text(cell: Any) -> str:
    text = cell_text(cell.value)
    # A code such as 007 is often the number 7 with the format 000.
    if isinstance(text, Exact) and text.isdigit() and re.fullmatch("00+", cell.number_format):
        return text.zfill(len(cell.number_format))
    return text


def _fill_merged(rows: list[Row], markup: bytes) -> list[str]:
    """Give a label that is merged down several rows to each. A number would count twice."""
    by_number = dict(rows)
    filled = visited = 0
    for merged in _MERGED.findall(markup):
        left, top, _, bottom = (bound or 0 for bound in range_boundaries(merged.decode()))
        label = "".join(by_number.get(top, [])[left - 1 : left])
        if not label or isinstance(by_number[top][left - 1], Exact):
            continue
        below = range(top + 1, min(bottom, rows[-1].number) + 1)
        if (visited := visited + len(below)) > MAX_CELLS:
            raise ValueError("merged ranges overlap")
        for cells in filter(None, map(by_number.get, below)):
            cells.extend([""] * (left - len(cells)))
            cells[left - 1] = label
            filled += 1
    return ["A label merged down several rows is given to each of them."] if filled else []
