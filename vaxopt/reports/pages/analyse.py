"""The report of `analyse`."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vaxopt.reports import charts
from vaxopt.reports.document import Block, Chart, Document, Grid, Section
from vaxopt.reports.wording import listed, rough, rounded, share, when
from vaxopt.studies.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLES = {
    "r0": "R0",
    "r_start": "R on day 0",
    "r_end": "R at the horizon",
    "r_effective": "R there",
    "peak_infected": "infected at the peak",
    "growth_rate": "growth a day",
    "period": "days of a cycle",
    "by_horizon": "by the horizon",
    "final": "in the end",
    "without_plan": "in the end, with no plan",
}


def page(study: Study) -> Document:
    sections = [
        Section("Spread over time", _reproduction(study)),
        Section("Final size", _final_size(study)),
        Section("Equilibria", _equilibria(study)),
        Section("How R0 was derived", _derivation(study)),
    ]
    brief = [_grid("", study.tables["equilibria"])] if "equilibria" in study.tables else []
    return Document(
        f"Analysis: {study.name}",
        study.status,
        [" ".join(filter(None, sentences)) for sentences in _answer(study) if any(sentences)],
        _headline(study.summary),
        [section for section in sections if section.blocks],
        brief,
    )


def _grid(caption: str, table: pd.DataFrame, shown: int = 25) -> Grid:
    """To four digits, and without the columns that say nothing."""
    kept = table[[name for name in table if (table[name].notna() & (table[name] != "")).any()]]
    short = {str(name): [rounded(x, 4) for x in kept[name]] for name in kept.select_dtypes(float)}
    return Grid(
        caption and f"{caption}.", kept.assign(**short).rename(columns=_TITLES), shown=shown
    )


def _people(value: float, summary: dict[str, Any]) -> str:
    people = summary["population"]
    return f"{rough(value)} ({share(value / people)} of the population)" if people else rough(value)


def _answer(study: Study) -> list[list[str]]:
    summary, notes = study.summary, study.summary["notes"]
    if summary["r_start"] is None:
        return [[study.message], [_long_run(study)]]
    first = [study.message]
    if summary["doubling_days"] is not None:
        first.append(f"Cases then double every {rough(summary['doubling_days'])} days.")
    if "parts" in study.tables:
        parts = study.tables["parts"]
        highest, growing = parts["part"].iloc[parts["r0"].argmax()], (parts["r0"] > 1).sum()
        first.append(
            f"This is for {highest}, the highest of {len(parts):,} parts that do not infect each "
            f"other. R0 is above 1 in {'all' if growing == len(parts) else growing} of them."
        )
    if summary["rates_vary"]:
        first.append("The model's rates change: R0 has those of day 0, and equilibria the last.")
    course = (
        f"With {'the' if summary['has_plan'] else 'no'} plan, the effective reproduction number R "
        f"goes from {summary['r_start']:.3g} to {summary['r_end']:.3g}"
    )
    if not study.tables["reproduction"]["infected"].any():
        course += ". Nobody is infected in this scenario, so R tells what a first case would do."
    elif (day := summary["below_one_from"]) is None:
        course += ", so the infection is not yet in retreat at the horizon."
    elif day == summary["horizon"]:
        course += ", and so has only just fallen below 1 at the horizon."
    else:
        since = f"from {when(day, summary['start'])}" if day else "throughout"
        course += f", and stays below 1 {since}."
    size = notes.get("final_size", "")
    if summary["final_size"] is not None:
        total = _people(summary["final_size"], summary)
        size = (
            f"There are {rough(summary['infections_by_horizon'])} infections by the horizon. "
            f"If the last day's rates last, they come to {total} in the end"
        )
        idle = summary["final_size_without_plan"] if summary["has_plan"] else None
        size += "." if idle is None else f", against {rough(idle)} with no plan."
    return [first, [course], [size, "" if summary["closed"] else _long_run(study)]]


def _long_run(study: Study) -> str:
    table, note = study.tables.get("equilibria"), study.summary["notes"].get("equilibria", "")
    if table is None or table.empty:
        return str(note)
    states = [
        f"the {name} state is {stability}"
        + (f", with {rough(infected)} infected" if infected > 0 else "")
        for name, stability, infected in table[["equilibrium", "stability", "infected"]].to_numpy()
    ]
    return f"In the long run, {'; '.join(states)}. {note}".strip()


def _headline(summary: dict[str, Any]) -> dict[str, str]:
    figures = {"R0": "r0", "R on day 0": "r_start", "R at the horizon": "r_end"}
    figures |= {"Infections in the end": "final_size"}
    known = {label: summary[key] for label, key in figures.items() if summary[key] is not None}
    headline = {label: rough(x) if math.isfinite(x) else "endless" for label, x in known.items()}
    if summary["below_one_from"]:
        headline["R below 1 from"] = when(summary["below_one_from"], summary["start"])
    return headline


def _reproduction(study: Study) -> list[Block]:
    if "reproduction" not in study.tables:
        return []
    caption = (
        "R is how many people one case would infect if that day's immunity and rates lasted. "
        "Below 1, the epidemic is in retreat."
    )
    if "parts" not in study.tables:
        return [Chart("reproduction", caption, partial(_course, study))]
    caption += " It is the mean over the parts, each weighed by its infected."
    parts = study.tables["parts"].sort_values("r0", ascending=False, kind="stable")
    return [
        Chart("reproduction", caption, partial(_course, study)),
        _grid("Parts that do not infect each other, highest R0 first", parts, 10),
    ]


def _course(study: Study, figure: Figure) -> None:
    table, summary = study.tables["reproduction"], study.summary
    table = table.replace(np.inf, np.nan)
    number, cases = charts.panels(figure, 2, columns=2, top=0.55)
    days, own = table["day"], "with the plan" if summary["has_plan"] else "with no plan"
    if summary["has_plan"]:
        number.plot(days, table["without_plan"], "--", color=charts.WITHOUT, label="with no plan")
        cases.plot(days, table["infected_without_plan"], "--", color=charts.WITHOUT)
    number.plot(days, table["r_effective"], color=charts.PLAN, label=own)
    number.axhline(1, color=charts.LIMIT, linewidth=1, label="R = 1")
    if table["r_effective"].max() > 10 and table["r_effective"].min() > 0.01:
        number.set_yscale("log")
    cases.plot(days, table["infected"], color=charts.PLAN)
    cases.set_ylim(bottom=0)
    for axes, title in ((number, "Effective reproduction number R"), (cases, "Infected")):
        axes.set(xlim=(0, summary["horizon"]), title=title)
        charts.time_axis(axes, summary["start"])
    charts.legend(figure, number)


def _final_size(study: Study) -> list[Block]:
    if "final_size" not in study.tables:
        return []
    unused = [] if study.summary["has_plan"] else ["without_plan"]
    sizes, states = (study.tables[x].drop(columns=unused) for x in ("final_size", "final_states"))
    totals = (
        states.drop(columns="group").groupby("state", sort=False, as_index=False).sum(min_count=1)
    )
    # What is left of the infected once the run has stopped is no more than a rounding error.
    for name in totals.select_dtypes(float):
        totals[name] = totals[name].mask(totals[name] < 1e-9 * study.summary["population"], 0.0)
    return [
        "The plan stops at the horizon. The model then runs on with the last day's rates until "
        "infection ends. Cases of day 0 are not counted.",
        _grid("New infections", sizes.sort_values("final", ascending=False, kind="stable"), 12),
        _grid("Each compartment, added up over any groups", totals),
    ]


def _equilibria(study: Study) -> list[Block]:
    note = study.summary["notes"].get("equilibria")
    blocks: list[Block] = [note] if note else []
    if "equilibrium_states" not in study.tables:
        return blocks
    states = study.tables["equilibrium_states"].drop(columns="group")
    totals = states.groupby("state", sort=False, as_index=False).sum(min_count=1)
    return [
        *blocks,
        _grid("Equilibria with the last day's rates", study.tables["equilibria"]),
        "After a small disturbance, such as a few new cases, the model returns to a stable state "
        "and leaves an unstable one. The growth is that of the disturbance that lasts longest.",
        _grid("The states there, added up over any groups. An empty cell keeps counting", totals),
    ]


def _derivation(study: Study) -> list[Block]:
    summary = study.summary
    if summary["r0"] is None:
        return []
    text = (
        "R0 is the spectral radius of the next-generation matrix, with the rates of day 0 and "
        f"nobody vaccinated. The infected are {listed(summary['infected'], 20)}"
    )
    if summary["susceptible"]:
        text += f", and new cases come from {listed(summary['susceptible'], 20)}"
    blocks: list[Block] = [f"{text}. If that is wrong, name the infected with --infected."]
    if not math.isclose(summary["r0"], summary["r0_all_susceptible"], rel_tol=1e-3):
        blocks.append(
            "It is taken where the population comes to rest without infection. With the people "
            f"of day 0 all susceptible, it is {summary['r0_all_susceptible']:.3g}."
        )
    return blocks
