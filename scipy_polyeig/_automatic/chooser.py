"""Which preconditioner to build, and when.

A run begins with whatever is likely to be cheapest, if that can be built at zero. It moves up, from
the filter to multigrid to a factorisation, whenever it has spent what the next would cost. So a
wrong choice wastes about the price of the right one, and no more.
"""

from math import inf

from .._acceleration.cost_model import iteration_cost, product_cost
from .._factors.factorization import cholesky, columns_per_solve, has_fill_within, ldl
from .._iteration.supply import Supply
from .._linalg.ranks import Ranks
from .._operators.scipy_adapter import DefiniteInverse
from .._operators.user_preconditioner import UserPreconditioner
from .._problem.canonical import Problem, end_weights
from .._problem.shifted_inverse import can_be_inverted, inverted
from .._progress.stopping import Iterate
from .._types import OperatorLike
from ..preconditioners import amg
from .entries import constant_vector, is_like_a_laplacian, may_be_definite, shifted
from .prices import Prices
from .shift_search import ShiftSearch


class Chooser(Supply):
    def __init__(self, problem: Problem, prices: Prices, k: int, hint: float | None) -> None:
        super().__init__(problem, None, hint)
        self._units = None  # its factors are those of the scaled problem
        self._k, self.prices, self._shifts = k, prices, ShiftSearch(problem, k, hint)
        #: Whether a factorisation has shown its shift to lie inside the spectrum.
        self.met_indefinite = False
        self._earlier_products = self._updates = 0
        #: At the last update: the distance from the tolerance, and what had been spent.
        self._last = 0.0, 0.0
        #: What a run must have spent before it tries multigrid, and its next factorisation.
        self._multigrid_at, self._factorize_at = self.prices.multigrid, self.prices.factorized
        if may_be_definite(problem, self._shifts.guess):
            self._begin(self._shifts.guess)

    def _begin(self, t: float) -> None:
        prices = self.prices
        if (
            not (prices.prefers_multigrid and self._coarsen(t))
            and prices.factorized <= prices.filtered
        ):
            self._factorize(t)

    @property
    def products(self) -> int:
        return self._earlier_products + super().products

    def improves(self, iterate: Iterate) -> bool:
        spent, remaining = self._spent(), self._forecast(iterate)
        if not iterate.ritz.proper[0]:
            return False
        self._shifts.observe(iterate)
        # A run that is nearly done gains nothing from a better M.
        may_factorize = spent >= self._factorize_at and remaining > self.prices.factorization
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
            + self.products * self.prices.solve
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
        matrix, prices = shifted(self._problem, t), self.prices
        try:
            if prices.may_not_fit and not has_fill_within(matrix, prices.fill_limit):
                raise MemoryError
            solve = ldl(matrix, passed) if passed else cholesky(matrix)
            self.prices = prices._replace(most_fill=0.0)
        except MemoryError:
            self._factorize_at = inf
            return False
        # Failures come ever more seldom, so they never take more than a share of the run.
        self._factorize_at = self._spent() * (1 if solve else 2) + self.prices.factorization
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
