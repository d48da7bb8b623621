"""The small projected problem for any degree, through a companion matrix."""

from math import comb

import numpy as np

from .._errors import NotDefiniteError
from .._linalg.small import small_cholesky
from .._problem.gap import evaluate, forms_of
from .._problem.problem import end_weights
from .._rounding import AT_WORST, IN_A_FORM
from .._types import DOUBLE_EPS, Array
from .projected import Projected, Ritz

# An eigenvalue within this relative distance of the real axis is real.
_REAL = 1e-6


class ProjectedPolynomial(Projected):
    def _solve(self, coefficients: Array, count: int) -> Ritz:
        low, high = self.problem.interval
        mu, factor = self._definite_point(coefficients)
        inverse = np.linalg.inv(factor.conj().T)
        values, vectors = self._real_pairs(coefficients, mu, inverse)
        found = min(len(values), count)
        values, vectors = _resolve_clusters(coefficients, values, vectors, mu, found)
        _separate(coefficients, values, vectors, mu, found)
        ritz = self._proper_pairs(coefficients, values[:found], vectors[:, :found], mu)
        self.shift = mu
        if found:
            self._move_shift(mu, values[0], low - values[0], self._scale_of(ritz, coefficients))
        if found == count:
            return ritz

        # By the inertia lemma, the next to enter are the next eigenvectors of G at the far end.
        at_end = end_weights(high, len(coefficients))
        end = np.tensordot(at_end, coefficients, 1)
        heights, others = np.linalg.eigh(inverse.conj().T @ end @ inverse)
        heights, others = heights[::-1][found:count], inverse @ others[:, ::-1][:, found:count]
        vectors = np.concatenate([ritz.vectors, others / np.linalg.norm(others, axis=0)], axis=1)
        weights = at_end[:, None] + self.problem.powers(np.array([mu])) * heights
        return Ritz(
            values=np.concatenate([ritz.values, np.full(count - found, high)]),
            vectors=vectors,
            weights=np.concatenate([ritz.weights, weights], axis=1),
            proper=np.arange(count) < found,
            forms=forms_of(coefficients, vectors),
            shift=mu,
        )

    def _definite_point(self, coefficients: Array) -> tuple[float, Array]:
        low, high = self.problem.interval
        weights = end_weights(low, len(coefficients))
        end = -np.tensordot(weights, coefficients, 1)
        noise = np.abs(weights) @ self.noise * np.eye(len(end))
        if small_cholesky(end + AT_WORST * noise) is None:
            raise self._not_definite(coefficients)
        if self.shift is not None and low <= self.shift < high:
            factor = small_cholesky(-evaluate(coefficients, self.shift))
            if factor is not None:
                return self.shift, factor
        if np.isinf(low):
            # Twice Fujiwara's bound: no eigenvalue lies this far out.
            ratios = np.linalg.norm(np.linalg.pinv(end) @ coefficients[1:], axis=(1, 2))
            low = min(-4 * (ratios ** (1 / np.arange(1, len(coefficients)))).max(), high) or -1.0
        noise = evaluate(self.noise, abs(low)) * np.eye(len(end))
        for multiple in (0, IN_A_FORM, AT_WORST):
            factor = small_cholesky(multiple * noise - evaluate(coefficients, low))
            if factor is not None:
                return low, factor
        raise self._not_definite(coefficients)

    def _real_pairs(self, coefficients: Array, mu: float, inverse: Array) -> tuple[Array, Array]:
        """The eigenpairs in the interval, ascending."""
        degree, size = len(coefficients) - 1, len(inverse)
        taylor = np.array([_taylor(coefficients, mu, order) for order in range(1, degree + 1)])
        monic = inverse.conj().T @ taylor @ inverse
        orders = np.arange(1, degree + 1)
        unit = (np.abs(monic).max(axis=(1, 2)) ** (1 / orders)).max() or 1.0
        companion = np.eye(degree * size, k=-size, dtype=monic.dtype)
        companion[:size] = np.concatenate(list(monic / unit ** orders[:, None, None]), axis=1)
        thetas, vectors = np.linalg.eig(companion)
        real = (np.abs(thetas.imag) <= _REAL * np.abs(thetas)) & (abs(thetas) > DOUBLE_EPS)
        thetas, vectors = thetas[real], vectors[:, real]
        if coefficients.dtype.kind != "c":
            # Rounding can turn a double eigenvalue into a conjugate pair.
            vectors = np.where(thetas.imag < 0, vectors.imag, vectors.real)
        values = mu + 1 / (unit * thetas.real)
        low, high = self.problem.interval
        order = np.argsort(values)
        order = order[(low < values[order]) & (values[order] < high)]
        values, vectors = values[order], vectors[:, order]
        # The blocks of a companion vector are parallel, but rounding may spoil any of them.
        blocks = inverse @ vectors.reshape(degree, size, len(values))
        lengths = np.linalg.norm(blocks, axis=1)
        blocks /= np.where(lengths > 0, lengths, 1.0)[:, None]
        residuals = sum(
            power * (G @ blocks) for power, G in zip(self.problem.powers(values), coefficients)
        )
        errors = np.where(lengths > 0, np.linalg.norm(residuals, axis=1), np.inf)
        vectors = blocks[errors.argmin(axis=0), :, np.arange(len(values))].T

        factors = self.problem.slopes(values)
        slopes = (factors * forms_of(coefficients, vectors)).sum(axis=0)
        noise = self.noise @ np.abs(factors)
        wrong = slopes < -noise / np.sqrt(self.problem.eps)
        if wrong.any():
            raise NotDefiniteError(
                "The interval holds eigenvalues of both types: x^H F(lam) x crosses zero in both "
                f"directions, once near {self.problem.direction * values[wrong][0]:.6g}. Narrow "
                "`interval` so that it ends before that point, or call "
                f"{self.problem.polyeig_call}."
            )
        # At the level of rounding, a root is an infinite eigenvalue in disguise.
        floor = self.problem.negligible_forms @ np.abs(factors)
        sound = (slopes > floor) & (values > mu)
        return values[sound], vectors[:, sound]

    def _not_definite(self, coefficients: Array) -> NotDefiniteError:
        problem = self.problem
        low, high = problem.interval
        other = np.tensordot(end_weights(high, len(coefficients)), coefficients, 1)
        remedy = "Move that end of `interval` to a point where F is definite"
        if small_cholesky(other) is not None or small_cholesky(-other) is not None:
            remedy += f", or start from the other end with largest={problem.direction > 0}"
        return NotDefiniteError(
            f"F is not definite at {problem.direction * low + 0.0:g}, the end of the interval from "
            f"which largest={problem.direction < 0} starts. {remedy}. "
            f"If there is none, call {problem.polyeig_call}."
        )


