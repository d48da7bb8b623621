"""Operators that are the user's own code."""

import ctypes
import warnings
from types import ModuleType

import numpy as np
import pytest
import scipy.sparse.linalg
from helpers import Counted, start
from numpy.lib import NumpyVersion
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import scipy_polyeig
from scipy_polyeig import eigsh, gallery, lobpcg, lobpecg_pencil

GRID = gallery.laplacian(7, 9)
A, DENSE, TOP, X = GRID.A, GRID.A.toarray(), GRID.eigenvalues()[::-1][:3], start(63, 3)


class OnlyMatmul:
    def __matmul__(self, block):
        return A @ block


class ReusesItsBuffer:
    buffer = np.empty(63 * 63)

    def __call__(self, block):
        out = self.buffer[: block.size].reshape(block.shape)
        out[...] = A @ block
        return out


class DefersToNumpy:
    def __array__(self, dtype=None, copy=None):
        return DENSE

    def __matmul__(self, block):
        return NotImplemented


def matvec_with_one_buffer(matrix):
    out = np.empty(63)

    def matvec(x):
        out[:] = matrix @ x.ravel()
        return out

    return LinearOperator(A.shape, matvec, dtype=float)


OPERATORS = {
    "defers to __rmatmul__": DefersToNumpy(),
    "matvec with one buffer": matvec_with_one_buffer(A),
    "the same in a sum": 1e-6 * matvec_with_one_buffer(A) + aslinearoperator((1 - 1e-6) * A),
    "matvec only": LinearOperator(A.shape, matvec=lambda v: A @ v),
    "matvec for 1-D only": LinearOperator(A.shape, matvec=lambda v: A @ (np.ones(63) * v)),
    "matmul only": OnlyMatmul(),
    "buffer": ReusesItsBuffer(),
    "fortran answer": lambda block: np.asfortranarray(A @ block),
}


@pytest.mark.parametrize("solver", [lobpcg, lobpecg_pencil])
@pytest.mark.parametrize("name", OPERATORS)
def test_forms_of_an_operator(name, solver):
    assert_allclose(solver(OPERATORS[name], X, tol=1e-9, maxiter=200)[0], TOP, rtol=1e-13)


def test_a_failing_matmat_is_not_papered_over():
    operator = LinearOperator(
        A.shape, lambda v: A @ v, matmat=lambda block: int("mine"), dtype=float
    )
    with pytest.raises(ValueError, match="mine"):
        lobpecg_pencil(operator, X)


def fails_later(answer):
    calls = []

    def operator(block):
        calls.append(None)
        return answer(block) if len(calls) == 5 else A @ block

    return operator


@pytest.mark.parametrize("name", ["A", "B", "M"])
@pytest.mark.parametrize("options", [{}, {"accelerate": 8}])
def test_failures_in_the_middle_of_a_run(name, options):
    def solve(answer):
        lobpecg_pencil(**{"A": Counted(A + A @ A), "X": X, name: fails_later(answer)}, **options)

    with pytest.raises(ValueError, match=f"{name} returned NaN or Inf"):
        solve(lambda block: block * np.nan)
    for error in (KeyboardInterrupt(), KeyError("mine"), np.linalg.LinAlgError("mine")):

        def throw(block, error=error):
            raise error

        with pytest.raises(type(error)) as caught:
            solve(throw)
        assert caught.value is error


def test_a_preconditioner_with_one_buffer_is_as_good_as_any():
    M = matvec_with_one_buffer(np.linalg.inv(DENSE))
    values, _ = lobpecg_pencil(A, X, M=M, largest=False, accelerate=False, maxiter=15)
    assert_allclose(values, GRID.eigenvalues()[:3])


CHAIN = 2 - 2 * np.cos(np.pi * np.arange(1, 201) / 201)


def along_the_last_axis(x):
    return -np.diff(x, 2, prepend=0, append=0)


def through_a_pointer(x):
    pointer = ctypes.cast(x.ctypes.data, ctypes.POINTER(ctypes.c_double))
    return CHAIN * np.ctypeslib.as_array(pointer, (200,))


def for_columns_only(x):
    return CHAIN[:, None] * x[:, :1]


@pytest.mark.parametrize("matvec", [along_the_last_axis, through_a_pointer, for_columns_only])
@pytest.mark.parametrize("wrap", [lambda A: A, lambda A: 0.5 * (A + A)])
@pytest.mark.parametrize("solver", [eigsh, lobpecg_pencil])
def test_a_matvec_for_one_shape(solver, wrap, matvec):
    operator = wrap(bare := LinearOperator((200, 200), matvec, dtype=float))
    is_flattened = operator is not bare and NumpyVersion(scipy.__version__) >= "1.18.0"
    if matvec is for_columns_only and is_flattened:
        pytest.skip("SciPy's sums and multiples hand their parts no columns")
    values, _ = solver(operator, k=3)
    assert_allclose(np.sort(values), CHAIN[-3:], rtol=1e-12)


