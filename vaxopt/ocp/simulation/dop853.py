"""Explicit adaptive steps of order 8 as compiled code, for a rate that is compiled too.

They lose nothing by a restart, where LSODA begins again at order 1, and never call into Python.
"""

from __future__ import annotations

from functools import cache, reduce

import numpy as np

from vaxopt.ocp.codegen.functions import Function, Routine
from vaxopt.ocp.codegen.jit import Library, addresses, new_module
from vaxopt.ocp.codegen.values import Index, Lanes, Pointer, Value, maximum, minimum, where
from vaxopt.ocp.dynamics.compiled import BLOCK, BoundFormulas
from vaxopt.ocp.expressions.arrays import Array
from vaxopt.ocp.simulation.deadline import check_deadline
from vaxopt.ocp.simulation.dop853_tableau import AHEAD, END, STAGES, TO_ERROR, TO_SAMPLE, TO_STAGE
from vaxopt.tuning import TUNING

# The places in `progress`, which lets a run go on after a pause.
_NOW, _LENGTH, _MOST_GROWTH, _SHORT_STEPS = range(4)
_PAUSED, _DONE, _GIVEN_UP = range(3)
_STEPS_AT_ONCE = 200
_SAFETY, _LEAST_CHANGE, _MOST_CHANGE = 0.85, 0.1, 6.0
_HUGE = 1e300


class Dop853:
    def __init__(self, rate: BoundFormulas) -> None:
        self.rate, moment = rate, rate.moment
        size = len(moment.padded_state)
        self._base, self._ending, self._relative = np.zeros((3, size))
        self._absolute, self._progress = np.ones(size), np.zeros(4)
        self._longest, self._short_steps = np.zeros((2, 1))
        self._done = np.zeros(1, np.int64)
        # Where the times and their states lie, and how many there are.
        self._wanted = np.zeros(3, np.int64)
        self._run = _library().bind(
            "advance",
            **dict(zip(("rate", "rate_arguments"), addresses(rate.run), strict=True)),
            **{name[1:]: array for name, array in vars(self).items() if name.startswith("_")},
            state=moment.padded_state,
            time=moment.time,
            first_day=moment.first_day,
            change=rate.values,
            slopes=np.zeros((STAGES, size)),
            weights=np.zeros(STAGES),
            to_stage=TO_STAGE,
            to_error=TO_ERROR,
            to_sample=TO_SAMPLE,
            ahead=AHEAD,
            size=size,
        )

    def __call__(
        self,
        state: Array,
        times: Array,
        tolerance: float | Array,
        floor: Array,
        longest: float,
        short_steps: int,
    ) -> Array:
        """The states at the first of `times`. It stops short where the model breaks down, or is
        so stiff that it is on course to take over so many `short_steps`.
        """
        size, times = len(state), np.ascontiguousarray(times, float)
        states = np.empty((len(times), len(self._base)))
        self._base[:size] = states[0, :size] = state
        self._relative[:size], self._absolute[:size] = tolerance, tolerance * floor
        self._progress[:] = times[0], TUNING.first_step, _MOST_CHANGE, 0
        self._longest[0], self._short_steps[0], self._done[0] = longest or np.inf, short_steps, 1
        self._wanted[:] = times.ctypes.data, states.ctypes.data, len(times)
        while len(times) > 1 and self._run() == _PAUSED:
            check_deadline()
        return states[: self._done[0], :size]


def _combine(code: Function) -> None:
    """Sets `combined` to the base plus a step along the first `terms` slopes, by `weights`."""
    size = code.count("size")
    for start in code.range(0, size, BLOCK):
        at, total = Lanes(start, BLOCK), code.variable(BLOCK)
        for stage in code.range(0, code.count("terms")):
            total.value += code["weights"][stage] * (code["slopes"] + stage * size)[at]
        code["combined"][at] = code["base"][at] + code["progress"][_LENGTH] * total.value


def _stages(code: Function) -> None:
    """Finds the slopes from stage `first` up to `last`, and leaves that one's state in `state`."""
    size, progress = code.count("size"), code["progress"]
    for stage in code.range(code.count("first"), code.count("last") + 1):
        weights = code["to_stage"] + stage * STAGES
        code.call("combine", weights=weights, terms=size.like(stage), combined=code["state"])
        elapsed = progress[_NOW] + code["ahead"][stage] * progress[_LENGTH]
        code["time"][0] = code["first_day"][0] + elapsed
        code.call_at(code.count("rate"), code.count("rate_arguments"))
        _copy(code, code["slopes"] + stage * size, code["change"])


