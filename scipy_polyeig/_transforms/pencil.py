"""The transformations of a pencil: ``inv(B) A``, and the shifted inverse."""

from dataclasses import dataclass

import numpy as np

from .._krylov.maps import Factor, HermitianMap
from .._linalg import blocks
from .._linalg.vector_space import Space
from .._operators.operator import Operator
from .._types import Array


@dataclass(frozen=True, eq=False)
class Transformation:
    """A map T on `space`, whose eigenpairs give those of a problem. Here they are the same."""

    space: Space
    T: HermitianMap

    def eigenvalues(self, thetas: Array) -> Array:
        """The problem's, for these of T."""
        return thetas

    def first_end(self, direction: int) -> int:
        """The end of T's spectrum that has the first eigenvalues met in this direction."""
        return -direction

    def lifted(self, vectors: Array, values: Array) -> Array:
        """The eigenvectors of T, for these pairs of the problem."""
        return vectors.astype(self.space.dtype, copy=False)

    def unlifted(self, block: Array) -> Array:
        """The way back, as a new block and at any length."""
        return blocks.copy(block)


@dataclass(frozen=True, eq=False)
class ShiftInvert(Transformation):
    """T has the eigenvalues ``sign / (lam - shift)``."""

    shift: float
    sign: int = 1

    def eigenvalues(self, thetas: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return self.shift + self.sign / thetas

    def first_end(self, direction: int) -> int:
        return self.sign * direction


def direct(
    space: Space, A: Operator, B: Operator, B_inverse: Factor | None = None
) -> Transformation:
    """Without `B_inverse`, B is the identity."""
    if not B_inverse:
        return Transformation(space, HermitianMap((A.as_factor(space),)))
    return Transformation(space, HermitianMap((A.as_factor(space), B_inverse), B.as_factor(space)))


def shift_invert(
    space: Space,
    solve: Factor,
    shift: float,
    B: Operator,
    *,
    mass_sign: float = 1,
    sign: int = 1,
    definite: Operator | None = None,
) -> ShiftInvert:
    """T is `solve` times ``mass_sign B``, which is the inner product unless `definite` is."""
    mass = B.as_factor(space)
    if mass_sign < 0:
        mass = Factor(lambda block: -B(block), mass.cost)
    if definite:
        T = HermitianMap((mass, solve), definite.as_factor(space), is_inverse=True, includes_b=True)
    else:
        T = HermitianMap((solve,), None if B.is_identity else mass, is_inverse=True)
    return ShiftInvert(space, T, shift, sign)
