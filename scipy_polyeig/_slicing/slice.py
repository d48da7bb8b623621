"""One slice: a Krylov space at one shift, and the new eigenvectors that it gives.

The count says how many lie behind the shift, so the recurrence need not look for copies itself.
"""

from collections.abc import Callable
from math import ceil
from typing import NamedTuple

import numpy as np

from .._lanczos.decomposition import Decomposition
from .._lanczos.recurrence import Stride
from .._lanczos.thick_restart import SHARED_COLUMNS
from .._linalg import blocks
from .._linalg.space import Space
from .._problem.shift_invert import ShiftInvert
from .._rounding import IN_A_VALUE
from .._types import DOUBLE_EPS, Array
from .locked import LockedPairs
from .spectrum import Spectrum

# A space needs so many columns for each pair, and so many steps before the first converges.
_COLUMNS_PER_PAIR, _FIRST_STEPS = 2.5, 12
# The least and the most residual that a Ritz pair is to reach, relative to its value.
_GOALS = IN_A_VALUE * DOUBLE_EPS, DOUBLE_EPS ** (1 / 3)
# Between two looks at the Ritz values, the space grows by this share.
_STRIDE = 0.1


class Task(NamedTuple):
    #: Tells which values are still to be had.
    is_open: Callable[[Array], Array]
    #: So many are missing in this interval, and so many are worth having in all.
    interval: tuple[float, float]
    missing: int
    wanted: int
    #: Pairs that have been found within this distance of the shift are kept out of the space.
    reach: float


class Memory:
    """Every slice uses the same: fresh pages would cost as much as a factorisation."""

    def __init__(self, space: Space, size: int) -> None:
        self.basis, self.candidates, self.images = (blocks.Scratch() for _ in range(3))
        self.basis.block(space.rows, min(columns_for(size) + 2 * size, space.n), space.dtype)


class Candidates(NamedTuple):
    #: The nearest to the shift first, with vectors of the recurrence's own length.
    values: Array
    vectors: Array
    #: Ritz values that show where more is to be found.
    hints: Array


def columns_for(pairs: int) -> int:
    """The most that a slice takes: twice the usual, if some behind its shift are slow."""
    return 2 * ceil(_COLUMNS_PER_PAIR * pairs + _FIRST_STEPS * SHARED_COLUMNS)


class Slice:
    def __init__(
        self,
        spectrum: Spectrum,
        inverse: ShiftInvert,
        locked: LockedPairs,
        task: Task,
        memory: Memory,
    ) -> None:
        self._memory, self._inverse = memory, inverse
        self._space, self._t, self._task = inverse.space, inverse.shift, task
        self._most, self._width = columns_for(task.wanted), min(SHARED_COLUMNS, max(task.wanted, 2))
        self._rows = np.resize(spectrum.row_factors(self._t), (self._space.n, 1))
        self._rounding = spectrum.rounding(self._t)
        room = min(self._most, self._space.n) + 2 * self._width
        self._lanczos = Decomposition(self._space, inverse.T.as_semidefinite(), room, memory.basis)
        near = np.flatnonzero(np.abs(locked.values - self._t) <= task.reach)
        if len(near):
            known = inverse.lifted(locked.vectors[:, near], locked.values[near])
            self._lanczos.lock_vectors(known, np.zeros(len(near)))

    def search(self, has_digits_to_spare: bool) -> Candidates:
        lanczos, task = self._lanczos, self._task
        lanczos.skips_passes = has_digits_to_spare
        values, is_met = np.zeros(0), np.zeros(0, bool)
        lanczos.begin(self._space.random(self._width) * self._rows)
        steps = ceil(2 * task.wanted / self._width)
        while not (lanczos.is_invariant or lanczos.is_full):
            lanczos.advance(Stride(steps))
            lanczos.solve()
            values, is_met = self._ritz_values()
            if self._has_enough(values[is_met & task.is_open(values)]):
                break
            columns = lanczos.known - lanczos.locked
            steps = ceil(max(_STRIDE * columns, 2 * task.wanted - columns) / self._width)
        is_open = task.is_open(values)
        places = np.flatnonzero(is_met & is_open)
        places = places[np.argsort(np.abs(values[places] - self._t))]
        vectors = self._memory.candidates.block(self._space.rows, len(places), self._space.dtype)
        if len(places):
            lanczos.write(vectors, lanczos.locked + places)
        return Candidates(values[places], vectors, values[~is_met & is_open])

    def _ritz_values(self) -> tuple[Array, Array]:
        """As eigenvalues of the problem, and which are right to one unit of their rounding."""
        lanczos = self._lanczos
        places = np.arange(lanczos.locked, len(lanczos.values))
        sizes = np.abs(lanczos.values[places])
        goals = np.clip(self._rounding * sizes, *_GOALS) * sizes
        is_met = lanczos.pairs(places).errors <= np.maximum(goals, DOUBLE_EPS * lanczos.size)
        return self._inverse.eigenvalues(lanczos.values[places]), is_met

    def _has_enough(self, found: Array) -> bool:
        lanczos, task, (low, high) = self._lanczos, self._task, self._task.interval
        if lanczos.is_invariant or lanczos.is_full:
            return True
        has_missing = np.count_nonzero((low < found) & (found < high)) >= task.missing
        is_long = 2 * (lanczos.known - lanczos.locked) >= self._most
        return bool(has_missing and (len(found) >= task.wanted or is_long))
