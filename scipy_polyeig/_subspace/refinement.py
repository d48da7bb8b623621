"""Refined Ritz vectors, for the copies of a multiple eigenvalue.

Rounding mixes into each Ritz vector any other at the relative distance d, by ``eps / d``. A rough
copy of the same eigenvalue has a residual of ``sqrt(d)``, so it keeps the wanted residuals at
``eps / sqrt(d)``, and new copies turn up for ever. The values cannot tell good from rough, but the
residuals can: among the vectors that are Ritz vectors to rounding, take those of least residual.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from .._linalg import blocks
from .._linalg.space import reciprocal
from .._linalg.threads import on_one_blas_thread
from .._problem.gap import forms_of
from .._problem.problem import Problem
from .._types import Array
from .basis import Basis
from .projected import Ritz, slopes_of

# Progress falters if the worst residual has not halved in this many steps.
_FALTERS_AFTER = 2
# The ridge makes each pass leave about a thousandth of the mixing, of which there may be 1e8.
_PASSES = 3
# Two copies are each off by the noise, and the projected problem adds as much again.
_TIE = 4
# Unmixing that takes away less of a squared residual is left to the iteration.
_WORTHWHILE = 0.1
# The sizes of rows, from two random vectors, fall this far short of a norm.
_ROW_MARGIN = 4
# Below this share of its norm, the slope of G on a vector lets rounding show in the residuals.
_FLAT = 1e-3


class Ties:
    """Copies tie once their residuals are down to the root of rounding, and progress falters.

    Refining any sooner would only disturb a run that converges fast.
    """

    def __init__(self, wanted: int, rounding: float) -> None:
        self._wanted, self._rounding = wanted, rounding
        #: The least backward error of the wanted pairs that have yet to converge, if any have.
        self._closest = np.inf
        self._worst_errors = deque([np.inf], maxlen=_FALTERS_AFTER + 1)
        self.are_likely = False

    def observe(self, errors: Array, converged: Array) -> None:
        """Take note of an iterate's backward errors."""
        errors, converged = errors[: self._wanted], converged[: self._wanted]
        self._closest = errors[~converged].min(initial=errors.max())
        self._worst_errors.append(errors.max())
        falters = 2 * self._worst_errors[-1] > self._worst_errors[0]
        is_close = self._closest**2 < self._rounding
        self.are_likely = is_close and (self.are_likely or falters)

    def untangled(self, basis: Basis, ritz: Ritz, scratch: blocks.Scratch) -> Ritz:
        wanted = self._wanted
        if not self.are_likely or basis.size <= wanted:
            return ritz
        noise = value_noise(basis, ritz, wanted)
        better = refined(basis, ritz, noise, wanted, self._closest, scratch)
        if better:
            basis.tighten()  # ties trade places with new columns, so any loss would compound
        return better or ritz


def value_noise(basis: Basis, ritz: Ritz, wanted: int) -> Array:
    """The rounding error in ``x^H G(t) x``, for each pair.

    Rows that were not balanced count only as far as the wanted vectors lie in them.
    """
    problem, space, norms = basis.problem, basis.space, basis.problem.cautious_norms
    if not problem.is_balanced:
        vectors = ritz.vectors[:, :wanted]
        squares = blocks.real_view(basis.lift(vectors, np.ones(vectors.shape[1])))
        squares *= squares
        own = np.einsum("ij,jk->ik", problem.probe.row_sizes, squares, dtype=np.float64)
        own = own.reshape(len(own), vectors.shape[1], -1).sum(axis=2)  # real and imaginary parts
        felt = np.maximum(space.ranks.sum(own).max(axis=1), problem.probe.light_rows)
        norms = np.minimum(norms, _ROW_MARGIN * felt)
    return problem.rounding * (np.abs(ritz.weights) * norms[:, None]).sum(axis=0)


