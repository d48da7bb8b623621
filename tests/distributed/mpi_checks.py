"""Checks that every rank runs. test_mpi.py starts this file under mpiexec."""

import contextlib
import doctest
import io
import itertools
import warnings
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import diagonal, start
from hidden import heisenberg_ring
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import eigvalsh
from structures import Structure, cavity, loose_parts, sheet

from scipy_polyeig import (
    distributed,
    gallery,
    lobpecg_pencil,
    lobpecg_polynomial,
    lobpecg_quadratic,
)
from scipy_polyeig._locg import progress
from scipy_polyeig._operators.halo import _twin_key
from scipy_polyeig._subspace import constraint
from scipy_polyeig.distributed import RowPartitionedMatrix
from scipy_polyeig.preconditioners import factorized

comm = MPI.COMM_WORLD
is_last = comm.rank == comm.size - 1
MESH = gallery.finite_element_pencil(14, 17)


def share(n, empty=None):
    """Uneven shares, of which that of rank `empty` has no rows."""
    weights = np.arange(1.0, comm.size + 1)
    if empty is not None and comm.size > 1:
        weights[empty] = 0
    edges = np.round(n * np.r_[0, weights.cumsum()] / weights.sum()).astype(int)
    return slice(edges[comm.rank], edges[comm.rank + 1])


def spread(matrix, empty=None, matrix_free=False):
    if matrix is None:
        return None
    operator = RowPartitionedMatrix(matrix[share(matrix.shape[0], empty)], comm)
    return 1.0 * operator if matrix_free else operator


def solve(example, wrap, **options):
    options = {"k": 4, "largest": False, "full_output": True} | options
    if example.A is not None:
        return lobpecg_pencil(wrap(example.A), None, wrap(example.B), **options)
    if len(example.coeffs) == 3:
        return lobpecg_quadratic(*map(wrap, example.coeffs), None, **options)
    return lobpecg_polynomial([*map(wrap, example.coeffs)], None, (0, np.inf), **options)


def assert_right(example, result, first=0):
    values, X = result.eigenvalues, np.vstack(comm.allgather(result.eigenvectors))
    assert_array_equal(comm.allgather(values), [values] * comm.size)
    assert_allclose(values, example.eigenvalues()[first:][: len(values)], rtol=1e-10)
    residuals = sum(
        (X if c is None else c @ X) * values**p for p, c in enumerate(example.coeffs[::-1])
    )
    if not first:  # with Y, the reported norms leave out the part along B Y
        norms = np.linalg.norm(residuals, axis=0)
        assert_allclose(norms, result.residual_norms, atol=1e-12, rtol=1e-3)


def check_every_kind_of_problem():
    examples = [
        MESH,
        gallery.magnetic_laplacian(12, 15),
        gallery.linear_response(9, 11),
        gallery.damped_springs(60),
        gallery.monotone_polynomial(50),
    ]
    for example in examples:
        serial = solve(example, lambda matrix: matrix).eigenvalues
        for layout in [{}, {"matrix_free": True}, {"empty": 0}, {"empty": -1, "matrix_free": True}]:
            result = solve(example, lambda m, layout=layout: spread(m, **layout), comm=comm)
            assert_right(example, result)
            assert_allclose(result.eigenvalues, serial, rtol=1e-10)


def check_options():
    mine = share(238)
    assert_right(MESH, solve(MESH, spread, comm=comm, M=factorized(MESH.A[mine, mine]), m_e=2))
    for example in (MESH, gallery.damped_springs(60)):
        first = solve(example, spread, comm=comm, k=7, block_size=3)
        assert_right(example, first)
        assert_right(example, solve(example, spread, comm=comm, Y=first.eigenvectors), first=7)
    assert_right(MESH, solve(MESH, spread, comm=comm, M="auto"))
    tiny = gallery.laplacian(5)
    assert_right(tiny, solve(tiny, spread, comm=comm))


