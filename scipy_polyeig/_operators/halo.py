"""The part of a distributed sparse product that needs other ranks' entries."""

import weakref
from functools import cache
from importlib import import_module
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
        self._twin = _Twin.of(comm)

    def add(self, out: Array, block: Array, factor: float = 1.0) -> None:
        """Add `factor` times the foreign columns' share of the product. All ranks must call."""
        received = np.empty((self._coupling.shape[1], block.shape[1]), block.dtype)
        parcels = [(rank, np.ascontiguousarray(block[rows])) for rank, rows in self._outgoing]
        requests = [self._twin.comm.Irecv(received[share], rank) for rank, share in self._incoming]
        requests += [self._twin.comm.Isend(parcel, rank) for rank, parcel in parcels]
        for request in requests:
            request.Wait()
        if self._incoming:
            with np.errstate(all="ignore"):  # as in C: callers look at the result
                out[self._border] += np.float64(factor) * (self._coupling @ received)


class Partitioned:
    """What the solvers see of a `distributed.RowPartitionedMatrix`."""

    #: This rank's diagonal block, and the halo for the rest of its rows.
    partition: tuple[Any, Halo]


class _Twin:
    """A copy of the user's communicator, on which no message can meet theirs.

    MPI has few communicators. So the copy is shared, as an attribute of the original, and is freed
    once the original and the last halo are gone.
    """

    def __init__(self, original: Any) -> None:
        self.comm = original.Dup()
        weakref.finalize(self, _free, self.comm)

    @staticmethod
    def of(original: Any) -> "_Twin":
        if original.Get_attr(_twin_key()) is None:
            original.Set_attr(_twin_key(), _Twin(original))
        return original.Get_attr(_twin_key())


@cache
def _twin_key() -> int:
    return import_module("mpi4py.MPI").Comm.Create_keyval()


def _free(comm: Any) -> None:
    if not import_module("mpi4py.MPI").Is_finalized():
        comm.Free()
