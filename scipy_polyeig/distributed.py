"""Operators for runs over MPI, which map this rank's rows of a block to its rows of the product."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ._checks import require_finite
from ._linalg.csr import Csr
from ._linalg.ranks import MpiRanks
from ._operators.halo import Halo, Partitioned
from ._operators.operator import PartitionedOperator
from ._operators.scipy_adapter import BlockOperator
from ._types import Array, working_type

__all__ = ["RowPartitionedMatrix", "from_petsc"]


class RowPartitionedMatrix(Partitioned, BlockOperator):
    """A sparse Hermitian matrix whose rows are dealt out to the ranks in order.

    A product exchanges only the entries that neighbours need. The constructor and every product
    are collective. The `shape` is local: this rank's number of rows, twice.

    Parameters
    ----------
    rows : sparse matrix, shape (local rows, n)
        This rank's rows, with global column numbers. Rank 0 has the first ones. A share may be
        of any size, or empty.
    comm : mpi4py.MPI.Comm
        The ranks.

    Examples
    --------
    >>> from mpi4py import MPI
    >>> from scipy_polyeig import gallery, lobpecg_pencil
    >>> from scipy_polyeig.distributed import RowPartitionedMatrix
    >>> comm = MPI.COMM_WORLD
    >>> mine = slice(comm.rank * 600 // comm.size, (comm.rank + 1) * 600 // comm.size)
    >>> A = RowPartitionedMatrix(gallery.laplacian(20, 30).A[mine], comm)
    >>> values, my_rows = lobpecg_pencil(A, k=2, largest=False, comm=comm)
    >>> values.round(6)
    array([0.0326  , 0.063278])
    """

    def __init__(self, rows: Any, comm: Any) -> None:
        ranks = MpiRanks(comm)
        with ranks.together():
            if not sp.issparse(rows) or len(rows.shape) != 2:
                raise TypeError(f"rows must be a SciPy sparse matrix; got {type(rows).__name__}.")
            local = Csr.from_sparse(rows, "rows").scipy
            require_finite(local.data, "rows")
        shapes, dtypes = zip(*ranks.gather((local.shape, local.dtype)))
        offsets = np.cumsum([0] + [shape[0] for shape in shapes])
        if any(shape[1] != offsets[-1] for shape in shapes):
            raise ValueError(
                f"The ranks' rows do not stack into a square matrix: their shapes are {shapes}. "
                "Give each row to one rank, with all its columns."
            )
        local = local.astype(working_type(*dtypes), copy=False)
        own_columns = local[:, offsets[ranks.rank] : offsets[ranks.rank + 1]]
        self.partition = own_columns, Halo.of(local, offsets, comm)
        super().__init__(PartitionedOperator("rows", *self.partition), local.shape[0], local.dtype)


def from_petsc(operator: Any) -> LinearOperator:
    """Wrap a petsc4py ``Mat``, ``PC`` or ``KSP`` for use as a coefficient or as `M`.

    PETSc's own row layout is used, so pass ``comm=operator.getComm().tompi4py()`` to the solver.

    Parameters
    ----------
    operator : petsc4py.PETSc.Mat, PC or KSP
        An assembled matrix, or a preconditioner or solver whose operators are set.

    Returns
    -------
    LinearOperator
        Of local shape. Its products are collective.

    Examples
    --------
    >>> from petsc4py import PETSc
    >>> from scipy_polyeig import gallery, lobpecg_pencil
    >>> from scipy_polyeig.distributed import from_petsc
    >>> A = gallery.laplacian(20, 30).A
    >>> mat = PETSc.Mat().createAIJ(A.shape, csr=(A.indptr, A.indices, A.data))
    >>> lobpecg_pencil(from_petsc(mat), k=2, largest=False)[0].round(6)
    array([0.0326  , 0.063278])
    """
    if hasattr(operator, "mult"):
        matrix, action = operator, operator.mult
    elif hasattr(operator, "getOperators"):
        operator.setUp()
        matrix = operator.getOperators()[0]
        action = operator.apply if hasattr(operator, "apply") else operator.solve
    else:
        raise TypeError(f"operator must be a petsc4py Mat, PC or KSP; got {operator!r}.")
    x, y = matrix.createVecs()
    if x.getSize() != y.getSize():
        raise ValueError(f"operator must be square, but its size is {matrix.getSize()}.")

    def apply(block: Array) -> Array:
        out = np.empty_like(block)
        for column in range(block.shape[1]):
            x.setArray(block[:, column])
            action(x, y)
            out[:, column] = y.getArray(readonly=True)
        return out

    return BlockOperator(apply, x.getLocalSize(), x.getArray(readonly=True).dtype)
