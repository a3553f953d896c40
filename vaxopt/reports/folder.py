"""Result folders: saving a result or a study, and loading it back whole."""

from __future__ import annotations

import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vaxopt.errors import InputError
from vaxopt.ocp.problem.problem import Problem, model_of
from vaxopt.reports.names import safe_names
from vaxopt.reports.records import checksum, csv_of, frame_from, json_bytes, record_from, utf8
from vaxopt.reports.store import Store, check_writable, held, is_inside, writing
from vaxopt.scenarios.loading import FILE_NAME as SCENARIO
from vaxopt.scenarios.loading import load
from vaxopt.scenarios.scenario import scenario_of
from vaxopt.solvers.results.result import Result
from vaxopt.solvers.runtime.sharing import shared_out
from vaxopt.studies.study import Study

if TYPE_CHECKING:
    import pandas as pd

    from vaxopt.reports.document import Document

FORMAT = 1
REPORT = "report.html"
_RESULT, _STUDY, _LOG, _COEFFICIENTS = (
    "result.json",
    "study.json",
    "solver.log",
    "coefficients.json",
)
RESULT_TABLES = ("plan", "trajectory", "totals", "limits", "prices", "sensitivities", "curves")
# Scripts look for these by name. Any other table or subfolder steps aside for a user's file.
_FIXED_TABLES = ("plan", "trajectory", "comparison", "frontier")
_FIXED = (_RESULT, _STUDY, REPORT, _LOG, _COEFFICIENTS, SCENARIO)
_EXPORTS = ("report.md", "report.xlsx", "figures")
# `sweep` keeps its finished cases in `cases`.
_RESERVED = (*_FIXED, *_EXPORTS, "tables", "cases")
_APART = ("problem", "log", "coefficients", "tables", "results", *RESULT_TABLES)
# A report takes about half a second, which a large sweep would pay for each case.
_MOST_INNER_REPORTS = 16
_FOR_PAGES = [f"vaxopt.reports.{name}" for name in ("folder", "pages", "html", "shown_figure")]

Files = dict[str, bytes]


def save(result: Result | Study, folder: str | PathLike[str], *, report: bool = True) -> Path:
    """Write a result or a study into a folder, in place of any earlier one.

    Other files there are left alone, and none is overwritten that vaxopt did not write. If the save
    is cut short, the earlier result stays whole.

    Args:
        result: What to save.
        folder: Where; it is made if need be.
        report: False leaves out `report.html`.

    Returns:
        The folder.

    Examples:
        >>> folder = vx.save(vx.simulate(problem), "out", report=False)
        >>> (folder / "result.json").exists()
        True
    """
    return save_by(1, result, folder, report)


def save_by(
    workers: int | None, result: Result | Study, folder: str | PathLike[str], report: bool = True
) -> Path:
    """As `save`, with a study's pages drawn by so many processes."""
    check_found(result)
    with writing(Path(folder)) as store:
        _refuse_edited(store, scenario := _scenario_files(result.problem, store.folder))
        if isinstance(result, Result):
            store.replace(_result_files(result, scenario, report, store))
        else:
            store.replace(*_study_files(result, scenario, report, store, workers))
    return Path(folder)


def check_found(found: object) -> None:
    if not isinstance(found, Result | Study):
        raise InputError(
            f"expected a result or a study, got {found!r:.60}. "
            "Give what solve, simulate, compare or the like returns."
        )


def check_target(folder: str | PathLike[str], problem: Problem | None = None) -> None:
    """Refuse a folder that `save` could not use, before any work is done on `problem`."""
    check_writable(path := Path(folder))
    if path.is_dir():
        with held(path):
            store, scenario = Store(path), _scenario_files(problem, path)
            _refuse_edited(store, scenario)
            fixed = dict.fromkeys([*_FIXED, *(f"{name}.csv" for name in _FIXED_TABLES)])
            store.refuse_collisions(fixed | scenario)


def _refuse_edited(store: Store, scenario: Files) -> None:
    """A file that was edited can be neither replaced nor left to pass for part of a new result."""
    saved = [name for name in store.written if set(_EXPORTS).isdisjoint(name.split("/"))]
    store.refuse_collisions({name: scenario.get(name) for name in saved})