def check_units_penalties_and_copies():
    K, M = sheet(14, 17)
    is_fixed = np.arange(238) >= 230  # all on the last rank
    modes = eigvalsh(K.toarray()[:230, :230], M.toarray()[:230, :230])
    units = 10 ** np.random.default_rng(0).uniform(-3, 3, 238)
    problems = [
        Structure.of("pencil", K + diagonal(1e25 * is_fixed), M, modes),
        Structure.of("quadratic", K + M, M).in_units(units),
        Structure.of("pencil", K + M, diagonal(np.ones(238))).in_units(units),
        Structure.of("cubic", *loose_parts(20, decades=5), modes=np.zeros(4)).moved(1.0),
    ]
    for problem, empty in itertools.product(problems, [None, 0]):
        wrap = partial(spread, empty=empty)
        result = problem.solve(wrap=wrap, k=4, block_size=6, comm=comm, maxiter=400)
        assert_allclose(result.eigenvalues, problem.values[:4], rtol=1e-9)
        whole = replace(result, eigenvectors=np.vstack(comm.allgather(result.eigenvectors)))
        assert_allclose(result.residual_norms, problem.residual_norms(whole), 0.01, 1e-11)


def check_davidson_loses_no_copy():
    H = heisenberg_ring(8)
    exact, vectors = np.linalg.eigh(H.toarray())
    options = {"k": 7, "tol": 1e-8, "largest": False, "comm": comm}
    for empty in (None, 0):
        A, mine = spread(H, empty, matrix_free=True), share(256, empty)
        near, far = ((vectors[:, 1:8] + error * start(256, 7))[mine] for error in (1e-7, 1e-4))
        for X, M in itertools.product([None, near, far], [None, lambda block: 2 * block]):
            assert_allclose(lobpecg_pencil(A, X, M=M, **options)[0], exact[:7], rtol=1e-12)
        values, _ = lobpecg_pencil(A, None, Y=vectors[mine, :2], **options)
        assert_allclose(values, exact[2:9], rtol=1e-12)


def check_a_wide_sparse_y_stays_sparse():
    K, G = cavity(11, 13)
    B = diagonal(np.linspace(1, 300, K.shape[0]))
    exact = eigvalsh(K.toarray(), B.toarray())[G.shape[1] :]
    for empty, matrix_free in [(None, False), (0, False), (0, True)]:
        Y, wrap = G[share(K.shape[0], empty)], partial(spread, empty=empty, matrix_free=matrix_free)
        with mock.patch.object(constraint, "cholesky", wraps=constraint.cholesky) as cholesky:
            values, _ = lobpecg_pencil(wrap(K), None, wrap(B), Y=Y, k=3, largest=False, comm=comm)
        assert_allclose(values, exact[:3], rtol=1e-9)
        assert cholesky.called


def check_products():
    A, X = gallery.magnetic_laplacian(6, 7).A, start(42, 3)
    assert_allclose(spread(A) @ X[share(42)], (A @ X)[share(42)], atol=1e-14)


def check_a_private_communicator_lives_just_as_long_as_it_is_needed():
    own, X = comm.Dup(), start(238, 2)
    A = RowPartitionedMatrix(MESH.A[share(238)], own)
    twin = own.Get_attr(_twin_key()).comm
    own.Free()
    assert_allclose(A @ X[share(238)], (MESH.A @ X)[share(238)], atol=1e-14)
    del A
    assert twin == MPI.COMM_NULL


def check_lapack_that_differs_between_ranks():
    honest = np.linalg.eigh

    def own(matrix):
        values, vectors = honest(matrix)
        return values * (1 + 1e-13 * comm.rank), vectors * (-1) ** comm.rank

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(np.linalg, "eigh", own)
        assert_right(MESH, solve(MESH, spread, comm=comm, m_e=2))


def check_reductions_do_not_grow_with_the_size():
    class Counting:
        reductions = 0

        def __getattr__(self, name):
            self.reductions += name == "Allreduce"
            return getattr(comm, name)

    for grid, k in [((10, 11), 2), ((30, 31), 12)]:
        counting = Counting()
        mesh, options = gallery.finite_element_pencil(*grid), {"accelerate": False}
        result = solve(mesh, spread, comm=counting, k=k, block_size=k + 4, **options)
        assert 3 <= counting.reductions / result.iterations < 4.5


