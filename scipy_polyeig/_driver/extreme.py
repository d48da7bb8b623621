"""k pairs at one end: the runs of LOCG, Davidson and Lanczos, and the switches between them."""

from dataclasses import replace
from functools import partial
from math import inf

import numpy as np
import scipy.linalg

from .._linalg import blocks
from .._linalg.orthonormal import project_out
from .._linalg.space import Space
from .._linalg.threads import on_one_blas_thread
from .._locg.chebyshev import ChebyshevPreconditioner
from .._locg.control import Control, Safeguards
from .._locg.davidson import davidson
from .._locg.given_m import GivenM
from .._locg.kind_of_m import is_nearly_a_scalar
from .._locg.locg import locg
from .._locg.outliers import EXACT, SMALLER, beside, for_the_filter, joined
from .._locg.preconditioner import Preconditioner
from .._locg.start import Start
from .._pairs import Pairs
from .._problem.problem import Problem
from .._problem.shift_invert import can_be_inverted
from .._stop import Doubt, Ending, Reason, Switch
from .._subspace.companion import ProjectedPolynomial
from .._subspace.constraint import Constraint, SparseProjector
from .._subspace.projected import Projected, ProjectedPencil, ProjectedQuadratic, ProjectedStandard
from .._subspace.search_space import Dimensions, SearchSpace
from .._types import Array
from .._which import Extreme
from .auto import AutomaticM
from .call import Call, in_double_precision
from .dimensions import (
    check_width,
    dimensions_for,
    fits,
    locg_dimensions,
    locking_stride,
    refuse_if_too_large,
)
from .lanczos_phase import lanczos_in

#: Updates allowed for each block of vectors when maxiter is None.
DEFAULT_CAP = 10_000
# A block that lies within a cluster grows by this factor, up to the second figure.
_WIDENING, _WIDEST = 3, 512
# A unit vector with more than this squared norm outside Y is not in Y, however rough Y is.
_OUTSIDE = 0.01


def one_end(call: Call[Extreme], M: GivenM | None = None) -> tuple[Pairs, Ending]:
    """For a prepared call."""
    space, end = call.problem.space, _End(call, M or preconditioner_for(call))
    pairs, ending = end.solve()
    if Doubt.BELOW_ROUNDING in end.doubts and all(space.ranks.gather(call.problem.has_entries)):
        call = in_double_precision(call, call.problem.to_user(pairs.vectors))
        end = _End(call, preconditioner_for(call))
        pairs, ending = end.solve()
    call.monitor.work.doubts |= end.doubts
    pairs = call.monitor.finish(pairs, call.problem)
    return replace(pairs, vectors=pairs.vectors.astype(space.dtype, copy=False)), ending


def preconditioner_for(call: Call[Extreme]) -> GivenM:
    """``M="auto"`` may factorise here."""
    if costs := call.auto_costs:
        return AutomaticM(call.problem, costs, call.k, call.settings.shift)
    problem, settings, m = call.problem, call.settings, call.settings.M
    M = GivenM(problem, m, settings.shift, _mixed_start(call) if settings.may_project else None)
    has_lanczos = problem.is_standard and settings.leaves_the_method_open and settings.accelerate
    is_fixed = m and not (m.varies or m.inverts)
    if has_lanczos and is_fixed and is_nearly_a_scalar(M.product, problem.space):
        return GivenM(problem, None, settings.shift)
    return M


def _mixed_start(call: Call[Extreme]) -> Array:
    """A random combination of the columns of X, in the problem's units."""
    problem, space = call.problem, call.problem.space
    X = problem.in_our_order(call.settings.X)
    X = problem.scaling.divided(X) if problem.scaling else blocks.as_block(X, space.dtype)
    weights = np.random.default_rng(0).uniform(1, 2, X.shape[1]) * space.unit_factors(X)
    return blocks.lifted(X, weights[:, None].astype(space.dtype))


