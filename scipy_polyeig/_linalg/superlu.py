"""SciPy's sparse LU, set up for Hermitian matrices."""

from typing import Any

from scipy.sparse.linalg import splu


def symmetric_lu(matrix: Any, pivot_threshold: float) -> Any:
    """The factors of a CSC matrix, or None if it is singular."""
    try:  # a symmetric ordering, with diagonal pivots where safe, makes far less fill
        return splu(matrix, "MMD_AT_PLUS_A", pivot_threshold, options={"SymmetricMode": True})
    except (RuntimeError, MemoryError) as error:
        reason = str(error).lower()
        if "singular" in reason:
            return None
        if isinstance(error, RuntimeError) and "alloc" not in reason and "memory" not in reason:
            raise
        raise MemoryError(
            f"The LU factors of a matrix of size {matrix.shape[0]} do not fit in memory. As a "
            "preconditioner, amg needs far less, and so does M=None."
        ) from error
