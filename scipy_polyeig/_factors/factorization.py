"""Sparse factorisations, by CHOLMOD or SuperLU, that solve whole blocks on the kernels."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from threadpoolctl import ThreadpoolController

from .._linalg import backend
from .._linalg.csr import Csr
from .._types import Array
from .substitution import Substitution
from .superlu import sparse_lu, symmetric_ordering, too_large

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
