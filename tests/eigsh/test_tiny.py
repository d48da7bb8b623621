"""Tiny matrices go to LAPACK, but only where that loses nothing."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import Counted, diagonal
from numpy.testing import assert_allclose
from spectra import assert_solves

from scipy_polyeig import eigsh, gallery
from scipy_polyeig._api import eigsh as api

MESH = gallery.finite_element_pencil(8, 8)  # with double eigenvalues


@pytest.fixture
def methods(monkeypatch):
    used, solve = [], api.solve

    def noted(call):
        answer = solve(call)
        used.extend(call.monitor.work.methods)
        return answer

    monkeypatch.setattr(api, "solve", noted)
    return used


@pytest.mark.parametrize("options", ["LM", "SA", "BE", "SM", 0.0, 2.0])
@pytest.mark.parametrize("wrap", [sp.csr_array, lambda matrix: matrix.toarray()])
@pytest.mark.parametrize("has_mass", [False, True])
def test_any_values_of_a_real_matrix(methods, options, wrap, has_mass):
    M, options = (
        MESH.B if has_mass else None,
        {"which" if options in ["LM", "SA", "BE", "SM"] else "sigma": options},
    )
    exact = la.eigvalsh(MESH.A.toarray(), M.toarray() if has_mass else None)
    assert_solves(MESH.A, M, exact, wrap, digits=13, k=6, **options)
    assert methods == ["dense"]


@pytest.mark.parametrize("options", [{}, {"sigma": 1.0}])
def test_a_complex_pencil(methods, options):
    A = gallery.magnetic_laplacian(6, 7).A
    M = sp.csr_array(diagonal(np.linspace(2, 3, 42)) + A.conj() / 8)
    assert_solves(A, M, la.eigvalsh(A.toarray(), M.toarray()), digits=13, k=5, **options)
    assert methods == ["dense"]


def test_a_penalty_costs_no_digits(methods):
    A, exact = MESH.A + diagonal(1e18 * (np.arange(64) == 0)), la.eigvalsh(MESH.A.toarray()[1:, 1:])
    assert_allclose(eigsh(A, 3, sigma=0)[0], exact[:3], rtol=1e-12)


def test_nor_do_values_far_below_the_norm(methods):
    chain = gallery.laplacian(100)
    values, _ = eigsh(chain.A @ chain.A, 2, sigma=0)
    assert_allclose(values, chain.eigenvalues()[:2] ** 2, rtol=1e-9)
    assert methods == ["lanczos"]


@pytest.mark.parametrize(("wrap", "options"), [(Counted, {}), (sp.csr_array, {"maxiter": 50})])
def test_an_operator_or_a_limit_on_the_work_keeps_the_iteration(methods, wrap, options):
    values, _ = eigsh(wrap(MESH.A), 2, **options)
    assert_allclose(values, la.eigvalsh(MESH.A.toarray())[-2:], rtol=1e-12)
    assert methods == ["lanczos"]


def test_a_matrix_that_is_not_hermitian_is_still_refused():
    with pytest.raises(ValueError, match="Hermitian"):
        eigsh(MESH.A + sp.eye(64, k=1), 6)
