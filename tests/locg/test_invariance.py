"""The answer depends on neither the origin nor the units, nor on how often a value is repeated."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import Counted, diagonal, start
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from structures import DEGREES, Structure, graph_laplacian, loose_parts, sheet

from scipy_polyeig import gallery, lobpecg_pencil
from scipy_polyeig.preconditioners import amg, factorized

pytestmark = pytest.mark.usefixtures("as_if_large")
EPS = np.finfo(float).eps
SEEDS = st.integers(0, 1000)


def rough_sheet(degree, seed):
    rng = np.random.default_rng(seed)
    K, M = sheet(*rng.integers(15, 21, 2))
    return Structure.of(degree, K + diagonal(0.05 * rng.random(K.shape[0])), M)


@pytest.mark.parametrize("degree", DEGREES)
@settings(max_examples=10)
@given(
    seed=SEEDS,
    k=st.sampled_from([1, 3, 7]),
    digits=st.sampled_from([3, 6, 8]),
    sign=st.sampled_from([-1, 1]),
    largest=st.booleans(),
    matrix_free=st.booleans(),
)
def test_a_shift_costs_only_rounding(degree, seed, k, digits, sign, largest, matrix_free):
    plain, largest = rough_sheet(degree, seed), largest and degree != "indefinite"
    problem = plain.moved(sign * 10 ** (digits / (len(plain.coeffs) - 1)))
    result = problem.solve(
        wrap=Counted if matrix_free else sp.csr_array, k=k, largest=largest, rng=seed
    )
    wanted = problem.values[:: -1 if largest else 1][:k]
    assert_allclose(result.eigenvalues, wanted, rtol=0, atol=100 * EPS * 10**digits)


@pytest.mark.parametrize("wrap", [sp.csr_array, Counted])
@pytest.mark.parametrize("offset", [-1000, 300])
def test_a_shift_in_single_precision(offset, wrap):
    grid = gallery.laplacian(9, 10, 11)
    A = (grid.A + diagonal(np.full(990, offset))).astype("f")
    values, _ = lobpecg_pencil(wrap(A), None, k=4, largest=False)
    assert_allclose(values, grid.eigenvalues()[:4] + offset, rtol=10 * np.finfo("f").eps)


def test_a_given_rtol_is_not_held_against_the_spread():
    problem = rough_sheet("pencil", 0).moved(1e6)
    result = problem.solve(k=2, rtol=1e-8, accelerate=False)
    assert 1e-3 < problem.residual_norms(result).max() < 2e-2


@pytest.mark.parametrize("degree", DEGREES)
@settings(max_examples=10)
@given(
    seed=SEEDS,
    k=st.sampled_from([1, 3, 7]),
    decades=st.sampled_from([1, 4, 20]),
    largest=st.booleans(),
    with_m=st.booleans(),
    with_x=st.booleans(),
)
def test_units_change_neither_the_answer_nor_the_work(
    degree, seed, k, decades, largest, with_m, with_x
):
    plain, largest = rough_sheet(degree, seed), largest and degree != "indefinite"
    n, results = plain.coeffs[0].shape[0], []
    scaled = plain.in_units(10 ** np.random.default_rng(seed).uniform(-decades, decades, n))
    for problem in (plain, scaled):
        outside = problem.values[-1] + 0.01 if largest else problem.values[0] - 0.01
        inverse = factorized(sum(c * outside**p for p, c in enumerate(plain.coeffs[::-1])))
        units = np.sqrt(problem.coeffs[-1].diagonal() / plain.coeffs[-1].diagonal())[:, None]
        M = (
            (lambda r, inverse=inverse, units=units: inverse @ (r / units) / units)
            if with_m
            else None
        )
        results.append(problem.solve(start(n, k) if with_x else None, k=k, M=M, largest=largest))
        wanted = problem.values[:: -1 if largest else 1][:k]
        assert_allclose(results[-1].eigenvalues, wanted, rtol=1e-11)
    before, after = results
    assert after.iterations <= 1.5 * before.iterations + 3
    assert_allclose(
        after.residual_norms, scaled.residual_norms(after), atol=1e-13 * 10**decades, rtol=0.01
    )
    X = after.eigenvectors
    assert_allclose((X * (X if degree == "cubic" else scaled.coeffs[0] @ X)).sum(axis=0), 1)


@pytest.mark.parametrize("degree", DEGREES)
@settings(max_examples=10)
@given(
    seed=SEEDS,
    k=st.sampled_from([1, 4, 12]),
    decades=st.sampled_from([0, 4]),
    offset=st.sampled_from([0, 30]),
    matrix_free=st.booleans(),
    with_m=st.booleans(),
)
def test_more_copies_than_the_block_holds(degree, seed, k, decades, offset, matrix_free, with_m):
    K, M = loose_parts(30, decades * (not matrix_free), seed)
    plain = Structure.of(degree, K, M, modes=np.zeros(k))
    preconditioner = amg(-plain.coeffs[-1]) if with_m else None
    problem = plain.moved(offset)
    result = problem.solve(
        wrap=Counted if matrix_free else sp.csr_array, k=k, M=preconditioner, rng=seed
    )
    assert_allclose(result.eigenvalues, problem.values, rtol=0, atol=1e-10)
    assert np.linalg.cond(result.eigenvectors / la.norm(result.eigenvectors, axis=0)) < 1e3
    if len(problem.coeffs) == 2:
        X = result.eigenvectors
        assert_allclose(X.T @ problem.coeffs[0] @ X, np.eye(k), atol=1e-9)
    assert result.iterations < 150


@pytest.mark.parametrize("seed", range(8))
def test_a_cubics_heavy_copies_are_not_filled_with_light_ones(seed):
    problem = Structure.of("cubic", *loose_parts(30, 4, seed), modes=np.zeros(12))
    X = problem.solve(k=12, M=amg(-problem.coeffs[-1]), rng=seed).eigenvectors
    assert np.linalg.cond(X) < 100


@pytest.mark.parametrize("wrap", [sp.csr_array, Counted])
@pytest.mark.parametrize("offset", [0, -100])
def test_a_tight_tol_inside_a_wide_null_space(offset, wrap):
    L = graph_laplacian(*np.random.default_rng(0).integers(900, size=(2, 700)), 900)
    A, tol = L + diagonal(np.full(900, offset)), 1e-13 * (10 - offset)
    values, X = lobpecg_pencil(wrap(A), None, k=8, tol=tol, largest=False, maxiter=150)
    assert_allclose(values, offset, atol=tol)
    assert la.norm(A @ X - X * values, axis=0).max() <= 1.1 * tol


@pytest.mark.parametrize("decades", [8, 11])
def test_the_lightest_part_is_not_overlooked(decades):
    K, M = loose_parts(14, decades)
    values, _ = lobpecg_pencil(K, None, M, k=14, largest=False)
    assert_allclose(values, 0, atol=100 * EPS * 10**decades)  # the next value is above 0.2
