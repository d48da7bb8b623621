"""What a few products tell about the signs in a spectrum."""

import numpy as np

from .._iteration.completeness import RISK
from .._linalg import blocks
from .._linalg.vector_space import Space, reciprocal
from .._operators.lanczos import spectral_bounds
from .._operators.operator import Operator
from .._operators.operator_sum import OperatorSum
from .._types import Array, epsilon
from .pencil import Found, Pencil

# Conjugate gradients that need more steps have met a cluster, or a tie.
_MOST_STEPS = 200


def sketch(
    space: Space, terms: list[tuple[float, Operator]], steps: int, scaling: Array | None
) -> Array:
    """Distinct Ritz values of ``inv(scaling) sum(weight * operator)``, up to a positive factor.

    So at least as many of its eigenvalues are negative, or positive. Rounding errors are set to 0.
    """
    weights, operators = zip(*terms)
    if all(operator.is_identity for operator in operators):
        return np.array([sum(weights)])
    total = OperatorSum(space, list(operators))
    total.set(np.array(weights), scaling)
    bounds = spectral_bounds(total, total.random().astype(space.dtype), steps)
    # Without reorthogonalisation, spurious values appear with no share, and end as exact copies.
    values = bounds.values[bounds.shares > RISK / space.n]
    noise = epsilon(space.dtype) ** 0.5 * np.abs(values).max()
    values = values[np.diff(values, prepend=-np.inf) > noise]
    return values * (np.abs(values) > noise)


def row_sizes(terms: list[tuple[float, Operator]], n: int) -> Array | None:
    """A scaling that puts all rows on a par, if their entries are known."""
    if not all(operator.is_explicit for _, operator in terms):
        return None
    sizes = np.zeros(n)
    for weight, operator in terms:
        sizes += abs(weight) * operator.absolute_row_sums
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def has_nothing_beyond(pencil: Pencil, edge: float, side: int, found: Found, inner: float) -> bool:
    """Whether `found` has all eigenvalues above `edge` (`side` 1), or below it (`side` -1).

    With those moved to `inner`, ``side * (edge B - A)`` is then positive definite. If it is not,
    conjugate gradients on a random right-hand side cannot converge without showing so.
    """
    space, A, B = pencil.space, pencil.A, pencil.B
    pushed, moves = B(np.array(found.vectors, space.dtype, order="C")).copy(), found.values - inner
    sizes = None if B.is_identity else row_sizes([(edge, B), (1.0, A)], space.n)
    scales = np.ones((1, 1)) if sizes is None else (sizes.min() / sizes)[:, None] ** 0.5
    scales = scales.astype(space.dtype.char.lower())

    def apply(column: Array) -> Array:
        column = scales * column
        image = float(edge) * B(column.copy()) - A(column.copy())
        blocks.combine(image, pushed, moves[:, None] * space.gram(pushed, column), add=True)
        return side * scales * image

    direction = residual = space.random(1)
    square = float(space.dots(residual, residual)[0])
    goal = RISK**2 * square / space.n
    for _ in range(_MOST_STEPS):
        image = apply(direction)
        curvature = float(space.dots(direction, image)[0])
        if not curvature > 0:
            return False
        residual = residual - float(square * reciprocal(np.array(curvature))) * image
        last, square = square, float(space.dots(residual, residual)[0])
        if square <= goal:
            return True
        direction = residual + square / last * direction
    return False
