"""The last word on a slice's Ritz vectors, from fresh products with the problem's own matrices."""

import numpy as np

from .._factors.inertia import for_kernels
from .._iteration.extraction import Pairs
from .._iteration.stopping import Tolerance
from .._linalg import blocks
from .._linalg.vector_space import reciprocal
from .._types import Array
from .spectrum import Shift, Spectrum

# A pair that meets the tolerance is kept within this many times its rounding errors.
_NEARLY = 100


def judged(
    spectrum: Spectrum,
    shift: Shift,
    values: Array,
    vectors: Array,
    found: Array,
    tolerance: Tolerance,
) -> tuple[Pairs, Array]:
    """The pairs, normalised and at their Rayleigh quotients, and how far each is from being kept.

    To be kept, at 1 or less, a pair must be nearly right to rounding, whatever the tolerance: its
    error would pass into all that are made orthogonal to it. `vectors` is spoilt, and `found` has
    the values of earlier slices.
    """
    problem, signs = spectrum.problem, spectrum.signs[:, None]
    vectors = _normalised(spectrum, vectors)
    images = [operator(vectors) for operator in spectrum.operators]
    forms = np.array([blocks.dots(vectors, image) for image in images])
    slopes = (signs * problem.slopes(values) * forms).sum(axis=0)
    misfits = (signs * problem.powers(values) * forms).sum(axis=0)
    values = values - misfits * np.sign(slopes) * reciprocal(np.abs(slopes))
    powers, rows = problem.powers(values), spectrum.row_factors(shift.cut.t)

    work = _sum(images, signs * powers)
    norms = _norms(work)
    # In balanced rows, so that neither the units nor a penalty can hide an error.
    errors, rates = _norms(work, rows), _norms(_sum(images, signs * problem.slopes(values)), rows)
    absolute = np.abs(vectors)
    bounds = [for_kernels(matrix) @ absolute for matrix in spectrum.terms.magnitudes]
    noise = problem.slack * _norms(_sum(bounds, np.abs(powers)), rows)
    floors = noise + problem.blur(values) * rates

    converged = (norms <= tolerance.absolute) | (tolerance.has_floor & (errors <= floors))
    if tolerance.is_default:
        spread = np.ptp(np.concatenate([values, found, [shift.cut.t]]))
        converged |= errors <= problem.eps**0.5 * np.minimum(np.abs(values), spread) * rates
    elif tolerance.relative:
        terms = (np.abs(powers) * [_norms(image) for image in images]).sum(axis=0)
        converged |= norms <= tolerance.relative * terms
    excess = errors * reciprocal(floors * np.where(converged, _NEARLY, 1))
    return Pairs(values, vectors, norms, converged, errors * reciprocal(rates), np.nan), excess


def _normalised(spectrum: Spectrum, vectors: Array) -> Array:
    """With the leading coefficient's form at +-1, and rounded as they will be returned."""
    forms = blocks.dots(vectors, spectrum.operators[0](vectors))
    blocks.rescale(vectors, vectors, reciprocal(np.sqrt(np.abs(forms))))
    return vectors.astype(spectrum.problem.space.dtype, copy=False).astype(
        vectors.dtype, copy=False
    )


def _sum(terms: list[Array], weights: Array) -> Array:
    total = np.empty(terms[0].shape, terms[0].dtype)
    for i, (term, factors) in enumerate(zip(terms, weights)):
        blocks.rescale(total, term, factors, add=i > 0)
    return total


def _norms(block: Array, rows: Array | None = None) -> Array:
    """Of its columns. With factors for its `rows`, `block` is spoilt."""
    if rows is not None:
        block *= rows
    return np.sqrt(blocks.dots(block, block))
