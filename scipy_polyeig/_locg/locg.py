"""An update of LOCG(n_b, m_e): the Krylov space of ``K F(rho_j)`` for each active Ritz vector."""

from functools import partial

import numpy as np

from .._linalg import blocks
from .._linalg.space import reciprocal
from .._subspace.basis import Basis
from .._subspace.residual_test import Iterate
from .._types import Array
from .missed import UNRESOLVED, MissedEigenvalueCheck
from .plan import Plan
from .preconditioner import Preconditioner
from .progress import ObservedRate
from .rayleigh_ritz import RayleighRitz, Steps, no_steps
from .start import may_miss_a_value


class WideSteps:
    def __init__(
        self,
        basis: Basis,
        plan: Plan,
        rayleigh_ritz: RayleighRitz,
        preconditioning: Preconditioner,
    ) -> None:
        self._basis, self._plan = basis, plan
        self._preconditioning, self._rate = preconditioning, ObservedRate()
        self._rayleigh_ritz, self._is_first = rayleigh_ritz, True
        self._completeness: MissedEigenvalueCheck | None = None

    def completed(self, iterate: Iterate) -> Iterate:
        """Each wanted pair has its own start vector, so a random start loses no copy."""
        basis, plan = self._basis, self._plan
        if self._is_first and may_miss_a_value(basis, plan, iterate):
            self._completeness = MissedEigenvalueCheck(
                basis, plan, self._preconditioning, UNRESOLVED
            )
        self._is_first = False
        while self._completeness and self._completeness.adds_missing(iterate):
            iterate = self._rayleigh_ritz.step()
        return iterate

    def expand(self, iterate: Iterate) -> Steps:
        """Take one step with all the pairs that have yet to reach their goals."""
        plan, goals = self._plan, iterate.goals
        self._rate = self._rate.after(max(iterate.distances(plan.wanted)))
        # A guard is kept for free, but improving it costs products, which pay only in slow runs.
        working = plan.kept if plan.eager_guards or self._rate.is_slow else plan.wanted
        active = np.flatnonzero((iterate.residuals.errors > goals)[:working])[: plan.most_active]
        self._preconditioning.judge_m(self._basis, iterate, plan.wanted, active)
        self._preconditioning.adapt(self._basis, iterate, plan.wanted, active, self._rate)
        self._add_directions(iterate, active)
        # After a strong filter, the step is not worth its place in the search space.
        if not plan.remember_steps or self._preconditioning.is_strong:
            return no_steps
        return partial(_steps, active, len(iterate.ritz.values))

    def _add_directions(self, iterate: Iterate, active: Array) -> None:
        """`m_e` for each active pair, at one product for each."""
        basis, precondition = self._basis, self._preconditioning.apply
        ritz, residuals, count = iterate.ritz, iterate.residuals, len(active)
        block = basis.vacancy(count)
        blocks.select(block, residuals.block, active, reciprocal(residuals.errors[active]))
        krylov = [ritz.vectors[:, active]]
        for _ in range(self._plan.m_e - 1):
            precondition(block, basis, ritz, active)
            raw = _constrained_copy(basis, block)
            basis.absorb(count)
            # Absorbing mixes the columns, but their coordinates still lead to their images.
            coordinates = basis.space.gram(basis.vectors[:, : basis.size], raw)
            krylov.append(basis.space.ranks.agree(_arnoldi_step, coordinates, krylov))
            weights = ritz.weights[:, active]
            basis.apply(raw, krylov[-1], weights * basis.problem.scales(weights))
            block = basis.vacancy(count)
            blocks.rescale(block, raw, reciprocal(basis.space.norms(raw)))
        precondition(block, basis, ritz, active)
        basis.absorb(count)


def _steps(moved: Array, old_count: int, vectors: Array) -> Array:
    """The parts of the new Ritz vectors outside the old ones: no difference is ever formed."""
    steps = vectors[:, moved]
    steps[:old_count] = 0
    return steps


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
