"""The safeguards of slicing: which Ritz vectors are locked, and when the search gives up."""

from dataclasses import replace

import numpy as np

from .._linalg import blocks
from .._linalg.inertia import for_kernels
from .._linalg.space import reciprocal
from .._pairs import Pairs
from .._problem.monitor import Monitor
from .._problem.shift_invert import ShiftInvert
from .._rounding import MOST_BLUR
from .._stop import Ending, Stop
from .._types import DOUBLE_EPS, Array
from .limits import CountedInterval
from .locked import WIDTH, LockedPairs, orthonormalized
from .slice import Candidates, Memory, Task
from .spectrum import Spectrum

# A pair that meets the tolerance is kept within this many times its rounding errors.
_NEARLY = 100
#: After each slice that gives nothing, the search may be this many times less strict.
RELENT = 4
# After so many in a row, that holds for the accuracy too. After the second figure, it ends.
_STRICT_TRIES, _PATIENCE = 5, 20


class SlicingControl:
    def __init__(
        self,
        spectrum: Spectrum,
        interval: CountedInterval,
        locked: LockedPairs,
        stop: Stop,
        monitor: Monitor,
    ) -> None:
        self._spectrum, self._ends, self._locked = spectrum, interval.ends, locked
        self._stop, self._monitor = stop, monitor
        self.memory = Memory(spectrum.lanczos_space, min(interval.size, locked.capacity))
        #: The slices since a wanted pair was last locked, and whether the last had any that failed.
        self.fruitless, self._has_refused = 0, False
        #: Whether a pair was kept that is too rough to stand for an eigenvalue in a count.
        self._is_in_doubt = False
        self._ending: Ending | None = None

    @property
    def goes_on(self) -> bool:
        return not self._ending and self.fruitless < _PATIENCE

    @property
    def has_digits_to_spare(self) -> bool:
        return self._stop.is_default and not self._has_refused

    def record(self) -> None:
        """A slice counts as an update."""
        monitor, maxiter, problem = self._monitor, self._stop.maxiter, self._spectrum.problem
        pairs = self._sorted(with_vectors=monitor.wants_vectors)
        pairs = self._ends.within(pairs) if self._ends else pairs
        if monitor.record(pairs, problem.unscaled):
            self._ending = Ending.STOPPED
        elif maxiter is not None and monitor.iterations > maxiter:
            self._ending = Ending.MAXITER

    def outcome(self, *, is_complete: bool, is_in_doubt: bool) -> tuple[Pairs, Ending]:
        """As the counts have it: whether all pairs have been found, and whether that is sure."""
        pairs = self._sorted(with_vectors=True)
        ending = self._ending or Ending.STAGNATION
        if is_complete:
            ending = Ending.CONVERGED if pairs.converged.all() else Ending.ROUNDING
        is_in_doubt |= self._is_in_doubt
        if self._ends:
            is_in_doubt |= self._ends.are_in_doubt(pairs)
            pairs = self._ends.within(pairs)
            if is_complete and pairs.converged.all():
                ending = Ending.DOUBT if is_in_doubt else Ending.CONVERGED
        return replace(pairs, certified=is_complete and not is_in_doubt), ending

    def _sorted(self, *, with_vectors: bool) -> Pairs:
        locked = self._locked
        keys = locked.values if self._ends else locked.distances(locked.values)
        return locked.pairs(keys, with_vectors=with_vectors)

    def lock_accurate(self, candidates: Candidates, inverse: ShiftInvert, task: Task) -> Array:
        """Returns Ritz values that show where more is to be found."""
        spectrum, locked, memory = self._spectrum, self._locked, self.memory
        values, block, hints = candidates
        T, self.fruitless = inverse.T, self.fruitless + 1
        for is_cleaned in (False, True):
            if is_cleaned and len(values):
                # One more solve removes what noise or a null space of B has left in them.
                block = blocks.copy(T(block, T.metric(block) if T.metric else block))
            if len(values):
                block = spectrum.without_zero_modes(inverse, block, values)
                block, places = orthonormalized(spectrum, locked, block, inverse, memory.images)
                values = values[places]
            if len(values):
                is_left = self._keep(inverse, task, values, block, is_last_try=is_cleaned)
                values, block = values[is_left], block.compress(is_left, axis=1)
        self._has_refused = bool(len(values))
        return np.append(hints, values)

    def _keep(
        self, inverse: ShiftInvert, task: Task, values: Array, block: Array, *, is_last_try: bool
    ) -> Array:
        """Lock the pairs that are accurate enough. Tells which are not."""
        locked, t = self._locked, inverse.shift
        spread = np.ptp(np.concatenate([values, locked.values, [t]]))
        test = _ResidualTest(self._spectrum, inverse, self._stop, spread)
        pairs, excess = test(values, block, self.memory.images)
        is_kept = excess <= 1
        if is_last_try and self._has_refused:  # another shift has not helped
            is_kept |= excess <= RELENT ** (self.fruitless - _STRICT_TRIES)
            if self._stop.has_floor and self._spectrum.problem.eps == DOUBLE_EPS:
                # A zero mode inherits the errors that were allowed in the pairs locked before it.
                pairs = replace(pairs, converged=pairs.converged | (excess <= _NEARLY))
        is_kept &= task.is_open(pairs.values)
        self._is_in_doubt |= bool((is_kept & (excess > _NEARLY)).any())
        if (locked.distances(pairs.values[is_kept]) < locked.horizon).any():
            self.fruitless = 0
        if is_kept.any():
            locked.add(pairs if is_kept.all() else pairs[is_kept])
        return ~is_kept


