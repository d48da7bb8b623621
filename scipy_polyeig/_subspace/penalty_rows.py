"""Solving for the unknowns that penalty rows hold near zero."""

import numpy as np

from .._linalg import blocks
from .._types import Array
from .basis import Basis
from .residuals import Residuals
from .ritz import Ritz


def relax(basis: Basis, ritz: Ritz, residuals: Residuals, rows: Array) -> None:
    """A Jacobi sweep on these rows of the Ritz vectors, after which `basis` needs a refresh.

    Their errors carry too little energy for Rayleigh-Ritz to see, yet they swamp the residual
    in the user's units. As the rows are all but decoupled, each can be solved for by itself.
    """
    diagonals = np.array([operator.diagonal[rows] for operator in basis.problem.operators])
    weights = ritz.weights * residuals.scale * basis.problem.signs[:, None]
    terms = diagonals[:, :, None] * weights[:, None, :]  # (terms, penalty rows, pairs)
    pivots = terms.sum(axis=0)
    is_safe = ritz.proper & (2 * np.abs(pivots) > np.abs(terms).sum(axis=0))
    vectors = basis.lift(ritz.vectors, np.ones(len(ritz.values)))
    vectors[rows] -= residuals.block[rows] / np.where(is_safe, pivots, np.inf)
    blocks.rescale(basis.vectors[:, : vectors.shape[1]], vectors)
