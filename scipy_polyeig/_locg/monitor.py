"""Everything that watches a run: histories, printing, the progress bar and the callback."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import import_extra
from .._problem.problem import Problem
from .._result import IterationState
from .._subspace.basis import Basis
from .._subspace.residual_test import Iterate
from .._types import Array
from .pairs import Pairs


class Monitor:
    def __init__(
        self,
        problem: Problem,
        k: int | None,
        callback: Callable[[IterationState], object] | None,
        *,
        order: Array | None,
        hidden: int,
        verbose: bool,
        progress: bool,
    ) -> None:
        """Without `k`, there are as many pairs as have been seen."""
        self._ranks, self._k = problem.space.ranks, k
        self._real = np.dtype(problem.space.dtype.char.lower())
        #: Those of the vectors that it is shown.
        self.scaling, self._callback = problem.scaling, callback
        self._places = None if order is None else np.argsort(order)
        self._anyone_listens = any(self._ranks.gather(callback is not None))
        self._verbose = verbose and self._ranks.rank == 0
        self._bar: Any = None
        with self._ranks.together():
            if progress and self._ranks.rank == 0:
                tqdm = import_extra("tqdm.auto", "progress", "progress=True").tqdm
                self._bar = tqdm(total=k, unit="pair", desc="converged", miniters=0)
        self.wants_vectors, self._is_stopped = callback is not None, False
        self.iterations = 0
        self.lambda_history: list[Array] = []
        self.residual_history: list[Array] = []
        #: Pairs that are locked outside the basis, and come before those in it.
        self._locked: list[Pairs] = []
        #: Leading pairs of the basis that the user gave as Y.
        self._hidden = hidden

    def expect(self, count: int) -> None:
        if self._bar is not None:
            self._bar.total = count

    def lock(self, pairs: Pairs) -> int:
        """Returns how many blocks were locked before."""
        self._locked.append(pairs)
        return len(self._locked) - 1

    def unlock(self, keep: int = 0) -> None:
        """The locked pairs return to the basis, but for the first `keep` blocks."""
        del self._locked[keep:]

    def record(self, basis: Basis, iterate: Iterate, count: int, *, is_start: bool) -> bool:
        """Note an iterate, and tell whether a callback has asked to stop."""
        if is_start and self.lambda_history:
            return False
        vectors = self.wants_vectors and not is_start
        return self.record_pairs(
            Pairs.of(basis, iterate, count, vectors=vectors), is_start=is_start
        )

    def record_pairs(self, current: Pairs, *, is_start: bool = False) -> bool:
        if self._is_stopped:
            return True
        parts = [*self._locked, current[self._hidden :] if self._hidden else current]
        converged = self._joined([part.converged for part in parts], False)
        values = self._joined([part.values for part in parts], np.nan)
        norms = self._joined([part.norms for part in parts], np.nan)
        if not self.lambda_history:  # without a start, the first update stands in for one
            self._log("iteration 0", values, norms, converged)
        if is_start:
            return False
        self.iterations += 1
        self._log(f"iteration {self.iterations}", values, norms, converged)
        if not self._anyone_listens:
            return False
        stop = False
        if self._callback:
            vectors = self.in_users_terms(self._joined([part.vectors for part in parts], np.nan))
            arrays = [self.lambda_history[-1].copy(), vectors, norms, converged]
            for array in arrays:
                array.flags.writeable = False
            try:
                self._callback(IterationState(self.iterations, *arrays))
            except StopIteration:
                stop = True
            except Exception as error:
                self._ranks.fail(error)
        self._is_stopped = any(self._ranks.gather(stop))
        return self._is_stopped

    def finish(self, answer: Pairs) -> Pairs:
        """Note the answer, and return it in the working precision and the user's terms."""
        self._log("Final", answer.values, answer.norms, answer.converged)
        values, norms = self.lambda_history[-1], self.residual_history[-1]
        vectors = self.in_users_terms(answer.vectors)
        return replace(answer, values=values.copy(), vectors=vectors, norms=norms.copy())

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def in_users_terms(self, vectors: Array) -> Array:
        """This may spoil `vectors`."""
        vectors = self.scaling.to_user(vectors) if self.scaling else vectors
        if self._places is None:
            return vectors
        if not vectors.flags.f_contiguous:
            return vectors.take(self._places, axis=0)
        for column in vectors.T:
            column[:] = column[self._places]
        return vectors

    def _joined(self, parts: list[Array], blank: float) -> Array:
        missing = self._k and self._k - sum(part.shape[-1] for part in parts)
        if missing:
            parts = [*parts, np.full((*parts[0].shape[:-1], missing), blank, parts[0].dtype)]
        return np.concatenate(parts, axis=-1)

    def _log(self, title: str, values: Array, norms: Array, converged: Array) -> None:
        with np.errstate(over="ignore"):  # early Ritz values may not fit in single precision
            self.lambda_history.append(values.astype(self._real))
            self.residual_history.append(norms.astype(self._real))
        if self._verbose:
            print(f"{title}\nconverged: {converged.sum()} of {len(converged)}")
            print(f"eigenvalue(s):\n{values}\nresidual norm(s):\n{norms}")
        if self._bar is not None:
            status = (
                f"iteration {self.iterations}, worst residual {np.nanmax(norms, initial=0):.1e}"
            )
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.n = int(converged.sum())
            self._bar.update(0)
