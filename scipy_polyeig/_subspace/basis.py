"""The basis of a search space.

Invariants:

- ``Z = [X, P, W]``, the Ritz vectors, their last steps and all columns added since, is orthonormal
  in the Euclidean inner product. An indefinite B gives no other, and a quadratic's Ritz vectors are
  orthogonal in none.
- ``images[i] = A_i Z`` and ``grams[i] = Z^H A_i Z``. An identity coefficient shares Z.
- After `restart`, the first j columns span the first j Ritz vectors.
- Between two restarts, `extend` may store columns V as they come. Then ``Z = V T`` for a small
  triangular T, which all coordinates pass through.

Operators are applied to new columns only. Old ones are rotated by orthonormal matrices, which
cannot amplify the error in their images.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from .._linalg import blocks
from .._linalg.orthonormal import (
    STABLE,
    STRICT,
    Extension,
    bordered,
    extension,
    orthogonality_loss,
    orthonormalize,
)
from .._linalg.space import reciprocal
from .._linalg.threads import on_one_blas_thread
from .._problem.problem import Problem
from .._types import Array
from .constraint import Constraint
from .projected import Ritz

# Columns this many times larger than the present ones leave errors that matter.
_FAR_LARGER = 1e3
# Magnified rounding stays below this share of the tolerance.
_CLEARANCE = 0.01
# From one step to the next, the magnification seldom grows by more than this.
_SUDDEN = 4


class Basis:
    def __init__(
        self,
        problem: Problem,
        capacity: int,
        width: int,
        constraint: Constraint | None,
        *,
        grows: bool = False,
    ) -> None:
        """There is room for `capacity` columns, of which operators see `width` at a time."""
        self.width, self.grows = width, grows
        # In a basis that grows, each column would pass its error on to the many after it.
        self._least_kept = STABLE if grows else 0.0
        self.problem, self.space, self.constraint = problem, problem.space, constraint
        #: The coefficients that have an image of their own: all, or all but the first.
        self._stored = range(problem.operators[0].is_identity, len(problem.operators))
        self._capacity = capacity
        self._may_defer, self.is_skew = constraint is None, False
        #: The magnification that the last columns to come through `extend` have had.
        self._last_growth = np.inf
        #: Columns taken in so far, and whether they ever spanned the whole space.
        self.added, self.was_whole = 0, False
        #: How often the basis has shrunk since all its images came from the operators.
        self._restarts = 0
        self._allocate(capacity)

    def _allocate(self, capacity: int) -> None:
        self.size = 0
        self._triangle: Array | None = None
        #: The factor by which `extend` has magnified the errors of the Gram matrices.
        self.growth = 1.0
        space, count, terms = self.space, 1 + len(self._stored), len(self.problem.operators)
        if self.grows:
            self._stack = blocks.empty_stack(count, space.rows, capacity, space.dtype)
        #: Z and its images, each (rows, capacity), with `size` columns in use.
        self._blocks = [
            self._stack[i] if self.grows else space.empty(capacity) for i in range(count)
        ]
        self.vectors, self.images = self._blocks[0], self._blocks[-terms:]
        #: (terms, size, size)
        self.grams = np.zeros((len(self.images), 0, 0))
        #: (terms,): each Gram matrix's largest entry since the last refresh, which sets its error.
        self.peaks = np.zeros(len(self.images))

    def tighten(self) -> None:
        """From now on, spend a second pass to keep new columns orthogonal to rounding."""
        self._least_kept, self._may_defer = STRICT, False

    def orthogonality_errors(self, weights: Array) -> Array:
        """The error in residuals from taking ``Z^H Z`` for I. It grows with ``|lam|``."""
        relies = self.problem.operators[0].is_identity and not self._least_kept
        return relies * orthogonality_loss(self.space.dtype) * np.abs(weights[0])

    def vacancy(self, count: int) -> Array:
        """The place for new columns, which `absorb` then takes in."""
        return self.vectors[:, self.size : self.size + count]

    @property
    def room(self) -> int:
        return self._capacity - self.size

    @property
    def is_fresh(self) -> bool:
        """Whether the images have been through no more than one Rayleigh-Ritz step."""
        return self._restarts <= 1 and self.growth == 1

    @property
    def columns(self) -> Array:
        return self.vectors[:, : self.size]

    def absorb(self, count: int) -> int:
        """Take in the columns written to `vacancy`. Returns how many were independent."""
        if self._triangle is not None:
            self._rotate(np.eye(self.size))
        constrain = self.constraint.project if self.constraint else None
        count = orthonormalize(
            self.space, self.vectors, self.size, count, constrain, least_kept=self._least_kept
        )
        self._multiply(count)
        return count

    def fill(self, subspace: Array | None = None) -> None:
        """Become the whole space, or the `subspace` of it that is to be searched."""
        self.was_whole = True
        self._allocate(max(self.space.n, self.vectors.shape[1]))
        if subspace is not None:
            self.add(subspace)
            return
        # Like any other search, this one depends on the seed, so that two runs show its rounding.
        turn = self.space.ranks.gather(int(self.space.rng.integers(self.space.n)))[0]
        self.vacancy(self.space.n)[...] = np.roll(self.space.identity(), turn, axis=1)
        (self.absorb if self.constraint else self._multiply)(self.space.n)

    def _multiply(self, count: int) -> None:
        if count:
            self._apply_operators(count)
            self._grow(count)

    def _apply_operators(self, count: int) -> None:
        for i in self._stored:
            out = self.images[i][:, self.size : self.size + count]
            self.problem.operators[i].apply_in_parts(out, self.vacancy(count), self.width)

    def extend(self, count: int, squares: Array | None, tolerance: float) -> int:
        """As `absorb`, but the columns, whose squared norms may be known, are stored as they come.

        They are orthogonalised only if a pivot is so small that it would bring rounding near to
        this `tolerance` of the backward error.
        """
        space = self.space
        most = min(orthogonality_loss(space.dtype), _CLEARANCE * tolerance) / self.problem.eps
        if self._triangle is None and self.growth > max(most, 1):  # the tolerance has tightened
            self.mend(self.size)
        if not self._may_defer or most < 1 / STABLE:
            return self.absorb(count)
        new = self.vacancy(count)
        blocks.rescale(new, new, space.unit_factors(new, squares))
        # One pass serves all the Gram matrices, but a pivot that fails then wastes the products.
        is_safe = _SUDDEN * self._last_growth < most
        if is_safe or self._extension(count, with_images=False).growth <= most:
            self._apply_operators(count)
            triangle, growth, grams, peaks = self._extension(count, with_images=True)
            self._last_growth = growth
            if growth <= most:
                self._take_grams(grams, peaks)
                self._triangle, self.growth = triangle, max(self.growth, growth)
                return count
        self._may_defer = False
        return self.absorb(count)

    def _extension(self, count: int, *, with_images: bool) -> Extension:
        """By the columns in the `vacancy`."""
        stack, grams = (
            (self._stack, self.grams) if with_images else (self._stack[:1], self.grams[:0])
        )
        old, size = self.size, self.size + count
        products = self.space.gram(self.vectors[:, :size], stack[:, :, old:size])
        return self.space.ranks.agree(extension, self._triangle, grams, products)

    def _has_lost_orthogonality(self) -> bool:
        """Over many restarts, small losses could compound. One mixture of the columns shows it."""
        mixture, vector = _mixture(self.size), self.space.empty(1)
        blocks.combine(vector, self.columns, mixture)
        loss = np.abs(self.space.gram(self.columns, vector) - mixture).max()
        return bool(loss > orthogonality_loss(self.space.dtype))

    def add(self, block: Array) -> int:
        blocks.rescale(self.vacancy(block.shape[1]), blocks.as_block(block, self.space.dtype))
        return self.absorb(block.shape[1])

    def fill_up(self, size: int) -> None:
        """With random columns."""
        while self.size < size:
            self.add(self.space.random(size - self.size))

    def adopt(self, vectors: Array, *images: Array) -> None:
        """Begin with orthonormal vectors whose images are known."""
        for target, source in zip([self.vectors, *self.images], [vectors, *images]):
            blocks.rescale(target[:, : source.shape[1]], source)
        self._grow(vectors.shape[1])

    def refresh(self, count: int) -> None:
        """Keep the span of the first `count` columns, and compute all else anew."""
        self.size, self.peaks, self._restarts = 0, 0 * self.peaks, 0
        self.growth, self.is_skew = 1.0, False
        self.absorb(count)

    def mend(self, count: int) -> None:
        """As `refresh`, but with the stored images."""
        kept = self.vectors[:, :count]
        # One Newton step for the inverse square root, since the overlaps are tiny.
        self._rotate((3 * np.eye(count) - self.space.gram(kept, kept)) / 2)
        self.size, self.peaks, self.growth = 0, 0 * self.peaks, 1.0
        self._grow(count)

    def image_errors(self, count: int) -> Array:
        """(terms,): those of the first `count` columns, as one fresh product of a mixture shows."""
        mixture = _mixture(count)
        errors, factors = np.zeros(len(self.images)), reciprocal(self.problem.norms)
        for i in self._stored:
            fresh = self.problem.operators[i](self.lift(mixture, np.ones(1)))
            difference = np.empty(fresh.shape, fresh.dtype)
            blocks.combine(difference, self.images[i][:, :count], -factors[i] * mixture)
            blocks.blend(difference, fresh, factors[i], keep=1.0)
            errors[i] = self.space.norms(difference)[0] / factors[i]
        return errors

    def gram_errors(self, weights: Array) -> Array:
        """The rounding error in ``x^H G(t) x``, which the largest column so far has set."""
        return self.problem.eps * (np.abs(weights) * self.peaks[:, None]).sum(axis=0)

    def inherited_errors(self, weights: Array) -> Array:
        """The part of that which columns long gone, and far larger, have left in the residuals."""
        present = np.abs(blocks.real_view(self.grams)).max(axis=(1, 2))
        return self.gram_errors(weights * (self.peaks > _FAR_LARGER * present)[:, None])

    def _grow(self, count: int) -> None:
        """Take in orthonormal columns that have been written with their images."""
        whole, new = self.vectors[:, : self.size + count], slice(self.size, self.size + count)
        if self.grows:
            columns = blocks.by_term(self.space.gram(whole, self._stack[1:, :, new]), count)
        else:
            shares = [blocks.gram(whole, block[:, new]) for block in self._blocks[1:]]
            columns = self.space.ranks.sum(np.array(shares))
        self._take_grams(*bordered(self.grams, self.size, columns))

    def _take_grams(self, grams: Array, new_peaks: Array) -> None:
        if not (new_peaks <= self.peaks).all():
            for operator, peak in zip(self.problem.operators, new_peaks):
                if not peak < np.inf:
                    raise ValueError(
                        f"{operator.name} overflows {self.space.dtype}: its products "
                        "hold NaN or Inf. Scale the problem, or use double precision."
                    )
            self.peaks = np.maximum(self.peaks, new_peaks)
            self.problem.observe(self.peaks)
        self.added += grams.shape[1] - self.size
        self.size, self.grams = grams.shape[1], grams

    def restart(self, ritz: Ritz, others: Array) -> Ritz:
        """Shrink to the Ritz vectors and `others`. Returns `ritz` in the new coordinates."""
        arguments = ritz.vectors, others, self.grams, self.problem.is_standard
        rotation, coordinates, self.grams = self.space.ranks.agree(_plan_restart, *arguments)
        was_deferred = self._triangle is not None
        self._rotate(rotation)
        self._restarts += 1
        self.is_skew = self.is_skew or (was_deferred and self._has_lost_orthogonality())
        self._may_defer = not (self.constraint or self.is_skew) and self._least_kept < STRICT
        return replace(ritz, vectors=coordinates)

    def _rotate(self, rotation: Array) -> None:
        old, self.size = rotation.shape
        rotation, self._triangle = self._stored_coordinates(rotation), None
        for block in self._blocks:
            blocks.combine(block[:, : self.size], block[:, :old], rotation)

    def lift(self, coordinates: Array, lengths: Array) -> Array:
        """``Z @ coordinates * lengths``, as a new block."""
        out = np.empty((self.space.rows, len(lengths)), self.space.dtype)
        self._combine(out, self.vectors, self._stored_coordinates(coordinates), lengths)
        return out

    def _stored_coordinates(self, coordinates: Array) -> Array:
        if self._triangle is None:
            return coordinates
        leading = self._triangle[: len(coordinates), : len(coordinates)]
        return self.space.ranks.agree(blocks.lifted, leading, coordinates)

    def _combine(
        self, out: Array, block: Array, coordinates: Array, factors: Array, add: bool = False
    ) -> None:
        block = block[:, : len(coordinates)]
        is_square = self.problem.is_standard and len(coordinates) == len(factors)
        if is_square and coordinates is _identity(len(factors)):
            blocks.rescale(out, block, factors, add=add)
        else:
            blocks.combine(out, block, coordinates * factors, add=add)

    def apply(self, out: Array, coordinates: Array, weights: Array, *, add: bool = False) -> None:
        """``sum_i weights[i, j] G_i Z coordinates[:, j]`` for each j, from the stored images.

        `out` is (rows, pairs), `coordinates` (size or fewer, pairs) and `weights` (terms, pairs).
        """
        if self.grows:
            blocks.combine_stack(out, *self._terms(coordinates, weights), add=add)
        else:
            for i, factors in enumerate(weights * self.problem.live_signs):
                self._combine(out, self.images[i], coordinates, factors, add=add or i > 0)
        if self.constraint:
            self.constraint.project_residuals(out)

    def squared_norms(self, out: Array | None, coordinates: Array, weights: Array) -> Array:
        """As `apply`, and returns this rank's share of them.

        A basis that grows, and has no constraint, can do without `out`.
        """
        if self.grows and not self.constraint:
            return blocks.combine_stack(out, *self._terms(coordinates, weights))
        assert out is not None
        self.apply(out, coordinates, weights)
        return blocks.dots(out, out)

    def _terms(self, coordinates: Array, weights: Array) -> tuple[Array, Array]:
        stack = self._stack[-len(weights) :, :, : len(coordinates)]
        factors = (weights * self.problem.live_signs)[:, None]
        return stack, self._stored_coordinates(coordinates) * factors


@lru_cache(maxsize=8)
def _mixture(count: int) -> Array:
    """Random coordinates, of about unit length."""
    return np.random.default_rng(0).uniform(-1, 1, (count, 1)) * np.sqrt(3 / count)


@lru_cache(maxsize=8)
def _identity(size: int) -> Array:
    """The coordinates of Ritz vectors that are columns of the basis themselves."""
    identity = np.eye(size)
    identity.flags.writeable = False
    return identity


@on_one_blas_thread
def _plan_restart(
    vectors: Array, others: Array, grams: Array, is_orthonormal: bool
) -> tuple[Array, Array, Array]:
    """The rotation (size, new size), `vectors` (pairs, pairs) after it, and the grams."""
    rotation, triangle = np.linalg.qr(np.concatenate([vectors, others], axis=1))
    count = vectors.shape[1]
    if not is_orthonormal:
        return rotation, triangle[:count, :count], rotation.conj().T @ grams @ rotation
    # A standard problem's Ritz vectors can be basis columns themselves, and its B stays I.
    rotation[:, :count] = vectors
    matrix = rotation.conj().T @ grams[1] @ rotation
    return rotation, _identity(count), np.array([np.eye(len(matrix)), matrix])
