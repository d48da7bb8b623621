"""The first basis, and what is made of the vectors that are given for it."""

from statistics import fmean

import numpy as np

from .._lanczos.missed import RISK
from .._linalg.space import reciprocal
from .._problem.equilibration import has_hidden_light_part
from .._subspace.residual_test import Iterate
from .._subspace.search_space import Dimensions, SearchSpace
from .._types import Array
from .missed import UNRESOLVED, Resolution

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
        dimensions: Dimensions,
        given: list[Array],
        updates: int,
        *,
        is_trusted: bool,
    ) -> None:
        """For a run of so many `updates`. Unless it is trusted, a start may lack an eigenvector."""
        self._Z, self.dimensions, self._given = Z, dimensions, given
        self._updates, self._is_trusted = updates, is_trusted
        self.is_given = any(block.shape[1] for block in given)
        #: Whether Lanczos's method makes the first basis, which then counts as an update.
        self.is_by_lanczos = dimensions.lanczos_block > 0 and updates > 0 and not self.is_given
        self._is_assessed = self.is_by_lanczos
        #: What is still to be made of it: a Krylov space from these columns, or noisy coordinates.
        self.for_lanczos: Array | None = None
        self._noisy: Array | None = None

    @property
    def is_pending(self) -> bool:
        return self.for_lanczos is not None or self._noisy is not None

    def lay(self, *, uses_probe: bool, improves_guards: bool) -> None:
        """Fill the empty basis."""
        Z, grows = self._Z, self.dimensions.grows
        if uses_probe:  # its random vectors come with their products
            Z.adopt(*Z.problem.probe.samples)
        elif grows and self.is_given:
            Z.add(Z.space.random(RANDOM_GUARDS))
        if grows and not self.is_given:
            least = Z.wanted
        else:
            least = Z.kept if improves_guards else min(Z.size + Z.wanted, Z.kept)
        for block in self._given:
            Z.add(block)
        Z.fill_up(max(least, Z.wanted))

    def assess(self, first: Iterate) -> Resolution | None:
        """At the `first` iterate only: the multiplicity that the run can resolve, if not any."""
        if self._is_assessed:
            return None
        self._is_assessed = True
        if self.dimensions.grows:
            return self._for_davidson(first)
        # In LOCG each wanted pair has its own start vector, so a random start loses no copy.
        return UNRESOLVED if self._may_miss_a_value(first) else None

    def adds_noise(self) -> bool:
        """Disturb the basis, if that is due."""
        if (noisy := self._noisy) is not None:
            self._Z.keep(noisy)
            self._noisy = None
        return noisy is not None

    def _for_davidson(self, first: Iterate) -> Resolution:
        lanczos_block, wanted = self.dimensions.lanczos_block, self._Z.wanted
        width, errors = lanczos_block or self.dimensions.block, first.residuals.errors
        if not (self.is_given and self._updates) or first.converged[:wanted].all():
            copies = wanted if self.is_given else width
            return UNRESOLVED if self._may_miss_a_value(first) else Resolution(copies, RISK)
        ritz, shares = first.ritz, errors * reciprocal(errors.max())
        is_kept = ritz.proper & (shares < _WARM) & self._is_worth_keeping(first)
        # Without a check, an eigenvector that has crossed in must be in the noise. There it keeps
        # the other vectors from converging until it has taken its place.
        noise = min(min(_NOISE, _NOISE_PER_UPDATE * self._updates) * shares[:wanted].max(), 1.0)
        if lanczos_block and not is_kept[:wanted].all():
            weights = np.where(
                np.arange(len(errors)) < wanted, 1.0, noise if self._is_trusted else 1.0
            )
            sums = _folded(ritz.vectors * weights, width)
            self.for_lanczos = self._Z.lift(sums, np.ones(sums.shape[1]))
            return Resolution(1, RISK)
        if self._may_miss_a_value(first):
            return UNRESOLVED
        if not is_kept[:wanted].all():
            return Resolution(width if noise == 1 and not is_kept.any() else 1, RISK)
        self._noisy, others = ritz.vectors[:, is_kept], ritz.vectors[:, ~is_kept]
        count = min(RANDOM_GUARDS, wanted, others.shape[1])
        self._noisy[:, wanted - count : wanted] += noise * others[:, -count:]
        return Resolution(count, _WARM_RISK)

    def _may_miss_a_value(self, first: Iterate) -> bool:
        """Whether the steps may overlook an eigenvalue altogether, so that only a check can tell.

        An eigenvector that has crossed in since a warm start was made need not be in it at all.
        """
        if self._is_trusted:
            return False
        errors, wanted = first.residuals.errors, self._Z.wanted
        is_warm = len(errors) == wanted or errors[:wanted].min() < _ROUGH * errors.max()
        return (self.is_given and is_warm) or has_hidden_light_part(self._Z.problem)

    def _is_worth_keeping(self, first: Iterate) -> bool:
        """Each warm vector needs steps of its own, where one Krylov space would serve them all."""
        may_fold = self.dimensions.lanczos_block and self._updates >= _UPDATES_TO_RECOVER
        return not may_fold or fmean(first.distances(self._Z.wanted)) < _NEAR


def _folded(vectors: Array, width: int) -> Array:
    """At most `width` sums of them, whose Krylov space will hold them all."""
    firsts = range(min(width, vectors.shape[1]))
    return np.column_stack([vectors[:, first::width].sum(axis=1) for first in firsts])
