"""Input as people have it, and input that is wrong."""

import copy
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from helpers import start
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from threadpoolctl import threadpool_info

from scipy_polyeig import gallery, lobpcg, lobpecg_pencil, lobpecg_polynomial

GRID = gallery.laplacian(7, 9)
A, DENSE, TOP, X = GRID.A, GRID.A.toarray(), GRID.eigenvalues()[::-1][:3], start(63, 3)
SOLVERS = [lobpcg, lobpecg_pencil]


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def untidy():
    """Unsorted columns, each entry split in two, and 64-bit indices."""
    order = np.concatenate([np.arange(a, b)[::-1] for a, b in zip(A.indptr, A.indptr[1:])]).repeat(
        2
    )
    matrix = sp.csr_array((A.data[order] / 2, A.indices[order], 2 * A.indptr), shape=A.shape)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


LAYOUTS = {
    "list": lambda a: a.tolist(),
    "matrix": lambda a: a.view(np.matrix),
    "read-only": read_only,
    "strided": lambda a: a.repeat(2, axis=1)[:, ::2],
    "reversed": lambda a: a[::-1, ::-1].copy()[::-1, ::-1],
    "fortran": np.asfortranarray,
    "byte-swapped": lambda a: a.astype(a.dtype.newbyteorder()),
    "byte order spelt out": lambda a: a.view(a.dtype.newbyteorder("S").newbyteorder("S")),
    "ctypes": lambda a: np.asarray(np.ctypeslib.as_ctypes(a.copy())),
    "long double": lambda a: a.astype(np.longdouble),
}
MATRICES = {
    **{name: layout(DENSE) for name, layout in LAYOUTS.items()},
    **{name: A.asformat(name) for name in ["csc", "coo", "bsr", "dia", "dok", "lil"]},
    "int8": DENSE.astype(np.int8),
    "sparse int": A.astype(np.int64),
    "float32": A.astype(np.float32),
    "untidy": untidy(),
    "only __array__": type("Table", (), {"__array__": lambda self, dtype=None, copy=None: DENSE})(),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", MATRICES)
def test_forms_of_a_matrix(name, solver):
    assert_allclose(solver(MATRICES[name], X, tol=1e-9, maxiter=200)[0], TOP, rtol=1e-13)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", LAYOUTS)
def test_forms_of_the_start(name, solver):
    assert_array_equal(solver(A, LAYOUTS[name](X))[1], solver(A, X)[1])


@pytest.mark.parametrize("matrix", [DENSE < 0, sp.csr_array(DENSE < 0)])
def test_boolean_matrices(matrix):
    assert_allclose(lobpecg_pencil(matrix, X)[0], TOP - 4, rtol=1e-12)


def test_one_dimensional_and_padded_starts():
    assert_allclose(lobpecg_pencil(A, X[:, 0])[0], TOP[:1])
    assert_allclose(lobpecg_pencil(A, X[:, 0], k=3)[0], TOP)
    assert_allclose(lobpecg_pencil(A, start(63, 20), k=3)[0], TOP)
    assert_allclose(lobpecg_pencil(A, X, lambda block: block, M=lambda block: block)[0], TOP)


def test_nothing_is_modified():
    inputs = {
        "A": untidy(),
        "X": X.copy(),
        "B": DENSE + np.eye(63),
        "M": untidy(),
        "Y": start(63, 2, 1),
    }
    before, state = copy.deepcopy(inputs), pickle.dumps(np.random.get_state())  # noqa: NPY002
    threads = threadpool_info()
    lobpecg_pencil(**inputs)
    for name in "XBY":
        assert_array_equal(inputs[name], before[name])
    for name in "AM":
        for part in ("data", "indices", "indptr"):
            assert_array_equal(getattr(inputs[name], part), getattr(before[name], part))
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002
    assert threadpool_info() == threads


def test_concurrent_calls_give_the_same_bits():
    matrix, threads = gallery.laplacian(70, 80).A, threadpool_info()

    def solve(seed):
        return lobpecg_pencil(matrix, None, k=4, rng=seed)[1]

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(solve, [0, 1] * 4))
    assert_array_equal(together, [solve(0), solve(1)] * 4)
    assert not np.array_equal(*together[:2])
    assert threadpool_info() == threads


def spoiled(array, value):
    array = array.copy()
    (array.data if sp.issparse(array) else array.reshape(-1))[1] = value
    return array


