"""Locking, and going on from known pairs."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import KINDS, diagonal, known, start
from numpy.testing import assert_allclose

from scipy_polyeig import ConvergenceWarning, gallery, lobpcg, lobpecg_pencil

TRIPLES = 1.0 + np.arange(60) // 3


def test_200_pairs_from_a_block_of_20():
    cube, widths = gallery.laplacian(10, 10, 10), []

    def A(block):
        widths.append(block.shape[1])
        return cube.A @ block

    values, X = lobpecg_pencil(A, start(1000, 1), k=200, block_size=20, largest=False)
    assert_allclose(values, cube.eigenvalues()[:200], rtol=1e-11)
    assert_allclose(X.T @ X, np.eye(200), atol=1e-12)
    assert max(widths) <= 20


def test_an_eigenvalue_repeated_more_often_than_the_block_is_wide():
    exact = np.repeat(np.arange(1.0, 11), 25)
    values, _ = lobpecg_pencil(diagonal(exact), None, k=60, block_size=6, largest=False)
    assert_allclose(values, exact[:60], rtol=1e-11)


@pytest.mark.parametrize("kind", KINDS)
def test_locking_for_every_kind(kind):
    result = known(kind, TRIPLES).solve(None, k=14, block_size=4)
    assert_allclose(result.eigenvalues, TRIPLES[:14], rtol=1e-9)
    assert np.linalg.cond(result.eigenvectors) < 100
    assert np.shape(result.lambda_history) == (result.iterations + 2, 14)


@pytest.mark.parametrize("kind", ["definite", "quadratic"])
def test_maxiter_covers_all_blocks(kind):
    with pytest.warns(ConvergenceWarning):
        result = known(kind, TRIPLES).solve(None, k=14, block_size=4, maxiter=30)
    assert result.iterations == 31
    assert np.isfinite(result.eigenvalues).all() and not result.converged.all()


@pytest.mark.parametrize("block_size", [None, 2])
@pytest.mark.parametrize("given", [3, 4])
@pytest.mark.parametrize("kind", KINDS)
def test_y_gives_the_next_pairs_even_inside_a_multiple_eigenvalue(kind, given, block_size):
    problem = known(kind, TRIPLES)
    Y = problem.solve(None, k=given, rtol=1e-11).eigenvectors
    result = problem.solve(None, k=4, Y=Y, block_size=block_size)
    assert_allclose(result.eigenvalues, TRIPLES[given : given + 4], rtol=1e-9)
    assert np.linalg.cond(np.hstack([Y, result.eigenvectors])) < 100


def test_y_of_a_quadratic_must_be_the_first_eigenvectors():
    problem = known("quadratic", np.arange(1.0, 41))
    third = la.null_space(problem.at(3), rcond=1e-10)
    with pytest.raises(ValueError, match="Y must hold"):
        problem.solve(None, k=3, Y=third)


def test_y_of_a_pencil_is_any_constraint():
    mesh, Y = gallery.finite_element_pencil(10, 13), start(130, 4)
    free = la.null_space((mesh.B @ Y).T)
    values, X = lobpecg_pencil(mesh.A, None, mesh.B, Y=np.hstack([Y, Y]), k=3, largest=False)
    assert_allclose(values, la.eigvalsh(free.T @ mesh.A @ free, free.T @ mesh.B @ free)[:3], 1e-11)
    assert_allclose(Y.T @ mesh.B @ X, 0, atol=1e-12)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("solve", [lobpcg, lobpecg_pencil])
@pytest.mark.parametrize("seed", range(4))
def test_dependent_columns_of_y_add_no_constraint(seed, solve, form):
    rng, mesh = np.random.default_rng(seed), gallery.finite_element_pencil(10, 13)
    Y = rng.standard_normal((130, 20))
    mixtures = Y @ rng.standard_normal((20, 20)) if seed % 2 else Y
    columns = np.hstack([Y, mixtures]) * 10 ** rng.uniform(-8, 8, 40)
    options = {"Y": form(columns), "tol": 1e-8, "maxiter": 500, "largest": False}
    values = solve(mesh.A, start(130, 3), mesh.B, **options)[0]
    free = la.null_space((mesh.B @ Y).T)
    assert_allclose(values, la.eigvalsh(free.T @ mesh.A @ free, free.T @ mesh.B @ free)[:3], 1e-11)


def test_nearly_dependent_columns_of_y_all_count():
    Y = np.eye(60, 2) @ [[1, 1], [0, 1e-13]]
    values = lobpecg_pencil(diagonal(np.arange(1.0, 61)), Y=Y, k=2, largest=False)[0]
    assert_allclose(values, [3, 4])
