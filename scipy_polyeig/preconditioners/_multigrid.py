"""A V-cycle on whole blocks, in single precision, over a hierarchy that PyAMG has built."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._checks import numeric_array
from .._errors import import_extra
from .._linalg import blocks
from .._linalg.csr import Csr
from .._linalg.vector_space import Space
from .._operators.conversion import explicit_operator
from .._operators.lanczos import spectral_bounds
from .._operators.operator import SparseOperator
from .._operators.operator_sum import SparseSum
from .._types import Array, working_type

# The smoother damps the eigenvalues from this fraction of the largest upwards.
_SMOOTHED_FROM = 1 / 6
# A coarsest level larger than this is only smoothed, never made dense.
_LARGEST_DENSE = 1500
# On the coarsest level, scaled to a unit diagonal: smaller eigenvalues are a null space, which is
# left out; and a near one is lifted so that it does not swamp single precision.
_NULL, _LEAST_EIGENVALUE = 1e-13, 1e-6
# Far more levels than coarsening by aggregates ever needs.
_MOST_LEVELS = 20


def build_hierarchy(A: Any, near_null: Any, options: dict[str, Any]) -> tuple[list[Any], float]:
    """PyAMG's levels for the one of `A` and ``-A`` that is positive, and that sign."""
    pyamg = import_extra("pyamg", "amg", "preconditioners.amg")
    operator = explicit_operator(A, "A", "amg")
    if operator.diagonal.min() < 0 < operator.diagonal.max():
        raise ValueError(
            "A is not definite: its diagonal has both signs. Pass a definite A - mu B."
        )
    sign = -1.0 if operator.diagonal.min() < 0 else 1.0
    source = operator.matrix.scipy if isinstance(operator, SparseOperator) else operator.matrix
    csr = type(pyamg.gallery.poisson((2,), format="csr"))  # matrix or array, by PyAMG's age
    matrix = csr(source, dtype=working_type(operator.dtype, np.float64), copy=True)
    matrix.data *= sign  # in a copy, which PyAMG may write to as well
    if getattr(A, "format", None) == "bsr":
        matrix = matrix.tobsr(A.blocksize)
    if near_null is not None:
        near_null = numeric_array(near_null, "B").astype(matrix.dtype)
        if near_null.shape[:1] != matrix.shape[:1]:
            raise ValueError(
                f"B must have {matrix.shape[0]} rows, as A has; got {near_null.shape}."
            )
    # Local weights need no spectral radius, which is slow and draws on NumPy's global state.
    defaults = {
        "smooth": ("jacobi", {"weighting": "local", "omega": 1.6}),
        "improve_candidates": None,
        "presmoother": None,
        "postsmoother": None,
        "max_coarse": 100,
    }
    options = defaults | options
    levels: list[Any] = []
    # Level by level, because unsorted coarse matrices send SciPy into a very slow Python loop.
    for _ in range(max(options.pop("max_levels", _MOST_LEVELS) - 1, 1)):
        built = pyamg.smoothed_aggregation_solver(matrix, near_null, max_levels=2, **options).levels
        levels[-1:] = built
        if len(built) == 1:
            break
        matrix, near_null = built[1].A, built[1].B
        matrix.sort_indices()
    return levels, sign


def _times(factor: float, block: Array) -> tuple[Array, Array]:
    return blocks.real_rows(np.full(block.shape[1], factor), block), block


class _Level:
    """One level, scaled to a unit diagonal: it solves ``S x = b`` with ``S = D^-1 A``."""

    def __init__(self, matrix: Any, sweeps: int) -> None:
        self.operator = SparseOperator("A", matrix)
        space = Space.serial(matrix.shape[0], working_type(matrix.dtype))
        diagonal = np.abs(self.operator.diagonal)
        self.diagonal = np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)
        self.S = SparseSum(space, [self.operator])
        self.S.set(np.ones(1), self.diagonal)
        high = spectral_bounds(self.S, space.random(1)).high or 1.0
        nodes = (1 + np.cos(np.pi * (np.arange(sweeps) + 0.5) / sweeps)) / 2
        self.steps = 1 / (high * (_SMOOTHED_FROM + (1 - _SMOOTHED_FROM) * nodes))

    def smooth(self, x: Array, b: Array, spare: Array, steps: Array) -> tuple[Array, Array]:
        for step in steps:
            self.S.step(spare, x, -step, 1.0, source=_times(step, b))
            x, spare = spare, x
        return x, spare

    def inverse(self) -> Array:
        root = np.sqrt(self.diagonal)
        values, vectors = np.linalg.eigh(
            self.operator.matrix.scipy.toarray() / np.outer(root, root)
        )
        sizes = np.abs(values)
        inverses = (sizes > _NULL) / np.maximum(sizes, _LEAST_EIGENVALUE)
        return (vectors * inverses) @ vectors.conj().T * np.outer(1 / root, root)


class Multigrid:
    def __init__(self, levels: list[Any], sweeps: int, sign: float) -> None:
        self._levels = [_Level(level.A, sweeps) for level in levels]
        self._dtype = self._levels[0].S.dtype
        self._transfers = []
        for level, fine, coarse in zip(levels, self._levels, self._levels[1:]):
            down = Csr.from_sparse(level.R, "R")
            down = down.with_values(down.values * fine.diagonal[down.indices])
            pair = down.rows_scaled(1 / coarse.diagonal), Csr.from_sparse(level.P, "P")
            self._transfers.append([matrix.in_precision(self._dtype) for matrix in pair])
        self._coarse_inverse = None
        if len(self._levels[-1].diagonal) <= _LARGEST_DENSE:
            inverse = sp.csr_array(self._levels[-1].inverse())
            self._coarse_inverse = Csr.from_sparse(inverse, "A").in_precision(self._dtype)
        diagonal = self._levels[0].diagonal
        self._entry = Csr.from_diagonal(diagonal.min() / diagonal).in_precision(self._dtype)
        self._unit = sign * diagonal.min()

    def __call__(self, block: Array) -> Array:
        return self._levels[0].S.in_own_precision(self._solve, block)

    def _solve(self, r: Array) -> tuple[Array, float]:
        b = blocks.empty(len(r), r.shape[1], r.dtype)
        self._entry.step(b, r)
        return self._cycle(0, b), self._unit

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
