"""The first basis, and what is made of the vectors that are given for it."""

from statistics import fmean

import numpy as np

from .._lanczos.missed import RISK
from .._linalg import blocks
from .._linalg.space import reciprocal
from .._problem.equilibration import has_hidden_light_part
from .._subspace.residual_test import Iterate
from .._subspace.search_space import Dimensions, SearchSpace
from .._types import Array
from .missed import UNRESOLVED, Resolution
from .preconditioner import Preconditioner

#: Random vectors that join a given start, to measure it by and to disturb it with.
RANDOM_GUARDS = 2
# A Ritz vector is warm if its residual is this share of a random vector's, or less.
_WARM = 0.01
# From this share on, it is as good as random.
_ROUGH = 0.1
# Noise goes into a warm vector until its residual is this many times as large, but no more than a
# short run can take out again.
_NOISE, _NOISE_PER_UPDATE = 10, 0.5
# So little noise may be overlooked with about this chance.
_WARM_RISK = 1e-2
# Drawing a vector out of a Krylov space takes as many steps as it would need by itself to gain this
# much in the logarithm of its residual.
_NEAR = 7
# A run of fewer updates might end before that is done, with nothing gained.
_UPDATES_TO_RECOVER = 50


class Start:
    def __init__(
        self,
        Z: SearchSpace,
        K: Preconditioner,
        dimensions: Dimensions,
        given: list[Array],
        updates: int,
        *,
        is_trusted: bool,
    ) -> None:
        """For a run of so many `updates`. Unless it is trusted, a start may lack an eigenvector."""
        self._Z, self._K, self.dimensions, self._given = Z, K, dimensions, given
        self._updates, self.is_trusted = updates, is_trusted
        self.is_given = any(block.shape[1] for block in given)
        #: Whether Lanczos's method makes the first basis, which then counts as an update.
        self.is_by_lanczos = dimensions.lanczos_block > 0 and updates > 0 and not self.is_given
        self._is_assessed = self.is_by_lanczos
        #: Whether the given vectors stand alone. Random ones would cost products, and leave
        #: the range of M.
        self._is_alone = self.is_given and K.uses_m and not dimensions.lanczos_block
        #: What is still to be made of it: a Krylov space from these columns, or noisy coordinates.
        self.for_lanczos: Array | None = None
        self._noisy: Array | None = None

    @property
    def is_pending(self) -> bool:
        return self.for_lanczos is not None or self._noisy is not None

    def lay(self, *, uses_probe: bool, improves_guards: bool) -> None:
        """Fill the empty basis."""
        Z, grows = self._Z, self.dimensions.grows
        if self._is_alone:
            least = Z.kept if improves_guards and not grows else Z.wanted
        else:
            if uses_probe and not self._K.confines:  # its random vectors come with their products
                Z.adopt(*Z.problem.probe.samples)
            elif grows and self.is_given:
                Z.add(Z.space.random(RANDOM_GUARDS))
            least = Z.kept if improves_guards else min(Z.size + Z.wanted, Z.kept)
            least = Z.wanted if grows and not self.is_given else max(least, Z.wanted)
        for block in self._given:
            Z.add(block)
        while self._K.confines and Z.size < least:
            ritz = Z.ritz_pairs(1) if Z.size else None
            if not Z.add(self._K.random(least - Z.size, ritz)):
                break
        Z.fill_up(least)

    def assess(self, first: Iterate) -> Resolution | None:
        """At the `first` iterate only: the multiplicity that the run will resolve by itself."""
        if self._is_assessed:
            return None
        self._is_assessed, Z, dimensions = True, self._Z, self.dimensions
        width = (dimensions.lanczos_block or dimensions.block) if dimensions.grows else Z.wanted + 1
        # If each wanted pair has its own start vector and its own steps, no copy is lost.
        has_own_steps = not dimensions.lanczos_block and width >= Z.wanted
        from_random = Resolution(Z.wanted + 1 if has_own_steps else width, RISK)
        if not self.is_given:
            return UNRESOLVED if self._may_miss_a_value(is_warm=False) else from_random
        errors = first.residuals.errors
        random = self._error_of_random(first) if self._is_alone else errors.max()
        shares = errors * reciprocal(random)
        has_nothing_rough = len(errors) == Z.wanted and not self._is_alone
        is_warm = has_nothing_rough or shares[: Z.wanted].min() < _ROUGH
        may_miss = self._may_miss_a_value(is_warm=is_warm)
        if self._K.is_papers or not self._updates or first.converged[: Z.wanted].all():
            return UNRESOLVED if may_miss else Resolution(Z.wanted + 1, RISK)
        has_guards = dimensions.lanczos_block or (
            is_warm and dimensions.grows and not self._is_alone
        )
        if has_guards and (
            resolution := self._with_guards(first, shares, width, may_miss=may_miss)
        ):
            return resolution
        if may_miss:
            return UNRESOLVED
        if is_warm and not dimensions.grows:
            return from_random
        # A rough start need not be a random one: it may keep a symmetry. Noise in the first
        # residuals makes it so, at no cost in products.
        self._K.noisy_columns = RANDOM_GUARDS if is_warm else dimensions.block
        return Resolution(min(RANDOM_GUARDS, width), _WARM_RISK) if is_warm else from_random

    def adds_noise(self) -> bool:
        """Disturb the basis, if that is due."""
        if (noisy := self._noisy) is not None:
            self._Z.keep(noisy)
            self._noisy = None
        return noisy is not None

    def _error_of_random(self, first: Iterate) -> Array:
        """The backward error that the probe's vector would have, at the first Ritz value."""
        Z, weights = self._Z, first.ritz.weights[:, :1]
        factors = weights[:, 0] * Z.problem.signs * Z.problem.scales(weights)
        residual = Z.space.empty(1)
        for i, (image, factor) in enumerate(zip(Z.problem.probe.samples[1:], factors)):
            blocks.blend(residual, image[:, :1], factor, keep=float(i > 0))
        error = Z.space.norms(residual)[0]
        if first.ritz.proper[0]:  # its Rayleigh quotient would have bounded the nearby spectrum
            Z.horizon = min(Z.horizon, first.ritz.values[0] + error * first.residuals.conditions[0])
        return error

    def _with_guards(
        self, first: Iterate, shares: Array, width: int, *, may_miss: bool
    ) -> Resolution | None:
        """For Davidson's method, where random vectors have joined the given ones."""
        ritz, wanted = first.ritz, self._Z.wanted
        is_kept = ritz.proper & (shares < _WARM) & self._is_worth_keeping(first)
        # Without a check, an eigenvector that has crossed in must be in the noise. There it keeps
        # the other vectors from converging until it has taken its place.
        noise = min(min(_NOISE, _NOISE_PER_UPDATE * self._updates) * shares[:wanted].max(), 1.0)
        if self.dimensions.lanczos_block and not is_kept[:wanted].all():
            guards = noise if self.is_trusted else 1.0
            sums = _folded(
                ritz.vectors * np.where(np.arange(len(shares)) < wanted, 1, guards), width
            )
            self.for_lanczos = self._Z.lift(sums, np.ones(sums.shape[1]))
            return Resolution(1, RISK)
        if may_miss or not is_kept[:wanted].all():
            return None
        self._noisy, others = ritz.vectors[:, is_kept], ritz.vectors[:, ~is_kept]
        count = min(RANDOM_GUARDS, wanted, others.shape[1])
        self._noisy[:, wanted - count : wanted] += noise * others[:, -count:]
        return Resolution(count, _WARM_RISK)

    def _may_miss_a_value(self, *, is_warm: bool) -> bool:
        """Whether the steps may overlook an eigenvalue altogether, so that only a check can tell.

        An eigenvector that has crossed in since a warm start was made need not be in it at all. And
        a varying M may favour any, once it gets a pair's own value.
        """
        if self.is_trusted:
            return False
        return is_warm or self._K.varies or has_hidden_light_part(self._Z.problem)

    def _is_worth_keeping(self, first: Iterate) -> bool:
        """Each warm vector needs steps of its own, where one Krylov space would serve them all."""
        may_fold = self.dimensions.lanczos_block and self._updates >= _UPDATES_TO_RECOVER
        return not may_fold or fmean(first.distances(self._Z.wanted)) < _NEAR


def _folded(vectors: Array, width: int) -> Array:
    """At most `width` sums of them, whose Krylov space will hold them all."""
    firsts = range(min(width, vectors.shape[1]))
    return np.column_stack([vectors[:, first::width].sum(axis=1) for first in firsts])
