"""The first vectors of each method: random ones after a solve, and the user's with some noise.

A start with noise cannot converge until the run has found any nearer value that it lacks.
"""

import numpy as np

from .._linalg.space import reciprocal
from .._rounding import IN_A_VALUE
from .._types import DOUBLE_EPS, Array
from .._which import Around
from .nonlinear_arnoldi import Preconditioner, Projection
from .polynomial import Polynomial, lengths, times
from .qz import powers
from .toar import ShiftedInverse

# The noise is this power of the goal, which leaves the part along any one vector well above that.
_NOISE = 0.4


def krylov_start(
    P: Polynomial, inverse: ShiftedInverse, X: Array, which: Around, width: int
) -> tuple[float, list[Array]]:
    """A unit of lam that suits the nearest values, and the parts of TOAR's first block."""
    degrees, columns = np.arange(1, P.degree + 1), P.degree * width
    # A first solve damps the far modes and clears the penalty rows, but may lower the rank.
    parts = [weight * P.space.random(columns) for weight in reciprocal(P.row_sizes[1:])]
    random = own_columns(P, inverse.solve(P.sum_of_products(parts)))
    random += IN_A_VALUE * DOUBLE_EPS * P.space.random(columns)
    gains = lengths(inverse.solve(np.hstack([times(A, random[:, :1]) for A in P.operators[1:]])))
    nearest = (gains ** (-1 / degrees)).min() if gains.any() else P.value_unit
    unit, parts = max(abs(inverse.pole), float(nearest)), np.hsplit(random, P.degree)
    if X.shape[1]:
        given = own_columns(P, P.from_user(X))
        V = Projection(P, given, given.shape[1])
        values, Y = V.ritz_pairs(which)
        sizes = powers(values / unit, P.degree)
        phases = np.exp(2j * np.pi * P.space.rng.random((len(values), width)))
        for part, row in zip(parts, sizes / np.linalg.norm(sizes, axis=0)):
            known = V.vectors(Y * row @ phases)
            part[...] = P.goal**_NOISE * part + (known if part.dtype.kind == "c" else known.real)
    return unit, parts


def block_start(P: Polynomial, M: Preconditioner, X: Array, which: Around, guards: int) -> Array:
    """For the nonlinear Arnoldi method, with so many random columns to spare."""
    given = own_columns(P, P.from_user(X))
    count = given.shape[1]
    random = P.space.random(max(count, which.k) + guards)
    start = own_columns(P, M(random, np.full(random.shape[1], which.centre)))
    start[:, :count] = given + P.goal**_NOISE * start[:, :count]
    return start if start.any() else random


def own_columns(P: Polynomial, vectors: Array) -> Array:
    """Unit columns of the space's type, with the span of these."""
    if P.space.dtype.kind != "c" and vectors.dtype.kind == "c":
        vectors = np.hstack([vectors.real, vectors.imag])
    vectors = np.array(vectors, P.space.dtype, order="C")
    vectors *= reciprocal(lengths(vectors))
    return vectors
