"""From a checked request to its result: block sizes, start vectors, locking and Y."""

import warnings
from contextlib import closing
from typing import NamedTuple

from .._acceleration.accelerator import Accelerator
from .._errors import ConvergenceWarning
from .._iteration.directions import Directions
from .._iteration.extraction import Pairs
from .._iteration.locg import Ending, iterate
from .._iteration.monitor import Monitor
from .._iteration.plan import Plan
from .._iteration.residuals import Tolerance
from .._linalg.thread_count import fixed_thread_count
from .._operators.operator_sum import whole_registers
from .._problem.canonical import Problem
from .._result import EigenResult
from .._subspace.basis import Basis
from .._subspace.companion import ProjectedPolynomial
from .._subspace.constraint import Constraint
from .._subspace.projected import Projected, ProjectedPencil, ProjectedQuadratic, ProjectedStandard
from .._types import Array
from .messages import heading, shortfall
from .request import Request

#: Updates allowed for each block of vectors when maxiter is None.
DEFAULT_CAP = 10_000
#: SciPy's rule: with fewer rows for each wanted pair, the whole space is searched at once.
LEAST_ROWS_PER_PAIR = 5


class _Guards(NamedTuple):
    """Columns beyond the wanted ones, which widen the gap that the last of those sees."""

    least: int
    one_in: int

    def among(self, count: int) -> int:
        return max(self.least, count // self.one_in)


# Guards that are improved at every step cost products, so there are few.
_WORKING_GUARDS = _Guards(least=2, one_in=5)
# Those that mostly ride along cost only dense work.
_IDLE_GUARDS = _Guards(least=4, one_in=3)
# A given block_size below k holds its guards within it.
_LOCKING_GUARDS = _Guards(least=2, one_in=4)


class Run:
    """One call of a solver, which is one iteration, or several if ``block_size < k``."""

    def __init__(self, request: Request, monitor: Monitor) -> None:
        self.request, self.monitor = request, monitor
        self.problem, self.options = problem, options = request.problem, request.options
        self.space = problem.space
        rtol = options.rtol
        self.tolerance = Tolerance(
            options.tol, rtol if options.tol or rtol is not None else problem.eps**0.5
        )
        self._accelerator: Accelerator | None = None
        self.projected = _projected_for(problem)(problem, options.shift)
        self.stopped = False

    def solve(self) -> tuple[Pairs, Ending]:
        k, known, inside = self.request.k, self.request.known, self.request.inside
        constraints, start = ([known], []) if self.problem.is_pencil else ([], [known])
        block_size = self.options.block_size
        if block_size is not None and block_size < k:
            start = self._find_block_by_block(constraints, start, block_size)
        else:
            start.append(self.request.start)
        pairs, ending = self._iterate(constraints, start, inside, k)
        if self.stopped and ending != "converged":
            ending = "callback"
        return (pairs.without(known, self.space) if inside else pairs), ending

    def _find_block_by_block(
        self, constraints: list[Array], known: list[Array], block_size: int
    ) -> list[Array]:
        """Vectors for all k pairs, to be checked and polished together afterwards.

        Each block starts from new vectors. One that carried on from the last would be blind to the
        further copies of an eigenvalue that is repeated more often than the block is wide.
        """
        k, monitor = self.request.k, self.monitor
        stride = max(block_size - _LOCKING_GUARDS.among(block_size), (block_size + 1) // 2)
        for done in range(0, k, stride):
            fresh = self.request.start[:, done : done + stride]
            count = min(stride, k - done)
            if self.problem.is_pencil:
                pairs, ending = self._iterate(constraints + known, [fresh], 0, count)
                monitor.lock(pairs)
                known = [*known, pairs.vectors]
            else:
                pairs, ending = self._iterate(
                    [], [*known, fresh], self.request.inside + done, count
                )
                known = [pairs.vectors]
            if ending in ("maxiter", "callback"):
                self.stopped = ending == "callback"
                known.append(self.request.start[:, done + count : k])
                break
        monitor.unlock()
        return known

    def _iterate(
        self, constraints: list[Array], start: list[Array], inside: int, count: int
    ) -> tuple[Pairs, Ending]:
        """Find `count` pairs after the first `inside`, which `start` holds already."""
        options, space, probe = self.options, self.space, self.problem.probe
        automatic = options.block_size is None
        width = options.block_size or self._automatic_block_size(count)
        has_constraints = any(block.shape[1] for block in constraints)
        constraint = Constraint(self.problem, constraints, width) if has_constraints else None
        room = space.n - (constraint.size if constraint else 0)
        is_whole = automatic and room - inside < LEAST_ROWS_PER_PAIR * count
        if is_whole:
            # The search space would soon fill the whole space, so let it begin there.
            start, width = [space.identity()], room - inside
        plan = Plan(
            wanted=inside + count,
            kept=min(inside + max(width, count), room),
            most_active=width,
            eager_guards=not automatic or self._products_are_cheap(),
            m_e=options.m_e,
            updates=self._updates_left(),
            tolerance=self.tolerance,
            remember_steps=options.method == "locg",
            restart_control=options.restartControl,
        )
        offered = sum(block.shape[1] for block in start)
        capacity = max(
            min(plan.kept + width * (options.m_e + 1), room + width),
            offered + probe.samples[0].shape[1],
        )
        basis = Basis(self.problem, capacity, width, constraint)
        if automatic and not is_whole and not constraint:
            basis.adopt(*probe.samples)  # random guards whose products are paid for
        least = plan.kept if plan.eager_guards else min(basis.size + plan.wanted, room)
        for block in start:
            basis.add(block)
        while basis.size < least:
            basis.add(space.random(least - basis.size))
        accelerator = self._fresh_accelerator if options.accelerate else None
        directions = Directions(plan, self.request.preconditioner, accelerator)
        return iterate(basis, plan, self.projected, directions, self.monitor)

    def _fresh_accelerator(self) -> Accelerator:
        """Ready for a new block, but made only once: it keeps what it knows of the spectrum."""
        if self._accelerator is None:
            width = self.options.block_size or self.request.k
            self._accelerator = Accelerator(self.problem, self.options.accelerate, width)
        self._accelerator.begin()
        return self._accelerator

    def _products_are_cheap(self) -> bool:
        accelerates = self.options.accelerate and not self.request.preconditioner
        return bool(accelerates and self._fresh_accelerator().is_cheap)

    def _automatic_block_size(self, count: int) -> int:
        """Room for guards, which matter where the wanted values end in a cluster."""
        if self._products_are_cheap():
            return whole_registers(
                count + _WORKING_GUARDS.among(count), self.space.dtype.kind == "c"
            )
        return count + _IDLE_GUARDS.among(count)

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
    """Run a request, on behalf of the public function that called this one."""
    problem, options = request.problem, request.options
    ranks = problem.space.ranks
    speaks = ranks.rank == 0
    if options.verbosityLevel and speaks:
        print(heading(request))
    monitor = Monitor(
        problem,
        request.k,
        options.callback,
        hidden=request.inside,
        verbose=bool(options.verbosityLevel),
        progress=options.progress,
    )
    with fixed_thread_count(ranks.size), closing(monitor):
        pairs, ending = Run(request, monitor).solve()
        pairs = monitor.finish(pairs)
    if not pairs.converged.all() and ending != "callback" and speaks:
        message = shortfall(pairs, ending, monitor.iterations, options.tol)
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    operators = [op for op in problem.operators if op.is_given]
    operators.sort(key=lambda operator: operator.name)
    operators += [request.preconditioner.operator] if request.preconditioner else []
    return EigenResult(
        eigenvalues=pairs.values,
        eigenvectors=pairs.vectors,
        residual_norms=pairs.norms,
        converged=pairs.converged,
        iterations=monitor.iterations,
        products={operator.name: operator.products for operator in operators},
        lambda_history=monitor.lambda_history,
        residual_history=monitor.residual_history,
        shift=pairs.shift,
    )
