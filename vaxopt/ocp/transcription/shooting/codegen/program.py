"""A step of shooting, recorded as operations on vectors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vaxopt.ocp.codegen.jit import padded
from vaxopt.ocp.codegen.operations import Operation, Ref, size_of
from vaxopt.ocp.codegen.tape import Pool, Tape
from vaxopt.ocp.dynamics.symbolic import Equations, Point
from vaxopt.ocp.dynamics.system import slices
from vaxopt.ocp.expressions.expression import Expression
from vaxopt.ocp.transcription.shooting.control_parameterisation import Share, Stepwise

Operations = tuple[Operation, ...]


@dataclass(frozen=True)
class Program:
    """All that the code depends on, so that equal programs are compiled once.

    Each function reads a state `x`, inputs `u`, a step's `data`, and in `clock` the time, the
    step's length and the stretch of the horizon. The one for `inputs` finds the numbers in `u`.
    """

    inputs: Operations
    jumps: Operations
    rates: Operations
    instants: Operations
    signals: Operations
    endings: Operations
    # The sizes of a step's arguments.
    states: int
    numbers: int
    data: int
    # The last of the signals are those of the peaks.
    peaks: int
    is_discrete: bool
    # The offset and size of each signal that is read at a step's start only.
    still: tuple[tuple[int, int], ...]

    @cached_property
    def read(self) -> int:
        return size_of(self.instants) + 3 * size_of(self.signals)


def tape_of(*functions: Operations) -> int:
    """Room for the tape of any of these."""
    return padded(max(size_of(operations, "tape") for operations in functions))


def recorded(
    equations: Equations,
    forms: list[Stepwise],
    read: dict[str, list[Expression]],
    moves: list[bool],
    pools: tuple[Pool, Pool],
) -> Program:
    """`read` holds the instants, signals and endings. With no forms, the numbers are the inputs."""
    system = equations.system
    bounds = sum(2 * form.control.size + 1 for form in forms if not form.is_direct)
    at = Point(
        states=Ref("x", 0, system.size, True),
        inputs=Ref("u", 0, system.input_size, True),
        coefficients=Ref("data", bounds, equations.coefficient_size, False),
        time=Ref("clock", 0, 1, False),
        step=Ref("clock", 1, 1, False),
        stretch=Ref("clock", 2, 1, True),
        peaks=Ref("peaks", 0, equations.peak_size, True),
    )
    tape = Tape(*pools)
    functions = {"inputs": tape.ending_in(_inputs(equations, forms, tape, at))}
    jumps = system.jumps if system.has_jumps else []
    for name, terms in {"jumps": jumps, "rates": system.rates, **read}.items():
        tape = Tape(*pools)
        functions[name] = tape.ending_in(equations.values(terms, at, tape))
    places = zip(slices(signal.size for signal in read["signals"]), moves, strict=True)
    return Program(
        **functions,
        states=system.size,
        numbers=(sum(form.width for form in forms) if forms else system.input_size) + 1,
        data=bounds + equations.coefficient_size + 2,
        peaks=equations.peak_size,
        is_discrete=system.model.step is not None,
        still=tuple((own.start, own.stop - own.start) for own, moving in places if not moving),
    )


def _inputs(equations: Equations, forms: list[Stepwise], tape: Tape, at: Point) -> list[Ref]:
    """Each control's value, from the forms' numbers in the place of the inputs."""
    values = [at.inputs] * bool(at.inputs.size and not forms)
    bounds = slices(0 if form.is_direct else 2 * form.control.size + 1 for form in forms)
    for form, own, bound in zip(forms, slices(f.width for f in forms), bounds, strict=True):
        values.append(at.inputs[own])
        if isinstance(form, Share):
            unit = replace(at, inputs=tape.constant(np.ones(equations.system.input_size)))
            [taken] = equations.values([form.draw], unit, tape)
            room = tape.each(
                "multiply",
                at.states[equations.system.place[form.source]],
                tape.each("inverse", taken),
            )
            if form.is_capped:
                room = tape.each(
                    "minimum", room, Ref("data", bound.start + form.width, form.width, False)
                )
            values[-1] = tape.each("multiply", values[-1], room)
    return values
