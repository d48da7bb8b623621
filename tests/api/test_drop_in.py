"""What callers of SciPy's lobpcg rely on."""

import inspect
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from helpers import Counted, diagonal, inverse, run_python, start
from numpy.testing import assert_allclose, assert_array_equal

from scipy_polyeig import NotDefiniteError, gallery, lobpcg, lobpecg_pencil

HARD = Counted(-gallery.laplacian(3000).A @ gallery.laplacian(3000).A)
HISTORIES = {"retLambdaHistory": True, "retResidualNormsHistory": True}


@pytest.mark.parametrize("name", ["lobpcg", "eigsh"])
def test_scipys_own_tests(name):
    assert " passed" in run_python(Path(__file__).with_name("scipy_suite.py"), name, timeout=400)


def test_the_signature_is_scipys():
    def outline(function):
        return [
            (p.name, p.default, p.kind) for p in inspect.signature(function).parameters.values()
        ]

    scipys, pencils = outline(sla.lobpcg), outline(lobpecg_pencil)
    assert outline(lobpcg) == scipys
    assert pencils[: len(scipys)] == [scipys[0], ("X", None, scipys[1][2]), *scipys[2:]]


@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("maxiter", [0, 3, None])
def test_histories_and_warning(maxiter, k):
    updates = 20 if maxiter is None else maxiter
    with pytest.warns(
        UserWarning, match=f"^Exited at iteration {updates} with accuracies"
    ) as caught:
        values, X, lambdas, norms = lobpcg(
            HARD, start(3000, k), tol=1e-9, maxiter=maxiter, **HISTORIES
        )
    assert caught[0].filename == __file__
    assert isinstance(lambdas, list) and isinstance(norms, list)
    assert np.shape(lambdas) == np.shape(norms) == (updates + 3, k)[: 1 + (k > 1)]
    assert_array_equal(lambdas[-1], values.squeeze())
    assert_allclose(norms[-1], np.linalg.norm(HARD @ X - X * values, axis=0).squeeze(), rtol=1e-8)


def test_the_best_iterate_is_returned():
    options = {"tol": 1e-12, "block_size": 1, "accelerate": False, "full_output": True}
    A, rises = gallery.laplacian(300).A, 0
    for maxiter in range(300, 600, 40):
        with pytest.warns(UserWarning, match="^Exited"):
            result = lobpecg_pencil(A, start(300, 1), maxiter=maxiter, **options)
        *history, answer = np.ravel(result.residual_history)
        assert_allclose(answer, min(history), rtol=1e-5)
        rises += history[-1] > 1.01 * answer
    assert rises  # else the last iterate would have passed too


def test_both_functions_stop_by_the_same_test():
    A, X = gallery.laplacian(20, 21).A, start(420, 3)
    options = {"tol": 1e-6, "maxiter": 100, "retResidualNormsHistory": True}
    assert_array_equal(lobpcg(A, X, **options)[2], lobpecg_pencil(A, X, **options)[2])


@pytest.mark.parametrize("wrap", [Counted, sp.csr_array])
@pytest.mark.parametrize(
    ("dtype", "unit"), [(np.float32, 1), (np.float64, 1e-12), (np.float64, 1e12)]
)
def test_the_default_tolerance_follows_the_scale(dtype, unit, wrap):
    sheet = gallery.laplacian(70, 73)
    A, X = wrap((unit * sheet.A).astype(dtype)), start(5110, 3).astype(dtype)
    values, _ = lobpcg(A, X, largest=False, maxiter=100)
    assert_allclose(values, unit * sheet.eigenvalues()[:3], rtol=1e-3)


def test_the_default_tolerance_is_never_looser_than_scipys():
    A = 1e3 * gallery.laplacian(20, 21).A
    values, X = lobpcg(A, start(420, 3), maxiter=100)
    assert la.norm(A @ X - X * values, axis=0).max() <= 420 * np.finfo(float).eps ** 0.5


