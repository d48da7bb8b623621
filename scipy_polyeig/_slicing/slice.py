"""One slice: a Krylov space at one shift, and the new eigenvectors that it gives.

The count says how many lie behind the shift, so the recurrence need not look for copies itself.
"""

from collections.abc import Callable
from math import ceil
from typing import NamedTuple

import numpy as np

from .._krylov.lanczos import Lanczos
from .._krylov.maps import Factor
from .._krylov.steps import Stride, tolerated_overlap
from .._linalg import blocks
from .._linalg.orthonormal import orthonormalize
from .._types import DOUBLE_EPS, Array
from .harvest import Harvest
from .spectrum import SLACK, Shift, Spectrum

# So many columns share a solve and a pass over the basis.
_WIDTH = 8
# A space needs so many columns for each pair, and so many steps before the first converges.
_COLUMNS_PER_PAIR, _FIRST_STEPS = 2.5, 12
# The residual of a converged Ritz pair, relative to its value.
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
    values: Array
    vectors: Array
    #: Ritz values that show where more is to be found.
    hints: Array


def columns_for(pairs: int) -> int:
    """The most that a slice takes: twice the usual, if some behind its shift are slow."""
    return 2 * ceil(_COLUMNS_PER_PAIR * pairs + _FIRST_STEPS * _WIDTH)


def search(spectrum: Spectrum, shift: Shift, harvest: Harvest, task: Task) -> Candidates:
    space, n, t = spectrum.lanczos_space, spectrum.space.n, shift.cut.t
    most, width = columns_for(task.wanted), min(_WIDTH, max(task.wanted, 2))
    T = spectrum.inverse(shift)
    lanczos = Lanczos(space, T, min(most, space.n) + 2 * width)
    near = np.flatnonzero(np.abs(harvest.values - t) <= task.reach)
    if len(near):
        known = spectrum.lifted(harvest.vectors[:, near], harvest.values[near])
        lanczos.lock_vectors(known, np.zeros(len(near)))
        del known
    start = space.random(width) / np.resize(shift.inertia.sizes, (space.n, 1))
    # A first solve rids the start of what the metric cannot see.
    lanczos.begin(T(start, lanczos.push(start)))
    steps = (task.missing or task.wanted) // width + _FIRST_STEPS // 2
    values, is_found = np.zeros(0), np.zeros(0, bool)
    while not (lanczos.is_invariant or lanczos.is_full):
        lanczos.advance(Stride(steps))
        values, is_found = _ritz_values(lanczos, t)
        is_found &= task.is_open(values)
        low, high = task.interval
        columns = lanczos.known - lanczos.locked
        has_missing = np.count_nonzero(is_found & (low < values) & (values < high)) >= task.missing
        if has_missing and (is_found.sum() >= task.wanted or 2 * columns >= most):
            break
        steps = ceil(_STRIDE * columns / width)
    vectors = np.empty((space.rows, is_found.sum()), space.dtype)
    if is_found.any():
        lanczos.write(vectors, lanczos.locked + np.flatnonzero(is_found))
    hints, values = values[~is_found & task.is_open(values)], values[is_found]
    del lanczos
    is_new = _orthogonalize(spectrum, harvest, vectors, T.metric or Factor(blocks.copy))
    return Candidates(values[is_new], vectors[:n, : is_new.sum()], hints)


def _ritz_values(lanczos: Lanczos, t: float) -> tuple[Array, Array]:
    """As eigenvalues of the problem, and which of them have converged."""
    lanczos.solve()
    thetas = lanczos.values[lanczos.locked :]
    errors = lanczos.pairs(np.arange(lanczos.locked, len(lanczos.values))).errors
    noise = DOUBLE_EPS * lanczos.size
    with np.errstate(divide="ignore", over="ignore"):
        return t + 1 / thetas, errors <= np.maximum(_GOAL * np.abs(thetas), noise)


def _orthogonalize(spectrum: Spectrum, harvest: Harvest, vectors: Array, metric: Factor) -> Array:
    """Against all that has been found, in place. Tells which are left, in the first columns.

    One random mixture of the new vectors shows which of the old ones they overlap: few, if any.
    """
    space, count = spectrum.lanczos_space, vectors.shape[1]
    is_new = np.ones(count, bool)
    if not (count and harvest.count):
        return is_new
    witness = np.empty((space.rows, 1), space.dtype)
    blocks.combine(witness, vectors, space.rng.standard_normal((count, 1)))
    overlaps = spectrum.overlaps(harvest.vectors, harvest.values, metric(witness))
    limit = max(tolerated_overlap(space.dtype), SLACK * spectrum.problem.rounding)
    suspects, lost = np.flatnonzero(overlaps > limit), np.zeros(count)
    if not len(suspects):
        return is_new
    pushed = blocks.copy(metric(vectors))
    for part in np.array_split(suspects, ceil(len(suspects) / columns_for(count))):
        old = blocks.copy(spectrum.lifted(harvest.vectors[:, part], harvest.values[part]))
        blocks.rescale(old, old, np.abs(blocks.dots(old, metric(old))) ** -0.5)
        taken = blocks.gram(old, pushed)
        blocks.combine(vectors, old, -taken, add=True)
        lost += (np.abs(taken) ** 2).sum(axis=0)
    is_new = lost < 1 / 2
    count = int(is_new.sum())
    vectors[:, :count] = vectors[:, is_new]
    if lost[is_new].max(initial=0) > limit:
        is_new &= orthonormalize(space, vectors, 0, count, metric=metric) == count
    return is_new
