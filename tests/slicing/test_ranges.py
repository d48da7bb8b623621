"""subset_by_value with M="auto", against closed forms and LAPACK."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import diagonal, known, rotated
from numpy import inf
from numpy.testing import assert_allclose, assert_array_equal
from spectra_in_ranges import KINDS, Whole, mixed
from structures import beam, graph_laplacian, loose_parts, sheet

from scipy_polyeig import NotDefiniteError, gallery, lobpecg_pencil, lobpecg_quadratic

pytestmark = pytest.mark.usefixtures("small_slices")


def grid(*sides):
    example = gallery.laplacian(*sides)
    return Whole([example.A, None], example.eigenvalues())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shares", [(0.1, 0.3), (0.4, 0.6), (0.7, 0.95)])
def test_either_type_and_across_the_gap(kind, shares, each_library):
    whole = Whole.net(kind, 9, 11)
    whole.check_range(*(whole.between(int(share * len(whole.values))) for share in shares))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("ends", [(-inf, inf), (-1e300, 1e300), (-1e6, 1e6)])
def test_the_whole_spectrum(kind, ends):
    Whole.net(kind, 5, 7).check_range(*ends)


@pytest.mark.parametrize("copies", [2, 3, 8, 9, 33, 100])
@pytest.mark.parametrize("width", [0, 1e-13, 1e-9, 1e-5])
def test_copies_and_clusters(copies, width):
    rng = np.random.default_rng(copies)
    clusters = np.repeat([3.0, 4.0, 5.0], copies) + width * rng.random(3 * copies)
    whole = mixed(np.r_[clusters, rng.uniform(0, 10, 150)], copies, is_complex=copies % 2)
    whole.check_range(2.5, 5.5)


@pytest.mark.parametrize("kind", ["indefinite", "free", "gyroscopic", "overdamped"])
@pytest.mark.parametrize("copies", [2, 30])
def test_copies_of_both_types(kind, copies):
    whole = Whole.of(kind, *(sp.csr_array(sp.block_diag([m] * copies)) for m in sheet(2, 3)))
    middle = len(whole.values) // 2
    whole.check_range(whole.between(middle - 2 * copies), whole.between(middle + 2 * copies))


@pytest.mark.parametrize("kind", KINDS)
def test_ends_on_eigenvalues_share_nothing_and_lose_nothing(kind):
    whole = Whole.net(kind, 8, 8)
    ends = whole.values[[3, 20, 41, -5]]
    parts = [whole.check_range(*pair).eigenvalues for pair in zip([-inf, *ends], [*ends, inf])]
    assert_allclose(np.concatenate(parts), whole.values, atol=1e-10)


@pytest.mark.parametrize("ends", [(3.5, 4), (4, 4.5), (4 - 1e-9, 4)])
def test_an_end_on_many_copies_where_the_diagonal_vanishes(ends, each_library):
    grid(20, 20).check_range(*ends)


def test_a_range_that_is_all_copies():
    star = graph_laplacian(np.zeros(275, int), np.arange(275), 275)
    Whole([star, None], np.r_[0, np.ones(273), 275]).check_range(0.2, 1)


@pytest.mark.parametrize("ends", [(0, 0.7), (-1, 0), (-inf, 0.7)])
def test_an_end_on_rigid_modes(ends):
    Whole.of("pencil", *loose_parts(12, decades=1)).check_range(*ends)


def test_a_large_null_space_at_the_lower_end_is_not_computed():
    whole = mixed(np.r_[np.zeros(3000), np.arange(1.0, 41)])
    result = whole.solve(subset_by_value=(0, 20.5))
    whole.check(result, np.arange(1.0, 21))
    assert result.products["M"] < 1000


@pytest.mark.parametrize("ends", [(-5, -1), (9, inf), (0.5, 0.5 + 1e-9)])
def test_an_empty_range(ends):
    result = grid(9, 10).check_range(*ends)
    assert result.eigenvectors.shape == (90, 0) and "0 of 0" in repr(result)


def test_a_range_within_the_gap_is_empty():
    assert not len(Whole.net("gyroscopic", 4, 5).check_range(-0.5, 0.5).eigenvalues)


@pytest.mark.parametrize("seed", range(4))
def test_graphs_with_no_diagonal(seed, each_library):
    L = graph_laplacian(*np.random.default_rng(seed).integers(200, size=(2, 260)), 200)
    A = sp.csr_array(diagonal(L.diagonal()) - L)
    whole = Whole([A, None], la.eigvalsh(A.toarray()))
    for ends in [(-0.3, 0.3), (0, 1), (-1, 0)]:
        whole.check_range(*ends)


@pytest.mark.parametrize("ends", [(1.0, 3.0), (2.0, inf), (-inf, inf)])
def test_unknowns_without_mass(ends):
    K = gallery.laplacian(9, 11).A
    M = diagonal(1.0 * (np.random.default_rng(0).random(99) < 0.5))
    values = 1 / la.eigvalsh(M.toarray(), K.toarray())[-int(M.sum()) :]
    Whole([K, M], values).check_range(*ends)


def test_constraints_by_multipliers(each_library):
    K, M = sheet(9, 10)
    C = sp.csr_array(sp.eye(90, format="csr")[:20] - sp.eye(90, format="csr")[50:70])
    Z = la.null_space(C.toarray())
    matrices = sp.bmat([[K, C.T], [C, None]]), sp.block_diag([M, sp.csr_array((20, 20))])
    whole = Whole([*map(sp.csr_array, matrices)], la.eigvalsh(Z.T @ (K @ Z), Z.T @ (M @ Z)))
    whole.check_range(1.0, 6.0)


@pytest.mark.parametrize("kind", ["standard", "definite", "indefinite", "singular", "quadratic"])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32])
def test_dense_arrays(kind, dtype):
    problem = known(kind, np.r_[np.arange(1.0, 31), 7, 7], dtype=dtype)
    result = problem.solve(None, M="auto", subset_by_value=(4.5, 20.5))
    assert_allclose(result.eigenvalues, problem.values[4:22], rtol=300 * np.finfo(dtype).eps)
    assert result.certified and result.eigenvectors.dtype == dtype


@pytest.mark.parametrize("n", [1, 2, 3, 9])
def test_tiny_problems(n):
    values = np.arange(n) // 2 + 1.0
    Whole([rotated(values), None], values).check_range(0, 4)


@pytest.mark.parametrize("kind", ["pencil", "indefinite", "gyroscopic"])
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_units_do_not_matter(kind, scale):
    whole = Whole.net(kind, 7, 9)
    D = diagonal(10 ** np.random.default_rng(0).uniform(-5, 5, whole.matrices[0].shape[0]))
    powers = [1, 0] if len(whole.matrices) == 2 else [0, 1, 2]
    scaled = Whole([scale**p * D @ m @ D for p, m in zip(powers, whole.matrices)], whole.values)
    lower, upper = whole.between(20), whole.between(55)
    result = scaled.solve(subset_by_value=(scale * lower, scale * upper))
    expected = whole.values[(lower < whole.values) & (whole.values < upper)]
    assert_allclose(result.eigenvalues / scale, expected, rtol=1e-11)
    assert result.certified


def test_values_of_many_magnitudes_keep_their_digits():
    values = np.logspace(-14, 0, 80)
    found = lobpecg_pencil(diagonal(values), M="auto", subset_by_value=(0, 2))[0]
    assert_allclose(found, values, rtol=1e-9)


def test_penalties():
    K, M = sheet(9, 10)
    held = np.arange(90) < 10
    values = la.eigvalsh(K[10:, 10:].toarray(), M[10:, 10:].toarray())
    Whole([K + diagonal(1e22 * held), M], values).check_range(0, 4)


def test_the_first_mode_of_a_stiff_beam_is_not_taken_for_zero():
    K, M = beam(900, 1.0)
    result = lobpecg_pencil(K, B=M, M="auto", subset_by_value=(0, 1e6), full_output=True)
    assert_allclose(result.eigenvalues, (np.pi * np.arange(1, 11)) ** 4, rtol=1e-4)


def test_scattered_unknowns_come_back_in_their_own_order():
    whole, order = grid(101, 103), np.random.default_rng(0).permutation(101 * 103)
    whole.given_as(lambda matrix: matrix[order][:, order]).check_range(0.1, 0.11)


def test_the_same_call_gives_the_same_bits_and_spoils_nothing():
    whole = Whole.net("indefinite")
    before = [matrix.data.copy() for matrix in whole.matrices]
    first, second = (whole.solve(subset_by_value=(-1, 1.5)) for _ in range(2))
    assert_array_equal(first.eigenvectors, second.eigenvectors)
    for matrix, data in zip(whole.matrices, before):
        assert_array_equal(matrix.data, data)


def test_problems_that_are_not_definite_are_refused():
    signs = diagonal(np.resize([1.0, -1.0], 20))
    with pytest.raises(NotDefiniteError, match="not definite"):
        lobpecg_pencil(np.eye(20)[::-1], B=signs, M="auto", subset_by_value=(-1, 1))
    K, M = sheet(4, 5)
    with pytest.raises(NotDefiniteError, match="not hyperbolic"):
        lobpecg_quadratic(M, 3 * M, K + M, M="auto", subset_by_value=(-1, 1))
    with pytest.raises(NotDefiniteError, match="leading coefficient"):
        lobpecg_quadratic(K - M, M, -K - M, M="auto", subset_by_value=(-1, 1))


def test_a_shared_null_vector_is_refused():
    A, B = diagonal(np.arange(9.0)), diagonal(np.sign(np.arange(9.0)))
    with pytest.raises(ValueError, match="share a null vector"):
        lobpecg_pencil(A, B=B, M="auto", subset_by_value=(0.5, 3.5))
