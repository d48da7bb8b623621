"""The part of a distributed sparse product that needs other ranks' entries."""

import weakref
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._linalg.csr import Csr
from .._types import Array


@dataclass(frozen=True, eq=False)
class Halo:
    ranks: int
    #: The rows that have entries in other ranks' columns, and those entries.
    border: Array
    coupling: Csr
    #: For each neighbour, the coupling's columns that it fills, and the rows that it needs.
    incoming: list[tuple[int, slice]]
    outgoing: list[tuple[int, Array]]
    twin: "_Twin"

    @staticmethod
    def of(rows: Any, offsets: Array, comm: Any) -> "Halo":
        """`rows` is CSR, with global columns. Rank r owns ``offsets[r]:offsets[r + 1]``."""
        first, last = offsets[comm.Get_rank() :][:2]
        foreign = np.flatnonzero((rows.indices < first) | (rows.indices >= last))
        border, row = np.unique(
            np.searchsorted(rows.indptr, foreign, "right") - 1, return_inverse=True
        )
        needed, column = np.unique(rows.indices[foreign], return_inverse=True)
        shape = len(border), len(needed)
        coupling = Csr.from_sparse(sp.csr_array((rows.data[foreign], (row, column)), shape), "rows")

        bounds = np.searchsorted(needed, offsets)
        shares = [slice(start, stop) for start, stop in pairwise(bounds)]
        asked = comm.alltoall([needed[share] for share in shares])
        incoming = [(r, share) for r, share in enumerate(shares) if share.stop > share.start]
        outgoing = [(r, wanted - first) for r, wanted in enumerate(asked) if len(wanted)]
        return Halo(comm.Get_size(), border, coupling, incoming, outgoing, _Twin.of(comm))

    @property
    def is_empty(self) -> bool:
        return not self.coupling.values.any()

    def add(self, out: Array, block: Array, factor: float = 1.0) -> None:
        """Add `factor` times the foreign columns' share of the product. All ranks must call."""
        received = self._exchange(block)
        if self.incoming:
            with np.errstate(all="ignore"):  # as in C: callers look at the result
                out[self.border] += np.float64(factor) * (self.coupling.scipy @ received)

    def absolute(self) -> "Halo":
        return replace(self, coupling=self.coupling.absolute())

    def scaled(self, factors: Array) -> "Halo":
        """That of ``D A D``, given this rank's part of D. All ranks must call."""
        foreign = self._exchange(factors[:, None])[:, 0]
        return replace(self, coupling=self.coupling.scaled(factors[self.border], foreign))

    def _exchange(self, block: Array) -> Array:
        received = np.empty((self.coupling.columns, block.shape[1]), block.dtype)
        parcels = [(rank, np.ascontiguousarray(block[rows])) for rank, rows in self.outgoing]
        requests = [self.twin.comm.Irecv(received[share], rank) for rank, share in self.incoming]
        requests += [self.twin.comm.Isend(parcel, rank) for rank, parcel in parcels]
        for request in requests:
            request.Wait()
        return received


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
