import pickle

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from helpers import Counted, diagonal, start
from numpy.testing import assert_allclose
from structures import graph_laplacian, loose_parts, sheet

from scipy_polyeig import gallery, lobpecg_pencil
from scipy_polyeig.preconditioners import amg, chebyshev, factorized, inner_cg, jacobi

pytestmark = pytest.mark.usefixtures("as_if_large")
MESH = gallery.finite_element_pencil(30, 37)
N = 30 * 37
ALL = [jacobi, factorized, chebyshev, amg, inner_cg]


@pytest.mark.parametrize("sign", [1, -1e-30])
@pytest.mark.parametrize("make", ALL)
def test_each_serves_the_solver(make, sign):
    values, _ = lobpecg_pencil(MESH.A, None, MESH.B, M=make(sign * MESH.A), k=3, largest=False)
    assert_allclose(values, MESH.eigenvalues()[:3], rtol=1e-11)


@pytest.mark.parametrize("matrix", [MESH.A, -MESH.A, gallery.magnetic_laplacian(30, 37).A])
@pytest.mark.parametrize("make", ALL[:4])
def test_each_is_a_hermitian_operator_of_the_matrixs_sign(make, matrix):
    M, X = make(matrix), start(N, 5) + 1j * start(N, 5, 1)
    product = M @ X
    gram, size = X.conj().T @ product, np.abs(product).max()
    assert_allclose(gram, gram.conj().T, atol=1e-6 * np.abs(gram).max())
    assert (la.eigvalsh(gram) * matrix[[0], [0]].real > 0).all()
    assert_allclose(M @ X[:, 2], product[:, 2], atol=1e-5 * size)
    assert_allclose(M.H @ np.asfortranarray(1e40 * X), 1e40 * product, atol=1e35 * size)


@pytest.mark.parametrize(("make", "most"), [(factorized, 2), (chebyshev, 14), (amg, 14)])
def test_scipys_cg_can_use_them(make, most):
    steps, b = [], start(N, 1)[:, 0]
    x, _ = sla.cg(MESH.A, b, M=make(MESH.A), atol=0, callback=steps.append)
    assert la.norm(MESH.A @ x - b) < 2e-5 * la.norm(b) and len(steps) <= most


@pytest.mark.parametrize("matrix", [MESH.A, MESH.A.toarray()])
def test_exact_ones(matrix):
    X = start(N, 3)
    assert_allclose(factorized(matrix) @ (MESH.A @ X), X, atol=1e-11)
    assert_allclose(jacobi(matrix) @ X, X * 3 / 8)


def test_chebyshev_is_the_minimax_polynomial():
    t = np.linspace(1, 9, 50)
    residual = 1 - t * (chebyshev(np.diag(t), 5, bounds=(1, 9)) @ np.ones(50))
    T = np.polynomial.Chebyshev.basis(5)
    assert_allclose(residual, T((5 - t) / 4) / T(5 / 4), atol=1e-13)


def test_inner_cg_stops_by_either_rule():
    A, R = Counted(MESH.A + MESH.B), np.c_[start(N, 3), np.zeros(N)]
    errors = la.norm(A.matrix @ (inner_cg(A) @ R) - R, axis=0)[:3] / la.norm(R, axis=0)[:3]
    assert (errors < 0.1).all() and (errors > 0.01).all()
    A.columns = 0
    inner_cg(A, rtol=0) @ R
    assert A.columns == 30


def test_amg_takes_a_near_null_space_or_a_hierarchy():
    pyamg = pytest.importorskip("pyamg")
    A, modes = pyamg.gallery.linear_elasticity((25, 25))
    exact = la.eigvalsh(A.toarray(), subset_by_index=(0, 2))
    state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    cycles = [amg(A), amg(A, modes)]
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002
    cycles.append(amg(pyamg.smoothed_aggregation_solver(A, modes)))
    results = [lobpecg_pencil(A, None, M=M, k=3, largest=False, full_output=True) for M in cycles]
    assert_allclose([result.eigenvalues for result in results], [exact] * 3, rtol=1e-11)
    assert results[1].products["M"] < results[0].products["M"]


@pytest.mark.parametrize("n", [20, 3000])
def test_amg_of_a_matrix_that_does_not_coarsen(n):
    values = np.arange(1.0, n + 1)
    assert_allclose(amg(diagonal(values)) @ values, 1, rtol=0.2)


