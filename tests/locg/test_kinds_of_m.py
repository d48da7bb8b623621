"""An M may project, be indefinite or vary, and a start may lack whole eigenspaces."""

from unittest import mock

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import Counted, diagonal, inverse, operator, start
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from structures import DEGREES, Structure, cavity, sheet

from scipy_polyeig import gallery, lobpcg, lobpecg_pencil
from scipy_polyeig.preconditioners import varying

pytestmark = pytest.mark.usefixtures("as_if_large")
SEEDS, COUNTS = st.integers(0, 1000), st.sampled_from([1, 3, 8])
WRAPS = st.sampled_from([Counted, sp.csr_array])


def lowest(*arguments, **options):
    return lobpecg_pencil(*arguments, largest=False, **options)[0]


def filled_cavity(seed, is_filled):
    """Its curl-curl, mass and gradient, and the nonzero eigenvalues."""
    rng = np.random.default_rng(seed)
    K, G = cavity(*rng.integers(11, 16, 2))
    B = diagonal(rng.uniform(1, 12, K.shape[0]) if is_filled else np.ones(K.shape[0]))
    return K, B, G, la.eigvalsh(K.toarray(), B.toarray())[G.shape[1] :]


@settings(max_examples=25)
@given(SEEDS, COUNTS, WRAPS, st.booleans(), st.booleans(), st.sampled_from([None, 10]))
def test_a_search_stays_where_x_and_m_keep_it(seed, k, wrap, is_filled, is_warm, block_size):
    K, B, G, exact = filled_cavity(seed, is_filled)
    poisson, shifted = inverse(G.T @ B @ G), inverse(K + exact[0] * B)
    M = operator(lambda x: (y := shifted @ x) - G @ (poisson @ (G.T @ (B @ y))), K)
    X = M @ start(K.shape[0], k, seed)
    for _ in range(6 * is_warm):
        X = M @ np.linalg.qr(B @ X)[0]
    mass = wrap(B) if is_filled else None
    assert_allclose(lowest(wrap(K), X, mass, M, block_size=block_size), exact[:k], rtol=1e-9)
    values, _ = lobpcg(wrap(K), X, mass, M, largest=False, tol=1e-7, maxiter=200)
    assert_allclose(values, exact[:k], rtol=1e-9)


@settings(max_examples=10)
@given(SEEDS, COUNTS, WRAPS, st.booleans())
def test_many_sparse_constraints(seed, k, wrap, is_filled):
    K, B, G, exact = filled_cavity(seed, is_filled)
    mass, M = wrap(B) if is_filled else None, inverse(K + exact[0] * B)
    values, X = lobpecg_pencil(wrap(K), None, mass, M, G, k=k, largest=False)
    assert_allclose(values, exact[:k], rtol=1e-9)
    assert_allclose(G.T @ (B @ X), 0, atol=1e-10)


def test_sparse_constraints_are_not_made_dense(monkeypatch):
    K, B, G, exact = filled_cavity(0, True)
    toarray = sp.csr_array.toarray
    shapes = []
    monkeypatch.setattr(sp.csr_array, "toarray", lambda A: shapes.append(A.shape) or toarray(A))
    for Y, is_dense in [(G, False), (G[:, :5], True)]:
        lobpecg_pencil(K, None, B, inverse(K + exact[0] * B), Y, k=2, largest=False)
        assert (Y.shape in shapes) == is_dense


def test_sparse_constraints_may_depend_on_each_other():
    K, B, G, exact = filled_cavity(1, True)
    Y = sp.hstack([G, G[:, :7] + G[:, 7:14]])
    assert_allclose(lowest(K, None, B, inverse(K + exact[0] * B), Y, k=3), exact[:3], rtol=1e-9)


@settings(max_examples=25)
@given(SEEDS, COUNTS, st.sampled_from([0, 0.01, 0.3]), st.booleans(), st.booleans())
def test_davidsons_m(seed, k, coupling, largest, has_start):
    rng, entries = np.random.default_rng(seed), np.arange(400.0)
    links = sp.coo_array((rng.standard_normal(1000), rng.integers(400, size=(2, 1000))), (400, 400))
    H = diagonal(entries) + coupling * (links + links.T)
    exact = la.eigvalsh(H.toarray())[:: -1 if largest else 1]
    M = varying(lambda block, values: block / (entries[:, None] - values + 1e-12))
    X = start(400, k, seed) if has_start else None
    result = lobpecg_pencil(Counted(H), X, M=M, k=k, largest=largest, rng=seed, full_output=True)
    assert_allclose(result.eigenvalues, exact[:k], atol=1e-9)
    assert result.products["A"] < 50 + 25 * k


