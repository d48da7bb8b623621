"""Refined Ritz vectors, for an eigenvalue with more copies than are wanted.

Rounding mixes into each Ritz vector any other at the relative distance d, by ``eps / d``. A rough
copy of the same eigenvalue has a residual of ``sqrt(d)``, so it keeps the wanted residuals at
``eps / sqrt(d)``, and new copies turn up for ever. The values cannot tell good from rough, but the
residuals can: among the vectors that are Ritz vectors to rounding, take that of least residual.
"""

from dataclasses import replace

import numpy as np

from .._linalg import blocks
from .._linalg.blas_guard import on_one_blas_thread
from .._linalg.vector_space import reciprocal
from .._types import Array
from .basis import Basis
from .ritz import Ritz, slopes_of


def refined(basis: Basis, ritz: Ritz, wanted: int, error: float, scratch: blocks.Scratch) -> Ritz:
    """Unmix the first `wanted` vectors from those that could account for this backward error."""
    problem, space = basis.problem, basis.space
    if not ritz.proper[:wanted].all():
        return ritz
    scale = reciprocal(problem.term_sizes(ritz.weights).sum(axis=0))
    others = wanted + np.flatnonzero(ritz.proper[wanted:])
    gaps = ritz.values[others, None] - ritz.values[:wanted]
    distances = gaps * slopes_of(problem, ritz)[others, None] * scale[:wanted]
    is_near = distances.min(axis=1) * error**2 < problem.rounding**2
    if not is_near.any():
        return ritz
    columns = np.concatenate([np.arange(wanted), others[is_near]])
    residuals = scratch.block(space.rows, len(columns), space.dtype)
    basis.apply(residuals, ritz.vectors[:, columns], (ritz.weights * scale)[:, columns])
    arguments = space.gram(residuals, residuals), distances[is_near], problem.rounding
    return replace(
        ritz,
        vectors=space.ranks.agree(_unmix, ritz.vectors, columns, *arguments, problem.is_standard),
    )


@on_one_blas_thread
def _unmix(
    vectors: Array, columns: Array, gram: Array, distances: Array, noise: float, orthonormal: bool
) -> Array:
    """`gram` is of the residuals of `columns`, and `distances` is (near, wanted)."""
    wanted = distances.shape[1]
    vectors, near, squares = vectors.copy(), vectors[:, columns[wanted:]], gram.diagonal().real
    for j, distance in enumerate(distances.T):
        # Least squares, in which mixing by noise / distance costs as much as the whole residual.
        ridge = np.maximum(squares[j] * np.maximum(distance / noise, 1) ** 2, distance**2)
        ridge += noise * squares[wanted:]  # the residuals may be dependent
        scaling = reciprocal(np.sqrt(squares[wanted:] + ridge))
        matrix = gram[wanted:, wanted:] * np.outer(scaling, scaling)
        np.fill_diagonal(matrix, 1)
        vectors[:, j] -= near @ (scaling * np.linalg.solve(matrix, scaling * gram[wanted:, j]))
    return np.linalg.qr(vectors)[0] if orthonormal else vectors / np.linalg.norm(vectors, axis=0)
