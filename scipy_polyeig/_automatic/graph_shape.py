"""What the graph of a sparse matrix says about the price of factorising it, or of not doing so.

A breadth-first search that has passed m nodes is cut off from the rest by its queue. So the length
of that queue shows how large a separator a part of m nodes has, in any dimension. Nested dissection
makes n / m such parts at each scale m, and fills each separator in.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .._types import Array

# A good ordering needs about this share of a band, beside this many times the entries.
_BAND_SHARE, _LOCAL_FILL = 0.25, 2
# On a narrow strip, a minimum-degree ordering fills more than the envelope, but not this much more.
_WORST_ORDERING = 2


class GraphShape(NamedTuple):
    #: The nodes on a longest direct way. A polynomial of lower degree cannot cross the graph.
    diameter: int
    #: The entries of a Cholesky factor: a cautious figure, and one that is right within threefold.
    most_fill: float
    likely_fill: float

    @staticmethod
    def of(matrix: Any) -> "GraphShape":
        """Of a real CSR matrix with a symmetric pattern. Its largest component speaks for all."""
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
