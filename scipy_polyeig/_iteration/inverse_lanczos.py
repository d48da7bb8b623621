"""The first search space of a pencil whose M is its shifted inverse.

With such an M, narrow steps stay in a Krylov space of ``T = M B``. T is Hermitian in the inner
product of B, so Lanczos's recurrence builds that space without images or residuals, and its
eigenvalues ``theta = 1 / (t - shift)`` tell when to stop. Nothing here is trusted: the basis takes
the Ritz vectors as a start, and the iteration judges them and goes on if it must.
"""

import numpy as np

from .._linalg import blocks
from .._linalg.blas_guard import on_one_blas_thread
from .._linalg.orthonormal import STABLE, orthonormalize
from .._problem.shifted_inverse import ShiftedInverse
from .._subspace.basis import Basis
from .._types import Array
from .plan import Plan

# A good shift needs about three columns for each pair, and ten steps more. Whatever needs many more
# is better left to restarts.
_COLUMNS_PER_PAIR, _SPARE_STEPS = 4, 16
# The iteration measures residuals in another norm, so this share of its tolerance is aimed at.
_AIM = 0.3
# Converged vectors come with a guard for so many of them, and this many at least.
_PAIRS_PER_GUARD, _LEAST_GUARDS = 16, 4


def open_by_lanczos(basis: Basis, plan: Plan, inverse: ShiftedInverse, start: Array) -> None:
    """Replace the basis by the best vectors in the Krylov space of `start` and random columns."""
    space, width = basis.space, plan.krylov_width
    lanczos = _Lanczos(basis, plan, inverse)
    columns = space.random(width)
    columns[:, : start.shape[1]] = start
    count = lanczos.run(columns)
    basis.refresh(0)
    lanczos.write(basis.vacancy(count))
    steps = lanczos.steps
    del lanczos  # its columns go before the images come
    basis.absorb(count)
    basis.added = max(basis.added, steps * width)
    while basis.size < plan.wanted:
        basis.add(space.random(plan.wanted - basis.size))


