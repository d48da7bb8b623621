"""Solving with ``A - sigma B`` and with B, in the best way that the operators allow."""

import math
from dataclasses import replace
from inspect import signature
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, minres

from .._api.sizes import LEAST_ROWS_PER_PAIR
from .._automatic.prices import Prices
from .._krylov.maps import Factor
from .._krylov.ranking import Ranking
from .._linalg import factorization
from .._linalg.csr import Csr
from .._linalg.factorization import Solve, cholesky, columns_per_solve, dense_cholesky, dense_lu, lu
from .._operators.inverse import solving_factor
from .._operators.operator import DenseOperator, Operator, SparseOperator
from .._types import DOUBLE_EPS, Array, DType, epsilon, working_type
from .pencil import Pencil
from .signs import signs_beside

#: Up to this size, no factorisation costs much more than finding out its price.
ALWAYS_CHEAP = 400
# An opaque operator up to this size is written out and factorised, for as many products.
_LARGEST_WRITTEN_OUT = 3000
# The diagonal is moved by this share of itself, so that no value is nearer to the shift than
# rounding can tell. If the matrix is singular all the same, each attempt moves it this much farther.
_NUDGE, _RETREAT, _ATTEMPTS = 32 * DOUBLE_EPS, 100, 6
# Hardly any pivot leaves the diagonal below this threshold, which halves the fill of an indefinite
# matrix. If that gives a backward error above the second figure, rows are pivoted in full.
_BOLD_PIVOTS, _SLOPPY = 1e-6, 1e-10
# MINRES loses orthogonality, so it may need this many times n steps.
_STEPS_PER_ROW = 20
# Below this size, CHOLMOD saves less than it costs to find out whether a matrix is definite.
_LEAST_FOR_CHOLMOD = 1500
# Two random vectors may show this many times too little of an asymmetry.
_MARGIN = 10
# Enough rows to place a median.
_SAMPLED_ROWS = 100
# SciPy 1.12 renamed it.
_TOLERANCE = "rtol" if "rtol" in signature(minres).parameters else "tol"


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


def for_solves(pencil: Pencil) -> Pencil:
    """In double precision and with known entries, unless that is needless or too dear."""
    space = pencil.space
    if pencil.shifted_inverse or (not pencil.has_entries and space.n > _LARGEST_WRITTEN_OUT):
        return pencil
    A, B = (
        op if op.is_explicit else DenseOperator(op.name, op(space.identity()).copy())
        for op in (pencil.A, pencil.B)
    )
    dtype = working_type(space.dtype, np.float64)
    if pencil.has_entries and dtype == space.dtype:
        return pencil
    v0 = None if pencil.v0 is None else pencil.v0.astype(dtype)
    return replace(pencil, A=A, B=B, space=replace(space, dtype=dtype), v0=v0)


def shifted_solver(pencil: Pencil, sigma: float, side: int) -> ShiftedSolver:
    """Eigenvalues that lie on `sigma` are put on this `side` of it."""
    space = pencil.space
    if pencil.shifted_inverse:
        inverse, factor = pencil.shifted_inverse
        given = inverse.as_factor(space)
        solve = given if factor == 1 else Factor(lambda block: factor * given.function(block))
        return ShiftedSolver(solve, sigma)
    if not pencil.has_entries:
        # MINRES would overlook an eigenvector at the shift, since it finds no part along it.
        shift = sigma - side * pencil.blur(sigma) * epsilon(space.dtype) ** -0.25
        sizes = pencil.probe.light_rows[1], pencil.probe.norms[0]
        return ShiftedSolver(Factor(_by_minres(pencil, shift)), shift, *sizes)
    _require_hermitian_a(pencil)
    build = _SparseShift if pencil.is_sparse else _DenseShift
    shifted = build(pencil, sigma)
    for attempt in range(_ATTEMPTS):
        if solve_block := shifted.factorized(side * _NUDGE * _RETREAT**attempt):
            width = columns_per_solve(solve_block)
            return ShiftedSolver(
                solving_factor(solve_block, space, shifted.dtype),
                sigma,
                shifted.row_size,
                shifted.mass_size,
                width,
            )
    raise ValueError(
        "A - sigma M is singular for every sigma, so A and M share a null vector. Remove the "
        "unknowns that appear in neither."
    )


def _require_hermitian_a(pencil: Pencil) -> None:
    """A factorisation may read one triangle only, and the recurrence would be none the wiser."""
    space = pencil.space
    vectors = space.random(2)
    images = pencil.A(vectors.copy())
    gram, size = space.gram(vectors, images), space.norms(images)[0]
    pencil.require_hermitian(
        abs(gram[0, 1] - gram[1, 0].conjugate()) * _MARGIN / size if size else 0
    )


class _Shift:
    """``A - sigma B`` in double precision."""

    def __init__(self, pencil: Pencil, sigma: float, diagonals: tuple[Array, Array]) -> None:
        self._pencil, self._sigma = pencil, sigma
        self.dtype = pencil.space.dtype
        stiffness, mass = (np.abs(diagonal) for diagonal in diagonals)
        self._sizes = stiffness + abs(sigma) * mass
        if not self._sizes.all():  # then what links a row to the others must speak for it
            links = self._row_sums()
            self._sizes = np.where(
                self._sizes > 0, self._sizes, np.where(links > 0, links, links.max() or 1.0)
            )
        self.row_size, self.mass_size = _typical(self._sizes), float(mass.max()) or 1.0

    def _row_sums(self) -> Array:
        raise NotImplementedError


