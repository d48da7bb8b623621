"""Mixed units and penalty rows: all that comes back is in the user's own units."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import Counted, diagonal, start
from numpy.testing import assert_allclose
from structures import DEGREES, Structure, beam, sheet

from scipy_polyeig import gallery, lobpcg, lobpecg_pencil
from scipy_polyeig.preconditioners import amg, factorized, jacobi

pytestmark = pytest.mark.usefixtures("as_if_large")
K, M = sheet(17, 19)
N = 17 * 19
UNITS = 10.0 ** np.random.default_rng(0).integers(-2, 3, N)
HELD = Structure.of("pencil", K + 0.02 * M, M)
MIXED = HELD.in_units(UNITS)


def penalised(degree, penalty, share=0.1):
    is_fixed = np.random.default_rng(1).random(N) < share
    free = np.ix_(~is_fixed, ~is_fixed)
    modes = la.eigvalsh(K.toarray()[free], M.toarray()[free])
    return Structure.of(degree, K + diagonal(penalty * is_fixed), M, modes)


@pytest.mark.parametrize("wrap", [sp.csr_array, lambda matrix: matrix.toarray()])
@pytest.mark.parametrize("length", [1e-6, 1.0, 1e4])
def test_both_ends_of_a_beam_of_any_length(length, wrap):
    stiffness, mass = beam(30, length)
    exact = la.eigvalsh(*(matrix.toarray() for matrix in beam(30, 30.0)))
    assert_allclose(exact[0], np.pi**4, rtol=1e-6)
    for largest in (False, True):
        values, _ = lobpecg_pencil(
            wrap(stiffness), None, wrap(mass), k=4, largest=largest, maxiter=150
        )
        assert_allclose(values, exact[:: -1 if largest else 1][:4], rtol=1e-8)


@pytest.mark.parametrize("length", [1e-5, 1e4])
def test_a_matrix_free_beam_with_a_good_preconditioner(length):
    stiffness, mass = beam(150, length)
    values, _ = lobpecg_pencil(
        Counted(stiffness), None, Counted(mass), factorized(stiffness), k=4, largest=False
    )
    assert_allclose(values, (np.pi * np.arange(1, 5)) ** 4, rtol=1e-6)


@pytest.mark.parametrize("make", [None, factorized, amg, jacobi])
@pytest.mark.parametrize(("penalty", "share"), [(1e13, 0.1), (1e20, 0.7), (1e30, 0.1)])
@pytest.mark.parametrize("degree", DEGREES)
def test_penalties(degree, penalty, share, make):
    problem = penalised(degree, penalty, share)
    X, preconditioner = start(problem.coeffs[0].shape[0], 3), make and make(problem.coeffs[-1])
    result = problem.solve(X, M=preconditioner, tol=1e-9, maxiter=400)
    assert_allclose(result.eigenvalues, problem.values[:3], rtol=1e-10)
    assert problem.residual_norms(result).max() <= 1.001e-9


@pytest.mark.parametrize("dtype", "df")
def test_a_penalty_in_a_standard_problem(dtype):
    grid, eps = gallery.laplacian(20, 16), np.finfo(dtype).eps
    A = (grid.A + diagonal(1e30 * (np.arange(320) < 20))).astype(dtype)
    exact = gallery.laplacian(20, 15).eigenvalues()[:3]
    for values, X in (
        lobpecg_pencil(A, None, k=3, largest=False),
        lobpcg(A, start(320, 3).astype(dtype), tol=eps**0.5, largest=False, maxiter=40),
    ):
        assert_allclose(values, exact, rtol=300 * eps)
        assert la.norm(A @ X - X * values, axis=0).max() < 2 * eps**0.5


@pytest.mark.parametrize("tol", [1e-4, 1e-9])
def test_tol_and_rtol_are_in_the_users_units(tol):
    options = {"k": 3, "accelerate": False}
    assert tol / 30 < MIXED.residual_norms(MIXED.solve(tol=tol, **options)).max() <= tol
    result = MIXED.solve(rtol=tol, **options)
    ratios = MIXED.residual_norms(result) / la.norm(MIXED.terms(result), axis=1).sum(axis=0)
    assert tol / 30 < ratios.max() <= tol


@pytest.mark.parametrize(
    "problem", [MIXED, penalised("pencil", 1e20), penalised("quadratic", 1e20)]
)
def test_x_y_and_the_callback_are_in_the_users_units(problem):
    states = []
    first = problem.solve(k=3, callback=states.append)
    assert_allclose(abs(states[-1].eigenvectors), abs(first.eigenvectors), atol=1e-6)
    assert problem.solve(first.eigenvectors).iterations <= 1
    following = problem.solve(k=2, Y=first.eigenvectors)
    assert_allclose(following.eigenvalues, problem.values[3:5], rtol=1e-10)


def test_any_constraint_beside_penalties():
    is_free, Y = penalised("pencil", 1.0).coeffs[1].diagonal() == -K.diagonal(), start(N, 2)
    allowed = np.eye(N)[:, is_free] @ la.null_space((M @ Y)[is_free].T)
    exact = la.eigvalsh(allowed.T @ K @ allowed, allowed.T @ M @ allowed)
    result = penalised("pencil", 1e20).solve(k=3, Y=Y, tol=1e-8)
    assert_allclose(result.eigenvalues, exact[:3], rtol=1e-10)


def test_a_penalty_does_not_hide_a_missing_triangle():
    with pytest.raises(ValueError, match="A is not Hermitian"):
        lobpecg_pencil(sp.triu(-penalised("pencil", 1e20).coeffs[1]), None, M, k=2, largest=False)


@pytest.mark.parametrize("offset", [0, 0.3])
def test_empty_and_faint_rows_do_not_hide_the_others(offset):
    faint = diagonal(np.r_[np.zeros(10), np.logspace(-30, -12, 10)])
    A = sp.block_diag([K - diagonal(np.full(N, offset)), faint])
    values, _ = lobpecg_pencil(A, None, k=5, largest=False)
    assert_allclose(values, la.eigvalsh(A.toarray())[:5], atol=1e-13)


@pytest.mark.filterwarnings("ignore::scipy_polyeig.ConvergenceWarning")
@pytest.mark.parametrize("penalty", [1e10, 1e20])
def test_wanted_penalty_rows_do_not_excuse_the_values_after_them(penalty):
    A = K + diagonal(penalty * (np.arange(N) < 2))
    result = lobpecg_pencil(A, None, k=4, maxiter=100, full_output=True)
    exact = np.r_[penalty, penalty, la.eigvalsh(K.toarray()[2:, 2:])[:-3:-1]]
    assert result.converged[:2].all()
    assert_allclose(result.eigenvalues[result.converged], exact[result.converged], rtol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_a_weak_diagonal_does_not_set_the_size_of_the_eigenvalues(seed):
    """Its roots are all near zero, and would weigh the rows by entries that hardly matter."""
    rng = np.random.default_rng(seed)
    links = sp.triu(sp.csr_array((rng.random(4 * N), rng.integers(N, size=(2, 4 * N))), (N, N)), 1)
    A = sp.csr_array(links + links.T + diagonal(1e-6 * (rng.random(N) < 0.1)))
    B = diagonal(10 ** rng.uniform(0, 5, N))
    result = lobpecg_pencil(A, B=B, k=3, block_size=6, largest=False, full_output=True)
    assert_allclose(result.eigenvalues, la.eigvalsh(A.toarray(), B.toarray())[:3], rtol=1e-10)
    assert result.products["A"] < 450


def test_slivers_do_not_tighten_the_stopping_test():
    """Light rows within a mesh hold no eigenvector of their own."""
    masses = np.where(np.arange(N) % 40, 1, 1e-12)
    A, B = K + diagonal(masses / 100), diagonal(masses)
    result = lobpecg_pencil(
        A, None, B, jacobi(A), k=3, block_size=5, largest=False, full_output=True
    )
    exact = 1 / la.eigvalsh(B.toarray(), A.toarray())[:-4:-1]
    assert_allclose(result.eigenvalues, exact, rtol=1e-10)
    assert result.products["A"] < 620
