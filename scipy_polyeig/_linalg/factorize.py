"""Sparse factorisations, by CHOLMOD or SuperLU, that solve whole blocks on the kernels."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import spilu, splu
from threadpoolctl import ThreadpoolController

from .._types import Array
from . import backend
from .blocks import real_view
from .csr import Csr, diagonal_places
from .threads import thread_count

#: Solves for a block of the matrix's own type, which is float64 or complex128.
Solve = Callable[[Array], Array]
# A diagonal pivot is safe while it is this share of its column; others would add fill.
_PIVOT_THRESHOLD = 0.01
# Elimination soon makes smaller ones from a diagonal this weak, if more than a few rows have it.
_WEAK_DIAGONAL, _FEW_ROWS = 1e-4, 0.02
# With so many entries in a row of the factor, a solve costs far more than the work on its answer.
_HEAVY_ROW = 100
# A solve with fewer entries takes less time than the interpreter needs for a step on a block.
_LEAST_SHARED = 200_000
_openmp_lock = threading.Lock()
if hasattr(os, "register_at_fork"):  # a child must inherit neither the lock nor the setting
    os.register_at_fork(
        before=_openmp_lock.acquire,
        after_in_parent=_openmp_lock.release,
        after_in_child=_openmp_lock.release,
    )
# A symmetric ordering, with diagonal pivots where safe, makes far less fill.
_SYMMETRIC = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}


class Substitution:
    """With ``L diag(pivots) U``, for unit triangles: L by its columns, and U by its rows."""

    is_definite = False

    def __init__(self, lower: Any, pivots: Array, upper: Any, rows: Array, columns: Array) -> None:
        """The factors act on ``b[rows]``, and ``x[columns]`` is the answer."""
        triangles = lower, upper, (1 / pivots[:, None]).astype(lower[2].dtype)
        #: As the kernels take them.
        self.arrays = triangles, rows.astype(np.intp), columns.astype(np.intp)
        self.size, self.entries = len(rows), len(lower[2])

    @staticmethod
    def hermitian(lower: Any, pivots: Array, order: Array) -> "Substitution":
        indptr, indices, values, size = parts = _off_diagonal(lower)
        upper = indptr, indices, values.conj(), size
        solve = Substitution(parts, pivots, upper, order, np.argsort(order))
        solve.is_definite = bool((pivots > 0).all())
        return solve

    @staticmethod
    def of_superlu(factors: Any, order: Array | None = None) -> "Substitution":
        """They may be those of ``matrix[order][:, order]``."""
        upper = factors.U.tocsr()
        pivots = upper.diagonal()
        upper.data /= np.repeat(pivots, np.diff(upper.indptr))
        rows, columns = np.argsort(factors.perm_r), factors.perm_c
        if order is not None:
            rows, columns = order[rows], columns[np.argsort(order)]
        return Substitution(_off_diagonal(factors.L), pivots, _off_diagonal(upper), rows, columns)

    def times(self, factor: float) -> "Substitution":
        (lower, upper, scales), *orders = self.arrays
        other = copy(self)
        other.arrays = (lower, upper, factor * scales), orders[0], orders[1]
        return other

    def __call__(self, block: Array) -> Array:
        triangles, rows, columns = self.arrays
        work = block.take(rows, axis=0)
        backend.kernels.substitute(real_view(work), triangles, thread_count(self.entries))
        return work.take(columns, axis=0)


def _off_diagonal(factor: Any) -> tuple[Array, Array, Array, int]:
    """As the kernels take it. This spoils `factor`."""
    factor.data[diagonal_places(factor.indptr, factor.indices)] = 0
    factor.eliminate_zeros()  # also those that pad a supernode
    return factor.indptr, factor.indices, factor.data, factor.shape[0]


@cache
def cholmod() -> Any:
    """The module from scikit-sparse, or None. From version 0.5 it has another interface."""
    try:
        from sksparse import cholmod as module
    except ImportError:
        return None
    return module if hasattr(module, "analyze") else None


def cholesky(matrix: Any) -> Solve | None:
    """For a Hermitian CSR matrix; None if it is not positive definite."""
    return _by_cholmod(by_columns(matrix)) if cholmod() else ldl(matrix, 0)


def _with_inertia(factors: Any, negative: int) -> Solve | None:
    """From SuperLU's factors of a Hermitian matrix, of which L then says all."""
    pivots, order = factors.U.diagonal().real, factors.perm_r
    if not (np.array_equal(order, factors.perm_c) and (pivots <= 0).sum() == negative):
        return None
    if not backend.compiled:
        return factors.solve
    return Substitution.hermitian(factors.L, pivots, np.argsort(order))


def ldl(matrix: Any, negative: int) -> Solve | None:
    """For a Hermitian CSR matrix, unpivoted; None unless so many eigenvalues are negative."""
    factors = sparse_lu(by_columns(matrix), pivot_threshold=0.0)
    return _with_inertia(factors, negative) if factors else None


def lu(
    matrix: Csr, pivot_threshold: float = _PIVOT_THRESHOLD, *, is_hermitian: bool = False
) -> Solve | None:
    """None if `matrix` is singular."""
    # Pivots off the diagonal wreck a symmetric ordering, so where many are needed it is not used.
    row_sums = (matrix.absolute() @ np.ones((matrix.columns, 1)))[:, 0]
    weak = np.count_nonzero(
        np.abs(matrix.diagonal) < max(pivot_threshold, _WEAK_DIAGONAL) * row_sums
    )
    threshold = None if weak > _FEW_ROWS * matrix.columns else pivot_threshold
    factors = sparse_lu(matrix.scipy.tocsc(), threshold)
    if factors is None:
        return None
    if not backend.compiled:
        return factors.solve
    if is_hermitian and (solve := _with_inertia(factors, 0)):
        return solve
    return Substitution.of_superlu(factors)


