"""Solving with ``A - sigma B``, in the best way that the operators allow."""

import math
from dataclasses import replace
from inspect import signature
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, minres

from .._lanczos.maps import Factor
from .._linalg import cholmod
from .._linalg.csr import Csr
from .._linalg.factorize import Solve, cholesky, columns_per_solve, dense_lu, lu
from .._linalg.inertia import LARGEST_DENSE
from .._operators.operator import DenseOperator, Operator, csr_of
from .._problem.probe import SAMPLE_SIZE
from .._problem.problem import Problem
from .._problem.shift_invert import solving_factor
from .._rounding import IN_A_SUM, LEAST_ROW
from .._types import DOUBLE_EPS, Array, DType, epsilon, working_type
from .._which import Nearest
from .call import Call
from .signs import error_bound, signs_beside

# The diagonal is moved by this share of itself, so that no value is nearer to the shift than
# rounding can tell. A matrix that is singular even so gets a far larger share.
_NUDGES = IN_A_SUM * DOUBLE_EPS, DOUBLE_EPS**0.75
# MINRES loses orthogonality, so it may need this many times n steps.
_STEPS_PER_ROW = 20
# Two random vectors may show this many times too little of an asymmetry.
_MARGIN = 10
# SciPy 1.12 renamed it.
_TOLERANCE = "rtol" if "rtol" in signature(minres).parameters else "tol"
# The polish wins back the digits that a backward error of this size costs.
_MOST_ERROR = 1e-10


class ShiftedSolver(NamedTuple):
    solve: Factor
    #: sigma, or a point beside it.
    shift: float
    #: The sizes of a typical row of ``A - sigma B``, or 0 if that is not known, and of B.
    row_size: float = 0.0
    mass_size: float = 1.0
    #: How many columns are best solved at once.
    width: int = 1

    @property
    def scale(self) -> float:
        """That of the eigenvalues, as rounding sees it."""
        return (self.row_size / self.mass_size + abs(self.shift)) or math.ulp(0)


def for_solves(call: Call[Nearest]) -> Call[Nearest]:
    """In double precision and with known entries, unless that is needless or too expensive."""
    pencil, settings, space = call.problem, call.settings, call.problem.space
    if settings.shifted_inverse or (not pencil.has_entries and space.n > LARGEST_DENSE):
        return call
    A, B = (
        op if op.is_explicit else DenseOperator(op.name, op(space.identity()).copy())
        for op in (pencil.A, pencil.B)
    )
    dtype = working_type(space.dtype, np.float64)
    if pencil.has_entries and dtype == space.dtype:
        return call
    pencil = replace(pencil, operators=[B, A], space=replace(space, dtype=dtype), probed=None)
    return replace(call, problem=pencil, settings=replace(settings, X=settings.X.astype(dtype)))


def shifted_solver(call: Call[Nearest], sigma: float, side: int) -> ShiftedSolver:
    """Eigenvalues that lie on `sigma` are put on this `side` of it."""
    pencil, space = call.problem, call.problem.space
    if call.settings.shifted_inverse:
        inverse, factor = call.settings.shifted_inverse
        given = inverse.as_factor(space)
        solve = given if factor == 1 else Factor(lambda block: factor * given.function(block))
        return ShiftedSolver(solve, sigma)
    if not pencil.has_entries:
        # MINRES would overlook an eigenvector at the shift, since it finds no part along it.
        shift = sigma - side * error_bound(pencil, sigma) * epsilon(space.dtype) ** -0.25
        sizes = pencil.probe.light_rows[1], pencil.probe.norms[0]
        return ShiftedSolver(Factor(_by_minres(pencil, shift)), shift, *sizes)
    _require_hermitian_a(pencil)
    shifted = _ShiftedMatrix.of(pencil, sigma)
    for nudge in _NUDGES:
        if factors := shifted.factorized(side * nudge):
            solve, width = solving_factor(factors, space, shifted.dtype), columns_per_solve(factors)
            return ShiftedSolver(solve, sigma, shifted.row_size, shifted.mass_size, width)
    raise ValueError(
        "A - sigma M is singular for every sigma, so A and M share a null vector. Remove the "
        "unknowns that appear in neither."
    )


