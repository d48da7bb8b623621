"""New search directions: the Krylov space of ``K F(rho_j)`` for each active Ritz vector."""

from collections.abc import Callable

import numpy as np

from .._acceleration.accelerator import Accelerator
from .._acceleration.observed_rate import ObservedRate
from .._linalg import blocks
from .._linalg.vector_space import reciprocal
from .._subspace.basis import Basis
from .._subspace.ritz import Ritz
from .._types import Array
from .descent_test import DescentTest
from .plan import Plan
from .stopping import Iterate

#: Overwrites residuals (rows, active), given their Ritz values (active,) in the user's terms.
Preconditioner = Callable[[Array, Array], None]
# A slow run improves one guard for about this many wanted pairs.
_WANTED_PER_GUARD = 5


class Directions:
    def __init__(
        self,
        plan: Plan,
        preconditioner: Preconditioner | None,
        make_accelerator: Callable[[], Accelerator] | None,
    ) -> None:
        self._plan, self._preconditioner = plan, preconditioner
        self._make_accelerator = make_accelerator
        self._accelerator = make_accelerator() if make_accelerator and not preconditioner else None
        self._descent_test = DescentTest()
        self._rate = ObservedRate()

    @property
    def wants_steps(self) -> bool:
        """Whether the previous step is worth its place in the search space."""
        return self._plan.remember_steps and not (self._accelerator and self._accelerator.is_strong)

    @property
    def uses_preconditioner(self) -> bool:
        return self._preconditioner is not None

    def drop_preconditioner(self) -> bool:
        """Go on with acceleration in place of M, if that is allowed, and tell whether it was."""
        if not (self._preconditioner and self._make_accelerator):
            return False
        self._preconditioner, self._accelerator = None, self._make_accelerator()
        return True

    def choose(self, basis: Basis, iterate: Iterate, unfinished: Array) -> Array:
        """Pick the pairs that get new directions, and prepare the preconditioner for them."""
        plan, ritz = self._plan, iterate.ritz
        if self._preconditioner and self._descent_test.finds_useless(
            basis.problem, iterate, plan.wanted
        ):
            self.drop_preconditioner()
        accelerator = self._accelerator
        self._rate = self._rate.after(iterate.distance(plan.wanted))
        # A guard is kept for free, but improving it costs products, which pay only in slow runs.
        if plan.eager_guards:
            working = plan.kept
        else:
            working = plan.wanted + self._rate.is_slow * round(plan.wanted / _WANTED_PER_GUARD)
        active = np.flatnonzero(unfinished[:working])[: plan.most_active]
        if accelerator:
            accelerator.adapt(basis, ritz, active[active < plan.wanted], active, self._rate)
        return active

    def expand(self, basis: Basis, iterate: Iterate, active: Array) -> None:
        """Add `m_e` directions for each active pair, at one product for each."""
        ritz, residuals, count = iterate.ritz, iterate.residuals, len(active)
        block = basis.vacancy(count)
        blocks.select(block, residuals.block, active, reciprocal(residuals.errors[active]))
        krylov = [ritz.vectors[:, active]]
        for _ in range(self._plan.m_e - 1):
            self._precondition(block, basis, ritz, active)
            raw = _constrained_copy(basis, block)
            basis.absorb(count)
            # Absorbing mixes the columns, but their coordinates still lead to their images.
            coordinates = basis.space.gram(basis.vectors[:, : basis.size], raw)
            krylov.append(basis.space.ranks.agree(_arnoldi_step, coordinates, krylov))
            weights = ritz.weights[:, active]
            sizes = basis.problem.term_sizes(weights).sum(axis=0)
            basis.apply(raw, krylov[-1], weights * reciprocal(sizes))
            block = basis.vacancy(count)
            blocks.rescale(block, raw, reciprocal(basis.space.norms(raw)))
        self._precondition(block, basis, ritz, active)
        basis.absorb(count)

    def _precondition(self, block: Array, basis: Basis, ritz: Ritz, active: Array) -> None:
        if self._preconditioner:
            values = np.where(ritz.proper, ritz.values, ritz.shift)[active]
            units = basis.problem.units
            if units:
                block[...] = units.divided(block)
            self._preconditioner(block, basis.problem.direction * values)
            if units:
                block[...] = units.divided(block)
        elif self._accelerator:
            self._accelerator.apply(block, active)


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
