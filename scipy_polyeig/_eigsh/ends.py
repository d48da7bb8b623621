"""Eigenvalues at the ends of the spectrum, which the iteration finds as for ``M="auto"``."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._api.driver import DEFAULT_CAP, run
from .._api.options import Options
from .._api.request import prepare
from .._errors import NotDefiniteError, TooFewError
from .._result import IterationState
from .._types import DOUBLE_EPS, Array, epsilon
from .pencil import LEAST_NCV, Found, Pencil
from .signs import row_sizes, sketch
from .wanted import Wanted

#: Ends of the spectrum, as the direction in which they lie.
LOWER, UPPER = -1, 1
# Lanczos steps that show whether the centre is deep inside the spectrum.
_STEPS = 10
# The last digit of a residual costs more than any other, and changes no value.
_TIGHTEST = 200 * DOUBLE_EPS
# Noise in a start vector is this many times what the tolerance could hide.
_NOISE_MARGIN = 1e3


def beside_an_end(pencil: Pencil, wanted: Wanted) -> Found | None:
    """Pairs that include the wanted ones, or None if the centre is too deep in the spectrum."""
    terms = [(1.0, pencil.A), (-wanted.centre, pencil.B)]
    seen = sketch(pencil.space, terms, _STEPS, row_sizes(terms, pencil.space.n))
    for end in sorted([LOWER, UPPER], key=lambda end: np.count_nonzero(end * seen > 0)):
        # Scores have the sign of `end` between the centre and that end, and again at the far end.
        outward = wanted.sides[end == UPPER] if wanted.sides else 0
        # A dense factorisation needs no more memory than the matrix, and is hard to beat.
        is_tried = outward or not (pencil.A.is_dense and pencil.has_entries)
        if is_tried and np.count_nonzero(end * seen > 0) <= outward:
            try:
                if found := _from_this_end(pencil, wanted, end, outward):
                    return found
            except (NotDefiniteError, TooFewError):  # a singular B has no upper end
                continue
    return None


def _from_this_end(pencil: Pencil, wanted: Wanted, end: int, outward: int) -> Found | None:
    k, centre = wanted.k, wanted.centre
    is_nearest = not wanted.sides and not wanted.offset

    def count_outside(values: Array) -> int:
        return int(np.count_nonzero(end * (values - centre) > pencil.blur))

    def is_too_deep(values: Array) -> bool:
        """Ritz values only move outward, so this verdict is final."""
        if is_nearest:
            return count_outside((values[:1] + values[-1:]) / 2) > 0
        return count_outside(values) > min(outward, k - 1)

    shift = centre + end * (pencil.blur - pencil.rounding)
    found = _solve(pencil, end, k, None, shift, is_too_deep, may_be_inside=outward > 0)
    if not found or not found.converged.all() or is_too_deep(found.values):
        return None
    if wanted.sides:
        return outermost(pencil, {-end: outward - count_outside(found.values)}, found)
    # Scores tend to the offset at the far end, which Cayley's may make the larger.
    return outermost(pencil, {-end: k * (end * wanted.offset > 0)}, found)


def outermost(
    pencil: Pencil, counts: dict[int, int], found: Found | None = None, centre: float = 0.0
) -> Found:
    """`found`, and so many more from each end."""
    for end, count in counts.items():
        count = min(count, pencil.space.n - (len(found.values) if found else 0))
        if count > 0 and (more := _solve(pencil, end, count, found, centre or None)):
            found = found + more if found else more
    assert found
    return found


def _solve(
    pencil: Pencil,
    end: int,
    count: int,
    known: Found | None,
    shift: float | None,
    is_hopeless: Callable[[Array], bool] | None = None,
    *,
    may_be_inside: bool = True,
) -> Found | None:
    """One run of the iteration. None if a factorisation shows that `shift` is inside."""

    def watch(state: IterationState) -> None:
        if is_hopeless and is_hopeless(state.eigenvalues):
            raise StopIteration

    options = Options(
        k=count,
        largest=end == UPPER,
        shift=shift,
        rtol=_relative_tolerance(pencil, shift),
        maxiter=min(pencil.steps // LEAST_NCV, DEFAULT_CAP),
        callback=watch if is_hopeless else None,
        rng=pencil.space.rng,
    )
    M = "auto" if pencil.has_entries or pencil.B_inverse is None else pencil.B_inverse
    operators = [pencil.B, pencil.A]
    for operator in operators:
        operator.products = 0
    X = noisy_start(pencil) if count == 1 else np.empty((pencil.space.n, 0), pencil.space.dtype)
    request = prepare("pencil", operators, X, M, known and known.vectors, options)
    if request.chooser and request.chooser.met_indefinite and not may_be_inside:
        return None
    result, ending = run(request)
    if ending in ("rounding", "stagnation") and options.rtol is not None:
        # ARPACK never looks at true residuals, so noise in the products must not fail a call.
        options = replace(request.options, rtol=None, callback=None)
        rows = slice(None) if request.order is None else request.order
        result, _ = run(replace(request, options=options, start=result.eigenvectors[rows]))
    return Found(result.eigenvalues, result.eigenvectors, result.converged)


def _relative_tolerance(pencil: Pencil, shift: float | None) -> float | None:
    """SciPy's is relative to the distance from sigma, for which the default test is the nearest."""
    if not shift:
        return max(pencil.tol / 2, _TIGHTEST)
    return None if pencil.tol >= DOUBLE_EPS**0.5 else _TIGHTEST


def noisy_start(pencil: Pencil) -> Array:
    """v0, with enough noise that it cannot hide an eigenvector."""
    space = pencil.space
    if pencil.v0 is None:
        return np.empty((space.n, 0), space.dtype)
    noise = _NOISE_MARGIN * max(pencil.tol, epsilon(space.dtype) ** 0.5)
    v0 = np.array(pencil.v0 if space.dtype.kind == "c" else pencil.v0.real, space.dtype)
    return v0 * space.unit_factor(v0) + noise * space.random(1)
