"""A range that reaches an end of the spectrum: runs with a growing k, until one has passed it.

The eigenvalues of each type are sought by themselves. A Ritz value never lies beyond the end that
it moves towards, so one outside the range proves that the range does not reach that end.
"""

from collections import Counter
from dataclasses import replace
from math import ceil, inf, isfinite
from typing import Any

import numpy as np

from .._errors import NotDefiniteError, TooFewError
from .._locg.control import Ending
from .._locg.monitor import Monitor
from .._locg.pairs import Pairs
from .._problem.equilibration import is_positive_diagonal
from .._problem.gap import negative_range
from .._problem.problem import Problem
from .._result import EigenResult, IterationState
from .call import Request, prepare
from .extreme import iterate
from .outcome import Outcome, take_products, watching
from .value_range import ValueRange

_FIRST_K = 4
# The next k is what the spacing so far suggests, with a margin, but at most this many times more.
_MARGIN, _MOST_GROWTH = 1.25, 4


def range_by_products(request: Request) -> Outcome:
    with watching(replace(request, order=None)) as monitor:
        monitor.scaling = None  # each run answers in the user's terms
        return _Search(request, monitor).outcome()


class _Search:
    def __init__(self, request: Request, monitor: Monitor) -> None:
        self._request, self._monitor = request, monitor
        self._problem, self._options = request.problem, request.options
        self._bounds: ValueRange = request.options.subset_by_value
        self._problem.observe_entries()
        self._first_k = min(max(_FIRST_K, request.X.shape[1] + 1), request.problem.space.n)
        self.ending: Ending = "converged"
        self.products: Counter[str] = Counter()
        self.preconditioner = "none"
        space = self._problem.space
        self.pairs = _pairs_of(np.zeros(0), np.zeros((space.rows, 0), space.dtype))
        #: The Rayleigh quotients of each type that are nearest to the gap of a quadratic.
        self._edges = _roots(self._problem)

    def outcome(self) -> Outcome:
        lower, upper = self._bounds
        types = _types_of(self._problem)
        self.products.update(take_products(self._request))
        if upper - self._edges["positive"] < self._edges["negative"] - lower:
            types.reverse()
        for eigentype in types:
            is_left_out = {
                "negative": self._edges["positive"] <= lower,
                "positive": self._edges["negative"] > upper,
            }
            if self.ending == "converged" and not is_left_out[eigentype]:
                self._add_type(eigentype)
        pairs = self._bounds.select(self.pairs, self._problem)
        return Outcome.of(pairs, self.ending, self._monitor, self.products, self.preconditioner)

    def _add_type(self, eigentype: str) -> None:
        lower, upper = self._bounds
        # An infinite end is reached for certain. Otherwise, that beside the gap is the likelier.
        largest = upper == inf if isfinite(lower) != isfinite(upper) else eigentype == "negative"
        errors = []
        for end in (largest, not largest):
            try:
                if found := self._from_end(eigentype, end):
                    self.pairs = self._with(found)
                    return
            except (NotDefiniteError, TooFewError) as error:
                errors.append(error)
        if len(errors) == 2 or (errors and not self._problem.is_pencil):
            raise errors[0]
        raise _interior_range(self._request)

    def _from_end(self, eigentype: str, largest: bool) -> Pairs | None:
        """Those of this type up to the far end of the range, or None if it misses their first."""
        direction = -1 if largest else 1
        near, far = self._bounds[::direction]
        near -= direction * self._problem.error_bound_at(near)
        error_bound = self._problem.error_bound_at(far)
        beyond = far + direction * error_bound
        found, k, most = self.pairs[:0], self._first_k, self._problem.space.n
        while len(found.values) < k:
            try:
                result = self._run(eigentype, largest, k, found, near, beyond)
            except TooFewError:
                if k == 1:  # this is no end: a singular B has put infinite values before it
                    raise
                most = k - 1
                k = (len(found.values) + k) // 2
                continue
            if result is None:
                return None
            found = _pairs_of(result.eigenvalues, result.eigenvectors, result)
            first, last = result.eigenvalues[[0, -1]].tolist()
            if self.ending != "converged" or direction * last > direction * beyond:
                break
            is_spread = abs(last - first) > error_bound
            growth = _MARGIN * abs(far - first) / abs(last - first) if is_spread else inf
            k = min(ceil(k * min(max(growth, _MARGIN), _MOST_GROWTH)) + 1, most)
        return found

    def _run(
        self, eigentype: str, largest: bool, k: int, found: Pairs, near: float, beyond: float
    ) -> EigenResult | None:
        """None if a value lies before `near`."""
        monitor, direction, maxiter = self._monitor, -1 if largest else 1, self._options.maxiter

        def misses_first(values: Any) -> bool:
            if not self._problem.is_pencil:
                nearest = min if eigentype == "positive" else max
                self._edges[eigentype] = nearest(self._edges[eigentype], *values.tolist())
            return bool(direction * float(values[0]) < direction * near)

        def watch(state: IterationState) -> None:
            if misses_first(state.eigenvalues):
                raise StopIteration
            vectors = state.eigenvectors[: None if monitor.wants_vectors else 0]
            pairs = _pairs_of(state.eigenvalues, vectors, state)
            if monitor.record_pairs(self._bounds.select(self._with(pairs), self._problem)):
                self.ending = "callback"
                raise StopIteration

        options = replace(
            self._options, k=k, largest=largest, eigentype=eigentype, subset_by_value=None,
            callback=watch, progress=False, verbosityLevel=0, beyond=beyond,
            maxiter=None if maxiter is None else max(maxiter - monitor.iterations, 0),
        )  # fmt: skip
        start = found.vectors if len(found.values) else self._request.X
        try:
            result, ending = iterate(prepare(replace(self._request, options=options, X=start)))
        except MemoryError as error:
            raise MemoryError(
                f"subset_by_value holds at least {len(found.values):,} eigenvalues, and a search "
                f"for {k:,} does not fit. {str(error).partition(' Lower ')[0]} Narrow the range."
            ) from None
        self.products.update(result.products)
        self.preconditioner = result.preconditioner
        if misses_first(result.eigenvalues):
            return None
        if self.ending == "converged":
            is_out_of_time = maxiter is not None and monitor.iterations > maxiter
            goes_on = direction * result.eigenvalues[-1] <= direction * beyond
            self.ending = "maxiter" if is_out_of_time and goes_on else ending
        return result

    def _with(self, new: Pairs) -> Pairs:
        """The pairs of the other type and these, ascending."""
        old, new = self.pairs, new[np.isfinite(new.values)]
        values = np.append(old.values, new.values)
        vectors = np.hstack([old.vectors[: len(new.vectors)], new.vectors])
        norms, converged = np.append(old.norms, new.norms), np.append(old.converged, new.converged)
        return Pairs(values, vectors, norms, converged, np.zeros(len(values)), np.nan)[
            np.argsort(values)
        ]


