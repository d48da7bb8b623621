"""A Krylov space with its Ritz pairs, which can be shrunk to the best of them or lock them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, lapack

from .._linalg import backend, blocks
from .._linalg.orthonormal import orthonormalize
from .._linalg.space import Space
from .._linalg.threads import on_one_blas_thread
from .._rounding import AT_WORST
from .._types import DOUBLE_EPS, Array, epsilon
from .maps import HermitianMap
from .recurrence import WINDOW, Recurrence, tolerated_overlap

# Rounding units that a step leaves in a residual.
_ROUNDING = 2
# The noise is that of the last few products, since the first may have been far larger.
_RECENT = 3
# A step of inverse iteration changes a Ritz vector by less than this, unless its value is rounding.
_PURIFIABLE = 0.1
# A solve gives a real pair the length 1, unless its value is all rounding.
_FAIR_LENGTH = 0.01
# BLAS wakes no thread for fewer multiplications.
_TINY_PRODUCT = 4000
# A shifted inverse needs nearly three columns for each pair, and then no restart.
_COLUMNS_PER_PAIR, _SPARE_STEPS = 3, 16
# Single columns have at least so many to spare, and up to the second figure while they fit in this
# many numbers: a restart then costs as much as dozens of steps.
_LEAST_SPARE, _MOST_SPARE, _IN_CACHE = 40, 120, 200_000
# So many columns share a pass over the basis, which is bound by memory once there are many pairs.
_MANY_PAIRS, SHARED_COLUMNS = 48, 8
# A dense matrix of this order costs so much more than the interpreter that blocks pay.
_LEAST_DENSE = 2000


def lanczos_width(columns_per_solve: int, k: int) -> int:
    if columns_per_solve == 1 or k == 1:
        return 1
    return max(columns_per_solve, SHARED_COLUMNS * (k >= _MANY_PAIRS))


def dense_width(n: int, k: int) -> int:
    """Several columns share a pass over a dense matrix at no cost."""
    return min(max(k // 2, 1), SHARED_COLUMNS) if n >= _LEAST_DENSE else 1


def room_for(k: int, width: int, n: int) -> int:
    """The columns of a decomposition, with its next block."""
    spare = max(_SPARE_STEPS * width, _LEAST_SPARE, min(_IN_CACHE // n, _MOST_SPARE))
    return min(_COLUMNS_PER_PAIR * k + spare, n + width) + width


def spare_locks(k: int, n: int) -> int:
    """How many unwanted pairs may be locked. Each costs a few steps, cheap in a small space."""
    return k * (1 + _IN_CACHE // n // _SPARE_STEPS)


class RitzPairs(NamedTuple):
    #: In `Lanczos.values`, ascending.
    places: Array
    #: The eigenvectors of the projection, and the norms of their residuals.
    vectors: Array
    errors: Array

    def take(self, index: Array) -> "RitzPairs":
        return RitzPairs(self.places[index], self.vectors[:, index], self.errors[index])


class Decomposition(Recurrence):
    def __init__(
        self, space: Space, T: HermitianMap, room: int, memory: blocks.Scratch | None = None
    ) -> None:
        """There is `room` for so many columns, or half as many beside the locked ones."""
        super().__init__(space, T, room, memory)
        self._room = room
        #: Those of the locked pairs, and then the Ritz values in ascending order, as of `solve`.
        self.values = np.zeros(0)
        #: The Ritz values that restarts have dropped from this space.
        self._dropped: list[float] = []

    def begin(self, start: Array, *, is_stored: bool = True) -> None:
        locked = self.locked
        if self.columns.shape[1] - locked < (self._room / 2 if is_stored else WINDOW):
            old, self.columns = self.columns, self._allocate(locked + self._room)
            self.columns[:, :locked] = old[:, :locked]
        self._dropped, self.values = [], self.values[:locked]
        super().begin(start, is_stored=is_stored)

    def solve(self) -> None:
        """Find the Ritz values."""
        values, self._vectors = self.space.ranks.agree(ritz_values, self._active, self.width)
        self._scaled = values
        self.values = np.concatenate([self.values[: self.locked], values / self.unit])

    @property
    def _active(self) -> Array:
        return self.H[self.locked : self.known, self.locked : self.known]

    def pairs(self, places: Array) -> RitzPairs:
        """Those in these ascending places, none of which is locked."""
        agree, own = self.space.ranks.agree, places - self.locked
        if self._vectors is not None:
            vectors = self._vectors[:, own]
        elif len(own):
            vectors = agree(ritz_vectors, self._active, self._scaled[own])
        else:
            vectors = np.zeros((len(self._scaled), 0))
        if self.width == 1:
            errors = np.abs(vectors[-1]) * (self.lengths[-1] / self.unit)
        else:
            errors = np.linalg.norm(self.links(vectors), axis=0) / self.unit
        return RitzPairs(places, vectors, errors)

    def others(self, places: Array, end: int = -1) -> Array:
        """The places of all Ritz pairs but these, from this end inwards."""
        is_other = np.arange(len(self.values)) >= self.locked
        is_other[places] = False
        return np.flatnonzero(is_other)[::-end]

    def links(self, vectors: Array) -> Array:
        """The residuals, in the coordinates of the next block."""
        rows = self.H[self.known : self.end, self.locked : self.known]
        return self.space.ranks.agree(small_product, rows, vectors)

    @property
    def size(self) -> float:
        """The norm of T on this space."""
        return max(-self._scaled[0], self._scaled[-1]) / self.unit

    @property
    def noise(self) -> float:
        """The error in the last products, as their size and their asymmetry show it.

        That is far below ``eps ||T||`` once the basis holds the eigenvectors of any outliers.
        """
        last, first = self.known - 1, max(self.known - _RECENT, self.locked)
        local = abs(self.H[last, last]) + 2 * self.lengths[-1]
        rounding = _ROUNDING * epsilon(self.space.dtype) * local
        measured = max(rounding, *self.skews[first : self.known].tolist()) / self.unit
        return max(measured, DOUBLE_EPS * self.size)

    def growth(self, value: float) -> float:
        """The logarithm of what an eigenvector with this value has gained on the start.

        The next column is a polynomial in T times the start. Its roots are all the Ritz values, and
        its leading coefficient is 1 over all the lengths. Blocks give the mean of their columns.
        """
        roots = np.abs(np.append(self._scaled, self._dropped) - value * self.unit)
        return self.space.ranks.agree(_log_ratio, roots, np.array(self.lengths)) / self.width

    def restart(self, kept: RitzPairs) -> None:
        """Shrink to the locked pairs and these, and go on in the same space."""
        locked, H, own = self.locked, self.H, kept.places - self.locked
        self._dropped += np.delete(self._scaled, own).tolist()
        values, links, vectors = self._scaled[own], self.links(kept.vectors), self._exact(kept)
        known = locked + len(own)
        new, end = slice(locked, known), known + len(links)
        H[...] = 0
        if self.width == 1:
            arguments = tridiagonalized, vectors, values, links[0].real
            vectors, H[locked:end, locked:end] = self.space.ranks.agree(*arguments)
        else:
            H[new, new], H[known:end, new] = np.diag(values), links
        blocks.combine(self.columns[:, new], self.columns[:, locked : self.known], vectors)
        self.columns[:, known:end] = self.columns[:, self.known : self.end]
        self.coupled, self.known, self.end = locked, known, end
        self.renew_witness(is_due=True)

    def lock(self, pairs: RitzPairs, guards: Array | None = None) -> int:
        """Lock these pairs, and drop the others. Returns how many proved to be independent.

        The vectors with the coordinates `guards` follow them, until they are released.
        """
        first, count = self.locked, len(pairs.places)
        # Orthogonalising takes each one's error along the larger ones away.
        pairs = pairs.take(np.argsort(-np.abs(self.values[pairs.places])))
        # A solve that is so far from Hermitian has met a nearly singular matrix.
        is_noisy = self.skews.max() > AT_WORST * epsilon(self.space.dtype) * self.size * self.unit
        is_noisy &= self.T.is_inverse
        coordinates, places = self.coordinates(pairs), pairs.places
        coordinates = coordinates if guards is None else np.hstack([coordinates, guards])
        new = self.columns[:, first : first + coordinates.shape[1]]
        blocks.combine(new, self.columns[:, first : self.end], coordinates)
        if is_noisy and len(real := self._cleaned(places)) < count:
            new[:, : len(real)], places = new[:, real], places[real]
        sound = self._orthonormalize(first, len(places))
        self.values = np.concatenate([self.values[:first], self.values[places[:sound]]])
        self.is_linked = guards is not None and sound == count
        self.locked = self.known = self.end = first + (new.shape[1] if self.is_linked else sound)
        return sound

    def _cleaned(self, places: Array) -> Array:
        """Solve once more with the vectors that are about to be locked. Returns the real ones.

        Noise in the solves hides what is left of smaller pairs, and may even have made a pair up.
        """
        first, space = self.locked, self.space
        sizes, others = np.abs(self.values[places]), np.abs(np.delete(self.values, places)[first:])
        # A solve would only spoil a pair that has a larger one left above it.
        count = int((2 * sizes > others.max(initial=0)).sum())
        new, whole = self.columns[:, first : first + count], self.columns[:, : first + len(places)]
        if count:
            blocks.rescale(new, self.T(new, self.push(new)), 1 / sizes[:count])
        for j in range(first, whole.shape[1]):  # in order, since the smaller gain far more error
            column, earlier = self._column(j), whole[:, :j]
            for _ in range(2 * (j > 0)):
                blocks.combine(column, earlier, -space.gram(earlier, self.push(column)), add=True)
            square = self._measure(column)
            column *= square**-0.5 if square > _FAIR_LENGTH**2 else 0.0
        return np.flatnonzero(space.peaks(whole[:, first:]))

    def lock_vectors(self, block: Array, values: Array) -> bool:
        """Begin with these locked. Tells whether they are independent, and have lengths."""
        count = block.shape[1]
        self.columns = self._allocate(count + self._room)
        blocks.rescale(self.columns[:, :count], block)
        self.values, self.locked = values, count
        return self._orthonormalize(0, count) == count

    def release_guards(self) -> None:
        """Keep only the locked pairs."""
        self.locked = self.known = self.end = len(self.values)
        self.is_linked, self.overlap = False, tolerated_overlap(self.space.dtype)

    def _orthonormalize(self, first: int, count: int) -> int:
        if first + count == 1:
            column = self._column(0)
            square = self._measure(column)
            column *= square**-0.5 if square > 0 else 0.0
            return int(square > 0)
        metric = self.push if self.T.metric else None
        return orthonormalize(self.space, self.columns, first, count, metric=metric)

    def write(self, out: Array, places: Array) -> None:
        """The vectors of these pairs, locked or not."""
        is_new = places >= self.locked
        if not is_new.any():
            out[...] = self.columns[:, places]
            return
        coordinates = np.zeros((self.end, len(places)), self.H.dtype)
        coordinates[places[~is_new], np.flatnonzero(~is_new)] = 1
        new = np.flatnonzero(is_new)[np.argsort(places[is_new])]
        coordinates[self.locked :, new] = self.coordinates(self.pairs(places[new]))
        blocks.combine(out, self.columns[:, : self.end], coordinates)

    def _exact(self, pairs: RitzPairs) -> Array:
        if self.width > 1 or self._vectors is not None:
            return pairs.vectors
        noise = max(epsilon(self.space.dtype) * self.size * self.unit, self.skews.max())
        values, overlap = (
            self._scaled[pairs.places - self.locked],
            tolerated_overlap(self.space.dtype),
        )
        arguments = self._active, pairs.vectors, values, noise, overlap
        return self.space.ranks.agree(corrected, *arguments)

    def coordinates(self, pairs: RitzPairs, *, purify: bool = True) -> Array:
        """An inverse multiplies each Ritz vector once more, which the recurrence gives for nothing.

        Then the pencil's residual is ``B r / theta^2`` for the residual r of T.
        """
        coordinates = np.zeros((self.end - self.locked, len(pairs.places)), self.H.dtype)
        coordinates[: self.known - self.locked] = self._exact(pairs)
        if self.T.is_inverse and purify:
            values = self.values[pairs.places]
            divisors = np.where(pairs.errors < _PURIFIABLE * np.abs(values), values, np.inf)
            coordinates[self.known - self.locked :] = self.links(pairs.vectors) / (
                divisors * self.unit
            )
        return coordinates


def _log_ratio(above: Array, below: Array) -> float:
    if not (above.all() and below.all()):
        return math.inf if above.all() else -math.inf
    return float(np.log(above).sum() - np.log(below).sum())


def ritz_values(H: Array, width: int) -> tuple[Array, Array | None]:
    """Of the lower triangle of a square H, ascending. With their vectors, if those come free."""
    if width > 1 or len(H) < 2:
        return _eigh(H)
    return lapack.dsterf(H.diagonal().real, H.diagonal(-1).real)[0], None


def ritz_vectors(H: Array, values: Array) -> Array:
    """Of a tridiagonal H, for some of its values in ascending order."""
    size = len(H)
    if backend.compiled:  # many times faster, but close values get vectors that overlap
        vectors = np.empty((size, len(values)))
        if backend.kernels.tridiagonal_vectors(vectors, H, values[None]) < AT_WORST * DOUBLE_EPS:
            return vectors
    one_block = np.ones(size, np.int32), np.full(size, size, np.int32)
    return lapack.dstein(H.diagonal().real, H.diagonal(-1).real, values, *one_block)[0]


def corrected(H: Array, vectors: Array, values: Array, noise: float, overlap: float) -> Array:
    """From the eigenvectors of the tridiagonal part of H to those of all of it, to first order.

    Only these combine the columns into Ritz vectors, as long as those are not quite orthogonal.
    Values so close that an `overlap` between them changes no more than the `noise` are left mixed:
    a complex shift damps those poles.
    """
    beside, pushes = H.diagonal(-1).real, small_product(H, vectors) - vectors * values
    if np.abs(pushes).max(initial=0) <= noise:
        return vectors
    damping = noise / overlap
    # One tridiagonal system holds them all, end to end.
    links = np.zeros(vectors.shape[::-1], complex)
    links[:, :-1] = beside
    diagonal = (H.diagonal().real - (values + 1j * damping)[:, None]).ravel()
    sides = np.ascontiguousarray(pushes.T).view(float).reshape(len(diagonal), -1)
    moves = lapack.zgtsv(links.ravel()[:-1], diagonal, links.ravel()[:-1], sides)[3]
    return vectors - np.ascontiguousarray(moves.real).view(H.dtype).reshape(links.shape).T


@on_one_blas_thread
def tridiagonalized(vectors: Array, values: Array, links: Array) -> tuple[Array, Array]:
    """Rotate Ritz vectors until only the last is linked to the next column.

    Returns them, and the projection on them and that column, as the recurrence might have made it.
    """
    arrow = np.diag(np.append(0.0, values))
    arrow[0, 1:] = arrow[1:, 0] = links
    reflectors, factors, _ = lapack.dgehrd(arrow)
    rotation = lapack.dorghr(reflectors, factors)[0][1:, :0:-1]
    diagonal, beside = reflectors.diagonal()[::-1], reflectors.diagonal(-1)[::-1]
    return vectors @ rotation, np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)


def small_product(left: Array, right: Array) -> Array:
    return (
        left @ right
        if left.size * right.shape[1] < _TINY_PRODUCT
        else _guarded_product(left, right)
    )


@on_one_blas_thread
def _eigh(H: Array) -> tuple[Array, Array]:
    try:
        return np.linalg.eigh(H)
    except np.linalg.LinAlgError:  # divide and conquer can fail beside many huge copies
        return eigh(H, driver="ev")


_guarded_product = on_one_blas_thread(np.matmul)
