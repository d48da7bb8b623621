"""Behind matrix-free operators, no eigenvalue may be lost: not a copy, and not one that X lacks."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import KINDS, Counted, diagonal, start
from hidden import Hidden, heisenberg_ring
from numpy.testing import assert_allclose
from scipy.linalg import eigvalsh, svdvals

from scipy_polyeig import gallery, lobpecg_pencil

pytestmark = pytest.mark.usefixtures("as_if_large")
K = 6


def with_copies(first, copies, width=0.0, n=300):
    values = np.linspace(1, 10, n) ** 0.5 + np.minimum(np.arange(n), 20) / 20
    values[first : first + copies] = values[first] + np.linspace(0, width, copies)
    return values


def assert_complete(problem, result, skipped=0, atol=1e-10):
    k = len(result.eigenvalues)
    assert_allclose(result.eigenvalues, problem.first(skipped + k)[skipped:], rtol=0, atol=atol)
    assert svdvals(result.eigenvectors).min() > 0.1


@pytest.mark.parametrize("copies", range(2, K + 4))
def test_any_multiplicity_in_any_place(copies):
    for seed in range(12):
        problem = Hidden.of("standard", with_copies(seed % K, copies), seed)
        X = start(problem.n, K, seed) if seed % 2 else None
        assert_complete(problem, problem.solve(X, k=K, rng=seed))


@pytest.mark.parametrize("copies", [2, 5, K + 2])
@pytest.mark.parametrize("has_m", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind(kind, has_m, copies):
    for seed, dtype in enumerate([np.float64, np.complex128]):
        problem = Hidden.of(kind, with_copies(seed, copies), seed, dtype)
        M = problem.preconditioner() if has_m else None
        assert_complete(problem, problem.solve(k=K, M=M, rng=seed))


@pytest.mark.parametrize("copies", [2, 3, K + 2])
@pytest.mark.parametrize("kind", ["standard", "indefinite", "quadratic"])
def test_single_precision(kind, copies):
    for seed in range(3):
        problem = Hidden.of(kind, with_copies(seed, copies), seed, np.float32)
        X = start(problem.n, K, seed).astype(np.float32)
        assert_complete(problem, problem.solve(X), atol=1e-4)


@pytest.mark.parametrize("kind", ["standard", "definite", "quadratic"])
def test_y_may_hold_some_of_the_copies(kind):
    for seed in range(3):
        problem = Hidden.of(kind, with_copies(1, 5), seed)
        result = problem.solve(k=K, Y=problem.vectors(np.arange(3)), rng=seed)
        assert_complete(problem, result, skipped=3)


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("width_in_tols", [1e-3, 0.3, 3, 100])
def test_a_cluster_of_any_width_beside_the_tolerance(tol, width_in_tols):
    for seed in range(6):
        width = min(width_in_tols * tol, 0.04)
        problem = Hidden.of("standard", with_copies(seed % 3, 2 + seed, width), seed)
        assert_complete(problem, problem.solve(k=K, tol=tol, rng=seed), atol=2 * tol)


@pytest.fixture(scope="module")
def ring():
    H = heisenberg_ring(10)
    return H, eigvalsh(H.toarray())


@pytest.mark.parametrize("k", [2, 4, 5, 11, 14])
def test_a_heisenberg_ring(ring, k):
    H, exact = ring
    for seed in range(4):
        values, _ = lobpecg_pencil(Counted(H), None, k=k, tol=1e-8, largest=False, rng=seed)
        assert_allclose(values, exact[:k], rtol=1e-12)


@pytest.mark.parametrize(("change", "share"), [(1e-3, 1.0), (1e-7, 0.7)])
@pytest.mark.parametrize("has_m", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_warm_start_pays_off(kind, has_m, change, share):
    before = Hidden.of(kind, with_copies(0, 1), dtype=np.complex128)
    problem = before.tilted(change)
    options = {"k": K, "tol": 1e-8, "M": problem.preconditioner(10) if has_m else None}
    cold, warm = (problem.solve(X, **options) for X in (None, before.vectors(np.arange(K))))
    assert_complete(problem, warm)
    # Lanczos's method gains little from a start that is this rough, but has had to measure it.
    measuring = K * (change > 1e-4 and warm.methods == ("lanczos",))
    assert max(warm.products.values()) - measuring <= share * max(cold.products.values())


@pytest.mark.parametrize("crossed", [[0], [K - 1], [1, 2, 3]])
@pytest.mark.parametrize("has_m", [False, True])
@pytest.mark.parametrize("kind", ["standard", "indefinite", "quadratic"])
def test_a_warm_start_notices_levels_that_have_crossed_in(kind, has_m, crossed):
    """They are of another symmetry, so that neither X nor its errors hold anything of them."""
    for seed in range(2):
        problem = Hidden.of(kind, with_copies(0, 1), seed)
        others = problem.vectors(np.delete(np.arange(problem.n), crossed))
        X = others[:, :K] + 10.0 ** -(3 + 3 * seed) * others @ start(others.shape[1], K, seed)
        M = problem.preconditioner() if has_m else None
        assert_complete(problem, problem.solve(X, M=M, rng=seed))


@pytest.mark.parametrize("error", [0, 1e-11, 1e-6])
@pytest.mark.parametrize("depth", [0.5, 1e-3])
@pytest.mark.parametrize("k", [1, K])
@pytest.mark.parametrize("way", ["matrix_free", "with M", "sparse", "quadratic"])
def test_a_level_that_has_only_just_crossed_in_is_found_from_any_start(way, k, depth, error):
    values = with_copies(0, 1)
    values[-1] = values[k - 1] - depth * (values[k] - values[k - 1])
    problem = Hidden.of("quadratic" if way == "quadratic" else "standard", values)
    noise = error * start(299, k)
    X = problem.vectors(np.arange(299)) @ (np.eye(299, k) + noise)
    if way == "sparse":
        X = np.vstack([np.eye(299, k) + noise, np.zeros(k)])
        result = lobpecg_pencil(diagonal(values), X, largest=False, full_output=True)
    else:
        result = problem.solve(X, M=problem.preconditioner() if way == "with M" else None)
    assert_complete(problem, result)


@pytest.mark.parametrize("k", [1, 26])
@pytest.mark.parametrize("depth", [0.5, 1e-3])
def test_a_complex_check_of_any_width_finds_it_too(k, depth):
    values = with_copies(0, 1, n=500)
    values[-1] = values[k - 1] - depth * (values[k] - values[k - 1])
    for seed in range(3):
        problem = Hidden.of("standard", values, seed, dtype=np.complex128)
        X, M = problem.vectors(np.arange(k)), problem.preconditioner()
        assert_complete(problem, problem.solve(X, M=M, rng=seed))


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
@pytest.mark.parametrize("distance_in_tols", [0, 30, 1000])
def test_neighbours_do_not_stand_in_for_copies_beyond_the_block(tol, distance_in_tols):
    values = 1 + 0.2 * np.arange(2000)
    values[:11] = 1 + np.r_[np.zeros(9), 0.5, 1] * distance_in_tols * tol
    for seed in range(8):
        M = Counted(diagonal(1 / values))
        found, _ = lobpecg_pencil(
            Counted(diagonal(values)), M=M, k=12, tol=tol, largest=False, rng=seed
        )
        assert_allclose(found, values[:12], rtol=0, atol=2 * tol)


@pytest.mark.parametrize("k", [3, 12])
def test_distinct_values_need_no_check_at_a_loose_tolerance(k):
    values, widths = 1 + 0.2 * np.arange(2000), []

    def product(block):
        widths.append(block.shape[1])
        return values[:, None] * block

    M = Counted(diagonal(1 / (values + 3)))
    found, _ = lobpecg_pencil(product, start(2000, k), M=M, tol=1e-4, largest=False)
    assert_allclose(found, values[:k], atol=1e-6)
    assert sum(width <= 1 + k // 12 for width in widths) < len(widths) / 2


@pytest.mark.parametrize("lightness", [1e-4, 1e-6])
def test_the_mode_of_a_light_part_is_found_behind_matrix_free_operators(lightness):
    big, small = gallery.laplacian(30, 32), gallery.laplacian(4, 4)
    lowest = big.eigenvalues()[0] / 2
    A = sp.block_diag([big.A, lightness * lowest / small.eigenvalues()[0] * small.A], "csr")
    B = diagonal(np.r_[np.ones(960), np.full(16, lightness)])
    assert_allclose(lobpecg_pencil(Counted(A), B=Counted(B), k=1, largest=False)[0], lowest)
