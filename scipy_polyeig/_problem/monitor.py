"""Everything that watches a run: histories, printing, the progress bar and the callback."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._errors import import_extra, users_arithmetic
from .._linalg.space import Space
from .._pairs import Pairs
from .._result import EigenResult, IterationState
from .._stop import Doubt, Stop
from .._types import Array
from .problem import Problem


@dataclass
class Work:
    """What has been done for a call, in all of its runs."""

    methods: list[str] = field(default_factory=list)
    products: Counter[str] = field(default_factory=Counter)
    preconditioner: str = "none"
    doubts: set[Doubt] = field(default_factory=set)

    def note_method(self, name: str) -> None:
        if self.methods[-1:] != [name]:
            self.methods.append(name)


class Monitor:
    def __init__(
        self,
        space: Space,
        k: int | None,
        callback: Callable[[IterationState], object] | None = None,
        *,
        verbose: bool = False,
        progress: bool = False,
        shows_history: bool = False,
    ) -> None:
        """Without `k`, there are as many pairs as have been seen."""
        self._ranks, self._k, self._real = space.ranks, k, space.dtype.char.lower()
        self._callback, self._has_bar = callback, progress
        self._verbose = verbose and self._ranks.rank == 0
        self._bar: Any = None
        self._give_up: Callable[[Array], bool] | None = None
        #: Tells the monitor of an enclosing search of an update, and whether that has stopped.
        self._relay: Callable[[Pairs], bool] | None = None
        #: Whether the user has asked to see the updates, during the run or after it.
        self.is_watched = bool(callback or verbose or progress or shows_history)
        self.wants_vectors = any(self._ranks.gather(callback is not None))
        self.work, self.iterations, self.is_stopped = Work(), 0, False
        self.lambda_history: list[Array] = []
        self.residual_history: list[Array] = []
        #: Pairs that are locked outside the basis, and come before those in it.
        self.locked: list[Pairs] = []

    def inner(
        self, space: Space, k: int, stop: Stop, shown_as: Callable[[Pairs], Pairs] | None = None
    ) -> "Monitor":
        """For one run among several. Its pairs, `shown_as` these, are updates of this one too."""
        inner = Monitor(space, k)
        inner.work, inner._give_up = self.work, stop.give_up
        if shown_as:
            inner.is_watched, inner.wants_vectors = self.is_watched, self.wants_vectors
            inner._relay = lambda pairs: self.record(shown_as(pairs))
        return inner

    @contextmanager
    def showing_progress(self) -> Iterator[None]:
        with self._ranks.together():
            if self._has_bar and self._ranks.rank == 0:
                tqdm = import_extra("tqdm.auto", "progress", "progress=True").tqdm
                self._bar = tqdm(total=self._k, unit="pair", desc="converged", miniters=0)
        try:
            yield
        finally:
            if self._bar is not None:
                self._bar.close()

    def expect(self, count: int) -> None:
        if self._bar is not None:
            self._bar.total = count

    def record(
        self, pairs: Pairs, problem: Problem | None = None, *, is_start: bool = False
    ) -> bool:
        """Note an update, and tell whether to stop.

        The pairs are those of `problem`, or else already as the user would have them.
        """
        if self.is_stopped:
            return True
        parts = [*self.locked, pairs[problem.inside :] if problem and problem.inside else pairs]
        converged = self._joined([part.converged for part in parts], False)
        values = self._joined([part.values for part in parts], np.nan)
        norms = self._joined([part.norms for part in parts], np.nan)
        if not self.lambda_history:  # without a start, the first update stands in for one
            self._log("iteration 0", values, norms, converged)
        if is_start:
            return False
        self.iterations += 1
        self._log(f"iteration {self.iterations}", values, norms, converged)
        values = self.lambda_history[-1]
        if self._give_up and self._give_up(values):
            self.is_stopped = True
        elif self._relay or self.wants_vectors:
            vectors = np.empty((0, len(values)))
            if self.wants_vectors:
                vectors = self._joined([part.vectors for part in parts], np.nan)
                vectors = problem.to_user(vectors) if problem else vectors
            shown = Pairs(values.copy(), vectors, norms, converged, np.zeros(len(values)))
            self.is_stopped = self._relay(shown) if self._relay else self._calls_back(shown)
        return self.is_stopped

    def finish(self, answer: Pairs, problem: Problem | None = None) -> Pairs:
        """Note the answer, and return it in the working precision and the user's terms."""
        self._log("Final", answer.values, answer.norms, answer.converged)
        values, norms = self.lambda_history[-1], self.residual_history[-1]
        vectors = problem.to_user(answer.vectors) if problem else answer.vectors
        return replace(answer, values=values.copy(), vectors=vectors, norms=norms.copy())

    def result(self, answer: Pairs) -> EigenResult:
        return EigenResult(
            eigenvalues=answer.values,
            eigenvectors=answer.vectors,
            residual_norms=answer.norms,
            converged=answer.converged,
            iterations=self.iterations,
            products=dict(self.work.products),
            lambda_history=self.lambda_history,
            residual_history=self.residual_history,
            shift=answer.shift,
            preconditioner=self.work.preconditioner,
            certified=answer.certified,
            methods=tuple(self.work.methods),
        )

    def _calls_back(self, pairs: Pairs) -> bool:
        """Tells whether the callback of any rank has asked to stop."""
        stop, arrays = False, [pairs.values, pairs.vectors, pairs.norms, pairs.converged]
        for array in arrays:
            array.flags.writeable = False
        try:
            if self._callback:
                with users_arithmetic():
                    self._callback(IterationState(self.iterations, *arrays))
        except StopIteration:
            stop = True
        except Exception as error:
            self._ranks.fail(error)
        return any(self._ranks.gather(stop))

    def _joined(self, parts: list[Array], blank: float) -> Array:
        missing = self._k and self._k - sum(part.shape[-1] for part in parts)
        if missing:
            parts = [*parts, np.full((*parts[0].shape[:-1], missing), blank, parts[0].dtype)]
        return np.concatenate(parts, axis=-1)

    def _log(self, title: str, values: Array, norms: Array, converged: Array) -> None:
        with np.errstate(over="ignore"):  # early Ritz values may not fit in single precision
            is_complex = values.dtype.kind == "c"
            self.lambda_history.append(
                values.astype(self._real.upper() if is_complex else self._real)
            )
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
