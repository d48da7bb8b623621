"""Everything that the processes of a run say to each other.

Ranks stay in step because every decision rests on `sum` or `gather`, which give all of them the
same bits, or is taken inside `agree`. A failure on one rank is held until the next reduction,
where all raise.
"""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from .._types import Array

T = TypeVar("T")


class Ranks:
    """A single process, for which there is nothing to say."""

    rank = 0
    size = 1

    def sum(self, array: Array) -> Array:
        return self.sum_each([array])[0]

    def sum_each(self, arrays: list[Array]) -> list[Array]:
        """Sum arrays of float64 or complex128 over the ranks, in one reduction."""
        return arrays

    def gather(self, value: T) -> list[T]:
        return [value]

    def agree(self, function: Callable[..., T], *args: Any) -> T:
        """Call `function` on the first rank alone, and share its result or its exception."""
        return function(*args)

    def fail(self, error: Exception) -> None:
        """Raise `error` on all ranks, as soon as they can all be told."""
        raise error

    @contextmanager
    def together(self) -> Iterator[None]:
        """Local work, without communication, that fails on all ranks if it fails on one."""
        try:
            yield
        except Exception as error:
            self.fail(error)
        self.sum_each([])


class MpiRanks(Ranks):
    def __init__(self, comm: Any) -> None:
        if not hasattr(comm, "Allreduce"):
            raise TypeError(
                f"comm must be an mpi4py communicator such as MPI.COMM_WORLD, or None; "
                f"got {type(comm).__name__}."
            )
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self._comm = comm
        self._failure: Exception | None = None

    def sum_each(self, arrays: list[Array]) -> list[Array]:
        parts = [np.ravel(array).view(np.float64) for array in arrays]
        local = np.concatenate([*parts, [self._failure is not None]], dtype=np.float64)
        total = np.empty_like(local)
        self._comm.Allreduce(local, total)
        if total[-1]:
            self.gather(None)
        pieces = np.split(total, np.cumsum([len(part) for part in parts], dtype=int))
        return [piece.view(a.dtype).reshape(a.shape) for piece, a in zip(pieces, arrays)]

    def gather(self, value: T) -> list[T]:
        answers = self._comm.allgather((value, _portable(self._failure)))
        for rank, (_, failure) in enumerate(answers):
            if self._failure is None and failure is not None:
                raise failure from RuntimeError(f"raised on rank {rank}")
        if self._failure is not None:
            raise self._failure
        return [answer for answer, _ in answers]

    def agree(self, function: Callable[..., T], *args: Any) -> T:
        result = failure = None
        if self.rank == 0:
            try:
                result = function(*args)
            except Exception as error:
                failure = error
        shared, shared_failure = self._comm.bcast((result, _portable(failure)), root=0)
        if shared_failure is not None:
            raise failure or shared_failure
        return shared

    def fail(self, error: Exception) -> None:
        self._failure = self._failure or error


def _portable(error: Exception | None) -> Exception | None:
    """`error`, or a stand-in if it would not survive the trip to another rank."""
    try:
        return None if error is None else pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
