from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import run_python
from numpy.testing import assert_allclose

from scipy_polyeig import backend
from scipy_polyeig._linalg import blocks
from scipy_polyeig._linalg.csr import Csr
from scipy_polyeig._linalg.dense import Dense

compiled_only = pytest.mark.skipif(backend() != "c", reason="needs the C extension")
SOLVE = "values = s.lobpecg_pencil(s.gallery.laplacian(90, 91).A, None, k=5)[0]"


def random(shape, dtype, seed=0):
    """Columns of a wider array, as the basis has them."""
    reals = (shape[1] + 3) * (2 if dtype in "FD" else 1)
    wider = np.random.default_rng(seed).standard_normal((shape[0], reals), dtype.lower())
    return wider.view(dtype)[:, 1:-2]


def assert_close(actual, desired, dtype):
    assert_allclose(actual, desired, atol=50 * np.finfo(dtype).eps * np.abs(desired).max(initial=0))


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize(
    ("entries", "dtype"), [tuple(p) for p in ["ff", "dd", "fF", "FF", "dD", "DD"]]
)
def test_the_sparse_step(entries, dtype, index):
    dense = random((700, 90), entries) * (random((700, 90), "d", 1) > 2)
    source = sp.csr_array(dense)
    matrix = Csr(source.indptr.astype(index), source.indices.astype(index), source.data, 90)
    for width in [*range(1, 18), 31, 47]:
        x = random((90, width), dtype)
        y, r, out = (random((700, width), dtype, seed) for seed in range(3))
        weights = np.arange(width) - 2.5
        expected = 2 * dense @ x - 0.5 * out + 3 * y + weights * r
        matrix.step(out, x, 2, keep=-0.5, plus=(3, y), source=(blocks.real_rows(weights, r), r))
        assert_close(out, expected, dtype)
        out[...] = np.nan
        matrix.step(out, x)
        assert_close(out, dense @ x, dtype)


@pytest.mark.parametrize("rows", [0, 1, 7, 5003])
@pytest.mark.parametrize("dtype", "fdFD")
def test_the_dense_kernels(dtype, rows):
    for p, q in [(1, 1), (3, 2), (9, 1), (9, 5), (17, 16), (40, 33), (70, 59)]:
        left, right, small = (
            random((rows, p), dtype),
            random((rows, q), dtype, 1),
            random((p, q), dtype),
        )
        exact = left.astype(np.result_type(dtype, float))
        assert_close(blocks.gram(left, right), exact.conj().T @ right, dtype)
        assert_close(blocks.dots(left, left), (abs(exact) ** 2).sum(axis=0), dtype)
        total = right + exact @ small
        blocks.combine(right, left, small, add=True)
        assert_close(right, total, dtype)
        blocks.rescale(right, left[:, :q], np.arange(q), add=True)
        assert_close(right, total + exact[:, :q] * np.arange(q), dtype)
        expected = exact @ small
        blocks.combine(left[:, :q], left, small)
        assert_close(left[:, :q], expected, dtype)


def by_columns(block):
    wider = blocks.empty_by_columns(len(block), block.shape[1] + 2, block.dtype)
    wider[:, 1:-1] = block
    return wider[:, 1:-1]


@pytest.mark.parametrize("other", [np.asarray, by_columns])
@pytest.mark.parametrize("rows", [0, 1, 7, 130, 5003])
@pytest.mark.parametrize("dtype", "fdFD")
def test_the_kernels_on_columns(dtype, rows, other):
    for p, q in [(1, 1), (3, 2), (8, 1), (9, 3), (17, 7), (40, 33)]:
        left, right = by_columns(random((rows, p), dtype)), other(random((rows, q), dtype, 1))
        exact, small = left.astype(np.result_type(dtype, float)), random((p, q), dtype)
        assert_close(blocks.gram(left, right), exact.conj().T @ right, dtype)
        total = right + exact @ small
        blocks.combine(right, left, small, add=True)
        assert_close(right, total, dtype)
        blocks.rescale(right, left[:, :q], np.arange(q), add=True)
        assert_close(right, total + exact[:, :q] * np.arange(q), dtype)
        blocks.combine(left[:, :q], left, small)
        assert_close(left[:, :q], exact @ small, dtype)
        left[...] = np.nan
        blocks.rescale(left[:, :q], right)
        assert_close(left[:, :q], right, dtype)


