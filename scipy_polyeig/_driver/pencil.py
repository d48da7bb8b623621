"""The problem of a call, and what comes back from a search in it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._linalg.space import Space, reciprocal
from .._operators.conversion import hermitian_part
from .._operators.operator import Operator, SparseOperator
from .._operators.user_preconditioner import UserPreconditioner
from .._problem.coefficients import not_hermitian
from .._problem.probe import Probe, probe_operators, tolerated_asymmetry
from .._rounding import IN_A_STEP, IN_A_VALUE
from .._types import DOUBLE_EPS, Array, epsilon
from .call import Call
from .costs import Costs
from .options import Options
from .wanted import Wanted

#: SciPy's default for few pairs. An update of the iteration is worth at least so many steps.
LEAST_NCV = 20


@dataclass(frozen=True, eq=False)
class Pencil:
    """``A x = lam B x``. B is SciPy's M, or its A in the buckling mode."""

    A: Operator
    B: Operator
    space: Space
    k: int
    #: The rounding unit of the entries, which may be coarser than that of `space`.
    eps: float
    tol: float
    ncv: int
    #: The work that is allowed, as the Lanczos steps that ARPACK could take.
    steps: int
    v0: Array | None
    #: The user's Minv, and OPinv with the factor that it needs.
    B_inverse: Operator | None
    shifted_inverse: tuple[Operator, float] | None

    @property
    def has_entries(self) -> bool:
        return self.A.is_explicit and self.B.is_explicit

    @property
    def is_sparse(self) -> bool:
        return all(op.is_identity or isinstance(op, SparseOperator) for op in (self.A, self.B))

    @cached_property
    def costs(self) -> Costs:
        """Of a sparse pencil. They cost some twenty products, so easy calls never ask."""
        return Costs.of(self.space, [self.B, self.A], self.k)

    @cached_property
    def probe(self) -> Probe:
        """Of B and A. Easy calls never ask for this either."""
        probe = probe_operators(self.space, [self.B, self.A])
        if probe.not_hermitian and probe.asymmetry > self.tolerated_asymmetry:
            raise not_hermitian(probe.not_hermitian[-1])
        return probe

    @cached_property
    def call(self) -> Call:
        """As the iteration and the slices take it, but for its options."""
        operators, probe, nothing = [self.B, self.A], self.probe, np.empty((self.space.n, 0))
        if self.has_entries and probe.is_inexact:  # which would keep true residuals up
            operators = [hermitian_part(operator) for operator in operators]
            probe = probe_operators(self.space, operators)
        m = None
        if self.B_inverse and not self.has_entries:
            m = UserPreconditioner(self.B_inverse, self.space.ranks)
        options = Options(tol=0.0)
        return Call("pencil", operators, probe, options, nothing, nothing, m, not m).renumbered()

    @property
    def tolerated_asymmetry(self) -> float:
        return tolerated_asymmetry(self.eps, self.tol)

    def require_hermitian(self, asymmetry: float = np.inf) -> None:
        """If a recurrence has shown so much `asymmetry`, find out whether A or B is to blame."""
        if not asymmetry <= self.tolerated_asymmetry:
            _ = self.probe

    def error_bound(self, centre: float) -> float:
        """How far rounding in the products may move an eigenvalue near `centre`."""
        eps = self.probe.eps
        # In single precision, so many units would put values on sigma that plainly are not.
        multiple = IN_A_VALUE if eps == DOUBLE_EPS else IN_A_STEP
        return multiple * self.rounding(centre) * eps / epsilon(self.space.dtype)

    def rounding(self, centre: float) -> float:
        """One unit of that, in the precision of `space`."""
        scale = self.probe.light_rows[1] * reciprocal(self.probe.norms[0])
        return epsilon(self.space.dtype) * (float(scale) + abs(centre))


@dataclass(frozen=True, eq=False)
class Found:
    """B-orthonormal eigenpairs, in no particular order."""

    values: Array
    vectors: Array
    converged: Array

    def __getitem__(self, index: Array) -> "Found":
        return Found(self.values[index], self.vectors[:, index], self.converged[index])

    def best(self, wanted: Wanted) -> "Found":
        """The wanted ones among them, the most wanted first."""
        return self[wanted.best(self.values)]

    def __add__(self, other: "Found") -> "Found":
        return Found(
            np.concatenate([self.values, other.values]),
            np.hstack([self.vectors, other.vectors]),
            np.concatenate([self.converged, other.converged]),
        )