class _End:
    def __init__(self, call: Call[Extreme], M: GivenM, filtered: Problem | None = None) -> None:
        """The Chebyshev filter is a polynomial of `filtered`, if that is given."""
        has_sparse_y = call.problem.sparse_Y is not None
        self._sparse = (
            SparseProjector(call.problem, call.settings.block_size) if has_sparse_y else None
        )
        self._call, self._M, self._monitor = call, M, call.monitor
        self._problem, self._settings = call.problem, call.settings
        self._filtered = filtered or call.problem
        self._projected = _projected_for(call.problem)(call.problem, call.settings.shift)
        self._chebyshev: ChebyshevPreconditioner | None = None
        self._least_width, self._has_used_m = 0, False
        #: How many leading pairs are outliers, and the problem as it is beside them.
        self._deflation: tuple[int, Problem] | None = None
        #: Those of the last run, which has the last word on all the pairs.
        self.doubts: set[Doubt] = set()

    def solve(self) -> tuple[Pairs, Ending]:
        call, problem = self._call, self._problem
        k, Y, inside = call.k, problem.Y, problem.inside
        constraints, start = ([Y], []) if problem.is_pencil else ([], [Y])
        refuse_if_too_large(
            call, self._dimensions(inside, k, problem.space.n - problem.constraints + inside)
        )
        pairs, ending = self.find(constraints, start, k)
        if inside:
            pairs = _without(pairs, Y, problem.space)
        given = self._settings.M.operator.products if self._settings.M else None
        call.count_products(self._M.products if self._M.m else given)
        call.monitor.work.preconditioner = self._M.name if self._has_used_m else "none"
        return pairs, ending

    def find(self, constraints: list[Array], known: list[Array], k: int) -> tuple[Pairs, Ending]:
        """From the user's start, and block by block if k pairs do not fit in one."""
        block_size, inside = self._settings.block_size, self._problem.inside
        if block_size is None or block_size >= k:
            return self.converge(constraints, known + self._given(slice(None)), inside, k)
        known = self._block_by_block(constraints, known, k, locking_stride(block_size))
        if self._deflation:
            return self._beside_outliers(constraints, self._exact(constraints, known), k)
        return self.converge(constraints, known, inside, k)

    def converge(
        self, constraints: list[Array], start: list[Array], inside: int, count: int
    ) -> tuple[Pairs, Ending]:
        """Find `count` pairs after the first `inside`, which `start` holds already."""
        pairs, reason = self._run(constraints, start, inside, count)
        is_cold = not any(block.shape[1] for block in start)
        while reason in (Switch.NEW_M, Switch.WIDER_BLOCK):
            if reason is Switch.WIDER_BLOCK:
                self._least_width = _WIDENING * (len(pairs.values) - inside)
            pairs, reason = self._run(
                constraints, [pairs.vectors], inside, count, is_resumed=is_cold
            )
        if isinstance(reason, Ending):
            return pairs, reason
        return self._beside_outliers(constraints, pairs, len(pairs.values))

    def _run(
        self,
        constraints: list[Array],
        given: list[Array],
        inside: int,
        count: int,
        *,
        is_resumed: bool = False,
    ) -> tuple[Pairs, Reason]:
        """One search space, and whichever methods can work in it."""
        problem, settings, work = self._problem, self._settings, self._monitor.work
        room = problem.space.n - sum(block.shape[1] for block in constraints)
        room -= problem.constraints if self._sparse else 0
        dimensions = self._dimensions(inside, count, room)
        safeguards = self._safeguards(dimensions, inside, room)
        Z = self._search_space(dimensions, constraints, given)
        K = Preconditioner(
            Z,
            self._M,
            self._fresh_chebyshev if settings.accelerate else None,
            is_papers=settings.is_papers_method,
        )
        start = Start(
            Z,
            K,
            dimensions,
            given,
            safeguards.updates,
            is_trusted=settings.trusts_start,
            is_resumed=is_resumed,
        )
        if dimensions.is_whole:
            work.note_method("dense")
            start.fill()
        elif not start.is_by_lanczos:
            uses_probe = settings.block_size is None and not Z.constraint
            start.lay(uses_probe=uses_probe, improves_guards=safeguards.improves_guards)
        control = Control(Z, K, start, safeguards, self._monitor)

        if dimensions.grows:
            name, method = "davidson", partial(davidson, Z, K, control, dimensions.block)
        else:
            name, m_e = settings.method, min(settings.m_e, room)  # no Krylov space is larger
            method = partial(locg, Z, K, control, m_e, is_steepest_descent=name == "sd")
        reason: Reason | None = Switch.LANCZOS if start.is_by_lanczos else None
        while True:
            if reason is Switch.LANCZOS:
                work.note_method("lanczos")
                lanczos_in(
                    Z, start, control, self._M.inverse, self._monitor, may_filter=K.may_filter
                )
            elif reason is Switch.DENSE:
                work.note_method("dense")
                start.fill()
            updates = control.updates
            pairs, reason = method()
            is_over = reason not in (Switch.LANCZOS, Switch.DENSE)
            if control.updates > updates or (is_over and not work.methods):
                work.note_method(name)  # but not where it has only tested the pairs of another
            if is_over:
                self._has_used_m, self._deflation = K.uses_m, control.outliers.found
                self.doubts = control.doubts
                return pairs, reason
            del pairs  # the next method needs their memory

    def _beside_outliers(
        self, constraints: list[Array], pairs: Pairs, k: int
    ) -> tuple[Pairs, Ending]:
        """Lock the outliers, and find the other pairs anew in the problem that is left."""
        assert self._deflation
        (count, problem), self._deflation = self._deflation, None
        outliers, monitor, space = pairs[:count], self._monitor, self._problem.space
        constraints, before = [*constraints, outliers.vectors], constraints
        filtered = for_the_filter(self._problem, np.hstack(constraints[1:]), problem)  # all but Y
        settings = replace(self._settings, X=np.empty((space.rows, 0)))
        others = _End(replace(self._call, problem=problem, settings=settings), self._M, filtered)
        monitor.locked.append(outliers)
        rest, ending = others.find(constraints, [], k - count)
        monitor.locked.pop()
        self.doubts = others.doubts
        pairs = joined(
            self._problem,
            self._constraint(before, 1),
            outliers,
            rest,
            is_final=ending.is_stuck,
        )
        return pairs, Ending.CONVERGED if pairs.converged.all() else ending

    def _block_by_block(
        self, constraints: list[Array], known: list[Array], k: int, stride: int
    ) -> list[Array]:
        """Vectors for all k pairs, to be checked and polished together afterwards.

        Each block starts from new vectors. One that carried on from the last would be blind to the
        further copies of an eigenvalue that is repeated more often than the block is wide.
        """
        problem, locked, first = self._problem, self._monitor.locked, len(self._monitor.locked)
        for done in range(0, k, stride):
            fresh, count = self._given(slice(done, done + stride)), min(stride, k - done)
            if problem.is_pencil:
                pairs, ending = self.converge(constraints + known, fresh, 0, count)
                locked.append(pairs)
                known = [*known, pairs.vectors]
            else:
                pairs, ending = self.converge([], known + fresh, problem.inside + done, count)
                known = [pairs.vectors]
            if ending in (Ending.MAXITER, Ending.STOPPED):
                known += self._given(slice(done + count, k))
                break
            if (
                self._may_deflate
                and done + count < k
                and self._are_outliers(constraints, locked[first:])
            ):
                break
        del locked[first:]
        return known

    def _are_outliers(self, constraints: list[Array], blocks: list[Pairs]) -> bool:
        """Whether the first of the pairs so far would hide all that are still to come."""
        pairs, problem = sum(blocks[1:], blocks[0]), self._problem
        constraint = self._constraint([*constraints, pairs.vectors], 1)
        sizes = np.abs(pairs.values)
        if constraint and (rest := beside(problem, constraint, sizes[0], SMALLER)):
            self._deflation = int(np.append(sizes < SMALLER * sizes[0], True).argmax()), rest
        return self._deflation is not None

    def _exact(self, constraints: list[Array], known: list[Array]) -> Pairs:
        """The outliers among the `known` vectors, whose errors would stay behind."""
        assert self._deflation
        count, stop = self._deflation[0], self._call.stop
        rtol = min(self._problem.eps**EXACT, inf if stop.rtol is None else stop.rtol)
        call = replace(self._call, stop=replace(stop, tol=0.0, rtol=rtol))
        pairs = _End(call, self._M).converge(constraints, [np.hstack(known)[:, :count]], 0, count)[
            0
        ]
        constraint = self._constraint([*constraints, pairs.vectors], 1)
        if constraint and (rest := beside(self._problem, constraint, abs(pairs.values[0]), 1.0)):
            self._deflation = count, rest
        return pairs

    def _dimensions(self, inside: int, count: int, room: int) -> Dimensions:
        """They decide the method: Davidson's if the basis grows, and otherwise LOCG."""
        call = self._call
        dimensions = dimensions_for(call, self._M, inside, count, room, is_cheap=self._is_cheap)
        if self._least_width and not dimensions.is_whole:
            return locg_dimensions(call, inside, count, room, self._least_width)
        return dimensions

    def _safeguards(self, dimensions: Dimensions, inside: int, room: int) -> Safeguards:
        call, problem, settings = self._call, self._problem, self._settings
        is_automatic = settings.block_size is None
        may_adapt = is_automatic and bool(settings.accelerate)
        wider = locg_dimensions(
            call, inside, dimensions.wanted - inside, room, _WIDENING * dimensions.kept
        )
        switches = {
            Switch.DENSE: may_adapt and not dimensions.is_whole,
            Switch.NEW_M: is_automatic and can_be_inverted(problem),
            Switch.WIDER_BLOCK: may_adapt
            and dimensions.kept < wider.kept <= _WIDEST
            and fits(call, wider),
            Switch.DEFLATION: self._may_deflate,
        }
        return Safeguards(
            updates=self._updates_left(),
            restart_control=settings.restart_control,
            improves_guards=not is_automatic or self._least_width > 0 or self._is_cheap,
            check_width=check_width(dimensions, self._M) if is_automatic else dimensions.width,
            switches=frozenset(switch for switch, is_allowed in switches.items() if is_allowed),
        )

    def _search_space(
        self, dimensions: Dimensions, constraints: list[Array], given: list[Array]
    ) -> SearchSpace:
        problem = self._problem
        constraint = self._constraint(constraints, dimensions.width, by_columns=dimensions.grows)
        offered = sum(block.shape[1] for block in [*given, problem.probe.samples[0]])
        dimensions = replace(dimensions, capacity=max(dimensions.capacity, offered))
        return SearchSpace(self._projected, dimensions, self._call.stop, constraint)

    def _constraint(
        self, given: list[Array], width: int, *, by_columns: bool = False
    ) -> Constraint | None:
        if not (self._sparse or any(block.shape[1] for block in given)):
            return None
        return Constraint(self._problem, given, width, self._sparse, by_columns=by_columns)

    def _given(self, columns: slice) -> list[Array]:
        """These columns of X, in the problem's units."""
        problem, scaling = self._problem, self._problem.scaling
        block = problem.in_our_order(self._settings.X[:, columns])
        if not scaling:
            return [block]
        # What is random in the user's units may be all but blind to some rows in ours.
        is_enough = scaling.contrast == 1 or self._settings.may_project
        random = problem.space.random(0 if is_enough else block.shape[1])
        return [scaling.divided(block), random]

    def _fresh_chebyshev(self) -> ChebyshevPreconditioner:
        """Ready for a new block, but made only once: it keeps what it knows of the spectrum."""
        if self._chebyshev is None:
            settings = self._settings
            width = settings.block_size or self._call.k
            self._chebyshev = ChebyshevPreconditioner(self._filtered, settings.accelerate, width)
        self._chebyshev.begin()
        return self._chebyshev

    @property
    def _may_deflate(self) -> bool:
        is_free = not self._settings.is_papers_method and self._call.stop.has_floor
        return is_free and self._problem.is_pencil

    @property
    def _is_cheap(self) -> bool:
        """Whether products cost less than the dense work of a step."""
        accelerates = self._settings.accelerate and not self._M.m
        return bool(accelerates and self._fresh_chebyshev().is_cheap)

    def _updates_left(self) -> int:
        if self._monitor.is_stopped:
            return 0
        maxiter = self._call.stop.maxiter
        return DEFAULT_CAP if maxiter is None else maxiter + 1 - self._monitor.iterations


