"""When a small problem is better searched whole."""

from .._linalg.machine import usable_memory
from .._problem.costs import iteration_cost, product_cost, whole_space_cost
from .._problem.problem import Problem
from .._subspace.basis import Basis
from .plan import Plan

# The largest projected problem, counted by its eigenvalues: some ten seconds of LAPACK.
_LARGEST = 4000
# Arrays of that order squared which LAPACK and the basis hold at once, and the size of an entry.
_ARRAYS, _ENTRY_BYTES = 16, 16


def is_cheapest_at_once(problem: Problem) -> bool:
    """Whether it costs less than the interpreter does in one update, if products are free."""
    order = problem.space.n * (len(problem.operators) - 1)
    is_tiny = whole_space_cost(order, problem.is_standard) < iteration_cost(0, 0)
    return is_tiny and order <= _LARGEST and problem.space.ranks.size == 1


class WholeSpace:
    """Switching once the run has cost as much as the switch at most doubles the better choice."""

    def __init__(self, basis: Basis, plan: Plan) -> None:
        self._basis, self._wanted = basis, plan.wanted
        self._problem = problem = basis.problem
        self._order = problem.space.n * (len(problem.operators) - 1)
        self.is_open = plan.may_search_whole and self._order <= _LARGEST
        if self.is_open:
            fits = _ARRAYS * _ENTRY_BYTES * self._order**2 < usable_memory()
            self.is_open = all(problem.space.ranks.gather(fits))
            self._product_cost = product_cost(problem.space, problem.operators)

    def is_cheaper(self, updates: int) -> bool:
        """Than what these updates have cost: in time, and in products whatever their price."""
        if not self.is_open:
            return False
        problem, n = self._problem, self._problem.space.n
        excess = max(operator.products for operator in problem.operators) - n
        spent = updates * iteration_cost(n, self._wanted) + excess * self._product_cost
        return excess > 0 and spent > whole_space_cost(self._order, problem.is_standard)

    def search(self) -> None:
        self.is_open = False
        self._basis.fill()
