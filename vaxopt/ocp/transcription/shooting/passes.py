"""From shooting's variables to its cost and rows, and from weights on those back to a gradient."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from vaxopt.ocp.codegen.jit import Call, aligned_zeros
from vaxopt.ocp.decisions.running_matrix import RunningMatrix
from vaxopt.ocp.dynamics.system import slices
from vaxopt.ocp.expressions.arrays import Array, Indices
from vaxopt.ocp.transcription.shooting.codegen.steps import CompiledSteps, laid_out
from vaxopt.ocp.transcription.shooting.path_constraints import PathConstraints, soft_maximum
from vaxopt.ocp.transcription.shooting.rk4_adjoint import Rk4
from vaxopt.tuning import TUNING


@dataclass(frozen=True)
class Layout:
    """A problem on its mesh, as numbers.

    The readings are the sums of the linear rows, the endings, what each step reads, and each
    window's highest signals. Output `i` is `(readings[source[i]] - limit[i]) / scale[i]`.
    """

    to_numbers: sparse.csr_array
    offset: Array
    initial: Array
    data: Array
    last_data: Array
    linear: RunningMatrix
    windows: PathConstraints
    softness: Array
    reading_shapes: list[tuple[int, ...]]
    source: Indices
    limit: Array
    scale: Array


def parts_of(readings: Any, shapes: list[tuple[int, ...]]) -> list[Any]:
    places = slices(int(np.prod(shape)) for shape in shapes)
    return [readings[place].reshape(shape) for place, shape in zip(places, shapes, strict=True)]


class Passes:
    """By NumPy and CasADi's graphs. Both passes work in arrays that never move.

    `forward` goes from `point` to `outputs`, and then `backward` from `weights` to `gradient`.
    """

    def __init__(self, rk4: Rk4, layout: Layout) -> None:
        self._rk4, self._layout, shapes = rk4, layout, layout.reading_shapes
        self.point, self.gradient = np.zeros((2, layout.to_numbers.shape[1]))
        self.outputs, self.weights = np.zeros((2, len(layout.source)))
        self.numbers, self.d_numbers = np.zeros((2, *layout.offset.shape))
        self.states = np.zeros((len(layout.data) + 1, rk4.size))
        self.states[0] = layout.initial
        self._readings, self._d_readings = np.zeros((2, sum(int(np.prod(x)) for x in shapes)))
        self._sums, self._endings, self._read, self.highest = parts_of(self._readings, shapes)
        self._seeds = parts_of(self._d_readings, shapes)
        # The step in which each window's signal is highest, and how far into it.
        self.top_step, self.top_share, self._peak_shares = np.zeros((3, *self.highest.shape))
        self._peaks = np.zeros(len(layout.softness))
        self._paths = self.highest.shape[1] - len(self._peaks)

    def __reduce__(self) -> tuple[Any, ...]:
        return passes_for, (self._rk4, self._layout)

    @cached_property
    def _from_numbers(self) -> sparse.csr_array:
        return sparse.csr_array(self._layout.to_numbers.T)

    def _samples(self, read: Array) -> Array:
        signals = self.highest.shape[1]
        return read[:, read.shape[1] - 3 * signals :].reshape(len(read), 3, signals)

    def forward(self) -> None:
        layout, rk4, paths = self._layout, self._rk4, self._paths
        with np.errstate(all="ignore"):
            self._sums[:] = layout.linear @ self.point
            self.numbers[:] = (layout.to_numbers @ self.point).reshape(self.numbers.shape)
            self.numbers += layout.offset
            self.states[:], self._read[:] = rk4.propagate(layout.initial, self.numbers, layout.data)
            tops = layout.windows.highest(self._samples(self._read))
            self.highest[:], self.top_step[:], self.top_share[:] = tops
            peaks = soft_maximum(self.highest[:, paths:], layout.softness)
            self._peaks[:], self._peak_shares[:, paths:] = peaks
            self._endings[:] = self._ending(self._peaks)
            self.outputs[:] = (self._readings[layout.source] - layout.limit) / layout.scale

    def _ending(self, peaks: Array) -> Array:
        last = self.states[-1:], self.numbers[-1], peaks, self._layout.last_data
        return np.ravel(self._rk4.endings(*last))

    def cost(self) -> float:
        """The first ending, with true peaks in place of the smooth ones."""
        if not len(self._peaks):
            return float(self._endings[0])
        return float(self._ending(self.highest[:, self._paths :].max(axis=0))[0])

    def backward(self) -> None:
        layout, (on_sums, on_endings, seeds, on_highest) = self._layout, self._seeds
        self._d_readings[:], self.d_numbers[:] = 0, 0
        self._d_readings[layout.source] = self.weights / layout.scale
        [seed], [self.d_numbers[-1]], on_peaks = self._rk4.ending_back(
            on_endings, self.states[-1], self.numbers[-1], self._peaks, layout.last_data
        )
        on_highest[:, self._paths :] = self._peak_shares[:, self._paths :] * on_peaks.ravel()
        on_samples = layout.windows.seeds(on_highest, self.top_step.astype(int), self.top_share)
        seeds[:, seeds.shape[1] - on_samples[0].size :] = on_samples.reshape(len(seeds), -1)
        # Steps after the last one that matters need no pass.
        last = int(np.flatnonzero(seeds.any(axis=1)).max(initial=0))
        steps = slice(len(seeds) if seed.any() else 1 + last)
        self.d_numbers[steps] += self._rk4.adjoint(
            seed, seeds[steps], self.states[steps], self.numbers[steps], layout.data[steps]
        )
        self.gradient[:] = self._from_numbers @ self.d_numbers.ravel()
        self.gradient += layout.linear.weighted(on_sums)


class CompiledPasses(Passes):
    """The same passes, each by one call."""

    def __init__(self, rk4: Rk4, layout: Layout, steps: CompiledSteps) -> None:
        super().__init__(rk4, layout)
        self._steps, program, count = steps, steps.program, len(layout.data)
        laid_out(self.numbers, count * program.numbers), laid_out(self._read, count * program.read)
        self._arguments: dict[str, Any] = {
            **steps.workspace(),
            **{name: getattr(self, name) for name in _SHARED},
            **{name: getattr(self, f"_{name}") for name in _OWN},
            **dict(zip(("d_sums", "d_endings", "d_read", "d_highest"), self._seeds, strict=True)),
            **_compressed("to_numbers", layout.to_numbers),
            **_compressed("linear", layout.linear.steps),
            "offset": laid_out(layout.offset, self.numbers.size),
            "data": laid_out(layout.data, count * program.data),
            "last_data": laid_out(layout.last_data, program.data),
            "carried": layout.linear.carried.astype(float),
            "first": np.append(layout.windows.first, count).astype(np.int64),
            "skipped": laid_out(layout.windows.skipped, self.highest.shape[1]),
            "softness": laid_out(layout.softness, program.peaks),
            "source": layout.source.astype(np.int64),
            "limit": layout.limit,
            "scale": layout.scale,
            "peak_totals": np.zeros(program.peaks),
            "d_peaks": np.zeros(program.peaks),
            "d_state": aligned_zeros(program.states),
            "steps": count,
            "windows": len(self.highest),
            "output_count": len(self.outputs),
            "reading_count": len(self._readings),
            "spacing": 0,
        }
        self._forward = steps.bind("forward", **self._arguments)

    def forward(self) -> None:
        self._forward()

    def backward(self) -> None:
        self._backward()

    def _ending(self, peaks: Array) -> Array:
        last = self.states[-1:], self.numbers[-1], peaks, self._layout.last_data
        return np.ravel(self._steps.endings(*last, **self._steps.workspace()))

    @cached_property
    def _backward(self) -> Call:
        """Many meshes are never asked for a gradient, so steps keep records only from now on."""
        steps, arguments = self._steps, self._arguments
        arguments |= _compressed("from_numbers", self._from_numbers)
        arguments |= _compressed("from_linear", sparse.csr_array(self._layout.linear.steps.T))
        if (size := len(self.states) * steps.record_size) <= TUNING.most_recorded:
            arguments |= {"record": aligned_zeros(size), "spacing": steps.record_size}
            self._forward = steps.bind("forward", **arguments)
            self._forward()
        return steps.bind("backward", **arguments)


# The arrays of `Passes` that the compiled routines know by the same names.
_SHARED = (
    *("point", "outputs", "weights", "gradient", "numbers", "d_numbers"),
    *("states", "highest", "top_step", "top_share"),
)
_OWN = ("readings", "d_readings", "sums", "endings", "read", "peaks", "peak_shares")


def _compressed(name: str, matrix: sparse.csr_array) -> dict[str, Any]:
    return {
        f"{name}.starts": matrix.indptr.astype(np.int64),
        f"{name}.columns": matrix.indices.astype(np.int64),
        f"{name}.weights": matrix.data.astype(float),
        f"{name}.height": matrix.shape[0],
    }


def passes_for(rk4: Rk4, layout: Layout) -> Passes:
    return (
        Passes(rk4, layout) if rk4.compiled is None else CompiledPasses(rk4, layout, rk4.compiled)
    )