def _projected_for(problem: Problem) -> type[Projected]:
    if problem.is_pencil:
        return ProjectedStandard if problem.is_standard else ProjectedPencil
    return ProjectedQuadratic if problem.kind == "quadratic" else ProjectedPolynomial


def _without(pairs: Pairs, known: Array, space: Space) -> Pairs:
    """Take the pairs that the orthonormal `known` spans off the front."""
    given = known.shape[1]
    outside = pairs.vectors / space.norms(pairs.vectors).astype(known.real.dtype)
    project_out(space, outside, known)
    gram = space.gram(outside, outside)
    # Copies of the eigenvalue at the boundary are mixed: keep those farthest from Y.
    slack = pairs.uncertainties + pairs.uncertainties[given - 1]
    tied = np.flatnonzero(np.abs(pairs.values - pairs.values[given - 1]) <= slack)
    first, last = tied[0], tied[-1] + 1
    strays = gram.diagonal().real[: given if len(tied) == 1 else first] > _OUTSIDE
    if pairs.converged.all() and strays.any():
        raise ValueError(
            f"Y must hold the eigenvectors of the first {given} eigenvalues at this end, but "
            f"it lacks that of {pairs.values[strays.argmax()]:.6g}. Pass all that come before "
            "the wanted ones, or leave Y out and raise k."
        )
    pivots = space.ranks.agree(_pivots, gram[first:last, first:last])
    chosen = np.sort(pivots[: last - given]) + first
    return pairs[np.concatenate([chosen, np.arange(last, len(pairs.values))])]


@on_one_blas_thread
def _pivots(gram: Array) -> Array:
    return scipy.linalg.qr(gram, mode="r", pivoting=True)[1]
