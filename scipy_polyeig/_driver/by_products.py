"""A range that reaches an end of the spectrum: runs with a growing k, until one has passed it.

The eigenvalues of each type are sought by themselves. A Ritz value never lies beyond the end that
it moves towards, so one outside the range proves that the range does not reach that end.
"""

from dataclasses import replace
from math import ceil, inf, isfinite

import numpy as np

from .._errors import NotDefiniteError, TooFewError
from .._linalg.space import reciprocal
from .._locg.progress import can_be_whole
from .._pairs import Pairs
from .._problem.equilibration import is_positive_diagonal
from .._problem.gap import negative_range
from .._problem.problem import FLOOR_SLACK, Problem, canonical, end_weights
from .._rounding import AT_WORST
from .._slicing.limits import Ends
from .._stop import Ending
from .._types import DOUBLE_EPS, Array
from .._which import Extreme, Interval
from .call import Call, prepared
from .dimensions import LEAST_ROWS_PER_PAIR
from .extreme import one_end

_FIRST_K = 4
# The next k is what the spacing so far suggests, with a margin, but at most this many times more.
_MARGIN, _MOST_GROWTH = 1.25, 4
# With so few rows for each pair, a small problem is counted whole; with half as many, solved whole.
_NEARLY_WHOLE = 24


class _OnlyCopies(Exception):
    """A run from below has found only copies of the lower end, which the other end may spare."""


def range_by_products(call: Call[Interval]) -> tuple[Pairs, Ending]:
    """For a prepared call."""
    return _Range(call).solve()


