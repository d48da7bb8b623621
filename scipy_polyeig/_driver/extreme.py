"""Serving a request by the iteration: start vectors, Y, locking, and runs that begin anew."""

from dataclasses import replace
from math import inf

from .._locg.chebyshev import ChebyshevPreconditioner
from .._locg.control import Ending, locg
from .._locg.monitor import Monitor
from .._locg.outliers import Outliers, for_the_filter, joined
from .._locg.pairs import Pairs
from .._locg.plan import Plan
from .._locg.preconditioner import GivenM, Preconditioner
from .._locg.start import lay_start
from .._problem.problem import Problem
from .._problem.shift_invert import can_be_inverted
from .._subspace.basis import Basis
from .._subspace.companion import ProjectedPolynomial
from .._subspace.constraint import Constraint
from .._subspace.projected import Projected, ProjectedPencil, ProjectedQuadratic, ProjectedStandard
from .._subspace.residual_test import Tolerance
from .._types import Array
from .auto import AutomaticM
from .call import Request
from .outcome import Outcome, take_products, watching
from .sizes import Sizes, fits, locking_stride, refuse_if_too_large

#: Updates allowed for each block of vectors when maxiter is None.
DEFAULT_CAP = 10_000
# A block that lies within a cluster grows by this factor, up to the second figure.
_WIDENING, _WIDEST = 3, 512