def refined(
    basis: Basis, ritz: Ritz, noises: Array, wanted: int, error: float, scratch: blocks.Scratch
) -> Ritz | None:
    """Unmix the first `wanted` vectors; None if no other could account for this backward error."""
    problem, space, proper = basis.problem, basis.space, _leading_proper(ritz)
    if len(proper.values) <= wanted:
        return None
    scale = problem.scales(proper.weights)
    noise = float(noises[wanted - 1] * scale[wanted - 1])
    # distances[i, j] is from value j to value i, as a backward error of vector i.
    gaps = np.abs(proper.values[:, None] - proper.values)
    distances = gaps * (slopes_of(problem, proper) * scale)[:, None]
    near = np.flatnonzero(distances[wanted:, wanted - 1] * error**2 < noise**2)
    if not (len(near) and noise):
        return None
    count = wanted + near[-1] + 1
    residuals = scratch.block(space.rows, count, space.dtype)
    basis.apply(residuals, proper.vectors[:, :count], (proper.weights * scale)[:, :count])
    arguments = space.gram(residuals, residuals), distances[:count, :count] / noise, noise, wanted
    return space.ranks.agree(_unmix, basis.grams, problem, ritz, *arguments)


@on_one_blas_thread
def _unmix(
    grams: Array,
    problem: Problem,
    ritz: Ritz,
    gram: Array,
    distances: Array,
    noise: float,
    wanted: int,
) -> Ritz | None:
    """`gram` is that of the first vectors' residuals, and `distances` are in units of `noise`."""
    places, better = np.arange(len(gram)), ritz.vectors.copy()
    ties, is_left = np.maximum(distances, distances.T) <= _TIE, places >= 0
    spoilt = np.flatnonzero(ties[wanted:, :wanted].any(axis=0) | _may_gain(gram, distances, wanted))
    if not len(spoilt):
        return None
    for j in spoilt[::-1]:
        if not is_left[j]:
            continue
        is_tied = is_left & ties[j]
        is_left &= ~is_tied
        tied, rough = places[is_tied], places[~is_tied & (places >= wanted)]
        members, needed = np.concatenate([tied, rough]), int((tied < wanted).sum())
        own, apart = gram[members][:, members], np.maximum(distances[rough, j], _TIE)
        mix = _least_residuals(own, apart, noise, needed, problem.rounding)
        if needed < len(tied):  # copies that tie take their places in the order of their residuals
            mix = mix @ np.linalg.inv(np.linalg.qr(ritz.vectors[:, members] @ mix, mode="r"))
            mix = mix @ np.linalg.eigh(mix.conj().T @ own @ mix)[1]
        better[:, tied] = ritz.vectors[:, members] @ mix
    if problem.is_standard:
        return replace(ritz, vectors=np.linalg.qr(better)[0])
    better = better[:, places]
    return _with_vectors(grams, problem, ritz, places, better / np.linalg.norm(better, axis=0))


def _may_gain(gram: Array, distances: Array, wanted: int) -> Array:
    """Which wanted residuals lean on the others, as `_least_residuals` would find one by one."""
    squares = gram.diagonal().real
    costs = squares[wanted:, None] + squares[:wanted] * distances[wanted:, :wanted] ** 2
    gains = (np.abs(gram[wanted:, :wanted]) ** 2 * reciprocal(costs)).sum(axis=0)
    return gains > _WORTHWHILE * squares[:wanted]


def _least_residuals(
    gram: Array, distances: Array, noise: float, needed: int, rounding: float
) -> Array:
    """Coordinates (tied + rough, tied) for the tied vectors, of which `needed` are wanted.

    `gram` has the tied vectors first, and then the rough ones, which lie at these `distances`.
    """
    tied = len(gram) - len(distances)
    mix, squares = np.eye(len(gram), tied, dtype=gram.dtype), gram.diagonal().real[tied:]
    for _ in range(_PASSES):
        # Least squares, in which mixing by 1 / distance costs as much as the whole residual.
        remaining = np.sort(forms_of(gram[None], mix)[0])[needed - 1]
        ridge = max(remaining, noise**2) * distances**2 + rounding * squares
        scaling = reciprocal(np.sqrt(squares + ridge))[:, None]
        matrix = scaling * gram[tied:, tied:] * scaling.T
        np.fill_diagonal(matrix, 1)
        mix[tied:] -= scaling * np.linalg.solve(matrix, scaling * (gram[tied:] @ mix))
    return mix


