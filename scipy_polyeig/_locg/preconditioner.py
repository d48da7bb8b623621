"""What stands between a residual and its search direction: M, the filter, or nothing."""

from collections.abc import Callable

import numpy as np

from .._linalg import blocks
from .._linalg.csr import Csr
from .._linalg.space import reciprocal
from .._problem.problem import Problem
from .._subspace.projected import Ritz, slopes_of
from .._subspace.residual_test import LOOKAHEAD, Iterate
from .._subspace.search_space import SearchSpace
from .._types import Array
from .chebyshev import ChebyshevPreconditioner
from .given_m import GivenM
from .kind_of_m import Form
from .progress import ObservedRate
from .range_of_m import purify_new_columns

# M is given up after this many steps in a row that gain less than this share of a plain step:
# a good M has single poor steps, but no such run of them.
_STEPS, _SHARE = 8, 0.1
# A varying M gets a value this many error bounds beyond the end. It gets a pair's own value once
# that is known to this share of the spread.
_ERRORS_BEYOND, _SETTLED = 2, 0.01


class _DescentTest:
    """Notices an M that is worse than none: singular, indefinite, or for another end.

    A plain steepest-descent step lowers a value by at least ``error^2 * condition``.
    """

    def __init__(self) -> None:
        self._goal = np.inf
        self._misses = 0

    def finds_useless(self, problem: Problem, iterate: Iterate, wanted: int, active: Array) -> bool:
        ritz, residuals = iterate.ritz, iterate.residuals
        values, conditions = ritz.values[:wanted], residuals.conditions[:wanted]
        unmet = active[active < wanted]
        promise = _SHARE * (residuals.errors[:wanted] ** 2 * conditions)[unmet].max(initial=0)
        measurable = (
            ritz.proper[:wanted].all()
            and promise > problem.eps * conditions.sum()
            and not problem.has_huge_rows  # they void the promise
        )
        self._misses = self._misses + 1 if measurable and values.sum() > self._goal else 0
        self._goal = values.sum() - promise if measurable else np.inf
        return self._misses >= _STEPS


