"""SciPy's habits, and the libraries that rely on them."""

import inspect
import pickle

import numpy as np
import pytest
import scipy
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from helpers import Counted, diagonal
from numpy.lib import NumpyVersion
from numpy.testing import assert_allclose, assert_array_equal
from spectra import WHICH, assert_pairs, matrix_free

from scipy_polyeig import NotDefiniteError, eigsh, gallery
from scipy_polyeig._linalg import machine

ENTRIES = np.random.default_rng(0).uniform(-10, 10, 60)
A = sp.csc_array(diagonal(ENTRIES))
GRID = gallery.laplacian(30, 41).A


def test_the_signature_is_scipys():
    ours, theirs = (
        [(p.name, p.default, p.kind) for p in inspect.signature(function).parameters.values()]
        for function in (eigsh, sla.eigsh)
    )
    assert ours[: len(theirs)] == theirs


@pytest.mark.parametrize("which", WHICH)
@pytest.mark.parametrize("sigma", [None, 0.7])
@pytest.mark.parametrize("has_vectors", [False, True])
@pytest.mark.usefixtures("at_any_size")
def test_the_order_is_scipys(which, sigma, has_vectors):
    options = {"which": which, "sigma": sigma, "ncv": 59, "return_eigenvectors": has_vectors}
    ours, theirs = (function(A, 5, **options) for function in (eigsh, sla.eigsh))
    assert_allclose(*((ours[0], theirs[0]) if has_vectors else (ours, theirs)))


@pytest.mark.parametrize("has_vectors", [False, True])
@pytest.mark.usefixtures("at_any_size")
def test_a_complex_matrix_is_ordered_by_merit(has_vectors):
    found = eigsh(A.astype(complex), 4, return_eigenvectors=has_vectors)
    right = ENTRIES[np.argsort(-np.abs(ENTRIES))[:4]]
    assert_allclose(found[0] if has_vectors else found[::-1], right)


@pytest.mark.parametrize("dtype", ["f", "d", "F", "D", "i"])
@pytest.mark.parametrize("sigma", [None, 0.7])
@pytest.mark.usefixtures("at_any_size")
def test_the_types_are_scipys(dtype, sigma):
    if dtype == "i" and NumpyVersion(scipy.__version__) < "1.17.0":
        pytest.skip("older versions of SciPy refuse integers")
    matrix = sp.csc_array(diagonal(np.arange(1, 41)).astype(dtype))
    ours, theirs = (function(matrix, 2, sigma=sigma) for function in (eigsh, sla.eigsh))
    assert [(a.dtype, a.shape) for a in ours] == [(a.dtype, a.shape) for a in theirs]


def test_longdouble_is_computed_in_double():
    values, _ = eigsh(np.diag(np.arange(1, 41, dtype=np.longdouble)), 2, sigma=3.3)
    assert values.dtype == np.float64
    assert_allclose(values, [3, 4])


@pytest.mark.parametrize("options", [{}, {"which": "SA"}, {"sigma": 0}, {"sigma": 1.1}])
def test_the_same_bits_without_arpack_or_harm(options, monkeypatch):
    monkeypatch.setattr(inspect.getmodule(sla.eigsh), "_SymmetricArpackParams", None)
    matrix, v0 = GRID.copy(), np.ones(GRID.shape[0])
    for first, second in zip(*(eigsh(matrix, v0=v0, **options) for _ in range(2))):
        assert_array_equal(first, second)
    assert (matrix != GRID).nnz == 0 and (v0 == 1).all()


@pytest.mark.parametrize("options", [{}, {"which": "LA"}, {"sigma": 0.0, "which": "LA"}])
def test_a_run_that_is_cut_short_keeps_what_has_converged(options):
    entries = np.r_[np.linspace(0, 1, 5000), 30, 50]
    matrix = diagonal(entries)
    if "sigma" in options:
        matrix, options = diagonal(1 / (entries + 1)), options | {"OPinv": diagonal(entries + 1)}
    with pytest.raises(sla.ArpackNoConvergence, match="No convergence") as caught:
        eigsh(matrix_free(matrix), 4, maxiter=2, tol=1e-10, **options)
    values, vectors = caught.value.eigenvalues, caught.value.eigenvectors
    assert_allclose(values, [1 / 51, 1 / 31] if "sigma" in options else [30, 50])
    assert_pairs(matrix, None, values, vectors, digits=9)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"A": None}, TypeError, "A must be"),
        ({"A": np.ones((3, 4))}, ValueError, "A must be a square"),
        ({"A": A * np.nan}, ValueError, "A contains NaN"),
        ({"A": sp.triu(GRID)}, ValueError, "A is not Hermitian"),
        ({"A": GRID, "M": sp.triu(GRID)}, ValueError, "M is not Hermitian"),
        ({"M": np.eye(3)}, ValueError, "M has 3"),
        ({"M": A}, NotDefiniteError, "M must be positive definite"),
        ({"M": matrix_free(A), "sigma": 1}, NotDefiniteError, "M must be positive definite"),
        ({"M": A, "sigma": 1, "mode": "buckling"}, NotDefiniteError, "A must be positive"),
        ({"M": diagonal(1.0 * (ENTRIES > 9)), "sigma": 0.3, "k": 9}, ValueError, "fewer than k"),
        ({"M": diagonal(1.0 * (ENTRIES < 0)), "which": "LA"}, ValueError, "M must be positive"),
        ({"k": 0}, ValueError, "k must be"),
        ({"which": "LR"}, ValueError, "which must be"),
        ({"mode": "other", "sigma": 1}, ValueError, "mode must be"),
        ({"mode": "cayley", "sigma": 0}, ValueError, "sigma=0"),
        ({"sigma": np.nan}, ValueError, "sigma must be"),
        ({"sigma": 1j}, TypeError, "sigma must be"),
        ({"OPinv": A}, ValueError, "OPinv"),
        ({"Minv": A}, ValueError, "Minv"),
        ({"ncv": 6}, ValueError, "ncv must be"),
        ({"maxiter": 0}, ValueError, "maxiter must be"),
        ({"v0": np.ones(3)}, ValueError, "v0 must have"),
        ({"A": 1j**4 * A, "which": "BE"}, ValueError, "complex A"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message) as caught:
        eigsh(**{"A": A} | arguments)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.fixture
