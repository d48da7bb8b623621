"""Solving with ``A - sigma B``, in the best way that the operators allow."""

from inspect import signature
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, minres

from .._linalg import blocks
from .._linalg.factorization import Solve, columns_per_solve, dense_lu, lu
from .._operators.operator import DenseOperator, Operator, SparseOperator
from .._types import DOUBLE_EPS, Array, epsilon, working_type
from .pencil import Pencil

# An opaque operator up to this size is written out and factorised, for as many products.
_LARGEST_WRITTEN_OUT = 3000
# Each attempt moves a shift that is an eigenvalue this many times farther from it.
_RETREAT, _ATTEMPTS = 100, 6
# A solve whose backward error is above this many rounding units is refined.
_SLOPPY = 200
# MINRES loses orthogonality, so it may need this many times n steps.
_STEPS_PER_ROW = 20
# Two columns show whether a value is repeated, at the least cost where they share nothing.
_NARROWEST, _DENSE_WIDTH = 2, 4
# SciPy 1.12 renamed it.
_TOLERANCE = "rtol" if "rtol" in signature(minres).parameters else "tol"


class ShiftedSolver(NamedTuple):
    solve: Solve
    #: sigma, or a point beside it if that is an eigenvalue.
    shift: float
    #: How many columns are best solved at once.
    width: int


def shifted_solver(pencil: Pencil, sigma: float) -> ShiftedSolver:
    dtype = pencil.space.dtype
    if pencil.shifted_inverse:
        inverse, factor = pencil.shifted_inverse
        return ShiftedSolver(lambda block: factor * inverse(block.copy()), sigma, _NARROWEST)
    if not pencil.has_entries and pencil.space.n > _LARGEST_WRITTEN_OUT:
        # MINRES would overlook an eigenvector at the shift, since it finds no part along it.
        shift = sigma + pencil.blur * epsilon(dtype) ** -0.25
        return ShiftedSolver(_by_minres(pencil, shift), shift, _NARROWEST)
    matrix, solve, shift = _factorized(pencil, sigma)
    exact = _refined(solve, matrix, pencil.space.random(1))
    return ShiftedSolver(
        lambda block: blocks.as_block(exact(block.astype(matrix.dtype, copy=False)), dtype),
        shift,
        columns_per_solve(solve) if sp.issparse(matrix) else _DENSE_WIDTH,
    )


def _factorized(pencil: Pencil, sigma: float) -> tuple[Any, Solve, float]:
    A, B = (_entries(pencil, operator) for operator in (pencil.A, pencil.B))
    nudges = (pencil.rounding or DOUBLE_EPS) * _RETREAT ** np.arange(_ATTEMPTS)
    # SuperLU may fail badly on a matrix whose very pattern is singular.
    is_full = (A.diagonal() != sigma * B.diagonal()).all()
    for shift in [sigma] * bool(is_full) + [*(sigma + nudges)]:
        matrix = A - shift * B
        matrix = sp.csr_matrix(matrix) if sp.issparse(matrix) else np.asarray(matrix)
        if solve := lu(matrix) if sp.issparse(matrix) else dense_lu(matrix):
            return matrix, solve, float(shift)
    raise ValueError(
        "A - sigma M is singular for every sigma, so A and M share a null vector. Remove the "
        "unknowns that appear in neither."
    )


def _entries(pencil: Pencil, operator: Operator) -> Any:
    """In double precision."""
    space, dtype = pencil.space, working_type(pencil.space.dtype, np.float64)
    if operator.is_identity:
        return sp.identity(space.n, dtype, "csr")
    if isinstance(operator, SparseOperator):
        return operator.matrix.scipy.astype(dtype)
    matrix = operator.matrix if isinstance(operator, DenseOperator) else operator(space.identity())
    return matrix.astype(dtype)


def _refined(solve: Solve, matrix: Any, trial: Array) -> Solve:
    """Pivots that were chosen to keep the factors sparse may cost digits, which one step wins back."""
    trial = trial.astype(matrix.dtype)
    answer = solve(trial)
    sizes = abs(matrix) @ np.ones(len(trial)) * np.abs(answer).max()
    if (np.abs(matrix @ answer - trial).T <= _SLOPPY * DOUBLE_EPS * sizes).all():
        return solve

    def refined(block: Array) -> Array:
        answer = solve(block)
        return answer + solve(block - matrix @ answer)

    return refined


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
