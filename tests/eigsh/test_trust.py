"""Inputs on which a norm, a moved shift or a declared type is a poor guide."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import diagonal, rotated, start
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator
from spectra import assert_pairs, expected, matrix_free

from scipy_polyeig import eigsh, gallery, lobpecg_pencil

SAMPLES = start(600, 200)
GRID = gallery.laplacian(23, 27)
SOLVERS = {
    "eigsh": lambda A, one: eigsh(A, 6),
    "eigsh with M": lambda A, one: eigsh(A, 6, one),
    "pencil": lambda A, one: lobpecg_pencil(A, k=6),
    "pencil with B": lambda A, one: lobpecg_pencil(A, B=one, k=6),
    "pencil with M": lambda A, one: lobpecg_pencil(A, M=one, k=6),
    "LOCG": lambda A, one: lobpecg_pencil(A, k=6, block_size=8),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("data", "rtol"),
    [((SAMPLES + 100).astype("f"), 2e-5), (SAMPLES * np.r_[1e7, np.ones(199)], 1e-11)],
    ids=["uncentred", "one huge feature"],
)
def test_values_below_an_outlier(data, rtol, solver):
    gram = LinearOperator((200, 200), lambda x: data.T @ (data @ x), dtype=data.dtype)
    values, _ = SOLVERS[solver](gram, matrix_free(np.eye(200, dtype=data.dtype)))
    assert_allclose(np.sort(values)[::-1], la.svdvals(data.astype(float))[:6] ** 2, rtol=rtol)


@pytest.mark.parametrize(
    "options", [{"sigma": 0.05, "which": "LA"}, {"sigma": 1.0}, {"which": "SA"}]
)
@pytest.mark.parametrize("penalty", [1e12, 1e30])
def test_penalty_rows(penalty, options):
    edge = np.pad(np.zeros((21, 25)), 1, constant_values=penalty).ravel()
    A = sp.kronsum(*(gallery.laplacian(m).A for m in (27, 23))) + diagonal(edge)
    exact = expected(gallery.laplacian(21, 25).eigenvalues(), 3, **options)
    assert_allclose(eigsh(A, 3, **options)[0], exact, rtol=1e-9)


@pytest.mark.parametrize("sigma", [2, 4.00001, 6])
@pytest.mark.parametrize("penalty", [1e15, 1e30])
def test_penalty_rows_where_leading_minors_vanish(penalty, sigma):
    edge = np.pad(np.zeros((70, 78)), 1, constant_values=penalty).ravel()
    A = sp.kronsum(*(gallery.laplacian(m).A for m in (80, 72))) + diagonal(edge)
    exact = expected(gallery.laplacian(70, 78).eigenvalues(), 6, sigma)
    assert_allclose(eigsh(A, 6, sigma=sigma)[0], exact, rtol=1e-12)


@pytest.mark.parametrize("wrap", [sp.csr_array, matrix_free])
def test_the_side_of_sigma_in_single_precision(wrap):
    example = gallery.laplacian(12, 13, 14)
    A, exact = (example.A + 100 * diagonal(np.ones(2184))).astype("f"), 100 + example.eigenvalues()
    assert_allclose(eigsh(wrap(A), 2, sigma=exact[0] + 5e-4, which="LA")[0], exact[1:3], rtol=1e-6)


@pytest.mark.parametrize("which", ["LM", "LA", "SA"])
def test_a_shift_that_stands_off_changes_no_rank(which, by_minres):
    entries = np.r_[np.linspace(1, 2, 40), 3 + 4e-5 * np.arange(-5, 6), np.linspace(4, 5, 40)]
    values, _ = eigsh(matrix_free(diagonal(entries).astype("f")), 2, sigma=3.00001, which=which)
    assert_allclose(values, expected(entries, 2, 3.00001, which), rtol=3e-6)


@pytest.mark.parametrize("sites", [30, 60, 200])
@pytest.mark.usefixtures("at_any_size")
def test_zero_modes_far_below_rounding(sites):
    step = sp.eye(sites, k=1)
    normal, pairing = -0.5 * sp.eye(sites) - step - step.T, step - step.T
    H = sp.csr_array(sp.bmat([[normal, pairing], [-pairing, -normal]]))
    values, vectors = eigsh(H, 6, sigma=0)
    assert_allclose(np.sort(abs(values)), np.sort(abs(la.eigvalsh(H.toarray())))[:6], atol=1e-12)
    assert_pairs(H, None, values, vectors)


def test_the_zero_matrix_with_a_shift():
    assert_allclose(eigsh(sp.csr_array((4, 4)), 2, sigma=1.0)[0], 0, atol=1e-14)


MAY_BE_NAMED = pytest.mark.filterwarnings("ignore:A is not Hermitian")


@pytest.mark.parametrize("options", [{"which": "SA"}, {"sigma": 0}, {"sigma": 1.0}, {}])
@pytest.mark.parametrize(
    ("error", "tol"), [(3e-8, 0), (1e-6, 0), pytest.param(1e-4, 1e-2, marks=MAY_BE_NAMED)]
)
@pytest.mark.parametrize("has_mass", [False, True])
def test_slight_asymmetry(has_mass, error, tol, options):
    A = GRID.A.copy()
    A.data *= 1 + error * start(A.nnz, 1)[:, 0]
    M = gallery.finite_element_pencil(23, 27).B if has_mass else None
    exact = la.eigvalsh((A + A.T).toarray() / 2, M.toarray() if has_mass else None)
    values, _ = eigsh(A, 4, M, tol=tol, **options)
    assert_allclose(values, expected(exact, 4, **options), rtol=tol, atol=10 * error)


@pytest.mark.parametrize("options", [{}, {"tol": 0.5}, {"sigma": 0.0}, {"which": "SM"}])
@pytest.mark.parametrize("wrap", [sp.csr_array, matrix_free, lambda matrix: matrix.toarray()])
@pytest.mark.parametrize("matrix", [sp.triu(GRID.A), sp.triu(GRID.A) - sp.tril(GRID.A)])
def test_gross_asymmetry_is_refused(matrix, wrap, options):
    with pytest.raises(ValueError, match="A is not Hermitian"):
        eigsh(wrap(matrix), 3, **options)


@pytest.mark.parametrize(
    ("options", "end"),
    [
        ({"which": "SR"}, slice(2)),
        ({"which": "LR"}, slice(-2, None)),
        ({"mode": None}, slice(-2, None)),
        ({"v0": start(1, 621)}, slice(-2, None)),
        ({"v0": np.zeros(621)}, slice(-2, None)),
        ({"maxiter": 621 / 2}, slice(-2, None)),
    ],
)
def test_arguments_that_scipy_takes(options, end):
    values, _ = eigsh(GRID.A.astype(complex), 2, **options)
    assert_allclose(np.sort(values), GRID.eigenvalues()[end], rtol=1e-12)


def test_an_array_of_pydata_sparse_is_factorised():
    array = SimpleNamespace(shape=GRID.A.shape, to_scipy_sparse=GRID.A.tocoo)
    assert_allclose(eigsh(array, 3, sigma=3.3)[0], expected(GRID.eigenvalues(), 3, 3.3))


@pytest.mark.parametrize("flux", [0.0, 0.3])
@pytest.mark.parametrize("options", [{"which": "SA"}, {"sigma": 9.1}])
def test_an_operator_that_is_declared_real_is_complex_only_if_it_must_be(options, flux):
    symbol = 2 - 2 * np.cos(2 * np.pi * np.arange(64) / 64 + flux)

    def matvec(x):
        return np.fft.ifft(symbol * np.fft.fft(x)) + np.arange(64) * x

    values, vectors = eigsh(LinearOperator((64, 64), matvec, dtype=float), 3, **options)
    exact = la.eigvalsh(np.array([matvec(x) for x in np.eye(64)]).T)
    assert_allclose(values, expected(exact, 3, **options), rtol=1e-11)
    assert np.iscomplexobj(vectors) == bool(flux)


@pytest.mark.skipif(np.finfo(np.longdouble).precision < 18, reason="needs extended precision")
@pytest.mark.parametrize("seed", range(5))
def test_a_zero_eigenvalue_is_far_below_the_rounding_of_the_norm(seed):
    links = sp.random(800, 800, 0.01, random_state=seed, data_rvs=np.ones)
    laplacian = sp.csgraph.laplacian(links + links.T).tocsr()
    assert abs(eigsh(laplacian, 1, which="SA")[0][0]) < 1e-17


@pytest.mark.parametrize("wrap", [sp.csr_array, matrix_free])
@pytest.mark.parametrize("outlier", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("n", [301, 402, 503])
def test_an_outlier_beside_a_nearly_real_matrix_is_returned_once(n, outlier, wrap):
    # Its vector is real, so what the later columns regain of it may be purely imaginary.
    forward = np.exp(1e-3j) * sp.csr_array(np.roll(np.eye(n), 1, axis=1))
    A = sp.block_diag([forward + forward.conj().T, [[outlier]]], "csr")
    exact = np.append(2 * np.cos(2 * np.pi * np.arange(n) / n + 1e-3), outlier)
    values, _ = eigsh(wrap(A), 4, which="LA")
    assert_allclose(np.sort(values), np.sort(exact)[-4:], rtol=1e-9)


@pytest.mark.parametrize("form", [sp.csr_array, matrix_free])
@pytest.mark.parametrize("least_mass", [1e-6, 1e-9])
@pytest.mark.parametrize("which", ["SA", "SM"])
def test_the_low_values_beside_an_ill_conditioned_m(which, least_mass, form):
    """Lanczos's recurrence converges here to values that are not even near the eigenvalues."""
    n, rng = 1000, np.random.default_rng(0)
    links = sp.csr_array((rng.standard_normal(6 * n), rng.integers(n, size=(2, 6 * n))), (n, n))
    links = links + links.T
    A = sp.csr_array(links + diagonal(abs(links) @ np.ones(n) + rng.random(n)))
    blocks = [sp.csr_array(rotated(np.array([least_mass, 1, 2, 4]), j)) for j in range(n // 4)]
    M = sp.csr_array(sp.block_diag(blocks))
    exact = 1 / la.eigvalsh(M.toarray(), A.toarray())[:-5:-1]
    assert_allclose(eigsh(form(A), 4, M, which=which)[0], exact, rtol=1e-11)
