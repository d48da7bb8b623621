"""From a checked request to its result: block sizes, start vectors, locking and Y."""

import warnings
from contextlib import closing
from dataclasses import replace
from math import inf

from .._acceleration.accelerator import Accelerator
from .._errors import ConvergenceWarning
from .._iteration.dominance import Dominance, for_the_filter, joined
from .._iteration.extraction import Pairs
from .._iteration.locg import Ending, locg
from .._iteration.monitor import Monitor
from .._iteration.opening import RANDOM_GUARDS
from .._iteration.plan import Plan
from .._iteration.preconditioning import Preconditioning, in_users_units
from .._iteration.stopping import Tolerance
from .._linalg.thread_count import fixed_thread_count
from .._problem.canonical import Problem
from .._problem.shifted_inverse import ShiftedInverse
from .._result import EigenResult
from .._subspace.basis import Basis
from .._subspace.companion import ProjectedPolynomial
from .._subspace.constraint import Constraint
from .._subspace.projected import Projected, ProjectedPencil, ProjectedQuadratic, ProjectedStandard
from .._types import Array
from . import sliced
from .messages import heading, shortfall
from .request import Request
from .sizes import Sizes, fits, locking_stride, refuse_if_too_large

#: Updates allowed for each block of vectors when maxiter is None.
DEFAULT_CAP = 10_000
# A block that lies within a cluster grows by this factor, up to the second figure.
_WIDENING, _WIDEST = 3, 512