@pytest.mark.parametrize("solver", ["eigsh", "lobpcg"])
def test_each_drop_in_calls_a_matvec_as_its_namesake_does(solver):
    def shapes_seen(package):
        shapes = set()
        operator = LinearOperator(A.shape, lambda x: shapes.add(x.shape) or A @ x, dtype=float)
        options = {"k": 3} if solver == "eigsh" else {"X": X.copy(), "tol": 1e-3, "maxiter": 100}
        getattr(package, solver)(operator, **options)
        return shapes

    assert shapes_seen(scipy_polyeig) == shapes_seen(scipy.sparse.linalg)


@pytest.mark.parametrize("solver", [lobpcg, lobpecg_pencil])
def test_a_matvec_gets_no_shape_that_scipy_warns_of(solver):
    """Warnings are recorded here: raised, they would only make the solver try the other shape."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        operator = LinearOperator(A.shape, A.dot, dtype=float)
        values, _ = solver(operator, X, tol=1e-8, maxiter=200, largest=False)
    assert not caught
    assert_allclose(values, GRID.eigenvalues()[:3])


@pytest.mark.parametrize(
    "form", [list, np.atleast_2d, lambda y: y[:, None], lambda y: y[::-1].copy()[::-1]]
)
def test_matvec_may_answer_in_any_form_that_scipy_takes(form):
    operator = LinearOperator(A.shape, lambda x: form(A @ x.ravel()), dtype=float)
    assert_allclose(eigsh(operator, 3)[0][::-1], TOP, rtol=1e-12)


def test_a_matvec_that_a_subclass_overrides_is_never_bypassed():
    class Doubled(LinearOperator):
        def _matvec(self, x):
            return A @ x

        def matvec(self, x):
            return 2 * super().matvec(x)

    assert_allclose(eigsh(Doubled(float, A.shape), 3)[0][::-1], 2 * TOP, rtol=1e-12)


def test_lobpcg_falls_back_to_columns_too():
    operator = LinearOperator((200, 200), for_columns_only, dtype=float)
    values, _ = lobpcg(operator, start(200, 3), tol=1e-8, maxiter=500)
    assert_allclose(np.sort(values), CHAIN[-3:], rtol=1e-12)


def assert_finds_the_ends(solver, operator):
    """A single vector takes another way to `matvec` than a block does."""
    if solver is eigsh:
        lowest, top = eigsh(operator, 1, which="SM")[0], eigsh(operator, 3)[0]
    else:
        lowest = solver(operator, X[:, :1], largest=False, tol=1e-9, maxiter=200)[0]
        top = solver(operator, X, tol=1e-9, maxiter=200)[0]
    assert_allclose(np.r_[lowest, np.sort(top)], GRID.eigenvalues()[[0, -3, -2, -1]], rtol=1e-12)


@pytest.mark.filterwarnings("ignore:the matrix subclass:PendingDeprecationWarning")
@pytest.mark.parametrize("solver", [eigsh, lobpcg, lobpecg_pencil])
@pytest.mark.parametrize("shape", [(1, -1), (-1, 1)])
@pytest.mark.parametrize("wrap", [lambda A: A, lambda A: 0.5 * (A + A)])
def test_a_matvec_may_answer_with_a_numpy_matrix(wrap, shape, solver):
    operator = LinearOperator(A.shape, lambda x: np.matrix((A @ x).reshape(shape)), dtype=float)
    assert_finds_the_ends(solver, wrap(operator))


class Foreign:
    """An array of another library. As with JAX, NumPy may read it but not write to it."""

    def __init__(self, entries):
        self.entries = np.array(entries)
        self.entries.flags.writeable = False
        self.shape, self.ndim, self.dtype = (
            self.entries.shape,
            self.entries.ndim,
            self.entries.dtype,
        )

    def __array__(self, dtype=None, copy=None):
        return self.entries

    def __getitem__(self, index):
        return Foreign(self.entries[index])


@pytest.mark.skipif(NumpyVersion(scipy.__version__) < "1.18.0", reason="needs SciPy's xp")
@pytest.mark.parametrize("solver", [eigsh, lobpcg, lobpecg_pencil])
def test_a_matvec_gets_the_arrays_of_its_own_library(solver):
    xp = ModuleType("foreign")
    xp.asarray = lambda entries, **_: Foreign(entries)
    xp.empty = lambda size, dtype=None: Foreign(np.empty(size, dtype))
    xp.reshape = lambda array, shape: Foreign(array.entries.reshape(shape))
    xp.stack = lambda arrays, axis: Foreign(np.stack(arrays, axis))
    operator = LinearOperator(A.shape, lambda x: Foreign(A @ x.entries), dtype=float, xp=xp)
    assert_finds_the_ends(solver, operator)