def _taylor(coefficients: Array, t: float, order: int) -> Array:
    """The derivative of that order at `t`, over its factorial."""
    degree = len(coefficients) - 1
    binomials = np.array([comb(degree - i, order) for i in range(degree + 1 - order)])
    return evaluate(coefficients[: len(binomials)] * binomials[:, None, None], t)


def _clusters(values: Array, mu: float, count: int, gap: float) -> list[Array]:
    """The runs without that relative `gap`, which begin among the first `count` values."""
    breaks = np.flatnonzero(np.diff(values) > gap * (values[1:] - mu)) + 1
    runs = np.split(np.arange(len(values)), breaks)
    return [run for run in runs if len(run) > 1 and run[0] < count]


def _resolve_clusters(
    coefficients: Array, values: Array, vectors: Array, mu: float, count: int
) -> tuple[Array, Array]:
    """Replace the nearly parallel vectors that `eig` may give a cluster by well separated ones."""
    for cluster in _clusters(values, mu, count, AT_WORST * DOUBLE_EPS):
        centre = values[cluster[0]]
        heights, directions = np.linalg.eigh(evaluate(coefficients, centre))
        # By the inertia lemma, the j-th eigenvalue is where the j-th largest height crosses zero.
        heights, span = heights[::-1][cluster], directions[:, ::-1][:, cluster]
        factor = small_cholesky(span.conj().T @ _taylor(coefficients, centre, 1) @ span)
        if factor is not None:
            inverse = np.linalg.inv(factor.conj().T)
            offsets, mix = np.linalg.eigh(-(inverse.conj().T * heights) @ inverse)
            values[cluster], vectors[:, cluster] = centre + offsets, span @ inverse @ mix
    return values, vectors


def _separate(coefficients: Array, values: Array, vectors: Array, mu: float, count: int) -> None:
    """Make the vectors of close values orthogonal in ``G'``, as exact ones are.

    Rounding fills every copy with the lightest ones, whose values it cannot place. So those stay as
    they are, and are taken out of the heavier.
    """
    for cluster in _clusters(values, mu, count, DOUBLE_EPS**0.5):
        slope = _taylor(coefficients, values[cluster[0]], 1)
        cluster = cluster[forms_of(slope[None], vectors[:, cluster])[0].argsort()]
        span = vectors[:, cluster]
        if (factor := small_cholesky(span.conj().T @ slope @ span)) is not None:
            vectors[:, cluster] = span @ np.linalg.inv(factor.conj().T)
