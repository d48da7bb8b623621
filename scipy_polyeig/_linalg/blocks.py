"""Dense arithmetic on this process's rows of tall blocks, in C or in NumPy.

A block is two-dimensional, of a working type, and contiguous along its rows; it may be a slice
of the columns of a wider one. Sums come back in double precision, not yet reduced over ranks.

A basis that grows a few columns at a time is stored by columns instead, so that a step touches only
those in use. `gram` and `combine` take such a block first, and `rescale` and `copy` in any place.
Such a basis and its images form a *stack*, (terms, rows, columns), which one pass can serve.
"""

import math

import numpy as np

from .._types import Array, DType
from . import backend
from .threads import thread_count

# NumPy path: rows per product, so that operands stay in cache and temporaries stay small.
_PANEL = 2048
# The same for sums of blocks, in entries.
_BLENDED_ENTRIES = 16_384
# Rows in one running sum, as in C. Longer ones lose digits, which a far origin makes visible.
_SUMMED_ROWS = 128
_CACHE_LINE = 64
# NumPy copies fewer entries, in any layout, before a kernel could be called.
_SMALL_COPY = 2000


def empty(rows: int, columns: int, dtype: DType) -> Array:
    """An uninitialised block that starts on a cache line."""
    size = rows * columns * dtype.itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    start = -raw.__array_interface__["data"][0] % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(rows, columns)


def empty_by_columns(
    rows: int, columns: int, dtype: DType, memory: "Scratch | None" = None
) -> Array:
    allocate = memory.block if memory else empty
    return allocate(columns, _column_stride(rows, dtype), dtype)[:, :rows].T


def empty_stack(terms: int, rows: int, columns: int, dtype: DType) -> Array:
    stride = _column_stride(rows, dtype)
    stack = empty(terms * columns, stride, dtype).reshape(terms, columns, stride)
    return stack[:, :, :rows].swapaxes(1, 2)


