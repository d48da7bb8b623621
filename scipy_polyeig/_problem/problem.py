"""The eigenproblem, as it is given and in the canonical form that LOCG and Davidson solve.

With ``t = direction * lam`` and ``G(t) = +-F(lam)``, the wanted eigenvalues are always the
smallest of ``G`` to the right of a point where it is negative definite, and of positive type.
The coefficients of ``G`` are the operators times `signs`, highest degree first. Shapes call their
number `terms`.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf, isfinite
from typing import Any

import numpy as np

from .._linalg.space import Space, reciprocal
from .._operators.chebyshev import STEPS_FOR_RARE_SIGNS, spectral_bounds
from .._operators.operator import Operator, SparseOperator
from .._operators.operator_sum import OperatorSum
from .._rounding import (
    AT_WORST,
    IN_A_FORM,
    IN_A_SUM,
    ORDINARY_CONTRAST,
    residual_rounding,
    tolerated_contrast,
)
from .._types import DOUBLE_EPS, Array
from .coefficients import Kind, not_hermitian, polyeig_call
from .probe import Probe, probe_operators
from .scaling import DiagonalScaling

# Rows count towards a norm up to this share of 1 / sqrt(eps) times the typical row, so that
# rounding in them stays far below the default tolerance.
_CONTRAST_SHARE = 0.01
#: Products that are long sums may leave this many times more.
FLOOR_SLACK = 8
# An inexact operator shows its noise as asymmetry, of which two vectors see about a third.
_NOISE_PER_ASYMMETRY = 3


@dataclass(eq=False)
class Problem:
    """Whatever costs products is measured when it is first needed, which easy calls never do."""

    kind: Kind
    space: Space
    #: Highest degree first. A pencil's are (B, A).
    operators: list[Operator]
    #: (rows, any): the user's own array. In canonical form, an orthonormal basis of it.
    Y: Array
    #: Of lam. In canonical form, of t.
    interval: tuple[float, float] = (-inf, inf)
    #: In place of Y, a pencil's that is too wide to be made dense.
    sparse_Y: Any = None
    #: The rounding unit of the given entries, which may be coarser than that of `space`.
    given_eps: float = DOUBLE_EPS
    #: `probe` refuses operators that are further from Hermitian.
    asymmetry_limit: float = inf
    #: The most that a recurrence has shown.
    seen_asymmetry: float = 0.0
    #: The probe, once it has been made.
    probed: Probe | None = None
    #: The user's row for each of ours, if they differ.
    order: Array | None = None

    # Only the canonical form has the rest.
    #: The problem that this one was made from.
    source: "Problem | None" = None
    direction: int = 1
    #: (terms,)
    signs: Array = field(default_factory=lambda: np.ones(0))
    scaling: DiagonalScaling | None = None
    #: (terms,), once the entries have been seen and balanced.
    lightest_masses: Array | None = None
    #: Whether scaling by products has left some rows with far less mass than others.
    has_light_rows: bool = False

    @property
    def unscaled(self) -> "Problem":
        """In the user's units and signs, though in our order."""
        return self.source or self

    @property
    def B(self) -> Operator:
        """Of a pencil."""
        return self.operators[0]

    @property
    def A(self) -> Operator:
        """Of a pencil."""
        return self.operators[1]

    @property
    def has_entries(self) -> bool:
        return all(operator.is_explicit for operator in self.operators)

    @property
    def is_sparse(self) -> bool:
        return all(op.is_identity or isinstance(op, SparseOperator) for op in self.operators)

    @property
    def constraints(self) -> int:
        """The columns of Y, in either form."""
        return (self.Y if self.sparse_Y is None else self.sparse_Y).shape[1]

    @property
    def inside(self) -> int:
        """How many columns of Y stay in the search space.

        A pencil's eigenvectors are B-orthogonal, so its known ones can be projected out instead.
        """
        return 0 if self.is_pencil else self.Y.shape[1]

    @property
    def polyeig_call(self) -> str:
        masses = [op.name for op in self.unscaled.operators if op.is_given and op.name != "A"]
        return polyeig_call(self.kind, masses[0] if masses else "None")

    @property
    def probe(self) -> Probe:
        if self.probed is None:
            probe = probe_operators(self.space, self.operators)
            if probe.not_hermitian and probe.asymmetry > self.asymmetry_limit:
                raise not_hermitian(probe.not_hermitian[-1], self.polyeig_call)
            self.probed = probe
        return self.probed

    def require_hermitian(self, asymmetry: float = inf) -> None:
        """If a recurrence has shown so much `asymmetry`, find out which operator is to blame."""
        if asymmetry < inf and all(op.is_identity or op.is_seen_hermitian for op in self.operators):
            return  # it is rounding
        self.seen_asymmetry = max(self.seen_asymmetry, asymmetry)
        if not asymmetry <= self.asymmetry_limit:
            _ = self.probe

    def in_our_order(self, block: Array) -> Array:
        return block if self.order is None else block[self.order]

    def to_user(self, vectors: Array) -> Array:
        """In the user's units and order. This may spoil `vectors`."""
        vectors = self.scaling.to_user(vectors) if self.scaling else vectors
        if self.order is None:
            return vectors
        if not vectors.flags.f_contiguous:
            return vectors.take(self._places, axis=0)
        for column in vectors.T:
            column[:] = column[self._places]
        return vectors

    @cached_property
    def _places(self) -> Array:
        assert self.order is not None
        return np.argsort(self.order)

    @cached_property
    def eps(self) -> float:
        """The rounding unit of the least precise product."""
        return self.probe.eps

    @cached_property
    def rounding(self) -> float:
        """The backward error that products leave behind."""
        return residual_rounding(self.eps)

    @cached_property
    def noise(self) -> float:
        """The backward error below which progress is not to be expected."""
        measured = _NOISE_PER_ASYMMETRY * self.probe.asymmetry if self.probe.is_within(1.0) else 0.0
        return max(IN_A_SUM * self.eps, measured)

    @property
    def tolerated_contrast(self) -> float:
        return tolerated_contrast(self.eps)

    @cached_property
    def negligible_forms(self) -> Array:
        """A form ``x^H A_i x`` of a unit vector that is no larger than this may be zero."""
        typical, light = self.probe.typical_rows, self.probe.light_rows
        return self.eps * np.minimum(IN_A_FORM * typical, ORDINARY_CONTRAST * light)

    @cached_property
    def norms(self) -> Array:
        """Lower bounds on the norms of the coefficients, which `observe` raises."""
        return np.minimum(self.probe.norms, self._caps[0])

    @cached_property
    def cautious_norms(self) -> Array:
        """The same, as far as they hold for a vector that lives on the lightest rows."""
        return np.minimum(self.norms, self._caps[1])

    @cached_property
    def live_signs(self) -> Array:
        """(terms, 1): `signs`, but 0 for a coefficient that has shown nothing else."""
        return (self.signs * (self.norms > 0))[:, None]

    @cached_property
    def _caps(self) -> tuple[Array, Array]:
        """Unseen huge rows, such as penalties, must not make every residual look like rounding."""
        contrast = max(_CONTRAST_SHARE * self.eps**-0.5, ORDINARY_CONTRAST)
        typical, light = contrast * self.probe.typical_rows, contrast * self.probe.light_rows
        if self.is_balanced:  # only eigenvalues that are wanted can still make rows huge
            typical[:-1] = light[:] = np.inf
            if typical[-1] < self.eps * self.probe.norms[-1]:  # most rows are as good as empty
                typical[-1] = np.inf
        return typical, light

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
        self.norms = np.maximum(self.norms, np.minimum(norms, self._caps[0]))
        for derived in ("cautious_norms", "live_signs"):
            vars(self).pop(derived, None)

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
        return _root_size(self.norms)

    @property
    def has_huge_rows(self) -> bool:
        return bool((self.norms < self.probe.norms).any())

    @property
    def ordinary_values(self) -> float:
        """The size of the eigenvalues that do not come from huge rows, if there are such rows."""
        return _root_size(self.probe.typical_rows) if self.has_huge_rows else inf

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
            bound = float(self.error_bound(np.array([value]))[0])
        return bound if isfinite(bound) else 0.0

    def end_error(self, end: float) -> float:
        """How far from this end of a range an eigenvalue may be, and yet lie on it to rounding.

        An end is often an eigenvalue from another solver, and then has that solver's error too.
        """
        return max(
            self.error_bound_at(end), AT_WORST * DOUBLE_EPS * abs(end) if isfinite(end) else 0
        )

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


