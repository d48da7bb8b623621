"""How wide the blocks of a run are, and whether they fit in memory."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from .._lanczos.thick_restart import dense_width, lanczos_width
from .._linalg.machine import usable_memory
from .._locg.preconditioner import GivenM
from .._locg.start import RANDOM_GUARDS
from .._locg.whole_space import is_cheapest_at_once
from .._operators.operator_sum import whole_registers
from .call import Request

#: SciPy's rule: with fewer rows for each wanted pair, the whole space is searched at once.
LEAST_ROWS_PER_PAIR = 5
# Blocks that every run holds beside its basis: the residuals, the best iterate and the answer.
_WORK_BLOCKS = 3
# Small matrices in double precision for each coefficient, while the projected problem is solved.
_SMALL_MATRICES, _SMALL_ENTRY_BYTES = 3, 8


class _Guards(NamedTuple):
    """Columns beyond the wanted ones, which widen the gap that the last of those sees."""

    least: int
    one_in: int

    def among(self, count: int) -> int:
        return max(self.least, count // self.one_in)


# Guards that may be improved at every step cost products, so there are few.
_WORKING_GUARDS = _Guards(least=2, one_in=5)
# A given block_size below k holds its guards within it.
_LOCKING_GUARDS = _Guards(least=2, one_in=4)
# A growing space keeps these through a restart, in place of what the steps have learnt.
_GROWING_GUARDS = _Guards(least=6, one_in=2)
# It then adds at least so many columns, which share the cost of the restart.
_GROWTH = 20
# It needs a space this many times its size, or a few updates would exhaust that.
_ROWS_PER_COLUMN = 3
# After M, a block of this many columns takes hardly more products than single ones.
_PRECONDITIONED_STEP = 4
# A step that holds all the pairs sees every copy. Up to here, that saves more than its width costs.
_ALL_AT_ONCE = 6


@dataclass(frozen=True)
class Sizes:
    """Numbers of columns."""

    #: The most that an operator sees, and that get new directions in one step.
    width: int
    step: int
    #: Those that are carried from one update to the next, and what the basis needs for an update.
    kept: int
    capacity: int
    #: Whether the search space would soon fill the whole space, and so begins there.
    is_whole: bool = False
    #: As in `Plan`.
    grows: bool = False
    krylov_width: int = 0

    @staticmethod
    def of(
        request: Request, supply: GivenM, inside: int, count: int, room: int, *, is_cheap: bool
    ) -> "Sizes":
        """For `count` pairs after the first `inside`, in a space of `room` dimensions."""
        options = request.options
        is_default = options.m_e == 1 and options.method == "locg"
        is_whole = options.block_size is None and (
            room - inside < LEAST_ROWS_PER_PAIR * count or (is_default and _is_tiny(request))
        )
        width = options.block_size or count + _WORKING_GUARDS.among(count)
        if is_cheap and not options.block_size:
            width = whole_registers(width, request.problem.space.dtype.kind == "c")
        elif not options.block_size:
            growing = Sizes._growing(request, supply, inside, count, width)
            if is_default and not is_whole and room >= _ROWS_PER_COLUMN * growing.capacity:
                return growing
        return replace(Sizes.wide(request, inside, count, room, width), is_whole=is_whole)

    @staticmethod
    def wide(request: Request, inside: int, count: int, room: int, width: int) -> "Sizes":
        width = min(width, room)
        kept = min(inside + max(width, count), room)
        return Sizes(
            width, width, kept, min(kept + width * (request.options.m_e + 1), room + width)
        )

    @staticmethod
    def _growing(request: Request, supply: GivenM, inside: int, count: int, width: int) -> "Sizes":
        problem = request.problem
        is_krylov = problem.is_standard and not supply.m
        # A step passes over a basis of some 3 k columns, so its width must keep up with k.
        if is_krylov:
            step = max(count // 8, 1)
        else:
            step = count if count <= _ALL_AT_ONCE else max(_PRECONDITIONED_STEP, count // 4)
        # The first restart must keep all of the start, to tell the warm columns from the rough.
        given = request.X.shape[1] * (2 if problem.scaling else 1) + RANDOM_GUARDS
        kept = inside + max(count + _GROWING_GUARDS.among(count), given)
        growth = max(_GROWTH, 3 * count // 2)
        krylov_width = 0
        if is_krylov and request.options.accelerate in ("auto", 0):
            is_dense = all(problem.space.ranks.gather(problem.operators[1].is_dense))
            krylov_width = dense_width(problem.space.n, count) if is_dense else 1
        if supply.inverse and supply.m and supply.m.inverts:
            # A quadratic's columns are twice as long, which makes a wide block's extra ones dear.
            krylov_width = lanczos_width(
                -(-supply.m.inverts.width // (len(problem.operators) - 1)), count
            )
        return Sizes(width, step, kept, kept + step + growth, grows=True, krylov_width=krylov_width)


def _is_tiny(request: Request) -> bool:
    """Whether a dense solver would be the fastest, and nobody would miss the iteration."""
    options = request.options
    is_observed = options.is_watched or request.runs_other_code
    return options.accelerate == "auto" and not is_observed and is_cheapest_at_once(request.problem)


def locking_stride(block_size: int) -> int:
    """How many pairs one block finds, if it cannot hold them all."""
    return max(block_size - _LOCKING_GUARDS.among(block_size), (block_size + 1) // 2)


def _needs(request: Request, sizes: Sizes) -> tuple[int, int]:
    """The long vectors, and all the bytes."""
    problem, space = request.problem, request.problem.space
    capacity = max(sizes.capacity, space.n * sizes.is_whole)
    images = sum(not operator.is_identity for operator in problem.operators)
    columns = capacity * (1 + images) + _WORK_BLOCKS * sizes.kept
    order = capacity if sizes.is_whole else min(capacity, space.n)
    small = _SMALL_MATRICES * len(problem.operators) * order**2 * _SMALL_ENTRY_BYTES
    return columns, columns * space.rows * space.dtype.itemsize + small


def fits(request: Request, sizes: Sizes) -> bool:
    """In half of the memory, which is as much as may be taken unasked."""
    return all(request.problem.space.ranks.gather(2 * _needs(request, sizes)[1] < usable_memory()))


def refuse_if_too_large(request: Request, sizes: Sizes) -> None:
    options, space, (columns, needed) = (
        request.options,
        request.problem.space,
        _needs(request, sizes),
    )
    with space.ranks.together():
        if needed > usable_memory():
            given = {"k": request.k, "block_size": options.block_size or 0, "m_e": options.m_e}
            culprit = max(given, key=given.__getitem__)
            raise MemoryError(
                f"This request needs at least {needed / 1e9:,.1f} GB, for {columns:,} vectors of "
                f"length {space.rows:,}, but only {usable_memory() / 1e9:,.1f} GB can be had. "
                f"Lower {culprit}, which is {given[culprit]}."
            )
