"""Whether LOCG or Davidson serves a run, how wide its blocks are, and whether those fit."""

from dataclasses import replace
from typing import NamedTuple

from .._errors import request_too_large
from .._lanczos.decomposition import dense_width, lanczos_width
from .._linalg.machine import usable_memory
from .._locg.given_m import GivenM
from .._locg.progress import is_cheapest_at_once
from .._locg.start import RANDOM_GUARDS
from .._operators.operator_sum import whole_registers
from .._subspace.search_space import Dimensions
from .._which import Extreme
from .call import Call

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
# Davidson's method keeps these through a restart, in place of what the steps have learnt.
_GROWING_GUARDS = _Guards(least=6, one_in=2)
# It then adds at least so many columns, which share the cost of the restart.
_GROWTH = 20
# It needs a space this many times its size, or a few updates would exhaust that.
_ROWS_PER_COLUMN = 3
# Outside one Krylov space, so many columns at a time take hardly more products than single ones.
_LEAST_STEP = 4
# With M, neither do blocks of nearly half the pairs, so many of which fill the basis.
_BLOCKS_WITH_M = 4
# Davidson's M is mostly for operators that are computed on the fly, at a cost for each call.
_BLOCKS_IF_VARYING = 2
# A step that holds all the pairs sees every copy. Up to here, that saves more than its width costs.
_ALL_AT_ONCE = 6
# Each further column costs the check half the products of a pair. Beyond a few, none saves a step.
_PAIRS_PER_CHECKED, _WIDEST_CHECK = 12, 4


def dimensions_for(
    call: Call[Extreme], M: GivenM, inside: int, count: int, room: int, *, is_cheap: bool
) -> Dimensions:
    """For `count` pairs after the first `inside`, in a space of `room` dimensions.

    LOCG does the least dense work, and Davidson takes the fewest products. So LOCG serves where
    products are cheap, and where the user has set its parameters.
    """
    settings, block_size = call.settings, call.settings.block_size
    is_open = settings.leaves_the_method_open
    is_whole = block_size is None and (
        room - inside < LEAST_ROWS_PER_PAIR * count or (is_open and _is_tiny(call))
    )
    width = block_size or count + _WORKING_GUARDS.among(count)
    if is_cheap and not block_size:
        width = whole_registers(width, call.problem.space.dtype.kind == "c")
    elif not block_size:
        growing = _davidson_dimensions(call, M, inside, count, width)
        if is_open and not is_whole and room >= _ROWS_PER_COLUMN * growing.capacity:
            return growing
    return replace(locg_dimensions(call, inside, count, room, width), is_whole=is_whole)


def locg_dimensions(
    call: Call[Extreme], inside: int, count: int, room: int, width: int
) -> Dimensions:
    width = min(width, room)
    kept = min(inside + max(width, count), room)
    capacity = min(kept + width * (call.settings.m_e + 1), room + width)
    return Dimensions(inside + count, kept, width, width, capacity)


def _davidson_dimensions(
    call: Call[Extreme], M: GivenM, inside: int, count: int, width: int
) -> Dimensions:
    problem = call.problem
    is_krylov = problem.is_standard and not M.m
    # A step passes over a basis of some 3 k columns, so its width must keep up with k.
    if is_krylov:
        block = max(count // 8, 1)
    else:
        block = count if count <= _ALL_AT_ONCE else max(_LEAST_STEP, count // 4)
    # The first restart must keep all of the start, to tell the warm columns from the rough.
    given = call.settings.X.shape[1] * (2 if problem.scaling else 1) + RANDOM_GUARDS
    kept = inside + max(count + _GROWING_GUARDS.among(count), given)
    capacity = kept + block + max(_GROWTH, 3 * count // 2)
    if M.m and count > _ALL_AT_ONCE:
        block = (capacity - kept) // (_BLOCKS_IF_VARYING if M.m.varies else _BLOCKS_WITH_M)
        block = min(block, count)
    lanczos_block = 0
    if is_krylov and call.settings.accelerate in ("auto", 0):
        is_dense = all(problem.space.ranks.gather(problem.A.is_dense))
        lanczos_block = dense_width(problem.space.n, count) if is_dense else 1
    if M.inverse and M.m and M.m.inverts:
        # A quadratic's columns are twice as long, which makes a wide block's extra ones expensive.
        lanczos_block = lanczos_width(-(-M.m.inverts.width // (len(problem.operators) - 1)), count)
    lanczos_block *= problem.sparse_Y is None  # it locks only dense vectors
    return Dimensions(
        inside + count, kept, block, width, capacity, True, lanczos_block=lanczos_block
    )


def _is_tiny(call: Call[Extreme]) -> bool:
    """Whether a dense solver would be the fastest, and nobody would miss the iteration."""
    is_observed = call.monitor.is_watched or call.runs_other_code or call.settings.may_project
    return (
        call.settings.accelerate == "auto" and not is_observed and is_cheapest_at_once(call.problem)
    )


def check_width(dimensions: Dimensions, M: GivenM) -> int:
    """The columns of the check for missed eigenvalues. More take fewer steps, but more products."""
    wanted, saves_calls = dimensions.wanted, M.m and M.m.varies
    width = (wanted + 1) // 2 if saves_calls else 1 + wanted // _PAIRS_PER_CHECKED
    return min(width, dimensions.block, _WIDEST_CHECK)


def locking_stride(block_size: int) -> int:
    """How many pairs one block finds, if it cannot hold them all."""
    return max(block_size - _LOCKING_GUARDS.among(block_size), (block_size + 1) // 2)


def _needs(call: Call[Extreme], dimensions: Dimensions) -> tuple[int, int]:
    """The long vectors, and all the bytes."""
    problem, space = call.problem, call.problem.space
    capacity = max(dimensions.capacity, space.n * dimensions.is_whole)
    images = sum(not operator.is_identity for operator in problem.operators)
    columns = capacity * (1 + images) + _WORK_BLOCKS * dimensions.kept
    order = capacity if dimensions.is_whole else min(capacity, space.n)
    small = _SMALL_MATRICES * len(problem.operators) * order**2 * _SMALL_ENTRY_BYTES
    return columns, columns * space.rows * space.dtype.itemsize + small


def fits(call: Call[Extreme], dimensions: Dimensions) -> bool:
    """In half of the memory, which is as much as may be taken unasked."""
    return all(call.problem.space.ranks.gather(2 * _needs(call, dimensions)[1] < usable_memory()))


def refuse_if_too_large(call: Call[Extreme], dimensions: Dimensions) -> None:
    settings, space, (columns, needed) = (
        call.settings,
        call.problem.space,
        _needs(call, dimensions),
    )
    with space.ranks.together():
        if needed > (usable := usable_memory()):
            given = {"k": call.k, "block_size": settings.block_size or 0, "m_e": settings.m_e}
            culprit = max(given, key=given.__getitem__)
            remedy = f"Lower {culprit}, which is {given[culprit]}."
            raise request_too_large(needed, usable, columns, space.rows, remedy)
