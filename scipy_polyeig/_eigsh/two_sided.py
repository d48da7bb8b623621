"""Pairs from both ends of one Krylov space, with every copy. The iteration has one end only."""

from collections.abc import Callable

import numpy as np

from .._iteration.completeness import RISK
from .._subspace.block_lanczos import BlockLanczos
from .._types import Array
from .wanted import Wanted

#: The fewest columns that show whether a value is repeated.
NARROWEST = 2
# A rival is out once its residual is this share of its distance from the wanted values. If none of
# those has converged in the same space, the share is the second, over the root of n.
_CLEAR, _FAINT = 0.05, 0.01
# Rounding errors in a Ritz value, in units of the noise.
_VALUE_ROUNDING = 100


class TwoSidedSearch:
    def __init__(
        self, lanczos: BlockLanczos, wanted: Wanted, goals: Callable[[Array], Array]
    ) -> None:
        """`goals` gives the residuals at which pairs with these Ritz values have converged."""
        self._lanczos, self._wanted, self._goals_at = lanczos, wanted, goals
        self.is_finished = False

    def run(self, most_steps: int, start: Array | None = None) -> None:
        """Until the wanted pairs are locked, or the steps are used up."""
        lanczos, missing = self._lanczos, 0
        lanczos.begin(start)
        while lanczos.steps < most_steps and not self.is_finished:
            lanczos.advance(missing, most_steps)
            new = self._new
            if len(new) and lanczos.set_dominant_aside():
                continue
            is_met = lanczos.errors <= self._goals
            missing, sound = self._wanted.k - int(is_met[self._best].sum()), lanczos.sound(is_met)
            is_blinded = not missing and self._is_blinded()
            if not missing and len(sound) and (is_blinded or not np.isin(new, sound).all()):
                lanczos.lock(sound)
                lanczos.begin()
            elif lanczos.is_exhausted or not (missing or is_blinded or self._has_rivals()):
                is_complete = lanczos.is_exhausted or not self._may_lack_copies()
                self.is_finished = not len(new) or (lanczos.lock(new) and is_complete)
                if not self.is_finished:
                    lanczos.begin()
            elif lanczos.is_full and lanczos.steps < most_steps:
                lanczos.restart(self._worth_keeping())

    def answer(self) -> tuple[Array, Array, Array]:
        """Ritz values, vectors and which have converged, the most wanted first."""
        lanczos, best = self._lanczos, self._best
        converged = (lanczos.errors <= self._goals)[best]
        converged[-1:] &= self.is_finished  # or a rival may yet take its place
        vectors = lanczos.space.empty(len(best))
        lanczos.write(vectors, best)
        return lanczos.thetas[best], vectors, converged

    @property
    def _scores(self) -> Array:
        return self._lanczos.thetas + self._wanted.offset

    @property
    def _goals(self) -> Array:
        return np.maximum(self._goals_at(self._lanczos.thetas), self._lanczos.noise)

    @property
    def _best(self) -> Array:
        return self._wanted.best(self._scores)

    @property
    def _new(self) -> Array:
        """Those of the best that are not locked."""
        return self._best[self._best >= self._lanczos.locked]

    def _is_blinded(self) -> bool:
        """Whether a huge theta blurs a wanted pair, or one near zero that would be wanted."""
        lower, upper = self._wanted.bounds(self._scores[self._best])
        is_blurred = self._lanczos.are_blurred()
        return bool(is_blurred[self._best if lower <= self._wanted.offset <= upper else ...].any())

    def _has_rivals(self) -> bool:
        """Whether the next pair at either side is rough enough to hide a better one."""
        lanczos, scores, best = self._lanczos, self._scores, self._best
        others = np.setdiff1d(np.arange(lanczos.locked, len(scores)), best)
        if not len(others):
            return True
        rivals = others[[0, -1]]
        distances = np.abs(scores[rivals] - self._wanted.bounds(scores[best]))
        share = _CLEAR if len(self._new) else _FAINT / lanczos.space.n**0.5
        allowed = np.maximum(share * distances, self._goals[rivals])
        return bool((lanczos.errors[rivals] > allowed).any())

    def _may_lack_copies(self) -> bool:
        """A space that grew from w random vectors shows at most w copies of a value."""
        lanczos, scores, new = self._lanczos, self._scores, self._new
        (lower, upper), goals = self._wanted.bounds(scores[self._best]), self._goals[new]
        beats_last = np.maximum(lower - scores[new], scores[new] - upper) > 2 * goals
        # Values pass for copies if a small admixture of one would not show in the other.
        reach = (lanczos.errors[new] + _VALUE_ROUNDING * lanczos.noise) / RISK
        gaps = np.abs(scores[new, None] - scores[lanczos.locked :])
        return bool((beats_last & ((gaps <= reach[:, None]).sum(axis=1) >= lanczos.width)).any())

    def _worth_keeping(self) -> Array:
        """Half of the Ritz pairs, with the rivals at both sides."""
        wanted, locked = self._wanted, self._lanczos.locked
        scores = self._scores[locked:]
        count = len(scores) // 2
        low = count * wanted.sides[0] // wanted.k if wanted.sides else 0
        keep = Wanted(count, (low, count - low) if wanted.sides else None).best(scores)
        others = np.setdiff1d(np.arange(len(scores)), keep)
        return locked + np.union1d(keep, others[[0, -1]])