class _Range:
    def __init__(self, call: Call[Interval]) -> None:
        self._call, self._problem, self._bounds = call, call.problem, call.which
        self._problem.observe_entries()
        space = self._problem.space
        self._first_k = min(max(_FIRST_K, call.settings.X.shape[1] + 1), space.n)
        self.ending = Ending.CONVERGED
        self.pairs = Pairs.unmeasured(np.zeros(0), space.empty(0), np.zeros(0, bool))
        #: The Rayleigh quotients of each type that are nearest to the gap of a quadratic.
        self._edges = _roots(self._problem)

    @property
    def _ends(self) -> Ends:
        lower, upper = map(self._problem.end_error, self._bounds)
        return Ends(self._bounds, (lower, upper), self._problem.eps)

    def solve(self) -> tuple[Pairs, Ending]:
        lower, upper = self._bounds
        types = _types_of(self._problem)
        self._call.count_products()
        if upper - self._edges["positive"] < self._edges["negative"] - lower:
            types.reverse()
        for eigentype in types:
            is_left_out = {
                "negative": self._edges["positive"] <= lower,
                "positive": self._edges["negative"] > upper,
            }
            if self.ending is Ending.CONVERGED and not is_left_out[eigentype]:
                self._add_type(eigentype)
        blurred = replace(
            self.pairs, uncertainties=self._problem.error_bound(self.pairs.values) / FLOOR_SLACK
        )
        if self.ending is Ending.CONVERGED and self._ends.are_in_doubt(blurred):
            self.ending = Ending.DOUBT
        return self._call.monitor.finish(self._ends.within(self.pairs)), self.ending

    def _add_type(self, eigentype: str) -> None:
        lower, upper = self._bounds
        # An infinite end is reached for certain. Otherwise, that beside the gap is the likelier.
        largest = upper == inf if isfinite(lower) != isfinite(upper) else eigentype == "negative"
        errors = []
        ends, has_turned = [largest, not largest], False
        while ends:
            try:
                if found := self._from_end(
                    eigentype, ends.pop(0), may_turn=bool(ends) and not has_turned
                ):
                    self.pairs = self._with(found)
                    return
            except _OnlyCopies:
                ends, has_turned = [*ends, False], True
            except (NotDefiniteError, TooFewError) as error:
                errors.append(error)
        if len(errors) == 2 or (errors and not self._problem.is_pencil):
            raise errors[0]
        raise _interior_range(self._call)

    def _from_end(self, eigentype: str, largest: bool, *, may_turn: bool) -> Pairs | None:
        """Those of this type up to the far end of the range, or None if it misses their first."""
        direction = -1 if largest else 1
        near, far = self._bounds[::direction]
        near -= direction * self._problem.end_error(near)
        error = self._problem.end_error(far)
        beyond = far + direction * error
        found, k, most = self.pairs[:0], self._first_k, self._problem.space.n
        has_counted = False
        while len(found.values) < k:
            try:
                pairs = self._run(Extreme.at(-direction, k, eigentype), found, near, beyond)
            except TooFewError:
                if k == 1:  # this is no end: a singular B has put infinite values before it
                    raise
                most = k - 1
                k = (len(found.values) + k) // 2
                continue
            if pairs is None:
                return None
            found = pairs
            first, last = found.values[[0, -1]].tolist()
            if self.ending is not Ending.CONVERGED or direction * last > direction * beyond:
                break
            # Copies of the lower end are not wanted, however many there are.
            copies = np.count_nonzero(self._ends.lie_on(0, found[::direction]))
            if largest and copies > 1:
                break
            if may_turn and not largest and copies == k:
                raise _OnlyCopies
            is_spread = abs(last - first) > error
            growth = _MARGIN * abs(far - first) / abs(last - first) if is_spread else inf
            k = min(ceil(k * min(max(growth, _MARGIN), _MOST_GROWTH)) + 1, most)
            if not has_counted and self._is_nearly_whole(k):
                k = min(self._final_k(eigentype, direction, beyond, len(found.values)), most)
                has_counted = True
        return found

    def _is_nearly_whole(self, k: int) -> bool:
        """Whether runs for this k and more would cost as much as a search of the whole space."""
        problem, settings = self._problem, self._call.settings
        may_be_whole = settings.block_size is None and settings.accelerate and can_be_whole(problem)
        return bool(
            may_be_whole and problem.space.ranks.size == 1 and _NEARLY_WHOLE * k > problem.space.n
        )

    def _final_k(self, eigentype: str, direction: int, beyond: float, found: int) -> int:
        """One more than lie before `beyond`, by the inertia of G on the whole space."""
        problem = canonical(self._problem.unscaled, largest=direction < 0, eigentype=eigentype)
        space, weights = problem.space, end_weights(direction * beyond, len(problem.operators))
        terms = [
            w * op(space.identity()) for w, op in zip(weights * problem.signs, problem.operators)
        ]
        scales = reciprocal(np.sqrt(sum(np.abs(term.diagonal()) for term in terms)))
        heights = np.linalg.eigvalsh(scales[:, None] * sum(terms) * scales)
        count = int(np.count_nonzero(heights > problem.rounding))
        if count < found:  # the point lies among the other type
            return space.n
        is_many = _NEARLY_WHOLE * count > 2 * space.n
        return max(count, space.n // LEAST_ROWS_PER_PAIR * is_many) + 1

    def _run(self, which: Extreme, found: Pairs, near: float, beyond: float) -> Pairs | None:
        """None if a value lies before `near`."""
        call, direction = self._call, -which.ends[0]
        monitor, maxiter, eigentype = call.monitor, call.stop.maxiter, str(which.eigentype)

        def misses_first(values: Array) -> bool:
            if not self._problem.is_pencil:
                nearest = min if eigentype == "positive" else max
                self._edges[eigentype] = nearest(self._edges[eigentype], *values.tolist())
            return bool(direction * float(values[0]) < direction * near)

        left = None if maxiter is None else max(maxiter - monitor.iterations, 0)
        stop = replace(call.stop, maxiter=left, beyond=direction * beyond, give_up=misses_first)
        settings = replace(call.settings, X=found.vectors) if len(found.values) else call.settings
        if len(found.values):  # this run takes the place of the last
            monitor.work.doubts.clear()
        inner = monitor.inner(self._problem.space, which.k, stop, shown_as=self._in_range)
        try:
            pairs, ending = one_end(prepared(Call(self._problem, which, stop, settings, inner)))
        except MemoryError as error:
            raise MemoryError(
                f"subset_by_value holds at least {len(found.values):,} eigenvalues, and a search "
                f"for {which.k:,} does not fit. {str(error).partition(' Lower ')[0]} Narrow the "
                "range."
            ) from None
        if misses_first(pairs.values):
            return None
        is_out_of_time = maxiter is not None and monitor.iterations > maxiter
        goes_on = direction * pairs.values[-1] <= direction * beyond
        if monitor.is_stopped:
            ending = Ending.STOPPED
        elif is_out_of_time and goes_on:
            ending = Ending.MAXITER
        self.ending = ending
        # These bounds are of first order, and most values are far better. None is worse than this.
        most = AT_WORST * DOUBLE_EPS / self._problem.eps * self._problem.error_bound(pairs.values)
        return replace(pairs, uncertainties=np.fmin(pairs.uncertainties, most))

    def _in_range(self, new: Pairs) -> Pairs:
        return self._ends.within(self._with(new))

    def _with(self, new: Pairs) -> Pairs:
        """The pairs of the other type and these, ascending. The new may lack their vectors."""
        old = replace(self.pairs, vectors=self.pairs.vectors[: len(new.vectors)])
        both = old + new[np.isfinite(new.values)]
        return both[np.argsort(both.values)]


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


def _interior_range(call: Call[Interval]) -> ValueError:
    problem = call.problem
    if problem.space.ranks.size > 1:
        remedy = 'Call with M="auto" on one process that holds the whole matrices'
    elif not problem.has_entries:
        remedy = 'Pass arrays or sparse matrices, whose entries are known, and M="auto"'
    elif call.settings.is_auto:
        remedy = "Its factors do not fit in this machine's memory. Use a larger one"
    else:
        remedy = 'Pass M="auto"'
    return ValueError(
        f"subset_by_value={tuple(call.which)} lies in the interior of "
        f"the spectrum, which only a factorisation can reach. {remedy}, or widen the range to an "
        "end of the spectrum that products can reach."
    )