class _Lanczos:
    def __init__(self, basis: Basis, plan: Plan, inverse: ShiftedInverse) -> None:
        self._problem, self._space, self._plan = basis.problem, basis.space, plan
        self._constrain = basis.constraint.project if basis.constraint else None
        self._inverse, self._width = inverse, plan.krylov_width
        capacity = _COLUMNS_PER_PAIR * plan.wanted + _SPARE_STEPS * self._width
        #: B-orthonormal: the locked ones, those on which T is known, and one block more.
        self._columns = self._space.empty(capacity + self._width, by_columns=True)
        self._image = self._space.empty(self._width, by_columns=True)
        self._locked = self._size = self.steps = 0
        #: Its lower triangle holds the projection of T.
        self._gram = np.zeros(
            (capacity + self._width,) * 2, np.result_type(self._space.dtype, float)
        )
        #: B times the last block, or None once there is no such block.
        self._pushed: Array | None = None
        #: The Ritz vectors, in all columns but the locked ones.
        self._coordinates = self._gram[:0, :0]

    def run(self, start: Array) -> int:
        """Returns how many vectors there are to `write`."""
        plan, width = self._plan, self._width
        self._begin(start)
        steps = 2
        while self._advance(steps):
            thetas, errors = self._solve()
            wanted = plan.wanted - self._locked
            if dominant := _count_dominant(thetas[:wanted], errors, self._problem.eps):
                self._lock(dominant)
                self._begin(self._space.random(width))
                steps = 2
                continue
            missing = wanted - int((errors <= self._goals(thetas, wanted))[:wanted].sum())
            if not missing:
                guards = max(_LEAST_GUARDS, plan.wanted // _PAIRS_PER_GUARD)
                self._coordinates = self._coordinates[:, : wanted + guards]
                break
            steps = max(missing // width, 1)  # hardly more pairs than columns converge in a step
        return min(self._locked + self._coordinates.shape[1], plan.kept)

    def write(self, out: Array) -> None:
        locked, coordinates = self._locked, self._coordinates[:, : out.shape[1] - self._locked]
        if locked:
            blocks.rescale(out[:, :locked], self._columns[:, :locked])
        if coordinates.size:
            used = self._columns[:, locked : locked + len(coordinates)]
            blocks.combine(out[:, locked:], used, coordinates)

    def _begin(self, start: Array) -> None:
        self._size, self._coordinates = self._locked, self._gram[:0, :0]
        blocks.rescale(self._vacancy(), start)
        self._take_in()

    def _vacancy(self) -> Array:
        return self._columns[:, self._size : self._size + self._width]

    def _advance(self, steps: int) -> bool:
        """Take up to `steps` steps, and tell whether any was possible."""
        old, gram, width = self._size, self._gram, self._width
        for _ in range(steps):
            if self._pushed is None or self._size + 2 * width > len(gram):
                break
            first, size = self._size, self._size + width
            last, recent = slice(first, size), slice(max(first - width, self._locked), size)
            image = self._image
            blocks.rescale(image, self._inverse(self._pushed))
            gram[last, last] = self._space.gram(image, self._pushed)
            if not np.isfinite(gram[last, last]).all():
                break
            self._size, self.steps = size, self.steps + 1
            # After these terms, one pass over all columns takes away nothing but rounding.
            blocks.combine(image, self._columns[:, recent], -gram[last, recent].conj().T, add=True)
            blocks.rescale(self._vacancy(), image)
            self._take_in()
            if self._pushed is not None:
                gram[size : size + width, last] = self._space.gram(image, self._pushed).conj().T
        return self._size > old

    def _take_in(self) -> None:
        """Random columns replace dependent ones. If that fails, B is not definite."""
        space, first, end = self._space, self._size, self._size + self._width
        metric = None if self._problem.is_standard else self._push
        for _ in range(2):
            place = space, self._columns, first, end - first, self._constrain
            first += orthonormalize(*place, least_kept=STABLE, metric=metric)
            if first == end:
                self._pushed = self._push(self._vacancy())
                return
            self._columns[:, first:end] = space.random(end - first)
        self._pushed = None

    def _push(self, block: Array) -> Array:
        product = self._problem.operators[0](blocks.copy(block))
        return product if self._problem.signs[0] > 0 else -product

    def _solve(self) -> tuple[Array, Array]:
        """The positive Ritz values of T, descending, and the norms of their residuals."""
        known = slice(self._locked, self._size)
        rows = slice(self._locked, self._size + self._width * (self._pushed is not None))
        thetas, self._coordinates, errors = _ritz_pairs(self._gram[rows, known], self._plan.kept)
        return thetas, errors

    def _goals(self, thetas: Array, wanted: int) -> Array:
        """The residuals of T at which those of the pencil should pass the stopping test."""
        problem, tolerance = self._problem, self._plan.tolerance
        if not len(thetas) or self._pushed is None:
            return 0 * thetas
        values = self._inverse.shift + 1 / thetas
        allowed = 2 * np.abs(values) * (tolerance.relative or 0.0)
        if tolerance.is_default:
            spread = values[: wanted + 2][-1] - values[0]
            allowed = 2 * problem.eps**0.5 * np.minimum(np.abs(values), 2 * spread)
        if tolerance.has_floor:
            allowed = np.maximum(
                allowed, problem.rounding * problem.cautious_norms[1] / problem.norms[0]
            )
        if tolerance.absolute:
            allowed = np.maximum(allowed, tolerance.absolute / self._users_norm(self._pushed))
        return np.maximum(_AIM * allowed * thetas * thetas, problem.eps * thetas[0])

    def _users_norm(self, block: Array) -> float:
        units = self._problem.units
        return float(self._space.norms(units.from_user(block) if units else block).max())

    def _lock(self, count: int) -> None:
        locked = self._locked + count
        used = self._columns[:, self._locked : self._locked + len(self._coordinates)]
        blocks.combine(self._columns[:, self._locked : locked], used, self._coordinates[:, :count])
        self._locked, self._gram[...] = locked, 0


def _count_dominant(thetas: Array, errors: Array, eps: float) -> int:
    """Accurate pairs so near the shift that their rounding errors would swamp the others."""
    leads = np.logical_and.accumulate(errors[: len(thetas)] <= eps**0.5 * thetas)[:-1]
    gaps = np.flatnonzero(leads & (eps**0.25 * thetas[:-1] > thetas[1:]))
    return int(gaps[0]) + 1 if len(gaps) else 0


@on_one_blas_thread
def _ritz_pairs(gram: Array, count: int) -> tuple[Array, Array, Array]:
    """From a projection (size and perhaps one block more, size): values, vectors, residuals.

    Each vector is multiplied by T once more, which the recurrence gives for nothing. Then a small
    residual of T means a small one of the pencil.
    """
    size = gram.shape[1]
    thetas, vectors = np.linalg.eigh(gram[:size])
    best = np.flatnonzero(thetas > 0)[::-1][:count]
    thetas, vectors = thetas[best], vectors[:, best]
    beyond = gram[size:] @ vectors / thetas
    return thetas, np.vstack([vectors, beyond]), np.linalg.norm(beyond, axis=0) * thetas
