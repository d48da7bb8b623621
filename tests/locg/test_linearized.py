"""Quadratics whose M is an exact inverse are solved by Lanczos's method."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import Counted, diagonal, start
from numpy.testing import assert_allclose
from structures import sheet

from scipy_polyeig import lobpecg_quadratic, preconditioners

pytestmark = pytest.mark.usefixtures("as_if_large")
LOWEST = {"largest": False, "full_output": True}
K, M = sheet(17, 19)
MODES = np.maximum(la.eigvalsh(K.toarray(), M.toarray()), 0)


def roots(eigentype):
    """Of ``lam^2 M + 2 lam M - (K + M / 10)``, from the gap outward."""
    radii = np.sqrt(1.1 + MODES)
    return -1 + radii if eigentype == "positive" else -1 - radii


@pytest.mark.parametrize("eigentype", ["positive", "negative"])
@pytest.mark.parametrize("given", ["auto", "at zero", "at a shift", "matrix_free", "started"])
@pytest.mark.parametrize("decades", [0, 4])
def test_both_ends_beside_the_gap(eigentype, given, decades):
    D = diagonal(10 ** np.random.default_rng(0).uniform(0, decades, 323))
    A, B, C = (sp.csr_array(D @ m @ D) for m in (M, 2 * M, -K - M / 10))
    mu = -2.0 if eigentype == "negative" else -0.01 * (given == "at a shift")
    inverse = "auto" if given == "auto" else preconditioners.factorized(mu**2 * A + mu * B + C)
    coefficients = (
        [*map(Counted, (A, B, C))] if given == "matrix_free" and not decades else [A, B, C]
    )
    X, largest = start(323, 6) if given == "started" else None, eigentype == "negative"
    options = {"eigentype": eigentype, "largest": largest, "shift": mu or None}
    result = lobpecg_quadratic(*coefficients, X, inverse, k=6, full_output=True, **options)
    values, vectors = result.eigenvalues, result.eigenvectors
    assert_allclose(values, roots(eigentype)[:6], rtol=1e-11)
    assert_allclose((vectors * (A @ vectors)).sum(axis=0), 1)
    assert result.methods[: None if X is None else 1] == ("lanczos",)


def test_every_copy_in_a_gyroscopic_system():
    spin = sp.kron(sp.eye(3), [[0, 0.6j], [-0.6j, 0]])
    parts = [(sp.eye(6), M), (spin, M), (-sp.eye(6), K + M / 10)]
    A, B, C = (sp.csr_array(sp.kron(*pair)) for pair in parts)
    result = lobpecg_quadratic(A, B, C, M=preconditioners.factorized(C), k=10, **LOWEST)
    assert_allclose(
        result.eigenvalues, np.repeat(np.sqrt(0.19 + MODES[:4]) - 0.3, 3)[:10], rtol=1e-11
    )
    assert result.methods[0] == "lanczos"


def test_a_shift_on_the_edge_of_the_gap():
    values, _ = lobpecg_quadratic(M, 2 * M, -K, M="auto", k=6, largest=False)
    assert_allclose(values, np.sqrt(1 + MODES[:6]) - 1, atol=1e-12)


def test_the_inverse_of_another_matrix_is_only_a_preconditioner():
    inverse = preconditioners.factorized(K + diagonal(np.linspace(0.1, 0.2, 323)))
    result = lobpecg_quadratic(M, 2 * M, -K - M / 10, M=inverse, k=4, **LOWEST)
    assert_allclose(result.eigenvalues, roots("positive")[:4], rtol=1e-11)
    assert result.methods == ("davidson",)