@pytest.mark.parametrize("other", [np.asarray, by_columns])
@pytest.mark.parametrize("rows", [0, 1, 7, 130, 5003])
@pytest.mark.parametrize("dtype", "fdFD")
def test_the_kernels_on_stacks(dtype, rows, other):
    for terms, p, q, band in [(1, 1, 1, 9), (2, 9, 3, 9), (3, 21, 13, 0), (2, 40, 23, 5)]:
        stack = blocks.empty_stack(terms, rows, p + 2, np.dtype(dtype))[:, :, :p]
        stack[...] = [random((rows, p), dtype, seed) for seed in range(terms)]
        exact, out = stack.astype(np.result_type(dtype, float)), other(random((rows, q), dtype))
        smalls = np.triu(np.tril([random((p, q), dtype, i) for i in range(terms)], band), -band)
        total = (exact @ smalls).sum(axis=0)
        squares, expected = (abs(total) ** 2).sum(axis=0), out + total
        assert_close(blocks.combine_stack(None, stack, smalls), squares, dtype)
        assert_close(blocks.combine_stack(out, stack, smalls, add=True), squares, dtype)
        assert_close(out, expected, dtype)
        out[...] = np.nan
        blocks.combine_stack(out, stack, smalls)
        assert_close(out, total, dtype)
        products = exact[0].conj().T @ np.hstack(list(exact[:, :, :q]))
        assert_close(blocks.gram(stack[0], stack[:, :, :q]), products, dtype)


@pytest.mark.parametrize("layout", [np.asarray, np.ascontiguousarray])
@pytest.mark.parametrize("rows", [0, 1, 7, 60_003])
@pytest.mark.parametrize("dtype", "fdFD")
def test_sums_and_dot_products_of_blocks(dtype, rows, layout):
    for width in [1, 2, 3, 4, 7, 11, 33]:
        x, y, r, out = (layout(random((rows, width), dtype, seed)) for seed in range(4))
        weights = np.arange(width) - 2.5
        expected = 2 * x - 0.5 * out + 3 * y + weights * r
        blocks.blend(out, x, 2, keep=-0.5, plus=(3, y), source=(blocks.real_rows(weights, r), r))
        assert_close(out, expected, dtype)
        out[...] = np.nan
        blocks.blend(out, x, 2)
        assert_close(out, 2 * x, dtype)
        assert_close(blocks.dots(x, out), 2 * (abs(x.astype(complex)) ** 2).sum(axis=0), dtype)
        blocks.rescale(out, y, weights, add=True)
        assert_close(out, 2 * x + weights * y, dtype)


@compiled_only
def test_the_extension_checks_shapes():
    from scipy_polyeig._linalg import _kernels

    with pytest.raises(ValueError, match="disagree"):
        _kernels.combine(np.empty((5, 2)), np.empty((6, 2)), np.eye(2), 1, False)
    with pytest.raises(ValueError, match="disagree"):
        Csr.from_diagonal(np.ones(5)).step(np.empty((5, 2)), np.empty((4, 2)))


def test_the_backend_can_be_chosen_and_no_extra_is_imported():
    extras = {"mpi4py", "petsc4py", "pyamg", "matplotlib", "tqdm"}
    code = (
        f"import sys, scipy_polyeig as s\n{SOLVE}\nprint(s.backend(), {extras} & set(sys.modules))"
    )
    assert run_python("-c", code, SCIPY_POLYEIG_BACKEND="numpy") == "numpy set()\n"


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", "fd")
@pytest.mark.parametrize("is_symmetric", [False, True])
def test_a_dense_matrix_times_single_columns(is_symmetric, dtype, order):
    for n in [1, 2, 7, 16, 25, 130, 1301]:
        matrix = random((n, n), dtype)
        matrix = np.array(matrix + matrix.T if is_symmetric else matrix, order=order)
        column, dense = random((n, 1), dtype, 1).copy(), Dense(matrix)
        assert_close(dense @ column, matrix.astype(float) @ column, dtype)
        assert (dense.upper_half is not None) == (backend() == "c" and (is_symmetric or n == 1))


@compiled_only
@pytest.mark.parametrize("dtype", "fd")
def test_one_unsymmetric_entry_keeps_both_triangles_in_use(dtype):
    symmetric = random((40, 40), dtype) + random((40, 40), dtype).T
    for row, column in zip(*np.triu_indices(40, 1)):
        matrix = symmetric.copy()
        matrix[column, row] += 3e4 * np.finfo(dtype).eps
        assert Dense(matrix).upper_half is None


@pytest.mark.parametrize("rows", [1, 7, 5003])
@pytest.mark.parametrize("dtype", "fdFD")
def test_a_copy_is_measured_in_every_layout(dtype, rows):
    for width, orders in product([1, 2, 7], product("CF", repeat=3)):
        out, source, other = (
            np.array(random((rows, width), dtype, seed), order=order)
            for seed, order in enumerate(orders)
        )
        exact = source.astype(np.result_type(dtype, float))
        squares, dots = blocks.assign(out, source, other)
        assert np.array_equal(out, source)
        assert_close(squares, (abs(exact) ** 2).sum(axis=0), dtype)
        assert_allclose(
            dots, (exact.conj() * other).real.sum(axis=0), atol=50 * np.finfo(dtype).eps * rows
        )
