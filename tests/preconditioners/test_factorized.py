"""Sparse solves on whole blocks, against dense LAPACK."""

from unittest import mock

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import Counted, diagonal, start
from numpy.testing import assert_allclose, assert_array_equal
from structures import Structure, beam, loose_parts, sheet
from threadpoolctl import threadpool_limits

from scipy_polyeig import gallery, lobpecg_pencil
from scipy_polyeig._linalg import cholmod, superlu
from scipy_polyeig._linalg.factorize import cholesky, has_fill_within
from scipy_polyeig.preconditioners import factorized

pytestmark = pytest.mark.usefixtures("as_if_large", "each_library")
K, MASS = sheet(13, 17)
PHASES = diagonal(np.exp(1j * np.arange(221)))
SKEW = sp.csr_array(sp.triu(K, 1) - sp.tril(K, -1))
MATRICES = {
    "positive": K + MASS,
    "negative": -K - MASS,
    "complex": PHASES.conj() @ (K + MASS) @ PHASES,
    "indefinite": K - 0.9 * MASS,
    "zero diagonal": sp.bmat([[None, K + MASS], [K + MASS, None]]),
    "nearly symmetric": K + MASS + 1e-9 * SKEW,
    "complex symmetric": K + 1j * MASS,
    "diagonal": diagonal(np.arange(1.0, 30)),
    "one entry": diagonal([2.0]),
}


@pytest.mark.parametrize("name", MATRICES)
def test_any_matrix_and_any_width(name):
    matrix = sp.csr_array(MATRICES[name])
    dense, M = matrix.toarray(), factorized(matrix)
    assert_array_equal(matrix.toarray(), dense)
    for width in (1, 3, 4, 7, 9, 21):
        real = start(len(dense), width)
        for block in (real, real + 1j * real[::-1]):
            exact = la.solve(dense, block)
            assert_allclose(M @ block, exact, rtol=0, atol=1e-12 * np.abs(exact).max())


def test_the_bits_do_not_depend_on_the_threads():
    M, block = factorized(gallery.laplacian(50, 60).A), start(3000, 19)
    with threadpool_limits(1):
        alone = M @ block
    assert_array_equal(M @ block, alone)


@pytest.mark.parametrize("shift", [1e-6, 0.9, 5])
def test_cholesky_tells_a_shift_inside_the_spectrum(shift):
    assert cholesky(sp.csr_array(K + shift * MASS)) is not None
    assert cholesky(sp.csr_array(K - shift * MASS)) is None


def test_the_fill_is_counted_exactly():
    matrix = sp.csr_array(gallery.laplacian(6, 7, 8).A)
    if cholmod.library():
        order = cholmod.cholesky(matrix.tocsc()).order
    else:
        order = superlu.on_the_diagonal(matrix.tocsc()).columns
    fill = np.count_nonzero(np.tril(la.cholesky(matrix.toarray()[order][:, order], lower=True), -1))
    assert has_fill_within(matrix, fill) and not has_fill_within(matrix, fill - 1)


def test_a_beam_keeps_its_digits():
    stiffness, mass = beam(300, 1.0)
    values, _ = lobpecg_pencil(stiffness, None, mass, factorized(stiffness), k=6, largest=False)
    assert_allclose(values, (np.pi * np.arange(1, 7)) ** 4, rtol=1e-6)


def test_an_exact_m_begins_from_few_vectors_and_takes_fewer_solves():
    mesh = gallery.finite_element_pencil(30, 37)
    M, options = factorized(mesh.A), {"k": 40, "largest": False, "full_output": True}
    known, hidden = (lobpecg_pencil(mesh.A, None, mesh.B, m, **options) for m in (M, Counted(M)))
    assert_allclose(known.eigenvalues, mesh.eigenvalues()[:40], rtol=1e-11)
    assert known.products["M"] < 0.8 * hidden.products["M"]


@pytest.mark.parametrize("degree", ["pencil", "indefinite"])
@pytest.mark.parametrize("copies", [3, 4, 5, 9, 14])
def test_few_vectors_lose_no_copy(copies, degree):
    problem = Structure.of(degree, *loose_parts(copies, seed=copies))
    M = factorized(-problem.coeffs[1] + 0.01 * problem.coeffs[0])
    result = problem.solve(k=12, M=M, rng=copies)
    assert_allclose(result.eigenvalues, problem.values[:12], rtol=0, atol=1e-11)


@pytest.mark.parametrize("error", [RuntimeError("SUPERLU_MALLOC fails"), RuntimeError("other")])
def test_an_ordering_that_fails_declines_the_factorisation(error, monkeypatch):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr(cholmod, "library", lambda: None)
    monkeypatch.setattr(superlu, "spilu", fail)
    assert not has_fill_within(sp.csr_array(K + MASS), np.inf)


@pytest.mark.parametrize("names", [("TooLarge", "Overflow"), ("OutOfMemory", "OutOfMemory")])
def test_an_analysis_that_fails_declines_the_factorisation(names, monkeypatch):
    if not (library := cholmod.library()):
        pytest.skip("CHOLMOD is not in use")

    is_new = not hasattr(library, "analyze")

    def fail(matrix, **options):
        raise getattr(library, f"Cholmod{names[is_new]}Error")("too much")

    monkeypatch.setattr(library, "CholeskyFactor" if is_new else "analyze", fail)
    assert not has_fill_within(sp.csr_array(K + MASS), np.inf)


@pytest.mark.parametrize("error", [RuntimeError("SUPERLU_MALLOC fails for buf"), MemoryError()])
def test_a_lack_of_memory_is_not_called_singular(error):
    with (
        mock.patch.object(cholmod, "library", lambda: None),
        mock.patch.object(superlu, "splu", side_effect=error),
        pytest.raises(MemoryError, match="do not fit"),
    ):
        factorized(K + MASS)
