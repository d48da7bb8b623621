"""Inputs of the kinds that break LOBPCG codes."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import FORMS, KINDS, Known, diagonal, known, rotated, start
from numpy.testing import assert_allclose

from scipy_polyeig import ConvergenceWarning, gallery, lobpcg, lobpecg_pencil
from scipy_polyeig.preconditioners import factorized

pytestmark = pytest.mark.usefixtures("as_if_large")
GRID = gallery.laplacian(12, 15)
A, EXACT, N = GRID.A, GRID.eigenvalues(), 180
FREE = A - diagonal(A @ np.ones(N))
FREE_EXACT = la.eigvalsh(FREE.toarray())


def smallest(A, X=None, B=None, **options):
    return lobpecg_pencil(A, X, B, **{"k": 4, "largest": False} | options)[0]


@pytest.mark.parametrize("form", FORMS)
def test_low_rank(form):
    factor = start(N, 3)
    values, _ = lobpcg(FORMS[form](factor @ factor.T), start(N, 6, 1), tol=1e-9)
    assert_allclose(values, np.r_[la.eigvalsh(factor.T @ factor)[::-1], 0, 0, 0], atol=1e-10)


@pytest.mark.parametrize("B", [None, A])
@pytest.mark.parametrize("factor", [0.0, 0.37])
def test_every_vector_is_an_eigenvector(factor, B):
    matrix = factor * (diagonal(np.ones(N)) if B is None else B)
    assert_allclose(smallest(matrix, B=B), factor, rtol=1e-13)


@pytest.mark.parametrize(
    "X",
    [
        np.zeros((N, 4)),
        np.ones((N, 4)),
        np.eye(N, 4),
        start(N, 4) * [1e-200, 1, 1e200, 1],
        la.eigh(A.toarray())[1][:, :4],
        np.c_[la.eigh(A.toarray())[1][:, 5], start(N, 3)],
    ],
    ids=["zero", "rank one", "unit vectors", "graded", "exact", "one exact but unwanted"],
)
def test_awkward_starts(X):
    assert_allclose(smallest(A, X), EXACT[:4], rtol=1e-12)
    assert_allclose(smallest(A, X, M=factorized(A), block_size=4), EXACT[:4], rtol=1e-12)


@pytest.mark.parametrize(
    "M",
    [
        1e200 * factorized(A),
        -1e-200 * factorized(A),
        factorized(A.astype(np.float32)),
        0 * A,
        diagonal(np.arange(N) % 7 > 0),
        diagonal(np.resize([1.0, -1.0], N)),
        start(N, 2) @ start(N, 2).T,
    ],
    ids=["huge", "tiny", "single", "zero", "singular", "indefinite", "rank two"],
)
def test_awkward_preconditioners(M):
    assert_allclose(smallest(A, M=M, maxiter=400), EXACT[:4], rtol=1e-12)


def test_a_preconditioner_that_blows_up_the_null_space():
    M = factorized(FREE + diagonal(np.full(N, 1e-13)))
    assert_allclose(smallest(FREE, M=M, maxiter=40), FREE_EXACT[:4], atol=1e-13)
    assert_allclose(smallest(FREE, M=M, Y=np.ones(N), maxiter=40), FREE_EXACT[1:5], atol=1e-13)


@pytest.mark.parametrize("form", ["sparse", "operator"])
@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-13), (np.float32, 2e-6)])
def test_a_zero_eigenvalue_converges(dtype, atol, form):
    assert_allclose(smallest(FORMS[form](FREE.astype(dtype))), FREE_EXACT[:4], atol=atol)


@pytest.mark.parametrize("k", [1, 3, 12])
def test_a_graph_with_many_components(k):
    rng = np.random.default_rng(0)
    weights = np.triu(rng.random((300, 300)) * (rng.random((300, 300)) < 1 / 150), 1)
    laplacian = sp.csr_array(np.diag((weights + weights.T).sum(axis=0)) - weights - weights.T)
    exact = la.eigvalsh(laplacian.toarray())
    assert_allclose(smallest(laplacian, k=k, tol=1e-9), exact[:k], atol=1e-13)
    result = lobpecg_pencil(laplacian, None, k=k, largest=False, full_output=True)
    assert result.iterations < 50 and result.residual_norms.max() < 1e-13
    for seed in range(10):  # the top eigenvectors are localised, and easily mistaken for each other
        top = smallest(laplacian.astype("f"), k=k, block_size=k, largest=True, rng=seed)
        assert_allclose(top, exact[::-1][:k], rtol=1e-4)


@pytest.mark.parametrize("k", [2, 3, 5])
def test_a_tight_tolerance_where_k_cuts_through_a_multiple_eigenvalue(k):
    cube = gallery.laplacian(8, 8, 8)
    values = smallest(cube.A, k=k, M=factorized(cube.A), tol=1e-13, maxiter=60)
    assert_allclose(values, cube.eigenvalues()[:k], rtol=1e-13)


def test_ill_conditioned_mass():
    B, stiffness = rotated(np.geomspace(1e-11, 1, 90)), rotated(np.linspace(1, 4, 90), seed=1)
    assert_allclose(smallest(stiffness, B=B), 1 / la.eigvalsh(B, stiffness)[::-1][:4], rtol=1e-11)


@pytest.mark.parametrize("decades", [3, 6, 10])
def test_badly_scaled_mass(decades):
    masses = np.random.default_rng(0).permutation(np.logspace(-decades, decades, N))
    low = 1 / la.eigvalsh(np.diag(masses), A.toarray())[::-1]
    high = la.eigvalsh(A.toarray() / np.sqrt(np.outer(masses, masses)))[::-1]
    assert_allclose(smallest(A, B=diagonal(masses)), low[:4], rtol=1e-10)
    assert_allclose(smallest(A, B=diagonal(masses), largest=True), high[:4], rtol=1e-7)


@pytest.mark.parametrize("penalty", [1e8, 1e13])
def test_penalty_terms_do_not_pass_for_rounding(penalty):
    held = A + diagonal(penalty * (np.arange(N) < 12))
    exact = la.eigvalsh(A.toarray()[12:, 12:])[:4]
    assert_allclose([smallest(held), smallest(held, M=factorized(held))], [exact] * 2, rtol=1e-8)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("form", ["sparse", "operator"])
@pytest.mark.parametrize("kind", KINDS[1:])
def test_extreme_units(kind, form, scale, dtype):
    plain = known(kind, np.linspace(1, 4, 25))
    scaled = Known(kind, [(scale * c).astype(dtype) for c in plain.coeffs], plain.values)
    values = scaled.solve(None, form, k=2).eigenvalues
    assert_allclose(values, plain.values[:2], rtol=1e4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_extreme_eigenvalues(scale):
    assert_allclose(smallest(scale * A), scale * EXACT[:4], rtol=1e-12)
    assert_allclose(smallest(A, B=diagonal(np.full(N, scale))), EXACT[:4] / scale, rtol=1e-12)


@pytest.mark.parametrize("form", ["sparse", "operator"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_unreachable_tol_ends_soon(dtype, form):
    matrix, eps = FORMS[form](A.astype(dtype)), np.finfo(dtype).eps
    with pytest.warns(ConvergenceWarning, match="reachable accuracy"):
        result = lobpecg_pencil(matrix, None, k=4, tol=1e-25, largest=False, full_output=True)
    assert result.iterations < 120 and not result.converged.any()
    assert result.residual_norms.max() < 100 * eps
    assert_allclose(result.eigenvalues, EXACT[:4], atol=20 * eps)


def test_a_noisy_operator_stagnates_and_says_so():
    rng = np.random.default_rng(0)

    def noisy(block):
        return A @ block + 1e-8 * np.abs(block).max(axis=0) * rng.standard_normal(block.shape)

    with pytest.warns(ConvergenceWarning, match="reachable accuracy"):
        result = lobpecg_pencil(noisy, start(N, 2), tol=1e-13, largest=False, full_output=True)
    assert_allclose(result.eigenvalues, EXACT[:2], atol=1e-7)
    assert result.iterations < 150


@pytest.mark.parametrize("n", [10, 600])
@pytest.mark.parametrize("options", [{}, {"M": "auto"}, {"accelerate": False}, {"block_size": 2}])
def test_all_coefficients_are_the_identity(n, options):
    values, vectors = lobpecg_pencil(diagonal(np.ones(n)), None, k=3, **options)
    assert_allclose(values, np.ones(3))
    assert_allclose(vectors.T @ vectors, np.eye(3), atol=1e-14)
