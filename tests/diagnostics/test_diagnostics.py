import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import FORMS, KINDS, known, rotated, start
from numpy.testing import assert_allclose

from scipy_polyeig import gallery
from scipy_polyeig.diagnostics import (
    backward_error,
    convergence_rate,
    count_eigenvalues,
    rayleigh_quotient,
)

STEPS = np.arange(1.0, 31)


@pytest.mark.parametrize("copies", [1, 3])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("kind", KINDS)
def test_kappa_matches_a_dense_computation(kind, sign, copies):
    problem = known(kind, np.r_[np.ones(copies), STEPS[1:]])
    M = rotated(np.linspace(1, 5, len(problem.coeffs[0])))
    values = la.eigvalsh(-problem.at(1.0), la.inv(M))[copies:]
    rate = convergence_rate([*map(FORMS["operator"], problem.coeffs)], 1 + 1e-10, sign * M)
    assert_allclose(rate.kappa, values[-1] / values[0], rtol=1e-5)


def test_kappa_of_a_large_problem_at_either_end():
    grid = gallery.laplacian(60, 70)
    v = grid.eigenvalues()
    for end in (v[0], v[-1]):
        assert_allclose(convergence_rate(grid.coeffs, end).kappa, np.ptp(v) / (v[1] - v[0]), 1e-5)


@pytest.mark.parametrize("value", [0.5, 2.0, 2.5])
def test_the_rate_needs_the_first_eigenvalue(value):
    with pytest.raises(ValueError, match="not the first eigenvalue"):
        convergence_rate(known("definite", STEPS).coeffs, value)


@pytest.mark.parametrize("form", ["dense", "sparse"])
@pytest.mark.parametrize("dtype", "dD")
@pytest.mark.parametrize("kind", KINDS)
def test_counts(kind, dtype, form):
    coeffs = [*map(FORMS[form], known(kind, np.r_[STEPS, 3, 3], dtype=dtype).coeffs)]
    assert count_eigenvalues(coeffs, 0, 4.5) == 6
    assert count_eigenvalues(coeffs, 2.5, 3.5) == 3
    assert count_eigenvalues(coeffs, 4.1, 4.9) == 0
    if kind != "singular":
        assert count_eigenvalues(coeffs, 27.5, np.inf) == 3
    with pytest.raises(ValueError, match="high=3 cannot be trusted"):
        count_eigenvalues(coeffs, 0, 3)


def test_counts_of_large_sparse_problems():
    mesh, response = gallery.finite_element_pencil(80, 90), gallery.linear_response(50, 60)
    for example, eigentype, low, high in [
        (mesh, "positive", -np.inf, 0.3),
        (response, "negative", -0.4, 0),
    ]:
        values = example.eigenvalues(eigentype)
        assert (
            count_eigenvalues(example.coeffs, low, high) == ((low < values) & (values < high)).sum()
        )


def test_counts_that_are_refused():
    with pytest.raises(ValueError, match="both types"):
        count_eigenvalues(gallery.gen_hyper2(10).coeffs, -3.5, 3.5)
    with pytest.raises(TypeError, match="needs the entries"):
        count_eigenvalues([None, FORMS["operator"](np.eye(3))], 0, 1)
    with pytest.raises(ValueError, match="not Hermitian"):
        count_eigenvalues([None, sp.triu(gallery.laplacian(9).A)], 0, 1)
    with pytest.raises(ValueError, match="singular to rounding"):
        count_eigenvalues(gallery.laplacian(4001).coeffs, 0, 2)


def test_a_count_where_the_diagonal_vanishes():
    assert count_eigenvalues(gallery.laplacian(4000).coeffs, 0, 2) == 2000


@pytest.mark.parametrize("kind", ["definite", "quadratic", "cubic"])
def test_rayleigh_quotient(kind):
    problem, X = known(kind, STEPS, dtype=complex), start(30, 3)
    for rho, x in zip(rayleigh_quotient(problem.coeffs, X, (0, np.inf)), X.T):
        assert (
            (x @ problem.at(rho * (1 - 1e-10)) @ x).real
            < 0
            < (x @ problem.at(rho * (1 + 1e-10)) @ x).real
        )
    assert np.isnan(rayleigh_quotient(problem.coeffs, X[:, 0], (0, 0.5)))


@pytest.mark.parametrize("form", FORMS)
def test_backward_error(form):
    coeffs, x = [c.toarray() for c in gallery.damped_springs(20).coeffs], start(20, 1)[:, 0]
    expected = (
        la.norm((4 * coeffs[0] - 2 * coeffs[1] + coeffs[2]) @ x) / (4 + 100 + 25) / la.norm(x)
    )
    assert_allclose(backward_error([*map(FORMS[form], coeffs)], -2.0, x), expected)
