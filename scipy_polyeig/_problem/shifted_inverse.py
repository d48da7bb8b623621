"""Recognising an M that is the exact inverse of the problem at a shift beside its wanted end."""

from dataclasses import dataclass

import numpy as np

from .._factors.substitution import Substitution
from .._krylov.maps import Factor
from .._linalg import blocks
from .._linalg.csr import Csr
from .._linalg.vector_space import Space
from .._operators.inverse import solving_factor
from .._operators.operator import Operator, SparseOperator
from .._operators.scipy_adapter import DefiniteInverse
from .._operators.user_preconditioner import UserPreconditioner
from .._types import Array
from .canonical import Problem
from .units import Units


@dataclass(frozen=True, eq=False)
class ShiftedInverse:
    """``inv(-G(shift))``, which is positive definite. Unlike a preconditioner, it keeps a scale."""

    m: DefiniteInverse
    #: The operator whose products these solves count as.
    counter: Operator
    shift: float
    #: What M must be multiplied by, and the units that it knows nothing of.
    factor: float = 1.0
    units: Units | None = None

    @staticmethod
    def serves(problem: Problem) -> bool:
        """At an outer end of a quadratic, M lies outside the gap, and gives no inner product."""
        return problem.is_pencil or (problem.kind == "quadratic" and problem.signs[0] > 0)

    @staticmethod
    def recognised(
        m: UserPreconditioner, problem: Problem, hint: float | None
    ) -> "ShiftedInverse | None":
        """Any other inverse would lead to eigenvectors too, but maybe not to the wanted ones."""
        if m.inverts is None or not ShiftedInverse.serves(problem):
            return None
        matrix, units = m.inverts.matrix, problem.units
        vector, *images = (sample[:, :1].astype(complex) for sample in problem.probe.samples)
        vector = units.to_user(vector) if units else vector
        product, sizes = matrix @ vector, abs(matrix) @ np.abs(vector)
        sizes = np.maximum(sizes, np.finfo(float).tiny)
        # Row by row, so that huge rows cannot speak for the others.
        terms = np.hstack(images) * -problem.signs / (units.to_user(sizes) if units else sizes)
        target = (product / sizes)[:, 0]
        weights, misfit = _fit(terms, target)
        if not misfit <= problem.rounding:
            return None
        shifts = [weights[-2] / weights[-1]] if weights[-1] else []
        if not problem.is_pencil:  # with proportional damping, the weights are not unique
            shifts = [0.0, problem.direction * (hint or 0.0), *shifts]
        for shift in shifts:
            at_shift = (terms * problem.powers(np.array([shift])).T).sum(axis=1, keepdims=True)
            (factor,), misfit = _fit(at_shift, target)
            if factor * matrix.diagonal()[0].real > 0 and misfit <= problem.rounding:
                return ShiftedInverse(m.inverts, m.operator, shift, factor, units)
        return None

    def matrix(self) -> Operator:
        """``-G(shift)``, as it was factorised."""
        own = self.m.matrix.tocsr()
        matrix = Csr(own.indptr, own.indices, own.data / self.factor, own.shape[1])
        return SparseOperator("M", self.units.scaled(matrix) if self.units else matrix)

    def as_factor(self, space: Space) -> Factor:
        factors = self.m.factors
        if not isinstance(factors, Substitution) or self.units:
            return Factor(self)
        return solving_factor(factors.times(self.factor), space, self.m.dtype, self.counter.count)

    def __call__(self, block: Array) -> Array:
        """As a new block of the same type."""
        self.counter.count(block.shape[1])
        solved = self.m.matmat(self.units.from_user(block) if self.units else block)
        solved = self.units.from_user(solved) if self.units else solved
        with np.errstate(over="ignore"):  # the caller looks at the result
            return blocks.as_block(
                solved if self.factor == 1 else self.factor * solved, block.dtype
            )


def _fit(terms: Array, target: Array) -> tuple[Array, float]:
    """The real weights that bring the columns nearest to `target`, and the largest difference."""
    peaks = np.maximum(np.abs(terms).max(axis=0), np.finfo(float).tiny)
    terms, target = (
        np.vstack([terms.real, terms.imag]) / peaks,
        np.hstack([target.real, target.imag]),
    )
    if not np.isfinite(terms).all():
        return np.zeros(terms.shape[1]), np.inf
    # einsum leaves BLAS's threads asleep. A second round mends what the normal equations lose.
    inverse, weights = np.linalg.pinv(np.einsum("ij,ik->jk", terms, terms)), 0 * peaks
    for _ in range(2):
        weights += inverse @ np.einsum("ij,i->j", terms, target - (terms * weights).sum(axis=1))
    return weights / peaks, float(np.abs(target - (terms * weights).sum(axis=1)).max())
