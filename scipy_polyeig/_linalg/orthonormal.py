"""Orthonormalisation of new columns against a basis and among themselves.

A pass is one Gram product and one update: the projection is subtracted inside the Gram matrix,
and what is left is normalised along its eigenvectors (Stathopoulos and Wu's SVQB). That loses
orthogonality like ``eps / sigma^2``, so passes repeat until the least singular value is large.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._rounding import IN_A_FORM, is_in_range
from .._types import Array, DType, epsilon
from . import backend, blocks
from .small import LARGEST_COMPILED
from .space import Space, reciprocal
from .threads import on_one_blas_thread

# A pass uncovers a factor sqrt(eps); two reach rounding, and a third cleans up after them.
_MOST_PASSES = 4
# Squared singular values above this power of eps leave columns orthogonal to eps^0.8, which the
# final fresh basis mends.
_SOUND_POWER = 0.2
#: Columns that keep this much of their squared length inherit no more than the basis's error, and
#: only a part of it.
STABLE, STRICT = 0.5, 0.9
# For so few columns, a sum over all bounds the least singular value well enough.
_FEW = 16
_CHOLESKY = {"f": (lapack.dpotrf, lapack.dtrtri), "c": (lapack.zpotrf, lapack.ztrtri)}


def orthogonality_loss(dtype: DType) -> float:
    """What `orthonormalize` may leave, by default."""
    return epsilon(dtype) ** (1 - _SOUND_POWER)


def orthonormalize(
    space: Space,
    columns: Array,
    first: int,
    count: int,
    constrain: Callable[[Array], Array] | None = None,
    *,
    least_kept: float = 0.0,
    metric: Callable[[Array], Array] | None = None,
) -> int:
    """Make `count` columns from `first` on orthonormal, in place. Return how many are left.

    `constrain` projects a block in place, and returns the squared norms of what it took away.
    Passes go on until the last leaves at least `least_kept` of each squared length.
    `metric` multiplies by the matrix of the inner product.
    """
    for number in range(_MOST_PASSES):
        if count == 0:
            break
        whole, new = columns[:, : first + count], columns[:, first : first + count]
        removed = constrain(new) if constrain else 0.0
        gram = space.gram(whole, metric(new) if metric else new)
        squares = gram[first:].diagonal().real + removed
        if number == 0 and not all(
            is_in_range(abs(s) ** 0.5, space.dtype) for s in squares.tolist()
        ):
            new[...] = new * reciprocal(space.peaks(new))
            removed = constrain(new) if constrain else 0.0
            gram = space.gram(whole, metric(new) if metric else new)
            squares = gram[first:].diagonal().real + removed
        transform, done = space.ranks.agree(
            _plan, gram, squares, number, epsilon(space.dtype), least_kept
        )
        count = transform.shape[1]
        blocks.combine(columns[:, first : first + count], whole, transform)
        if done:
            break
    return count


def orthonormal_range(space: Space, block: Array, noise: float = 0.0) -> Array:
    """A basis with as many columns as the numerical rank. Those of `block` are scaled in place.

    `orthonormalize` may make a column of the rounding that dependent ones leave. That does a search
    space no harm, but it would be one more constraint. `noise` is the relative error of
    the columns, if that is more than rounding.
    """
    if not block.shape[1]:
        return block
    blocks.rescale(block, block, space.unit_factors(block))
    basis = blocks.copy(block)
    basis = basis[:, : orthonormalize(space, basis, 0, block.shape[1])]
    if basis.shape[1] < 2:
        return basis
    noise = max(noise, IN_A_FORM * epsilon(space.dtype))
    directions = space.ranks.agree(_range_of, space.gram(basis, block), noise)
    if (rank := directions.shape[1]) < basis.shape[1]:
        blocks.combine(basis[:, :rank], basis, directions)
    return basis[:, :rank]


@on_one_blas_thread
def _range_of(matrix: Array, noise: float) -> Array:
    directions, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    return directions[:, sizes > noise * sizes[0]]


def project_out(space: Space, block: Array, basis: Array) -> None:
    """Take the span of an orthonormal `basis` out of `block`, in place and in one pass."""
    blocks.combine(block, basis, -space.gram(basis, block), add=True)


def extend_basis(space: Space, basis: Array, first: int, block: Array) -> Array:
    """Append what is new in `block` to the `first` columns, and return its coordinates in all.

    The basis is stored by columns. `block` may be spoilt.
    """
    block, old = blocks.as_block(block, basis.dtype), basis[:, :first]
    overlap = space.gram(old, block) if first else np.empty((0, block.shape[1]))
    if first:
        blocks.combine(block, old, -overlap, add=True)
    blocks.rescale(basis[:, first : first + block.shape[1]], block)
    if not (count := orthonormalize(space, basis, first, block.shape[1])):
        return overlap
    return np.concatenate([overlap, space.gram(basis[:, first : first + count], block)])


def _plan(
    gram: Array, squares: Array, number: int, eps: float, least_kept: float
) -> tuple[Array, bool]:
    """The matrix that takes [basis, new] to the better new columns, and whether they are final.

    `gram` is (basis + new, new), and `squares` (new,) has the squared norms before any projection.
    """
    # The last pass amplified by at most 1/sqrt(eps): a column still this short was rounding noise.
    least = eps if number else 0.0
    is_few = len(squares) <= _FEW and min(squares.tolist()) > least
    if is_few and (quick := _cholesky_plan(gram, squares, eps, least_kept)):
        return quick
    return _spectral_plan(gram, squares, squares > least, number, eps, least_kept)


@on_one_blas_thread
def _spectral_plan(
    gram: Array, squares: Array, alive: Array, number: int, eps: float, least_kept: float
) -> tuple[Array, bool]:
    first = len(gram) - len(squares)
    scaling = np.diag(reciprocal(np.sqrt(np.abs(squares))))[:, alive]
    overlap = gram[:first] @ scaling
    remainder = scaling.T @ gram[first:] @ scaling - overlap.conj().T @ overlap
    sizes, directions = np.linalg.eigh(remainder)
    sound = sizes > eps**_SOUND_POWER
    done = bool(sound.all() and (not least_kept or (sizes > least_kept).all()))
    mix = directions / np.sqrt(np.maximum(sizes, IN_A_FORM * eps))  # smaller ones are noise
    if done:
        mix = mix @ directions.conj().T  # disturbs the columns least
    elif number == _MOST_PASSES - 1:
        mix = mix[:, sound]
    return np.concatenate([-overlap @ mix, scaling @ mix]), done


def _cholesky_plan(
    gram: Array, squares: Array, eps: float, least_kept: float
) -> tuple[Array, bool] | None:
    """As `_spectral_plan` in a fraction of its time, if the columns are far from dependent."""
    if (step := _cholesky_step(gram, squares)) is None:
        return None
    transform, condition, ratio = step
    return (
        (transform, bool(least_kept * (1 + ratio) < 1)) if condition < eps**-_SOUND_POWER else None
    )


def _cholesky_step(gram: Array, squares: Array) -> tuple[Array, float, float] | None:
    """The transform, a bound on its squared condition, and the most taken over what is kept."""
    count = len(squares)
    if backend.compiled and count <= _FEW:
        transform = np.empty(gram.shape, gram.dtype)
        condition, ratio = backend.kernels.cholesky_plan(
            transform, np.ascontiguousarray(gram), squares[None]
        )
        return (transform, condition, ratio) if condition < np.inf else None
    overlap, own = gram[:-count], gram[-count:]
    factorize, invert = _CHOLESKY[gram.dtype.kind]
    factor, failure = factorize(own - overlap.conj().T @ overlap)
    if failure:
        return None
    mix = invert(factor)[0]
    taken = overlap @ mix
    condition = squares @ (np.abs(mix) ** 2).sum(axis=1)
    return np.concatenate([-taken, mix]), condition, (np.abs(taken) ** 2).sum(axis=0).max()


class Extension(NamedTuple):
    #: The upper triangular T for which ``[V, W] T`` is orthonormal.
    triangle: Array
    #: The factor by which its last columns magnify the rounding errors of Gram matrices.
    growth: float
    #: Those matrices in the orthonormal basis, and the largest of the new entries of each.
    grams: Array
    peaks: Array


def extension(T: Array | None, grams: Array, products: Array) -> Extension:
    """Cholesky QR without its product, for a basis ``V T`` with these `grams`, and unit columns W.

    `products` is ``[V, W]^H [W, A_1 W, ...]``. If it has no image for the first of the `grams`,
    that is the identity, like an absent T. The growth is infinite if W adds no directions.
    """
    size, terms = len(products), len(grams)
    if not backend.compiled or size > LARGEST_COMPILED:
        return _extension_by_blocks(np.eye(grams.shape[1]) if T is None else T, grams, products)
    triangle, peaks = np.empty((size, size), products.dtype, "F"), np.empty((1, terms))
    extended = np.empty((terms, size, size), products.dtype)
    growth = backend.kernels.extend_grams(triangle, extended, peaks, T, grams, products)
    return Extension(triangle, growth, extended, peaks[0])


@on_one_blas_thread
def _extension_by_blocks(T: Array, grams: Array, products: Array) -> Extension:
    old, size = len(T), len(products)
    products[:old] = T.conj().T @ products[:old]
    products = blocks.by_term(products, size - old)
    if (step := _cholesky_step(products[0], np.ones(size - old))) is None:
        return Extension(T, np.inf, grams, np.zeros(len(grams)))
    transform, images = step[0], products[1:]
    from_basis, from_new = transform[:old], transform[old:]
    whole = np.zeros((size, size), products.dtype)
    whole[:old, :old], whole[:old, old:], whole[old:, old:] = T, T @ from_basis, from_new
    columns = images @ from_new
    columns[:, :old] += grams[len(grams) - len(images) :] @ from_basis
    columns[:, old:] += images[:, :old].conj().swapaxes(1, 2) @ from_basis
    columns[:, old:] = transform.conj().T @ columns
    growth = float((np.abs(whole[:, old:]) ** 2).sum(axis=0).max())
    return Extension(whole, growth, *bordered(grams, old, columns))


def bordered(grams: Array, old: int, columns: Array) -> tuple[Array, Array]:
    """The `old` part of Hermitian matrices with new `columns`, and the largest of those entries.

    If there are none for the first matrix, it is the identity.
    """
    size, first = columns.shape[1], len(grams) - len(columns)
    whole, peaks = np.zeros((len(grams), size, size), columns.dtype), np.ones(len(grams))
    whole[:first].reshape(-1)[:: size + 1] = 1
    stored, rows = whole[first:], columns.conj().swapaxes(1, 2)
    stored[:, :old, :old] = grams[first:, :old, :old]
    stored[:, :, old:], stored[:, old:, :old] = columns, rows[:, :, :old]
    stored[:, old:, old:] = (columns[:, old:] + rows[:, :, old:]) / 2
    peaks[first:] = np.abs(blocks.real_view(columns)).max(axis=(1, 2))
    return whole, peaks
