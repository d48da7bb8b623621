"""An M that is the exact inverse of the problem beside its wanted end, as a transformation."""

import numpy as np

from .._factors.substitution import Substitution
from .._krylov.maps import Factor
from .._linalg import blocks
from .._linalg.csr import Csr
from .._operators.operator import SparseOperator
from .._operators.user_preconditioner import UserPreconditioner
from .._transforms.pencil import ShiftInvert, shift_invert
from .._transforms.quadratic import quadratic_shift_invert
from .._transforms.solving import solving_factor
from .._types import Array
from .canonical import Problem
from .units import Units


def can_be_inverted(problem: Problem) -> bool:
    """At an outer end of a quadratic, M lies outside the gap, and gives no inner product."""
    return problem.is_pencil or (problem.kind == "quadratic" and problem.signs[0] > 0)


def inverted(
    problem: Problem, m: UserPreconditioner, t: float, factor: float, units: Units | None = None
) -> ShiftInvert:
    """``factor * m`` is the inverse of ``-G(t)``, but for `units` that it knows nothing of."""
    assert m.inverts
    space, operators, inverse = problem.space, problem.operators, m.inverts
    shift = problem.direction * t

    def apply(block: Array) -> Array:
        m.operator.count(block.shape[1])
        solved = inverse.matmat(units.from_user(block) if units else block)
        solved = units.from_user(solved) if units else solved
        with np.errstate(over="ignore"):  # the caller looks at the result
            return blocks.as_block(solved if factor == 1 else factor * solved, block.dtype)

    solve = Factor(apply)
    if isinstance(inverse.factors, Substitution) and not units:
        factors = inverse.factors.times(factor)
        solve = solving_factor(factors, space, inverse.dtype, m.operator.count)
    if problem.is_pencil:
        return shift_invert(
            space, solve, shift, operators[0], mass_sign=problem.signs[0], sign=problem.direction
        )
    own = inverse.matrix.tocsr()
    matrix = Csr(own.indptr, own.indices, own.data / factor, own.shape[1])
    definite = SparseOperator("M", units.scaled(matrix) if units else matrix)
    return quadratic_shift_invert(space, solve, shift, operators, definite, shift)


def recognised(problem: Problem, m: UserPreconditioner, hint: float | None) -> ShiftInvert | None:
    """Any other inverse would lead to eigenvectors too, but maybe not to the wanted ones."""
    if m.inverts is None or not can_be_inverted(problem):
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
            return inverted(problem, m, shift, factor, units)
    return None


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
