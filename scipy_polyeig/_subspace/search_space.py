"""A basis with its Rayleigh-Ritz step, which gives the next iterate."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from .._linalg import blocks
from .._linalg.small import small_cholesky
from .._linalg.space import reciprocal
from .._pairs import Pairs
from .._rounding import IN_A_VALUE, MOST_CORRECTIONS
from .._stop import Stop
from .._types import Array
from .basis import Basis
from .constraint import Constraint
from .projected import Projected, Ritz, slopes_of
from .refinement import Ties, beside_defective, value_noise
from .residual_test import LOOKAHEAD, THREE_DIGITS, Iterate, ResidualNorms, Residuals, residual_test

# The reported shift keeps at least this share of the projected one's distance from the first value.
_SHIFT_CLEARANCE = 1e-6
# A value may move by less than its worst rounding and still be converging, but not for this long.
_SETTLED_AFTER = 2
# Residuals of this share of a cluster's width show whether it has more members.
_TOLD_APART = 0.1


@dataclass(frozen=True)
class Dimensions:
    """Numbers of columns."""

    wanted: int
    #: Ritz vectors that are carried from one update to the next: the wanted ones, then guards.
    kept: int
    #: The most that get new directions in a step, that an operator sees, and that the basis holds.
    block: int
    width: int
    capacity: int
    #: Whether the basis grows over many steps, as in Davidson's method, or is full after one.
    grows: bool = False
    #: Whether it would soon fill the whole space, and so begins there.
    is_whole: bool = False
    #: The block size of Lanczos's method, if that would build the same space, and otherwise 0.
    lanczos_block: int = 0


class SearchSpace(Basis):
    def __init__(
        self,
        projected: Projected,
        dimensions: Dimensions,
        stop: Stop,
        constraint: Constraint | None,
    ) -> None:
        problem, wanted = projected.problem, dimensions.wanted
        super().__init__(
            problem, dimensions.capacity, dimensions.width, constraint, grows=dimensions.grows
        )
        self.wanted, self.kept, self.stop = wanted, dimensions.kept, stop
        self._projected, self._ties = projected, Ties(wanted, problem.rounding)
        self._norms = ResidualNorms(
            problem, needs_terms=stop.has_floor, terms_in_users_units=stop.rtol is not None
        )
        #: The least upper bound yet seen on the end of the nearby spectrum.
        self.horizon = np.inf
        self._values = deque([np.full(wanted, np.inf)], maxlen=_SETTLED_AFTER + 1)
        #: How many of the first columns span the Ritz vectors of the last iterate.
        self._pairs = 0

    @property
    def has_definite_mass(self) -> bool:
        """Whether this is a pencil whose B has shown nothing but the wanted sign."""
        mass = self.problem.signs[0] * self.grams[0]
        return self.problem.is_pencil and self.space.ranks.agree(small_cholesky, mass) is not None

    def begin_anew(self) -> None:
        """Empty the basis, and forget the bounds that its Ritz values have set."""
        self.refresh(0)
        self.horizon = np.inf

    def ritz_pairs(self, count: int) -> Ritz:
        """The first `count` of the basis as it is."""
        agree = self.space.ranks.agree
        return agree(
            self._projected.solve, self.grams, self.growth * self.peaks, count, self.wanted
        )

    def rayleigh_ritz(
        self, *, directions_of: Array | None = None, previous: Array | None = None
    ) -> Iterate:
        """Solve the projected problem, and shrink to the span of its first Ritz vectors.

        That span may keep the last step too: as the `directions_of` some pairs, from their old
        vectors to their new ones, or as the coordinates of `previous` Ritz vectors.
        """
        wanted = self.wanted
        ritz = self.ritz_pairs(max(self.kept * (1 + self._ties.are_likely), wanted + LOOKAHEAD))
        self._lower_horizon(ritz)
        ritz = self._ties.untangled(self, ritz, self._norms.scratch).first(self.kept)
        if directions_of is not None:  # the parts outside the old vectors: no difference is formed
            others = ritz.vectors[:, directions_of]
            others[: self._pairs] = 0
        else:
            previous = ritz.vectors[:, :0] if previous is None else previous
            others = np.zeros((self.size, previous.shape[1]), ritz.vectors.dtype)
            others[: len(previous)] = previous
        iterate, self._pairs = self._tested(self.restart(ritz, others)), len(ritz.values)
        self._ties.observe(iterate.residuals.errors, iterate.converged)
        self._values.append(ritz.values[:wanted])
        return iterate if self.problem.is_balanced else self._if_settled(iterate)

    def scaled_residuals(self, ritz: Ritz, active: Array) -> tuple[Array, Array]:
        """Those of the `active` pairs, and their norms, which are the backward errors.

        The block is lent until the next are asked for.
        """
        space, weights = self.space, ritz.weights.take(active, axis=1)
        shape, scratch = (space.rows, len(active), space.dtype), self._norms.scratch
        block = (
            scratch.block(*shape) if self.constraint else blocks.empty_by_columns(*shape, scratch)
        )
        weights *= self.problem.scales(weights)
        squares = self.squared_norms(block, ritz.vectors.take(active, axis=1), weights)
        return block, np.sqrt(space.ranks.sum(squares))

    def pairs(
        self, iterate: Iterate, count: int, converged: Array | None = None, *, vectors: bool = True
    ) -> Pairs:
        """The first `count` of the last iterate, normalised."""
        problem, ritz, residuals = self.problem, iterate.ritz, iterate.residuals
        coordinates, lengths = ritz.vectors[:count, :count], residuals.lengths[:count]
        uncertainties, first, shift = iterate.uncertainties[:count], ritz.values[0], ritz.shift
        if ritz.proper[0]:  # the other edge of the gap is unknown, so the safest point is near this
            shift = max(
                shift, first - max(2 * uncertainties[0], _SHIFT_CLEARANCE * (first - shift))
            )
        pairs = Pairs(
            problem.direction * ritz.values[:count] + 0.0,
            self.lift(coordinates, lengths) if vectors else np.empty((0, count)),
            residuals.norms[:count],
            (iterate.converged if converged is None else converged)[:count],
            uncertainties,
            float(problem.direction * shift),
        )
        order = ritz.values[:count].argsort(kind="stable")  # refined values may have crossed
        return pairs if (order[1:] > order[:-1]).all() else pairs[order]

    def afresh(self, count: int) -> Iterate:
        """The iterate of the first `count` columns, from fresh products and with all its rows."""
        scaling = self.problem.scaling
        self.refresh(count)
        iterate, wanted = self.rayleigh_ritz(), self.wanted
        if count > wanted and iterate.converged[:wanted].all():
            return self.afresh(wanted)  # which alone leaves a pencil's copies B-orthogonal
        if not (scaling and scaling.has_penalties):
            return iterate
        for sweep in range(MOST_CORRECTIONS + 1):
            without, iterate = iterate, self._tested(iterate.ritz, with_penalties=True)
            is_clean = (iterate.residuals.norms <= 2 * without.residuals.norms).all()
            if is_clean or sweep == MOST_CORRECTIONS:
                break
            _relax(self, iterate.ritz, iterate.residuals, scaling.penalty_rows)
            self.refresh(count)
            iterate = self.rayleigh_ritz()
        return iterate

    def _lower_horizon(self, ritz: Ritz) -> None:
        """A Ritz value is an upper bound only up to its rounding, which huge rows can make huge."""
        last = ritz.proper.nonzero()[0][self.wanted : self.wanted + LOOKAHEAD][-1:]
        if len(last) and (bound := ritz.values[last[0]]) < self.horizon:
            if not self.problem.is_balanced:
                errors = self.gram_errors(ritz.weights) * reciprocal(slopes_of(self.problem, ritz))
                bound += errors[last[0]]
            self.horizon = min(self.horizon, bound)

    def _if_settled(self, iterate: Iterate) -> Iterate:
        """Let rounding excuse a residual only once its value has stopped moving.

        Where rows may differ hugely in size, the rounding in the heavy ones hides the light ones.
        """
        ritz, wanted, errors = iterate.ritz, self.wanted, iterate.residuals.errors
        excused = np.flatnonzero((iterate.converged & (errors > iterate.unexcused))[:wanted])
        if not len(excused):
            return iterate
        noise = value_noise(self, ritz, wanted) * reciprocal(slopes_of(self.problem, ritz))
        moving = excused[np.ptp(np.array(self._values)[:, excused], axis=0) > noise[excused]]
        allowed = iterate.allowed.copy()
        allowed[moving] = iterate.unexcused[moving]
        return replace(iterate, allowed=allowed)

    def _tested(self, ritz: Ritz, *, with_penalties: bool = False) -> Iterate:
        stop, wanted = self.stop, self.wanted
        defective = np.empty(0, int)
        if not self.problem.is_standard:
            ritz, defective = beside_defective(self, ritz, wanted)
        residuals = self._norms.measure(self, ritz, with_penalties=with_penalties)
        values = ritz.values[:wanted][ritz.proper[:wanted]]
        end = self.horizon if np.isfinite(self.horizon) else values.max(initial=-np.inf)
        spread = max(end - values[0], 0.0) if len(values) else 0.0
        # Distinct values that the residuals cannot tell apart may have more such beside them.
        width, eps = float(values[-1] - values[0]) if len(values) else 0.0, self.problem.eps
        if width > (rounding := IN_A_VALUE * eps * residuals.conditions[0]):
            rtol = THREE_DIGITS if stop.asks_for_three_digits else eps**0.5
            spread = min(spread, (_TOLD_APART * width + rounding) / rtol)
        size = float(np.abs(values).max(initial=0))
        return residual_test(self.problem, stop, ritz, residuals, spread, size, defective)


def _relax(basis: Basis, ritz: Ritz, residuals: Residuals, rows: Array) -> None:
    """A Jacobi sweep on these rows of the Ritz vectors, after which `basis` needs a refresh.

    Their errors carry too little energy for Rayleigh-Ritz to see, yet they swamp the residual
    in the user's units. As the rows are all but decoupled, each can be solved for by itself.
    """
    diagonals = np.array([operator.diagonal[rows] for operator in basis.problem.operators])
    weights = ritz.weights * residuals.scale * basis.problem.signs[:, None]
    terms = diagonals[:, :, None] * weights[:, None, :]  # (terms, penalty rows, pairs)
    pivots = terms.sum(axis=0)
    # A row that has a root at this value holds the eigenvector, even if its terms all vanish there.
    least = np.maximum(np.abs(terms).sum(axis=0) / 2, basis.problem.eps**0.5)
    is_safe = ritz.proper & (np.abs(pivots) > least)
    vectors = basis.lift(ritz.vectors, np.ones(len(ritz.values)))
    vectors[rows] -= residuals.block[rows] / np.where(is_safe, pivots, np.inf)
    blocks.rescale(basis.vectors[:, : vectors.shape[1]], vectors)
