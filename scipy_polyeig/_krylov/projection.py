"""The small projected problem: tridiagonal for single columns, and dense for blocks."""

import numpy as np
from scipy.linalg import eigh, lapack

from .._linalg.blas_guard import on_one_blas_thread
from .._types import Array

# BLAS wakes no thread for fewer multiplications.
_TINY_PRODUCT = 4000


def ritz_values(H: Array, width: int) -> tuple[Array, Array | None]:
    """Of the lower triangle of a square H, ascending. With their vectors, if those come free."""
    if width > 1 or len(H) < 2:
        return _eigh(H)
    return lapack.dsterf(H.diagonal().real, H.diagonal(-1).real)[0], None


def ritz_vectors(H: Array, values: Array) -> Array:
    """Of a tridiagonal H, for some of its values in ascending order."""
    size = len(H)
    one_block = np.ones(size, np.int32), np.full(size, size, np.int32)
    return lapack.dstein(H.diagonal().real, H.diagonal(-1).real, values, *one_block)[0]


def corrected(H: Array, vectors: Array, values: Array, noise: float, overlap: float) -> Array:
    """From the eigenvectors of the tridiagonal part of H to those of all of it, to first order.

    Only these combine the columns into Ritz vectors, as long as those are not quite orthogonal.
    Values so close that an `overlap` between them changes no more than the `noise` are left mixed:
    a complex shift damps those poles.
    """
    beside, pushes = H.diagonal(-1).real, product(H, vectors) - vectors * values
    if np.abs(pushes).max(initial=0) <= noise:
        return vectors
    blur = noise / overlap
    # One tridiagonal system holds them all, end to end.
    links = np.zeros(vectors.shape[::-1], complex)
    links[:, :-1] = beside
    diagonal = (H.diagonal().real - (values + 1j * blur)[:, None]).ravel()
    sides = np.ascontiguousarray(pushes.T).view(float).reshape(len(diagonal), -1)
    moves = lapack.zgtsv(links.ravel()[:-1], diagonal, links.ravel()[:-1], sides)[3]
    return vectors - np.ascontiguousarray(moves.real).view(H.dtype).reshape(links.shape).T


@on_one_blas_thread
def tridiagonalized(vectors: Array, values: Array, links: Array) -> tuple[Array, Array]:
    """Rotate Ritz vectors until only the last is linked to the next column.

    Returns them, and the projection on them and that column, as the recurrence might have made it.
    """
    arrow = np.diag(np.append(0.0, values))
    arrow[0, 1:] = arrow[1:, 0] = links
    reflectors, factors, _ = lapack.dgehrd(arrow)
    rotation = lapack.dorghr(reflectors, factors)[0][1:, :0:-1]
    diagonal, beside = reflectors.diagonal()[::-1], reflectors.diagonal(-1)[::-1]
    return vectors @ rotation, np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)


def product(left: Array, right: Array) -> Array:
    return (
        left @ right
        if left.size * right.shape[1] < _TINY_PRODUCT
        else _guarded_product(left, right)
    )


@on_one_blas_thread
def _eigh(H: Array) -> tuple[Array, Array]:
    try:
        return np.linalg.eigh(H)
    except np.linalg.LinAlgError:  # divide and conquer can fail beside many huge copies
        return eigh(H, driver="ev")


_guarded_product = on_one_blas_thread(np.matmul)
