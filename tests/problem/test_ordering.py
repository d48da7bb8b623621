"""Rows that come in no order are renumbered inside, and nothing outside shows it."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import diagonal
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator
from structures import graph_laplacian

from scipy_polyeig import gallery, lobpcg, lobpecg_pencil
from scipy_polyeig._linalg.ranks import Ranks
from scipy_polyeig._operators.conversion import as_operator
from scipy_polyeig._problem.ordering import _better_order

MESH = gallery.finite_element_pencil(100, 107)
N, EXACT = 10_700, MESH.eigenvalues()
SHUFFLE = np.random.default_rng(0).permutation(N)
A, B = (sp.csr_array(matrix)[SHUFFLE][:, SHUFFLE] for matrix in (MESH.A, MESH.B))


def order_of(*sources):
    return _better_order([as_operator(source, "A", Ranks()) for source in sources])


def test_a_shuffled_mesh_gets_a_narrow_band():
    order = order_of(B, A)
    entries = A[order][:, order].tocoo()
    assert np.abs(entries.row - entries.col).max() < 3 * 107


def test_what_is_left_alone():
    random = graph_laplacian(*np.random.default_rng(0).integers(N, size=(2, 5 * N)), N)
    for sources in [(None, MESH.A), (None, random), (B.dot, A), (None, sp.csr_array((N, N)))]:
        assert order_of(*sources) is None


@pytest.mark.parametrize("M", [None, "auto"])
@pytest.mark.parametrize("decades", [0, 3])
def test_all_vectors_stay_in_the_users_order(decades, M):
    D = diagonal(10 ** np.random.default_rng(1).uniform(0, decades, N))
    a, b, states = D @ A @ D, D @ B @ D, []
    options = {"M": M, "largest": False, "full_output": True}
    first = lobpecg_pencil(aslinearoperator(a), None, b, k=2, callback=states.append, **options)
    X, values = first.eigenvectors, first.eigenvalues
    assert_allclose(values, EXACT[:2], rtol=1e-11)
    assert_allclose(
        np.linalg.norm(a @ X - b @ X * values, axis=0), first.residual_norms, 1e-3, 1e-12
    )
    assert_allclose(np.abs(states[-1].eigenvectors.T @ (b @ X)), np.eye(2), atol=1e-6)
    given = X.copy()
    assert lobpecg_pencil(a, given, b, rtol=1e-5, **options).iterations == 0
    assert_allclose(lobpecg_pencil(a, None, b, Y=given, k=1, **options).eigenvalues, EXACT[2])
    assert_array_equal(given, X)


def test_the_drop_in():
    X = np.random.default_rng(2).standard_normal((N, 2))
    values, X = lobpcg(A, X, B, tol=1e-8, maxiter=50, largest=False)
    assert np.linalg.norm(A @ X - B @ X * values, axis=0).max() < 1e-8
    assert_allclose(values, EXACT[:2], rtol=1e-9)
