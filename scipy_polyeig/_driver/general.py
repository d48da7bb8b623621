"""The routes of `polyeig`: the whole spectrum, TOAR on an exact inverse, or a rough M."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from .._arnoldi import nonlinear_arnoldi, toar
from .._arnoldi.nonlinear_arnoldi import Preconditioner, Projection
from .._arnoldi.poles import Poles, is_inverse, require_regular
from .._arnoldi.polynomial import Polynomial, lengths, times
from .._arnoldi.qz import Solution, all_pairs, backward_errors, powers
from .._arnoldi.toar import CompactBasis, Ritz, ShiftedInverse
from .._linalg.space import reciprocal
from .._operators.operator import Operator
from .._pairs import Pairs
from .._problem.monitor import Monitor
from .._rounding import IN_A_VALUE
from .._stop import Ending, Reason, Stop, Switch
from .._types import Array
from .._which import Around
from .call import Settings

# Up to this size of the companion form, QZ takes no longer than the start of an iteration.
_ALWAYS_WHOLE = 60
# Without an M, a polynomial with so few rows is factorised as if it were dense.
_MOST_READ_OFF = 500
_DEFAULT_CAP = 1000
# A run has stagnated if so many updates have not halved its residuals.
_PATIENCE, _POLISHING_PATIENCE = 100, 4
# The least block that can see a repeated value.
_FIRST_WIDTH = 2
# Values may be copies if they are this many goals apart, or the second share beside a Jordan block.
_COPIES, _DEFECTIVE_COPIES = 1000, 1e-3


@dataclass(frozen=True, eq=False)
class GeneralCall:
    polynomial: Polynomial
    which: Around
    stop: Stop
    settings: Settings
    monitor: Monitor

    @property
    def goal(self) -> float:
        """For TOAR's own residuals, which may be this much smaller than the polynomial's."""
        return max(self.polynomial.rtol / IN_A_VALUE, self.polynomial.eps * IN_A_VALUE)

    @property
    def updates_left(self) -> int:
        most = _DEFAULT_CAP if self.stop.maxiter is None else self.stop.maxiter
        return most - self.monitor.iterations


def general_routes(call: GeneralCall) -> Iterator[Callable[..., tuple[Pairs, Ending] | None]]:
    P, settings = call.polynomial, call.settings
    size = P.degree * P.space.n
    if size <= _ALWAYS_WHOLE or size <= toar.columns_for(call.which.k, _FIRST_WIDTH):
        yield whole_spectrum
    if settings.M:
        yield by_given_m
    if (settings.is_auto and P.has_entries) or P.space.n <= _MOST_READ_OFF:
        yield by_factorization
    else:
        yield by_products


def whole_spectrum(call: GeneralCall) -> tuple[Pairs, Ending]:
    P, tol = call.polynomial.with_entries(abs(call.which.centre)), call.stop.tol
    call.monitor.work.note_method("dense")
    coeffs = P.as_arrays()
    require_regular(P)
    found = all_pairs(coeffs, call.which.best)
    if P.columns is not None:
        # Units that suit most values may lose a few, such as those of the penalty rows.
        coeffs = [P.unbalanced(A) for A in coeffs]
        vectors = found.vectors * P.columns[:, None]
        vectors *= reciprocal(lengths(vectors))
        found = Solution(found.values, vectors, backward_errors(coeffs, found.values, vectors))
        if found.errors[call.which.best(found.values)].max() > found.rounding:
            found = found.mended_by(all_pairs(coeffs))
    values, vectors, errors = (part[..., call.which.best(found.values)] for part in found)
    norms = errors * (P.norms @ np.abs(powers(values, len(coeffs))))
    pairs = Pairs(values, vectors, norms, norms <= tol if tol else errors <= P.rtol, errors)
    call.monitor.record(pairs)
    return _finished(call, P, pairs, Ending.ROUNDING)


def by_factorization(call: GeneralCall) -> tuple[Pairs, Ending]:
    P = call.polynomial.with_entries(abs(call.which.centre))
    call.monitor.work.preconditioner = "factorized"
    poles = Poles(P, call.which.centre, call.goal, call.monitor.work.products)
    return _finished(call, P, *_by_toar(replace(call, polynomial=P), poles.first(), poles))


def by_given_m(call: GeneralCall) -> tuple[Pairs, Ending] | None:
    """None if M has proved too poor, and the problem is small enough to do without it."""
    P, given = call.polynomial, call.settings.M
    assert given
    call.monitor.work.preconditioner = "given"

    def apply(block: Array, values: Array | None = None) -> Array:
        block = np.array(block, order="C")
        given(block, np.full(block.shape[1], call.which.centre) if values is None else values)
        return block

    M = P.inverse_from(apply)
    inverse = ShiftedInverse(M, call.which.centre)
    if not given.varies and is_inverse(P, inverse):
        return _finished(call, P, *_by_toar(call, inverse))
    pairs, ending = _by_rough_m(call, M)
    if ending is Ending.STAGNATION and P.space.n <= _MOST_READ_OFF:
        return None
    return _finished(call, P, pairs, ending)


def by_products(call: GeneralCall) -> tuple[Pairs, Ending]:
    return _finished(call, call.polynomial, *_by_rough_m(call, lambda block, values: block))


def _finished(
    call: GeneralCall, P: Polynomial, pairs: Pairs, ending: Ending
) -> tuple[Pairs, Ending]:
    """`P` is the call's polynomial, or a copy that has its entries."""
    M, counts = call.settings.M, call.monitor.work.products
    operators: list[Operator] = [*call.polynomial.operators, *P.operators]
    for operator in dict.fromkeys(operators + ([M.operator] if M else [])):
        if operator.is_given:
            counts[operator.name] += operator.products
    return pairs, ending


