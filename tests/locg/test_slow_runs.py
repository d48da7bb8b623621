"""Runs that are slow or stuck: the remedies, and the warning if none is left."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import Counted, diagonal, start
from numpy.testing import assert_allclose
from structures import DEGREES, Structure, graph_laplacian, sheet

from scipy_polyeig import ConvergenceWarning, gallery, lobpecg_pencil
from scipy_polyeig.preconditioners import factorized


def composite(side):
    """Links of two very different strengths, which no polynomial or scaling mends."""
    rng, K = np.random.default_rng(0), sp.triu(sheet(side, side)[0], 1).tocoo()
    strong = rng.random(K.nnz) < 0.4
    links = (graph_laplacian(K.row[s], K.col[s], side**2) for s in (strong, ~strong))
    return 1e6 * next(links) + next(links) + diagonal(np.full(side**2, 0.01))


@pytest.mark.parametrize("wrap", [sp.csr_array, Counted])
@pytest.mark.parametrize("degree", DEGREES)
def test_a_small_hard_problem_is_searched_whole(degree, wrap):
    problem = Structure.of(degree, composite(13), diagonal(np.linspace(1, 2, 169)))
    result = problem.solve(wrap=wrap, k=4, maxiter=250)
    assert_allclose(result.eigenvalues, problem.values[:4], atol=1e-8)
    assert "dense" in result.methods[1:]


def test_the_whole_space_comes_through_few_columns_at_a_time_and_respects_y():
    A, widths = composite(15), []
    exact, vectors = la.eigh(A.toarray())
    result = lobpecg_pencil(
        lambda block: widths.append(block.shape[1]) or A @ block,
        start(225, 3),
        Y=vectors[:, :2],
        largest=False,
        full_output=True,
    )
    assert_allclose(result.eigenvalues, exact[2:5], atol=1e-8)
    assert max(widths) < 10 and result.products["A"] < 4 * 225


@pytest.mark.parametrize("options", [{"accelerate": False}, {"block_size": 6}])
def test_the_whole_space_is_not_searched_against_the_users_will(options):
    B = diagonal(np.linspace(1, 2, 225))
    with pytest.warns(ConvergenceWarning):
        lobpecg_pencil(Counted(composite(15)), None, B, k=4, largest=False, maxiter=80, **options)


def test_an_easy_problem_is_not_searched_whole():
    A = Counted(diagonal(1 / np.arange(1.0, 301)))
    assert_allclose(lobpecg_pencil(A, None, k=3)[0], [1, 1 / 2, 1 / 3])
    assert A.columns < 150


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({}, "preconditioner M helps most.*block_size"),
        ({"M": diagonal(np.linspace(1, 3, 4900))}, "A better M"),
        ({"M": diagonal(np.zeros(4900))}, "M was dropped"),
    ],
)
def test_a_large_slow_run_says_what_would_help(options, advice):
    with pytest.warns(ConvergenceWarning, match=advice) as caught:
        lobpecg_pencil(Counted(composite(70)), None, k=2, largest=False, maxiter=25, **options)
    assert "Hermitian" not in str(caught[0].message)


def test_only_an_inexact_operator_is_blamed():
    A = gallery.laplacian(200).A + 1e-8 * sp.eye(200, k=3)
    with pytest.warns(ConvergenceWarning, match="inexact or not Hermitian"):
        lobpecg_pencil(Counted(A), None, k=2, tol=1e-13)


def test_a_preconditioner_that_stalls_near_the_end_is_dropped():
    grid, blind = gallery.laplacian(70, 71), start(4970, 1)
    exact, blind = factorized(grid.A), blind / la.norm(blind)

    def M(block):
        solved = exact @ block
        return solved - blind @ (blind.T @ solved)

    values, _ = lobpecg_pencil(grid.A, None, M=M, k=3, largest=False, maxiter=100)
    assert_allclose(values, grid.eigenvalues()[:3], rtol=1e-11)


def test_an_unresolved_cluster_is_reported_with_a_way_out():
    rng = np.random.default_rng(0)
    A = diagonal(np.r_[1 + 1e-9 * rng.random(200), rng.uniform(2, 3, 4800)])
    with pytest.warns(ConvergenceWarning, match="pass rtol"):
        lobpecg_pencil(A, None, k=3, largest=False, maxiter=20)
    assert_allclose(lobpecg_pencil(A, None, k=3, largest=False, rtol=1e-8)[0], 1, rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"k": 150_000}, "k"),
        ({"k": 400_000}, "k"),
        ({"k": 300_000, "block_size": 8}, "k"),
        ({"k": 2, "block_size": 10**9}, "block_size"),
        ({"k": 20, "m_e": 10**5}, "m_e"),
    ],
)
def test_a_request_that_cannot_fit_is_refused_at_once(options, name):
    A = Counted(diagonal(np.arange(1e6)))
    with pytest.raises(MemoryError, match=rf"needs at least [\d,.]+ GB.*Lower {name},"):
        lobpecg_pencil(A, None, **options)
    assert A.columns <= 2


@pytest.mark.parametrize("options", [{"block_size": 10**9}, {"m_e": 10**9}])
def test_sizes_beyond_a_small_problem_are_harmless(options):
    chain = gallery.laplacian(30)
    assert_allclose(lobpecg_pencil(chain.A, None, k=2, **options)[0], chain.eigenvalues()[:-3:-1])


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("split", [1e-12, 1e-8])
def test_a_block_inside_a_tight_cluster_widens(split):
    A = sp.kronsum(gallery.laplacian(7, 8).A, diagonal(split * np.arange(30)), "csr")
    values, _ = lobpecg_pencil(A, k=3, largest=False, rtol=1e-14, maxiter=150)
    exact = gallery.laplacian(7, 8).eigenvalues()[0] + split * np.arange(3)
    assert_allclose(values, exact, rtol=0, atol=split / 10)


@pytest.mark.parametrize("wrap", [sp.csr_array, Counted])
@pytest.mark.parametrize("error", [3e-8, 1e-6])
def test_slight_asymmetry_is_solved_to_the_accuracy_that_it_leaves(error, wrap):
    A = gallery.laplacian(30, 37).A
    A.data *= 1 + error * np.random.default_rng(0).standard_normal(A.nnz)
    exact = la.eigvalsh((A + A.T).toarray() / 2)[:4]
    assert_allclose(lobpecg_pencil(wrap(A), k=4, largest=False)[0], exact, rtol=0, atol=error)


def test_a_tiny_problem_iterates_only_for_those_who_watch():
    chain, options = gallery.laplacian(100), {"k": 2, "maxiter": 0, "tol": 1e-12}
    assert_allclose(lobpecg_pencil(chain.A, **options)[0], chain.eigenvalues()[:-3:-1])
    with pytest.warns(ConvergenceWarning):
        assert lobpecg_pencil(chain.A, full_output=True, **options).iterations == 1


@pytest.mark.usefixtures("as_if_large")
def test_wanted_values_in_a_cluster_below_the_tolerance_are_its_first():
    split, sheet = 3e-12, gallery.laplacian(7, 8)
    A = sp.kronsum(sheet.A, diagonal(split * np.arange(30)), "csr")
    values, _ = lobpecg_pencil(Counted(A), k=8, largest=False)
    assert_allclose(values, sheet.eigenvalues()[0] + split * np.arange(8), rtol=0, atol=split)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("outlier", [1e4, 1e6])
@pytest.mark.parametrize("rtol", [1e-12, None])
def test_an_outlier_does_not_keep_the_filter_from_a_matrix_free_pencil(outlier, rtol):
    sheet = gallery.laplacian(30, 45)
    units = diagonal(3.0 ** np.random.default_rng(0).integers(-1, 2, 1351))
    A = units @ sp.block_diag([sheet.A, [[outlier]]], "csr") @ units
    values, _ = lobpecg_pencil(Counted(A), B=Counted(units @ units), k=10, rtol=rtol, maxiter=70)
    assert_allclose(values, [outlier, *sheet.eigenvalues()[:-10:-1]], rtol=1e-11)


@pytest.mark.parametrize("seed", [1, 3])
def test_a_steep_filter_does_not_drown_the_last_pair_of_a_block(seed):
    data = start(5000, 420, seed)
    A = data.T @ data
    values, _ = lobpecg_pencil(A, data[:420, :40], block_size=40, maxiter=150)
    assert_allclose(values, la.eigvalsh(A)[::-1][:40], rtol=1e-11)


def test_a_check_that_would_cost_more_than_the_whole_space_gives_way_to_it():
    """Values that trail off into rounding leave conjugate gradients no gap to work with."""
    L, X = gallery.laplacian(500).A, np.sin(np.pi * np.arange(1, 501) / 501)
    result = lobpecg_pencil(
        L @ L @ L @ L, X + 1e-9 * start(500, 1)[:, 0], largest=False, full_output=True
    )
    assert_allclose(result.eigenvalues, 0, atol=1e-12)
    assert result.products["A"] < 150_000  # the check alone would take nearly 300,000