def _column_stride(rows: int, dtype: DType) -> int:
    """Columns lie an odd number of cache lines apart, or they would evict each other."""
    per_line = _CACHE_LINE // dtype.itemsize
    return (-(-rows // per_line) | 1) * per_line


def is_by_columns(block: Array) -> bool:
    return block.strides[1] > block.itemsize


class Scratch:
    """Memory that is lent out again and again as contiguous blocks of varying shape."""

    def __init__(self) -> None:
        self._bytes = np.empty(0, np.uint8)

    def block(self, rows: int, columns: int, dtype: DType) -> Array:
        size = rows * columns * dtype.itemsize
        if size > self._bytes.size:
            self._bytes = empty(1, size, self._bytes.dtype)[0]
        return self._bytes[:size].view(dtype).reshape(rows, columns)


def as_block(array: Array, dtype: DType) -> Array:
    """`array` itself if the kernels can read it as `dtype`, or else a copy."""
    if array.dtype == dtype and array.flags.aligned and array.strides[1] == dtype.itemsize:
        return array
    return np.array(array, dtype, order="C")


def real_view(block: Array) -> Array:
    """A complex block as a real one, real and imaginary parts in alternate columns."""
    return block.view(block.dtype.char.lower()) if block.dtype.kind == "c" else block


def real_rows(factors: Array, like: Array) -> Array:
    """Real factors for the columns of `like`, as one-row blocks that match its real view."""
    if like.dtype.kind == "c":
        factors = factors.repeat(2, axis=-1)
    return np.ascontiguousarray(factors, like.dtype.char.lower())[..., None, :]


def _panels(rows: int, size: int = _PANEL) -> list[slice]:
    return [slice(start, start + size) for start in range(0, rows, size)]


def _threads_for(basis: Array, other: Array) -> int:
    """By the real multiplications in a product of the two."""
    return thread_count(basis.size * other.shape[1] * (4 if basis.dtype.kind == "c" else 1))


def gram(left: Array, right: Array) -> Array:
    """``left^H right``. If that is a stack, its terms come side by side."""
    if right.ndim == 3 or is_by_columns(left):
        return _column_gram(left, right)
    x, y = real_view(left), real_view(right)
    out = np.zeros((x.shape[1], y.shape[1]))
    if backend.compiled:
        backend.kernels.gram(out, x, y, thread_count(x.size))
    else:
        with np.errstate(all="ignore"):  # callers look at the result
            for rows in _panels(len(x)):
                out += _gram_in_short_sums(x[rows], y[rows])
    if x is left:
        return out
    with np.errstate(invalid="ignore"):
        return out[::2, ::2] + out[1::2, 1::2] + 1j * (out[::2, 1::2] - out[1::2, ::2])


def by_term(products: Array, count: int) -> Array:
    """(terms, size, count), from such a `gram`."""
    return products.reshape(len(products), -1, count).swapaxes(0, 1)


def _gram_in_short_sums(x: Array, y: Array) -> Array:
    sums, rest = divmod(len(x), _SUMMED_ROWS)
    left, right = (block[rest:].reshape(sums, _SUMMED_ROWS, block.shape[1]) for block in (x, y))
    return x[:rest].T @ y[:rest] + (left.swapaxes(1, 2) @ right).sum(axis=0, dtype=np.float64)


def _column_gram(left: Array, right: Array) -> Array:
    stack = right if right.ndim == 3 else right[None]
    shape = left.shape[1], len(stack) * stack.shape[2]
    out = np.zeros(shape, "D" if left.dtype.kind == "c" else "d")
    if backend.compiled:
        backend.kernels.column_gram(out, left, right, _threads_for(left, out))
    else:
        with np.errstate(all="ignore"):
            for rows in _panels(len(left)):
                out += (np.vstack(list(stack[:, rows].conj().swapaxes(1, 2))) @ left[rows]).conj().T
    return out


def dots(left: Array, right: Array) -> Array:
    """The real parts of the inner products of matching columns."""
    x, y = real_view(left), real_view(right)
    if backend.compiled:
        out = np.empty(x.shape[1])
        backend.kernels.dots(out[None], x, y, thread_count(x.size))
    else:
        out = np.einsum("ij,ij->j", x, y, dtype=np.float64)
    return out if x is left else out[::2] + out[1::2]


def combine(out: Array, block: Array, small: Array, *, add: bool = False) -> None:
    """``out = block @ small``, or ``+=``. The two may be columns of the same array."""
    small = np.ascontiguousarray(small, block.dtype)
    if backend.compiled and is_by_columns(block):
        backend.kernels.column_combine(out, block, small, _threads_for(block, out), add)
        return
    if backend.compiled:
        if block.dtype.kind == "c":
            pairs = np.stack([small, 1j * small], axis=1)
            small = real_view(pairs.reshape(2 * len(small), small.shape[1]))
        threads = thread_count(block.size)
        backend.kernels.combine(real_view(out), real_view(block), small, threads, add)
        return
    for rows in _panels(len(out)):
        if add:
            out[rows] += block[rows] @ small
        else:
            out[rows] = block[rows] @ small


def combine_stack(out: Array | None, stack: Array, smalls: Array, *, add: bool = False) -> Array:
    """``out = sum_i stack[i] @ smalls[i]``, or ``+=``. Returns the squared norms of that sum.

    They can be had without an `out`. In C, the zeros around a band of `smalls` cost nothing.
    """
    smalls, squares = np.ascontiguousarray(smalls, stack.dtype), np.zeros((1, smalls.shape[2]))
    if backend.compiled:
        threads = _threads_for(stack, squares)
        backend.kernels.column_combine(out, stack, smalls, threads, add, squares)
        return squares[0]
    for rows in _panels(stack.shape[1]):
        total = (stack[:, rows] @ smalls).sum(axis=0)
        squares += dots(total, total)
        if out is not None:
            out[rows] = out[rows] + total if add else total
    return squares[0]


def lifted(basis: Array, coordinates: Array) -> Array:
    """``basis @ coordinates``, as a new block. A real basis takes complex coordinates too."""
    coordinates = np.ascontiguousarray(coordinates, np.result_type(basis, coordinates))
    out = np.empty((len(basis), coordinates.shape[1]), coordinates.dtype)
    if basis.dtype.kind == "c":
        combine(out, basis, coordinates)
    else:
        combine(real_view(out), basis, real_view(coordinates))
    return out


def rescale(out: Array, block: Array, factors: Array | None = None, *, add: bool = False) -> None:
    """``out = block * factors``, or ``+=``, for real column factors.

    Precisions may differ, unless either is stored by columns.
    """
    is_copy = factors is None and not add and out.dtype == block.dtype
    if is_copy and (block.size < _SMALL_COPY or block.shape[1] == 1):
        out[...] = block
        return
    factors = np.ones(block.shape[1]) if factors is None else factors
    if is_by_columns(out) or is_by_columns(block):
        kernel, row = "transfer", np.ascontiguousarray(factors, block.dtype.char.lower())[None]
    else:
        kernel, row = "rescale", real_rows(factors, block)
        out, block = real_view(out), real_view(block)
    if backend.compiled:
        getattr(backend.kernels, kernel)(out, block, row, thread_count(block.size), add)
    elif add:
        for rows in _panels(len(out)):
            out[rows] += block[rows] * row
    else:
        np.multiply(block, row, out=out, casting="same_kind")


def blend(
    out: Array,
    x: Array,
    alpha: float = 1.0,
    *,
    keep: float = 0.0,
    plus: tuple[float, Array] | None = None,
    source: tuple[Array, Array] | None = None,
) -> None:
    """``out = alpha * x + keep * out + beta * y + weights * r``.

    `plus` is ``(beta, y)`` and `source` is ``(weights, r)``, with weights from `real_rows`.
    `out` is not read if `keep` is zero.
    """
    if backend.compiled:
        compiled_step(None, out, x, alpha, keep, plus, source)
        return
    out, x = real_view(out), real_view(x)
    with np.errstate(all="ignore"):  # as in C: callers look at the result
        for rows in _panels(len(out), _BLENDED_ENTRIES // max(out.shape[1], 1) + 1):
            total = x[rows] * float(alpha)
            if keep:
                total += out[rows] * float(keep)
            if plus:
                total += real_view(plus[1])[rows] * float(plus[0])
            if source:
                total += real_view(source[1])[rows] * source[0]
            out[rows] = total


def compiled_step(
    matrix: tuple[Array, Array, Array, int] | None,
    out: Array,
    x: Array,
    alpha: float,
    keep: float,
    plus: tuple[float, Array] | None,
    source: tuple[Array, Array] | None,
) -> None:
    """`blend`, of the product with a CSR matrix if one is given."""
    beta, y = (0.0, None) if plus is None else (plus[0], real_view(plus[1]))
    weights, r = (None, None) if source is None else (source[0], real_view(source[1]))
    out, x = real_view(out), real_view(x)
    threads = thread_count(x.size + (len(matrix[2]) if matrix else 0))
    backend.kernels.step(matrix, out, x, y, r, weights, alpha, beta, keep, threads)


def assign(out: Array, array: Array, against: Array | None = None) -> Array:
    """``out[...] = array``, whether either is stored by rows or by columns.

    Returns the squared norms of the columns, and in a second row their `dots` with `against`.
    Where `out` is stored by columns, one pass does it all.
    """
    sums = np.zeros((2, out.shape[1]))
    if array.dtype != out.dtype or not (array.flags.f_contiguous and array.flags.aligned):
        array = as_block(array, out.dtype)
    if backend.compiled and (is_by_columns(out) or out.flags.f_contiguous):
        backend.kernels.measured_copy(out, array, against, sums, thread_count(out.size))
        return sums
    rescale(out, array)
    rows = out if not is_by_columns(out) else as_block(array, out.dtype)
    sums[0] = dots(rows, rows)
    if against is not None:
        sums[1] = dots(as_block(against, out.dtype), rows)
    return sums


def copy(block: Array, factors: Array | None = None) -> Array:
    """A contiguous copy, with its columns times any `factors`."""
    out = np.empty(block.shape, block.dtype)
    rescale(out, block, factors)
    return out


def is_finite(array: Array) -> bool:
    """For any two-dimensional array of numbers; fastest for a block."""
    if backend.compiled and array.dtype.char in "fdFD" and array.dtype.isnative:
        block = array.ravel("K").reshape(-1, 1) if array.flags.forc else array
        block = as_block(block, array.dtype)
        if math.isfinite(sum(dots(block, block).tolist())):
            return True
    return bool(np.isfinite(array).all())


def selected(block: Array, columns: Array) -> Array:
    """``block[:, columns]``, for ascending `columns`. It may be a view."""
    first, last = columns[0], columns[-1]
    if last - first + 1 == len(columns):
        return block[:, first : last + 1]
    return lifted(block, np.eye(block.shape[1], dtype=block.dtype)[:, columns])


def permute_columns(block: Array, order: Array) -> None:
    """``block[:] = block[:, order]``, one cycle at a time, with one column to spare."""
    sources = order.tolist()
    for first in range(len(sources)):
        if sources[first] != first:
            place, spare = first, block[:, first].copy()
            while (source := sources[place]) != first:
                block[:, place], sources[place], place = block[:, source], place, source
            block[:, place], sources[place] = spare, place
