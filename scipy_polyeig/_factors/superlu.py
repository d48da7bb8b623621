"""SciPy's sparse LU, set up for Hermitian matrices."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu, splu

from .._types import Array

# A symmetric ordering, with diagonal pivots where safe, makes far less fill.
_SYMMETRIC = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}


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
    dominant = sp.csc_array(matrix != 0, dtype=float)
    dominant.setdiag(2.0 * matrix.shape[0])
    with _as_memory_error(matrix):
        return np.argsort(spilu(dominant, drop_tol=1.0, fill_factor=1, **_SYMMETRIC).perm_c)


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
