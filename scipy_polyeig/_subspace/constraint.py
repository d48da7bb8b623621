"""Keeping a pencil's iteration B-orthogonal to given vectors."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._linalg import blocks
from .._linalg.csr import Csr
from .._linalg.factorize import Solve, cholesky, lu
from .._linalg.orthonormal import orthonormal_range, orthonormalize
from .._linalg.threads import on_one_blas_thread
from .._operators.operator import SparseOperator
from .._problem.problem import Problem
from .._problem.shift_invert import solving_factor
from .._rounding import IN_A_SUM
from .._types import DOUBLE_EPS, Array, working_type

# A matrix-free B is applied to so many entries of a sparse Y at a time.
_PANEL = 1_000_000


class SparseProjector:
    """The projector of `Constraint` for a sparse Y, by the factors of ``Y^H B Y``."""

    def __init__(self, problem: Problem, width: int | None) -> None:
        """B sees at most `width` columns at a time."""
        Y, self._ranks = problem.sparse_Y.tocsc(), problem.space.ranks
        Y = Y[:, self._ranks.sum(abs(Y).T @ np.ones(problem.space.rows)) > 0]
        pushed = _times_sparse(problem, Y, width or _PANEL // problem.space.n + 1)
        self._Y, self._pushed = Y.tocsr(), pushed.tocsr()
        self._Y_adjoint, self._pushed_adjoint = Y.conj().T.tocsr(), pushed.conj().T.tocsr()
        first, *others = self._ranks.gather(self._Y_adjoint @ self._pushed)
        gram = Csr.from_sparse(sum(others, first), "Y^H B Y")
        double = replace(problem.space, dtype=working_type(problem.space.dtype, float))
        self._solve = solving_factor(_factors_of(gram), double, gram.values.dtype)

    def project(self, block: Array) -> Array:
        """Returns the squared norms of what was taken away."""
        block -= (taken := self._Y @ self._coordinates(self._pushed_adjoint, block))
        return self._ranks.sum(blocks.dots(taken, taken))

    def project_residuals(self, block: Array) -> None:
        block -= self._pushed @ self._coordinates(self._Y_adjoint, block)

    def _coordinates(self, adjoint: Any, block: Array) -> Array:
        return self._solve(self._ranks.sum(adjoint @ block))


def _times_sparse(problem: Problem, Y: Any, width: int) -> Any:
    """``B Y``, in double precision. A B that hides a sparse matrix keeps its exact zeros."""
    B, dtype = problem.B, problem.space.dtype
    if B.is_identity:
        return Y
    if isinstance(B, SparseOperator):
        return B.entries @ Y
    parts = (Y[:, first : first + width].toarray("C") for first in range(0, Y.shape[1], width))
    pushed = sp.hstack([sp.csc_array(B(part.astype(dtype, copy=False))) for part in parts])
    return pushed.astype(working_type(dtype, float))


def _factors_of(gram: Csr) -> Solve:
    """Its diagonal is raised a little, since dependent columns of Y would make it singular."""
    diagonal = gram.diagonal.real
    if not (gram.absolute().scipy @ np.ones(gram.columns)).all():
        raise _neutral_y()
    for nudge in (IN_A_SUM * DOUBLE_EPS, DOUBLE_EPS**0.75):
        matrix = gram.plus_diagonal(nudge * diagonal)
        if solve := ((diagonal > 0).all() and cholesky(matrix.scipy)) or lu(matrix):
            return solve
    raise _neutral_y()


def _neutral_y() -> ValueError:
    return ValueError(
        "Y^H B Y is singular, so B-orthogonality to Y does not remove Y. Leave out the columns of "
        "Y that have y^H B y = 0."
    )


class Constraint:
    """The projector ``I - Y (Y^H B Y)^-1 (B Y)^H``, and its adjoint for residuals.

    Projecting along Y, not orthogonally, also removes whatever a preconditioner amplifies in Y.
    """

    def __init__(
        self,
        problem: Problem,
        given: list[Array],
        width: int,
        sparse: SparseProjector | None,
        *,
        by_columns: bool,
    ) -> None:
        """`by_columns` tells how the blocks to be projected are stored.

        With a `sparse` Y too, the `given` vectors must be B-orthogonal to that.
        """
        self._space = space = problem.space
        self.sparse = sparse
        vectors = np.concatenate([space.empty(0), *given], axis=1, dtype=space.dtype)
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
                self.vectors = self._images = orthonormal_range(space, self._images)
                self.size = self.vectors.shape[1]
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
        with np.errstate(over="ignore"):  # the caller rescales a huge block and tries again
            squares = self.sparse.project(block) if self.sparse else 0.0
            taken = self._subtract(block, self.vectors, self._images)
            return squares + (np.abs(taken) ** 2).sum(axis=0)

    def project_residuals(self, block: Array) -> None:
        """Remove the part of a residual that only holds the constraint in place."""
        if self.sparse:
            self.sparse.project_residuals(block)
        self._subtract(block, self._images, self.vectors)

    def _subtract(self, block: Array, along: Array, against: Array) -> Array:
        if not self.size:
            return np.zeros((0, block.shape[1]))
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
        raise _neutral_y()
    return (vectors / values) @ vectors.conj().T


@on_one_blas_thread
def _product(left: Array, right: Array) -> Array:
    return left @ right
