"""The Krylov space of a shifted inverse ``T = inv(A - shift B) B``, by Lanczos's recurrence.

T is Hermitian in the inner product of B, and has the eigenvalues ``theta = 1 / (lam - shift)``.
The recurrence needs no images and no residuals, so it takes a quarter of the dense work of narrow
steps. It runs on one rank, and T may also be a Hermitian matrix itself.
"""

from collections.abc import Callable

import numpy as np

from .._linalg import blocks
from .._linalg.blas_guard import on_one_blas_thread
from .._linalg.orthonormal import STABLE, orthonormalize
from .._linalg.vector_space import Space, reciprocal
from .._types import Array, epsilon

Map = Callable[[Array], Array]
# A good shift needs about three columns for each pair, and ten steps more.
_COLUMNS_PER_PAIR, _SPARE_STEPS = 4, 16
# A pair is dominant if another has this power of eps times its theta, or less.
_DOMINANCE = 1 / 5
# In a space so small that it can be exhausted, passes are cheap and no digit need be given up.
_FINE_SHARE = 0.1
# A solve gives a real pair the length 1, unless its theta is all rounding.
_FAIR_LENGTH = 0.01
# So many columns share a pass over the basis, which is bound by memory once there are many pairs.
_MANY_PAIRS, _SHARED_COLUMNS = 48, 8


def lanczos_width(columns_per_solve: int, wanted: int) -> int:
    return max(columns_per_solve, _SHARED_COLUMNS * (wanted >= _MANY_PAIRS))


