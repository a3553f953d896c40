"""The routines that run over a whole horizon: for batches of plans, and those of `passes.py`."""

from __future__ import annotations

import math
from collections.abc import Iterator

from vaxopt.ocp.codegen.elementary import exp, log
from vaxopt.ocp.codegen.functions import Function, Module, Routine
from vaxopt.ocp.codegen.operations import size_of
from vaxopt.ocp.codegen.products import sparse_rows
from vaxopt.ocp.codegen.values import (
    Index,
    Lanes,
    Pointer,
    Value,
    maximum,
    minimum,
    where,
)
from vaxopt.ocp.transcription.shooting.codegen.program import Program


def write_sweeps(module: Module, program: Program) -> None:
    for write in (_propagate, _finish, _forward, _backward):
        write(Routine(module, write.__name__.lstrip("_")), program)


def _propagate(code: Function, program: Program) -> None:
    """Each plan's states are `stride` apart: with none, each step overwrites the one before."""
    steps, stride = code.count("steps"), code.count("stride")
    for plan in code.range(0, code.count("plans")):
        states = code["states"] + plan * (steps * stride + program.states)
        for step in code.range(0, steps):
            row = plan * steps + step
            code.call(
                "step",
                state=states + step * stride,
                after=states + (step + 1) * stride,
                numbers=code["numbers"] + row * program.numbers,
                data=code["data"] + (plan * code.count("data_stride") + step * program.data),
                read=code["read"] + row * program.read,
            )


def _finish(code: Function, program: Program) -> None:
    for plan in code.range(0, code.count("plans")):
        code.call(
            "ending",
            state=code["states"] + plan * program.states,
            numbers=code["numbers"] + plan * program.numbers,
            peaks=code["peaks"] + plan * program.peaks,
            results=code["endings"] + plan * size_of(program.endings),
        )


def _at_step(code: Function, program: Program, step: Index) -> dict[str, Pointer]:
    """The records are `spacing` apart, after one that serves the ending."""
    return {
        "state": code["states"] + step * program.states,
        "after": code["states"] + (step + 1) * program.states,
        "numbers": code["numbers"] + step * program.numbers,
        "data": code["data"] + step * program.data,
        "read": code["read"] + step * program.read,
        "record": code["record"] + (step + 1) * code.count("spacing"),
    }


def _at_the_end(code: Function, program: Program) -> dict[str, Pointer]:
    return {
        "state": code["states"] + code.count("steps") * program.states,
        "numbers": code["numbers"] + (code.count("steps") - 1) * program.numbers,
        "data": code["last_data"],
    }


def _rows(code: Function, matrix: str, x: str) -> Iterator[tuple[Index, Value]]:
    starts, columns = (code.indices(f"{matrix}.{part}") for part in ("starts", "columns"))
    weights, height = code[f"{matrix}.weights"], code.count(f"{matrix}.height")
    return sparse_rows(code, starts, columns, weights, code[x], height)


def _forward(code: Function, program: Program) -> None:
    for row, value in _rows(code, "to_numbers", "point"):
        code["numbers"][row] = value + code["offset"][row]
    before = code.variable()
    for row, value in _rows(code, "linear", "point"):
        code["sums"][row] = before.value = value + code["carried"][row] * before.value
    for step in code.range(0, code.count("steps")):
        code.call("step", **_at_step(code, program, step))
    _highest(code, program)
    _soft_maxima(code, program)
    code.call("ending", **_at_the_end(code, program), results=code["endings"])
    for i in code.range(0, code.count("output_count")):
        reading = code["readings"][code.indices("source")[i]]
        code["outputs"][i] = (reading - code["limit"][i]) / code["scale"][i]


def _backward(code: Function, program: Program) -> None:
    steps = code.count("steps")
    code.clear(code["d_readings"], code.count("reading_count"))
    code.clear(code["d_numbers"], steps * program.numbers)
    for i in code.range(0, code.count("output_count")):
        code["d_readings"][code.indices("source")[i]] = code["weights"][i] / code["scale"][i]
    d_last = code["d_numbers"] + (steps - 1) * program.numbers
    ending = _at_the_end(code, program)
    code.call("ending_back", **ending, d_results=code["d_endings"], d_numbers=d_last)
    _highest_back(code, program)
    # Steps after the last one that matters need no pass.
    matters = code.variable()
    matters.value = code.any(code["d_state"], program.states).real()
    for done in code.range(0, steps):
        step = steps - 1 - done
        own, d_read = _at_step(code, program, step), code["d_read"] + step * program.read
        with code.when(matters.value.equals(0)):
            matters.value = code.any(d_read, program.read).real()
        with code.when(matters.value.differs(0)):
            with code.when(code.count("spacing").equals(0)):
                code.call("step", **own)
            d_numbers = code["d_numbers"] + step * program.numbers
            code.call("step_back", **own, d_read=d_read, d_numbers=d_numbers)
    carried, height = code.variable(), code.count("linear.height")
    for done in code.range(0, height):
        last = height - 1 - done
        code["d_sums"][last] = total = code["d_sums"][last] + carried.value
        carried.value = code["carried"][last] * total
    for row, value in _rows(code, "from_numbers", "d_numbers"):
        code["gradient"][row] = value
    for row, value in _rows(code, "from_linear", "d_sums"):
        code["gradient"][row] += value


