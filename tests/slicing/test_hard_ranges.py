"""Seeded ranges and shifts with what makes factors and counts go wrong, against dense LAPACK."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import diagonal
from numpy.testing import assert_allclose
from structures import graph_laplacian, tied

from scipy_polyeig import ConvergenceWarning, eigsh, gallery, lobpecg_pencil, lobpecg_quadratic


def drawn(seed):
    """A grid, with some of: no diagonal, penalty rows, a hub and single precision."""
    rng = np.random.default_rng(seed)
    has_no_diagonal, has_penalties, has_hub, is_single = (seed >> bit & 1 for bit in range(4))
    A = gallery.laplacian(*rng.integers(12, 20, 2)).A.toarray()
    n = len(A)
    A -= 4 * has_no_diagonal * np.eye(n)
    if has_hub:
        A[0, 1:] = A[1:, 0] = -(2.0 ** rng.integers(-8, 1))
    is_held = has_penalties * (rng.random(n) < 0.1) * (np.arange(n) > 0) > 0
    exact = la.eigvalsh(A[~is_held][:, ~is_held])
    A += np.diag(rng.choice([1e15, 1e20, 1e30, -1e20]) * is_held)
    shift = float(rng.choice([1, 2, 3, 4, 6])) - 4 * has_no_diagonal
    return sp.csr_array(A.astype("f" if is_single else "d")), exact, shift


@pytest.mark.parametrize("seed", range(32))
def test_a_range_between_round_numbers(seed):
    A, exact, lower = drawn(seed)
    result = lobpecg_pencil(A, M="auto", subset_by_value=(lower, lower + 0.5), full_output=True)
    expected = exact[(lower < exact - 1e-11) & (exact - 1e-11 <= lower + 0.5)]
    assert_allclose(result.eigenvalues, expected, atol=1e3 * np.finfo(A.dtype).eps)
    assert result.certified


@pytest.mark.parametrize("seed", range(32))
def test_the_values_beside_a_round_shift(seed):
    A, exact, sigma = drawn(seed)
    distances = np.sort(abs(eigsh(A, 6, sigma=sigma)[0] - sigma))
    assert_allclose(distances, np.sort(abs(exact - sigma))[:6], atol=1e3 * np.finfo(A.dtype).eps)


@pytest.mark.parametrize("seed", range(3, 32, 4))
def test_the_end_that_faces_away_from_the_penalties_of_a_lattice(seed):
    A, exact, _ = drawn(seed)
    largest = bool(A.diagonal().sum() < 0)
    values = lobpecg_pencil(A, k=4, largest=largest)[0]
    assert_allclose(values, exact[:: -1 if largest else 1][:4], rtol=1e3 * np.finfo(A.dtype).eps)


@pytest.mark.parametrize(("n", "lower"), [(10_000, 0), (30_000, -1)])
def test_exact_entries_keep_the_ends_sharp_in_single_precision(n, lower):
    chain = gallery.laplacian(n)
    ends = lower, 1.02 * chain.eigenvalues()[20]
    result = lobpecg_pencil(chain.A.astype("f"), M="auto", subset_by_value=ends, full_output=True)
    assert_allclose(result.eigenvalues, chain.eigenvalues()[:21], rtol=1e-4)
    assert result.certified


def test_a_count_that_rounding_decides_is_not_certified():
    L = graph_laplacian(np.arange(499), np.arange(1, 500), 500)
    roots = diagonal(np.random.default_rng(0).uniform(1, 2, 500))
    with pytest.warns(ConvergenceWarning, match="count is not certain.*wider gaps"):
        ends = -1e-25, 1e-25  # around a value that is zero only to rounding
        result = lobpecg_pencil(roots @ L @ roots, M="auto", subset_by_value=ends, full_output=True)
    assert not result.certified


@pytest.mark.parametrize("M", [None, "auto"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_star_has_one_value_beside_its_null_space(M, sign):
    L = graph_laplacian(np.zeros(3000, int), np.arange(1, 3001), 3001)
    ends = (0, np.inf) if sign > 0 else (-np.inf, -1e-3)
    A = sp.csr_array(diagonal(L.diagonal()) - L)
    result = lobpecg_pencil(A, M=M, subset_by_value=ends, full_output=True)
    assert_allclose(result.eigenvalues, [sign * 3000**0.5])
    assert result.products["A"] < 3000


@pytest.mark.parametrize("seed", range(4))
def test_a_range_that_holds_the_null_space_of_a_sparse_graph(seed):
    """No count is sure near it, so the shifts stay well before the copies that are missing."""
    rows, columns = np.random.default_rng(seed).integers(900, size=(2, 700))
    L = graph_laplacian(rows, columns, 900)
    A = sp.csr_array(diagonal(L.diagonal()) - L) / 5
    exact = la.eigvalsh(A.toarray())
    result = lobpecg_pencil(A, M="auto", subset_by_value=(-0.11, 0), full_output=True)
    assert_allclose(result.eigenvalues, exact[(exact > -0.11) & (exact < 1e-12)], atol=1e-12)
    assert result.certified


@pytest.mark.parametrize("seed", range(3))
def test_a_tight_cluster_on_the_lower_end_is_not_taken_for_copies(seed):
    """Half of a part has the same value, so minors vanish and no count is sure nearby."""
    parts = [graph_laplacian(np.arange(n - 1), np.arange(1, n), n) for n in (22, 55)]
    own, between = (4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in (22, 55))
    gauge = diagonal(np.exp(7j * np.random.default_rng(0).random(1210)))
    A = gauge.conj() @ sp.kronsum(parts[0], 1e-9 * parts[1]) @ gauge
    exact = np.add.outer(own[14:16], 1e-9 * between).ravel()
    ends = exact[28], exact[58:60].mean()
    values = lobpecg_pencil(A, M="auto", subset_by_value=ends, rng=seed)[0]
    assert_allclose(values, exact[29:59], rtol=1e-13)


@pytest.mark.parametrize(("side", "place"), [(13, 30), *((14, place) for place in range(36, 48))])
def test_products_keep_both_copies_on_the_upper_end(side, place):
    grid = gallery.laplacian(side, side)
    damping = 300 * (0.5 + grid.eigenvalues()[::-1])
    exact = -(damping + np.sqrt(damping**2 - 4 * grid.eigenvalues()[::-1])) / 2
    B = 300 * (grid.A + diagonal(np.full(side**2, 0.5)))
    values = lobpecg_quadratic(None, B, grid.A, subset_by_value=(-np.inf, exact[place]))[0]
    assert_allclose(values, exact[exact < exact[place] + 1e-9], rtol=1e-12)


def test_a_range_within_the_last_digits_of_its_copies_is_empty():
    star = graph_laplacian(np.zeros(275, int), np.arange(275), 275) / 3
    ends = 1 / 3 - 4e-16, 1 / 3 - 1e-16
    assert not len(lobpecg_pencil(star, M="auto", subset_by_value=ends)[0])


def test_a_hub_is_no_reason_to_refuse_a_range():
    chain, n = gallery.laplacian(60_000), 60_000
    spokes = sp.csr_array(np.full((n, 1), 1e-6))
    A = sp.csr_array(sp.bmat([[chain.A, spokes], [spokes.T, diagonal([9.0])]]))
    exact = chain.eigenvalues()[20_000:20_006]
    ends = exact[:2].mean(), exact[-2:].mean()
    assert_allclose(lobpecg_pencil(A, M="auto", subset_by_value=ends)[0], exact[1:-1], rtol=1e-10)


@pytest.mark.parametrize("stiffness", [1e7, 1e9, 1e11])
def test_stiff_ties_raise_no_warning(stiffness):
    A, exact = tied(stiffness)
    atol = 10 / stiffness + 1e-15 * stiffness  # the give of the ties, and their rounding
    result = lobpecg_pencil(A, M="auto", k=6, largest=False, full_output=True)
    assert_allclose(result.eigenvalues, exact[:6], rtol=0, atol=atol)
    assert result.iterations < 20
    inside = lobpecg_pencil(A, M="auto", subset_by_value=(1, 1.3))[0]
    assert_allclose(inside, exact[(exact > 1) & (exact <= 1.3)], rtol=0, atol=atol)


@pytest.mark.parametrize("M", [None, "auto"])
@pytest.mark.parametrize("units", [-900, 900])
@pytest.mark.parametrize("scale", [1e-12, 1.0])
def test_an_end_that_is_an_eigenvalue_with_another_solvers_rounding(scale, units, M):
    """The value belongs to the range that the end closes, whichever way it was rounded."""
    grid = gallery.laplacian(19, 22)
    A, exact = scale * grid.A, scale * grid.eigenvalues()
    end = exact[-4] * (1 + units * np.finfo(float).eps)
    above = lobpecg_pencil(A, M=M, subset_by_value=(end, np.inf), full_output=True)
    assert_allclose(above.eigenvalues, exact[-3:], rtol=1e-12)
    below = lobpecg_pencil(
        A, M="auto", subset_by_value=(exact[-7:-5].mean(), end), full_output=True
    )
    assert_allclose(below.eigenvalues, exact[-6:-3], rtol=1e-12)
    assert below.certified
