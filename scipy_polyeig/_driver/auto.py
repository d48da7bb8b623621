"""Which preconditioner to build, and when.

A run begins with whatever is likely to be cheapest, if that can be built at zero. It moves up, from
the filter to multigrid to a factorisation, whenever it has spent what the next would cost. So a
wrong choice wastes about the cost of the right one, and no more.
"""

from functools import reduce
from math import inf
from operator import add
from typing import Any

import numpy as np

from .._linalg.csr import Csr
from .._linalg.factorize import cholesky, columns_per_solve, has_fill_within, ldl
from .._linalg.ranks import Ranks
from .._locg.given_m import GivenM
from .._operators.operator import csr_of
from .._operators.scipy_adapter import DefiniteInverse
from .._operators.user_preconditioner import UserPreconditioner
from .._problem.costs import iteration_cost, product_cost
from .._problem.problem import Problem, end_weights
from .._problem.shift_invert import can_be_inverted, inverted
from .._rounding import LEAST_ROW
from .._subspace.residual_test import Iterate
from .._types import Array, OperatorLike
from ..preconditioners import amg
from .costs import Costs

# A shift that is this share of the spread of the kept values from the first is as good as any.
_CLEARANCE = 1 / 8
# A shift is far if one that is this many times nearer may be had.
_FAR = 24
# After a shift that proved to be inside the spectrum, the next stands off this many times farther.
_RETREAT = 4
# A row of a Laplacian has the absolute sum of 2 diagonal entries, and one of a solid or a plate 3
# or more. Its signed sum is at most this share of that.
_HEAVIEST_ROW, _VANISHING = 2.5, 0.01


class AutomaticM(GivenM):
    def __init__(self, problem: Problem, costs: Costs, k: int, hint: float | None) -> None:
        super().__init__(problem, None, hint)
        self._scaling = None  # its factors are those of the scaled problem
        self._k, self.costs, self._shifts = k, costs, ShiftSearch(problem, k, hint)
        #: Whether a factorisation has shown its shift to lie inside the spectrum.
        self.met_indefinite = False
        self._earlier_products = self._updates = 0
        #: At the last update: the distance from the tolerance, and what had been spent.
        self._last = 0.0, 0.0
        #: What a run must have spent before it tries multigrid, and its next factorisation.
        self._multigrid_at, self._factorize_at = self.costs.multigrid, self.costs.factorized
        if may_be_definite(problem, self._shifts.guess):
            self._begin(self._shifts.guess)

    def _begin(self, t: float) -> None:
        costs = self.costs
        if (
            not (costs.prefers_multigrid and self._coarsen(t))
            and costs.factorized <= costs.filtered
        ):
            self._factorize(t)

    @property
    def is_definite(self) -> bool:
        return True

    @property
    def products(self) -> int:
        return self._earlier_products + super().products

    def improves(self, iterate: Iterate) -> bool:
        spent, remaining = self._spent(), self._forecast(iterate)
        if not iterate.ritz.proper[0]:
            return False
        self._shifts.observe(iterate)
        # A run that is nearly done gains nothing from a better M.
        may_factorize = spent >= self._factorize_at and remaining > self.costs.factorization
        may_coarsen = spent >= self._multigrid_at and remaining > self._multigrid_at / 2
        proposal = self._shifts.proposal(iterate) if may_factorize or may_coarsen else None
        if proposal is None:
            return False
        t, passed = proposal
        if passed:
            is_built = may_factorize and self._factorize(t, passed)
        elif may_be_definite(self._problem, t):
            is_built = self._factorize(t) if may_factorize else self._coarsen(t)
        else:
            self._shifts.note(t, is_definite=False)
            return False
        return is_built

    def _spent(self) -> float:
        problem = self._problem
        products = max(operator.products for operator in problem.operators)
        spent = (
            products * product_cost(problem.space, problem.operators)
            + self.products * self.costs.solve
        )
        return spent + self._updates * iteration_cost(problem.space.n, self._k)

    def _forecast(self, iterate: Iterate) -> float:
        """Take note of an update. Returns what the rest of the run would cost at its rate."""
        (distance_before, spent_before), self._updates = self._last, self._updates + 1
        distance, spent = self._last = sum(iterate.distances(self._k)), self._spent()
        gain = distance_before - distance
        return (spent - spent_before) * distance / gain if gain > 0 else inf

    def _factorize(self, t: float, passed: int = 0) -> bool:
        """With `passed` eigenvalues below `t`, which leaves M definite on all else."""
        matrix, costs = shifted(self._problem, t), self.costs
        try:
            if costs.may_not_fit and not has_fill_within(matrix, costs.fill_limit):
                raise MemoryError
            solve = ldl(matrix, passed) if passed else cholesky(matrix)
            self.costs = costs._replace(most_fill=0.0)
        except MemoryError:
            self._factorize_at = inf
            return False
        # Failures come ever more seldom, so they never take more than a share of the run.
        self._factorize_at = self._spent() * (1 if solve else 2) + self.costs.factorization
        self._shifts.note(t, is_definite=solve is not None)
        self.met_indefinite |= solve is None
        if solve:
            m = self._adopt("factorized", DefiniteInverse(solve, matrix, columns_per_solve(solve)))
            if can_be_inverted(self._problem) and not passed:
                factor = end_weights(t, len(self._problem.operators))[-1]  # as in `shifted`
                self.inverse = inverted(self._problem, m, t, abs(float(factor)))
        return solve is not None

    def _coarsen(self, t: float) -> bool:
        matrix, self._multigrid_at = shifted(self._problem, t), inf
        if not is_like_a_laplacian(self._problem, matrix):
            return False
        self._adopt("amg", amg(matrix, constant_vector(self._problem)))
        return True

    def _adopt(self, name: str, operator: OperatorLike) -> UserPreconditioner:
        self._earlier_products, self.name = self.products, name
        self.m, self.inverse, self._multigrid_at = UserPreconditioner(operator, Ranks()), None, inf
        return self.m


