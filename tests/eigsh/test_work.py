"""No call may take far more products or solves than SciPy's."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from helpers import Counted, diagonal, hermitian_part, start
from numpy.testing import assert_allclose
from spectra import matrix_free
from structures import sheet

from scipy_polyeig import eigsh, gallery


def inverse_of(matrix):
    solve = sla.splu(sp.csc_array(matrix)).solve
    return Counted(sla.LinearOperator(matrix.shape, solve, dtype=float))


def work_of_both(counter, exact, *arguments, rtol=1e-9, **options):
    counts = []
    for solver in (eigsh, sla.eigsh):
        before, values = counter.columns, solver(*arguments, **options)[0]
        counts.append(counter.columns - before)
        if solver is eigsh:
            assert_allclose(values, exact, rtol=rtol)
    return counts


@pytest.mark.parametrize(("grid", "k"), [((30, 37), 6), ((30, 30), 6), ((8, 9, 10), 50)])
def test_a_given_inverse(grid, k):
    example = gallery.laplacian(*grid)
    inverse = inverse_of(example.A)
    ours, theirs = work_of_both(
        inverse, example.eigenvalues()[:k], example.A, k, sigma=0, OPinv=inverse
    )
    assert ours <= 2 * theirs


def test_the_largest_magnitudes_with_a_stiff_m():
    chain = gallery.finite_element_pencil(1000)
    A, exact = Counted(chain.B), 1 / chain.eigenvalues()[2::-1]
    ours, theirs = work_of_both(A, exact, A, 3, chain.A, Minv=inverse_of(chain.A))
    assert ours <= 1.5 * theirs


@pytest.mark.parametrize(
    ("options", "share"), [({"tol": 1e-3, "ncv": 4}, 1.5), ({"tol": 1e-10}, 1.2)]
)
def test_a_good_start_pays_as_in_scipy(options, share):
    entries = np.linspace(0, 1, 2000) ** 0.5 - 3
    entries[0] -= 0.2
    A, v0 = Counted(diagonal(entries)), np.eye(2000)[0] + 2e-5 * start(2000, 1)[:, 0]
    ours, theirs = work_of_both(
        A, entries[:1], A, 1, which="SA", v0=v0, rtol=options["tol"], **options
    )
    assert ours <= share * theirs


@pytest.mark.parametrize("options", [{}, {"sigma": 1.0, "mode": "cayley", "which": "SM"}])
def test_buckling_leaves_the_far_end_alone(options, eigsh_work):
    G = gallery.laplacian(20, 23).A
    K, exact = 100 * G @ G, -0.01 / gallery.laplacian(20, 23).eigenvalues()[:4]
    assert_allclose(eigsh(-G, 4, K, **options)[0], exact, rtol=1e-9)
    assert eigsh_work.methods == ("lanczos",) and eigsh_work.steps < 80


@pytest.mark.parametrize("sigma", [1e-3, 1e-7, 1e-12])
def test_a_large_null_space_is_passed_over(sigma, eigsh_work):
    """The edges of a grid, of whose spectrum a third is zero."""
    links = sp.triu(sheet(30, 33)[0], 1).tocoo()
    rows, ones = np.arange(links.nnz), np.ones(links.nnz)
    incidence = sp.csr_array((np.r_[ones, -ones], (np.r_[rows, rows], np.r_[links.row, links.col])))
    exact = la.eigvalsh((incidence.T @ incidence).toarray())[1:6]
    values, _ = eigsh(incidence @ incidence.T, 5, sigma=sigma, which="LA")
    assert_allclose(values, exact, rtol=1e-9)
    assert eigsh_work.methods == ("lanczos",) and eigsh_work.steps < 600


def test_a_slow_end_gives_way_to_a_factorisation(eigsh_work):
    chain = gallery.laplacian(20_000)
    assert_allclose(eigsh(chain.A, 3, which="SA")[0], chain.eigenvalues()[:3], rtol=1e-7)
    assert eigsh_work.steps < 300


@pytest.mark.parametrize("outlier", [1e6, 3e8])
def test_a_locked_outlier_does_not_send_a_zero_eigenvalue_to_another_method(outlier, eigsh_work):
    grid = gallery.laplacian(23, 27)
    exact = grid.eigenvalues() - grid.eigenvalues()[0]
    lowered = grid.A - diagonal(np.full(len(exact), grid.eigenvalues()[0]))
    A = sp.block_diag([lowered, [[outlier]]], "csr")
    values, _ = eigsh(matrix_free(A), 4, which="SA")
    assert_allclose(values, exact[:4], atol=1e-11)
    assert eigsh_work.methods == ("lanczos",) and eigsh_work.steps < len(exact)


def random_graph_pencil(block_size):
    """A fills in under any ordering, M does not, and both are ill conditioned."""
    n, rng = 1200, np.random.default_rng(0)
    links = sp.csr_array((rng.standard_normal(4 * n), rng.integers(n, size=(2, 4 * n))), (n, n))
    links = links + links.T
    core = links + diagonal(abs(links) @ np.ones(n) + rng.random(n))
    if block_size:
        block = sp.csr_array(gallery.laplacian(block_size).A.toarray() + 0.05)
        root = sp.block_diag([block] * (n // block_size))
    else:
        root = gallery.laplacian(n).A + diagonal(np.full(n, 0.1))
    A, M = (hermitian_part(sp.csr_array(part)) for part in (root @ core @ root, root @ root))
    return A, M, la.eigvalsh(core.toarray())


@pytest.mark.parametrize("block_size", [None, 4])
@pytest.mark.parametrize("which", ["LM", "LA", "SA", "BE", "SM"])
def test_a_cheap_m_is_factorised_whatever_the_graph_of_a(which, block_size, eigsh_work):
    A, M, exact = random_graph_pencil(block_size)
    low = {"SA": 4, "SM": 4, "BE": 2}.get(which, 0)
    values, _ = eigsh(A, 4, M, which=which)
    assert_allclose(values, np.r_[exact[:low], exact[len(exact) - 4 + low :]], rtol=1e-9)
    assert eigsh_work.methods == ("lanczos",)
