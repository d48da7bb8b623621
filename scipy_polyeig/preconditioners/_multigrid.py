"""A multigrid hierarchy from PyAMG, and its V-cycle on whole blocks, in single precision.

Every level is scaled to a unit diagonal. In that form neither the units of the unknowns nor penalty
rows trouble single precision.
"""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._checks import numeric_array
from .._errors import import_extra
from .._linalg import blocks
from .._linalg.csr import Csr
from .._linalg.space import Space
from .._operators.chebyshev import spectral_bounds
from .._operators.conversion import explicit_operator
from .._operators.operator import SparseOperator
from .._operators.operator_sum import SparseSum
from .._types import SINGLE_EPS, Array, working_type

#: The least energy that a level may give a vector, relative to the diagonal of the level above.
#: A null space is amplified by its reciprocal, which must not swamp single precision.
_LEAST_ENERGY = 1e-5
# Far more levels than coarsening by aggregates ever needs.
_MOST_LEVELS = 20
_DEFAULTS = {
    # Local weights need no spectral radius, which is slow and draws on NumPy's global state.
    "smooth": ("jacobi", {"weighting": "local", "omega": 1.6}),
    "presmoother": None,
    "postsmoother": None,
    "max_coarse": 100,
}
# Bends a constant into the true near-null vector, next to penalty rows and in mixed units.
_RELAXATION = [("gauss_seidel", {"sweep": "symmetric", "iterations": 4}), None]
# The smoother damps the eigenvalues from this fraction of the largest upwards.
_SMOOTHED_FROM = 1 / 6
# A coarsest level larger than this is only smoothed, never made dense.
_LARGEST_DENSE = 1500


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """For ``sign * diag(factors) A diag(factors)``, which is the first of `matrices`."""

    sign: float
    factors: Array
    matrices: list[Csr]
    #: Restriction and prolongation, between each level and the next.
    transfers: list[tuple[Csr, Csr]]

    @staticmethod
    def of_levels(levels: list[Any], sign: float = 1.0, outer: Array | float = 1.0) -> "Hierarchy":
        """From PyAMG's levels for ``sign * diag(outer) A diag(outer)``."""
        own_sign, diagonal = _signed_diagonal(levels[0].A.diagonal().real)
        factors = diagonal**-0.5
        first, matrices, transfers = factors, [_unit_diagonal(levels[0].A, own_sign, factors)], []
        for fine, coarse in pairwise(levels):
            up = Csr.from_sparse(fine.P, "P")
            # An island that has shrunk to one node has a diagonal entry of mere rounding.
            inherited = up.with_values(np.abs(up.values) ** 2).scipy.T @ diagonal
            diagonal = np.maximum(own_sign * coarse.A.diagonal().real, _LEAST_ENERGY * inherited)
            diagonal[diagonal <= 0] = 1  # an empty aggregate, to which nothing is restricted
            above, factors = factors, diagonal**-0.5
            down = Csr.from_sparse(fine.R, "R").scaled(factors, 1 / above)
            transfers.append((down, up.scaled(1 / above, factors)))
            matrices.append(_unit_diagonal(coarse.A, own_sign, factors))
        return Hierarchy(sign * own_sign, outer * first, matrices, transfers)

    @staticmethod
    def of_matrix(A: Any, near_null: Any, options: dict[str, Any]) -> "Hierarchy":
        pyamg = import_extra("pyamg", "amg", "preconditioners.amg")
        operator = explicit_operator(A, "A", "amg")
        sign, diagonal = _signed_diagonal(operator.diagonal)
        factors, dtype = diagonal**-0.5, working_type(operator.dtype, np.float64)
        csr = type(pyamg.gallery.poisson((2,), format="csr"))  # matrix or array, by PyAMG's age
        matrix = csr(operator.entries, dtype=dtype, copy=True)  # which PyAMG may write to
        matrix.data *= np.repeat(sign * factors, np.diff(matrix.indptr)) * factors[matrix.indices]
        if getattr(A, "format", None) == "bsr":
            matrix = matrix.tobsr(A.blocksize)
        block = getattr(matrix, "blocksize", (1, 1))[0]
        candidates = (_candidates(near_null, len(factors), block) / factors[:, None]).astype(dtype)

        options = {**_DEFAULTS, "improve_candidates": _RELAXATION, **options}
        levels: list[Any] = []
        # Level by level, because unsorted coarse matrices send SciPy into a very slow Python loop.
        for _ in range(max(options.pop("max_levels", _MOST_LEVELS) - 1, 1)):
            built = pyamg.smoothed_aggregation_solver(matrix, candidates, max_levels=2, **options)
            levels[-1:] = built.levels
            if len(built.levels) == 1:
                break
            matrix, candidates = levels[-1].A, levels[-1].B
            matrix.sort_indices()
            options["improve_candidates"] = None
        return Hierarchy.of_levels(levels, sign, factors)


def _signed_diagonal(diagonal: Array) -> tuple[float, Array]:
    """The sign of a definite matrix, and its diagonal without it. An empty row counts as light."""
    if diagonal.min() < 0 < diagonal.max():
        raise ValueError(
            "A is not definite: its diagonal has both signs. Pass a definite A - mu B."
        )
    sizes = np.abs(diagonal).astype(np.float64)
    if not sizes.all():
        sizes[sizes == 0] = _LEAST_ENERGY * np.median(sizes[sizes > 0]) if sizes.any() else 1
    return -1.0 if diagonal.min() < 0 else 1.0, sizes


def _unit_diagonal(matrix: Any, sign: float, factors: Array) -> Csr:
    scaled = Csr.from_sparse(matrix, "A").in_precision(np.dtype(np.float64))
    if np.abs(sign * factors - 1).max() > SINGLE_EPS:  # our own finest level is scaled already
        scaled = scaled.scaled(sign * factors, factors)
    lack = 1 - scaled.scipy.diagonal().real
    if lack.max() < _LEAST_ENERGY:
        return scaled
    return Csr.from_sparse(scaled.scipy + Csr.from_diagonal(lack).scipy, "A")


def _candidates(near_null: Any, rows: int, block: int) -> Array:
    """(rows, any): those given, or else a constant for each unknown of a node."""
    if near_null is None:
        return np.tile(np.eye(block), (rows // block, 1))
    given = numeric_array(near_null, "B")
    if given.shape[:1] != (rows,):
        raise ValueError(f"B must have {rows} rows, as A has; got {given.shape}.")
    return given.reshape(rows, -1)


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
    inverse = (vectors / np.maximum(np.abs(values), _LEAST_ENERGY)) @ vectors.conj().T
    return Csr.from_sparse(sp.csr_array(inverse), "A")
