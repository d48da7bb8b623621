"""Spectrum slicing: shift-invert Lanczos at a sequence of shifts, whose factors also count.

By Sylvester's law of inertia, the signs of the pivots at two shifts tell how many eigenvalues lie
between them. Each shift is factorised once. Its count says how many are missing behind it, and its
Krylov space finds those and about as many ahead. The shifts go outward from an origin, always into
the first interval that lacks any, so whatever one slice leaves another takes up.

Invariants, before each slice:

- The locked pairs are accurate nearly to rounding, and independent.
- Between the origin and the first open interval, as many have been found as were counted.

Reference: R. Grimes, J. Lewis and H. Simon, A Shifted Block Lanczos Algorithm for Solving Sparse
Symmetric Generalized Eigenproblems.
"""

from .._pairs import Pairs
from .._problem.monitor import Monitor
from .._stop import Ending, Stop
from .control import SlicingControl
from .limits import CountedInterval
from .locked import LockedPairs
from .shifts import Shifts
from .slice import lanczos_slice
from .spectrum import Spectrum


def slicing(
    spectrum: Spectrum, interval: CountedInterval, stop: Stop, monitor: Monitor
) -> tuple[Pairs, Ending]:
    """The pairs of a range ascend. Any others come with the most wanted first."""
    locked = LockedPairs(spectrum.problem.space, interval.wanted, interval.centre)
    shifts = Shifts(spectrum, interval, locked)
    control = SlicingControl(spectrum, interval, locked, stop, monitor)
    while (direction := shifts.open_direction()) and control.goes_on:
        factored = shifts.factorize_next(direction, control.fruitless)
        if not factored:  # this shift was worth only its count
            continue
        inverse, task = spectrum.inverse(factored), shifts.task(direction, factored.shift)
        candidates = lanczos_slice(
            spectrum, inverse, locked, task, control.memory, is_hasty=control.has_digits_to_spare
        )
        shifts.note_slice(factored.shift, hints=control.lock_accurate(candidates, inverse, task))
        del factored, inverse  # or two sets of factors would be held at once
        control.record()
    return control.outcome(is_complete=not direction, is_in_doubt=shifts.is_in_doubt)