@pytest.mark.parametrize(("k", "in_the_check"), [(3, 2), (10, 4)])
def test_a_varying_m_gets_wide_blocks(k, in_the_check):
    entries, rng, widths = np.linspace(0, 20, 500), np.random.default_rng(k), []
    coupling = 0.005 * rng.standard_normal((500, 500))
    H = np.diag(entries) + coupling + coupling.T

    def precondition(block, values):
        widths.append(len(values))
        return block / (entries[:, None] - values)

    A = mock.Mock(side_effect=H.dot)
    values = lowest(operator(A, H), np.eye(500, k), M=varying(precondition), tol=1e-6)
    assert_allclose(values, la.eigvalsh(H)[:k], atol=1e-10)
    assert widths[:3] == [k] * 3
    # The check has learnt this diagonal M, so only A sees its blocks. A last product confirms.
    assert [call.args[0].size // 500 for call in A.call_args_list[-4:-1]] == [in_the_check] * 3


@pytest.mark.parametrize("degree", DEGREES)
@settings(max_examples=10)
@given(SEEDS, st.sampled_from([1, 2]), st.integers(2, 5), st.sampled_from([-1e-8, -1e-4, 1e-2]))
def test_an_inverse_at_a_shift_inside(degree, seed, k, place, offset):
    problem = Structure.of(degree, *sheet(13, 17))
    shift = problem.values[place] * (1 + offset)
    M = inverse(sum(c * shift**p for p, c in enumerate(problem.coeffs[::-1])))
    result = problem.solve(wrap=Counted, k=k, M=M, rng=seed)
    assert_allclose(result.eigenvalues, problem.values[:k], atol=1e-9)


@pytest.mark.parametrize("has_start", [False, True])
@pytest.mark.parametrize("kind", ["identity", "jacobi", "coarse", "projector"])
def test_only_an_m_that_can_save_little_is_left_out(kind, has_start):
    A = gallery.laplacian(23, 29).A + diagonal(np.linspace(0, 0.3, 667))
    exact, modes = la.eigh(A.toarray())
    first = modes[:, :1]
    product = {
        "identity": lambda x: -1e-30 * x,
        "jacobi": diagonal(1 / A.diagonal()).dot,
        "coarse": lambda x: x + 3 * first @ (first.T @ x),
        "projector": lambda x: x - first @ (first.T @ x),
    }[kind]
    X, M = product(start(667, 3)) if has_start else None, operator(product, A)
    result = lobpecg_pencil(Counted(A), X, M=M, k=3, largest=False, full_output=True)
    skipped = int(kind == "projector" and has_start)
    assert_allclose(result.eigenvalues, exact[skipped:][:3], rtol=1e-10)
    assert result.methods[0] == ("lanczos" if kind in ("identity", "jacobi") else "davidson")
    assert result.products["M"] > 0


def test_a_scalar_m_is_left_out_in_single_precision_too():
    grid = gallery.laplacian(23, 29)
    A = grid.A.astype(np.float32)
    M = operator(lambda x: x / 4, A)
    result = lobpecg_pencil(Counted(A), M=M, k=2, largest=False, full_output=True)
    assert_allclose(result.eigenvalues, grid.eigenvalues()[:2], atol=1e-5)
    assert result.preconditioner == "none"


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("has_mass", [False, True])
@pytest.mark.parametrize("order", "CF")
def test_a_long_run_keeps_its_vectors_orthogonal(dtype, has_mass, order):
    pencil = gallery.finite_element_pencil(30, 33)
    A, B = (matrix / matrix.max() for matrix in (pencil.A, pencil.B))
    B, eps = B if has_mass else diagonal(np.ones(990)), np.finfo(dtype).eps
    weak = diagonal(np.random.default_rng(0).uniform(1, 6, 990))
    A_, B_, M = (
        operator(lambda x, c=c: np.asarray(c @ x, order=order), c)
        for c in (matrix.astype(dtype) for matrix in (A, B, weak))
    )
    mass, tol = B_ if has_mass else None, eps**0.5
    values, X = lobpecg_pencil(A_, None, mass, M, k=10, tol=tol, largest=False)
    assert_allclose(values, la.eigvalsh(A.toarray(), B.toarray())[:10], atol=300 * eps)
    assert_allclose(X.conj().T @ B @ X, np.eye(10), atol=100 * eps)
    assert la.norm(A @ X - B @ X * values, axis=0).max() < 1.01 * tol


@settings(max_examples=20)
@given(SEEDS, st.integers(2, 10), st.sampled_from([0, 1, 5]), st.booleans())
def test_a_start_that_keeps_a_symmetry(seed, k, smoothings, is_exact):
    cube = gallery.laplacian(8, 8, 8)
    M = inverse(cube.A if is_exact else cube.A @ cube.A + cube.A)
    X = start(512, k, seed)
    X += X[::-1]
    for _ in range(smoothings):
        X = np.linalg.qr(M @ X)[0]
    assert_allclose(lowest(Counted(cube.A), X, M=M), cube.eigenvalues()[:k], rtol=1e-9)
