"""The route of `eigsh` for matrices so small that LAPACK is done before a recurrence has begun.

Its errors are relative to the norm, so it answers only where that is as good as any method's.
"""

import numpy as np
from scipy.linalg import get_lapack_funcs

from .._lanczos.decomposition import ritz_values, ritz_vectors
from .._linalg.threads import on_one_blas_thread
from .._locg.progress import can_be_whole
from .._operators.operator import Operator, entries_of
from .._pairs import Pairs
from .._problem.costs import few_pairs_cost, tiny_run_cost
from .._rounding import AT_WORST, ORDINARY_CONTRAST, is_in_range
from .._stop import Ending
from .._types import DOUBLE_EPS, Array, DType, working_type
from .._which import Extreme, Nearest
from .call import Call
from .ends import with_exact_zeros


def is_tiny(call: Call[Extreme | Nearest]) -> bool:
    """And whether the caller has left open how it is solved."""
    problem, which, n = call.problem, call.which, call.problem.space.n
    is_inverted = isinstance(which, Nearest)
    cost = few_pairs_cost(n, problem.space.dtype.kind == "c", problem.is_standard)
    if not (problem.has_entries and cost < tiny_run_cost(call.k, is_inverted=is_inverted)):
        return False
    settings, is_limited = call.settings, call.stop.most_steps < n * n
    if is_limited or settings.trusts_start or settings.shifted_inverse or settings.B_inverse:
        return False
    has_sides = isinstance(which, Nearest) and (which.inverted.sides or which.inverted.offset)
    return not has_sides and can_be_whole(problem)


def by_lapack(call: Call[Extreme | Nearest]) -> tuple[Pairs, Ending] | None:
    """None if anything is amiss, which another route will then cure or name."""
    problem, n = call.problem, call.problem.space.n
    dtype = working_type(problem.space.dtype, float)
    A = _if_ordinary(problem.A, n, dtype)
    B = None if problem.is_standard else _if_ordinary(problem.B, n, dtype)
    if A is None or (B is None and not problem.is_standard):
        return None
    if not (found := _wanted_pairs(A, B, call.which)):
        return None
    call.monitor.work.note_method("dense")
    values, vectors, norm = found
    pairs = Pairs.unmeasured(values, vectors, np.ones(call.k, bool))
    return with_exact_zeros(problem, pairs, norm), Ending.CONVERGED


def _if_ordinary(operator: Operator, n: int, dtype: DType) -> Array | None:
    """A dense copy, if it is Hermitian and its rows are balanced."""
    entries = entries_of(operator, n)
    matrix = np.array(entries if operator.is_dense else entries.toarray(), dtype, order="F")
    rows = np.abs(matrix).sum(axis=0)
    is_balanced = is_in_range(rows.max(), dtype) and rows.max() < ORDINARY_CONTRAST * rows.min()
    return matrix if is_balanced and np.array_equal(matrix, matrix.conj().T) else None


@on_one_blas_thread
def _wanted_pairs(
    A: Array, B: Array | None, which: Extreme | Nearest
) -> tuple[Array, Array, float] | None:
    """All values of the tridiagonal form, and only the wanted vectors.

    Also returns the largest size of a value. A and B are spoilt.
    """
    is_complex, n = A.dtype.kind == "c", len(A)
    names = ("hegst", "hetrd", "unmqr") if is_complex else ("sygst", "sytrd", "ormqr")
    reduce, tridiagonalize, reflect, factorize, solve = get_lapack_funcs(
        (*names, "potrf", "trtrs"), [A]
    )
    if B is not None:
        B, failure = factorize(B, lower=True, overwrite_a=True)
        if (
            failure
            or ORDINARY_CONTRAST * B.diagonal().real.min() ** 2 < B.diagonal().real.max() ** 2
        ):
            return None
        A = reduce(A, B, lower=True, overwrite_a=True)[0]
    reflectors, diagonal, beside, factors, _ = tridiagonalize(A, lower=True, overwrite_a=True)
    T = np.diag(beside, -1)
    np.fill_diagonal(T, diagonal)
    values = ritz_values(T, 1)[0]
    places = which.best(values)
    sizes = np.abs(values)
    if ORDINARY_CONTRAST * sizes[which.widened(which.k + 1).best(values)].max() < sizes.max():
        return None
    order = places.argsort()
    vectors = np.empty((n, len(places)), A.dtype)
    vectors[:, order] = ritz_vectors(T, values[places[order]])
    overlaps = vectors.conj().T @ vectors - np.eye(len(places))
    if not np.abs(overlaps).max() < AT_WORST * DOUBLE_EPS:
        return None
    vectors[1:] = reflect("L", "N", reflectors[1:, :-1], factors, vectors[1:], n)[0]
    vectors = vectors if B is None else solve(B, vectors, lower=True, trans=2)[0]
    return values[places], vectors, sizes.max()