class _SparseShift(_Shift):
    def __init__(self, pencil: Pencil, sigma: float) -> None:
        A, B, n = pencil.A, pencil.B, pencil.space.n
        matrices = [
            op.matrix if isinstance(op, SparseOperator) else Csr.from_diagonal(np.ones(n))
            for op in (A, B)
        ]
        self._matrix = matrices[0].in_precision(np.dtype(float))
        self._on_diagonal = -sigma * B.is_identity
        if sigma and not B.is_identity:
            self._matrix = self._matrix.plus(-sigma, matrices[1].in_precision(np.dtype(float)))
        super().__init__(pencil, sigma, (np.broadcast_to(A.diagonal, n), B.diagonal))
        self.dtype = self._matrix.values.dtype

    def _row_sums(self) -> Array:
        return self._matrix.absolute().scipy @ np.ones(self._matrix.columns)

    def factorized(self, nudge: float) -> Solve | None:
        """None if it is singular, with its diagonal moved by this share."""
        matrix = self._matrix.plus_diagonal(self._on_diagonal + nudge * self._sizes)
        if self._may_be_definite(matrix) and (solve := cholesky(matrix.scipy)):
            return solve
        solve = lu(matrix, _BOLD_PIVOTS, is_hermitian=True)
        if (
            solve
            and not factorization.is_definite(solve)
            and not self._backward_error(solve, matrix) <= _SLOPPY
        ):
            return lu(matrix, 1.0)
        return solve

    def _may_be_definite(self, matrix: Csr) -> bool:
        if matrix.columns < _LEAST_FOR_CHOLMOD or not factorization.cholmod():
            return False
        if not (matrix.diagonal.real > 0).all():
            return False
        return self._sigma <= 0 or bool(signs_beside(self._pencil, self._sigma)[0] >= 0)

    def _backward_error(self, solve: Solve, matrix: Csr) -> float:
        trial = self._pencil.space.random(1).astype(self.dtype)
        answer = solve(trial)
        sizes = matrix.absolute() @ np.full(answer.shape, np.abs(answer).max())
        return float((np.abs(matrix @ answer - trial) / sizes).max())


class _DenseShift(_Shift):
    def __init__(self, pencil: Pencil, sigma: float) -> None:
        n, is_standard = pencil.space.n, pencil.B.is_identity
        self._matrix = _dense_copy(pencil.A, pencil.space.dtype)
        mass = None if is_standard else _dense_copy(pencil.B, pencil.space.dtype)
        diagonals = self._matrix.diagonal().copy(), np.ones(1) if mass is None else mass.diagonal()
        if mass is None:
            self._matrix.flat[:: n + 1] -= sigma
        elif sigma:
            self._matrix -= sigma * mass
        super().__init__(pencil, sigma, diagonals)

    def _row_sums(self) -> Array:
        return np.abs(self._matrix).sum(axis=1)

    def factorized(self, nudge: float) -> Solve | None:
        self._matrix.flat[:: len(self._matrix) + 1] += nudge * self._sizes
        return dense_lu(self._matrix)


def _typical(sizes: Array) -> float:
    sample = np.sort(sizes[:: len(sizes) // _SAMPLED_ROWS + 1])
    return float(sample[len(sample) // 2]) if len(sample) else 0.0


def _dense_copy(operator: Operator, dtype: DType) -> Array:
    assert isinstance(operator, SparseOperator | DenseOperator)
    return np.array(operator.entries if operator.is_dense else operator.entries.toarray(), dtype)


def mass_inverse(pencil: Pencil, ranking: Ranking) -> Factor | None:
    """That of B, if it is at hand or worth its price. None too if B is singular."""
    space, B = pencil.space, pencil.B
    # An inverse of B costs the small values digits, which a search of the whole space keeps.
    if ranking.sides and space.n < LEAST_ROWS_PER_PAIR * pencil.k:
        return None
    if pencil.B_inverse:
        return pencil.B_inverse.as_factor(space)
    if not B.is_explicit or not (B.diagonal > 0).all():
        return None
    if B.is_diagonal:
        return SparseOperator("Minv", Csr.from_diagonal(1 / B.diagonal)).as_factor(space)
    dtype = working_type(B.dtype, np.float64)
    if isinstance(B, DenseOperator):
        solve = dense_cholesky(B.entries.astype(dtype))
    elif isinstance(B, SparseOperator) and (space.n <= ALWAYS_CHEAP or _pays(pencil, ranking)):
        solve = cholesky(B.matrix.in_precision(dtype).scipy)
    else:
        solve = None
    return solving_factor(solve, space, dtype) if solve else None


def _pays(pencil: Pencil, ranking: Ranking) -> bool:
    """Towards zero, a factorisation of a definite A does far more good than one of B."""
    A = pencil.A
    if ranking.sides and A.is_explicit:
        low, high = ranking.sides
        if (low and (A.diagonal > 0).all()) or (high and (A.diagonal < 0).all()):
            return False
    prices = pencil.prices if pencil.is_sparse else Prices.of(pencil.space, [pencil.B], pencil.k)
    return prices.factorizes_first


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
