"""The means by which the check looks for a missed eigenvalue below an edge, the cheapest first.

Conjugate gradients run with M. Where that gets them nowhere, a search without M runs alongside.
``M="auto"`` moves up to a factorisation once they have spent what that costs, and a small problem
gives way to the whole space. A search that none of these decides is undecided, and never clear.
"""

import numpy as np

from .._subspace.residual_test import Iterate
from .._subspace.search_space import SearchSpace
from .._types import Array
from .preconditioner import Preconditioner
from .progress import WholeSpace
from .range_of_m import purified
from .schur import (
    ConjugateGradients,
    SchurComplement,
    Verdict,
    direction_hidden_by,
    is_diagonally_dominant,
)

# Enough steps for conjugate gradients at a condition number of 1e7, and far more with the filter.
_MOST_STEPS = 30_000
# So many of them cost as much as an update.
_STEPS_PER_UPDATE = 8
# So many products show a value that lies 1% of the norm below the others, and so many 1e-4 of it.
# The second are spent on sparse matrices, and on any operator once M has proved to be indefinite.
_DEAR_PRODUCTS, _CHEAP_PRODUCTS = 30, 400
# Rounding can fake a negative direction. The basis then takes it in, so it seldom does so twice.
_MOST_FAKES = 3


class Search:
    """Looks for an eigenvalue that the basis lacks, and adds a direction towards one it finds."""

    def __init__(
        self, Z: SearchSpace, K: Preconditioner, width: int, whole_space: WholeSpace
    ) -> None:
        """It takes `width` columns at a time, and gives way once `whole_space` is cheaper."""
        self._Z, self._K, self._width, self._whole_space = Z, K, width, whole_space
        #: How many of the directions that it has found have proved to be rounding.
        self.fakes = 0
        #: The nearest Ritz value of the other type that any of them has shown.
        self.gap_start = -np.inf

    def below(
        self, edge: float, iterate: Iterate, most_steps: int = _MOST_STEPS, most_idle: int = 0
    ) -> Verdict:
        """`most_idle`, if given, limits the steps in a row that do not halve the residual."""
        K = self._K
        if edge <= iterate.ritz.gap_start:  # only values of the other type lie before that
            return Verdict.CLEAR
        complement, in_range = SchurComplement(self._Z, edge), K.is_confined
        searches = [self._conjugate_gradients(complement, iterate)]
        for step in range(1, most_steps + 1):
            for search in searches:
                if (verdict := search.step()) is not Verdict.UNDECIDED:
                    break
            # A random vector from outside the range of a projecting M causes either trouble.
            is_in_trouble = verdict is Verdict.FOUND or searches[0].is_stalled
            if is_in_trouble and not in_range and K.confines():
                return self.below(edge, iterate, most_steps, most_idle)
            if verdict is Verdict.CLEAR:
                return verdict
            if verdict is Verdict.FOUND:
                if search is not searches[0]:  # M was blind to it
                    K.drop_m()
                return self._added(search.negative_direction, edge)
            if is_in_trouble and K.uses_m and not in_range and len(searches) == 1:
                searches.append(self._without_m(complement, iterate, self._width))
            if step % _STEPS_PER_UPDATE == 0:
                is_stuck = 0 < most_idle < min(search.idle_steps for search in searches)
                if is_stuck or self._whole_space.is_cheaper(step // _STEPS_PER_UPDATE):
                    break
                if K.takes_better_m(iterate):
                    searches = [self._conjugate_gradients(complement, iterate)]
        return Verdict.UNDECIDED

    def hidden_by_m(self, edge: float, iterate: Iterate) -> Verdict:
        """Conjugate gradients need a definite M, which an inverse need not be.

        A proof without M would often cost far more than the run, so this search is a limited one.
        """
        Z, K, ritz = self._Z, self._K, iterate.ritz
        if edge <= ritz.gap_start or not K.may_hide_values():
            return Verdict.CLEAR
        # Powers of M reach about as far below the first value as the nearby spectrum is wide.
        reach = min(iterate.spread[0] * iterate.residuals.conditions[0], 2 * abs(edge))
        lowest = ritz.values[0] - reach
        if ritz.values[0] > 0:  # a stiffness matrix is often dominant just as it stands
            lowest = max(lowest, 0.0)
        may_be_far = not (K.confines() or is_diagonally_dominant(Z.problem, lowest))
        direction = direction_hidden_by(K.product, Z, edge, with_f=may_be_far)
        if direction is None and may_be_far:
            direction = self._far_direction(edge, iterate)
        return Verdict.CLEAR if direction is None else self._added(direction, edge)

    def _far_direction(self, edge: float, iterate: Iterate) -> Array | None:
        Z, counted = self._Z, self._Z.problem.operators[-1]
        search = self._without_m(SchurComplement(Z, edge), iterate, 1)
        is_cheap = self._K.is_indefinite or all(Z.space.ranks.gather(Z.problem.is_sparse))
        limit = counted.products + (_CHEAP_PRODUCTS if is_cheap else _DEAR_PRODUCTS)
        for _ in range(_CHEAP_PRODUCTS):
            if (verdict := search.step()) is not Verdict.UNDECIDED or counted.products >= limit:
                break
        return search.negative_direction if verdict is Verdict.FOUND else None

    def _conjugate_gradients(
        self, complement: SchurComplement, iterate: Iterate
    ) -> ConjugateGradients:
        K = self._K
        precondition = K.for_check(iterate.ritz, with_m=K.uses_m)
        return ConjugateGradients(
            complement, precondition, self._width, is_strong=K.is_inverse(), in_range=K.is_confined
        )

    def _without_m(
        self, complement: SchurComplement, iterate: Iterate, width: int
    ) -> ConjugateGradients:
        return ConjugateGradients(complement, self._K.for_check(iterate.ritz, with_m=False), width)

    def _added(self, direction: Array, edge: float) -> Verdict:
        """The Ritz values of the basis have the last word on whether it was real."""
        Z = self._Z
        if self._K.is_confined:
            direction, _ = purified(self._K.product, Z.problem, direction)
        before = np.count_nonzero(Z.ritz_pairs(Z.wanted).values < edge)
        Z.add(direction)
        ritz = Z.ritz_pairs(Z.wanted)
        self.fakes += int(np.count_nonzero(ritz.values < edge) <= before)
        self.gap_start = max(self.gap_start, ritz.gap_start)
        return Verdict.FOUND if self.fakes <= _MOST_FAKES else Verdict.UNDECIDED
