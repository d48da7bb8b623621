"""The recurrence takes its solves on trust, so the pencil has the last word on what it found."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from .._linalg import blocks
from .._linalg.blas_guard import on_one_blas_thread
from .._operators.operator import Operator
from .._rounding import AT_WORST, MOST_CORRECTIONS
from .._types import Array, epsilon
from .pencil import Found, Pencil
from .scipy_habits import tolerance
from .solves import ShiftedSolver

# The pencil measures a residual in another norm than the recurrence, which may differ this much.
_SLACK = 10


class _Residuals(NamedTuple):
    #: B times the vectors, and the residuals at the Rayleigh quotients.
    pushed: Array
    block: Array
    quotients: Array
    #: Their norms, the norms that the tolerance allows, and those that rounding excuses.
    norms: Array
    allowed: Array
    excused: Array

    @property
    def excess(self) -> Array:
        return self.norms / np.maximum(self.allowed, self.excused)


def polished(pencil: Pencil, found: Found, solver: ShiftedSolver) -> Found:
    """Steps of inverse iteration win back what bold pivots have cost, and clean penalty rows."""
    found = found[np.argsort(np.abs(found.values - solver.shift))]
    values, vectors = found.values, np.ascontiguousarray(found.vectors)
    residuals = _measured(pencil, solver, values, vectors)
    for _ in range(MOST_CORRECTIONS * bool(found.converged.all())):
        if not (is_rough := residuals.excess > 1).any():
            break
        better = vectors.copy()
        better[:, is_rough] -= solver.solve(residuals.block[:, is_rough])
        # Taken in order, each vector loses what the solve has added of those nearer to the shift.
        rotation = _inverse_cholesky(pencil.space.gram(better, _times(pencil.B, better)))
        if rotation is None:
            break
        blocks.combine(better, better, rotation)
        after = _measured(pencil, solver, values, better)
        if not after.excess.max() < residuals.excess.max() / 2:
            break
        vectors, residuals = better, after
    if (is_sound := residuals.excess <= 1).all():
        return Found(residuals.quotients, vectors, found.converged)
    probe = pencil.probe
    norms = (probe.norms[1] + np.abs(values) * probe.norms[0]) * pencil.space.norms(vectors)
    sizes = _term_sizes(pencil, values, vectors) if pencil.has_entries else norms
    is_sound |= residuals.norms <= max(pencil.eps**0.5, _SLACK * probe.asymmetry) * sizes
    # Rounding in huge rows spoils a Rayleigh quotient, but not the value that stable solves gave.
    # Elsewhere the quotient is better, since it lacks the nudge of the diagonal.
    is_stable = residuals.norms <= AT_WORST * epsilon(pencil.space.dtype) * norms
    values = np.where(is_sound, residuals.quotients, values)
    return Found(values, vectors, found.converged & (is_sound | is_stable))


def _term_sizes(pencil: Pencil, values: Array, vectors: Array) -> Array:
    """``|A| |x| + |lam| |B| |x|``, so that huge rows excuse only what they hold of x."""
    sizes = [
        pencil.A.absolute_product(x) + abs(value) * pencil.B.absolute_product(x)
        for value, x in zip(values, np.abs(vectors).T)
    ]
    return np.linalg.norm(sizes, axis=1)


def _times(operator: Operator, block: Array) -> Array:
    return operator(block) if operator.is_explicit else operator(block.copy()).copy()


def _measured(pencil: Pencil, solver: ShiftedSolver, values: Array, vectors: Array) -> _Residuals:
    space = pencil.space
    pushed, block = _times(pencil.B, vectors), np.array(_times(pencil.A, vectors))
    blocks.rescale(block, pushed, -values, add=True)
    moves = space.dots(vectors, block)
    blocks.rescale(
        block, pushed, -moves * (np.abs(moves) < np.abs(values - solver.shift)), add=True
    )
    lengths = space.norms(pushed)
    allowed = _SLACK * tolerance(pencil) * np.abs(values - solver.shift) * lengths
    excused = (
        AT_WORST
        * epsilon(space.dtype)
        * (solver.row_size * space.norms(vectors) + np.abs(values) * lengths)
    )
    tiny = np.finfo(float).tiny
    return _Residuals(pushed, block, values + moves, space.norms(block), allowed, excused + tiny)


@on_one_blas_thread
def _inverse_cholesky(gram: Array) -> Array | None:
    factorize, invert = get_lapack_funcs(["potrf", "trtri"], [gram])
    factor, failure = factorize(gram)
    return None if failure or not np.isfinite(factor).all() else invert(factor)[0]
