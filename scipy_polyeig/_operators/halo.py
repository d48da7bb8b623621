"""The part of a distributed sparse product that needs other ranks' entries."""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._types import Array


class Halo:
    def __init__(self, rows: Any, offsets: Array, comm: Any) -> None:
        """`rows` is CSR, with global columns. Rank r owns ``offsets[r]:offsets[r + 1]``."""
        self.ranks = comm.Get_size()
        first, last = offsets[comm.Get_rank() :][:2]
        foreign = np.flatnonzero((rows.indices < first) | (rows.indices >= last))
        self._border, row = np.unique(
            np.searchsorted(rows.indptr, foreign, "right") - 1, return_inverse=True
        )
        needed, column = np.unique(rows.indices[foreign], return_inverse=True)
        shape = len(self._border), len(needed)
        self._coupling = sp.csr_array((rows.data[foreign], (row, column)), shape=shape)

        bounds = np.searchsorted(needed, offsets)
        shares = [slice(start, stop) for start, stop in pairwise(bounds)]
        asked = comm.alltoall([needed[share] for share in shares])
        self._incoming = [(r, share) for r, share in enumerate(shares) if share.stop > share.start]
        self._outgoing = [(r, wanted - first) for r, wanted in enumerate(asked) if len(wanted)]
        self._comm = _private_twin(comm)

    def add(self, out: Array, block: Array, factor: float = 1.0) -> None:
        """Add `factor` times the foreign columns' share of the product. All ranks must call."""
        received = np.empty((self._coupling.shape[1], block.shape[1]), block.dtype)
        parcels = [(rank, np.ascontiguousarray(block[rows])) for rank, rows in self._outgoing]
        requests = [self._comm.Irecv(received[share], rank) for rank, share in self._incoming]
        requests += [self._comm.Isend(parcel, rank) for rank, parcel in parcels]
        for request in requests:
            request.Wait()
        if self._incoming:
            with np.errstate(all="ignore"):  # as in C: callers look at the result
                out[self._border] += np.float64(factor) * (self._coupling @ received)


class Partitioned:
    """What the solvers see of a `distributed.RowPartitionedMatrix`."""

    #: This rank's diagonal block, and the halo for the rest of its rows.
    partition: tuple[Any, Halo]


_twins: list[tuple[Any, Any]] = []


def _private_twin(comm: Any) -> Any:
    """A copy of `comm`, on which no message can meet the user's. MPI has few, so it is reused."""
    for original, twin in _twins:
        if original is comm:
            return twin
    _twins.append((comm, comm.Dup()))
    return _twins[-1][1]