def _by_toar(
    call: GeneralCall, inverse: ShiftedInverse, poles: Poles | None = None
) -> tuple[Pairs, Ending]:
    """Again with a wider block or a better pole, for as long as a run asks for one."""
    P, which, width = call.polynomial, call.which, min(_FIRST_WIDTH, call.which.k)
    call.monitor.work.note_method("arnoldi")
    while True:
        Q = CompactBasis(P, inverse, *_krylov_start(call, inverse, width), which.k)
        review = _KrylovReview(call, Q, inverse.pole, poles)
        ritz, reason = toar.toar(Q, which, call.goal, review)
        vectors = Q.vectors(ritz)
        del Q, review
        if reason is Switch.WIDER_BLOCK:
            width = min(2 * width, which.k)
        elif reason is Switch.NEW_SHIFT and poles:
            del inverse  # or two sets of factors would be held at once
            inverse = poles.better(ritz.values)
        else:
            break
    assert isinstance(reason, Ending)
    pairs = P.measure(ritz.values, vectors, call.stop.tol)[0]
    if reason is not Ending.CONVERGED:  # a small residual does not make a value one of the nearest
        return replace(pairs, converged=pairs.converged & (ritz.errors <= call.goal)), reason
    if pairs.converged.all() or call.updates_left <= 0:
        return pairs, Ending.MAXITER
    # The recurrence takes its solves on trust. True residuals win back what they have cost.
    review = _ResidualReview(call, _POLISHING_PATIENCE, pairs)
    return _by_nonlinear_arnoldi(
        call, lambda block, _: inverse.solve(block), which, vectors, review
    )


def _krylov_start(
    call: GeneralCall, inverse: ShiftedInverse, width: int
) -> tuple[float, list[Array]]:
    """The unit of lam that makes the parts of the wanted vectors alike, and the first block."""
    P, degrees = call.polynomial, np.arange(1, call.polynomial.degree + 1)
    # A first solve damps the far modes, and clears the penalty rows.
    weights = reciprocal(P.row_sizes[1:])
    random = inverse.solve(P.sum_of_products(w * P.space.random(P.degree * width) for w in weights))
    random *= reciprocal(lengths(random))
    gains = lengths(inverse.solve(np.hstack([times(A, random[:, :1]) for A in P.operators[1:]])))
    if not np.isfinite(gains).all() or not gains.any():
        gains = P.value_unit**-degrees
    unit = max(abs(inverse.pole), float((gains ** (-1 / degrees)).min()))
    parts = np.hsplit(random, P.degree)
    if call.settings.X.shape[1]:
        start = _own_columns(P, P.from_user(call.settings.X))
        V = Projection(P, start, start.shape[1])
        values, Y = V.ritz_pairs(call.which)
        sizes = powers(values / unit, P.degree)
        sizes /= np.linalg.norm(sizes, axis=0)
        mix = np.exp(2j * np.pi * P.space.rng.random((len(values), width)))
        known = [V.vectors(Y * row @ mix) for row in sizes]
        parts = [
            _noise(call) * part + (own if part.dtype.kind == "c" else own.real)
            for part, own in zip(parts, known)
        ]
    return unit, parts


def _noise(call: GeneralCall) -> float:
    """A start gets this much. It cannot converge until it has found any value that it lacks."""
    return call.goal**0.4


def _own_columns(P: Polynomial, vectors: Array) -> Array:
    """Of the space's type, and with the span of these."""
    if P.space.dtype.kind != "c" and vectors.dtype.kind == "c":
        vectors = np.hstack([vectors.real, vectors.imag])
    vectors = np.array(vectors, P.space.dtype, order="C")
    vectors *= reciprocal(lengths(vectors))
    return vectors