class Run:
    """One call of a solver, which is one iteration, or several if ``block_size < k``."""

    def __init__(self, request: Request, supply: GivenM, monitor: Monitor) -> None:
        self.request, self.supply, self.monitor = request, supply, monitor
        self.problem, self.options = problem, options = request.problem, request.options
        self.space = problem.space
        self._accelerator: ChebyshevPreconditioner | None = None
        #: The problem whose polynomials make the filter.
        self.filtered = problem
        self.projected = _projected_for(problem)(problem, options.shift)
        beyond = inf if options.beyond is None else problem.direction * options.beyond
        self._least_width, self._tolerance = 0, Tolerance(options.tol, options.rtol, beyond)
        self.stopped = self.used_preconditioner = False

    def outcome(self) -> Outcome:
        k, known, inside = self.request.k, self.request.known, self.request.inside
        constraints, start = ([known], []) if self.problem.is_pencil else ([], [known])
        room = self.space.n - known.shape[1] + inside
        final = Sizes.of(
            self.request, self.supply, inside, k, room, is_cheap=self._products_are_cheap
        )
        refuse_if_too_large(self.request, final)
        block_size = self.options.block_size
        if block_size is not None and block_size < k:
            start = self._find_block_by_block(constraints, start, block_size)
        else:
            start += self._start(slice(None))
        pairs, ending = self.converge(constraints, start, inside, k)
        if self.stopped and ending != "converged":
            ending = "callback"
        if inside:
            pairs = pairs.without(known, self.space)
        supply = self.supply
        products = take_products(self.request, supply.products if supply.m else None)
        name = supply.name if self.used_preconditioner else "none"
        return Outcome.of(pairs, ending, self.monitor, products, name)

    def converge(
        self, constraints: list[Array], start: list[Array], inside: int, count: int
    ) -> tuple[Pairs, Ending]:
        """`_iterate`, and again for as long as that finds a better way to go on."""
        pairs, ending = self._iterate(constraints, start, inside, count)
        while ending in ("new M", "wider"):
            if ending == "wider":
                self._least_width = _WIDENING * (len(pairs.values) - inside)
            pairs, ending = self._iterate(constraints, [pairs.vectors], inside, count)
        if ending != "dominant":
            return pairs, ending
        assert self._outliers.found
        leading, problem = self._outliers.found
        outliers = pairs[:leading]
        inner = Run(replace(self.request, problem=problem), self.supply, self.monitor)
        inner.filtered = for_the_filter(self.filtered, outliers, pairs.values[leading])
        before = self.monitor.lock(outliers)
        rest, ending = inner.converge([*constraints, outliers.vectors], [], 0, count - leading)
        self.monitor.unlock(before)
        pairs = joined(
            self.problem, constraints, outliers, rest, is_final=ending in ("rounding", "stagnation")
        )
        return pairs, "converged" if pairs.converged.all() else ending

    def _find_block_by_block(
        self, constraints: list[Array], known: list[Array], block_size: int
    ) -> list[Array]:
        """Vectors for all k pairs, to be checked and polished together afterwards.

        Each block starts from new vectors. One that carried on from the last would be blind to the
        further copies of an eigenvalue that is repeated more often than the block is wide.
        """
        k, monitor = self.request.k, self.monitor
        stride = locking_stride(block_size)
        for done in range(0, k, stride):
            fresh = self._start(slice(done, done + stride))
            count = min(stride, k - done)
            if self.problem.is_pencil:
                pairs, ending = self.converge(constraints + known, fresh, 0, count)
                monitor.lock(pairs)
                known = [*known, pairs.vectors]
            else:
                pairs, ending = self._iterate([], known + fresh, self.request.inside + done, count)
                known = [pairs.vectors]
            if ending in ("maxiter", "callback"):
                self.stopped = ending == "callback"
                known += self._start(slice(done + count, k))
                break
        monitor.unlock()
        return known

    def _iterate(
        self, constraints: list[Array], start: list[Array], inside: int, count: int
    ) -> tuple[Pairs, Ending]:
        """Find `count` pairs after the first `inside`, which `start` holds already."""
        options, space = self.options, self.space
        automatic = options.block_size is None
        room = space.n - sum(block.shape[1] for block in constraints)
        sizes = Sizes.of(
            self.request, self.supply, inside, count, room, is_cheap=self._products_are_cheap
        )
        if self._least_width and not sizes.is_whole:
            sizes = Sizes.wide(self.request, inside, count, room, self._least_width)
        wider = Sizes.wide(self.request, inside, count, room, _WIDENING * sizes.kept)
        plan = Plan(
            wanted=inside + count,
            kept=sizes.kept,
            grows=sizes.grows,
            most_active=sizes.step,
            krylov_width=sizes.krylov_width,
            has_start=any(block.shape[1] for block in start),
            counts=not (self.problem.kind == "lobpcg" or options.is_papers_method),
            eager_guards=not automatic or self._least_width > 0 or self._products_are_cheap,
            m_e=min(options.m_e, room),  # no Krylov space is larger
            updates=self._updates_left(),
            tolerance=self._tolerance,
            remember_steps=options.method == "locg",
            restart_control=options.restartControl,
            may_search_whole=automatic and bool(options.accelerate) and not sizes.is_whole,
            yields_to_new_m=automatic and can_be_inverted(self.problem),
            may_widen=automatic
            and bool(options.accelerate)
            and sizes.kept < wider.kept <= _WIDEST
            and fits(self.request, wider),
        )
        constraint = (
            Constraint(self.problem, constraints, sizes.width, by_columns=plan.grows)
            if room < space.n
            else None
        )
        offered = sum(block.shape[1] for block in [*start, self.problem.probe.samples[0]])
        capacity = max(sizes.capacity, offered)
        basis = Basis(self.problem, capacity, sizes.width, constraint, grows=plan.grows)
        if sizes.is_whole:
            basis.fill()
        else:
            lay_start(basis, plan, start, uses_probe=automatic and not constraint)
        accelerator = self._fresh_accelerator if options.accelerate else None
        preconditioning = Preconditioner(self.supply, accelerator)
        may_deflate = plan.counts and self.problem.is_pencil and plan.tolerance.has_floor
        self._outliers = Outliers(plan.wanted, is_possible=may_deflate)
        answer = locg(basis, plan, self.projected, preconditioning, self._outliers, self.monitor)
        self.used_preconditioner = preconditioning.uses_m
        return answer

    def _start(self, columns: slice) -> list[Array]:
        """These columns of X, in the problem's units."""
        block, scaling = self.request.in_our_order(self.request.X[:, columns]), self.problem.scaling
        if not scaling:
            return [block]
        # What is random in the user's units may be all but blind to some rows in ours.
        return [
            scaling.divided(block),
            self.space.random(0 if scaling.is_uniform else block.shape[1]),
        ]

    def _fresh_accelerator(self) -> ChebyshevPreconditioner:
        """Ready for a new block, but made only once: it keeps what it knows of the spectrum."""
        if self._accelerator is None:
            width = self.options.block_size or self.request.k
            self._accelerator = ChebyshevPreconditioner(
                self.filtered, self.options.accelerate, width
            )
        self._accelerator.begin()
        return self._accelerator

    @property
    def _products_are_cheap(self) -> bool:
        accelerates = self.options.accelerate and not self.supply.m
        return bool(accelerates and self._fresh_accelerator().is_cheap)

    def _updates_left(self) -> int:
        if self.stopped:
            return 0
        if self.options.maxiter is None:
            return DEFAULT_CAP
        return self.options.maxiter + 1 - self.monitor.iterations  # SciPy runs maxiter + 1


def _projected_for(problem: Problem) -> type[Projected]:
    if problem.is_pencil:
        return ProjectedStandard if problem.is_standard else ProjectedPencil
    return ProjectedQuadratic if problem.kind == "quadratic" else ProjectedPolynomial


def supply_for(request: Request) -> GivenM:
    """``M="auto"`` may factorise here."""
    if request.costs:
        return AutomaticM(request.problem, request.costs, request.k, request.options.shift)
    return GivenM(request.problem, request.m, request.options.shift)


def iterate(request: Request, supply: GivenM | None = None) -> Outcome:
    with watching(request) as monitor:
        return Run(request, supply or supply_for(request), monitor).outcome()