def check_failures_reach_every_rank():
    A, X = spread(MESH.A), start(238, 2)[share(238)]

    def later(fault):
        calls = []

        def operator(block):
            product = A @ block
            calls.append(None)
            return fault(product) if is_last and len(calls) == 4 else product

        return operator

    cases = [
        ({"X": X * np.nan if is_last else X}, "X contains NaN"),
        ({"X": X[1:] if is_last else X}, "shapes disagree"),
        ({"m_e": 0 if is_last else 1}, "m_e must be"),
        ({"A": later(lambda product: product * np.nan)}, "A returned NaN"),
        ({"A": later(lambda product: product[1:]), "accelerate": 6}, "A turned a block"),
        ({"M": later(lambda product: int("mine"))}, "mine"),
        ({"callback": (lambda state: int("mine")) if is_last else None}, "mine"),
    ]
    if comm.size > 1:
        cases += [
            ({"k": 1 + is_last}, "must agree on k"),
            ({"comm": None}, "pass their communicator"),
        ]
    for arguments, message in cases:
        with pytest.raises(ValueError, match=message):
            lobpecg_pencil(**{"A": A, "X": X, "comm": comm} | arguments)
    with pytest.raises(ValueError, match="do not stack"):
        RowPartitionedMatrix(MESH.A[:5], comm)


def check_a_range_from_products():
    upper = MESH.eigenvalues()[8:10].mean()
    result = solve(MESH, spread, comm=comm, k=None, subset_by_value=(0, upper))
    assert len(result.eigenvalues) == 9 and not result.certified
    assert_right(MESH, result)
    with pytest.raises(ValueError, match="interior"):
        solve(MESH, spread, comm=comm, k=None, subset_by_value=(upper, 2 * upper))


def check_one_rank_speaks_and_any_may_stop():
    def stop(state):
        if is_last:
            raise StopIteration

    assert solve(MESH, spread, comm=comm, callback=stop).iterations == 1
    text = io.StringIO()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with contextlib.redirect_stdout(text), contextlib.redirect_stderr(text):
            solve(MESH, spread, comm=comm, maxiter=0, verbosityLevel=1, progress=True)
    assert bool(text.getvalue()) == bool(caught) == (comm.rank == 0)


def check_operators_in_other_units():
    problem = Structure.of("pencil", MESH.A, MESH.B).in_units(np.resize([1, 1e6, 1], 238))
    for empty in (None, 0):
        result = problem.solve(wrap=partial(spread, empty=empty, matrix_free=True), k=3, comm=comm)
        assert_allclose(result.eigenvalues, problem.values[:3], rtol=1e-10)


def check_a_warm_start_in_the_range_of_a_projection():
    K, G = cavity(9, 10)
    values, modes = (part[..., G.shape[1] :] for part in np.linalg.eigh(K.toarray()))
    M = spread(sp.csr_array(modes @ modes.T), matrix_free=True)
    X = modes[share(K.shape[0]), 1:3]
    for most in (0, 1000):  # by iteration, and in the whole range
        with mock.patch.object(progress, "_LARGEST_WHOLE", most):
            k = 40 if most else 2
            found, _ = lobpecg_pencil(spread(K), X, M=M, k=k, largest=False, comm=comm)
        assert_allclose(found, values[:k], rtol=1e-10)


def check_the_docstring():
    text = distributed.RowPartitionedMatrix.__doc__
    example = doctest.DocTestParser().get_doctest(text, {}, "RowPartitionedMatrix", None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


if __name__ == "__main__":
    warnings.simplefilter("error")
    check_every_kind_of_problem()  # these are so small that they end in the whole space
    with mock.patch.object(progress, "_LARGEST_WHOLE", 0):
        for name, check in list(globals().items()):
            if name.startswith("check_"):
                check()
    print("done")
