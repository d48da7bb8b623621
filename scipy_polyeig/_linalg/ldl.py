"""``L D L^H`` for Hermitian matrices of any signs. D has as many negative eigenvalues as they."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .._types import Array
from . import backend, superlu
from .factorize import Solve, Substitution, by_columns, general_solve, hermitian_sweeps, in_order

# The range of angles that turn a pair of rows. Random ones leave no pivot zero by symmetry.
_ANGLES = 0.5, 0.7


class Ldl(NamedTuple):
    negative: int
    #: With ``L D L^H`` itself, and by the most accurate means. Small pivots cost the first the
    #: square of the factor that they cost the second.
    hermitian: Solve
    solve: Solve
    #: A column y with ``y^H L D L^H y < 0``, if there is any.
    falling: Array

    def carried_back(self, T: Any) -> "Ldl":
        """For S, if these are the factors of ``T^H S T``."""
        adjoint = T.conj().T

        def wrapped(solve: Solve) -> Solve:
            return lambda block: T @ solve(adjoint @ block)

        return Ldl(self.negative, wrapped(self.hermitian), wrapped(self.solve), T @ self.falling)


def unpivoted(matrix: Any, order: Array | None) -> Ldl | None:
    """For a CSR matrix, in this `order` or else in SuperLU's. None if a pivot is zero."""
    found = superlu.on_the_diagonal(by_columns(matrix), order)
    if not (found and found.has_kept_the_diagonal):
        return None
    lower, pivots, rows = found.factors.L.copy(), found.factors.U.diagonal().real, found.rows
    if not (np.isfinite(pivots).all() and pivots.all()):
        return None
    # Up to the first negative pivot, the elimination has been as stable as Cholesky's.
    first = int((pivots < 0).argmax())
    column, entries = np.zeros((len(rows), 1), lower.dtype), slice(*lower.indptr[first : first + 2])
    column[rows[lower.indices[entries]], 0] = lower.data[entries] * pivots[first]
    hermitian: Solve
    if backend.compiled:
        hermitian = Substitution.hermitian(lower, pivots, rows)
    else:
        hermitian = hermitian_sweeps(lower, pivots, rows)
    return Ldl(int((pivots < 0).sum()), hermitian, general_solve(found), hermitian(column))


def pivoted(matrix: Array) -> Ldl | None:
    """For a dense matrix, by Bunch and Kaufman's method. None if it is singular."""
    np.fill_diagonal(matrix, matrix.diagonal().real)
    lower, middle, order = scipy.linalg.ldl(matrix, overwrite_a=True, check_finite=False)
    lower, beside = np.asfortranarray(lower[order]), middle.diagonal(-1)
    # A pivot of order 2 is chosen only if it has an eigenvalue of each sign.
    pivots, pairs = middle.diagonal().real.copy(), np.flatnonzero(beside)
    bands = np.array([np.append(0, beside.conj()), pivots, np.append(beside, 0)])
    pivots[pairs], pivots[pairs + 1] = -1, 1
    if not pivots.all():
        return None
    first = int((pivots < 0).argmax())
    own = slice(first, first + 1 + (first in pairs))
    column = np.empty((len(order), 1), lower.dtype)
    column[order] = lower[:, own] @ np.linalg.eigh(middle[own, own])[1][:, :1]

    def sweeps(block: Array) -> Array:
        options = {"lower": True, "unit_diagonal": True, "check_finite": False}
        block = scipy.linalg.solve_triangular(lower, block, **options)
        block = scipy.linalg.solve_banded((1, 1), bands, block, check_finite=False)
        return scipy.linalg.solve_triangular(lower, block, trans="C", **options)

    solve = in_order(sweeps, order)
    return Ldl(int((pivots < 0).sum()), solve, solve, solve(column))


def pairing(matrix: Any, is_weak: Array) -> Any:
    """A unitary T that turns each weak row with a neighbour, which gives ``T^H S T`` a diagonal.

    This stands in for the pivots of order 2 that SuperLU lacks.
    """
    entries, n = matrix.tocoo(), len(is_weak)
    links = np.flatnonzero(
        is_weak[entries.row] & (entries.row != entries.col) & (entries.data != 0)
    )
    links = links[np.argsort(-np.abs(entries.data[links]), kind="stable")]
    is_taken, chosen = [False] * n, []
    for link, i, j in zip(links.tolist(), entries.row[links].tolist(), entries.col[links].tolist()):
        if not (is_taken[i] or is_taken[j]):
            is_taken[i] = is_taken[j] = True
            chosen.append(link)
    weak, partner, link_values = entries.row[chosen], entries.col[chosen], entries.data[chosen]
    angles = np.random.default_rng(0).uniform(*_ANGLES, len(chosen))
    # With these phases, the link and the partner's diagonal add up in the weak row.
    phases = link_values.conj() / np.abs(link_values)
    sines = np.copysign(np.sin(angles), matrix.diagonal().real[partner]) * phases
    cosines, rows = np.ones(n), np.arange(n, dtype=weak.dtype)
    cosines[weak] = cosines[partner] = np.cos(angles)
    places = np.concatenate([rows, partner, weak]), np.concatenate([rows, weak, partner])
    return sp.csr_array((np.concatenate([cosines, sines, -sines.conj()]), places), shape=(n, n))