def _pairs_of(
    values: Any, vectors: Any, facts: EigenResult | IterationState | None = None
) -> Pairs:
    norms = facts.residual_norms if facts else values
    return Pairs(
        values,
        vectors,
        norms,
        facts.converged if facts else values > 0,
        np.zeros(len(values)),
        np.nan,
    )


def _types_of(problem: Problem) -> list[str]:
    if not problem.is_pencil:
        return ["positive", "negative"]
    if is_positive_diagonal(problem):
        return ["positive"]
    if not problem.norms[0]:
        return []
    values = problem.rough_masses()  # of B itself, for a range
    noise = max(problem.slack, problem.noise) * np.abs(values).max()
    return ["positive"] * bool(values[-1] > noise) + ["negative"] * bool(values[0] < -noise)


def _roots(problem: Problem) -> dict[str, float]:
    """Those of a random vector, between which the gap of a quadratic lies."""
    forms = problem.probe.forms
    if not problem.is_pencil and forms[0] > 0:
        left, right = negative_range(forms[:, None])
        if left < right:
            return {"negative": float(left), "positive": float(right)}
    return {"negative": -inf, "positive": inf}


def _interior_range(request: Request) -> ValueError:
    problem = request.problem
    if problem.space.ranks.size > 1:
        remedy = 'Call with M="auto" on one process that holds the whole matrices'
    elif not all(operator.is_explicit for operator in problem.operators):
        remedy = 'Pass arrays or sparse matrices, whose entries are known, and M="auto"'
    elif request.is_auto:
        remedy = "Its factors do not fit in this machine's memory. Use a larger one"
    else:
        remedy = 'Pass M="auto"'
    return ValueError(
        f"subset_by_value={tuple(request.options.subset_by_value or ())} lies in the interior of "
        f"the spectrum, which only a factorisation can reach. {remedy}, or widen the range to an "
        "end of the spectrum that products can reach."
    )
