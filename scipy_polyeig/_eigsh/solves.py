"""Solving with ``A - sigma B``, in the best way that the operators allow."""

from functools import partial
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, minres

from .._linalg import blocks
from .._linalg.factorization import Solve, columns_per_solve, dense_lu, lu
from .._linalg.vector_space import Space
from .._operators.operator import DenseOperator, Operator, SparseOperator
from .._types import DOUBLE_EPS, Array, DType, epsilon, working_type
from .pencil import Pencil
from .two_sided import NARROWEST

# An opaque operator up to this size is written out and factorised, for as many products.
_LARGEST_WRITTEN_OUT = 3000
# Each attempt moves a shift that is an eigenvalue this many times farther from it.
_RETREAT, _ATTEMPTS = 100, 6
# Hardly any pivot leaves the diagonal below this threshold, which halves the fill of an indefinite
# matrix. If that gives a backward error above the second figure, rows are pivoted in full.
_BOLD_PIVOTS, _SLOPPY = 1e-6, 1e-10
# MINRES loses orthogonality, so it may need this many times n steps.
_STEPS_PER_ROW = 20
# So many columns share a pass over dense factors.
_DENSE_WIDTH = 4
# SciPy 1.12 renamed it.
_TOLERANCE = "rtol" if "rtol" in signature(minres).parameters else "tol"


class ShiftedSolver(NamedTuple):
    #: Good enough to build a Krylov space, and as good as can be had.
    quick: Solve
    exact: Solve
    #: sigma, or a point beside it if that is an eigenvalue.
    shift: float
    #: How many columns are best solved at once.
    width: int = NARROWEST


def shifted_solver(pencil: Pencil, sigma: float) -> ShiftedSolver:
    if pencil.shifted_inverse:
        inverse, factor = pencil.shifted_inverse

        def given(block: Array) -> Array:
            return factor * inverse(block.copy())

        return ShiftedSolver(given, given, sigma)
    if not pencil.has_entries and pencil.space.n > _LARGEST_WRITTEN_OUT:
        # MINRES would overlook an eigenvector at the shift, since it finds no part along it.
        shift = sigma + pencil.blur * epsilon(pencil.space.dtype) ** -0.25
        solve = _by_minres(pencil, shift)
        return ShiftedSolver(solve, solve, shift)
    A, B = (_entries(pencil, operator) for operator in (pencil.A, pencil.B))
    nudges = (pencil.rounding or DOUBLE_EPS) * _RETREAT ** np.arange(_ATTEMPTS)
    # SuperLU may fail badly on a matrix whose very pattern is singular.
    is_full = (A.diagonal() != sigma * B.diagonal()).all()
    for shift in [sigma] * bool(is_full) + (sigma + nudges).tolist():
        if solver := _by_factors(A - shift * B, shift, pencil.space):
            return solver
    raise ValueError(
        "A - sigma M is singular for every sigma, so A and M share a null vector. Remove the "
        "unknowns that appear in neither."
    )


def _by_factors(matrix: Any, shift: float, space: Space) -> ShiftedSolver | None:
    """None if `matrix` is singular."""
    if not sp.issparse(matrix):
        if not (dense := dense_lu(np.asarray(matrix))):
            return None
        typed = partial(_in_type, dense, matrix.dtype)
        return ShiftedSolver(typed, typed, shift, _DENSE_WIDTH)
    matrix = sp.csr_matrix(matrix)
    solve = lu(matrix, _BOLD_PIVOTS)
    if solve and not _backward_error(solve, matrix, space) <= _SLOPPY:
        solve = lu(matrix, 1.0)
    if not solve:
        return None
    quick, exact = (
        partial(_in_type, f, matrix.dtype) for f in (solve, partial(_refined, solve, matrix))
    )
    return ShiftedSolver(quick, exact, shift, columns_per_solve(solve))


def _in_type(solve: Solve, dtype: DType, block: Array) -> Array:
    return blocks.as_block(solve(block.astype(dtype, copy=False)), block.dtype)


def _backward_error(solve: Solve, matrix: Any, space: Space) -> float:
    trial = space.random(1).astype(matrix.dtype)
    answer = solve(trial)
    sizes = abs(matrix) @ np.full(answer.shape, np.abs(answer).max())
    return float((np.abs(matrix @ answer - trial) / sizes).max())


def _refined(solve: Solve, matrix: Any, block: Array) -> Array:
    """Wins back the digits that bold pivots have cost, unless the matrix is all but singular."""
    answer = solve(block)
    correction = solve(block - matrix @ answer)
    is_small = np.abs(correction).max(axis=0) < 0.1 * np.abs(answer).max(axis=0)
    return answer + correction * is_small


def _entries(pencil: Pencil, operator: Operator) -> Any:
    """In double precision."""
    space, dtype = pencil.space, working_type(pencil.space.dtype, np.float64)
    if operator.is_identity:
        return sp.identity(space.n, dtype, "csr")
    if isinstance(operator, SparseOperator | DenseOperator):
        return operator.entries.astype(dtype)
    return operator(space.identity()).astype(dtype)


def _by_minres(pencil: Pencil, shift: float) -> Solve:
    """A complex Hermitian matrix is a real symmetric one on the real and imaginary parts."""
    space, A, B = pencil.space, pencil.A, pencil.B
    real = np.dtype(space.dtype.char.lower())

    def multiply(vector: Array) -> Array:
        column = np.ascontiguousarray(vector, real).view(space.dtype)[:, None]
        return (-shift * B(column.copy()) + A(column.copy()))[:, 0].view(real)

    size = space.n * space.dtype.itemsize // real.itemsize
    operator = LinearOperator((size, size), multiply, dtype=real)

    def solve_one(column: Array) -> Array:
        options = {_TOLERANCE: epsilon(real), "maxiter": _STEPS_PER_ROW * space.n}
        answer, failure = minres(operator, column.copy().view(real), **options)
        if failure:
            raise ValueError(
                "sigma is inside the spectrum, and products alone did not solve with A - sigma M. "
                "Pass A and M as matrices, or pass OPinv."
            )
        return answer.astype(real).view(space.dtype)

    return lambda block: np.column_stack([solve_one(column) for column in block.T])