class Preconditioner:
    """The paper's K for one run: M for as long as that helps, and otherwise a Chebyshev filter."""

    def __init__(
        self,
        Z: SearchSpace,
        M: GivenM,
        chebyshev: Callable[[], ChebyshevPreconditioner] | None,
        *,
        is_papers: bool,
    ) -> None:
        """`chebyshev` makes the filter, if one is allowed."""
        self._Z, self._M, self._make_chebyshev, self.is_papers = Z, M, chebyshev, is_papers
        self.uses_m = M.m is not None
        self._chebyshev = chebyshev() if chebyshev and not self.uses_m else None
        self._descent_test = _DescentTest()
        #: Whether the search has leaked out of the range of M, so that M cannot be relied on.
        self.purifies_directions = False
        #: So many of the next residuals get noise, as large as they are.
        self.noisy_columns = 0

    @property
    def may_filter(self) -> bool:
        return self._chebyshev is not None

    @property
    def is_strong(self) -> bool:
        return self._chebyshev is not None and self._chebyshev.is_strong

    @property
    def has_dropped_m(self) -> bool:
        return self._M.m is not None and not self.uses_m

    @property
    def may_confine(self) -> bool:
        """As `confines`, as far as is known without a test."""
        return self.uses_m and self._M.kind.confined is not False

    @property
    def is_confined(self) -> bool:
        """As `confines`, if the test has been made, and otherwise False."""
        return self.uses_m and self._M.kind.confined is True

    def confines(self) -> bool:
        """Whether all that joins the search space must have passed through M."""
        return self.uses_m and self._M.kind.confines(self.product)

    def form(self) -> Form | None:
        """That of the M in use, unless it is known to be definite and to suit the problem."""
        needs_test = self.uses_m and not self._M.needs_no_test
        return self._M.kind.form(self.product) if needs_test else None

    @property
    def is_indefinite(self) -> bool:
        return self._M.kind.is_indefinite

    def is_inverse(self) -> bool:
        return bool(self._M.inverse or ((form := self.form()) and form.is_inverse))

    def may_hide_values(self) -> bool:
        """Whether M may be indefinite in just the directions of the values that it passes over."""
        form = None if self._M.is_definite else self.form()
        return bool(form and form.diagonal is None and (form.is_inverse or self.is_indefinite))

    @property
    def varies(self) -> bool:
        return bool(self.uses_m and self._M.m and self._M.m.varies and not self.is_papers)

    def update(
        self, iterate: Iterate, rate: ObservedRate, active: Array, pending: Array | None = None
    ) -> None:
        """Before an update that improves the `active` pairs, and then maybe all `pending` ones."""
        Z, pending = self._Z, active if pending is None else pending
        if self.uses_m and self._descent_test.finds_useless(Z.problem, iterate, Z.wanted, active):
            self._descent_test = _DescentTest()
            self.drop_m()
        if self._chebyshev:
            self._chebyshev.adapt(Z, iterate.ritz, pending[pending < Z.wanted], pending, rate)

    def follow(self, ritz: Ritz) -> None:
        """Take note of newer Ritz pairs within an update."""
        if self._chebyshev:
            self._chebyshev.follow(self._Z, ritz)

    def apply(
        self,
        out: Array,
        block: Array,
        norms: Array,
        ritz: Ritz,
        active: Array,
        errors: Array | None = None,
    ) -> Array | None:
        """Write directions for the `active` pairs, from another `block` with these `norms`.

        Given their backward `errors`, that holds their residuals, which may get noise. Otherwise it
        holds any vectors. Returns the squared norms of the directions, if M has made them.
        """
        space, factors = self._Z.space, reciprocal(norms)
        if count := min(self.noisy_columns, len(active)) * (errors is not None):
            noise, self.noisy_columns = space.random(count), 0
            blocks.rescale(block[:, -count:], noise, norms[-count:] / space.norms(noise), add=True)
            del noise  # before M takes its own memory
        if not self.uses_m:
            _filter(self._chebyshev, out, block, factors, active)
            return None
        values = self._values(ritz, active, errors)
        squares, forms = space.ranks.sum(self._M.apply(out, block, factors, values))
        if not (self._M.is_definite or self.is_papers or self.varies):
            self._M.kind.note_forms(forms)
        if self.purifies_directions and errors is not None:
            return purify_new_columns(self.product, self._Z, out.shape[1])
        return squares

    def for_check(
        self, ritz: Ritz, *, with_m: bool
    ) -> Callable[[Array, Array, Array], Array | None]:
        """``precondition(out, block, norms)`` for the check at the last wanted value.

        That needs a definite one, which a diagonal M becomes once its signs are dropped.
        """
        Z, last = self._Z, np.array(self._Z.wanted - 1)
        if not with_m:
            chebyshev = self._chebyshev or (self._make_chebyshev and self._make_chebyshev())
            if chebyshev:
                chebyshev.aim_at(Z, ritz, int(last))
            return lambda out, block, norms: _filter(
                chebyshev, out, block, reciprocal(norms), last.repeat(len(norms))
            )
        if (form := self.form()) and form.diagonal is not None:
            sizes = np.abs(form.diagonal)
            sizes /= Z.space.extremes(sizes)[1] or 1.0
            matrix = Csr.from_diagonal(sizes).in_precision(Z.space.dtype)
            return lambda out, block, _: matrix.step(out, block)
        return lambda out, block, norms: self.apply(
            out, block, norms, ritz, last.repeat(len(norms))
        )

    def product(self, block: Array) -> Array:
        """``M block``, for any vectors. A varying M gets a value beyond the end."""
        Z, value = self._Z, 0.0
        if self._M.m and self._M.m.varies and Z.size:
            value = self._values(Z.ritz_pairs(Z.wanted + LOOKAHEAD), np.zeros(1, int), None)[0]
        return self._M.product(block, value, Z.width)

    def _values(self, ritz: Ritz, active: Array, errors: Array | None) -> Array:
        """In the user's terms. Only a varying M reads them."""
        if not (self._M.m and self._M.m.varies):
            return np.zeros(len(active))
        return self._Z.problem.direction * self._safe_values(ritz, active, errors)

    def _safe_values(self, ritz: Ritz, active: Array, errors: Array | None) -> Array:
        """A varying M is likely to be definite only beyond the end.

        Even a settled value stands off by its error. At the Ritz value itself, an exact inverse
        would only give the Ritz vector back.
        """
        values = np.where(ritz.proper, ritz.values, ritz.shift)
        if not (self.varies and ritz.proper[0]):
            return values[active]
        Z, problem = self._Z, self._Z.problem
        spread = values[ritz.proper][: Z.wanted + LOOKAHEAD][-1] - values[0]
        conditions = reciprocal(slopes_of(problem, ritz) * problem.scales(ritz.weights))[active]
        bounds = np.zeros(len(active)) if errors is None else errors * conditions
        distance = max(spread, _ERRORS_BEYOND * bounds.max())
        beyond = values[0] - distance if distance else ritz.shift
        if not (problem.is_standard or Z.has_definite_mass):  # the gap has another edge
            beyond = max(beyond, ritz.shift)
        is_settled = ritz.proper[active] & (bounds > 0) & (bounds < _SETTLED * spread)
        return np.where(is_settled, values[active] - bounds, beyond)

    def release(self) -> None:
        """Let the search leave a range of M that has proved not to be invariant."""
        self._M.kind.release()
        self.purifies_directions = self._Z.was_whole = False

    def drop_m(self) -> bool:
        """Go on with the filter in place of M, if that is allowed, and tell whether it was."""
        if not (self.uses_m and self._make_chebyshev) or self.confines():
            return False
        self.uses_m, self._chebyshev = False, self._make_chebyshev()
        return True

    def takes_better_m(self, iterate: Iterate) -> bool:
        if is_better := self._M.improves(iterate):
            self.uses_m, self._chebyshev, self._descent_test = True, None, _DescentTest()
        return is_better


def _filter(
    chebyshev: ChebyshevPreconditioner | None,
    out: Array,
    block: Array,
    factors: Array,
    active: Array,
) -> None:
    if chebyshev and blocks.is_by_columns(out):  # the filter takes contiguous rows
        by_rows = blocks.copy(block, factors)
        chebyshev.apply(by_rows, active)
        blocks.rescale(out, by_rows)
        return
    blocks.rescale(out, block, factors)
    if chebyshev:
        chebyshev.apply(out, active)
