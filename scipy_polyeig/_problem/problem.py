"""The canonical problem that every request is brought to.

With ``t = direction * lam`` and ``G(t) = +-F(lam)``, the wanted eigenvalues are always the
smallest of ``G`` to the right of a point where it is negative definite, and of positive type.
The coefficients of ``G`` are the user's operators times `signs`, highest degree first. Shapes
call their number `terms`.
"""

from dataclasses import dataclass
from functools import cached_property
from math import isfinite

import numpy as np

from .._linalg.space import Space, reciprocal
from .._operators.chebyshev import STEPS_FOR_RARE_SIGNS, spectral_bounds
from .._operators.operator import Operator
from .._operators.operator_sum import OperatorSum
from .._rounding import (
    IN_A_FORM,
    IN_A_SUM,
    ORDINARY_CONTRAST,
    residual_rounding,
    tolerated_contrast,
)
from .._types import Array
from .coefficients import Kind
from .probe import Probe
from .scaling import DiagonalScaling

# Rows count towards a norm up to this share of 1 / sqrt(eps) times the typical row, so that
# rounding in them stays far below the default tolerance.
_CONTRAST_SHARE = 0.01
#: Products that are long sums may leave this many times more.
FLOOR_SLACK = 8
# An inexact operator shows its noise as asymmetry, of which two vectors see about a third.
_NOISE_PER_ASYMMETRY = 3