def _copy(code: Function, target: Pointer, source: Pointer) -> None:
    for start in code.range(0, code.count("size"), BLOCK):
        target[Lanes(start, BLOCK)] = source[Lanes(start, BLOCK)]


def _find_slopes(code: Function, first: int, last: int) -> None:
    like = code.count("size").like
    code.call("stages", first=like(first), last=like(last))


def _error(code: Function) -> Value:
    """The worst of any state over its tolerance; huge where a state has no finite value."""
    size, length, worst = code.count("size"), code["progress"][_LENGTH], code.variable(code.lanes)
    for start in code.range(0, size, code.lanes):
        at, fifth, third = Lanes(start, code.lanes), *(code.variable(code.lanes) for _ in range(2))
        for stage in code.range(0, END + 1):
            slope = (code["slopes"] + stage * size)[at]
            fifth.value += code["to_error"][stage] * slope
            third.value += code["to_error"][stage + STAGES] * slope
        largest = maximum(abs(code["state"][at]), abs(code["base"][at]))
        allowed = code["absolute"][at] + code["relative"][at] * largest
        high, low = (x.value * length / allowed for x in (fifth, third))
        error = high * high / (high * high + 0.01 * low * low + 1 / _HUGE).intrinsic("sqrt")
        worst.value = maximum(worst.value, where((error < _HUGE) & (largest < _HUGE), error, _HUGE))
    return reduce(maximum, worst.value.lanes())


def _sample(code: Function, row: Index, share: Value) -> None:
    every, weights = Lanes(0, STAGES), code.variable(STAGES)
    for order in reversed(range(len(TO_SAMPLE))):
        own = (code["to_sample"] + order * STAGES)[every]
        weights.value = (weights.value + own) * (1 - share if order % 2 else share)
    code["weights"][every] = weights.value
    states = code.indices("wanted")[1].as_pointer() + row * code.count("size")
    code.call("combine", terms=code.count("size").like(STAGES), combined=states)


def _accept(code: Function, until: Value) -> None:
    """Writes the states that the step has passed, and moves the base to its end."""
    size, progress, done = code.count("size"), code["progress"], code.indices("done")
    times, states = (code.indices("wanted")[k].as_pointer() for k in (0, 1))
    _copy(code, code["ending"], code["state"])
    with code.when(times[done[0]] < until):
        _find_slopes(code, END + 1, STAGES - 1)
    for row in code.range(done[0], code.indices("wanted")[2]):
        code.leave_loop_if(times[row] > until)
        with code.when(times[row] < until):
            _sample(code, row, (times[row] - progress[_NOW]) / progress[_LENGTH])
        with code.when(times[row].equals(until)):
            _copy(code, states + row * size, code["ending"])
        done[0] = row + 1
    _copy(code, code["base"], code["ending"])
    _copy(code, code["slopes"], code["slopes"] + END * size)
    progress[_NOW] = until


def _advance(code: Function) -> None:
    progress, wanted = code["progress"], code.indices("wanted")
    times = wanted[0].as_pointer()
    last = times[wanted[2] - 1]
    _find_slopes(code, 0, 0)
    for _ in code.range(0, _STEPS_AT_ONCE):
        now, length = progress[_NOW], minimum(progress[_LENGTH], code["longest"][0])
        until = where(now + 1.05 * length < last, now + length, last)
        code.return_if(now + 1e-3 * length <= now, _GIVEN_UP)
        progress[_LENGTH] = length = until - now
        _find_slopes(code, 1, END)
        error = _error(code)
        with code.when(error <= 1):
            _accept(code, until)
            code.return_if(until.equals(last), _DONE)
            progress[_SHORT_STEPS] += (length < TUNING.short_step).real()
            share = TUNING.head_start + (until - times[0]) / (last - times[0])
            code.return_if(progress[_SHORT_STEPS] > share * code["short_steps"][0], _GIVEN_UP)
        eighth_root = error.intrinsic("sqrt").intrinsic("sqrt").intrinsic("sqrt")
        change = minimum(_SAFETY / eighth_root, progress[_MOST_GROWTH])
        progress[_LENGTH] = length * maximum(change, _LEAST_CHANGE)
        progress[_MOST_GROWTH] = where(error <= 1, _MOST_CHANGE, 1.0)


@cache
def _library() -> Library:
    module = new_module()
    _combine(Function(module, "combine"))
    _stages(Function(module, "stages"))
    _advance(Routine(module, "advance"))
    return Library(module)
