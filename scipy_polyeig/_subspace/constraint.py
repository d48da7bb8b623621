"""Keeping a pencil's iteration B-orthogonal to given vectors."""

import numpy as np

from .._linalg import blocks
from .._linalg.orthonormal import orthonormalize
from .._linalg.threads import on_one_blas_thread
from .._problem.problem import Problem
from .._types import Array


class Constraint:
    """The projector ``I - Y (Y^H B Y)^-1 (B Y)^H``, and its adjoint for residuals.

    Projecting along Y, not orthogonally, also removes whatever a preconditioner amplifies in Y.
    """

    def __init__(
        self, problem: Problem, given: list[Array], width: int, *, by_columns: bool
    ) -> None:
        """`by_columns` tells how the blocks to be projected are stored."""
        self._space = space = problem.space
        vectors = np.concatenate(given, axis=1, dtype=space.dtype)
        vectors = blocks.as_block(vectors, space.dtype)
        self.size = orthonormalize(space, vectors, 0, vectors.shape[1])
        #: Y and B Y, each (rows, size), and the inverse of Y^H B Y.
        self.vectors = self._images = vectors[:, : self.size]
        self._inverse = np.eye(self.size)
        if self.size and not problem.is_standard:
            self._images = space.empty(self.size)
            problem.operators[0].apply_in_parts(self._images, self.vectors, width)
            if _leans_on_penalties(problem, self.vectors):
                # Such a Y is far from any eigenvector, and B all but annihilates it.
                self.size = orthonormalize(space, self._images, 0, self.size)
                self.vectors = self._images = self._images[:, : self.size]
                self._inverse = np.eye(self.size)
            else:
                gram = space.gram(self.vectors, self._images)
                self._inverse = space.ranks.agree(_invert, gram, problem.negligible_forms[0])
        if by_columns:
            is_shared = self._images is self.vectors
            self.vectors = _by_columns(self.vectors)
            self._images = self.vectors if is_shared else _by_columns(self._images)

    def project(self, block: Array) -> Array:
        """Project in place, and return the squared norms of what was taken away."""
        coordinates = self._subtract(block, self.vectors, self._images)
        with np.errstate(over="ignore"):  # the caller rescales a huge block and tries again
            return (np.abs(coordinates) ** 2).sum(axis=0)

    def project_residuals(self, block: Array) -> None:
        """Remove the part of a residual that only holds the constraint in place."""
        self._subtract(block, self._images, self.vectors)

    def _subtract(self, block: Array, along: Array, against: Array) -> Array:
        overlap = self._space.gram(against, block)
        coordinates = overlap
        if along is not against:  # else they are orthonormal
            coordinates = self._space.ranks.agree(_product, self._inverse, overlap)
        blocks.combine(block, along, -coordinates, add=True)
        return coordinates


def _by_columns(block: Array) -> Array:
    copy = blocks.empty_by_columns(len(block), block.shape[1], block.dtype)
    blocks.rescale(copy, block)
    return copy


def _leans_on_penalties(problem: Problem, vectors: Array) -> bool:
    """Whether some unit column lies mostly in the penalty rows."""
    if not problem.scaling:
        return False
    part = vectors[problem.scaling.penalty_rows]
    return bool((problem.space.dots(part, part) > 0.5).any())


@on_one_blas_thread
def _invert(gram: Array, noise: float) -> Array:
    values, vectors = np.linalg.eigh(gram)
    if np.abs(values).min() <= noise:
        raise ValueError(
            "Y^H B Y is singular, so B-orthogonality to Y does not remove Y. Leave out the "
            "columns of Y that have y^H B y = 0."
        )
    return (vectors / values) @ vectors.conj().T


@on_one_blas_thread
def _product(left: Array, right: Array) -> Array:
    return left @ right
