"""How wide the blocks of a run are, and whether they fit in memory."""

from dataclasses import dataclass
from typing import NamedTuple

from .._linalg.machine import usable_memory
from .._operators.operator_sum import whole_registers
from .request import Request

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


# Guards that are improved at every step cost products, so there are few.
_WORKING_GUARDS = _Guards(least=2, one_in=5)
# Those that mostly ride along cost only dense work.
_IDLE_GUARDS = _Guards(least=4, one_in=3)
# A given block_size below k holds its guards within it.
_LOCKING_GUARDS = _Guards(least=2, one_in=4)


@dataclass(frozen=True)
class Sizes:
    """Numbers of columns."""

    #: The most that get new directions at once, and that are carried from step to step.
    width: int
    kept: int
    #: What the basis needs for one step.
    capacity: int
    #: Whether the search space would soon fill the whole space, and so begins there.
    is_whole: bool

    @staticmethod
    def of(request: Request, inside: int, count: int, room: int, *, is_cheap: bool) -> "Sizes":
        """For `count` pairs after the first `inside`, in a space of `room` dimensions."""
        options = request.options
        is_whole = options.block_size is None and room - inside < LEAST_ROWS_PER_PAIR * count
        if options.block_size:
            width = options.block_size
        elif is_cheap:
            is_complex = request.problem.space.dtype.kind == "c"
            width = whole_registers(count + _WORKING_GUARDS.among(count), is_complex)
        else:
            width = count + _IDLE_GUARDS.among(count)
        width = min(width, room)
        kept = min(inside + max(width, count), room)
        return Sizes(width, kept, min(kept + width * (options.m_e + 1), room + width), is_whole)


def locking_stride(block_size: int) -> int:
    """How many pairs one block finds, if it cannot hold them all."""
    return max(block_size - _LOCKING_GUARDS.among(block_size), (block_size + 1) // 2)


def refuse_if_too_large(request: Request, sizes: Sizes) -> None:
    problem, options, space = request.problem, request.options, request.problem.space
    capacity = max(sizes.capacity, space.n * sizes.is_whole)
    images = sum(not operator.is_identity for operator in problem.operators)
    columns = capacity * (1 + images) + _WORK_BLOCKS * sizes.kept
    order = capacity if sizes.is_whole else min(capacity, space.n)
    small = _SMALL_MATRICES * len(problem.operators) * order**2 * _SMALL_ENTRY_BYTES
    needed = columns * space.rows * space.dtype.itemsize + small
    with space.ranks.together():
        if needed > usable_memory():
            given = {"k": request.k, "block_size": options.block_size or 0, "m_e": options.m_e}
            culprit = max(given, key=given.__getitem__)
            raise MemoryError(
                f"This request needs at least {needed / 1e9:,.1f} GB, for {columns:,} vectors of "
                f"length {space.rows:,}, but only {usable_memory() / 1e9:,.1f} GB can be had. "
                f"Lower {culprit}, which is {given[culprit]}."
            )
