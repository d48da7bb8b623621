"""What a run is likely to cost with each preconditioner, in the units of `_problem.costs`.

The figures are rounded from timings of membranes, plates, solids and graphs on two cores. Only
their ratios matter, and an error costs time, never accuracy.
"""

from functools import cache, reduce
from importlib import util
from math import inf
from operator import add
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .._linalg import cholmod
from .._linalg.csr import Csr
from .._linalg.machine import usable_memory
from .._linalg.space import Space
from .._linalg.superlu import is_dense_row
from .._operators.operator import Operator, SparseOperator
from .._problem.costs import EXTRA_COLUMNS, iteration_cost, product_cost
from .._problem.problem import Problem
from .._types import Array

# A good ordering needs about this share of a band, beside this many times the entries.
_BAND_SHARE, _LOCAL_FILL = 0.25, 2
# On a narrow strip, a minimum-degree ordering fills more than the envelope, but not this much more.
_WORST_ORDERING = 2


class _Method(NamedTuple):
    #: Per entry of its matrices: to make them, and to apply them to one column.
    setup: float
    application: float
    #: The columns that a pair takes, and the dense work of a run of LOCG.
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
# Multigrid's cost holds only on a benign mesh, so a factorisation may cost this many times more.
_DOUBT = 3
# Multigrid removes the slowness that comes from a long way across, which only a mesh has.
_MOST_DIMENSIONS = 4
# For each real entry of the factor, while the library's copy and the kernels' both exist.
_BYTES_PER_ENTRY = 64
# The basis needs memory too, and so do the old factors while new ones are made.
_MEMORY_SHARE = 0.5
# A search of the path takes as long as a tiny factorisation.
find_spec = cache(util.find_spec)


class Costs(NamedTuple):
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
    def of(space: Space, operators: list[Operator], k: int) -> "Costs":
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
            _CHOLMOD_OPERATION if cholmod.library() else _SUPERLU_OPERATION,
        )
        factorization = _FACTORS.setup * fill + operation * 2 * fill**2 / n
        entry_bytes = _BYTES_PER_ENTRY * (2 if space.dtype.kind == "c" else 1)
        limit = _MEMORY_SHARE * usable_memory() / entry_bytes
        factorized = factorization + _FACTORS.run(fill, n, k) if fill <= limit else inf
        solve = _FACTORS.application * fill
        return Costs(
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


class GraphShape(NamedTuple):
    """What the graph of a sparse matrix says about the cost of factorising it, or of not doing so.

    A breadth-first search that has passed m nodes is cut off from the rest by its queue. So the
    length of that queue shows how large a separator a part of m nodes has, in any dimension. Nested
    dissection makes n / m such parts at each scale m, and fills each separator in.
    """

    #: The nodes on a longest direct way. A polynomial of lower degree cannot cross the graph.
    diameter: int
    #: The entries of a Cholesky factor: a cautious figure, and one that is right within threefold.
    most_fill: float
    likely_fill: float

    @staticmethod
    def of(matrix: Any) -> "GraphShape":
        """Of a real CSR matrix with a symmetric pattern. Its largest component speaks for all."""
        if (is_dense := is_dense_row(matrix)).any():  # they are eliminated last, and cut nothing
            others = np.flatnonzero(~is_dense)
            diameter, *fills = GraphShape.of(matrix[others][:, others])
            return GraphShape(diameter, *(fill + len(others) * is_dense.sum() for fill in fills))
        n, (order, parents) = matrix.shape[0], _search_from_the_rim(matrix)
        children = np.bincount(parents[order[1:]], minlength=n)[order]
        queue = 1.0 + np.cumsum(children) - children - np.arange(len(order))
        diameter = _depth(parents, order[-1]) + 1
        sizes = len(queue) >> np.arange(len(queue).bit_length())
        separators = np.maximum.accumulate(queue)[sizes - 1]
        dissected = matrix.nnz + (n / sizes * separators**2).sum()
        # What the factor would hold in the order of the search, and in a band of even width.
        envelope, band = n * queue.mean(), n * len(queue) / diameter
        likely = min(dissected, _BAND_SHARE * band + _LOCAL_FILL * matrix.nnz, band)
        return GraphShape(diameter, min(dissected, _WORST_ORDERING * envelope), likely)


def _depth(parents: Array, node: int) -> int:
    """By jumps that double, since a chain would make a plain walk as long as a solve."""
    jumps, lengths = np.where(parents < 0, np.arange(len(parents)), parents), 1 * (parents >= 0)
    while lengths[jumps[node]]:
        lengths, jumps = lengths + lengths.take(jumps), jumps.take(jumps)
    return int(lengths[node])


def _search_from_the_rim(matrix: Any) -> tuple[Array, Array]:
    """The nodes in the order of the search, and the parent of each."""
    order = breadth_first_order(matrix, 0, return_predecessors=False)
    if 2 * len(order) < matrix.shape[0]:
        labels = connected_components(matrix, connection="strong")[1]
        start = (labels == np.bincount(labels).argmax()).argmax()
        order = breadth_first_order(matrix, start, return_predecessors=False)
    return breadth_first_order(matrix, order[-1])


def has_sparse_entries(problem: Problem) -> bool:
    """Whether this process holds them all, with indices that the libraries take."""
    return problem.space.ranks.size == 1 and all(
        operator.matrix.indices.dtype == np.int32
        if isinstance(operator, SparseOperator)
        else operator.is_identity
        for operator in problem.operators
    )


def graph_of(operators: list[Operator], rows: int) -> Any:
    """A real matrix with the pattern of them all, but for the diagonal."""
    first, *others = [op.matrix for op in operators if isinstance(op, SparseOperator)] or [
        Csr.from_diagonal(np.ones(rows))
    ]
    others = [matrix for matrix in others if not matrix.has_pattern_of(first)]
    return reduce(add, [matrix.absolute().scipy for matrix in (first, *others)])
