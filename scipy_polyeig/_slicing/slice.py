"""One slice: a Krylov space at one shift, and the new eigenvectors that it gives.

The count says how many lie behind the shift, so the recurrence need not look for copies itself.
"""

from collections.abc import Callable
from math import ceil
from typing import NamedTuple

import numpy as np

from .._lanczos.decomposition import SHARED_COLUMNS, Decomposition
from .._lanczos.recurrence import Stride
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


def lanczos_slice(
    spectrum: Spectrum,
    inverse: ShiftInvert,
    locked: LockedPairs,
    task: Task,
    memory: Memory,
    *,
    is_hasty: bool,
) -> Candidates:
    """Block Lanczos without restarts. If it `is_hasty`, it gives up a digit or two for speed."""
    space, t, most = inverse.space, inverse.shift, columns_for(task.wanted)
    width = min(SHARED_COLUMNS, max(task.wanted, 2))
    Q = Decomposition(
        space, inverse.T.as_semidefinite(), min(most, space.n) + 2 * width, memory.basis
    )
    Q.skips_passes = is_hasty
    if len(near := np.flatnonzero(np.abs(locked.values - t) <= task.reach)):
        known = inverse.lifted(locked.vectors[:, near], locked.values[near])
        Q.lock_vectors(known, np.zeros(len(near)))
    Q.begin(space.random(width) * np.resize(spectrum.row_factors(t), (space.n, 1)))

    values, is_met, steps = np.zeros(0), np.zeros(0, bool), ceil(2 * task.wanted / width)
    while not (Q.is_invariant or Q.is_full):
        Q.advance(Stride(steps))
        Q.solve()
        values, is_met = (
            inverse.eigenvalues(Q.values[Q.locked :]),
            _are_met(Q, spectrum.rounding(t)),
        )
        columns = Q.known - Q.locked
        if _has_enough(values[is_met & task.is_open(values)], task, is_long=2 * columns >= most):
            break
        steps = ceil(max(_STRIDE * columns, 2 * task.wanted - columns) / width)

    is_open = task.is_open(values)
    places = np.flatnonzero(is_met & is_open)
    places = places[np.argsort(np.abs(values[places] - t))]
    vectors = memory.candidates.block(space.rows, len(places), space.dtype)
    if len(places):
        Q.write(vectors, Q.locked + places)
    return Candidates(values[places], vectors, values[~is_met & is_open])


def _are_met(Q: Decomposition, rounding: float) -> Array:
    """Which Ritz pairs give eigenvalues that are right to one unit of their `rounding`."""
    places = np.arange(Q.locked, len(Q.values))
    sizes = np.abs(Q.values[places])
    goals = np.clip(rounding * sizes, *_GOALS) * sizes
    return Q.pairs(places).errors <= np.maximum(goals, DOUBLE_EPS * Q.size)


def _has_enough(found: Array, task: Task, *, is_long: bool) -> bool:
    low, high = task.interval
    has_missing = np.count_nonzero((low < found) & (found < high)) >= task.missing
    return bool(has_missing and (len(found) >= task.wanted or is_long))