def swap(monkeypatch):
    """Replaces the eigsh of a module, and checks that the test then reaches it."""
    calls = []

    def counted(*arguments, **options):
        calls.append(1)
        return eigsh(*arguments, **options)

    yield lambda module: monkeypatch.setattr(f"{module}.eigsh", counted)
    assert calls


def roll(n):
    datasets = pytest.importorskip("sklearn.datasets")
    return datasets.make_swiss_roll(n, random_state=0)[0]


def test_spectral_embedding(swap):
    from sklearn.manifold import spectral_embedding
    from sklearn.neighbors import kneighbors_graph

    swap("sklearn.manifold._spectral_embedding")
    graph = kneighbors_graph(roll(800), 10)
    graph = graph + graph.T
    degrees = np.diag(graph.toarray().sum(axis=1))
    right = la.eigh(degrees - graph.toarray(), degrees, subset_by_index=[1, 4])[1]
    found = spectral_embedding(graph, n_components=4, eigen_solver="arpack", random_state=0)
    assert_allclose(np.abs(found), np.abs(right), atol=1e-9)


def test_kernel_pca(swap):
    from sklearn.decomposition import KernelPCA

    swap("sklearn.decomposition._kernel_pca")
    found, right = (
        KernelPCA(5, kernel="rbf", gamma=0.02, eigen_solver=solver).fit_transform(roll(600))
        for solver in ("arpack", "dense")
    )
    assert_allclose(found, right, atol=1e-9)


def test_locally_linear_embedding(swap):
    from sklearn.manifold import LocallyLinearEmbedding

    swap("sklearn.manifold._locally_linear")
    found, right = (
        LocallyLinearEmbedding(n_neighbors=12, eigen_solver=solver).fit_transform(roll(900))
        for solver in ("arpack", "dense")
    )
    assert_allclose(np.abs(found), np.abs(right), atol=1e-5)


def test_scikit_fem(swap):
    import skfem
    from skfem.models.poisson import laplace, mass

    swap("scipy.sparse.linalg")
    basis = skfem.Basis(skfem.MeshTri.init_symmetric().refined(3), skfem.ElementTriP2())
    system = skfem.condense(laplace.assemble(basis), mass.assemble(basis), D=basis.get_dofs())
    exact = la.eigvalsh(system[0].toarray(), system[1].toarray())
    values, _ = skfem.solve(*system, solver=skfem.solver_eigen_scipy_sym(k=8))
    assert_allclose(values, exact[:8], rtol=1e-11)


@pytest.mark.parametrize("form", [lambda A: A, Counted], ids=["matrix", "operator"])
@pytest.mark.parametrize(
    "options", [{}, {"which": "BE"}, {"which": "SM"}, {"sigma": 0.5}, {"M": "A", "which": "SA"}]
)
@pytest.mark.parametrize("k", [100, 600])
def test_a_k_that_cannot_fit_is_refused_at_once(k, options, form, monkeypatch):
    """There is room for 300 vectors: for the answer to the smaller k, but not for its basis."""
    monkeypatch.setattr(machine, "_installed_memory", lambda root: 300 * 3000 * 8)
    chain = gallery.laplacian(3000).A
    A, options = form(chain), options | ({"M": chain} if "M" in options else {})
    with pytest.raises(MemoryError, match=f"needs at least .* Lower k, which is {k}"):
        eigsh(A, k, **options)
    assert not getattr(A, "columns", 0)


def test_so_is_a_dense_matrix_whose_copy_cannot_fit(monkeypatch):
    monkeypatch.setattr(machine, "_installed_memory", lambda root: 1000)
    with pytest.warns(RuntimeWarning, match="k >= N"), pytest.raises(MemoryError, match="Lower k"):
        eigsh(np.eye(20), 20)
