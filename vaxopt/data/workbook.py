"""From an xlsx workbook to rows of cells."""

import io
import re
import warnings
import zipfile
from typing import Any

import openpyxl
from openpyxl.utils import range_boundaries

from vaxopt.data.cells import (
    MAX_CELLS,
    MAX_UNPACKED_BYTES,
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
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    for sheet in visible if wanted is None else [_find_sheet(sheets, name, wanted)]:
        place = f"{name}, sheet {sheet.title!r}" if len(sheets) > 1 else name
        # A streamed sheet offers neither its merged ranges nor formulas beside their results.
        markup = archive.read(sheet._worksheet_path)
        if formula := _UNCOMPUTED.search(markup):
            raise InputError(
                f"{place}, cell {formula[1].decode()}: the formula has no saved result. "
                "Open the workbook in a spreadsheet program and save it again."
            )
        if rows := _rows(sheet, place):
            notes = _fill_merged(rows, markup)
            others = [other.title for other in sheets if other is not sheet]
            if wanted is None and others:
                notes.append(f"Sheet {sheet.title!r} is read; set sheet to read {some(others)}.")
            return Grid(place, rows, notes)
    return Grid(name if wanted is None else f"{name}, sheet {wanted!r}", [], [])


def _find_sheet(sheets: list[Any], name: str, wanted: str | int) -> Any:
    by_number = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    by_title = {fold(sheet.title): sheet for sheet in sheets}
    if (sheet := (by_number | by_title).get(fold(str(wanted)))) is None:
        titles = [sheet.title for sheet in sheets]
        raise InputError(f"{name} has no sheet {wanted!r}. {suggest(str(wanted), titles)}")
    return sheet


def _rows(sheet: Any, place: str) -> list[Row]:
    sheet.reset_dimensions()  # Some programs record the wrong size, which would cut rows off.
    rows: list[Row] = []
    width = 1
    for number, record in enumerate(sheet.iter_rows(), 1):
        check_size(place, number, 1)
        cells = [_text(cell) for cell in record]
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
