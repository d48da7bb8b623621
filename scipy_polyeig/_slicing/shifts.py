"""Where the next shift goes, and how many eigenvalues its slice must find."""

from math import inf, isfinite

import numpy as np

from .._linalg.inertia import OFF_CENTRE
from .._types import Array
from .control import RELENT
from .limits import CountedInterval
from .locked import LockedPairs
from .slice import Task
from .spectrum import Factored, Shift, Spectrum

# A shift goes this many times nearer to a Ritz value than the last one was, and no nearer.
_APPROACH = 100
# In units of their rounding: how near values tie for the last place, and how near to one a shift
# may come before its solves are mostly noise.
_TIE, _CLEARANCE = 2500, 2.5e6


class Shifts:
    def __init__(self, spectrum: Spectrum, interval: CountedInterval, locked: LockedPairs) -> None:
        self.spectrum, self.locked, self._size = spectrum, locked, interval.size
        #: For each direction, outward. All pairs between the origin and the first have been found.
        self._shifts = {way: list(span) for way, span in interval.limits.items()}
        self._hints, self._last_shift, self._fruitless = np.zeros(0), inf, 0
        self.is_in_doubt = False

    def open_direction(self) -> int | None:
        """That of the nearest interval which lacks a wanted pair, if there is any."""
        return min(self._open_directions(), key=self._distance_reached, default=None)

    def factorize_next(self, direction: int, fruitless: int) -> Factored | None:
        """The shifts reach further after so many `fruitless` slices."""
        self._fruitless = fruitless
        return self._spare_shift(direction) or self._new_shift(direction)

    def task(self, direction: int, shift: Shift) -> Task:
        inner, outer, *beyond = self._shifts[direction]
        last = beyond[0] if beyond and shift == outer else outer
        wanted = min(self._worth_having(), self._missing(inner, last))
        interval = min(inner.t, outer.t), max(inner.t, outer.t)
        missing = self._missing(inner, outer)
        missing *= shift != inner or missing <= self._size
        wanted = max(wanted, min(missing, self._size))
        # With nothing missing behind it, a slice must not find again what it has ahead.
        offsets = direction * (self.locked.values - shift.t)
        farthest = offsets[offsets < direction * (last.t - shift.t)].max(initial=0) * (not missing)
        reach = max(abs(shift.t - inner.t), farthest)
        if direction * shift.t < direction * inner.t:  # no nearer point gave a sure count
            reach = abs(shift.t - outer.t)
        return Task(self._is_open, interval, missing, wanted, reach)

    def note_slice(self, shift: Shift, hints: Array) -> None:
        """`hints` are Ritz values that show where more is to be found."""
        self._hints, self._last_shift = hints, shift.t

    def _open_directions(self) -> list[int]:
        for shifts in self._shifts.values():
            while len(shifts) > 1 and (missing := self._missing(*shifts[:2])) <= 0:
                self.is_in_doubt |= missing < 0
                del shifts[0]
        return [
            direction
            for direction, shifts in self._shifts.items()
            if len(shifts) > 1 and self._distance_reached(direction) < self.locked.horizon
        ]

    def _distance_reached(self, direction: int) -> float:
        return float(self.locked.distances(self._shifts[direction][0].t))

    def _missing(self, inner: Shift, outer: Shift) -> int:
        (low, below), (high, above) = sorted([inner, outer])
        values = self.locked.values
        return above - below - int(np.count_nonzero((low < values) & (values <= high)))

    def _spare_shift(self, direction: int) -> Factored | None:
        """The factors that counted at an end, unless half of their slice would be lost."""
        spectrum, (inner, outer, *_) = self.spectrum, self._shifts[direction]
        if isfinite(self._last_shift):
            return None
        if inner.t == spectrum.mu > -inf:  # the values beside the gap must be the first
            spectrum.exact_shift(inner.t, may_be_definite=True)
        if not (factored := spectrum.latest) or abs(factored.shift.t) > self._reach(0.0):
            return None
        is_central = len(self._shifts) == 2 or inner.rank % spectrum.space.n == 0
        is_near = factored.shift in (inner, outer) and 2 * self._missing(inner, outer) <= self._size
        return factored if is_near or (factored.shift == inner and is_central) else None

    def _new_shift(self, direction: int) -> Factored | None:
        """Divide the first open interval. None if that shift is worth no more than its count."""
        spectrum, shifts = self.spectrum, self._shifts[direction]
        inner, outer = shifts[:2]
        if (edge := self._edge(direction)) < direction * outer.t:
            self._close(direction, direction * edge)
            return None
        t = direction * self._place(direction)
        may_be_definite = not self.locked.count and inner.rank % spectrum.space.n == 0
        move = -direction * self._clearance(t)
        shift = spectrum.shift(t, move, may_be_definite=may_be_definite)
        if direction * inner.t < direction * shift.t < direction * outer.t:
            shifts.insert(1, shift)
            if shift.rank != outer.rank and 2 * self._missing(inner, shift) > 3 * self._size:
                return None
        return spectrum.latest

    def _edge(self, direction: int) -> float:
        """Where a count would prove the locked pairs to be the best, times `direction`.

        That is between their last value and the next. If those tie, it is just before them.
        """
        locked = self.locked
        if locked.runner_up == inf:
            return inf
        centre = direction * locked.centre if isfinite(locked.centre) else 0.0
        tie = _TIE * self.spectrum.rounding(centre + locked.horizon)
        gap = locked.runner_up - locked.horizon
        return centre + locked.horizon + (gap / 2 if gap > 2 * tie else -tie)

    def _close(self, direction: int, t: float) -> None:
        """Make a shift at `t` the limit."""
        spectrum, shifts = self.spectrum, self._shifts[direction]
        if direction * t > direction * shifts[0].t:
            move = _TIE * spectrum.rounding(t)
            shift = spectrum.shift(t, -direction * move, may_be_definite=False)
            self.is_in_doubt |= abs(shift.t - t) > _APPROACH * move
            shifts[1:] = [shift] if direction * shift.t > direction * shifts[0].t else []
        else:
            del shifts[1:]

    def _place(self, direction: int) -> float:
        """A shift with half a slice missing behind it. All points are times `direction`."""
        inner, outer = self._shifts[direction][:2]
        low, high, hints = direction * inner.t, direction * outer.t, direction * self._hints
        missing, hints = self._missing(inner, outer), hints[(low < hints) & (hints < high)]
        half = OFF_CENTRE * min(missing, self._worth_having()) / 2
        if len(hints):
            front, values = hints.min(), direction * self.locked.values
            behind = values[(low < values) & (values < front)]
            spacing = np.ptp(behind) / (len(behind) - 1) if len(behind) > 1 else 0.0
            step = max(half * spacing, abs(direction * front - self._last_shift) / _APPROACH)
            step = min(step, OFF_CENTRE * (high - front) / 2)
            return float(front + max(step, self._clearance(front)))
        reach, guess = self._reach(max(low, -high, 0.0)), direction * self.spectrum.guess
        guess -= self._clearance(guess)  # zero is often an eigenvalue
        if low < -reach and low < guess < high:
            return guess
        low, high = max(low, -reach), min(high, reach)
        return low + (high - low) * half / missing

    def _clearance(self, t: float) -> float:
        return _CLEARANCE * self.spectrum.rounding(t)

    def _reach(self, nearest: float) -> float:
        """How far from zero an interval is taken to go, if it comes this near."""
        unit = self.spectrum.problem.value_unit
        return max(unit, nearest) * RELENT ** (1 + self._fruitless)

    def _worth_having(self) -> int:
        """The pairs for the next slice."""
        missing = sum(self._missing(shifts[0], shifts[-1]) for shifts in self._shifts.values())
        vacancies = self.locked.capacity - self.locked.count
        # One more shows where the last wanted value ends.
        return min(self._size, missing, vacancies + 1 if self.locked.runner_up == inf else missing)

    def _is_open(self, values: Array) -> Array:
        is_open = np.zeros(len(values), bool)
        for shifts in self._shifts.values():
            low, high = sorted([shifts[0].t, shifts[-1].t])
            is_open |= (low < values) & (values < high)
        return is_open