@dataclass
class Problem:
    kind: Kind
    space: Space
    operators: list[Operator]
    probe: Probe
    signs: Array  # (terms,)
    direction: int
    interval: tuple[float, float]  # of t
    #: How the unknowns were scaled, if they were.
    scaling: DiagonalScaling | None = None
    #: (terms,), once the entries have been seen and balanced.
    lightest_masses: Array | None = None

    def __post_init__(self) -> None:
        probe, self.eps = self.probe, self.probe.eps
        #: The backward error below which progress is not to be expected.
        measured = _NOISE_PER_ASYMMETRY * probe.asymmetry if probe.is_within(1.0) else 0.0
        self.noise = max(IN_A_SUM * self.eps, measured)
        self.rounding, self.tolerated_contrast = (
            residual_rounding(self.eps),
            tolerated_contrast(self.eps),
        )
        # Unseen huge rows, such as penalty terms, must not make every residual look like rounding.
        contrast = max(_CONTRAST_SHARE * self.eps**-0.5, ORDINARY_CONTRAST)
        self._typical_cap, self._light_cap = (
            contrast * probe.typical_rows,
            contrast * probe.light_rows,
        )
        if self.is_balanced:  # only eigenvalues that are wanted can still make rows huge
            self._typical_cap[:-1] = self._light_cap[:] = np.inf
        #: A form ``x^H A_i x`` of a unit vector that is no larger than this may be zero.
        self.negligible_forms = self.eps * np.minimum(
            IN_A_FORM * probe.typical_rows, ORDINARY_CONTRAST * probe.light_rows
        )
        #: Lower bounds on the norms of the coefficients, raised as the run sees more.
        self.norms = np.zeros(len(self.operators))
        self.observe(probe.norms)

    @property
    def is_balanced(self) -> bool:
        """Whether the rows are known to be of like size, so that norms speak for all of them."""
        return self.lightest_masses is not None

    @property
    def is_pencil(self) -> bool:
        return self.kind in ("lobpcg", "pencil")

    @cached_property
    def is_standard(self) -> bool:
        """Whether this is ``A x = lam x``."""
        return self.is_pencil and self.operators[0].is_identity

    @property
    def eigentype(self) -> str:
        """The wanted type in the user's terms: direction and the sign of G decide it."""
        sign_of_g = self.signs[-1] * (-1 if self.is_pencil else 1)
        return "positive" if sign_of_g * self.direction > 0 else "negative"

    def observe(self, norms: Array) -> None:
        self.norms = np.maximum(self.norms, np.minimum(norms, self._typical_cap))
        #: The same, as far as they hold for a vector that lives on the lightest rows.
        self.cautious_norms = np.minimum(self.norms, self._light_cap)
        #: (terms, 1): `signs`, but 0 for a coefficient that has shown nothing else.
        self.live_signs = (self.signs * (self.norms > 0))[:, None]

    def observe_entries(self) -> None:
        """Raise the norms to what the entries allow, where no iteration will show them."""
        if self.is_balanced:
            sums = [operator.absolute_row_sums for operator in self.operators]
            self.observe(np.array([self.space.extremes(each)[1] for each in sums]))

    @property
    def slack(self) -> float:
        """The most that rounding may be held to explain."""
        return FLOOR_SLACK * self.rounding

    @property
    def value_unit(self) -> float:
        """The size of a typical eigenvalue."""
        leading, *others = self.norms.tolist()
        roots = [(norm / leading) ** (1 / i) for i, norm in enumerate(others, 1) if leading]
        return max(roots, default=0.0) or 1.0

    def error_bound(self, values: Array) -> Array:
        """How far rounding may move eigenvalues of these sizes."""
        sizes, degree = np.abs(values), len(self.operators) - 1
        noise = self.slack * (self.powers(sizes) * self.cautious_norms[:, None]).sum(axis=0)
        slopes = (self.slopes(sizes) * self.norms[:, None]).sum(axis=0)
        # Where the slope vanishes, the leading term takes over.
        most = (noise * reciprocal(self.norms[0])) ** (1 / degree)
        return noise * reciprocal(np.maximum(slopes, noise * reciprocal(most)))

    def error_bound_at(self, value: float) -> float:
        """The same for one value, and 0 for an infinite one."""
        with np.errstate(all="ignore"):
            error_bound = float(self.error_bound(np.array([value]))[0])
        return error_bound if isfinite(error_bound) else 0.0

    def rough_masses(self) -> Array:
        """Ritz values of the leading coefficient of G, over its norm."""
        mass = OperatorSum(self.space, self.operators[:1])
        mass.set(self.signs[:1] * reciprocal(self.norms[:1]), None)
        return spectral_bounds(mass, self.space.random(1), STEPS_FOR_RARE_SIGNS).values

    def lightest_slopes(self, t: Array) -> Array:
        """The size of ``G'(t)`` on the lightest part of the problem, or 0 if that is not known."""
        masses, probe = self.lightest_masses, self.probe
        if masses is None:  # light rows tell of light parts only if the constant term is even
            is_even = probe.norms[-1] <= ORDINARY_CONTRAST * probe.light_rows[-1]
            masses = probe.light_rows * is_even
        return (np.abs(self.slopes(t)) * masses[:, None]).sum(axis=0)

    def term_sizes(self, weights: Array) -> Array:
        """The norms of the terms of ``sum_i weights[i, j] G_i``: (terms, pairs)."""
        return np.abs(weights) * self.norms[:, None]

    def scales(self, weights: Array) -> Array:
        """The factors that turn the norms of such sums on unit vectors into backward errors."""
        return reciprocal(self.term_sizes(weights).sum(axis=0))

    def powers(self, t: Array) -> Array:
        """The factors of the coefficients in ``G(t)``: (terms, len(t))."""
        return np.vander(t, len(self.operators)).T

    def slopes(self, t: Array) -> Array:
        """The factors of the coefficients in ``G'(t)``: (terms, len(t))."""
        factors = np.zeros((len(self.operators), len(t)))
        factors[:-1] = self.powers(t)[1:] * np.arange(len(factors) - 1, 0, -1)[:, None]
        return factors


def canonical_problem(
    kind: Kind,
    operators: list[Operator],
    probe: Probe,
    *,
    largest: bool,
    eigentype: str | None,
    interval: tuple[float, float],
) -> Problem:
    space, direction = probe.space, -1 if largest else 1
    low, high = sorted(direction * end for end in interval)
    signs = float(direction) ** np.arange(len(operators))[::-1]
    if kind == "polynomial":
        # If F is definite at this end, as it must be, any vector shows its sign there.
        form = space.ranks.agree(np.dot, end_weights(low, len(operators)), signs * probe.forms)
        signs *= -1 if form > 0 else 1
    else:
        signs *= direction * (-1 if eigentype == "negative" else 1)
        if kind != "quadratic":
            signs[-1] *= -1  # F = lam B - A
    return Problem(kind, space, operators, probe, signs, direction, (low, high))


def end_weights(t: float, count: int) -> Array:
    """The factors of `count` coefficients at `t`, which may be infinite, scaled to at most 1."""
    exponents = np.arange(count)[::-1]
    if abs(t) <= 1:
        return float(t) ** exponents
    return np.sign(t) ** exponents * (1 / abs(t)) ** np.arange(count)
