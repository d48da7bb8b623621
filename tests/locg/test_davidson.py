"""Davidson's method: what its steps cost, and what an update is worth."""

import numpy as np
import pytest
from helpers import KINDS, Counted, diagonal, start
from hidden import Hidden
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, eigsh

from scipy_polyeig import gallery, lobpecg_pencil

pytestmark = pytest.mark.usefixtures("as_if_large")
EVEN = np.linspace(0.1, 10, 400)


def paper(problem, X, **options):
    return problem.solve(X, accelerate=False, block_size=X.shape[1], **options)


@pytest.mark.parametrize("has_m", [False, True])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32, np.complex64])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_and_type(kind, dtype, has_m):
    problem, eps = Hidden.of(kind, EVEN, dtype=dtype), np.finfo(dtype).eps
    M = problem.preconditioner() if has_m else None
    result = problem.solve(start(problem.n, 5).astype(dtype), M=M)
    assert result.eigenvectors.dtype == dtype
    assert_allclose(result.eigenvalues, EVEN[:5], rtol=1000 * eps)
    assert_allclose(result.residual_norms, problem.residual_norms(result), 0.01, 1000 * eps)


@pytest.mark.parametrize("has_m", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_it_takes_fewer_products_and_updates_than_wide_steps(kind, has_m):
    problem = Hidden.of(kind, np.sqrt(EVEN + 1))
    X, options = start(problem.n, 6), {"M": problem.preconditioner(10) if has_m else None}
    narrow, wide = problem.solve(X, tol=1e-8, **options), paper(problem, X, tol=1e-8, **options)
    assert_allclose(narrow.eigenvalues, problem.first(6), rtol=1e-12)
    assert narrow.iterations < wide.iterations / 2
    assert max(narrow.products.values()) < max(wide.products.values())


@pytest.mark.parametrize("k", [1, 4, 10])
def test_it_takes_about_the_products_of_lanczos(k):
    grid = gallery.laplacian(31, 37)
    ours, theirs, exact = Counted(grid.A), Counted(grid.A), grid.eigenvalues()[:k]
    values, _ = lobpecg_pencil(ours, None, k=k, tol=1e-8, largest=False)
    eigsh(theirs, k, which="SA", tol=1e-8 / exact[-1], ncv=40, v0=start(1147, 1)[:, 0])
    assert_allclose(values, exact, rtol=1e-11)
    assert ours.columns < 1.5 * theirs.columns


@pytest.mark.filterwarnings("ignore::scipy_polyeig.ConvergenceWarning")
@pytest.mark.parametrize("maxiter", [1, 5])
@pytest.mark.parametrize("is_warm", [False, True])
@pytest.mark.parametrize("k", [1, 6, 30])
@pytest.mark.parametrize("kind", ["standard", "definite"])
def test_a_run_that_is_cut_short_is_ahead_of_wide_steps(kind, k, is_warm, maxiter):
    problem = Hidden.of(kind, np.linspace(0.03, 3, 1000) ** 2)
    X = start(problem.n, k) * 1e-5 + is_warm * problem.vectors(np.arange(k))
    options = {"tol": 1e-12, "maxiter": maxiter}
    narrow, wide = problem.solve(X, **options), paper(problem, X, **options)
    assert problem.first(k).sum() - 1e-12 < narrow.eigenvalues.sum() < wide.eigenvalues.sum()


@pytest.mark.parametrize("error", [None, 1e-3, 1e-7])
@pytest.mark.parametrize("k", [1, 5, 20])
@pytest.mark.parametrize("kind", ["standard", "definite", "quadratic"])
def test_the_maxiter_that_wide_steps_need_is_enough(kind, k, error):
    problem = Hidden.of(kind, EVEN)
    X = start(problem.n, k) * (error or 1) + bool(error) * problem.vectors(np.arange(k))
    options = {"tol": 1e-8, "M": problem.preconditioner(1.1)}
    updates = paper(problem, X, **options).iterations
    assert_allclose(problem.solve(X, maxiter=updates - 1, **options).eigenvalues, EVEN[:k])


@pytest.mark.parametrize("kind", KINDS)
def test_a_fair_preconditioner_is_kept_while_later_pairs_wait(kind):
    problem = Hidden.of(kind, 10 * np.linspace(0.02, 1, 400) ** (2 / 3))
    X = problem.vectors(np.arange(8)) + 1e-3 * start(problem.n, 8)
    result = problem.solve(X, M=problem.preconditioner(200))
    assert_allclose(result.eigenvalues, problem.first(8), rtol=1e-11)
    assert result.products["M"] > max(result.products.values()) - 20


def test_operators_may_work_in_place():
    d = np.linspace(1, 50, 500)[:, None]

    def in_place(factors):
        return lambda block: np.multiply(block, factors, out=block)

    for M in (None, in_place(1 / d)):
        values, _ = lobpecg_pencil(in_place(d), start(500, 3), M=M, largest=False)
        assert_allclose(values, d[:3, 0], rtol=1e-12)


def recording(product, n, widths):
    def recorded(block):
        widths.append(block.size // n)
        return product(block.reshape(n, -1))

    return LinearOperator((n, n), recorded, matmat=recorded, dtype=float)


def test_one_product_confirms_all_pairs():
    grid, widths = gallery.laplacian(31, 37), []
    A = recording(grid.A.dot, 1147, widths)
    M = diagonal(1 / grid.A.diagonal())
    result = lobpecg_pencil(
        A, None, M=M, k=8, tol=1e-6, largest=False, accelerate=False, full_output=True
    )
    values, X = result.eigenvalues, result.eigenvectors
    assert widths[-1] == 1
    assert_allclose(values, grid.eigenvalues()[:8], rtol=1e-9)
    assert_allclose(X.T @ X, np.eye(8), atol=1e-14)
    norms = np.linalg.norm(grid.A @ X - X * values, axis=0)
    assert_allclose(result.residual_norms, norms, rtol=0, atol=1e-14)


@pytest.mark.parametrize("change", [1e-11, 1e-8, 1e-5])
def test_images_of_an_operator_that_has_changed_are_not_trusted(change):
    d, widths = np.linspace(1, 50, 500)[:, None], []
    later = d + change * np.random.default_rng(0).random(d.shape)
    A = recording(lambda block: (d if len(widths) < 40 else later) * block, 500, widths)
    result = lobpecg_pencil(A, None, k=4, tol=1e-6, largest=False, full_output=True)
    values, X = result.eigenvalues, result.eigenvectors
    norms = np.linalg.norm(later * X - X * values, axis=0)
    assert_allclose(result.residual_norms, norms, rtol=0, atol=1e-13)
    assert norms.max() <= 1e-6