class BlockLanczos:
    """Pairs are numbered as in `thetas`: first the locked ones, then the Ritz pairs, ascending."""

    def __init__(
        self,
        space: Space,
        solve: Map,
        mass: Map | None,
        width: int,
        wanted: int,
        constrain: Map | None = None,
        *,
        exact: Map | None,
        may_be_singular: bool = False,
    ) -> None:
        """T is `solve` after `mass`.

        If it is an inverse, `exact` is the most accurate form of `solve`. Its small values are then
        needed to their own last digits, where a matrix's are only known to those of its norm.
        """
        self._exact, self._may_be_singular = exact, may_be_singular
        self.space, self._solve, self._mass, self._constrain = space, solve, mass, constrain
        self._metric = self._push if mass else None
        self.width, self._image = width, space.empty(width, by_columns=True)
        self._capacity = min(_COLUMNS_PER_PAIR * wanted + _SPARE_STEPS * width, space.n) + width
        #: With the norms of the residuals of T, as of the last `advance`.
        self.thetas = self.errors = np.zeros(0)
        self.steps = self.locked = 0
        #: B-orthonormal: the locked ones, then up to `_known` those that T was applied to, then up
        #: to `_end` the next block. That has products with those from `_coupled` on.
        self._columns = space.empty(self._capacity, by_columns=True)
        self._coupled = self._known = self._end = 0
        #: Its lower triangle holds the projection of T, of which these are the eigenvectors.
        self._gram = self._vectors = np.zeros((0, 0))

    @property
    def is_exhausted(self) -> bool:
        """If the whole range of B has been searched, or B has proved indefinite."""
        return self._end == self._known

    @property
    def is_full(self) -> bool:
        return self._end + self.width > self._columns.shape[1]

    @property
    def noise(self) -> float:
        """The rounding error in the residuals."""
        sizes = np.abs(self.thetas[self.locked if self._exact else 0 :])
        return epsilon(self.space.dtype) * float(sizes.max(initial=0))

    def sound(self, is_converged: Array) -> Array:
        """The converged Ritz pairs that are clear of the rounding errors of the largest."""
        return self.locked + np.flatnonzero(is_converged[self.locked :] & ~self._are_small())

    def are_blurred(self) -> Array:
        """Which pairs the errors of the solves, as their asymmetry shows them, may have made up."""
        error = max(self.noise, self._asymmetry) / epsilon(self.space.dtype) ** 0.5
        is_blurred = self._are_small() & (np.abs(self.thetas[self.locked :]) < error)
        return np.concatenate([np.zeros(self.locked, bool), is_blurred])

    def _are_small(self) -> Array:
        sizes = np.abs(self.thetas[self.locked :])
        share = _FINE_SHARE if self.is_exhausted else epsilon(self.space.dtype) ** _DOMINANCE
        return sizes < (share * sizes.max(initial=0) if self._exact else 0)

    def begin(self, start: Array | None = None) -> None:
        """Begin a new space beside the locked pairs, from `start` and random columns."""
        space = self.space
        self._gram = np.zeros((self._columns.shape[1],) * 2, np.result_type(space.dtype, float))
        block, self._asymmetry = space.random(self.width), 0.0
        if start is not None:
            block[:, : start.shape[1]] = start
        self._take_in(block)
        # What lies in the null space of B would grow unseen, until its rounding errors showed.
        if self._may_be_singular and not self.is_exhausted:
            self._take_in(self._solve(self.pushed))

    def lock(self, pairs: Array) -> bool:
        """Lock these Ritz pairs, and drop the others. Tells whether all of them proved real.

        One more solve removes what rounding has left of the start. Where the shift is an eigenvalue
        to rounding, T is far from Hermitian, and that solve also exposes spurious pairs.
        """
        space, old = self.space, self.locked
        pairs = pairs[np.argsort(-np.abs(self.thetas[pairs]))]
        block = space.empty(len(pairs))
        self.write(block, pairs)
        sizes, others = np.abs(self.thetas[pairs]), np.abs(np.delete(self.thetas, pairs)[old:])
        # A solve would only spoil a pair that has a larger one left above it.
        if self._exact and (count := int((sizes >= others.max(initial=0) / 2).sum())):
            leading = block[:, :count]
            blocks.rescale(leading, self._exact(self._push(leading)), reciprocal(sizes[:count]))
        columns = space.empty(old + len(pairs) + self._capacity, by_columns=True)
        if old:
            blocks.rescale(known := columns[:, :old], self._columns[:, :old])
            blocks.combine(block, known, -space.gram(known, self._push(block)), add=True)
        real = _independent(space.gram(block, self._push(block)))
        columns[:, old : old + len(real)] = block[:, real]
        count = orthonormalize(space, columns, old, len(real), self._constrain, metric=self._metric)
        self.thetas = np.concatenate([self.thetas[:old], self.thetas[pairs[real[:count]]]])
        self.locked = self._coupled = self._known = self._end = old + count
        self._columns, self.errors = columns, np.zeros(self.locked)
        return count == len(pairs)

    def advance(self, missing: int, most_steps: float) -> None:
        """Take the steps that so many `missing` pairs need at least, as far as that is allowed.

        A column seldom finishes two pairs, and it takes two steps to see what a start holds.
        """
        for _ in range(max(missing // self.width, 1) if self._known > self.locked else 2):
            if not (self.is_exhausted or self.is_full or self.steps >= most_steps):
                self._step()
        gram = self._gram[self.locked : self._end, self.locked : self._known]
        thetas, self._vectors, errors = _ritz_pairs(gram)
        self.thetas = np.concatenate([self.thetas[: self.locked], thetas])
        self.errors = np.concatenate([self.errors[: self.locked], errors])

    def set_dominant_aside(self) -> bool:
        """Lock pairs so near the shift that their rounding errors would swamp the others."""
        if not self._exact:
            return False
        order = self.locked + np.argsort(-np.abs(self.thetas[self.locked :]))
        sizes, eps = np.abs(self.thetas[order]), epsilon(self.space.dtype)
        are_accurate = np.logical_and.accumulate(self.errors[order] <= eps**0.5 * sizes)
        gaps = np.flatnonzero(are_accurate[:-1] & (eps**_DOMINANCE * sizes[:-1] > sizes[1:]))
        if len(gaps):
            self.lock(order[: gaps[0] + 1])
            self.begin()
        return len(gaps) > 0

    def restart(self, keep: Array) -> None:
        """Shrink to the locked pairs and the Ritz pairs `keep`, and go on in the same space."""
        locked, columns, gram = self.locked, self._columns, self._gram
        old, ahead = slice(locked, self._known), slice(self._known, self._end)
        vectors = self._vectors[:, keep - locked]
        couplings, known = gram[ahead, old] @ vectors, locked + len(keep)
        new, end = slice(locked, known), known + len(couplings)
        blocks.combine(columns[:, new], columns[:, old], vectors)
        columns[:, known:end] = columns[:, ahead]
        gram[...] = 0
        gram[new, new], gram[known:end, new] = np.diag(self.thetas[keep]), couplings
        self._coupled, self._known, self._end = locked, known, end

    def write(self, out: Array, pairs: Array) -> None:
        """An inverse multiplies each Ritz vector once more, which the recurrence gives for nothing.

        Then the pencil's residual is ``B r / theta^2`` for the residual r of T.
        """
        if not len(pairs):
            return
        locked, is_new = self.locked, pairs >= self.locked
        coordinates = np.zeros((self._end, len(pairs)), self._gram.dtype)
        coordinates[pairs[~is_new], np.flatnonzero(~is_new)] = 1
        if is_new.any():
            vectors, thetas = self._vectors[:, pairs[is_new] - locked], self.thetas[pairs[is_new]]
            coordinates[locked : self._known, is_new] = vectors
            if self._exact:
                beyond = _product(
                    self._gram[self._known : self._end, locked : self._known], vectors
                )
                coordinates[self._known :, is_new] = beyond / np.where(thetas, thetas, 1)
        blocks.combine(out, self._columns[:, : self._end], coordinates)

    def _step(self) -> None:
        space, gram = self.space, self._gram
        last, recent = slice(self._known, self._end), slice(self._coupled, self._end)
        image = self._image[:, : self._end - self._known]
        blocks.rescale(image, self._solve(self.pushed))
        gram[last, last] = space.gram(image, self.pushed)
        self.steps += 1
        if not np.isfinite(gram[last, last]).all():
            raise ValueError(
                f"The products overflow {space.dtype}. Scale the problem, or use double precision."
            )
        skew = gram[last, last] - gram[last, last].conj().T
        self._asymmetry = max(self._asymmetry, float(np.abs(skew).max()))
        # After these terms, one pass over all columns takes away nothing but rounding.
        blocks.combine(image, self._columns[:, recent], -gram[last, recent].conj().T, add=True)
        self._coupled, self._known = self._known, self._end
        self._take_in(image)
        if not self.is_exhausted:
            gram[self._known : self._end, last] = space.gram(image, self.pushed).conj().T

    def _take_in(self, block: Array) -> None:
        """Random columns replace dependent ones, while there are any to be had."""
        space, first = self.space, self._known
        end = min(first + block.shape[1], space.n)
        blocks.rescale(self._columns[:, first : first + block.shape[1]], block)
        count = block.shape[1]
        for is_refill in (False, True):
            if is_refill and first < end:
                self._columns[:, first:end], count = space.random(end - first), end - first
            if first < end:
                place = space, self._columns, first, count, self._constrain
                first += orthonormalize(*place, least_kept=STABLE, metric=self._metric)
        self._end = min(first, end)
        if not self.is_exhausted:
            #: B times the next block.
            self.pushed = self._push(self._columns[:, self._known : self._end])

    def _push(self, block: Array) -> Array:
        return self._mass(blocks.copy(block)) if self._mass else blocks.copy(block)


@on_one_blas_thread
def _ritz_pairs(gram: Array) -> tuple[Array, Array, Array]:
    """Values, vectors and the norms of residuals, from a projection (size + next block, size)."""
    size = gram.shape[1]
    thetas, vectors = np.linalg.eigh(gram[:size])
    return thetas, vectors, np.linalg.norm(gram[size:] @ vectors, axis=0)


def _independent(gram: Array) -> Array:
    """The columns that keep a fair length when those before them are taken out."""
    kept = []
    for j in range(len(gram)):
        if gram[j, j].real > _FAIR_LENGTH**2:
            kept.append(j)
            gram = gram - np.outer(gram[:, j], gram[j] / gram[j, j])
    return np.array(kept, int)


_product = on_one_blas_thread(np.matmul)
