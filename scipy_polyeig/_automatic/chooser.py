"""Which preconditioner to build, when, and at which shift.

A run begins with whatever is likely to be cheapest, if that can be built at zero. It moves up, from
the filter to multigrid to a factorisation, whenever it has spent what the next would cost. So a
wrong choice wastes about the price of the right one, and no more.
"""

from math import inf

from .._acceleration.cost_model import iteration_cost, product_cost
from .._iteration.stopping import Iterate
from .._linalg.factorization import cholesky, has_fill_within
from .._linalg.ranks import Ranks
from .._operators.scipy_adapter import ExactInverse
from .._operators.user_preconditioner import UserPreconditioner
from .._problem.canonical import Problem
from .._types import OperatorLike
from ..preconditioners import amg
from .entries import constant_vector, is_like_a_laplacian, may_be_definite, shifted
from .prices import Prices

# Multigrid's price holds only on a benign mesh, so a factorisation may cost this many times more.
_DOUBT = 3
# A shift that is this share of the spread of the kept values from the first is as good as any.
_CLEARANCE = 1 / 8
# A shift is far if one that is this many times nearer may be had.
_FAR = 24
# After a shift that proved to be inside the spectrum, the next stands off this many times farther.
_RETREAT = 4


class Chooser:
    """Shifts are values of the canonical problem's t."""

    def __init__(self, problem: Problem, k: int, hint: float | None) -> None:
        self._problem, self._k, self._prices = problem, k, Prices.of(problem, k)
        self.name = "none"
        self.preconditioner: UserPreconditioner | None = None
        #: Columns that the preconditioners before this one took, and its shift.
        self._earlier_products, self._shift = 0, -inf
        #: The shift to prefer, until a factorisation has tried it.
        self._guess = 0.0 if hint is None else problem.direction * hint
        self._lowest_value, self._caution = inf, 1.0
        #: The updates so far, and at the last the distance from the tolerance and the cost.
        self._updates, self._last = 0, (0.0, 0.0)
        #: What a run must have spent before it tries multigrid, and its next factorisation.
        self._multigrid_at, self._factorize_at = self._prices.multigrid, self._prices.factorized
        if may_be_definite(problem, self._guess):
            self._begin()

    def _begin(self) -> None:
        filtered, multigrid, factorized = self._prices[:3]
        prefers_multigrid = multigrid <= filtered and factorized > min(filtered, _DOUBT * multigrid)
        if not (prefers_multigrid and self._coarsen(self._guess)) and factorized <= filtered:
            self._factorize(self._guess)

    @property
    def products(self) -> int:
        present = self.preconditioner.operator.products if self.preconditioner else 0
        return self._earlier_products + present

    def review(self, iterate: Iterate) -> UserPreconditioner | None:
        """Before each update. Returns a new preconditioner, if one has become worth its price."""
        spent, remaining = self._spent(), self._forecast(iterate)
        if not iterate.ritz.proper[0]:
            return None
        self._lowest_value = min(self._lowest_value, iterate.ritz.values[0])
        may_factorize = spent >= self._factorize_at and remaining > self._prices.factorization
        may_coarsen = spent >= self._multigrid_at and remaining > self._multigrid_at / 2
        if not (may_factorize or may_coarsen):
            return None
        distance = self._safe_distance(iterate)
        if self.name == "factorized" and self._lowest_value - self._shift <= _FAR * distance:
            return None
        # Ritz values that have misled once are no reason to pass over the guess.
        reach = _FAR * distance if self._caution == 1 else inf
        t = (
            self._guess
            if 0 <= self._lowest_value - self._guess < reach
            else self._lowest_value - distance
        )
        if not may_be_definite(self._problem, t):
            self._retreat(t)
            return None
        is_built = self._factorize(t) if may_factorize else self._coarsen(t)
        return self.preconditioner if is_built else None

    def _spent(self) -> float:
        problem = self._problem
        products = max(operator.products for operator in problem.operators)
        spent = products * product_cost(problem) + self.products * self._prices.solve
        return spent + self._updates * iteration_cost(problem.space.n, self._k)

    def _forecast(self, iterate: Iterate) -> float:
        """Take note of an update. Returns what the rest of the run would cost at its rate."""
        (distance_before, spent_before), self._updates = self._last, self._updates + 1
        distance, spent = self._last = sum(iterate.distances(self._k)), self._spent()
        gain = distance_before - distance
        return (spent - spent_before) * distance / gain if gain > 0 else inf

    def _safe_distance(self, iterate: Iterate) -> float:
        """Below the lowest value: as far as it may yet fall, and clear of it."""
        ritz, leading = iterate.ritz, self._problem.operators[0]
        spread = ritz.values[ritz.proper][-1] - self._lowest_value
        distance = self._caution * max(_CLEARANCE * spread, iterate.uncertainties[0])
        if self._problem.is_pencil and (leading.diagonal > 0).all():
            return float(distance)
        # The gap has another edge, of which only the projected problem knows anything.
        return float(min(distance, max(self._lowest_value - ritz.shift, 0) or distance))

    def _retreat(self, t: float) -> None:
        if t == self._guess:
            self._guess = -inf
        else:
            self._caution *= _RETREAT

    def _factorize(self, t: float) -> bool:
        matrix, prices = shifted(self._problem, t), self._prices
        try:
            if prices.may_not_fit and not has_fill_within(matrix, prices.fill_limit):
                raise MemoryError
            solve, self._prices = cholesky(matrix), prices._replace(may_not_fit=False)
        except MemoryError:
            self._factorize_at = inf
            return False
        # Failures come ever more seldom, so they never take more than a share of the run.
        self._factorize_at = self._spent() * (1 if solve else 2) + self._prices.factorization
        if solve is None:
            self._retreat(t)
            return False
        self._adopt("factorized", ExactInverse(solve, matrix.shape[0], matrix.dtype), t)
        self._guess = -inf
        return True

    def _coarsen(self, t: float) -> bool:
        matrix, self._multigrid_at = shifted(self._problem, t), inf
        if not is_like_a_laplacian(self._problem, matrix):
            return False
        self._adopt("amg", amg(matrix, constant_vector(self._problem)), t)
        return True

    def _adopt(self, name: str, operator: OperatorLike, t: float) -> None:
        self._earlier_products, self.name, self._shift = self.products, name, t
        self.preconditioner, self._multigrid_at = UserPreconditioner(operator, Ranks()), inf