class ShiftSearch:
    """At which t to build a preconditioner: at a guess, or just below the lowest Ritz value."""

    def __init__(self, problem: Problem, k: int, hint: float | None) -> None:
        self._problem, self._k = problem, k
        #: The shift to prefer, until a factorisation has tried it.
        self.guess = 0.0 if hint is None else problem.direction * hint
        #: The last one at which a factorisation succeeded.
        self._definite = -inf
        self._lowest_value, self._caution = inf, 1.0

    def observe(self, iterate: Iterate) -> None:
        """Locked pairs leave the iterate, but the shift must stay below them too."""
        self._lowest_value = min(self._lowest_value, float(iterate.ritz.values[0]))

    def proposal(self, iterate: Iterate) -> tuple[float, int] | None:
        """The next shift and the eigenvalues below it; None if the one in use is near enough.

        It passes converged pairs that would hold it far from the others, as a bound state does.
        """
        values, lowest = iterate.ritz.values, self._lowest_value
        done = int(np.append(iterate.converged[: self._k], False).argmin())
        is_whole = values[0] - lowest <= iterate.uncertainties[0]
        if 0 < done < self._k and iterate.ritz.proper[done] and is_whole:
            distance = self._safe_distance(iterate, done, values[done])
            if values[done] - values[done - 1] > _FAR * distance:
                is_far = values[done] - self._definite > _FAR * distance
                return (float(values[done] - distance), done) if is_far else None
        distance = self._safe_distance(iterate, 0, lowest)
        if lowest - self._definite <= _FAR * distance:
            return None
        # Ritz values that have misled once are no reason to pass over the guess.
        reach = _FAR * distance if self._caution == 1 else inf
        return self.guess if 0 <= lowest - self.guess < reach else lowest - distance, 0

    def note(self, t: float, *, is_definite: bool) -> None:
        if is_definite:
            self._definite, self.guess = t, -inf
        elif t == self.guess:
            self.guess = -inf
        else:
            self._caution *= _RETREAT

    def _safe_distance(self, iterate: Iterate, first: int, value: float) -> float:
        """Below the `value` in this place: as far as it may yet fall, and clear of it."""
        ritz, leading = iterate.ritz, self._problem.operators[0]
        spread = ritz.values[ritz.proper][-1] - value
        distance = self._caution * float(max(_CLEARANCE * spread, iterate.uncertainties[first]))
        if self._problem.is_pencil and (leading.diagonal > 0).all():
            return distance
        # The gap has another edge, of which only the projected problem knows anything.
        room = value - float(ritz.shift)
        return min(distance, room) if room > 0 else distance


def may_be_definite(problem: Problem, t: float) -> bool:
    """Whether the interval and the diagonal allow `t` to lie before all the wanted values."""
    low, high = problem.interval
    terms = _diagonal_terms(problem, t)
    if problem.kind == "quadratic" and problem.signs[0] < 0:
        # At an outer end, G is definite beyond the opposite one too, but there it falls.
        slopes = problem.slopes(np.array([t]))[:, 0] * problem.signs
        if np.min(sum(slope * op.diagonal for slope, op in zip(slopes, problem.operators))) < 0:
            return False
    return low <= t < high and bool((terms.sum(axis=0) >= 0).all())


def shifted(problem: Problem, t: float) -> Any:
    """``-G(t)`` in double precision, up to a factor, and raised by its rounding errors.

    So it is definite even if `t` is the first eigenvalue, as zero is for a free structure. Where
    more terms round, it is raised by less, so that its eigenvectors still pass the stopping test.
    """
    sizes = np.abs(_diagonal_terms(problem, t)).sum(axis=0)
    sizes[sizes == 0] = sizes[sizes > 0].min(initial=sizes.max() or 1.0)
    sizes = np.maximum(sizes, LEAST_ROW * sizes.max())
    matrices = [csr_of(operator, problem.space.rows) for operator in problem.operators]
    parts = [
        matrix.with_values(weight * matrix.in_precision(sizes.dtype).values).scipy
        for weight, matrix in zip(_weights(problem, t), matrices)
        if weight
    ]
    raised = problem.rounding / (len(problem.operators) - 1) * sizes
    return reduce(add, [*parts, Csr.from_diagonal(raised).scipy])


def constant_vector(problem: Problem) -> Array:
    """(rows,): one that is constant in the user's units."""
    ones = np.ones((problem.space.rows, 1))
    return (problem.scaling.divided(ones) if problem.scaling else ones)[:, 0].real.astype(
        np.float64
    )


def is_like_a_laplacian(problem: Problem, matrix: Any) -> bool:
    """Multigrid needs to know the smooth vectors, and only here is a constant all there is."""
    constant = constant_vector(problem)
    sizes = abs(matrix) @ constant
    is_light = sizes <= _HEAVIEST_ROW * matrix.diagonal().real * constant
    return bool((is_light & (np.abs(matrix @ constant) <= _VANISHING * sizes)).mean() > 0.5)


def _weights(problem: Problem, t: float) -> Array:
    return -problem.signs * end_weights(t, len(problem.operators))


def _diagonal_terms(problem: Problem, t: float) -> Array:
    """(terms, rows)."""
    diagonals = [np.broadcast_to(op.diagonal, problem.space.rows) for op in problem.operators]
    return _weights(problem, t)[:, None] * np.array(diagonals)
