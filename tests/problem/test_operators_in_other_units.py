"""Matrix-free coefficients are scaled from their products, as matrices are from their entries."""

import warnings

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import Counted, diagonal, inverse, operator, start
from numpy.testing import assert_allclose
from rough import penalised
from structures import DEGREES, Structure, sheet

from scipy_polyeig import ConvergenceWarning, gallery, lobpecg_pencil

pytestmark = pytest.mark.usefixtures("as_if_large")


def balanced_inverse(matrix):
    D = Counted(diagonal(matrix.diagonal() ** -0.5))
    return D @ inverse(D.matrix @ matrix @ D.matrix) @ D


def held_sheet():
    K, M = sheet(13, 15)
    return sp.csr_array(K + 0.01 * M), M


@pytest.mark.parametrize("has_m", [False, True])
@pytest.mark.parametrize("share", [0.01, 0.5])
@pytest.mark.parametrize("unit", [1e-8, 1e3, 1e8])
@pytest.mark.parametrize("degree", DEGREES)
def test_the_units_of_the_unknowns_do_not_matter(degree, unit, share, has_m):
    even = Structure.of(degree, *held_sheet())
    is_other = np.random.default_rng(0).random(even.coeffs[0].shape[0]) < share
    results = [
        problem.solve(wrap=Counted, k=3, M=balanced_inverse(-problem.coeffs[-1]) if has_m else None)
        for problem in (even, even.in_units(np.where(is_other, unit, 1)))
    ]
    assert_allclose(results[1].eigenvalues, even.values[:3], rtol=1e-9)
    # Rows are even only to a factor of 16, which may take four times the steps. The sweeps that
    # made them so take up to 48 products.
    before, after = (max(result.products.values()) for result in results)
    assert after < 4 * before + 48


@pytest.mark.parametrize("penalty", [1e12, 1e30])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("has_start", [False, True])
def test_a_penalty_costs_little(penalty, sign, has_start):
    problem = penalised(14, penalty, 0)
    B, A = problem.coeffs[0], -problem.coeffs[1]
    X = start(A.shape[0], 4) if has_start else None
    options = {"k": 4, "largest": sign < 0, "tol": 1e-8, "full_output": True}
    result = lobpecg_pencil(Counted(sign * A), X, Counted(B), balanced_inverse(A), **options)
    values, X = sign * result.eigenvalues, result.eigenvectors
    assert_allclose(values, problem.values[:4], rtol=1e-9)
    assert la.norm(A @ X - B @ X * values, axis=0).max() < 1e-8
    assert result.iterations <= 10


def test_most_rows_may_be_penalties():
    """A small disc in a large box."""
    box, points = gallery.laplacian(25, 25).A, np.indices((25, 25)).reshape(2, -1)
    is_inside = ((points - 12) ** 2).sum(axis=0) < 60
    A = box + diagonal(1e30 * ~is_inside)
    values, _ = lobpecg_pencil(Counted(A), M=balanced_inverse(A), k=4, largest=False, maxiter=10)
    assert_allclose(values, la.eigvalsh(box.toarray()[is_inside][:, is_inside])[:4])


def test_a_start_in_the_penalty_rows_is_not_taken_for_the_answer():
    """Once scaled, a random start lies there, and is all but an eigenvector of a huge value."""
    pencil = penalised(12, 1e30, 0)
    M, K = pencil.coeffs[0], -pencil.coeffs[1]
    problem = Structure.of("quadratic", K, M, pencil.values)
    result = problem.solve(start(K.shape[0], 1), wrap=Counted, M=balanced_inverse(K))
    assert_allclose(result.eigenvalues, problem.values[:1])


def test_an_unknown_without_mass_may_have_other_units_too():
    K, masses = gallery.laplacian(13, 15).A, 1.0 * (np.arange(195) % 3 > 0)
    inverses, modes = la.eigh(np.diag(masses), K.toarray())
    D = diagonal(np.where(np.arange(195) == 33, 1e-8, 1))
    X, M = modes[:, -2:-1] / D.diagonal()[:, None], Counted(diagonal(D.diagonal() ** -2))
    values, _ = lobpecg_pencil(Counted(D @ K @ D), X, Counted(diagonal(masses)), M, largest=False)
    assert_allclose(values, 1 / inverses[-1])


@pytest.mark.parametrize("seed", range(3))
def test_the_modes_of_penalties_never_pass_for_the_lowest(seed):
    """An M for other units keeps the search in the penalty rows, where all bounds are huge."""
    pencil = penalised(12, 1e20, 0)
    problem = Structure.of("quadratic", -pencil.coeffs[1], pencil.coeffs[0], pencil.values)
    n = pencil.coeffs[0].shape[0]
    options = {"wrap": Counted, "M": Counted(diagonal(np.ones(n))), "maxiter": 30, "rng": seed}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = problem.solve(start(n, 4, seed), **options)
    assert not result.converged.all() or np.allclose(result.eigenvalues, problem.values[:4])


def test_huge_rows_that_are_wanted_are_no_penalties():
    sheet = gallery.laplacian(14, 15)
    A = sp.block_diag([sheet.A, [[-1e12]]], "csr")
    values, _ = lobpecg_pencil(Counted(A), k=3, largest=False)
    assert_allclose(values, [-1e12, *sheet.eigenvalues()[:2]], rtol=1e-7)


def test_scaled_products_keep_their_precision_and_their_count():
    K, M = held_sheet()
    D = diagonal(np.resize([1.0, 1e3], K.shape[0]))
    A, B = (Counted((D @ matrix @ D).astype(np.float32)) for matrix in (K, M))
    coarse = operator(lambda x: A @ x.astype(np.float32), K)
    result = lobpecg_pencil(coarse, B=B, k=2, largest=False, full_output=True)
    assert_allclose(result.eigenvalues, la.eigvalsh(K.toarray(), M.toarray())[:2], rtol=1e-3)
    assert result.products == {"A": A.columns, "B": B.columns}
