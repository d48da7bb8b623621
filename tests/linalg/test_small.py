import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose

from scipy_polyeig._linalg.orthonormal import extension
from scipy_polyeig._linalg.small import LARGEST_COMPILED, lowest_pairs

EPS = np.finfo(float).eps


def random(rng, shape, dtype):
    real, imaginary = rng.standard_normal((2, *shape))
    return real + 1j * imaginary if dtype == "D" else real


def hermitian(rng, n, dtype):
    matrix = random(rng, (n, n), dtype)
    return matrix + matrix.conj().T


def with_values(rng, values, dtype):
    Q = la.qr(random(rng, (len(values),) * 2, dtype))[0]
    return (Q * values) @ Q.conj().T


def graded(rng, n, dtype, decades):
    sizes = np.logspace(0, decades, n)
    return hermitian(rng, n, dtype) * np.outer(sizes, sizes)


MATRICES = {
    "random": hermitian,
    "zero": lambda rng, n, dtype: np.zeros((n, n), dtype),
    "diagonal": lambda rng, n, dtype: np.diag(rng.integers(3, size=n)).astype(dtype),
    "copies": lambda rng, n, dtype: with_values(rng, np.arange(n) // 7 - 1.0, dtype),
    "cluster": lambda rng, n, dtype: with_values(rng, 1 + 1e-14 * np.arange(n), dtype),
    "rank one": lambda rng, n, dtype: np.ones((n, n), dtype),
    "rising": lambda rng, n, dtype: graded(rng, n, dtype, 100),
    "falling": lambda rng, n, dtype: graded(rng, n, dtype, -100),
    "huge": lambda rng, n, dtype: 1e290 * hermitian(rng, n, dtype),
    "tiny": lambda rng, n, dtype: 1e-290 * hermitian(rng, n, dtype),
    "converged": lambda rng, n, dtype: np.diag(np.arange(n)) + 1e-160 * hermitian(rng, n, dtype),
}


@pytest.mark.parametrize("dtype", "dD")
@pytest.mark.parametrize("kind", MATRICES)
def test_the_lowest_pairs(kind, dtype):
    rng = np.random.default_rng(0)
    for n, count in [(1, 1), (2, 5), (8, 8), (9, 1), (33, 17), (LARGEST_COMPILED + 1, 3)]:
        matrix = MATRICES[kind](rng, n, dtype)
        given, expected = matrix.copy(), la.eigvalsh(matrix)
        values, vectors = lowest_pairs(given, count)
        count, rounding = min(count, n), 10 * n * EPS
        assert_allclose(values, expected, rtol=0, atol=rounding * abs(expected).max())
        assert (
            abs(matrix @ vectors - vectors * values[:count]).max() <= rounding * abs(values).max()
        )
        assert_allclose(vectors.conj().T @ vectors, np.eye(count), atol=rounding)
        assert np.array_equal(given, matrix)


@pytest.mark.parametrize("dtype", "dD")
@pytest.mark.parametrize("n", [1, 7, 40, LARGEST_COMPILED + 1])
def test_the_lowest_pairs_of_a_pencil(n, dtype):
    rng = np.random.default_rng(n)
    A, B = hermitian(rng, n, dtype), with_values(rng, np.logspace(0, 2, n), dtype)
    values, vectors = lowest_pairs(A, 5, la.cholesky(B, lower=True))
    assert_allclose(values, la.eigvalsh(A, B), atol=1e-12)
    assert_allclose(A @ vectors, B @ vectors * values[:5], atol=1e-11)
    assert_allclose(vectors.conj().T @ B @ vectors, np.eye(min(n, 5)), atol=1e-13)


@pytest.mark.parametrize("dtype", "dD")
@pytest.mark.parametrize("has_identity", [False, True])
def test_a_basis_is_extended_by_inner_products_alone(has_identity, dtype):
    rng, n = np.random.default_rng(1), 400
    coefficients = np.array([np.eye(n), hermitian(rng, n, dtype), hermitian(rng, n, dtype)])
    coefficients = coefficients[0 if has_identity else 1 :]
    V, T = la.orth(random(rng, (n, 5), dtype)), None
    grams = V.conj().T @ coefficients @ V
    for count in [1, 3, 20, LARGEST_COMPILED - 25]:
        W = random(rng, (n, count), dtype)
        W /= la.norm(W, axis=0)
        V = np.hstack([V, W])
        products = V.conj().T @ np.hstack([W, *coefficients[-2:] @ W])
        T, growth, grams, peaks = extension(T, grams, products)
        Z = V @ T
        assert_allclose(Z.conj().T @ Z, np.eye(len(T)), atol=1e-13)
        assert_allclose(grams, Z.conj().T @ coefficients @ Z, atol=1e-12)
        assert_allclose(growth, la.norm(T[:, -count:], axis=0).max() ** 2)
        new = grams[:, :, -count:]
        assert_allclose(peaks, np.maximum(abs(new.real), abs(new.imag)).max(axis=(1, 2)))


@pytest.mark.parametrize("overlap", [1.0, 1.5, np.nan])
def test_a_column_that_adds_nothing_has_infinite_growth(overlap):
    products = np.array([[overlap, 2.0], [1.0, 2.0]])
    assert not extension(None, np.array([[[1.0]], [[2.0]]]), products).growth < np.inf