class _KrylovReview:
    def __init__(
        self, call: GeneralCall, Q: CompactBasis, pole: complex, poles: Poles | None
    ) -> None:
        self._call, self._Q, self._pole, self._poles, self._width = call, Q, pole, poles, Q.width

    def __call__(self, ritz: Ritz) -> Reason | None:
        call, monitor, converged = self._call, self._call.monitor, ritz.errors <= self._call.goal
        pairs = Pairs.unmeasured(ritz.values, ritz.coordinates, converged)
        if monitor.is_watched:
            pairs = call.polynomial.measure(ritz.values, self._Q.vectors(ritz), call.stop.tol)[0]
        if monitor.record(replace(pairs, converged=pairs.converged & converged)):
            return Ending.STOPPED
        reason: Reason | None = Ending.CONVERGED if converged.all() or not self._Q.width else None
        if self._poles and self._poles.is_ill_placed(ritz.values, converged):
            reason = Switch.NEW_SHIFT
        elif self._width < call.which.k and self._may_lack_copies(ritz, converged):
            reason = Switch.WIDER_BLOCK
        return (
            Ending.MAXITER if reason is not Ending.CONVERGED and call.updates_left <= 0 else reason
        )

    def _may_lack_copies(self, ritz: Ritz, converged: Array) -> bool:
        """Whether a value, other than the last that is wanted, has as many as the block can see."""
        values, Y = ritz.values, ritz.coordinates
        if len(values) < self._call.which.k:
            return True
        sines = np.sqrt(np.abs(1 - np.abs(Y.conj().T @ Y) ** 2) + np.eye(len(values))).min(axis=0)
        share = _COPIES * self._call.goal
        radii = np.minimum(share / sines, max(share, _DEFECTIVE_COPIES)) * abs(values - self._pole)
        is_copy = np.abs(values - values[:, None]) <= radii[:, None]
        distances = np.abs(values - self._call.which.centre)
        is_full = np.count_nonzero(is_copy & converged, axis=1) >= self._width
        return bool((is_full & (distances + radii < distances[-1])).any())


def _by_rough_m(call: GeneralCall, M: Preconditioner) -> tuple[Pairs, Ending]:
    P, k = call.polynomial, call.which.k
    which = call.which.widened(k + max(2, k // 4))
    given = _own_columns(P, P.from_user(call.settings.X))
    start = P.space.random(max(given.shape[1] + which.k - k, which.k))
    start = M(start, np.full(start.shape[1], which.centre))
    start *= reciprocal(lengths(start))
    start[:, : given.shape[1]] = given + _noise(call) * start[:, : given.shape[1]]
    return _by_nonlinear_arnoldi(call, M, which, start, _ResidualReview(call, _PATIENCE))


def _by_nonlinear_arnoldi(
    call: GeneralCall, M: Preconditioner, which: Around, start: Array, review: "_ResidualReview"
) -> tuple[Pairs, Ending]:
    P, tol, start = call.polynomial, call.stop.tol, _own_columns(call.polynomial, start)
    call.monitor.work.note_method("arnoldi")
    V = Projection(P, start, max(nonlinear_arnoldi.columns_for(which.k), start.shape[1]))
    ending = nonlinear_arnoldi.nonlinear_arnoldi(V, M, which, tol, review)
    del V
    assert review.best
    fresh = P.measure(review.best.values, P.from_user(review.best.vectors), tol)[0]
    return replace(fresh, converged=fresh.converged if tol else review.best.converged), ending


class _ResidualReview:
    """It keeps the best pairs, since Ritz values inside a spectrum may come and go."""

    def __init__(self, call: GeneralCall, patience: int, best: Pairs | None = None) -> None:
        self._call, self._patience, self.best = call, patience, best
        self._mark, self._idle = inf, 0

    def __call__(self, pairs: Pairs) -> Ending | None:
        call, wanted = self._call, pairs[: self._call.which.k]
        if not self.best or _shortfall(wanted) <= _shortfall(self.best):
            self.best = wanted
        self._idle += 1
        if (typical := _shortfall(wanted)[1]) < self._mark / 2:
            self._mark, self._idle = typical, 0
        is_stopped = call.monitor.record(wanted)
        if is_stopped or (wanted.converged.all() and not self._has_rival(pairs)):
            self.best = wanted
            return Ending.STOPPED if is_stopped else Ending.CONVERGED
        if call.updates_left <= 0:
            return Ending.MAXITER
        return Ending.STAGNATION if self._idle >= self._patience else None

    def _has_rival(self, pairs: Pairs) -> bool:
        """Whether the next value is too rough to be sure that it lies beyond the last wanted."""
        k, distances = self._call.which.k, np.abs(pairs.values - self._call.which.centre)
        if len(distances) <= k or pairs.converged[k]:
            return False
        return bool(distances[k] - pairs.uncertainties[k] * abs(pairs.values[k]) < distances[k - 1])


def _shortfall(pairs: Pairs) -> tuple[int, float]:
    """How many have not converged, and the geometric mean of the residuals."""
    norms = np.maximum(pairs.norms, np.finfo(float).tiny)
    return int(np.count_nonzero(~pairs.converged)), float(np.exp(np.log(norms).mean()))