def _windows(code: Function, signals: int) -> Iterator[tuple[Value, Value, Index]]:
    """Each window's first step, the step after its last, and where its signals are kept."""
    for window in code.range(0, code.count("windows") if signals else 0):
        yield code.indices("first")[window], code.indices("first")[window + 1], window * signals


def _highest(code: Function, program: Program) -> None:
    """As `PathConstraints.highest`: the top of a parabola through each step's three samples."""
    signals = size_of(program.signals)
    for first, stop, kept in _windows(code, signals):
        for at in code.vectors(signals):
            best = [code.variable(at.width, -math.inf) for _ in range(3)]
            for step in code.range(first, stop):
                samples = code["read"] + (step * program.read + size_of(program.instants))
                start, middle, end = ((samples + i * signals)[at] for i in range(3))
                early = where(opens := first.equals(step), code["skipped"][at], 0)
                bend = 2 * (start - 2 * middle + end)
                slope = end - start - bend
                inside = minimum(maximum(-slope / (2 * bend), early), 1)
                share = where(bend < 0, inside, where(slope + bend * (1 + early) < 0, early, 1))
                top = start + share * (slope + share * bend)
                wins = (top > best[0].value) | top.differs(top) | opens
                for variable, value in zip(
                    best, (top, share, first.like(step).real()), strict=True
                ):
                    variable.value = where(wins, value, variable.value)
            for variable, name in zip(best, ("highest", "top_share", "top_step"), strict=True):
                (code[name] + kept)[at] = variable.value


def _peak_of(code: Function, program: Program, array: str, window: Index) -> Pointer:
    return code[array] + ((window + 1) * size_of(program.signals) - program.peaks)


def _soft_maxima(code: Function, program: Program) -> None:
    """As `soft_maximum`, with each window's share left to be divided by `peak_totals`."""
    for at in code.vectors(program.peaks):
        top, total = code.variable(at.width, -math.inf), code.variable(at.width)
        for window in code.range(0, code.count("windows")):
            top.value = maximum(_peak_of(code, program, "highest", window)[at], top.value)
        for window in code.range(0, code.count("windows")):
            below = _peak_of(code, program, "highest", window)[at] - top.value
            weight = exp(below / code["softness"][at])
            _peak_of(code, program, "peak_shares", window)[at] = weight
            total.value += weight
        code["peaks"][at] = top.value + code["softness"][at] * log(total.value)
        code["peak_totals"][at] = total.value


def _highest_back(code: Function, program: Program) -> None:
    signals = size_of(program.signals)
    for at in code.vectors(program.peaks):
        weight = code["d_peaks"][at] / code["peak_totals"][at]
        for window in code.range(0, code.count("windows")):
            share = _peak_of(code, program, "peak_shares", window)[at]
            _peak_of(code, program, "d_highest", window)[at] = weight * share
    for first, stop, kept in _windows(code, signals):
        with code.when(code.any(code["d_highest"] + kept, signals)):
            for at in code.vectors(signals):
                _seed_samples(code, program, (first, stop, kept), at)


def _seed_samples(
    code: Function, program: Program, window: tuple[Value, Value, Index], at: Lanes
) -> None:
    (first, stop, kept), signals = window, size_of(program.signals)
    weight, s, top = ((code[name] + kept)[at] for name in ("d_highest", "top_share", "top_step"))
    bases = (1 - s) * (1 - 2 * s), 4 * s * (1 - s), s * (2 * s - 1)
    for step in code.range(first, stop):
        samples = code["d_read"] + (step * program.read + size_of(program.instants))
        for i, basis in enumerate(bases):
            is_top = top.equals(first.like(step).real())
            (samples + i * signals)[at] = where(is_top, basis * weight, 0)
