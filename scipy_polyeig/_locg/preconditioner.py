"""What stands between a residual and its search direction: M, the filter, or nothing."""

from collections.abc import Callable
from functools import cached_property
from math import copysign

import numpy as np

from .._lanczos.missed import RISK
from .._linalg import blocks
from .._linalg.space import Space, reciprocal
from .._operators.user_preconditioner import UserPreconditioner
from .._problem.problem import Problem
from .._problem.shift_invert import ShiftInvert, recognised
from .._subspace.projected import Ritz, slopes_of
from .._subspace.residual_test import LOOKAHEAD, Iterate
from .._subspace.search_space import SearchSpace
from .._types import Array
from .chebyshev import ChebyshevPreconditioner
from .progress import ObservedRate

# M is given up after this many steps in a row that gain less than this share of a plain step:
# a good M has single poor steps, but no such run of them.
_STEPS, _SHARE = 8, 0.1
# An M that is this near a multiple of the identity saves at most a third of the products, which is
# less than blocks cost beside one Krylov space.
_CONTRACTION = 0.4
# A varying M gets a value this many error bounds beyond the end. It gets a pair's own value once
# that is known to this share of the spread.
_ERRORS_BEYOND, _SETTLED = 2, 0.01


class GivenM:
    """The user's own M, if there is one. It knows nothing of how the problem was scaled."""

    name = "given"

    def __init__(self, problem: Problem, m: UserPreconditioner | None, hint: float | None) -> None:
        self._problem, self.m, self._hint = problem, m, hint
        self._scaling = problem.scaling
        #: M times a random vector that has yet to be used, if a test has left one.
        self.spare: Array | None = None

    @cached_property
    def inverse(self) -> ShiftInvert | None:
        """M as a transformation, if it is an exact inverse."""
        return recognised(self._problem, self.m, self._hint) if self.m else None

    @property
    def is_definite(self) -> bool:
        """Whether that is known."""
        return not self.m or self.m.is_definite

    @property
    def products(self) -> int:
        return self.m.operator.products if self.m else 0

    def is_nearly_a_scalar(self) -> bool:
        """Whether Richardson's iteration shows so small a condition that M can save little.

        It would stall on any null vector, negative direction or outlier. A useful M fails the
        first step.
        """
        space, is_complex = self._problem.space, self._problem.probe.is_complex
        error, left, factor = _random(space, 1, is_complex), space.n**0.5, None
        error *= space.unit_factor(error)
        while left > RISK:
            image = np.empty_like(error)
            self.apply(image, error, None, np.zeros(1))
            if factor is None:
                self.spare = image
                factor = copysign(space.unit_factor(image), space.dots(error, image)[0])
            blocks.blend(error, image, -factor, keep=1.0)
            if not (norm := float(space.norms(error)[0])) <= _CONTRACTION:
                return False
            error, left = error / (norm or 1.0), left * norm
        return True

    def improves(self, iterate: Iterate) -> bool:
        """Before each update. Tells whether a new M has become worth its cost."""
        return False

    def apply(self, out: Array, block: Array, factors: Array | None, values: Array) -> Array:
        """``out = M block factors``, for residuals with these Ritz values in the user's terms.

        Returns what `blocks.assign` measures against `block`.
        """
        assert self.m
        if not self._scaling:
            return self.m.apply_into(out, block, factors, values)
        divided = self._scaling.divided(block)
        self.m.apply_into(divided, divided, factors, values)
        return blocks.assign(out, self._scaling.divided(divided), block)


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
        stays_in_range: bool,
        is_papers: bool,
    ) -> None:
        """`chebyshev` makes the filter, if one is allowed."""
        self._Z, self._M, self._make_chebyshev = Z, M, chebyshev
        self._stays_in_range, self.is_papers = stays_in_range, is_papers
        self.uses_m = M.m is not None
        self._chebyshev = chebyshev() if chebyshev and not self.uses_m else None
        self._descent_test = _DescentTest()
        #: The signs that ``r^H M r`` has had, unless M is known to be definite.
        self._signs: set[bool] | None = None if M.is_definite or is_papers else set()
        #: So many of the next residuals get noise, as large as they are.
        self.noisy_columns = 0

    @property
    def may_filter(self) -> bool:
        return self._chebyshev is not None

    @property
    def is_strong(self) -> bool:
        return self._chebyshev is not None and self._chebyshev.is_strong

    @property
    def confines(self) -> bool:
        """Whether all that joins the search space must have passed through M."""
        return self._stays_in_range and self.uses_m

    @property
    def has_changed_sign(self) -> bool:
        """An indefinite M draws the iteration to the nearest eigenvalue, and not to the end."""
        return len(self._signs or ()) > 1

    @property
    def may_be_indefinite(self) -> bool:
        """Without having shown it. A varying M is kept from that by the values that it gets."""
        return self._signs is not None and self.uses_m and not self.varies

    @property
    def varies(self) -> bool:
        return bool(self.uses_m and self._M.m and self._M.m.varies and not self.is_papers)

    def update(
        self, iterate: Iterate, rate: ObservedRate, active: Array, pending: Array | None = None
    ) -> None:
        """Before an update that improves the `active` pairs, and then maybe all `pending` ones."""
        Z, pending = self._Z, active if pending is None else pending
        if self.uses_m and self._descent_test.finds_useless(Z.problem, iterate, Z.wanted, active):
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
            self._filter(out, block, factors, active)
            return None
        values = self._values(ritz, active, errors)
        squares, forms = space.ranks.sum(self._M.apply(out, block, factors, values))
        if self._signs is not None and not self.varies:
            self._signs.update(form > 0 for form in forms.tolist() if form)
        return squares

    def _filter(self, out: Array, block: Array, factors: Array, active: Array) -> None:
        if self._chebyshev and blocks.is_by_columns(out):  # the filter takes contiguous rows
            by_rows = blocks.copy(block, factors)
            self._chebyshev.apply(by_rows, active)
            blocks.rescale(out, by_rows)
            return
        blocks.rescale(out, block, factors)
        if self._chebyshev:
            self._chebyshev.apply(out, active)

    def random(self, count: int, ritz: Ritz | None, *, is_complex: bool = False) -> Array:
        """Vectors that may join the search space, which has these Ritz pairs if it has any."""
        space = self._Z.space
        if not self.confines:
            return _random(space, count, is_complex)
        if count == 1 and self._M.spare is not None:
            block, self._M.spare = self._M.spare, None
        else:
            block = _random(space, count, is_complex)
            values = self._values(ritz, np.zeros(count, int), None) if ritz else np.zeros(count)
            self._M.apply(block, block, reciprocal(space.norms(block)), values)
        blocks.rescale(block, block, space.unit_factors(block))
        return block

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
        beyond = values[0] - max(spread, _ERRORS_BEYOND * bounds.max())
        if not (problem.is_standard or Z.has_definite_mass):  # the gap has another edge
            beyond = max(beyond, ritz.shift)
        is_settled = ritz.proper[active] & (bounds > 0) & (bounds < _SETTLED * spread)
        return np.where(is_settled, values[active] - bounds, beyond)

    def drop_m(self) -> bool:
        """Go on with the filter in place of M, if that is allowed, and tell whether it was."""
        if not (self.uses_m and self._make_chebyshev):
            return False
        self.uses_m, self._chebyshev = False, self._make_chebyshev()
        return True

    def takes_better_m(self, iterate: Iterate) -> bool:
        if is_better := self._M.improves(iterate):
            self.uses_m, self._chebyshev, self._descent_test = True, None, _DescentTest()
        return is_better


def _random(space: Space, count: int, is_complex: bool) -> Array:
    block = space.random(count)
    if is_complex:
        block.imag = space.random(count).real
    return block
