"""One slice: a Krylov space at one shift, and the new eigenvectors that it gives.

The count says how many lie behind the shift, so the recurrence need not look for copies itself.
"""

from collections.abc import Callable
from math import ceil
from typing import NamedTuple

import numpy as np

from .._krylov.lanczos import Lanczos
from .._krylov.steps import Stride
from .._types import DOUBLE_EPS, Array
from .harvest import Harvest
from .spectrum import Shift, Spectrum

# So many columns share a solve and a pass over the basis.
_WIDTH = 8
# A space needs so many columns for each pair, and so many steps before the first converges.
_COLUMNS_PER_PAIR, _FIRST_STEPS = 2.5, 12
# The least residual that a Ritz pair need reach, relative to its value.
_GOAL = 64 * DOUBLE_EPS
# Between two looks at the Ritz values, the space grows by this share.
_STRIDE = 0.08


class Task(NamedTuple):
    #: Tells which values are still to be had.
    is_open: Callable[[Array], Array]
    #: So many are missing in this interval, and so many are worth having in all.
    interval: tuple[float, float]
    missing: int
    wanted: int
    #: Pairs that have been found within this distance of the shift are kept out of the space.
    reach: float


class Candidates(NamedTuple):
    #: The nearest to the shift first, with vectors of the recurrence's own length.
    values: Array
    vectors: Array
    #: Ritz values that show where more is to be found.
    hints: Array


def columns_for(pairs: int) -> int:
    """The most that a slice takes: twice the usual, if some behind its shift are slow."""
    return 2 * ceil(_COLUMNS_PER_PAIR * pairs + _FIRST_STEPS * _WIDTH)


def search(spectrum: Spectrum, shift: Shift, harvest: Harvest, task: Task) -> Candidates:
    space, t = spectrum.lanczos_space, shift.cut.t
    most, width = columns_for(task.wanted), min(_WIDTH, max(task.wanted, 2))
    T = spectrum.inverse(shift)
    lanczos = Lanczos(space, T, min(most, space.n) + 2 * width)
    near = np.flatnonzero(np.abs(harvest.values - t) <= task.reach)
    if len(near):
        known = spectrum.lifted(harvest.vectors[:, near], harvest.values[near])
        lanczos.lock_vectors(known, np.zeros(len(near)))
        del known
    start = space.random(width) * np.resize(spectrum.row_factors(t), (space.n, 1))
    # A first solve rids the start of what the metric cannot see.
    lanczos.begin(T(start, lanczos.push(start)))
    steps = 2 * task.wanted // width + _FIRST_STEPS // 2
    rounding = spectrum.blur(t) * DOUBLE_EPS / spectrum.problem.slack
    values, is_found = np.zeros(0), np.zeros(0, bool)
    while not (lanczos.is_invariant or lanczos.is_full):
        lanczos.advance(Stride(steps))
        values, is_found = _ritz_values(lanczos, t, rounding)
        is_found &= task.is_open(values)
        low, high = task.interval
        columns = lanczos.known - lanczos.locked
        has_missing = np.count_nonzero(is_found & (low < values) & (values < high)) >= task.missing
        if has_missing and (is_found.sum() >= task.wanted or 2 * columns >= most):
            break
        steps = ceil(_STRIDE * columns / width)
    places = np.flatnonzero(is_found)
    places = places[np.argsort(np.abs(values[places] - t))]
    vectors = np.empty((space.rows, len(places)), space.dtype)
    if len(places):
        lanczos.write(vectors, lanczos.locked + places)
    return Candidates(values[places], vectors, values[~is_found & task.is_open(values)])


def _ritz_values(lanczos: Lanczos, t: float, rounding: float) -> tuple[Array, Array]:
    """As eigenvalues of the problem, and which are right to one unit of their `rounding`."""
    lanczos.solve()
    thetas = lanczos.values[lanczos.locked :]
    errors = lanczos.pairs(np.arange(lanczos.locked, len(lanczos.values))).errors
    sizes = np.abs(thetas)
    goals = np.clip(rounding * sizes, _GOAL, DOUBLE_EPS**0.5) * sizes
    with np.errstate(divide="ignore", over="ignore"):
        return t + 1 / thetas, errors <= np.maximum(goals, DOUBLE_EPS * lanczos.size)
