"""Switches on a state, such as `where(I > 2000, a, b)`: located in time, and slid along.

Each switch is held in one *mode*, its value, so that the rate is smooth until one flips. Where
both sides push towards a threshold, the state slides along it with the blend of the two rates
that keeps it there (Filippov's solution, the limit of ever quicker switching).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from vaxopt.ocp.expressions.arrays import Array, Indices, Mask
from vaxopt.ocp.simulation.modes import Switches
from vaxopt.ocp.simulation.stepping import Rate, rows_reached
from vaxopt.tuning import TUNING


class Unresolved(Exception):
    """A switch that can be neither passed nor slid along; with the days elapsed."""

    def __init__(self, switch: str, elapsed: float) -> None:
        self.switch, self.elapsed = switch, elapsed


class TooFine(Exception):
    """A floor or ceiling steps so often that the error control had better deal with it."""


@dataclass
class _Slide:
    """A threshold, with the switches that share it and their modes on its far side."""

    leader: int
    members: Indices
    far: Array
    level: float
    # Whether the switch moves the level only through another state, as a lockdown moves I by E.
    indirect: bool = False


@dataclass
class Switching:
    """One stretch of a model with switches.

    `rate` reads the array `modes`. So do `sides` and `normals`, which call those kernels of
    `switches`. `smooth` integrates any rate from a state over times.
    """

    switches: Switches
    modes: Array
    rate: Rate
    smooth: Callable[[Rate, Array, Array], Array]
    sides: Rate
    normals: Rate
    horizon: float
    # The days elapsed and the state at each flip.
    corners: list[tuple[float, Array]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._slides: list[_Slide] = []
        self._chatter = min(TUNING.chatter, self.horizon / 3000)
        self._flipped = np.full(self.switches.size, -np.inf)
        self._slack = np.zeros(self.switches.size)

    def __call__(self, state: Array, times: Array) -> Array:
        """The state at each of `times`, and NaN from the first that cannot be reached."""
        states = np.full((len(times), len(state)), np.nan)
        states[0], now = state, float(times[0])
        self._settle(state, now, np.full(self.switches.size, np.nan))
        gap = min(1 / TUNING.switch_looks, self.horizon / 1000)
        longest = gap * np.clip(TUNING.numbers_at_once // len(state), 16, 2048)
        window, flips, counted_from = 128 * gap, np.zeros(self.switches.size), now
        while times[-1] - now > 1e-11 * max(times[-1], 1):
            window = min(window, longest)
            end = now + window if now + 1.1 * window < times[-1] else times[-1]
            looks = np.linspace(now, end, max(int((end - now) / gap), 16) + 1)
            due = np.flatnonzero((times > now) & (times <= end))
            looks = np.union1d(looks, times[due])
            looks = looks[(looks == now) | (looks > now + 1e-12 * max(now, 1))]
            path = self.smooth(self._field, state, looks)
            states[due] = path[np.searchsorted(looks, times[due])]
            if (first := self._first_event(path, looks)) is None:
                state, now, window = path[-1], end, 2 * window
                continue
            began = now
            state, now = self._locate(path[first - 1 : first + 1], looks[first - 1 : first + 1])
            states[times > now] = np.nan
            if not np.isfinite(state).all():
                return states
            states[(times > now - 1e-9) & np.isnan(states[:, 0]) & (times <= now)] = state
            if now > counted_from + min(1, self.horizon / 90):
                flips[:], counted_from = 0, now
            flips += self._flip(state, now)
            if flips[self.switches.counts].max(initial=0) > TUNING.most_counted:
                raise TooFine
            if flips.max() > TUNING.most_flips:
                raise Unresolved(self.switches.name(int(flips.argmax())), counted_from)
            self.corners.append((now, state))
            window = max(3 * (now - began), 4 * gap)
        states[times >= now] = state
        return states

    def _levels(self, state: Array, now: float) -> Array:
        sides = self.sides(state, now)
        return np.asarray(sides[0] - sides[1])

    def _settle(self, state: Array, now: float, before: Array) -> None:
        """Set the switches whose levels have jumped, as one does that reads another."""
        for _ in self.switches.nodes:
            levels = self._levels(state, now)
            if not (moved := levels != before).any():
                break
            self.modes[moved], before = self.switches.values(levels)[moved], levels

    def _margins(self, levels: Array) -> Array:
        low, high = self.switches.ranges(self.modes)
        return np.asarray(np.minimum(levels - low, high - levels))

    def _crossed(self, path: Array, looks: Array) -> Mask:
        """For each look, the switches that have left their mode by more than rounding error."""
        sides = np.empty((len(looks), 2, self.switches.size))
        for k, now in enumerate(looks):
            sides[k] = self.sides(path[k], now)
        levels, rounding = sides[:, 0] - sides[:, 1], 1e-11 * np.abs(sides).sum(axis=1)
        crossed = self.switches.values(levels) != self.modes
        if crossed.any():
            crossed &= self._margins(levels) <= self._slack - rounding
        for slide in self._slides:
            crossed[:, slide.members] = False
        return np.asarray(crossed)

    def _first_event(self, path: Array, looks: Array) -> int | None:
        """The first look at which a switch has flipped, a slide has ended or the model broken."""
        first = max(rows_reached(path), 1)
        if first > 1 and (crossed := self._crossed(path[1:first], looks[1:first]).any(1)).any():
            first = 1 + int(crossed.argmax())
        if self._slides:
            # Shares change as slowly as the state does, and cost far more than levels.
            def ended(k: int) -> bool:
                return bool(self._overrun(path[k], looks[k]).max() > 0)

            for last in (*range(16, first - 1, 16), first - 1):
                if last and ended(last):
                    return next(k for k in range(max(last - 16, 1), last + 1) if ended(k))
        return first if first < len(path) else None

    def _locate(self, ends: Array, bracket: Array) -> tuple[Array, float]:
        """The state and time just past the event between two looks."""
        while bracket[1] - bracket[0] > 2e-3 * self._chatter:
            looks = np.linspace(bracket[0], bracket[1], 33)
            path = self.smooth(self._field, ends[0], looks)
            if (first := self._first_event(path, looks)) is None:
                return path[-1], float(looks[-1])
            ends, bracket = path[first - 1 : first + 1], looks[first - 1 : first + 1]
        if not np.isfinite(ends[1]).all():
            # A formula may have no value beyond its threshold, as a root has none below zero.
            bracket = bracket[0] + np.array([0, 2 * (bracket[1] - bracket[0])])
            ahead = ends[0] + (bracket[1] - bracket[0]) * self._field(ends[0], bracket[0])
            if not self._crossed(ahead[np.newaxis], bracket[1:]).any():
                return ends[1], float(bracket[0])
            ends = np.array([ends[0], ahead])
        # So short a piece is straight. The end of a slide is smooth, and needs no more care.
        shares = np.linspace(0, 1, 33)
        for _ in range(4 * self._crossed(ends[1:], bracket[1:]).any()):
            path = np.outer(1 - shares, ends[0]) + np.outer(shares, ends[1])
            looks = (1 - shares) * bracket[0] + shares * bracket[1]
            first = 1 + int(self._crossed(path[1:], looks[1:]).any(axis=1).argmax())
            ends, bracket = path[first - 1 : first + 1], looks[first - 1 : first + 1]
        return ends[1], float(bracket[1])

    def _flip(self, state: Array, now: float) -> Mask:
        """Change the modes and slides at an event, and say which switches took part."""
        crossed = self._crossed(state[np.newaxis], np.array([now]))[0]
        levels, before = self._levels(state, now), self.modes.copy()
        self.modes[crossed] = self.switches.values(levels)[crossed]
        self._settle(state, now, levels)
        involved = crossed | self._release(state, now)
        for element in np.flatnonzero(crossed):
            if not any(element in slide.members for slide in self._slides):
                self._try_slide(state, now, int(element), before[element])
        involved |= self._release(state, now)
        if len(self._slides) > 1:
            self._refuse_if_ambiguous(state, now)
        self._flipped[crossed] = now
        self._slack = np.minimum(self._margins(self._levels(state, now)), 0)
        return np.asarray(involved)

    def _try_slide(self, state: Array, now: float, element: int, previous: float) -> None:
        """Slide along the threshold just crossed, if the far side pushes back."""
        slopes, levels = np.array(self.normals(state, now)), self._levels(state, now)
        [normal] = self.switches.normals.rows(slopes, [element])
        onwards = normal @ np.append(self._field(state, now), 1) * (self.modes[element] - previous)
        chatters = now - self._flipped[element] < self._chatter
        if not normal.any() or (onwards > 0 and not chatters):
            return
        # The same threshold may be written several times, and in several ways.
        low, high = self.switches.ranges(self.modes)
        upwards = high - levels < levels - low
        upwards[element] = previous > self.modes[element]
        thresholds = np.where(upwards, high, low)
        normals = self.switches.normals.matrix(slopes)
        along, lengths = normals @ normal, np.ravel(normals.multiply(normals).sum(axis=1))
        with np.errstate(all="ignore"):
            scale = along / along[element]
            apart = abs((levels - thresholds) / scale - (levels - thresholds)[element])
            same = along * scale > (1 - 1e-9) * lengths
        same &= apart <= 1e-8 * (abs(normal[:-1]) @ abs(state))
        same[element], near = True, self.modes.copy()
        # All start on the leader's side, though rounding may have left some behind.
        upwards = (scale > 0) == upwards[element]
        behind = same & (np.where(upwards, high, low) != thresholds)
        near[behind] = self.switches.beyond(near, ~upwards)[behind]
        original, self.modes[:] = self.modes.copy(), near
        self.modes[same] = self.switches.beyond(near, upwards)[same]
        self._settle(state, now, levels)
        members = np.flatnonzero(self.modes != near)
        slide = _Slide(element, members, self.modes[members], thresholds[element])
        far = np.array(self.rate(state, now))
        self.modes[:] = near
        effect = normal[:-1] * (far - self.rate(state, now))
        slide.indirect = abs(effect.sum()) <= 1e-9 * (abs(normal[:-1]) @ abs(far))
        if chatters or not slide.indirect:
            self._slides.append(slide)
            if self._overrun(state, now)[-1] <= 0:
                return
            self._slides.pop()
        self.modes[:] = original

    def _release(self, state: Array, now: float) -> Mask:
        """End the slides that one side no longer pushes against."""
        released = np.zeros(self.switches.size, bool)
        while self._slides and (overrun := self._overrun(state, now)).max() > 0:
            share = self._blend(state, now)[1][overrun.argmax()]
            slide = self._slides.pop(int(overrun.argmax()))
            released[slide.leader] = True
            if share > 1:
                self.modes[slide.members] = slide.far
        return released

    def _overrun(self, state: Array, now: float) -> Array:
        """How far each slide's share of time on the far side lies outside 0 to 1."""
        return np.nan_to_num(abs(self._blend(state, now)[1] - 0.5) - 0.5 - 1e-9, nan=np.inf)

    @property
    def _field(self) -> Rate:
        return (lambda state, now: self._blend(state, now)[0]) if self._slides else self.rate

    def _rates(self, state: Array, now: float) -> tuple[Array, Array]:
        """The rate on the near side of all thresholds, and what the far side of each adds."""
        near, effects = np.array(self.rate(state, now)), []
        for slide in self._slides:
            kept, self.modes[slide.members] = self.modes[slide.members], slide.far
            effects.append(self.rate(state, now) - near)
            self.modes[slide.members] = kept
        return near, np.array(effects)

    def _normals(self, state: Array, now: float) -> Array:
        rows = [slide.leader for slide in self._slides]
        return self.switches.normals.rows(self.normals(state, now), rows)

    def _blend(self, state: Array, now: float) -> tuple[Array, Array]:
        """The rate that keeps to the thresholds, and the share of time beyond each."""
        near, effects = self._rates(state, now)
        normals = self._normals(state, now)
        drift, pull = normals[:, :-1] @ near + normals[:, -1], normals[:, :-1] @ effects.T
        if (indirect := np.array([slide.indirect for slide in self._slides])).any():
            # There the level's second derivative is steered, so as to damp what swing is left.
            def bend(direction: Array, passing: float) -> Array:
                ends = []
                for days in (self._chatter / 10, -self._chatter / 10):
                    moment = state + days * direction, now + days * passing
                    ends.append(self._normals(*moment) @ np.append(self.rate(*moment), 1))
                return np.asarray((ends[0] - ends[1]) * 5 / self._chatter)

            levels = self._levels(state, now)
            off = [levels[slide.leader] - slide.level for slide in self._slides]
            damping = 0.03 / self._chatter
            steered = bend(near, 1) + 2 * damping * drift + damping**2 * np.array(off)
            drift = np.where(indirect, steered, drift)
            pull[indirect] = np.array([bend(effect, 0) for effect in effects]).T[indirect]
        try:
            shares = np.linalg.solve(pull, -drift)
        except np.linalg.LinAlgError:
            return near, np.full(len(drift), np.nan)
        # Steps run on past a slide's end before that is seen, and there a share may have a pole.
        return near + np.clip(shares, -0.5, 1.5) @ effects, shares

    def _refuse_if_ambiguous(self, state: Array, now: float) -> None:
        """Where the effects of two switches do not add up, no one blend is the solution."""
        near, effects = self._rates(state, now)
        kept = self.modes.copy()
        for slide in self._slides:
            self.modes[slide.members] = slide.far
        joint = self.rate(state, now) - near
        self.modes[:] = kept
        if np.any(abs(joint - effects.sum(axis=0)) > 1e-6 * (abs(effects).sum(axis=0) + abs(near))):
            raise Unresolved(self.switches.name(self._slides[-1].leader), now)