def _root_size(sizes: Array) -> float:
    """That of the largest root of a polynomial whose coefficients have these `sizes`."""
    leading, *others = sizes.tolist()
    roots = [(size / leading) ** (1 / i) for i, size in enumerate(others, 1) if leading]
    return max(roots, default=0.0) or 1.0


def canonical(problem: Problem, *, largest: bool, eigentype: str | None) -> Problem:
    """For this end of the spectrum."""
    kind, operators, probe = problem.kind, problem.operators, problem.probe
    space, direction = probe.space, -1 if largest else 1
    low, high = sorted(direction * end for end in problem.interval)
    signs = float(direction) ** np.arange(len(operators))[::-1]
    if kind == "polynomial":
        # If F is definite at this end, as it must be, any vector shows its sign there.
        form = space.ranks.agree(np.dot, end_weights(low, len(operators)), signs * probe.forms)
        signs *= -1 if form > 0 else 1
    else:
        signs *= direction * (-1 if eigentype == "negative" else 1)
        if kind != "quadratic":
            signs[-1] *= -1  # F = lam B - A
    return replace(
        problem, space=space, interval=(low, high), source=problem, direction=direction, signs=signs
    )


def end_weights(t: float, count: int) -> Array:
    """The factors of `count` coefficients at `t`, which may be infinite, scaled to at most 1."""
    exponents = np.arange(count)[::-1]
    if abs(t) <= 1:
        return float(t) ** exponents
    return np.sign(t) ** exponents * (1 / abs(t)) ** np.arange(count)
