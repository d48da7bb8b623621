"""LOCG(n_b, m_e), the locally optimal block preconditioned extended conjugate gradient method.

Each step minimises the Rayleigh quotient of F over the span of the Ritz vectors, the previous ones,
and the Krylov space of ``K F(rho_j)`` up to the power m_e from each Ritz vector. For a pencil and
``m_e = 1`` that is LOBPCG. Without the previous vectors it is steepest descent.

Invariants, before each step:

- Z is orthonormal, and spans the Ritz vectors and their last directions.
- Its images under all coefficients are stored, so a step takes m_e products for each active pair.
- No Ritz value is higher than it was before the last step.

Converged pairs stay in Z, but get no new directions (soft locking).

Reference: P. Benner and X. Liang, Convergence Analysis of Extended LOBPCG for Computing Extreme
Eigenvalues, Algorithm 2.1. The numbers in `locg` are those of its lines.
"""

import numpy as np

from .._linalg import blocks
from .._linalg.space import reciprocal
from .._pairs import Pairs
from .._stop import Reason
from .._subspace.basis import Basis
from .._subspace.residual_test import Iterate
from .._subspace.search_space import SearchSpace
from .._types import Array
from .control import Control
from .preconditioner import Preconditioner


def locg(
    Z: SearchSpace, K: Preconditioner, control: Control, m_e: int, *, is_steepest_descent: bool
) -> tuple[Pairs, Reason]:
    """Improve the start in `Z` until its wanted Ritz pairs converge, or `control` objects."""
    ritz = Z.rayleigh_ritz()  # 1, 2
    while iterate := control.review(ritz):  # 3
        active = control.active(iterate)
        K.update(iterate, control.rate, active)  # 4
        _extend_by_krylov(Z, K, iterate, active, m_e)  # 5
        # After a strong filter, the last direction is not worth its place in the search space.
        forgets = is_steepest_descent or K.is_strong
        ritz = Z.rayleigh_ritz(directions_of=None if forgets else active)  # 6, 7
    return control.outcome()  # 9


def _extend_by_krylov(
    Z: SearchSpace, K: Preconditioner, iterate: Iterate, active: Array, m_e: int
) -> None:
    """Add ``(K F(rho_j))^p x_j`` for each active pair j, and each power p from 1 to `m_e`."""
    ritz, errors, count = iterate.ritz, iterate.residuals.errors[active], len(active)
    block, norms = blocks.selected(iterate.residuals.block, active), errors
    krylov = [ritz.vectors[:, active]]
    for _ in range(m_e - 1):
        K.apply(Z.vacancy(count), block, norms, ritz, active, errors)
        block = _constrained_copy(Z, Z.vacancy(count))
        Z.absorb(count)
        # Absorbing mixes the columns, but their coordinates still lead to their images.
        coordinates = Z.space.gram(Z.columns, block)
        krylov.append(Z.space.ranks.agree(_arnoldi_step, coordinates, krylov))
        weights = ritz.weights[:, active]
        Z.apply(block, krylov[-1], weights * Z.problem.scales(weights))
        norms = Z.space.norms(block)
    K.apply(Z.vacancy(count), block, norms, ritz, active, errors)
    Z.absorb(count)


def _constrained_copy(basis: Basis, block: Array) -> Array:
    copy = (block * reciprocal(basis.space.peaks(block))).astype(block.dtype, copy=False)
    if basis.constraint:
        basis.constraint.project(copy)
    return copy


def _arnoldi_step(coordinates: Array, earlier: list[Array]) -> Array:
    """Orthonormalise each column against its own earlier vectors: plain powers grow parallel."""
    for vectors in earlier * 2:
        top = coordinates[: len(vectors)]
        top -= vectors * (vectors.conj() * top).sum(axis=0)
    return coordinates * reciprocal(np.linalg.norm(coordinates, axis=0))
