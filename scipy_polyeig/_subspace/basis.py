"""The search space.

Invariants:

- ``Z = [X, P, W]`` is orthonormal in the Euclidean inner product, since an indefinite B gives no
  other, and a quadratic's Ritz vectors are orthogonal in none.
- ``images[i] = A_i Z`` and ``grams[i] = Z^H A_i Z``. An identity coefficient shares Z.
- After `restart`, the first j columns span the first j Ritz vectors.

Operators are applied to new columns only. Old ones are rotated by orthonormal matrices, which
cannot amplify the error in their images.
"""

from dataclasses import replace

import numpy as np

from .._linalg import blocks
from .._linalg.blas_guard import on_one_blas_thread
from .._linalg.orthonormal import orthogonality_loss, orthonormalize
from .._problem.canonical import Problem
from .._types import Array
from .constraint import Constraint
from .ritz import Ritz
from .small_polynomials import common_diagonal

# Columns this many times larger than the present ones leave errors that matter.
_FAR_LARGER = 1e3


class Basis:
    def __init__(
        self, problem: Problem, capacity: int, width: int, constraint: Constraint | None
    ) -> None:
        """There is room for `capacity` columns, of which operators see `width` at a time."""
        self._width, self._is_strict = width, False
        self.problem, self.space, self.constraint = problem, problem.space, constraint
        self._stored = [i for i, op in enumerate(problem.operators) if not op.is_identity]
        self._allocate(capacity)

    def _allocate(self, capacity: int) -> None:
        self.size = self._ritz_count = 0
        #: Z and its images, each (rows, capacity), with `size` columns in use.
        self.vectors = self.space.empty(capacity)
        self.images = [
            self.vectors if operator.is_identity else self.space.empty(capacity)
            for operator in self.problem.operators
        ]
        #: (terms, size, size)
        self.grams = np.zeros((len(self.images), 0, 0))
        #: (terms,): each Gram matrix's largest entry since the last refresh, which sets its error.
        self.peaks = np.zeros(len(self.images))

    def tighten(self) -> None:
        """From now on, spend a second pass to keep new columns orthogonal to rounding."""
        self._is_strict = True

    def orthogonality_errors(self, weights: Array) -> Array:
        """The error in residuals from taking ``Z^H Z`` for I. It grows with ``|lam|``."""
        relies = self.problem.operators[0].is_identity and not self._is_strict
        return relies * orthogonality_loss(self.space.dtype) * np.abs(weights[0])

    def vacancy(self, count: int) -> Array:
        """The place for new columns, which `absorb` then takes in."""
        return self.vectors[:, self.size : self.size + count]

    def absorb(self, count: int) -> None:
        """Take in the columns written to `vacancy`, less those that are dependent."""
        constrain = self.constraint.project if self.constraint else None
        self._multiply(
            orthonormalize(
                self.space, self.vectors, self.size, count, constrain, strict=self._is_strict
            )
        )

    def fill(self) -> None:
        """Become the whole space."""
        self._allocate(max(self.space.n, self.vectors.shape[1]))
        self.vacancy(self.space.n)[...] = self.space.identity()
        (self.absorb if self.constraint else self._multiply)(self.space.n)

    def _multiply(self, count: int) -> None:
        if count:
            for i in self._stored:
                out = self.images[i][:, self.size : self.size + count]
                self.problem.operators[i].apply_in_parts(out, self.vacancy(count), self._width)
            self._grow(count)

    def add(self, block: Array) -> None:
        blocks.rescale(self.vacancy(block.shape[1]), blocks.as_block(block, self.space.dtype))
        self.absorb(block.shape[1])

    def adopt(self, vectors: Array, *images: Array) -> None:
        """Begin with orthonormal vectors whose images are known."""
        for target, source in zip([self.vectors, *self.images], [vectors, *images]):
            blocks.rescale(target[:, : source.shape[1]], source)
        self._grow(vectors.shape[1])

    def refresh(self, count: int) -> None:
        """Keep the span of the first `count` columns, and compute all else anew."""
        self.size = self._ritz_count = 0
        self.peaks = 0 * self.peaks
        self.absorb(count)

    def gram_errors(self, weights: Array) -> Array:
        """The rounding error in ``x^H G(t) x``, which the largest column so far has set."""
        return self.problem.eps * (np.abs(weights) * self.peaks[:, None]).sum(axis=0)

    def inherited_errors(self, weights: Array) -> Array:
        """The part of that which columns long gone, and far larger, have left in the residuals."""
        present = np.abs(blocks.real_view(self.grams)).max(axis=(1, 2))
        return self.gram_errors(weights * (self.peaks > _FAR_LARGER * present)[:, None])

    def _grow(self, count: int) -> None:
        old, size = self.size, self.size + count
        whole = self.vectors[:, :size]
        local = [blocks.gram(whole, self.images[i][:, old:size]) for i in self._stored]
        grams = np.zeros((len(self.images), size, size), np.result_type(whole.dtype, np.float64))
        grams[:] = np.eye(size)
        grams[:, :old, :old] = self.grams[:, :old, :old]
        norms = np.ones(len(grams))
        for i, columns in zip(self._stored, self.space.ranks.sum_each(local)):
            norms[i] = np.abs(blocks.real_view(columns)).max()
            if not np.isfinite(norms[i]):
                raise ValueError(
                    f"{self.problem.operators[i].name} overflows {self.space.dtype}: its products "
                    "hold NaN or Inf. Scale the problem, or use double precision."
                )
            grams[i, :, old:] = columns
            grams[i, old:, :] = columns.conj().T
            grams[i, old:, old:] = (columns[old:] + grams[i, old:, old:]) / 2
        self.problem.observe(norms)
        self.size, self.grams, self.peaks = size, grams, np.maximum(self.peaks, norms)

    def restart(self, ritz: Ritz, remembered: Array) -> Ritz:
        """Shrink to the Ritz vectors and the last steps of the `remembered` ones.

        Returns `ritz` in the new coordinates.
        """
        arguments = ritz.vectors, remembered, self._ritz_count, self.grams, self.problem.is_standard
        rotation, coordinates, self.grams = self.space.ranks.agree(_plan_restart, *arguments)
        size = rotation.shape[1]
        for block in [self.vectors, *(self.images[i] for i in self._stored)]:
            blocks.combine(block[:, :size], block[:, : self.size], rotation)
        self.size, self._ritz_count = size, len(coordinates)
        return replace(ritz, vectors=coordinates)

    def lift(self, coordinates: Array, lengths: Array) -> Array:
        """``Z @ coordinates * lengths``, as a new block."""
        out = np.empty((self.space.rows, len(lengths)), self.space.dtype)
        self._combine(out, self.vectors, coordinates, lengths)
        return out

    def _combine(
        self, out: Array, block: Array, coordinates: Array, factors: Array, add: bool = False
    ) -> None:
        block = block[:, : len(coordinates)]
        if self.problem.is_standard and np.array_equal(coordinates, np.eye(len(factors))):
            blocks.rescale(out, block, factors, add=add)
        else:
            blocks.combine(out, block, coordinates * factors, add=add)

    def apply(self, out: Array, coordinates: Array, weights: Array) -> None:
        """``sum_i weights[i, j] G_i Z coordinates[:, j]`` for each j, from the stored images.

        `out` is (rows, pairs), `coordinates` (size or fewer, pairs) and `weights` (terms, pairs).
        """
        weights = weights * (self.problem.signs * (self.problem.norms > 0))[:, None]
        for i, image in enumerate(self.images):
            self._combine(out, image, coordinates, weights[i], add=i > 0)
        if self.constraint:
            self.constraint.project_residuals(out)


@on_one_blas_thread
def _plan_restart(
    vectors: Array, remembered: Array, old_count: int, grams: Array, is_standard: bool
) -> tuple[Array, Array, Array]:
    """The rotation (size, new size), the Ritz vectors (pairs, pairs) after it, and the grams."""
    # A step is the part of a new Ritz vector outside the old ones: no difference is ever formed.
    steps = vectors[:, remembered]
    steps[:old_count] = 0
    rotation, triangle = np.linalg.qr(np.concatenate([vectors, steps], axis=1))
    count = vectors.shape[1]
    coordinates = triangle[:count, :count]
    if not is_standard:
        return rotation, coordinates, rotation.conj().T @ grams @ rotation
    rotation[:, :count] = vectors  # being orthonormal, they can be basis columns themselves
    # A multiple of the identity is set aside, or its rounding would pile up from step to step.
    origins = common_diagonal(grams)[:, None, None]
    rotated = rotation.conj().T @ (grams - origins * np.eye(len(rotation))) @ rotation
    return rotation, np.eye(count), rotated + origins * np.eye(rotation.shape[1])
