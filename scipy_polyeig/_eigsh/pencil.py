"""The problem of a call, and what comes back from a search in it."""

from dataclasses import dataclass

import numpy as np

from .._linalg.vector_space import Space
from .._operators.operator import Operator
from .._types import Array

#: SciPy's default for few pairs. An update of the iteration is worth at least so many steps.
LEAST_NCV = 20


@dataclass(frozen=True, eq=False)
class Pencil:
    """``A x = lam B x``. B is SciPy's M, or its A in the buckling mode."""

    A: Operator
    B: Operator
    space: Space
    #: Estimates for B and A.
    norms: Array
    #: How far rounding in the entries or the products may move an eigenvalue.
    blur: float
    #: The same for rounding in the precision of `space` alone.
    rounding: float
    tol: float
    #: The work that is allowed, as the Lanczos steps that ARPACK could take.
    steps: int
    v0: Array | None
    #: The user's Minv, and OPinv with the factor that it needs.
    B_inverse: Operator | None
    shifted_inverse: tuple[Operator, float] | None

    def norm_at(self, values: Array) -> Array:
        return self.norms[1] + np.abs(values) * self.norms[0]

    @property
    def has_entries(self) -> bool:
        return self.A.is_explicit and self.B.is_explicit


@dataclass(frozen=True, eq=False)
class Found:
    """B-orthonormal eigenpairs, in no particular order."""

    values: Array
    vectors: Array
    converged: Array

    def __getitem__(self, index: Array) -> "Found":
        return Found(self.values[index], self.vectors[:, index], self.converged[index])

    def __add__(self, other: "Found") -> "Found":
        return Found(
            np.concatenate([self.values, other.values]),
            np.hstack([self.vectors, other.vectors]),
            np.concatenate([self.converged, other.converged]),
        )