class _ResidualTest:
    """By fresh products with the problem's own matrices."""

    def __init__(self, spectrum: Spectrum, inverse: ShiftInvert, stop: Stop, spread: float) -> None:
        """For pairs near its shift, in a part of the spectrum that has this `spread`."""
        self._spectrum, self._problem, self._inverse = spectrum, spectrum.problem, inverse
        self._stop, self._spread = stop, spread
        # In balanced rows, neither the units nor a penalty can hide an error.
        self._rows = spectrum.row_factors(inverse.shift)

    def __call__(self, values: Array, block: Array, memory: blocks.Scratch) -> tuple[Pairs, Array]:
        """The pairs, normalised and at their Rayleigh quotients, and their excess of error.

        To be kept, at an excess of 1 or less, a pair must be nearly right to rounding, whatever the
        tolerance: its error would pass into all that are made orthogonal to it.
        """
        vectors = memory.block(self._problem.space.rows, len(values), self._problem.space.dtype)
        parts = [slice(first, first + WIDTH) for first in range(0, len(values), WIDTH)]
        facts = [self._measure(values[part], block[:, part], vectors[:, part]) for part in parts]
        values, norms, converged, uncertainties, excess = map(np.concatenate, zip(*facts))
        return Pairs(values, vectors, norms, converged, uncertainties, np.nan), excess

    def _measure(self, values: Array, block: Array, out: Array) -> tuple[Array, ...]:
        spectrum, problem, stop = self._spectrum, self._problem, self._stop
        vectors, signs = self._inverse.unlifted(block), spectrum.signs[:, None]
        masses = blocks.dots(vectors, spectrum.operators[0](vectors))
        blocks.rescale(out, vectors, reciprocal(np.sqrt(np.abs(masses))))
        blocks.rescale(vectors, out)  # as they will be returned, perhaps in single precision
        images = [operator(vectors) for operator in spectrum.operators]
        forms = signs * [blocks.dots(vectors, image) for image in images]
        slopes = (problem.slopes(values) * forms).sum(axis=0)
        misfits = (problem.powers(values) * forms).sum(axis=0)
        moves = misfits * np.sign(slopes) * reciprocal(np.abs(slopes))
        if spectrum.mu > -np.inf:  # beside a narrow gap, the recurrence knows the value better
            moves *= np.abs(values - spectrum.mu) > problem.eps**0.25 * problem.value_unit
        values = values - moves

        powers = problem.powers(values)
        residuals = _sum(images, signs * powers)
        norms, errors = _norms(residuals), self._balanced_norms(residuals)
        rates = self._balanced_norms(_sum(images[:-1], signs * problem.slopes(values)))
        floors, is_met = problem.error_bound(values) * rates, norms <= stop.tol
        if stop.is_default:
            is_met |= errors <= problem.eps**0.5 * np.minimum(np.abs(values), self._spread) * rates
        elif stop.rtol:
            terms = (np.abs(powers) * [_norms(image) for image in images]).sum(axis=0)
            is_met |= norms <= stop.rtol * terms
        if (errors > floors * np.where(is_met, _NEARLY, 1)).any():  # they may lie on heavy rows
            sizes = np.abs(vectors)
            bounds = _sum([for_kernels(m) @ sizes for m in spectrum.terms.magnitudes], abs(powers))
            # Those rows round the value too, and its error shows in all the others.
            blur = problem.rounding * blocks.dots(sizes, bounds) * reciprocal(np.abs(slopes))
            floors += np.minimum(blur, MOST_BLUR * np.abs(values)) * rates
            floors += problem.slack * self._balanced_norms(bounds)
        is_met |= stop.has_floor & (errors <= floors)
        excess = errors * reciprocal(floors * np.where(is_met, _NEARLY, 1))
        uncertainties = errors * reciprocal(rates)
        if problem.eps > DOUBLE_EPS:  # the vector was rounded, but the recurrence's value was not
            agreement = (
                RELENT * np.abs(moves) + problem.error_bound(values) * DOUBLE_EPS / problem.eps
            )
            uncertainties = np.minimum(uncertainties, agreement)
        return values, norms, is_met, uncertainties, excess

    def _balanced_norms(self, block: Array) -> Array:
        """`block` is spoilt."""
        block *= self._rows
        return _norms(block)


def _sum(terms: list[Array], weights: Array) -> Array:
    total = np.empty(terms[0].shape, terms[0].dtype)
    for i, (term, factors) in enumerate(zip(terms, weights)):
        blocks.rescale(total, term, factors, add=i > 0)
    return total


def _norms(block: Array) -> Array:
    return np.sqrt(blocks.dots(block, block))
