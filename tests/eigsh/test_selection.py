"""Every way to ask for eigenvalues, against dense LAPACK, on spectra with repeated values."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import diagonal
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, splu
from spectra import WHICH, all_values, assert_pairs, assert_solves, dense, expected, matrix_free
from structures import beam, loose_parts, sheet

from scipy_polyeig import eigsh, gallery
from scipy_polyeig._driver import solves

pytestmark = pytest.mark.usefixtures("as_if_large")


@cache
def problem(has_mass, is_complex=False, side=12):
    """Three equal square sheets, so values have three copies or six. Zero lies among them."""
    K, M = (sp.block_diag([matrix] * 3, "csr") for matrix in sheet(side, side))
    M = M if has_mass else None
    A = K - 2.71 * (M if has_mass else diagonal(np.ones(K.shape[0])))
    exact = all_values(A, M)
    if is_complex:
        D = diagonal(np.exp(1j * np.arange(A.shape[0]) ** 2))
        A, M = D.conj() @ A @ D, D.conj() @ M @ D if has_mass else None
    return A, M, exact


def place(exact, where):
    distinct = np.unique(exact.round(9))
    return {
        None: None,
        "below": exact[0] - 0.01,
        "near the end": 0.7 * distinct[1] + 0.3 * distinct[2],
        "inside": 0.377,
        "above": exact[-1] + 0.01,
    }[where]


@pytest.fixture
def factorisations(monkeypatch):
    """Counts those of a shifted matrix."""
    calls, real = [], solves.lu
    monkeypatch.setattr(
        solves, "lu", lambda *given, **more: calls.append(1) or real(*given, **more)
    )
    monkeypatch.setattr(solves, "cholesky", calls.append)
    return calls


@pytest.mark.parametrize("which", WHICH)
@pytest.mark.parametrize("where", [None, "below", "near the end", "inside", "above"])
@pytest.mark.parametrize("has_mass", [False, True])
def test_every_which(which, where, has_mass):
    A, M, exact = problem(has_mass)
    assert_solves(A, M, exact, k=11, which=which, sigma=place(exact, where))


@pytest.mark.parametrize("which", WHICH[:4])
@pytest.mark.parametrize(("sigma", "has_mass"), [(None, False), (0.377, True)])
@pytest.mark.parametrize("form", ["complex", "dense", "matrix_free", "large"])
def test_every_form(which, sigma, has_mass, form):
    A, M, exact = problem(has_mass, form == "complex", 22 if form == "large" else 12)
    wrap = {"dense": dense, "matrix_free": matrix_free}.get(form, lambda matrix: matrix)
    assert_solves(A, M, exact, wrap, k=7, which=which, sigma=sigma)


@pytest.mark.parametrize("which", WHICH)
@pytest.mark.parametrize("sigma", [-0.9, 0.377])
@pytest.mark.parametrize("mode", ["buckling", "cayley"])
@pytest.mark.parametrize("has_inverse", [False, True])
def test_every_mode(which, sigma, mode, has_inverse):
    A, M, exact = problem(True)
    if mode == "buckling":
        A, M, exact = M, A, 1 / exact
    inverse = LinearOperator(A.shape, splu(sp.csc_matrix(A - sigma * M)).solve, dtype=float)
    extra = {"OPinv": inverse} if has_inverse else {}
    assert_solves(A, M, exact, extra=extra, k=7, which=which, sigma=sigma, mode=mode)


def test_opinv_alone_defines_the_problem():
    A, M, exact = problem(True)
    inverse = LinearOperator(A.shape, splu(sp.csc_matrix(A - 0.377 * M)).solve, dtype=float)
    no_products = LinearOperator(A.shape, lambda x: 1 / 0, dtype=float)
    values, vectors = eigsh(no_products, 7, M, 0.377, OPinv=inverse)
    assert_allclose(values, expected(exact, 7, 0.377), rtol=1e-12)
    assert_pairs(A, M, values, vectors)


@pytest.mark.parametrize("which", ["LM", "SA"])
def test_with_minv(which):
    A, M, exact = problem(True)
    inverse = LinearOperator(A.shape, splu(sp.csc_matrix(M)).solve, dtype=float)
    assert_solves(A, M, exact, matrix_free, extra={"Minv": inverse}, k=5, which=which)


@pytest.mark.parametrize("options", [{"sigma": 0}, {"which": "SM"}, {"sigma": 0, "which": "LA"}])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("wrap", [lambda matrix: matrix, matrix_free])
def test_a_singular_end(options, sign, wrap):
    K, M = loose_parts(9)
    options = options | {"which": "SA"} if sign < 0 and options.get("which") == "LA" else options
    values, vectors = eigsh(wrap(sign * K), 12, wrap(M), **options)
    assert_allclose(np.sort(sign * values), all_values(K, M)[:12], atol=1e-12)
    assert_pairs(sign * K, M, values, vectors)


def test_a_solid_is_not_factorised_at_all(factorisations, monkeypatch):
    monkeypatch.setattr("scipy_polyeig._driver.auto.cholesky", factorisations.append)
    example = gallery.laplacian(17, 18, 19)
    assert_allclose(eigsh(example.A, sigma=0)[0], example.eigenvalues()[:6], rtol=1e-12)
    assert not factorisations


@pytest.mark.parametrize("distance", [0, 1e-15, 1e-12, 1e-9, 1e-6, 1e-3])
@pytest.mark.parametrize("k", [2, 6, 20])
@pytest.mark.parametrize("has_mass", [False, True])
def test_a_sigma_that_is_an_eigenvalue(distance, k, has_mass):
    A, M, exact = problem(has_mass)
    assert_solves(A, M, exact, k=k, sigma=exact[200] + distance)


@pytest.mark.parametrize("copies", [1, 3, 9, 40])
@pytest.mark.parametrize("seed", range(3))
def test_an_exact_zero_inside(copies, seed):
    entries = np.r_[np.zeros(copies), np.arange(-200, 200).repeat(2) + 0.3]
    assert_solves(diagonal(entries), None, entries, extra={"rng": seed}, k=12, which="SM")


@pytest.mark.parametrize("copies", [2, 3, 5, 9])
@pytest.mark.parametrize("options", [{}, {"sigma": 0.01}, {"which": "BE"}])
@pytest.mark.parametrize("seed", range(3))
def test_no_copy_is_lost(copies, options, seed):
    entries = np.random.default_rng(seed).uniform(-1, 1, 150).repeat(copies)
    assert_solves(
        diagonal(entries), None, entries, matrix_free, extra={"rng": seed}, k=14, **options
    )


@pytest.mark.parametrize("has_mass", [False, True])
@pytest.mark.parametrize("sigma", [None, 0.0])
def test_ties_between_the_two_sides(has_mass, sigma):
    beside = sp.random(150, 150, 0.03, random_state=0) + diagonal(np.ones(150))
    A = sp.bmat([[None, beside], [beside.T, None]], "csr")
    M = 2 * diagonal(np.ones(300)) if has_mass else None
    values, vectors = eigsh(A, 5, M, sigma)
    right = expected(all_values(A, M), 5, sigma)
    assert_allclose(np.sort(np.abs(values)), np.sort(np.abs(right)), rtol=1e-10)
    assert_pairs(A, M, values, vectors)


@pytest.mark.parametrize("has_mass", [False, True])
@pytest.mark.parametrize("negative", [[0], [4], [1, 2, 3], [5, 6]])
def test_a_few_large_values_of_the_other_sign(has_mass, negative):
    entries, masses = 0.8 ** np.arange(500), np.linspace(1, 2, 500) ** has_mass
    entries[negative] *= -1
    assert_solves(
        diagonal(entries * masses), diagonal(masses) if has_mass else None, entries, matrix_free
    )


def test_a_band_edge_against_isolated_values():
    entries = np.r_[-1 - np.linspace(0, 1, 2000) ** 1.5, 0.2, 0.5, 1.0001, 3]
    assert_solves(diagonal(entries), None, entries, k=3, sigma=0.0)


@pytest.mark.parametrize("which", WHICH)
@pytest.mark.parametrize("sigma", [None, 0.377])
@pytest.mark.parametrize(("n", "k"), [(2, 1), (9, 8), (60, 59), (60, 35)])
def test_k_near_n(which, sigma, n, k):
    A, M = (matrix[:n, :n] for matrix in problem(True)[:2])
    assert_solves(A, M, all_values(A, M), k=k, which=which, sigma=sigma)


@pytest.mark.parametrize("which", WHICH)
@pytest.mark.parametrize("value", [0.0, 1.0])
def test_a_single_eigenvalue(which, value):
    A = diagonal(np.full(200, value))
    values, vectors = eigsh(A, which=which)
    assert_allclose(values, value, atol=1e-14)
    assert_allclose(vectors.T @ vectors, np.eye(6), atol=1e-13)


@pytest.mark.parametrize("sigma", [0.0, 4.321])
@pytest.mark.parametrize("rank", [12, 200])
@pytest.mark.parametrize("noise", [0.0, 1e-17])
def test_a_singular_mass(sigma, rank, noise):
    A, masses = gallery.laplacian(20, 23).A, np.zeros(460)
    masses[np.random.default_rng(0).permutation(460)[:rank]] = 1
    exact = 1 / la.eigvalsh(np.diag(masses), A.toarray())[-rank:]
    assert_solves(A, diagonal(masses + noise * np.cos(np.arange(460))), exact, sigma=sigma)


@pytest.mark.parametrize("rank", [12, 40, 200])
def test_a_singular_mass_without_zero_rows(rank):
    A, G = (
        gallery.laplacian(20, 23).A,
        sp.random(460, rank, 0.03, random_state=0) + sp.eye(460, rank),
    )
    M = sp.csr_array(G @ G.T)
    exact = 1 / la.eigvalsh(M.toarray(), A.toarray())[-rank:]
    assert_solves(A, M, exact, digits=10, k=10, sigma=1.001 * exact[rank // 5])


@pytest.mark.parametrize(("sigma", "first"), [(0, 1), (1.1e6, 9)])
@pytest.mark.parametrize("elements", [300, 333])
def test_a_beam_in_mixed_units(elements, sigma, first):
    K, M = beam(elements, 1e-3)
    exact = (np.pi * np.arange(first, first + 3)) ** 4
    assert_allclose(eigsh(K, 3, M, sigma)[0], exact, rtol=1e-6)


@pytest.mark.parametrize("is_complex", [False, True])
def test_inside_by_products_alone(is_complex, by_minres):
    A, M, exact = problem(True, is_complex, 6)
    assert_solves(A, M, exact, matrix_free, digits=10, k=4, sigma=0.377)


@pytest.mark.parametrize("options", [{}, {"which": "SA"}, {"sigma": 0.377}])
@pytest.mark.parametrize("wrap", [lambda matrix: matrix, dense, matrix_free])
def test_single_precision(options, wrap):
    A, _, exact = problem(False)
    assert_solves(A.astype(np.float32), None, exact, wrap, digits=5, **options)


@pytest.mark.parametrize("options", [{}, {"which": "SA"}])
def test_a_start_cannot_hide_a_value(options):
    entries = np.linspace(-2, 1, 1200)
    assert_solves(diagonal(entries), None, entries, extra={"v0": np.eye(1200)[1]}, k=1, **options)


def test_noisy_products_are_no_failure():
    entries, rng = np.linspace(1, 2, 400) ** 8, np.random.default_rng(0)

    def product(x):
        return entries * x.ravel() + 1e-10 * la.norm(x) * rng.standard_normal(400)

    values = eigsh(LinearOperator((400, 400), product, dtype=float), 3, which="LA")[0]
    assert_allclose(values, entries[-3:], rtol=1e-9)


def test_a_side_that_wraps_round_to_a_cluster_at_sigma():
    entries = np.r_[np.zeros(120), 1.1, -214]
    Q = la.qr(np.random.default_rng(0).standard_normal((122, 122)))[0]
    A = Q * entries @ Q.T
    A = (A + A.T) / 2
    solve = splu(sp.csc_matrix(A - 2e-10 * np.eye(122))).solve
    extra = {"OPinv": LinearOperator(A.shape, solve, dtype=float)}
    assert_solves(A, None, entries, extra=extra, k=5, which="LA", sigma=2e-10)
