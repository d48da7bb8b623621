"""Jacobi scaling for the acceleration, where the coefficients' entries are known."""

import numpy as np

from .._subspace.basis import Basis
from .._subspace.ritz import Ritz
from .._types import Array

# Scaling costs an exact filter its exactness, so it must shrink the spectrum by this much.
_LEAST_GAIN = 3


def row_scaling(basis: Basis, ritz: Ritz, weights: Array) -> Array | None:
    """The absolute row sums of ``sum_i weights[i] G_i``, if dividing by them would help."""
    problem = basis.problem
    if basis.space.ranks.size > 1 or not all(
        operator.is_explicit for operator in problem.operators
    ):
        return None
    diagonal, plain_diagonal, total = np.zeros((3, basis.space.rows))
    for weight, operator in zip(weights * problem.signs, problem.operators):
        part = weight * operator.diagonal
        diagonal += part
        plain_diagonal += np.abs(part)
        total += abs(weight) * operator.absolute_row_sums
    coupling = np.abs(total - plain_diagonal)
    sums = np.abs(diagonal) + coupling
    # An even diagonal is as well scaled as can be (van der Sluis), whatever hubs the graph has.
    if any(sizes.max() <= _LEAST_GAIN * sizes.min() for sizes in (sums, np.abs(diagonal))):
        return None
    total[total == 0] = total[total > 0].min()
    # A row that the shift cancels must not count for less than the spread of the block.
    heights = np.abs((weights[:, None] * ritz.forms).sum(axis=0))
    sums += total * max((heights / weighted_squares(basis, ritz, total)).max(), problem.eps)
    # One that still vanishes holds a copy of the block's value, and only rounding in its residual.
    is_copy = (sums < problem.eps**0.5 * sums.max()) & (coupling < problem.eps**0.25 * sums)
    sums[is_copy] = np.median(sums[~is_copy])
    # Light rows matter only if the wanted vectors live on them.
    return sums if sums.max() > _LEAST_GAIN * weighted_squares(basis, ritz, sums).mean() else None


def weighted_squares(basis: Basis, ritz: Ritz, weights: Array) -> Array:
    """``x^H diag(weights) x`` for each Ritz vector."""
    vectors = basis.lift(ritz.vectors, np.ones(len(ritz.values)))
    largest = weights.max()
    vectors *= np.sqrt(weights / largest).astype(vectors.real.dtype)[:, None]
    return np.maximum(basis.space.dots(vectors, vectors) * largest, weights.min())
