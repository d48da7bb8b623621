"""The march of the shifts through the spectrum, after Grimes, Lewis and Simon (1994).

Each shift is factorised once. Its count tells how many eigenvalues behind it are still missing,
and its Krylov space finds those and about as many ahead. The march goes outward from an origin, and
always works on the first interval that lacks any, so whatever one slice leaves another takes up.
"""

from collections.abc import Iterator
from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from .._linalg.inertia import OFF_CENTRE
from .._subspace.residual_test import Tolerance
from .._types import Array
from .acceptance import RELENT, Picker
from .locked import LockedPairs
from .slice import Task
from .spectrum import Factored, Shift, Spectrum

# A shift goes this many times nearer to a Ritz value than the last one was, and no nearer.
_APPROACH = 100
# In units of their rounding: how near values tie for the last place, and how near to one a shift
# may come before its solves are mostly noise.
_TIE, _CLEARANCE = 2500, 2.5e6


class CountedInterval(NamedTuple):
    origin: Shift
    #: Where the march must end, in each direction that it takes.
    limits: dict[int, Shift]
    #: It seeks so many pairs, the nearest to this point, by about so many at a time.
    wanted: int
    centre: float
    size: int
    #: Whether the cuts take in all that was asked for, to rounding.
    is_exact: bool = True


class March:
    def __init__(self, spectrum: Spectrum, interval: CountedInterval, tolerance: Tolerance) -> None:
        self.spectrum, self._size = spectrum, interval.size
        self.locked = LockedPairs(spectrum.problem.space, interval.wanted, interval.centre)
        self._picker = Picker(spectrum, self.locked, tolerance, interval.size)
        #: For each direction, outward. All pairs between the origin and the first have been found.
        self._cuts = {
            direction: [interval.origin, limit] for direction, limit in interval.limits.items()
        }
        self._hints, self._last_shift = np.zeros(0), inf
        self._is_in_doubt = not interval.is_exact

    @property
    def is_complete(self) -> bool:
        return not self._open_directions()

    @property
    def is_certified(self) -> bool:
        return self.is_complete and not (self._is_in_doubt or self._picker.is_in_doubt)

    def slices(self) -> Iterator[None]:
        """Run, and pause after each slice."""
        while (directions := self._open_directions()) and not self._picker.has_given_up:
            direction = min(directions, key=self._distance_reached)
            if shift := self._spare_shift(direction) or self._new_shift(direction):
                self._hints = self._picker.take_slice(shift, self._task(direction, shift.cut))
                self._last_shift = shift.cut.t
                del shift  # or two sets of factors would be held at once
                yield

    def _open_directions(self) -> list[int]:
        for cuts in self._cuts.values():
            while len(cuts) > 1 and (missing := self._missing(*cuts[:2])) <= 0:
                self._is_in_doubt |= missing < 0
                del cuts[0]
        return [
            direction
            for direction, cuts in self._cuts.items()
            if len(cuts) > 1 and self._distance_reached(direction) < self.locked.horizon
        ]

    def _distance_reached(self, direction: int) -> float:
        return float(self.locked.distances(self._cuts[direction][0].t))

    def _missing(self, inner: Shift, outer: Shift) -> int:
        (low, below), (high, above) = sorted([inner, outer])
        values = self.locked.values
        return above - below - int(np.count_nonzero((low < values) & (values <= high)))

    def _spare_shift(self, direction: int) -> Factored | None:
        """The factors that counted at an end, unless half of their slice would be lost."""
        spectrum, (inner, outer, *_) = self.spectrum, self._cuts[direction]
        if isfinite(self._last_shift):
            return None
        if inner.t == spectrum.mu > -inf:  # the values beside the gap must be the first
            spectrum.exact_cut(inner.t, may_be_definite=True)
        if not (shift := spectrum.latest) or abs(shift.cut.t) > self._reach(0.0):
            return None
        is_central = len(self._cuts) == 2 or inner.rank % spectrum.space.n == 0
        is_near = shift.cut in (inner, outer) and 2 * self._missing(inner, outer) <= self._size
        return shift if is_near or (shift.cut == inner and is_central) else None

    def _new_shift(self, direction: int) -> Factored | None:
        """Cut the first open interval. None if that cut is worth no more than its count."""
        spectrum, cuts = self.spectrum, self._cuts[direction]
        inner, outer = cuts[:2]
        if (edge := self._edge(direction)) < direction * outer.t:
            self._close(direction, direction * edge)
            return None
        t = direction * self._place(direction)
        may_be_definite = not self.locked.count and inner.rank % spectrum.space.n == 0
        move = -direction * self._clearance(t)
        cut = spectrum.cut(t, move, may_be_definite=may_be_definite)
        if direction * inner.t < direction * cut.t < direction * outer.t:
            cuts.insert(1, cut)
            if cut.rank != outer.rank and 2 * self._missing(inner, cut) > 3 * self._size:
                return None
        return spectrum.latest

    def _edge(self, direction: int) -> float:
        """Where a count would prove a full harvest to be the best, times `direction`.

        That is between its last value and the next. If those tie, it is just before them.
        """
        locked = self.locked
        if locked.runner_up == inf:
            return inf
        centre = direction * locked.centre if isfinite(locked.centre) else 0.0
        error_bound = _TIE * self.spectrum.rounding(centre + locked.horizon)
        gap = locked.runner_up - locked.horizon
        return centre + locked.horizon + (gap / 2 if gap > 2 * error_bound else -error_bound)

    def _close(self, direction: int, t: float) -> None:
        """Make a cut at `t` the limit."""
        spectrum, cuts = self.spectrum, self._cuts[direction]
        if direction * t > direction * cuts[0].t:
            move = _TIE * spectrum.rounding(t)
            cut = spectrum.cut(t, -direction * move, may_be_definite=False)
            self._is_in_doubt |= abs(cut.t - t) > _APPROACH * move
            cuts[1:] = [cut] if direction * cut.t > direction * cuts[0].t else []
        else:
            del cuts[1:]

    def _place(self, direction: int) -> float:
        """A shift with half a slice missing behind it. All points are times `direction`."""
        inner, outer = self._cuts[direction][:2]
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
        return max(unit, nearest) * RELENT ** (1 + self._picker.fruitless)

    def _worth_having(self) -> int:
        """The pairs for the next slice."""
        missing = sum(self._missing(cuts[0], cuts[-1]) for cuts in self._cuts.values())
        vacancies = self.locked.capacity - self.locked.count
        # One more shows where the last wanted value ends.
        return min(self._size, missing, vacancies + 1 if self.locked.runner_up == inf else missing)

    def _is_open(self, values: Array) -> Array:
        is_open = np.zeros(len(values), bool)
        for cuts in self._cuts.values():
            low, high = sorted([cuts[0].t, cuts[-1].t])
            is_open |= (low < values) & (values < high)
        return is_open

    def _task(self, direction: int, shift: Shift) -> Task:
        inner, outer, *beyond = self._cuts[direction]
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
        return Task(self._is_open, interval, missing, wanted, reach)
