import numpy as np
import pytest
import scipy.linalg as la
from helpers import KINDS, Counted, diagonal, known, start
from numpy.testing import assert_allclose

from scipy_polyeig import (
    NotDefiniteError,
    gallery,
    lobpecg_pencil,
    lobpecg_polynomial,
    lobpecg_quadratic,
)
from scipy_polyeig.preconditioners import jacobi

pytestmark = pytest.mark.usefixtures("as_if_large")
ENDS = [(eigentype, largest) for eigentype in ("positive", "negative") for largest in (False, True)]
STEPS = np.arange(1.0, 41)


def first(values, k, largest):
    return np.sort(values)[:: -1 if largest else 1][:k]


def test_wiresaw_gives_the_papers_value():
    A, B, C = gallery.wiresaw1(1000, 0.1).coeffs
    values, _ = lobpecg_quadratic(A, B, C, start(1000, 1), M=jacobi(C), largest=False)
    assert_allclose(values, np.pi * 0.99, atol=5e-9)


@pytest.mark.parametrize("wrap", [lambda matrix: matrix, Counted])
@pytest.mark.parametrize(
    "example",
    [
        gallery.laplacian(12, 13, 14),
        gallery.magnetic_laplacian(30, 41),
        gallery.finite_element_pencil(25, 31),
        gallery.linear_response(20, 23),
    ],
)
def test_sparse_pencils(example, wrap):
    B = None if example.B is None else wrap(example.B)
    values, _ = lobpecg_pencil(wrap(example.A), None, B, k=7, largest=False)
    assert_allclose(values, example.eigenvalues()[:7], rtol=1e-11)


@pytest.mark.parametrize(("eigentype", "largest"), ENDS)
@pytest.mark.parametrize("damping", [4.5, 10.0, 300.0])
def test_all_four_ends_of_a_quadratic(damping, eigentype, largest):
    springs = gallery.damped_springs(80, damping)
    options = {"k": 3, "eigentype": eigentype, "largest": largest, "rtol": 1e-12}
    values, _ = lobpecg_quadratic(*springs.coeffs, None, **options)
    assert_allclose(values, first(springs.eigenvalues(eigentype), 3, largest), rtol=1e-11)


@pytest.mark.parametrize(("eigentype", "largest"), ENDS)
@pytest.mark.parametrize("sign", [1, -1])
def test_only_the_ends_beside_the_gap_are_reached(sign, eigentype, largest):
    B, minus_A = known("indefinite", STEPS).coeffs
    A = sign * (70 * B - minus_A)  # the gap is at 70 * sign
    options = {"k": 3, "eigentype": eigentype, "largest": largest}
    if (sign > 0) == ((eigentype == "positive") != largest):
        values, X = lobpecg_pencil(A, None, B, **options)
        assert_allclose(values, 70 * sign + (-1 if largest else 1) * STEPS[:3], rtol=1e-11)
        assert_allclose(X.T @ B @ X, np.eye(3) * (1 if eigentype == "positive" else -1), atol=1e-12)
    else:
        with pytest.raises(NotDefiniteError, match=f"out of reach.*largest={not largest}"):
            lobpecg_pencil(A, None, B, **options)


def test_a_start_of_the_wrong_type():
    signs = np.r_[np.ones(4), -np.ones(96)]
    A = gallery.laplacian(100).A.toarray() + np.eye(100)
    values, _ = lobpecg_pencil(A, np.eye(100)[:, 50:53], np.diag(signs), largest=False)
    assert_allclose(values, 1 / la.eigvalsh(np.diag(signs), A)[::-1][:3], rtol=1e-11)


@pytest.mark.parametrize("hint", [0.0, 1e6, -1e6, 2.0])
@pytest.mark.parametrize("kind", KINDS)
def test_shift_is_only_a_hint_and_the_reported_one_is_definite(kind, hint):
    problem = known(kind, STEPS)
    result = problem.solve(None, k=2, shift=hint)
    assert_allclose(result.eigenvalues, [1, 2], rtol=1e-9)
    assert np.linalg.eigvalsh(problem.at(result.shift)).max() < 0


