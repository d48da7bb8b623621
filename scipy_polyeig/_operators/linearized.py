"""The shifted inverse of a hyperbolic quadratic, as a Hermitian map on vectors of twice the length.

Let ``S(t) = -F(t)`` be positive definite at mu. On ``z = [x; (lam - mu) x]`` the quadratic is a
pencil ``N z = (lam - mu) M z``, with ``N = diag(S(mu), A)`` and ``M = [[F'(mu), A], [A, 0]]``. Its
shifted inverse has the eigenvalues ``1 / (lam - shift)``, is Hermitian in N, and takes one solve
with ``S(shift)``. Neither N nor M is formed.
"""

from dataclasses import replace

import numpy as np

from .._krylov.maps import Factor, HermitianMap
from .._linalg import blocks
from .._linalg.vector_space import Space
from .._types import Array
from .operator import Operator


def doubled(space: Space) -> Space:
    return replace(space, rows=2 * space.rows, n=2 * space.n)


def lifted(vectors: Array, values: Array, mu: float) -> Array:
    """The z of these eigenpairs."""
    return np.vstack([vectors, vectors * (values - mu)])


def unlifted(block: Array, definite: Operator) -> Array:
    """Each x, from the half that has most of the length of a unit z, and so the smaller error."""
    upper, lower = np.split(block, 2)
    return np.where(blocks.dots(upper, definite(upper)) > 1 / 2, upper, lower)


def linearized_inverse(
    A: Operator, B: Operator, definite: Operator, mu: float, solve: Factor, shift: float
) -> HermitianMap:
    """`definite` is ``S(mu)``, and `solve` inverts ``S(shift)``."""

    def inverse(block: Array) -> Array:
        n, out = len(block) // 2, np.empty(block.shape, block.dtype)
        x, y, u, v = block[:n], block[n:], out[:n], out[n:]
        blocks.blend(y, x, mu + shift, keep=1.0)
        A.apply_into(u, y)
        B.apply_into(v, x)
        u += v
        u[...] = solve.function(u)
        blocks.blend(v, x, plus=(shift - mu, u))
        return out

    def metric(block: Array) -> Array:
        n, out = len(block) // 2, np.empty(block.shape, block.dtype)
        definite.apply_into(out[:n], block[:n])
        A.apply_into(out[n:], block[n:])
        return out

    return HermitianMap(
        (Factor(inverse, solve.cost),), Factor(metric), is_inverse=True, includes_b=True
    )
