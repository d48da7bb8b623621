"""Values, coefficients and masses that differ by many orders of magnitude."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import diagonal
from numpy.testing import assert_allclose
from structures import sheet

from scipy_polyeig import eigsh, gallery, lobpecg_pencil, lobpecg_polynomial

pytestmark = pytest.mark.usefixtures("as_if_large")


@pytest.mark.parametrize("block_size", [1, 2, 4, 7])
@pytest.mark.parametrize("factor", [1e6, 1e12])
def test_outliers_with_a_small_block(factor, block_size):
    small, large = gallery.laplacian(20, 21), gallery.laplacian(2, 2)
    A = sp.csr_array(sp.block_diag([small.A, factor * large.A]))
    result = lobpecg_pencil(A, k=10, block_size=block_size, full_output=True)
    exact = np.r_[small.eigenvalues()[-6:], factor * large.eigenvalues()]
    assert_allclose(result.eigenvalues, exact[::-1], rtol=1e-8)
    assert result.iterations < 300


@pytest.mark.parametrize("place", range(4))
def test_a_cubic_with_one_large_coefficient(place):
    coeffs = gallery.monotone_polynomial(150).coeffs
    coeffs[place] = 1e4 * coeffs[place]
    result = lobpecg_polynomial(coeffs, None, (0, np.inf), k=3, largest=False, full_output=True)
    for count, value in enumerate(result.eigenvalues):  # F gains a positive eigenvalue at each
        for side in (0, 1):
            F = sum(
                (value * (1 + (side - 0.5) * 1e-7)) ** (3 - i) * A for i, A in enumerate(coeffs)
            )
            assert (la.eigvalsh(F.toarray()) > 0).sum() == count + side
    assert result.iterations < 300


@pytest.mark.parametrize("dtype", ["f", "d"])
def test_a_diagonal_that_underflows(dtype):
    d = np.random.default_rng(0).permutation(0.5 ** np.arange(1500.0)).astype(dtype)
    values = lobpecg_pencil(diagonal(d), k=2, largest=False)[0]
    assert_allclose(values, 0, atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("mass", [1e-200, 1e-305, 1e-320])
def test_rows_of_tiny_mass(mass):
    K, is_light = gallery.laplacian(15, 16).A, np.arange(240) % 9 == 0
    M = diagonal(np.where(is_light, mass, 1.0))
    exact = 1 / la.eigvalsh(M.toarray(), K.toarray())[:-5:-1]
    assert_allclose(eigsh(K, 4, M, sigma=0)[0], exact)
    assert_allclose(eigsh(K, 4, M, which="SA")[0], exact)
    assert_allclose(lobpecg_pencil(K, B=M, M="auto", k=4, largest=False)[0], exact)
    ends = 0, exact[2:].mean()
    assert_allclose(lobpecg_pencil(K, B=M, M="auto", subset_by_value=ends)[0], exact[:3])


def test_values_beyond_the_range_of_the_type_name_the_masses():
    K, M = gallery.laplacian(240).A, diagonal(np.where(np.arange(240) % 9, 1.0, 1e-320))
    with pytest.raises(ValueError, match=r"M .*singular"):
        eigsh(K, 4, M)


def with_multipliers():
    K, M = sheet(14, 15)
    C = sp.csr_array(np.eye(210)[:40] - np.eye(210)[100:140])
    Z = la.null_space(C.toarray())
    A, B = sp.bmat([[K, C.T], [C, None]]), sp.block_diag([M, sp.csr_array((40, 40))])
    return sp.csr_array(A), sp.csr_array(B), la.eigvalsh(Z.T @ (K @ Z), Z.T @ (M @ Z))


@pytest.mark.parametrize("sigma", [0, 3, -100, 100])
def test_eigsh_with_multipliers(sigma):
    A, B, exact = with_multipliers()
    values, vectors = eigsh(A, 20, B, sigma=sigma)
    assert_allclose(values, np.sort(exact[np.argsort(abs(exact - sigma))[:20]]), 1e-9, 1e-12)
    assert_allclose(A @ vectors, B @ vectors * values, atol=1e-8)


def test_eigsh_names_the_singular_mass():
    A, B, exact = with_multipliers()
    with pytest.raises(ValueError, match="M must be positive definite"):
        eigsh(A, 4, B)
    with pytest.raises(ValueError, match=r"Only 2 .* finite, since M is singular"):
        eigsh(A, 4, B, sigma=exact[-3:-1].mean(), which="LA")
