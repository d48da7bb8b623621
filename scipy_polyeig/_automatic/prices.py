"""What a run is likely to cost with each preconditioner, in the units of `cost_model`.

The figures are rounded from timings of membranes, plates, solids and graphs on two cores. Only
their ratios matter, and an error costs time, never accuracy.
"""

from importlib.util import find_spec
from math import inf
from typing import NamedTuple

from .._acceleration.cost_model import EXTRA_COLUMNS, iteration_cost, product_cost
from .._factors import factorization as libraries
from .._linalg.machine import usable_memory
from .._linalg.vector_space import Space
from .._operators.operator import Operator
from .entries import graph_of
from .graph_shape import GraphShape


class _Method(NamedTuple):
    #: Per entry of its matrices: to make them, and to apply them to one column.
    setup: float
    application: float
    #: The columns that a pair takes, and the dense work of a run in wide steps.
    columns: int
    iterations: int

    def run(self, entries: float, n: int, k: int) -> float:
        applications = self.application * self.columns * (k + 1)
        return entries * applications + self.iterations * iteration_cost(n, k)


_MULTIGRID = _Method(setup=2500, application=40, columns=15, iterations=16)
_FACTORS = _Method(setup=2000, application=20, columns=8, iterations=10)
# For each multiplication of a factorisation. There are about twice the fill squared over n.
_CHOLMOD_OPERATION, _SUPERLU_OPERATION = 1, 12
# The filter's degrees add up to this many diameters of the graph, and it takes so many iterations.
# It is exact for a standard problem, and nearly so for any other whose mass is the identity.
_EXACT_FILTER, _INEXACT_FILTER = (2, 6), (8, 12)
# Multigrid's price holds only on a benign mesh, so a factorisation may cost this many times more.
_DOUBT = 3
# Multigrid removes the slowness that comes from a long way across, which only a mesh has.
_MOST_DIMENSIONS = 4
# For each real entry of the factor, while the library's copy and the kernels' both exist.
_BYTES_PER_ENTRY = 64
# The basis needs memory too, and so do the old factors while new ones are made.
_MEMORY_SHARE = 0.5


class Prices(NamedTuple):
    """Of whole runs; infinite for what cannot be had."""

    filtered: float
    multigrid: float
    factorized: float
    #: The factorisation alone, and one column's solve with it.
    factorization: float
    solve: float
    #: The most entries that a factor may have, and a cautious estimate of those that it has.
    fill_limit: float
    most_fill: float
    #: The factorisation of an indefinite matrix, which only SuperLU can make.
    indefinite: float
    #: That of the graph.
    diameter: int

    @property
    def may_not_fit(self) -> bool:
        return self.most_fill > self.fill_limit

    @property
    def prefers_multigrid(self) -> bool:
        rival = min(self.filtered, _DOUBT * self.multigrid)
        return self.multigrid <= self.filtered and self.factorized > rival

    @property
    def factorizes_first(self) -> bool:
        return self.factorized <= self.filtered and not (self.prefers_multigrid or self.may_not_fit)

    @staticmethod
    def of(space: Space, operators: list[Operator], k: int) -> "Prices":
        graph, n = graph_of(operators, space.rows), space.n
        shape = GraphShape.of(graph)
        is_exact = operators[0].is_identity
        crossings, iterations = _EXACT_FILTER if is_exact else _INEXACT_FILTER
        products = crossings * shape.diameter * (k + EXTRA_COLUMNS)
        filtered = products * product_cost(space, operators) + iterations * iteration_cost(n, k)
        multigrid = _MULTIGRID.setup * graph.nnz + _MULTIGRID.run(graph.nnz, n, k)
        if shape.diameter**_MOST_DIMENSIONS < n or not find_spec("pyamg"):
            multigrid = inf

        fill, operation = (
            shape.likely_fill,
            _CHOLMOD_OPERATION if libraries.cholmod() else _SUPERLU_OPERATION,
        )
        factorization = _FACTORS.setup * fill + operation * 2 * fill**2 / n
        entry_bytes = _BYTES_PER_ENTRY * (2 if space.dtype.kind == "c" else 1)
        limit = _MEMORY_SHARE * usable_memory() / entry_bytes
        factorized = factorization + _FACTORS.run(fill, n, k) if fill <= limit else inf
        solve = _FACTORS.application * fill
        return Prices(
            filtered,
            multigrid,
            factorized,
            factorization,
            solve,
            limit,
            shape.most_fill,
            _FACTORS.setup * fill + _SUPERLU_OPERATION * 2 * fill**2 / n,
            shape.diameter,
        )
