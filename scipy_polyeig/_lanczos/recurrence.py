"""The recurrence, which builds ``T Q[:, :known] = Q[:, :end] H``, for locked columns aside.

Three terms make a new column orthogonal to all others, until rounding has built up. The *witness*,
a random combination of the columns, measures that at the cost of one, so few steps pass over them
all. What such a pass takes away is noted in the upper triangle of H. Its lower triangle is then the
projection of T to full accuracy, though Q is orthonormal to only half of the digits (Simon, 1984).

Single columns on one rank take their steps in C, in lanczos.h, of which `_column_step` is the twin.
Blocks share their passes over the basis, and so make one in every step, or in every other. A block
that follows a clean one has only the error of the block before that, so none builds up.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from .._errors import RecurrenceOverflowError, users_arithmetic
from .._linalg import backend, blocks
from .._linalg.orthonormal import STABLE, orthonormalize
from .._linalg.space import Space
from .._linalg.threads import thread_count
from .._rounding import IN_A_STEP, is_in_range
from .._types import Array, DType, epsilon
from .maps import HermitianMap

# The witness may happen to see this many times too little of a loss. That leaves single precision
# no room, so there nearly every step makes a pass.
_BAD_LUCK = 1000
# Steps measure the real part of an overlap. With nearly real data a loss may be purely real or
# purely imaginary, and a witness of this phase sees either.
_OBLIQUE = 0.6 + 0.8j
# Two passes leave only rounding. A remainder that a third still shrinks lies in the basis.
_MOST_PASSES = 3
# Where a square has shrunk by this, the last column is taken out again, or the next step would
# mistake what is left of it for asymmetry.
_CANCELLATION = 10_000
# Columns that a recurrence passes through, if it stores none.
WINDOW = 7
# What a look at the Ritz values costs, in the units of `maps`: once, and for each entry of H.
_INTERPRETER, _TRIDIAGONAL = 250_000, 45


class Stride(NamedTuple):
    """How many steps to take.

    A Ritz pair near `value` loses residual as the polynomials of the new steps grow there. So
    single columns stop early, once those have grown by its `distance` from its goal. They also do
    once a Ritz value has passed `value` towards the `end` of the spectrum, if one is given.
    """

    most: int
    least: int = 1
    value: float = 0.0
    distance: float = math.inf
    end: int = 0
    #: The last pivot of ``value - H``, if it is known.
    pivot: float = math.inf


def tolerated_overlap(dtype: DType) -> float:
    return math.sqrt(epsilon(dtype)) / _BAD_LUCK


@cache
def _random_weights(count: int) -> Array:
    return np.random.default_rng(0).standard_normal(count)


class Recurrence:
    def __init__(
        self,
        space: Space,
        T: HermitianMap,
        capacity: int = WINDOW,
        memory: blocks.Scratch | None = None,
    ) -> None:
        """The columns may be kept in a `memory` that earlier recurrences have used."""
        self.space, self.T, self.step_cost, self._memory = space, T, T.step_cost(space.n), memory
        #: Whether blocks may leave out every other pass, which costs the pairs a digit or two.
        self.skips_passes = False
        #: Q: the locked columns, then up to `known` those that T was applied to, then up to `end`
        #: the next block. That has products with those from `coupled` on.
        self.columns = self._allocate(capacity)
        self.locked = self.coupled = self.known = self.end = 0
        #: The power of two that T is multiplied by, in H and in all that follows from it.
        self.unit = 1.0
        self.steps = 0
        #: A pass is due once a new column has this much of the earlier ones.
        self.overlap = tolerated_overlap(space.dtype)
        #: Whether T takes other vectors into the last locked column, though into no earlier one.
        self.is_linked = False
        self.H = np.zeros((0, 0), "D" if space.dtype.kind == "c" else "d")
        #: So many rows and columns of H may have been written to.
        self._used = 0
        self._witness, self._argument, self._pushed = np.empty((3, space.rows, 1), space.dtype)
        self._for_c = [part.for_c() for part in T.parts]
        self._threads = thread_count(int(space.n + sum(part.cost or space.n for part in T.parts)))

    def _allocate(self, count: int) -> Array:
        return blocks.empty_by_columns(self.space.rows, count, self.space.dtype, self._memory)

    @property
    def is_invariant(self) -> bool:
        return self.end == self.known

    @property
    def is_full(self) -> bool:
        return self.end + self.width > self.columns.shape[1]

    @property
    def skews(self) -> Array:
        """For each column, how far its product was from Hermitian."""
        return self._notes[1]

    @property
    def asymmetry(self) -> float:
        """Relative to the norm of T. A product shows only one of its n components."""
        active = slice(self.locked, self.known)
        skew = float(self.skews[active].max()) * math.sqrt(self.space.n)
        return skew and skew / (float(np.abs(self.H.diagonal()[active]).max()) + max(self.lengths))

    def begin(self, start: Array, *, is_stored: bool = True) -> None:
        """Begin a new space beside the locked columns, from the block `start`.

        Unless it is stored, the recurrence keeps clear of those alone, and goes on by `walk`.
        """
        size, self.width = self.columns.shape[1], start.shape[1]
        if len(self.H) == size:
            self.H[: self._used, : self._used] = self.skews[: self._used] = 0
        else:
            self.H = np.zeros((size, size), self.H.dtype, "F")
            self._notes = np.zeros((2, size))
            self._notes[0] = _random_weights(1 << size.bit_length())[:size]
        self._used = 0
        self._guarded = size if is_stored else self.locked
        #: The norms of all remainders since then.
        self.lengths: list[float] = []
        #: Whether the last of them has had a negative square.
        self.is_indefinite = False
        self.coupled = self.known = self.locked
        self._link = self._real_directions(self.locked - 1) if self.is_linked else None
        self._take_in(start)
        # What lies in the null space of the metric would grow unseen, until its rounding showed.
        if self.T.is_semidefinite and not self.is_invariant:
            image = self._image()
            self._take_in(image * self.space.unit_factor(image[:, :1]))
        self.renew_witness(is_due=False)

    def _real_directions(self, j: int) -> Array:
        """A column, and i times it in a complex space. Then the metric times each."""
        pair = np.array([self._column(j), self.push(self._column(j))])[:, None]
        return np.hstack([pair, 1j * pair]) if self.space.dtype.kind == "c" else pair

    def renew_witness(self, *, is_due: bool) -> None:
        """After the columns have changed. The next step makes a pass over them if that `is_due`."""
        count, self._is_due = min(self.end, self._guarded), is_due
        if count > 1 and (self.width == 1 or self.skips_passes):
            blocks.combine(self._witness, self.columns[:, :count], self._notes[0, :count, None])
        else:
            self._witness[...] = self.columns[:, :1] if count else 0
        if self.space.dtype.kind == "c":
            self._witness *= _OBLIQUE

    def walk(self, count: int) -> list[float]:
        """Take so many steps that are not stored, if the space allows. Returns their diagonal."""
        diagonal: list[float] = []
        while len(diagonal) < count and not self.is_invariant:
            diagonal += self.walk_in_window(Stride(count - len(diagonal)))
        return diagonal

    def walk_in_window(self, stride: Stride) -> list[float]:
        """No more of them than leave their columns at hand."""
        first, last = self.locked, self.known
        if last > first + 1:  # the next step needs only two columns
            self.columns[:, first : first + 2] = self.columns[:, last - 1 : last + 1]
            self.H[first + 1, first] = self.H[last, last - 1]
            self.known, self.end = first + 1, first + 2
        first = self.known
        self.advance(stride)
        return self.H.diagonal()[first : self.known].real.tolist()

    def least_stride(self, order: int) -> int:
        """The steps that cost half as much as a look at a projected problem of this order."""
        look = _INTERPRETER + _TRIDIAGONAL * order**2
        return int(look / (2 * self.step_cost * self.width)) + 1

    def advance(self, stride: Stride) -> None:
        """As far as the space allows."""
        is_first = not self.steps
        self._used = max(self._used, self.end + stride.most * self.width)
        self._advance(stride)
        if is_first and self.steps and self._finds_better_unit():
            start = blocks.copy(self.columns[:, self.locked : self.locked + self.width])
            self.begin(start, is_stored=self._guarded > self.locked)
            self._used = len(self.H)
            self._advance(stride)
        if not math.isfinite(sum(self.lengths[-self.width :])):
            raise RecurrenceOverflowError(
                f"The products overflow {self.space.dtype}. Scale the problem, or use double "
                "precision."
            )

    def _advance(self, stride: Stride) -> None:
        if self.width == 1 and backend.compiled and self.space.ranks.size == 1:
            self._steps_in_c(stride)
            return
        pivot, distance = stride.pivot * self.unit, stride.distance
        for step in range(stride.most):
            if self.is_invariant or self.is_full or (step >= stride.least and distance <= 1):
                break
            self.steps += 1
            if self.width > 1:
                self._block_step()
                continue
            alpha, beta = self._column_step()
            pivot = stride.value * self.unit - alpha - beta * (beta / pivot) or math.ulp(0)
            distance *= self.lengths[-1] / abs(pivot) if stride.end * pivot >= 0 else 0.0

    def _finds_better_unit(self) -> bool:
        if is_in_range(abs(self.H[self.locked, self.locked]) + self.lengths[0], self.space.dtype):
            return False
        first = self._column(self.locked)
        peak = self.space.peaks(self.T(first, self.push(first)))[0] / self.space.peaks(first)[0]
        self.unit = math.ldexp(1.0, -math.frexp(peak)[1]) if 0 < peak < math.inf else 1.0
        return self.unit != 1

    def push(self, block: Array) -> Array:
        """The metric times `block`, in memory of its own."""
        image = self.T.metric(block) if self.T.metric else block
        return image if self.T.metric and self.T.metric.shortcut else blocks.copy(image)

    def _column(self, j: int) -> Array:
        return self.columns[:, j].reshape(-1, 1)

    def _image(self) -> Array:
        block = self.columns[:, self.known : self.end]
        return self.T(block, self.pushed if self.T.metric else block)

    def _take_in(self, block: Array) -> None:
        if self.width > 1:
            self._take_in_block(block)
            return
        rest = self._column(self.known)
        rest[...] = block
        square = before = self._measure(rest)
        if self.known and square > 0:
            square = self._project(rest, slice(self.known), np.zeros(self.known, self.H.dtype))
        self._accept(square, math.sqrt(abs(before)))

    def _steps_in_c(self, stride: Stride) -> None:
        T, first, dtype, count = self.T, self.known, self.space.dtype, len(self.T.factors)
        stop = min(first + stride.most, self.columns.shape[1] - 1)
        if self.is_invariant or stop <= first:
            return
        work = self._pushed, self._witness, self._argument, self._argument[:, 0]
        with users_arithmetic():
            last, self._is_due, square, pushes = backend.kernels.lanczos(
                (self.columns, *work, self.H, self._notes),
                tuple(self._for_c[:count]),
                self._for_c[count] if T.metric else None,
                T.begins_with_metric,
                self._link,
                (self.locked, first, first + stride.least, stop, self._guarded),
                self._is_due,
                (self.unit, self.overlap, IN_A_STEP * epsilon(dtype)),
                (stride.value * self.unit, stride.distance, stride.end, stride.pivot * self.unit),
                self._threads,
            )
        for part, columns in zip(T.parts, [last - first] * count + [pushes]):
            if part.shortcut and part.book:
                part.book(columns)
        self.steps, self.known = self.steps + last - first, last
        self.lengths += self.H.diagonal(-1)[first : last - 1].real.tolist()
        self.end = last + self._is_new(square, self._local_size(last - 1))
        self.lengths.append(math.sqrt(abs(square)))

    def _column_step(self) -> tuple[float, float]:
        """Returns the two terms that it has taken away."""
        H, j, space = self.H, self.known, self.space
        last, rest = self._column(j), self._column(j + 1)
        before, beta = (self._column(j - 1), H[j, j - 1].real) if j > self.locked else (last, 0.0)
        blocks.blend(rest, self._image(), self.unit, plus=(-beta, before))
        H[j, j] = alpha = float(space.dots(self.pushed if self.T.metric else last, rest)[0])
        H[max(j - 1, self.locked) : j, j] = beta
        blocks.blend(rest, last, -alpha, keep=1.0)
        for direction, pushed in () if self._link is None else zip(*self._link):
            blocks.blend(rest, direction, -float(space.dots(pushed, rest)[0]), keep=1.0)
        pushed = self._push_remainder(rest)
        sums = space.ranks.sum_each([blocks.dots(x, pushed) for x in (rest, self._witness, before)])
        square, overlap, skew = (float(total[0]) for total in sums)
        self.skews[j], self.known = abs(skew), j + 1

        if _CANCELLATION * abs(square) < alpha * alpha:
            square = self._project(rest, slice(j, j + 1), H[j : j + 1, j])
        is_lost = not overlap * overlap <= self.overlap**2 * square
        count = min(self._guarded, j + 1)
        if count and math.isfinite(square) and (is_lost or self._is_due or j + 2 == len(H)):
            square = self._project(rest, slice(count), H[:count, j])
        # The recurrence carries two columns, so the next must be mended too.
        self._is_due = is_lost and not self._is_due
        H[j + 1, j] = self._accept(square, self._local_size(j))
        self.lengths.append(math.sqrt(abs(square)))
        if self.known < min(self.end, self._guarded):
            blocks.blend(self._witness, rest, self._notes[0, j + 1], keep=1.0)
        return alpha, float(beta)

    def _local_size(self, j: int) -> float:
        return abs(self.H[j, j]) + (abs(self.H[j, j - 1]) if j > self.locked else 0.0)

    def _push_remainder(self, rest: Array) -> Array:
        if not self.T.metric:
            return rest
        self._pushed[...], self.pushed = self.T.metric(rest), self._pushed
        return self._pushed

    def _measure(self, rest: Array) -> float:
        return float(self.space.dots(rest, self._push_remainder(rest))[0])

    def _project(self, rest: Array, columns: slice, removed: Array) -> float:
        """Take these columns out of a measured remainder. Returns its new square."""
        whole = self.columns[:, columns]
        for _ in range(_MOST_PASSES):
            overlaps = self.space.gram(whole, self._pushed if self.T.metric else rest)
            blocks.combine(rest, whole, -overlaps, add=True)
            removed += overlaps[:, 0]
            square = self._measure(rest)
            if not (np.abs(overlaps) ** 2).sum() > square:
                return square
        return min(square, 0.0)

    def _is_new(self, square: float, size: float) -> bool:
        """Whether a remainder is more than the rounding in terms of this size."""
        eps = epsilon(self.space.dtype)
        self.is_indefinite = square < 0 and math.sqrt(-square) > eps**0.25 * size
        return 0 < square < math.inf and math.sqrt(square) > IN_A_STEP * eps * size

    def _accept(self, square: float, size: float) -> float:
        """Make the remainder the next column, if it is one. Returns its norm, or 0."""
        self.end = self.known + self._is_new(square, size)
        if self.is_invariant:
            return 0.0
        for column in [self._column(self.known), self._pushed][: 1 + bool(self.T.metric)]:
            column *= 1 / math.sqrt(square)
        return math.sqrt(square)

    def _block_step(self) -> None:
        space, H = self.space, self.H
        last, recent = slice(self.known, self.end), slice(self.coupled, self.end)
        image = space.empty(self.end - self.known, by_columns=True)
        blocks.rescale(image, self._image(), np.full(image.shape[1], self.unit))
        H[last, last] = own = space.gram(image, self.pushed)
        if not np.isfinite(own).all():
            self.end = self.known
            self.lengths.append(math.nan)
            return
        self.skews[last] = np.abs(own - own.conj().T).max()
        # After these terms, one pass over all columns takes away nothing but rounding.
        blocks.combine(image, self.columns[:, recent], -H[last, recent].conj().T, add=True)
        self.coupled, self.known = self.known, self.end
        self._is_due = self.skips_passes and not self._is_due and self._takes_in_locally(image)
        if not self._is_due:
            self._take_in_block(image)
        if self.skips_passes and not self.is_invariant:
            weights = self._notes[0, self.known : self.end, None]
            blocks.combine(self._witness, self.columns[:, self.known : self.end], weights, add=True)
        if self.is_invariant:
            self.lengths.append(0.0)
        else:
            H[self.known : self.end, last] = links = space.gram(image, self.pushed).conj().T
            self.lengths += space.ranks.agree(_singular_values, links)

    def _takes_in_locally(self, block: Array) -> bool:
        """Orthogonal to the last block alone. Tells whether the witness finds that enough."""
        space, first, count = self.space, self.known, block.shape[1]
        if first + count > space.n:
            return False
        recent, metric = self.columns[:, self.coupled :], self.push if self.T.metric else None
        blocks.rescale(self.columns[:, first : first + count], block)
        place = space, recent, first - self.coupled, count
        if orthonormalize(*place, least_kept=STABLE, metric=metric) < count:
            return False
        self.end, self.pushed = first + count, self.push(self.columns[:, first : first + count])
        overlap = np.abs(space.gram(self._witness, self.pushed)).max()
        return bool(overlap <= tolerated_overlap(space.dtype) * math.sqrt(first))

    def _take_in_block(self, block: Array) -> None:
        """Random columns replace dependent ones, while there are any to be had."""
        space, first, count = self.space, self.known, block.shape[1]
        end, metric = min(first + count, space.n), self.push if self.T.metric else None
        blocks.rescale(self.columns[:, first : first + count], block)
        for is_refill in (False, True):
            if is_refill and first < end:
                self.columns[:, first:end], count = space.random(end - first), end - first
            if first < end:
                place = space, self.columns, first, count
                first += orthonormalize(*place, least_kept=STABLE, metric=metric)
        self.end = min(first, end)
        if not self.is_invariant:
            #: The metric times the next block.
            self.pushed = self.push(self.columns[:, self.known : self.end])


def _singular_values(matrix: Array) -> list[float]:
    return np.linalg.svd(matrix, compute_uv=False).tolist()
