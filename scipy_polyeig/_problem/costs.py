"""What the parts of a run cost, in units of one matrix entry on one column in the fused kernel.

The figures are fitted to timings of real standard problems on two cores, and only their order of
magnitude matters. ``python asv_bench/measure.py cost_model`` times the same parts again,
and prints a least-squares fit of each.
"""

from .._linalg.space import Space
from .._operators.operator import Operator, SparseOperator

# For each row, a filter step reads and writes its blocks, besides the matrix.
_STEP_TRAFFIC = 6
# The rest of an iteration: for each entry of the block, passes over the basis and dense products
# with each wanted column; and once, the interpreter.
_BASIS_TRAFFIC, _DENSE_PRODUCTS, _INTERPRETER = 600, 8, 2e7
#: An entry that serves one column alone, as in Lanczos's recurrence, and all that it takes to set
#: up a run of LOCG or Davidson and test its answer.
LONE_ENTRY, START_OF_A_RUN = 10, 2e8
# LAPACK's Hermitian eigensolver, for each cube of the order.
_EIGENSOLVER = 5
# The interpreter in a run of Lanczos's method: once, for each pair, and to factorise and polish.
_TINY_RUN, _TINY_PAIR, _TINY_INVERSE = 1.3e6, 8.5e5, 1.4e7
#: Guards and padding add about this many columns to the wanted ones.
EXTRA_COLUMNS = 8
# Not fitted: any other problem takes about this many dense factorisations and solves.
_SOLVES_IF_GENERAL = 3
# Nor this: a row of the user's own code is taken to cost what a Fourier transform does.
_MATRIX_FREE_ROW = 600
#: Lanczos's restarts lose to the filter in a run of so many steps.
MOST_RESTARTED_STEPS = 2000


def iteration_cost(n: int, wanted: int) -> float:
    """Of all but the products."""
    return n * (wanted + EXTRA_COLUMNS) * (_BASIS_TRAFFIC + _DENSE_PRODUCTS * wanted) + _INTERPRETER


def iteration_overhead(n: int, wanted: int, entries_per_row: float) -> float:
    """How many filter steps cost as much as the rest of an iteration."""
    step = n * (wanted + EXTRA_COLUMNS) * (entries_per_row + _STEP_TRAFFIC)
    return iteration_cost(n, wanted) / step


def product_cost(space: Space, operators: list[Operator]) -> float:
    """Of taking one column through all the coefficients."""
    rows = space.rows

    def own_cost(operator: Operator) -> float:
        if isinstance(operator, SparseOperator):
            return len(operator.matrix.values) + _STEP_TRAFFIC * rows
        return rows * (rows if operator.is_explicit else _MATRIX_FREE_ROW)

    own = sum(own_cost(operator) for operator in operators if not operator.is_identity)
    return sum(space.ranks.gather(own))


def whole_space_cost(order: int, is_standard: bool) -> float:
    """Of solving a projected problem with this many eigenvalues."""
    return _EIGENSOLVER * order**3 * (1 if is_standard else _SOLVES_IF_GENERAL)


def few_pairs_cost(n: int, is_complex: bool, is_standard: bool) -> float:
    """Of LAPACK for all values and a few vectors."""
    return whole_space_cost(n, True) / 2 * (1 + is_complex) * (2 - is_standard)


def tiny_run_cost(k: int, *, is_inverted: bool) -> float:
    """Of Lanczos's method where its steps are free, with the factors for an inverse."""
    return _TINY_RUN + k * _TINY_PAIR + is_inverted * _TINY_INVERSE