def test_by_default_only_a_value_without_three_digits_warns():
    """The top of a long chain is too crowded to be resolved, but all of it is near 4."""
    chain, X = gallery.laplacian(20_000), start(20_000, 2).astype(np.float32)
    A = chain.A.astype(np.float32)
    assert_allclose(lobpcg(A, X, maxiter=3)[0], chain.eigenvalues()[:-3:-1], rtol=1e-3)
    with pytest.warns(UserWarning, match="three digits"):
        lobpcg(A, X, maxiter=3, largest=False)


@pytest.mark.parametrize("has_m", [False, True])
def test_no_mode_is_lost_in_a_sweep(has_m):
    """The modes of a rectangle keep their shapes as it is stretched, and only change places."""
    across, along = gallery.laplacian(19), gallery.laplacian(24)
    X = start(19 * 24, 5)
    for stretch in np.geomspace(4, 0.25, 7):
        A = sp.csr_array(sp.kronsum(across.A, stretch * along.A))
        exact = np.sort(np.add.outer(across.eigenvalues(), stretch * along.eigenvalues()), None)
        M = inverse(A) if has_m else None
        values, X = lobpcg(Counted(A), X, M=M, tol=1e-8, maxiter=200, largest=False)
        assert_allclose(values, exact[:5])


def test_small_problems_take_constraints_and_give_histories():
    with pytest.warns(UserWarning, match="^The problem size"):
        values, _, lambdas, _ = lobpcg(
            np.diag(np.arange(1.0, 8)), start(7, 3), Y=np.eye(7, 2), largest=False, **HISTORIES
        )
    assert_allclose([values, lambdas[-1]], [[3, 4, 5]] * 2, rtol=1e-14)


def test_scipys_complaints():
    A, X = gallery.laplacian(40).A, start(40, 2)
    with pytest.raises(ValueError, match="Linearly dependent"):
        lobpcg(A, X[:, [0, 0]])
    with pytest.raises(ValueError, match="rank-2"):
        lobpcg(A, X[:, 0])
    with pytest.raises(NotDefiniteError, match="B is not positive definite"):
        lobpcg(A, X, diagonal(np.resize([1.0, -1.0], 40)))
    with pytest.warns(UserWarning, match="Data type for argument X"):
        lobpcg(A, (10 * X).astype(int))
    with pytest.warns(UserWarning) as caught:
        lobpcg(sp.triu(A), X)
    assert "A is not Hermitian" in str(caught[0].message)


def two_communities():
    rng = np.random.default_rng(0)
    side = np.arange(300) < 130
    weights = np.triu(rng.random((300, 300)) < np.where(side[:, None] == side, 0.1, 0.01), 1)
    return 1.0 * (weights + weights.T)


def recording(calls):
    return lambda *args, **kwargs: calls.append(None) or lobpcg(*args, **kwargs)


def assert_parallel(a, b):
    assert abs(a @ b) > (1 - 1e-7) * la.norm(a) * la.norm(b)


# Its 20 iterations are too few for the spare vector that it asks for and then discards.
@pytest.mark.filterwarnings("ignore:Exited at iteration", "ignore::DeprecationWarning")
@pytest.mark.parametrize("solver", ["lobpcg", "amg"])
def test_scikit_learn(solver, monkeypatch):
    module = pytest.importorskip("sklearn.manifold._spectral_embedding")
    weights, calls = two_communities(), []
    monkeypatch.setattr(module, "lobpcg", recording(calls))
    embedding = module.spectral_embedding(
        sp.csr_array(weights), n_components=1, eigen_solver=solver, random_state=0
    )
    degrees = np.diag(weights.sum(axis=1))
    assert calls
    assert_parallel(embedding[:, 0], la.eigh(degrees - weights, degrees)[1][:, 1])


def test_networkx(monkeypatch):
    nx = pytest.importorskip("networkx")
    weights, calls = two_communities(), []
    monkeypatch.setattr(sla, "lobpcg", recording(calls))
    fiedler = nx.fiedler_vector(nx.from_numpy_array(weights), method="lobpcg", seed=0)
    assert calls
    assert_parallel(fiedler, la.eigh(np.diag(weights.sum(axis=1)) - weights)[1][:, 1])
