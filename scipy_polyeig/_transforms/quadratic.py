"""The shifted inverse of a hyperbolic quadratic, as a Hermitian map on vectors of twice the length.

Let ``S(t) = -F(t)`` be positive definite at mu. On ``z = [x; (lam - mu) x]`` the quadratic is a
pencil ``N z = (lam - mu) M z``, with ``N = diag(S(mu), A)`` and ``M = [[F'(mu), A], [A, 0]]``. Its
shifted inverse has the eigenvalues ``1 / (lam - shift)``, is Hermitian in N, and takes one solve
with ``S(shift)``. Neither N nor M is formed.
"""

from dataclasses import dataclass

import numpy as np

from .._krylov.maps import Factor, HermitianMap
from .._linalg import blocks
from .._linalg.vector_space import Space
from .._operators.operator import Operator
from .._types import Array, epsilon
from .pencil import ShiftInvert


class _Doubled(Space):
    def random(self, columns: int) -> Array:
        """In the lower half, which holds of every mode. Noise in x would be all stiff ones."""
        block = super().random(columns)
        block[: self.rows // 2] = 0
        return block


def doubled(space: Space) -> Space:
    return _Doubled(space.ranks, 2 * space.rows, 0, 2 * space.n, space.dtype, space.rng)


@dataclass(frozen=True, eq=False, kw_only=True)
class QuadraticShiftInvert(ShiftInvert):
    mu: float
    definite: Operator

    def lifted(self, vectors: Array, values: Array) -> Array:
        vectors = super().lifted(vectors, values)
        return np.vstack([vectors, vectors * (values - self.mu)])

    def unlifted(self, block: Array) -> Array:
        """The upper half of a unit z, which a solve has smoothed, unless that is very short."""
        upper, lower = np.split(block, 2)
        is_long = blocks.dots(upper, self.definite(upper)) > epsilon(block.dtype) ** 0.25
        return np.where(is_long, upper, lower)


def quadratic_shift_invert(
    space: Space,
    solve: Factor,
    shift: float,
    operators: list[Operator],
    definite: Operator,
    mu: float,
) -> QuadraticShiftInvert:
    """`definite` is ``S(mu)``, and `solve` inverts ``S(shift)``."""
    A, B, _ = operators

    def inverse(block: Array) -> Array:
        n, out = len(block) // 2, np.empty(block.shape, block.dtype)
        x, y, u, v = block[:n], block[n:], out[:n], out[n:]
        if mu + shift:
            blocks.blend(y, x, mu + shift, keep=1.0)
        A.apply_into(u, y)
        B.apply_into(v, x)
        u += v
        u[...] = solve.function(u)
        v[...] = x if shift == mu else x + (shift - mu) * u
        return out

    def metric(block: Array) -> Array:
        n, out = len(block) // 2, np.empty(block.shape, block.dtype)
        definite.apply_into(out[:n], block[:n])
        A.apply_into(out[n:], block[n:])
        return out

    T = HermitianMap(
        (Factor(inverse, solve.cost),), Factor(metric), is_inverse=True, includes_b=True
    )
    return QuadraticShiftInvert(doubled(space), T, shift, mu=mu, definite=definite)