class Run:
    """One call of a solver, which is one iteration, or several if ``block_size < k``."""

    def __init__(self, request: Request, monitor: Monitor) -> None:
        self.request, self.monitor = request, monitor
        self.problem, self.options = problem, options = request.problem, request.options
        self.space = problem.space
        self._accelerator: Accelerator | None = None
        #: The problem whose polynomials make the filter.
        self.filtered = problem
        self.projected = _projected_for(problem)(problem, options.shift)
        beyond = inf if options.beyond is None else problem.direction * options.beyond
        self._least_width, self._tolerance = 0, Tolerance(options.tol, options.rtol, beyond)
        self.stopped = self.used_preconditioner = False

    def solve(self) -> tuple[Pairs, Ending]:
        k, known, inside = self.request.k, self.request.known, self.request.inside
        constraints, start = ([known], []) if self.problem.is_pencil else ([], [known])
        room = self.space.n - known.shape[1] + inside
        final = Sizes.of(self.request, inside, k, room, is_cheap=self._products_are_cheap)
        refuse_if_too_large(self.request, final)
        block_size = self.options.block_size
        if block_size is not None and block_size < k:
            start = self._find_block_by_block(constraints, start, block_size)
        else:
            start += self._start(slice(None))
        pairs, ending = self.converge(constraints, start, inside, k)
        if self.stopped and ending != "converged":
            ending = "callback"
        return (pairs.without(known, self.space) if inside else pairs), ending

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
        assert self._dominance.found
        leading, problem = self._dominance.found
        inner, dominant = Run(replace(self.request, problem=problem), self.monitor), pairs[:leading]
        inner.filtered = for_the_filter(self.filtered, dominant, pairs.values[leading])
        before = self.monitor.lock(dominant)
        rest, ending = inner.converge([*constraints, dominant.vectors], [], 0, count - leading)
        self.monitor.unlock(before)
        pairs = joined(
            self.problem, constraints, dominant, rest, is_final=ending in ("rounding", "stagnation")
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
        sizes = Sizes.of(self.request, inside, count, room, is_cheap=self._products_are_cheap)
        if self._least_width and not sizes.is_whole:
            sizes = Sizes.wide(self.request, inside, count, room, self._least_width)
        wider = Sizes.wide(self.request, inside, count, room, _WIDENING * sizes.kept)
        plan = Plan(
            wanted=inside + count,
            kept=sizes.kept,
            grows=sizes.grows,
            most_active=sizes.step,
            krylov_width=sizes.krylov_width,
            shifted_inverse=self.request.shifted_inverse if sizes.grows else None,
            has_start=any(block.shape[1] for block in start),
            counts=not (self.problem.kind == "lobpcg" or options.is_papers_method),
            eager_guards=not automatic or self._least_width > 0 or self._products_are_cheap,
            m_e=min(options.m_e, room),  # no Krylov space is larger
            updates=self._updates_left(),
            tolerance=self._tolerance,
            remember_steps=options.method == "locg",
            restart_control=options.restartControl,
            may_accelerate=bool(options.accelerate),
            may_search_whole=automatic and bool(options.accelerate) and not sizes.is_whole,
            yields_to_new_m=automatic and ShiftedInverse.serves(self.problem),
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
        basis = self._first_basis(start, plan, sizes, constraint)
        preconditioning = self._preconditioning()
        may_deflate = plan.counts and self.problem.is_pencil and plan.tolerance.has_floor
        self._dominance = Dominance(plan.wanted, is_possible=may_deflate)
        answer = locg(basis, plan, self.projected, preconditioning, self._dominance, self.monitor)
        self.used_preconditioner = preconditioning.uses_m
        return answer

    def _preconditioning(self) -> Preconditioning:
        given, chooser = self.request.preconditioner, self.request.chooser
        accelerator = self._fresh_accelerator if self.options.accelerate else None
        if chooser:
            return Preconditioning(chooser.preconditioner, accelerator, chooser.review)
        scaled = in_users_units(given, self.problem.units) if given else None
        return Preconditioning(scaled, accelerator, None)

    def _first_basis(
        self, start: list[Array], plan: Plan, sizes: Sizes, constraint: Constraint | None
    ) -> Basis:
        space, samples = self.space, self.problem.probe.samples
        offered = sum(block.shape[1] for block in [*start, samples[0]])
        basis = Basis(
            self.problem, max(sizes.capacity, offered), sizes.width, constraint, grows=plan.grows
        )
        if sizes.is_whole:
            basis.fill()
            return basis
        if plan.is_opened:
            return basis
        # The probe's random vectors come with their products.
        if self.options.block_size is None and not constraint:
            basis.adopt(*samples)
        elif plan.grows and plan.has_start:
            basis.add(space.random(RANDOM_GUARDS))
        if plan.grows and not plan.has_start:
            least = plan.wanted
        else:
            least = plan.kept if plan.eager_guards else min(basis.size + plan.wanted, plan.kept)
        for block in start:
            basis.add(block)
        basis.fill_up(least)
        basis.fill_up(plan.wanted)
        return basis

    def _start(self, columns: slice) -> list[Array]:
        """These columns of X, in the problem's units."""
        block, units = self.request.start[:, columns], self.problem.units
        if not units:
            return [block]
        # What is random in the user's units may be all but blind to some rows in ours.
        return [units.divided(block), self.space.random(0 if units.is_uniform else block.shape[1])]

    def _fresh_accelerator(self) -> Accelerator:
        """Ready for a new block, but made only once: it keeps what it knows of the spectrum."""
        if self._accelerator is None:
            width = self.options.block_size or self.request.k
            self._accelerator = Accelerator(self.filtered, self.options.accelerate, width)
        self._accelerator.begin()
        return self._accelerator

    @property
    def _products_are_cheap(self) -> bool:
        accelerates = self.options.accelerate and not self.request.m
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


def solve(request: Request) -> EigenResult:
    """Run a request, and warn on behalf of the public function that called this one."""
    result, ending = run(request)
    speaks = request.problem.space.ranks.rank == 0
    if not result.converged.all() and ending != "callback" and speaks:
        warnings.warn(shortfall(request, result, ending), ConvergenceWarning, stacklevel=3)
    return result


def run(request: Request) -> tuple[EigenResult, Ending]:
    problem, options = request.problem, request.options
    ranks = problem.space.ranks
    if options.verbosityLevel and ranks.rank == 0:
        print(heading(request))
    monitor = Monitor(
        problem,
        request.k,
        options.callback,
        order=request.order,
        hidden=request.inside,
        verbose=bool(options.verbosityLevel),
        progress=options.progress,
    )
    threads = fixed_thread_count(ranks.size, runs_other_code=request.runs_other_code)
    with threads, closing(monitor):
        found = sliced.first_k(request, monitor)
        if found and found.ending in ("converged", "rounding"):
            pairs, ending, is_certified, solves = found
            products = products_of(request) | {"M": solves}
            result = result_of(monitor.finish(pairs), monitor, products, "factorized", is_certified)
            return result, ending
        if found:  # there must be k pairs, however rough
            request, monitor.units = replace(request, start=found.pairs.vectors), problem.units
        call = Run(request, monitor)
        call.stopped = bool(found and found.ending == "callback")
        pairs, ending = call.solve()
        name = _name_of_m(request) if call.used_preconditioner else "none"
        return result_of(monitor.finish(pairs), monitor, products_of(request), name, False), ending


def result_of(
    pairs: Pairs, monitor: Monitor, products: dict[str, int], preconditioner: str, certified: bool
) -> EigenResult:
    return EigenResult(
        eigenvalues=pairs.values,
        eigenvectors=pairs.vectors,
        residual_norms=pairs.norms,
        converged=pairs.converged,
        iterations=monitor.iterations,
        products=products,
        lambda_history=monitor.lambda_history,
        residual_history=monitor.residual_history,
        shift=pairs.shift,
        preconditioner=preconditioner,
        certified=certified,
    )


def _name_of_m(request: Request) -> str:
    return request.chooser.name if request.chooser else "given"


def products_of(request: Request) -> dict[str, int]:
    counts = {}
    for given, used in zip(request.coefficients, request.problem.operators):
        if given.is_given:
            counts[given.name] = given.products + (0 if used is given else used.products)
    counts = dict(sorted(counts.items()))
    if request.preconditioner:
        counts["M"] = request.preconditioner.operator.products
    elif request.chooser and request.m:
        counts["M"] = request.chooser.products
    return counts