def test_amg_of_a_singular_matrix():
    A = gallery.laplacian(40, 40).A
    free = A - diagonal(A @ np.ones(1600))
    values, _ = lobpecg_pencil(free, None, M=amg(free), k=2, largest=False, maxiter=30)
    assert_allclose(values, [0, 2 - 2 * np.cos(np.pi / 40)], atol=1e-13)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jacobi(sla.aslinearoperator(MESH.A)), "needs the entries of A"),
        (lambda: jacobi(np.diag([1.0, 0.0])), "zero on its diagonal"),
        (lambda: factorized(np.ones((3, 3))), "singular"),
        (lambda: factorized(sp.csr_array(np.ones((3, 3)))), "singular"),
        (lambda: chebyshev(MESH.A - 3 * MESH.B), "not definite"),
        (lambda: chebyshev(MESH.A, bounds=(-1, 4)), "bounds must be"),
        (lambda: amg(diagonal([1.0, -1.0])), "not definite"),
        (lambda: amg(MESH.A, np.ones(3)), "B must have"),
        (lambda: inner_cg(MESH.A, rtol=2), "rtol must be"),
    ],
)
def test_errors(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("matrix", [MESH.A, MESH.A.toarray()])
@pytest.mark.parametrize("make", ALL)
def test_each_pickles(make, matrix):
    M, X = make(matrix), start(N, 3)
    assert_allclose(pickle.loads(pickle.dumps(M)) @ X, M @ X, rtol=1e-12)


def test_a_batch_of_blocks():
    M, batch = factorized(MESH.A), np.random.default_rng(0).random((2, 3, N, 4))
    assert_allclose(MESH.A.toarray() @ M._matmat(batch), batch, atol=1e-10)  # noqa: SLF001


def with_islands():
    islands = [sheet(*size)[0] for size in [(30, 31), (1, 2), (2, 2), (2, 3)]]
    return sp.csr_array(sp.block_diag([*islands, sp.csr_array((2, 2))])), None, 9


def with_hubs():
    rows = np.repeat(np.arange(1, 900), 3)
    older = (rows * np.random.default_rng(0).random(len(rows)) ** 2).astype(int)
    return graph_laplacian(rows, older, 900), None, 4


def with_penalties():
    return MESH.A + diagonal(1e12 * (np.arange(N) % 30 == 0)), MESH.B, 4


def in_mixed_units():
    D = diagonal(10 ** np.random.default_rng(0).uniform(-3, 3, N))
    return D @ MESH.A @ D, D @ MESH.B @ D, 4


def in_many_parts():
    return *loose_parts(12, decades=2), 16


@pytest.mark.filterwarnings("ignore:::pyamg")
@pytest.mark.parametrize(
    "make", [with_islands, with_hubs, with_penalties, in_mixed_units, in_many_parts]
)
def test_amg_keeps_up_with_pyamgs_own_cycle(make):
    pyamg = pytest.importorskip("pyamg")
    A, B, k = make()
    mass = np.eye(A.shape[0]) if B is None else B.toarray()
    exact = 1 / la.eigvalsh(mass, A.toarray() + mass)[::-1][:k] - 1
    own = sp.csr_matrix(A, copy=True)
    own.indices, own.indptr = own.indices.astype("i4"), own.indptr.astype("i4")
    np.random.seed(0)  # noqa: NPY002 (PyAMG draws from it)
    hierarchy = pyamg.smoothed_aggregation_solver(own)
    options = {"k": k, "largest": False, "accelerate": False, "full_output": True}
    cycles = hierarchy.aspreconditioner(), amg(A), amg(hierarchy)
    theirs, *ours = (lobpecg_pencil(A, None, B, M, **options) for M in cycles)
    for result in ours:
        assert_allclose(result.eigenvalues, exact, rtol=1e-9, atol=1e-12)
        assert result.iterations <= 1.3 * theirs.iterations + 5


def test_rounding_from_before_zero_modes_tightened_the_tolerance_does_not_linger():
    pytest.importorskip("pyamg")
    A, B, k = in_many_parts()
    options = {"M": amg(A), "k": k, "largest": False, "accelerate": False, "full_output": True}
    assert max(lobpecg_pencil(A, B=B, rng=rng, **options).iterations for rng in range(20)) <= 10


def test_amg_of_a_negative_hierarchy():
    hierarchy = pytest.importorskip("pyamg").smoothed_aggregation_solver(sp.csr_matrix(-MESH.A))
    x = la.eigh(MESH.A.toarray(), subset_by_index=(0, 0))[1]
    assert la.norm(amg(hierarchy) @ (-MESH.A @ x) - x) < 0.4


def test_amg_on_a_long_chain():
    chain = gallery.laplacian(7000)
    values, _ = lobpecg_pencil(chain.A, None, M=amg(chain.A), k=4, largest=False, maxiter=20)
    assert_allclose(values, chain.eigenvalues()[:4], rtol=1e-9)
