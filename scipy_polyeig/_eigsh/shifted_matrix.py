"""Forming ``A - sigma B`` from known entries in double precision, and factorising it."""

import numpy as np

from .._factors import factorization
from .._factors.factorization import Solve, cholesky, dense_lu, is_definite, lu
from .._linalg.csr import Csr
from .._operators.operator import DenseOperator, Operator, csr_of
from .._problem.probe import SAMPLE_SIZE
from .._types import Array, DType
from .pencil import Pencil
from .signs import signs_beside

# Hardly any pivot leaves the diagonal below this threshold, which halves the fill of an indefinite
# matrix. The polish wins back the lost digits, up to a backward error of the second figure.
_BOLD_PIVOTS, _MOST_ERROR = 1e-6, 1e-10
# Below this size, CHOLMOD saves less than it costs to find out whether a matrix is definite.
_LEAST_FOR_CHOLMOD = 1500


class ShiftedMatrix:
    def __init__(self, pencil: Pencil, sigma: float, dtype: DType) -> None:
        self._pencil, self._sigma, self.dtype = pencil, sigma, dtype
        masses = np.abs(pencil.B.diagonal)
        sizes = np.broadcast_to(np.abs(pencil.A.diagonal) + abs(sigma) * masses, pencil.space.n)
        if not sizes.all():  # then what links a row to the others must speak for it
            links = pencil.A.absolute_row_sums + abs(sigma) * pencil.B.absolute_row_sums
            sizes = np.where(sizes > 0, sizes, np.where(links > 0, links, links.max() or 1.0))
        sample = np.sort(sizes[:: len(sizes) // SAMPLE_SIZE + 1])
        #: That of each row, of a typical one, and of B.
        self._sizes, self.row_size = sizes, float(sample[len(sample) // 2])
        self.mass_size = float(masses.max()) or 1.0

    @staticmethod
    def of(pencil: Pencil, sigma: float) -> "ShiftedMatrix":
        return (_Sparse if pencil.is_sparse else _Dense)(pencil, sigma)

    def factorized(self, nudge: float) -> Solve | None:
        """None if it is singular, with its diagonal raised by this share of each row."""
        raise NotImplementedError


class _Sparse(ShiftedMatrix):
    def __init__(self, pencil: Pencil, sigma: float) -> None:
        self._matrix = _as_csr(pencil.A, pencil.space.n)
        if sigma and not pencil.B.is_identity:
            self._matrix = self._matrix.plus(-sigma, _as_csr(pencil.B, pencil.space.n))
        super().__init__(pencil, sigma, self._matrix.values.dtype)

    def factorized(self, nudge: float) -> Solve | None:
        shift = self._sigma * self._pencil.B.is_identity
        matrix = self._matrix.plus_diagonal(nudge * self._sizes - shift)
        if self._is_for_cholmod(matrix) and (solve := cholesky(matrix.scipy)):
            return solve
        if 2 * len(matrix.values) < matrix.columns**2:  # else there is no fill to save
            solve = lu(matrix, _BOLD_PIVOTS, is_hermitian=True)
            if not solve or is_definite(solve) or _backward_error(solve, matrix) <= _MOST_ERROR:
                return solve
        return lu(matrix, 1.0, is_hermitian=True)

    def _is_for_cholmod(self, matrix: Csr) -> bool:
        if matrix.columns < _LEAST_FOR_CHOLMOD or not factorization.cholmod():
            return False
        if not (matrix.diagonal.real > 0).all():
            return False
        return self._sigma <= 0 or bool(signs_beside(self._pencil, self._sigma)[0] >= 0)


class _Dense(ShiftedMatrix):
    def __init__(self, pencil: Pencil, sigma: float) -> None:
        super().__init__(pencil, sigma, pencil.space.dtype)
        self._matrix = _dense_copy(pencil.A, pencil)
        if pencil.B.is_identity:
            self._matrix.flat[:: pencil.space.n + 1] -= sigma
        elif sigma:
            self._matrix -= sigma * _dense_copy(pencil.B, pencil)

    def factorized(self, nudge: float) -> Solve | None:
        self._matrix.flat[:: len(self._matrix) + 1] += nudge * self._sizes
        return dense_lu(self._matrix)


def _backward_error(solve: Solve, matrix: Csr) -> float:
    """Row by row, or a penalty would hide the errors of all the others."""
    trial = np.cos(np.arange(matrix.columns) ** 2.0)[:, None].astype(matrix.values.dtype)
    with np.errstate(all="ignore"):  # a NaN fails the test
        answer = solve(trial)
        sizes = matrix.absolute() @ np.full(answer.shape, np.abs(answer).max())
        return float((np.abs(matrix @ answer - trial) / sizes).max())


def _as_csr(operator: Operator, n: int) -> Csr:
    return csr_of(operator, n).in_precision(np.dtype(float))


def _dense_copy(operator: Operator, pencil: Pencil) -> Array:
    if isinstance(operator, DenseOperator):
        return np.array(operator.entries, pencil.space.dtype)
    return _as_csr(operator, pencil.space.n).scipy.toarray().astype(pencil.space.dtype)
