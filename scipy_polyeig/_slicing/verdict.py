"""The last word on a slice's Ritz vectors, from fresh products with the problem's own matrices."""

import numpy as np

from .._factors.inertia import for_kernels
from .._linalg import blocks
from .._linalg.vector_space import reciprocal
from .._progress.pairs import Pairs
from .._progress.stopping import Tolerance
from .._transforms.pencil import ShiftInvert
from .._types import Array
from .spectrum import Spectrum

#: A pair that meets the tolerance is kept within this many times its rounding errors.
NEARLY = 100
#: So many columns and their images stay in cache.
WIDTH = 16


class Judge:
    def __init__(
        self, spectrum: Spectrum, inverse: ShiftInvert, tolerance: Tolerance, spread: float
    ) -> None:
        """For pairs near its shift, in a part of the spectrum that has this `spread`."""
        self._spectrum, self._problem, self._inverse = spectrum, spectrum.problem, inverse
        self._tolerance, self._spread = tolerance, spread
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
        spectrum, problem, tolerance = self._spectrum, self._problem, self._tolerance
        vectors, signs = self._inverse.unlifted(block), spectrum.signs[:, None]
        masses = blocks.dots(vectors, spectrum.operators[0](vectors))
        blocks.rescale(out, vectors, reciprocal(np.sqrt(np.abs(masses))))
        blocks.rescale(vectors, out)  # as they will be returned, perhaps in single precision
        images = [operator(vectors) for operator in spectrum.operators]
        forms = signs * [blocks.dots(vectors, image) for image in images]
        slopes = (problem.slopes(values) * forms).sum(axis=0)
        misfits = (problem.powers(values) * forms).sum(axis=0)
        values = values - misfits * np.sign(slopes) * reciprocal(np.abs(slopes))

        powers = problem.powers(values)
        residuals = _sum(images, signs * powers)
        norms, errors = _norms(residuals), self._balanced_norms(residuals)
        rates = self._balanced_norms(_sum(images[:-1], signs * problem.slopes(values)))
        floors, is_met = problem.blur(values) * rates, norms <= tolerance.absolute
        if tolerance.is_default:
            is_met |= errors <= problem.eps**0.5 * np.minimum(np.abs(values), self._spread) * rates
        elif tolerance.relative:
            terms = (np.abs(powers) * [_norms(image) for image in images]).sum(axis=0)
            is_met |= norms <= tolerance.relative * terms
        if (errors > floors * np.where(is_met, NEARLY, 1)).any():  # they may lie on heavy rows
            bounds = [for_kernels(matrix) @ np.abs(vectors) for matrix in spectrum.terms.magnitudes]
            floors += problem.slack * self._balanced_norms(_sum(bounds, np.abs(powers)))
        is_met |= tolerance.has_floor & (errors <= floors)
        excess = errors * reciprocal(floors * np.where(is_met, NEARLY, 1))
        return values, norms, is_met, errors * reciprocal(rates), excess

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