def _scenario_files(problem: Problem | None, folder: Path | None = None) -> Files:
    scenario = None if problem is None else scenario_of(model_of(problem))
    files = {} if scenario is None else scenario.files()
    if files and folder is not None:
        # A saved scenario that was edited and solved again stays as it is, comments and all.
        with suppress(OSError, ValueError):
            present = (folder / SCENARIO).read_bytes()
            if tomllib.loads(present.decode()) == tomllib.loads(files[SCENARIO].decode()):
                files[SCENARIO] = present
    return files


def _record(found: Result | Study, scenario: Files) -> dict[str, Any]:
    own = {f.name: getattr(found, f.name) for f in fields(found) if f.name not in _APART}
    return {"format": FORMAT, **own, "scenario": SCENARIO if scenario else None}


def _table_files(
    tables: Mapping[str, pd.DataFrame], filed: Iterable[str], store: Store | None
) -> tuple[Files, dict[str, Any]]:
    """The files of the tables that are `filed`, and the layouts of all."""

    def is_free(stem: str) -> bool:
        return store is None or stem in _FIXED_TABLES or not store.obstacle(f"{stem}.csv")

    files, layouts, stems = {}, {}, safe_names(filed, is_free=is_free)
    for name, frame in tables.items():
        content, layouts[name] = csv_of(frame)
        if name in stems:
            files[file := f"{stems[name]}.csv"] = content
            layouts[name] = {"file": file, "crc32": checksum(content), **layouts[name]}
    return files, layouts


def _result_files(result: Result, scenario: Files, report: bool, store: Store | None) -> Files:
    tables = {name: getattr(result, name) for name in RESULT_TABLES}
    # A plan that gives nothing has no rows, but is a plan all the same.
    filed = [n for n, t in tables.items() if len(t) or (n == "plan" and len(result.trajectory))]
    files, layouts = _table_files(tables, filed, store)
    record = _record(result, scenario) | {"coefficients": None, "tables": layouts}
    if result.coefficients:
        record["coefficients"], files[_COEFFICIENTS] = (
            _COEFFICIENTS,
            json_bytes(result.coefficients),
        )
    if report:
        files[REPORT] = _page(_document(result, {}))
    return {_RESULT: json_bytes(record), **files, _LOG: utf8(result.log), **scenario}


def _study_files(
    study: Study, scenario: Files, report: bool, store: Store, workers: int | None
) -> tuple[Files, list[str]]:
    def is_free(name: str) -> bool:
        return not any(store.obstacle(f"{name}/{file}") for file in usual)

    filed = [name for name, frame in study.tables.items() if len(frame.columns)]
    files, layouts = _table_files(study.tables, filed, store)
    usual = [*_FIXED, *(f"{name}.csv" for name in RESULT_TABLES)]
    parts = safe_names(study.results, taken=[*_RESERVED, *files], is_free=is_free)
    inner = report and (study.kind == "compare" or len(parts) <= _MOST_INNER_REPORTS)
    for name, result in study.results.items():
        own = _result_files(result, _scenario_files(result.problem), False, None)
        files |= {f"{parts[name]}/{file}": content for file, content in own.items()}
    links = {name: f"{part}/{REPORT}" for name, part in parts.items() if inner}
    documents = {REPORT: _document(study, links)} if report else {}
    documents |= {file: _document(study.results[name], {}) for name, file in links.items()}
    pages = shared_out(_page, [*documents.values()], workers, _FOR_PAGES)
    files |= dict(zip(documents, pages, strict=True))
    record = _record(study, scenario) | {"results": parts, "tables": layouts}
    return {_STUDY: json_bytes(record), **files, **scenario}, list(parts.values())


def _document(found: Result | Study, links: dict[str, str]) -> Document:
    from vaxopt.reports.pages import document_of

    return replace(document_of(found), links=links)


def _page(document: Document) -> bytes:
    from vaxopt.reports.html import as_page

    return utf8(as_page(document))


def load_result(folder: str | PathLike[str]) -> Result | Study:
    """Read back what `save` or a command wrote.

    Args:
        folder: The result folder.

    Returns:
        The result or study, with its problem if the folder holds the scenario.

    Examples:
        >>> result = vx.simulate(problem)
        >>> vx.load_result(vx.save(result, "out", report=False)).objective == result.objective
        True
    """
    return Reader(problems=True).read(Path(folder))