def is_definite(solve: Solve) -> bool:
    """Whether these are known to be the factors of a definite matrix, which need no pivoting."""
    return isinstance(solve, Substitution) and solve.is_definite


def dense_cholesky(matrix: Array) -> Solve | None:
    """None if it is not positive definite."""
    potrf, potrs = scipy.linalg.get_lapack_funcs(["potrf", "potrs"], [matrix])
    factor, failure = potrf(matrix)
    return None if failure else lambda block: potrs(factor, block)[0]


def dense_lu(matrix: Array) -> Solve | None:
    """None if it is singular."""
    (getrf,) = scipy.linalg.get_lapack_funcs(["getrf"], [matrix])
    factors, pivots, zero_pivot = getrf(matrix)
    return None if zero_pivot else partial(_solve_dense, factors, pivots)


def _solve_dense(factors: Array, pivots: Array, block: Array) -> Array:
    # lu_solve renumbers the pivots in place, so concurrent calls need their own.
    return scipy.linalg.lu_solve((factors, pivots.copy()), block, check_finite=False)


def columns_per_solve(solve: Solve) -> int:
    """A wide block shares a pass over the factors, but its Krylov space needs more columns."""
    if not isinstance(solve, Substitution) or solve.entries < _LEAST_SHARED:
        return 1
    return 4 if solve.entries < _HEAVY_ROW * solve.size else 8


def has_fill_within(matrix: Any, limit: float) -> bool:
    """Whether `cholesky` would make at most so many entries. Only the C extension can tell."""
    if not backend.compiled:
        return False
    try:
        order = cholmod_ordering(matrix) if cholmod() else symmetric_ordering(by_columns(matrix))
    except (MemoryError, RuntimeError):  # not even an ordering could be had
        return False
    ordered = matrix[order][:, order]
    indptr, indices = (part.astype(np.int32) for part in (ordered.indptr, ordered.indices))
    return backend.kernels.count_fill(indptr, indices, limit) <= limit


def by_columns(hermitian: Any) -> Any:
    if hermitian.dtype.kind != "c":
        return sp.csc_array(hermitian.T)
    matrix = sp.csc_array(hermitian.conj().T)
    matrix.setdiag(matrix.diagonal().real)  # CHOLMOD takes an imaginary part for a failure
    return matrix


def cholmod_ordering(matrix: Any) -> Array:
    with _in_cholmod(matrix):
        return cholmod().analyze(by_columns(matrix)).P()


def _by_cholmod(matrix: Any) -> Solve | None:
    try:
        with _in_cholmod(matrix):
            factor = cholmod().cholesky(matrix)
            if not (factor.D().real > 0).all():  # its method for very sparse factors goes on
                return None
            packed = factor.LD() if backend.compiled else None
    except cholmod().CholmodNotPositiveDefiniteError:
        return None
    if packed is None or packed.indices.dtype != np.int32:
        return factor.solve_A
    return Substitution.hermitian(packed, packed.diagonal().real, factor.P())


@cache
def _openmp_libraries() -> list[Any]:
    loaded = ThreadpoolController().select(user_api="openmp").lib_controllers
    return [one.dynlib for one in loaded if hasattr(one.dynlib, "omp_set_max_active_levels")]


@contextmanager
def _in_cholmod(matrix: Any) -> Iterator[None]:
    """CHOLMOD starts four threads for small loops, whatever the limits, and is slower for it.

    The setting that stops it may be the whole process's, so one caller at a time changes it.
    """
    with _openmp_lock:
        levels = [library.omp_get_max_active_levels() for library in _openmp_libraries()]
        try:
            for library in _openmp_libraries():
                library.omp_set_max_active_levels(0)
            yield
        except (cholmod().CholmodOutOfMemoryError, cholmod().CholmodTooLargeError) as error:
            raise too_large(matrix) from error
        finally:
            for library, level in zip(_openmp_libraries(), levels):
                library.omp_set_max_active_levels(level)


def sparse_lu(matrix: Any, pivot_threshold: float | None, *, is_ordered: bool = False) -> Any:
    """The factors of a CSC matrix, or None if it is singular. No threshold is full pivoting."""
    options = (
        {} if pivot_threshold is None else {"diag_pivot_thresh": pivot_threshold, **_SYMMETRIC}
    )
    if is_ordered:
        options["permc_spec"] = "NATURAL"
    try:
        with _as_memory_error(matrix):
            return splu(matrix, **options)
    except RuntimeError as error:
        if "singular" not in str(error).lower():
            raise
        return None


def symmetric_ordering(matrix: Any) -> Array:
    """That of `sparse_lu`. SciPy offers it only with factors, so these drop every entry."""
    outliers = sp.csc_array(matrix != 0, dtype=float)
    outliers.setdiag(2.0 * matrix.shape[0])
    with _as_memory_error(matrix):
        return np.argsort(spilu(outliers, drop_tol=1.0, fill_factor=1, **_SYMMETRIC).perm_c)


@contextmanager
def _as_memory_error(matrix: Any) -> Iterator[None]:
    """SuperLU reports most failures to allocate as a RuntimeError."""
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        reason = str(error).lower()
        if isinstance(error, RuntimeError) and "alloc" not in reason and "memory" not in reason:
            raise
        raise too_large(matrix) from error


def too_large(matrix: Any) -> MemoryError:
    return MemoryError(
        f"The factors of a matrix of size {matrix.shape[0]} do not fit in memory. As a "
        "preconditioner, amg needs far less, and so does M=None."
    )
