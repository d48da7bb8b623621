"""The first basis, and what is made of the vectors that are given for it."""

from statistics import fmean
from sys import maxsize

import numpy as np

from .._linalg import blocks
from .._linalg.space import reciprocal
from .._subspace.residual_test import Iterate
from .._subspace.search_space import Dimensions, SearchSpace
from .._types import Array
from .preconditioner import Preconditioner
from .range_of_m import basis_of_range

#: Random vectors that join a given start, to measure it by.
RANDOM_GUARDS = 2
# A Ritz vector is warm if its residual is this share of a random vector's, or less.
_WARM = 0.01
# From this share on, it is rough.
_ROUGH = 0.1
# A random vector's overlap with a subspace seldom lies so many standard deviations above its mean.
_BY_CHANCE = 5
# Drawing a vector out of a Krylov space takes as many steps as it would need by itself to gain this
# much in the logarithm of its residual.
_NEAR = 7
# A run of fewer updates might end before that is done, with nothing gained.
_UPDATES_TO_RECOVER = 50
#: A run's resolution is how many copies of a value it finds without a check. After a warm start, a
#: whole eigenvalue may be missing, unless the user vouches for that start.
UNRESOLVED, TRUSTED = 0, maxsize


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
        is_resumed: bool,
    ) -> None:
        """For a run of so many `updates`. Unless it is trusted, a start may lack an eigenvector.

        One that `is_resumed` holds the Ritz vectors of an unfinished run from a random start.
        """
        self._Z, self._K, self.dimensions, self._given = Z, K, dimensions, given
        self._updates, self._is_trusted, self._is_resumed = updates, is_trusted, is_resumed
        self.is_given = any(block.shape[1] for block in given)
        #: Whether Lanczos's method makes the first basis, which then counts as an update.
        self.is_by_lanczos = dimensions.lanczos_block > 0 and updates > 0 and not self.is_given
        self._is_assessed = self.is_by_lanczos
        #: Whether the given vectors stand alone. Random ones would cost products, and leave
        #: the range of M.
        self._is_alone = self.is_given and K.uses_m and not dimensions.lanczos_block
        #: The columns whose Krylov space is still to take the place of the basis.
        self.for_lanczos: Array | None = None

    def lay(self, *, uses_probe: bool, improves_guards: bool) -> None:
        """Fill the empty basis."""
        Z, K, grows = self._Z, self._K, self.dimensions.grows
        if self._is_alone:
            least = Z.kept if improves_guards and not grows else Z.wanted
        else:
            if uses_probe and not K.may_confine:  # its random vectors come with their products
                Z.adopt(*Z.problem.probe.samples)
            elif grows and self.is_given:
                Z.add(Z.space.random(RANDOM_GUARDS))
            least = Z.kept if improves_guards else min(Z.size + Z.wanted, Z.kept)
            least = Z.wanted if grows and not self.is_given else max(least, Z.wanted)
        for block in self._given:
            Z.add(block)
        while K.may_confine and Z.size < least:
            if not Z.add(K.product(Z.space.random(least - Z.size))):
                break
        Z.fill_up(least)

    def fill(self) -> None:
        """Make the basis the whole space, or all the range of an M that confines the search."""
        Z, K = self._Z, self._K
        Z.fill(basis_of_range(K.product, Z.problem) if K.confines() else None)

    def assess(self, first: Iterate) -> int | None:
        """At the `first` iterate only: the multiplicity that the run will resolve by itself."""
        if self._is_assessed:
            return None
        self._is_assessed, Z, dimensions = True, self._Z, self.dimensions
        if self._K.is_papers:
            return TRUSTED
        width = (dimensions.lanczos_block or dimensions.block) if dimensions.grows else Z.wanted + 1
        # If each wanted pair has its own start vector and its own steps, no copy is lost.
        has_own_steps = not dimensions.lanczos_block and width >= Z.wanted
        from_random = Z.wanted + 1 if has_own_steps else width
        if not self.is_given:
            return from_random
        errors = first.residuals.errors
        random = self._error_of_random(first) if self._is_alone else errors.max()
        shares = errors * reciprocal(random)
        is_over = not self._updates or first.converged[: Z.wanted].all()
        if dimensions.lanczos_block and not (is_over or self._is_worth_keeping(first, shares)):
            # Random guards join the sums at full weight, so they hide nothing.
            weights = np.where(np.arange(len(shares)) < Z.wanted, 1.0, not self._is_trusted)
            sums = _folded(first.ritz.vectors * weights, width)
            self.for_lanczos = Z.lift(sums, np.ones(sums.shape[1]))
            return 1
        if self._is_resumed:
            return 1
        has_nothing_rough = len(errors) == Z.wanted and not self._is_alone
        if is_over or has_nothing_rough or shares[: Z.wanted].min() < _ROUGH:
            return TRUSTED if self._is_trusted else UNRESOLVED
        # A rough start need not be a random one: it may keep a symmetry. Noise in the first
        # residuals makes it so, at no cost in products.
        self._K.noisy_columns = dimensions.block
        return from_random

    def may_have_missed(self) -> bool:
        """Whether a run that seemed to begin at random has had reason to favour some eigenvectors.

        A varying M may favour any, once it gets a pair's own value. And a residual hardly shows the
        modes of a light part, which only the entries of a matrix would let the test allow for.
        """
        K = self._K
        if self._is_trusted:
            return False
        if K.varies or self._Z.problem.has_light_rows:
            return True
        if K.has_dropped_m and self.is_given:  # the noise has passed through a useless M
            return True
        if (form := K.form()) and form.neglects_rows:
            return True
        return not self._is_resumed and self._has_foreseen_the_answer()

    def _has_foreseen_the_answer(self) -> bool:
        """Whether a given vector holds more of the wanted Ritz vectors than a random one would.

        Then the start was warm, however large its residuals.
        """
        Z, space = self._Z, self._Z.space
        for block in self._given:
            if block.shape[1]:
                block = blocks.as_block(block, space.dtype)
                overlaps = space.gram(Z.vectors[:, : Z.wanted], block) * space.unit_factors(block)
                most = np.linalg.norm(overlaps, axis=0).max() * space.n**0.5
                if not most < Z.wanted**0.5 + _BY_CHANCE:
                    return True
        return False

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

    def _is_worth_keeping(self, first: Iterate, shares: Array) -> bool:
        """Each warm vector needs steps of its own, where one Krylov space would serve them all."""
        wanted = self._Z.wanted
        if not (first.ritz.proper & (shares < _WARM))[:wanted].all():
            return False
        return self._updates < _UPDATES_TO_RECOVER or fmean(first.distances(wanted)) < _NEAR


def _folded(vectors: Array, width: int) -> Array:
    """At most `width` sums of them, whose Krylov space will hold them all."""
    firsts = range(min(width, vectors.shape[1]))
    return np.column_stack([vectors[:, first::width].sum(axis=1) for first in firsts])
