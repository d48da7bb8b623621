"""A V-cycle on whole blocks, in single precision."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from .._linalg import blocks
from .._linalg.csr import Csr
from .._linalg.space import Space
from .._operators.chebyshev import spectral_bounds
from .._operators.operator import SparseOperator
from .._operators.operator_sum import SparseSum
from .._types import SINGLE_EPS, Array
from ._hierarchy import LEAST_ENERGY, Hierarchy

# The smoother damps the eigenvalues from this fraction of the largest upwards.
_SMOOTHED_FROM = 1 / 6
# A coarsest level larger than this is only smoothed, never made dense.
_LARGEST_DENSE = 1500


class _Level:
    """Solves ``S x = b`` roughly, for an S with a unit diagonal."""

    def __init__(self, matrix: Csr, sweeps: int) -> None:
        space = Space.serial(matrix.columns, matrix.values.dtype)
        self.S = SparseSum(space, [SparseOperator("A", matrix)])
        self.S.set(np.ones(1), None)
        high = spectral_bounds(self.S, space.random(1)).high
        nodes = (1 + np.cos(np.pi * (np.arange(sweeps) + 0.5) / sweeps)) / 2
        self.steps = 1 / (high * (_SMOOTHED_FROM + (1 - _SMOOTHED_FROM) * nodes))

    def smooth(self, x: Array, b: Array, spare: Array, steps: Array) -> tuple[Array, Array]:
        for step in steps:
            self.S.step(spare, x, -step, 1.0, source=_times(step, b))
            x, spare = spare, x
        return x, spare


class VCycle:
    def __init__(self, hierarchy: Hierarchy, sweeps: int) -> None:
        self._levels = [_Level(matrix, sweeps) for matrix in hierarchy.matrices]
        dtype, coarsest = self._levels[0].S.dtype, hierarchy.matrices[-1]
        self._transfers = [[m.in_precision(dtype) for m in pair] for pair in hierarchy.transfers]
        is_small = coarsest.columns <= _LARGEST_DENSE
        self._coarse_inverse = _inverse(coarsest).in_precision(dtype) if is_small else None
        factors = hierarchy.factors
        self._scaling = Csr.from_diagonal(factors / factors.max())
        self._divisor = hierarchy.sign / factors.max() ** 2
        #: Whether the scaling can be done in single precision too, which spares memory traffic.
        self._is_mild = factors.min() > SINGLE_EPS * factors.max()
        if self._is_mild:
            self._scaling = self._scaling.in_precision(dtype)

    def __call__(self, block: Array) -> Array:
        """For a block in double precision."""
        solve = partial(self._levels[0].S.in_own_precision, self._solve)
        return solve(block) if self._is_mild else self._scaled(solve(self._scaled(block)))

    def _solve(self, b: Array) -> tuple[Array, float]:
        x = self._scaled(self._cycle(0, self._scaled(b))) if self._is_mild else self._cycle(0, b)
        return x, self._divisor

    def _scaled(self, block: Array) -> Array:
        out = blocks.empty(len(block), block.shape[1], block.dtype)
        self._scaling.step(out, block)
        return out

    def _cycle(self, depth: int, b: Array) -> Array:
        level = self._levels[depth]
        x, spare = (blocks.empty(len(b), b.shape[1], b.dtype) for _ in range(2))
        is_coarsest = depth == len(self._transfers)
        if is_coarsest and self._coarse_inverse:
            self._coarse_inverse.step(x, b)
            return x
        blocks.rescale(x, b, np.full(b.shape[1], level.steps[0]))
        x, spare = level.smooth(x, b, spare, level.steps[1:])
        if not is_coarsest:
            down, up = self._transfers[depth]
            level.S.step(spare, x, -1.0, source=_times(1.0, b))
            coarse = blocks.empty(down.shape[0], b.shape[1], b.dtype)
            down.step(coarse, spare)
            up.step(x, self._cycle(depth + 1, coarse), keep=1.0)
        return level.smooth(x, b, spare, level.steps)[0]


def _times(factor: float, block: Array) -> tuple[Array, Array]:
    return blocks.real_rows(np.full(block.shape[1], factor), block), block


def _inverse(matrix: Csr) -> Csr:
    values, vectors = np.linalg.eigh(matrix.scipy.toarray())
    inverse = (vectors / np.maximum(np.abs(values), LEAST_ENERGY)) @ vectors.conj().T
    return Csr.from_sparse(sp.csr_array(inverse), "A")
