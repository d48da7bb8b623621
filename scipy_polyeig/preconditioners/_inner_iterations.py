"""Rough solves from products alone, on all columns of a block at once."""

import numpy as np

from .._linalg import blocks
from .._operators.chebyshev import Filter
from .._operators.operator import Operator
from .._operators.operator_sum import OperatorSum
from .._types import Array


def chebyshev_solve(
    S: OperatorSum, polynomial: Filter, weight: float, r: Array
) -> tuple[Array, float]:
    """With ``S / weight``, in the form that `OperatorSum.in_own_precision` takes."""
    out, spare = np.empty_like(r), np.empty_like(r)
    return out, polynomial.apply(S, out, r, np.zeros(r.shape[1]), spare) / weight


def conjugate_gradients(
    matrix: Operator, inner: Operator, rtol: float, maxiter: int, block: Array
) -> Array:
    x, live = np.zeros_like(block), np.arange(block.shape[1])
    r, p = block.copy(), np.zeros_like(block)
    goals, last = rtol**2 * blocks.dots(r, r), np.ones(len(live))
    for _ in range(maxiter):
        going = blocks.dots(r, r) > goals[live]
        if not going.any():
            break
        if not going.all():
            live, last, r, p = (part.compress(going, axis=-1) for part in (live, last, r, p))
        z = inner(r)
        current = blocks.dots(r, z)
        p *= _ratio(current, last)
        p += z
        image = matrix(p)
        length, last = _ratio(current, blocks.dots(p, image)), current
        x[:, live] += length * p
        r -= length * image
    return x


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom != 0)
