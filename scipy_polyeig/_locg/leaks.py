"""Keeping a search in the range of a projecting M, out of which rounding errors leak.

The eigenvalues outside that range usually come before the wanted ones, as the zeros of Maxwell's
equations do. So Rayleigh-Ritz makes the most of any leak, and may converge to them. That is rare,
and is mended afterwards: the basis is purified, and so is each direction from then on.
"""

import numpy as np

from .._subspace.residual_test import THREE_DIGITS, Iterate
from .._subspace.search_space import SearchSpace
from .._types import Array
from .preconditioner import Preconditioner
from .range_of_m import purified

# A vector in the range seldom has less than this share of a random one's overlap with M's answers.
_BY_CHANCE = 1e-3
# A Ritz vector that is this far from the range has left it.
_OUTSIDE = 0.01


class Leaks:
    """Notices that a run has left the range of M, or cannot go on within it, and mends that."""

    def __init__(self, Z: SearchSpace, K: Preconditioner) -> None:
        self._Z, self._K = Z, K
        #: How often the basis has been purified.
        self.mendings = 0
        self._last_error = np.inf

    def has_left_the_range(self, iterate: Iterate) -> bool:
        """Whether a wanted Ritz vector lies outside it. Only a suspect one costs products."""
        Z, K, ritz = self._Z, self._K, iterate.ritz.first(self._Z.wanted)
        if not (
            K.may_confine and ritz.proper.all() and (form := K.form()) and not form.has_full_rank
        ):
            return False
        # Eigenvectors outside an invariant subspace are orthogonal to it in G'.
        space, slopes = Z.space, Z.problem.slopes(ritz.values)
        images = space.empty(Z.wanted)
        Z.apply(images, ritz.vectors, slopes * Z.problem.scales(slopes))
        cosines = np.abs(space.gram(form.answers, images)).max(axis=0) * space.unit_factors(images)
        suspects = np.flatnonzero(cosines * space.n**0.5 < _BY_CHANCE)
        if not (len(suspects) and K.confines()):
            return False
        vectors = Z.lift(ritz.vectors[:, suspects], np.ones(len(suspects)))
        return bool((purified(K.product, Z.problem, vectors, roughly=True)[1] > _OUTSIDE).any())

    def mended(self, iterate: Iterate) -> Iterate:
        """The iterate of a basis that lies in the range again."""
        Z, K, ritz = self._Z, self._K, iterate.ritz
        vectors = Z.lift(ritz.vectors, np.ones(len(ritz.values)))
        vectors, distances = purified(K.product, Z.problem, vectors)
        K.purifies_directions, self.mendings, self._last_error = True, self.mendings + 1, np.inf
        Z.begin_anew()
        Z.add(vectors[:, distances < _OUTSIDE])
        if Z.size < Z.wanted:
            Z.add(K.product(Z.space.random(Z.wanted - Z.size)))
        Z.fill_up(Z.wanted)
        return Z.rayleigh_ritz()

    def is_at_its_limit(self, iterate: Iterate) -> bool:
        """Whether a run that has leaked once has come down to the error of the projection.

        Any further step would only feed the leak.
        """
        if not self._K.purifies_directions:
            return False
        is_open = ~iterate.converged[: self._Z.wanted]
        last, self._last_error = self._last_error, iterate.residuals.errors[: len(is_open)].max()
        return bool(self._last_error > last / 2 and self._are_small(iterate)[is_open].all())

    def excuses(self, iterate: Iterate) -> Array:
        """Which wanted pairs pass the default test all the same, once progress has ended."""
        return self._are_small(iterate) & (self._K.is_confined and self._Z.stop.is_default)

    def is_range_not_invariant(self, iterate: Iterate) -> bool:
        """Whether a confined run has stalled well within it, and with large residuals."""
        Z, ritz = self._Z, iterate.ritz.first(self._Z.wanted)
        is_large = iterate.residuals.errors > THREE_DIGITS * _scale(iterate)
        if not (is_large[: Z.wanted].any() and self._K.confines()):
            return False
        vectors = Z.lift(ritz.vectors, np.ones(Z.wanted))
        return bool((purified(self._K.product, Z.problem, vectors)[1] < _OUTSIDE**2).all())

    def _are_small(self, iterate: Iterate) -> Array:
        """The error of a projection stays in the residuals, but moves values only by its square."""
        is_small = iterate.residuals.errors < self._Z.problem.eps**0.25 * _scale(iterate)
        return (iterate.ritz.proper & is_small)[: self._Z.wanted]


def _scale(iterate: Iterate) -> Array:
    """The error that would move a value by its own size, or across the nearby spectrum."""
    return np.minimum(np.abs(iterate.ritz.values) / iterate.residuals.conditions, iterate.spread)