def test_problems_without_a_gap_are_refused():
    with pytest.raises(NotDefiniteError, match="not hyperbolic"):
        lobpecg_quadratic(*gallery.damped_springs(80, 0.1).coeffs, None, k=2)
    with pytest.raises(NotDefiniteError, match="not hyperbolic"):
        lobpecg_quadratic(*gallery.damped_springs(80, 4.4).coeffs, None, k=2, largest=False)
    A, B = diagonal(np.r_[STEPS, -STEPS - 0.5]), diagonal(np.repeat([1.0, -1.0], 40))
    with pytest.raises(NotDefiniteError, match="not definite"):
        lobpecg_pencil(A, None, B, k=2, largest=False)


@pytest.mark.parametrize("wrap", [lambda matrix: matrix, Counted])
def test_a_leading_coefficient_that_is_not_definite(wrap):
    _, B, C = gallery.damped_springs(60).coeffs
    with pytest.raises(NotDefiniteError, match="leading coefficient A"):
        lobpecg_quadratic(wrap(diagonal(np.resize([1.0, -1.0], 60))), B, C, None, k=2)


@pytest.mark.parametrize("rest", [0.0, -1.0])
@pytest.mark.parametrize("positives", [0, 3])
def test_too_few_eigenvalues_of_the_type(positives, rest):
    B = diagonal(np.r_[np.ones(positives), np.full(200 - positives, rest)])
    with pytest.raises(ValueError, match="fewer eigenvalues of positive type"):
        lobpecg_pencil(gallery.laplacian(10, 20).A, None, B, k=4, largest=False)


@pytest.mark.parametrize("largest", [False, True])
@pytest.mark.parametrize("degree", [3, 4])
def test_polynomials_match_a_dense_linearisation(degree, largest):
    example = gallery.monotone_polynomial(60, degree)
    values, X = lobpecg_polynomial(example.coeffs, None, (0, np.inf), k=4, largest=largest)
    assert_allclose(values, first(example.eigenvalues(), 4, largest), rtol=1e-9)
    assert_allclose(np.linalg.norm(X, axis=0), 1)


@pytest.mark.parametrize(("eigentype", "largest"), ENDS)
def test_degree_two_matches_the_specialised_function(eigentype, largest):
    example = gallery.gen_hyper2(30)
    interval = (0, np.inf) if eigentype == "positive" else (-np.inf, 0)
    general, _ = lobpecg_polynomial(example.coeffs, None, interval, k=3, largest=largest)
    special, _ = lobpecg_quadratic(*example.coeffs, None, k=3, largest=largest, eigentype=eigentype)
    assert_allclose(
        [general, special], [first(example.eigenvalues(eigentype), 3, largest)] * 2, 1e-9
    )


@pytest.mark.parametrize("kind", ["definite", "indefinite", "singular"])
def test_degree_one_matches_the_specialised_function(kind):
    problem = known(kind, STEPS)
    general, _ = lobpecg_polynomial(problem.coeffs, None, (0, np.inf), k=3, largest=False)
    assert_allclose([general, problem.solve(None, k=3).eigenvalues], [STEPS[:3]] * 2, rtol=1e-9)


def test_what_the_interval_must_satisfy():
    example = gallery.monotone_polynomial(80)
    exact = example.eigenvalues()
    between = (exact[:-1] + exact[1:]) / 2

    def solve(interval, k=3, **options):
        options = {"largest": False} | options
        return lobpecg_polynomial(example.coeffs, None, interval, k=k, **options)[0]

    assert_allclose(solve((0, between[2])), exact[:3], rtol=1e-9)  # no random vector has a quotient
    with pytest.raises(ValueError, match="fewer eigenvalues than k"):
        solve((0, between[1]))
    with pytest.raises(NotDefiniteError, match="not definite at"):
        solve((between[5], np.inf))
    with pytest.raises(NotDefiniteError, match="largest=False"):
        solve((0, between[40]), largest=True)
    with pytest.raises(ValueError, match="eigentype='negative' contradicts"):
        solve((0, np.inf), eigentype="negative")
    with pytest.raises(NotDefiniteError, match="both types"):
        lobpecg_polynomial(gallery.gen_hyper2(30).coeffs, None, (-np.inf, np.inf), k=2)