def _require_hermitian_a(pencil: Problem) -> None:
    """A factorisation may read one triangle only, and the recurrence would be none the wiser."""
    space = pencil.space
    vectors = space.random(2)
    images = pencil.A(vectors.copy())
    gram, size = space.gram(vectors, images), space.norms(images)[0]
    pencil.require_hermitian(
        abs(gram[0, 1] - gram[1, 0].conjugate()) * _MARGIN / size if size else 0
    )


def _by_minres(pencil: Problem, shift: float) -> Solve:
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


class _ShiftedMatrix:
    """``A - sigma B`` from known entries, in double precision."""

    def __init__(self, pencil: Problem, sigma: float, dtype: DType) -> None:
        self._pencil, self._sigma, self.dtype = pencil, sigma, dtype
        masses = np.abs(pencil.B.diagonal)
        sizes = np.broadcast_to(np.abs(pencil.A.diagonal) + abs(sigma) * masses, pencil.space.n)
        if not sizes.all():  # then what links a row to the others must speak for it
            links = pencil.A.absolute_row_sums + abs(sigma) * pencil.B.absolute_row_sums
            sizes = np.where(sizes > 0, sizes, np.where(links > 0, links, links.max() or 1.0))
        sizes = np.maximum(sizes, LEAST_ROW * sizes.max())
        sample = np.sort(sizes[:: len(sizes) // SAMPLE_SIZE + 1])
        #: That of each row, of a typical one, and of B.
        self._sizes, self.row_size = sizes, float(sample[len(sample) // 2])
        self.mass_size = float(masses.max()) or 1.0

    @staticmethod
    def of(pencil: Problem, sigma: float) -> "_ShiftedMatrix":
        return (_Sparse if pencil.is_sparse else _Dense)(pencil, sigma)

    def factorized(self, nudge: float) -> Solve | None:
        """None if it is singular, with its diagonal raised by this share of each row."""
        raise NotImplementedError


class _Sparse(_ShiftedMatrix):
    def __init__(self, pencil: Problem, sigma: float) -> None:
        self._matrix = _as_csr(pencil.A, pencil.space.n)
        if sigma and not pencil.B.is_identity:
            self._matrix = self._matrix.plus(-sigma, _as_csr(pencil.B, pencil.space.n))
        super().__init__(pencil, sigma, self._matrix.values.dtype)

    def factorized(self, nudge: float) -> Solve | None:
        shift = self._sigma * self._pencil.B.is_identity
        matrix = self._matrix.plus_diagonal(nudge * self._sizes - shift)
        if self._is_for_cholmod(matrix) and (solve := cholesky(matrix.scipy)):
            return solve
        return lu(matrix, _MOST_ERROR, is_hermitian=True)

    def _is_for_cholmod(self, matrix: Csr) -> bool:
        if matrix.columns < cholmod.LEAST_SIZE or not cholmod.library():
            return False
        if not (matrix.diagonal.real > 0).all():
            return False
        return self._sigma <= 0 or bool(signs_beside(self._pencil, self._sigma)[0] >= 0)


class _Dense(_ShiftedMatrix):
    def __init__(self, pencil: Problem, sigma: float) -> None:
        super().__init__(pencil, sigma, pencil.space.dtype)
        self._matrix = _dense_copy(pencil.A, pencil)
        if pencil.B.is_identity:
            self._matrix.flat[:: pencil.space.n + 1] -= sigma
        elif sigma:
            self._matrix -= sigma * _dense_copy(pencil.B, pencil)

    def factorized(self, nudge: float) -> Solve | None:
        self._matrix.flat[:: len(self._matrix) + 1] += nudge * self._sizes
        return dense_lu(self._matrix)


def _as_csr(operator: Operator, n: int) -> Csr:
    return csr_of(operator, n).in_precision(np.dtype(float))


def _dense_copy(operator: Operator, pencil: Problem) -> Array:
    if isinstance(operator, DenseOperator):
        return np.array(operator.entries, pencil.space.dtype)
    return _as_csr(operator, pencil.space.n).scipy.toarray().astype(pencil.space.dtype)