class Reader:
    def __init__(self, *, problems: bool) -> None:
        self._problems = problems
        self._built: dict[tuple[int, ...], Problem] = {}
        # The folder of each result of the study that was read.
        self.parts: dict[str, Path] = {}
        # The scenario's own, which a report needs even if no problem is built.
        self.description = ""

    def read(self, folder: Path) -> Result | Study:
        if not folder.is_dir():
            raise InputError(f"{folder} is no folder. Give a result folder, as --out names it.")
        with held(folder):
            present = [name for name in (_STUDY, _RESULT) if (folder / name).is_file()]
            if not present:
                raise InputError(
                    f"{folder} holds no {_RESULT} and no {_STUDY}. "
                    "Give a result folder, as --out names it."
                )
            # The other may be a user's own file.
            written = Store(folder).written if len(present) > 1 else {}
            return self._found(folder / max(present, key=written.__contains__))

    def _found(self, path: Path) -> Result | Study:
        try:
            record = record_from(_content(path.parent, path.name))
            if not isinstance(version := record["format"], int) or version < 1:
                raise ValueError(f"its format is {version!r}")
            if version > FORMAT:
                raise InputError(
                    f"{path} has format {version}, and this vaxopt reads format {FORMAT}. "
                    "Upgrade vaxopt."
                )
            return (self._study if path.name == _STUDY else self._result)(path.parent, record)
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            reason = f"{error} is missing" if isinstance(error, KeyError) else error
            raise InputError(f"{path} is damaged: {reason}. Restore it, or solve again.") from None

    def _result(self, folder: Path, record: dict[str, Any]) -> Result:
        # The first release wrote no curves.
        layouts = {"curves": {"columns": []}} | record["tables"]
        tables = {name: _table(folder, layouts[name]) for name in RESULT_TABLES}
        own: dict[str, Any] = {**_own(Result, record), **tables}
        result = Result(**own, problem=self._problem(folder, record))
        if record["coefficients"]:
            result.coefficients = record_from(_content(folder, record["coefficients"]))
        if (folder / _LOG).is_file():
            result.log = _content(folder, _LOG).decode(errors="replace")
        return result

    def _study(self, folder: Path, record: dict[str, Any]) -> Study:
        study = Study(**_own(Study, record), problem=self._problem(folder, record))
        study.tables = {name: _table(folder, layout) for name, layout in record["tables"].items()}
        for name, part in record["results"].items():
            self.parts[name] = _inside(folder, part)
            result = self._found(self.parts[name] / _RESULT)
            assert isinstance(result, Result)
            study.results[name] = result
        return study

    def _problem(self, folder: Path, record: dict[str, Any]) -> Problem | None:
        if not (record["scenario"] and (folder / SCENARIO).is_file()):
            return None
        if not self._problems:
            with suppress(ValueError):
                stated = tomllib.loads((folder / SCENARIO).read_text("utf-8"))
                self.description = self.description or str(stated.get("description", ""))
            return None
        # The methods of a comparison share one scenario, which is built once.
        paths = [folder / SCENARIO, *sorted(folder.glob("tables/*"))]
        key = tuple(hash((path.name, path.read_bytes())) for path in paths if path.is_file())
        if key not in self._built:
            self._built[key] = load(folder / SCENARIO)
        return self._built[key]


def _own(kind: type[Result] | type[Study], record: dict[str, Any]) -> dict[str, Any]:
    """The fields that the record holds itself. Keys that a later version adds are passed over."""
    own = {
        f.name: record[f.name] for f in fields(kind) if f.name in record and f.name not in _APART
    }
    for field in fields(kind):
        expected = {"dict": dict, "str": str}.get(str(field.type).partition("[")[0], object)
        if field.name in own and not isinstance(own[field.name], expected):
            raise ValueError(f"{field.name!r} is {own[field.name]!r:.40}")
    return own


def _inside(folder: Path, name: str) -> Path:
    if not is_inside(name):
        raise ValueError(f"{name!r} is outside the folder")
    return folder / name


def _content(folder: Path, name: str) -> bytes:
    try:
        return _inside(folder, name).read_bytes()
    except OSError as error:
        raise InputError(
            f"cannot read {folder / name}: {error.strerror}. Restore it, or solve again."
        ) from None


def _table(folder: Path, layout: dict[str, Any]) -> pd.DataFrame:
    content = _content(folder, layout["file"]) if "file" in layout else None
    if content is not None and checksum(content) != layout["crc32"]:
        remedy = " To score an edited plan, use simulate." if layout["file"] == "plan.csv" else ""
        raise InputError(
            f"{folder / layout['file']} is damaged or was edited, so it no longer matches the "
            f"result. Restore it, or solve again.{remedy}"
        )
    return frame_from(content, layout)