def _with_vectors(grams: Array, problem: Problem, ritz: Ritz, places: Array, new: Array) -> Ritz:
    """With `new` unit vectors in these places, and a Newton step to their Rayleigh quotients."""
    values, vectors = ritz.values.copy(), ritz.vectors.copy()
    weights, forms = ritz.weights.copy(), ritz.forms.copy()
    own = forms_of(grams, new) * problem.signs[:, None]
    slopes = (problem.slopes(values[places]) * own).sum(axis=0)
    values[places] -= (weights[:, places] * own).sum(axis=0) * reciprocal(slopes) * (slopes > 0)
    vectors[:, places], forms[:, places] = new, own
    weights[:, places] = problem.powers(values[places])
    return replace(ritz, values=values, vectors=vectors, weights=weights, forms=forms)


def _leading_proper(ritz: Ritz) -> Ritz:
    return ritz.first(int(np.append(ritz.proper, False).argmin()))


def beside_defective(basis: Basis, ritz: Ritz, wanted: int) -> tuple[Ritz, Array]:
    """At a defective eigenvalue, such as a Goldstone mode's, ``x^H G'(t) x`` vanishes.

    ``G'(t) x`` does not. So rounding moves its Rayleigh quotient, and mixes it into the other Ritz
    vectors, far enough to show in their residuals. Both are chosen for the least residual instead.
    Also returns the places of such pairs.
    """
    problem, space, values = basis.problem, basis.space, np.where(ritz.proper, ritz.values, 0)
    slopes, factors = slopes_of(problem, ritz), problem.slopes(values)
    steepness, scales = problem.scales(factors), problem.scales(ritz.weights)
    flat = np.flatnonzero((ritz.proper & (slopes * steepness < _FLAT))[:wanted])
    if not len(flat):
        return ritz, flat
    block = space.empty(len(flat))
    basis.apply(block, ritz.vectors[:, flat], (factors * steepness)[:, flat])
    # A small mass has a small slope too, but its square root bounds the length of G' x.
    flat = flat[space.dots(block, block) * _FLAT**0.5 > (slopes * steepness)[flat]]
    vectors = ritz.vectors.copy()
    for j in np.flatnonzero(ritz.proper[:wanted]) if len(flat) else ():
        if j in flat:  # a move of the value
            others, weights, errors = (
                np.array([j]),
                factors[:, [j]] * steepness[j],
                slopes[j] * steepness[j],
            )
        else:
            others = flat[flat < j]
            weights = ritz.weights[:, [j] * len(others)] * scales[j]
            errors = slopes[others] * np.abs(values[j] - values[others]) * scales[j]
        block = space.empty(len(others) + 1)
        coordinates = ritz.vectors[:, [*others, j]]
        basis.apply(block, coordinates, np.column_stack([weights, ritz.weights[:, j] * scales[j]]))
        moves = space.ranks.agree(_least_squares, space.gram(block, block))
        # No value may change by more than rounding. With its vector, it does so to second order.
        moves *= np.abs(moves) ** (1 if j in flat else 2) * errors <= problem.slack
        if j in flat:
            values[j] += moves[0].real * steepness[j] / scales[j]
        else:
            vectors[:, j] += coordinates[:, :-1] @ moves
    weights = np.where(ritz.proper, problem.powers(values), ritz.weights)
    values = np.where(ritz.proper, values, ritz.values)
    return replace(ritz, values=values, vectors=vectors, weights=weights), flat


@on_one_blas_thread
def _least_squares(gram: Array) -> Array:
    """The multiples of the other columns that shorten the last one most."""
    return -np.linalg.pinv(gram[:-1, :-1], hermitian=True) @ gram[:-1, -1]