def malformed(format, part, position, value):
    matrix = A.asformat(format).copy()
    getattr(matrix, part)[position] = value
    return matrix


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": spoiled(A, np.nan)}, "A contains NaN or Inf"),
        ({"B": spoiled(DENSE, np.inf)}, "B contains NaN or Inf"),
        ({"M": spoiled(A, np.nan)}, "M contains NaN or Inf"),
        ({"X": spoiled(X, np.nan)}, "X contains NaN or Inf"),
        ({"Y": spoiled(X, -np.inf)}, "Y contains NaN or Inf"),
        ({"X": X[:-1]}, "shapes disagree.*X has 62, A has 63"),
        ({"B": np.eye(5)}, "shapes disagree.*B has 5"),
        ({"A": DENSE[:, :-1]}, "A must be a square matrix"),
        ({"A": lambda block: block[:-1]}, "A turned a block of shape"),
        ({"M": lambda block: DENSE @ block[:, :1]}, "M turned a block of shape"),
        ({"A": LinearOperator(A.shape, lambda v: v[1:], dtype=float)}, "shape"),
        ({"A": None}, "A must be given"),
        ({"X": start(63, 64)}, "k = 64.*n = 63"),
        ({"X": np.empty((63, 0))}, "no columns"),
        ({"maxiter": -2}, "maxiter must be an integer"),
        ({"tol": np.nan}, "tol must be a finite"),
        ({"largest": "no"}, "largest must be"),
        ({"A": malformed("csr", "indices", 3, 63)}, "A is a malformed CSR"),
        ({"A": malformed("csr", "indices", 3, -1)}, "A is a malformed CSR"),
        ({"A": malformed("csr", "indptr", 3, 0)}, "A is a malformed CSR"),
        ({"A": malformed("csr", "indptr", -1, 10**6)}, "A is a malformed CSR"),
        ({"M": malformed("csc", "indices", 3, 10**6)}, "M is a malformed CSC"),
        ({"B": malformed("coo", "row", 3, 10**6)}, "B is a malformed COO"),
    ],
)
def test_errors_in_all_solvers(solver, arguments, message):
    with pytest.raises(ValueError, match=message):
        solver(**{"A": A, "X": X} | arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"m_e": 0}, "m_e must be an integer, at least 1"),
        ({"k": 2.5}, "k must be an integer"),
        ({"block_size": 0}, "block_size must be"),
        ({"rtol": -1}, "rtol must not be negative"),
        ({"eigentype": "plus"}, "eigentype must be 'positive' or 'negative'"),
        ({"eigentype": "negative"}, "no eigenvalues of negative type"),
        ({"method": "cg"}, "method must be"),
        ({"accelerate": "yes"}, "accelerate must be"),
        ({"callback": 3}, "callback must be callable"),
        ({"comm": "world"}, "comm must be"),
        ({"rng": "seed"}, "rng must be"),
        ({"A": "matrix"}, "A must be an array"),
        ({"X": None}, "k must say"),
        ({"A": lambda block: block, "X": None, "k": 1}, "size is unknown"),
        ({"Y": start(63, 61)}, "leaves only 2"),
        ({"A": sp.triu(A)}, "A is not Hermitian"),
        ({"B": aslinearoperator(sp.tril(A))}, "B is not Hermitian"),
    ],
)
def test_errors_in_the_extended_solvers(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lobpecg_pencil(**{"A": A, "X": X} | arguments)


@pytest.mark.parametrize(
    ("coeffs", "interval", "message"),
    [
        ([A], (0, 1), "coeffs must be a list"),
        (A, (0, 1), "coeffs must be a list"),
        ([A, None], (0, 1), r"coeffs\[1\] must be given"),
        ([A, A], (1, 0), "lower < upper"),
        ([A, A], 3, "interval must be a pair"),
    ],
)
def test_errors_in_polynomials(coeffs, interval, message):
    with pytest.raises(ValueError, match=message):
        lobpecg_polynomial(coeffs, X, interval)


def test_arrays_from_a_matlab_file():
    file = io.BytesIO()
    scipy.io.savemat(
        file, {"A": A, "X": X, "phased": 1j * X, "Y": np.linalg.eigh(DENSE)[1][:, -1:]}
    )
    file.seek(0)
    saved = scipy.io.loadmat(file, **({"spmatrix": False} if scipy.__version__ >= "1.15" else {}))
    for name in ("X", "phased"):
        assert_allclose(lobpecg_pencil(saved["A"], saved[name], Y=saved["Y"], k=2)[0], TOP[1:])
