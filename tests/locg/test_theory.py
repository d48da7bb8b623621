"""The iteration is the paper's, and behaves as its theorems say."""

import numpy as np
import pytest
import scipy.linalg as la
from helpers import KINDS, known, rotated
from numpy.testing import assert_allclose

from scipy_polyeig import diagnostics, gallery, lobpecg_quadratic
from scipy_polyeig.preconditioners import jacobi, varying


def trajectory(problem, steps, M, width=1, **options):
    """The start, then each iterate of the plain algorithm, as (values, vectors)."""
    n = len(problem.coeffs[0])
    # Near enough to the wanted vectors to be of the right type.
    near = la.eigh(problem.at(0.0) if len(problem.coeffs) > 2 else problem.at(20.0))[1][:, -5:]
    X = near @ np.random.default_rng(1).random((5, width)) + 0.02 * np.cos(
        np.outer(range(n), range(1, width + 1))
    )
    states = []

    def note(state):
        states.append((state.eigenvalues, state.eigenvectors))
        if state.iteration == steps:
            raise StopIteration

    options |= {"M": M, "block_size": width, "accelerate": False, "tol": 1e-30, "callback": note}
    return [(problem.solve(X, **options).lambda_history[0], X), *states]


def search_space(problem, M, current, previous, m_e):
    columns = [] if previous is None else list(previous[1].T)
    for value, x in zip(current[0], current[1].T):
        columns.append(x)
        for _ in range(m_e):
            columns.append(M @ problem.at(value) @ columns[-1])
    return la.qr(np.transpose(columns), mode="economic")[0]


def dense_minima(problem, Z):
    """The positive eigenvalues of the projected problem, from a companion pencil."""
    leading, *others = (Z.T @ c @ Z for c in problem.coeffs)
    size = len(others) * len(leading)
    left, right = np.eye(size, k=-len(leading)), np.eye(size)
    left[: len(leading)], right[: len(leading), : len(leading)] = -np.hstack(others), leading
    values = la.eigvals(left, right)
    return np.sort(values.real[(abs(values.imag) < 1e-9) & (values.real > 0)])


def setting(kind):
    problem = known(kind, np.arange(1.0, 41))
    return problem, rotated(np.linspace(1, 3, len(problem.coeffs[0])))


@pytest.mark.parametrize("method", ["locg", "sd"])
@pytest.mark.parametrize("m_e", [1, 2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_each_step_minimises_over_the_papers_space(kind, m_e, method):
    problem, M = setting(kind)
    states = trajectory(problem, 4, M, m_e=m_e, method=method)
    for i in range(4):
        previous = states[i - 1] if i and method == "locg" else None
        Z = search_space(problem, M, states[i], previous, m_e)
        (value,), x = states[i + 1]
        assert_allclose(value, dense_minima(problem, Z)[0], rtol=1e-9)
        assert value < states[i][0][0]
        residual = problem.at(value) @ x
        assert la.norm(Z.T @ residual) < 1e-8 * la.norm(residual)


@pytest.mark.parametrize("kind", KINDS)
def test_block_steps_use_each_columns_own_value(kind):
    problem, M = setting(kind)
    states = trajectory(problem, 4, M, width=3, m_e=2)
    for i in (2, 3):
        Z = search_space(problem, M, states[i], states[i - 1], 2)
        assert_allclose(states[i + 1][0], dense_minima(problem, Z)[:3], rtol=1e-9)


@pytest.mark.parametrize("form", ["sparse", "operator"])
@pytest.mark.parametrize("kind", KINDS)
def test_ritz_values_never_rise(kind, form):
    history = np.array(setting(kind)[0].solve(None, form, k=3).lambda_history)
    assert (history[1:] <= history[:-1] + 1e-11).all()


def test_the_papers_method_gives_a_varying_m_each_columns_ritz_value():
    problem, calls = setting("quadratic")[0], []

    def K(block, values):
        calls.append(values.copy())
        return np.transpose([la.solve(problem.at(v + 0.5), r) for v, r in zip(values, block.T)])

    result = problem.solve(None, k=3, M=varying(K), largest=True, block_size=3, accelerate=False)
    assert_allclose(result.eigenvalues, [40, 39, 38], rtol=1e-11)
    assert len(calls) == result.iterations
    for values, current in zip(calls, result.lambda_history):
        assert np.isin(values[:3], current).any()
    assert_allclose(calls[0], result.lambda_history[0])


@pytest.fixture(scope="module")
def wiresaw():
    coeffs = gallery.wiresaw1(1000).coeffs
    return coeffs, jacobi(coeffs[2])


@pytest.mark.parametrize(("m_e", "eta"), [(1, 1.1758e-2), (2, 6.913e-5)])
def test_the_rate_on_the_wiresaw(wiresaw, m_e, eta):
    rate = diagnostics.convergence_rate(*wiresaw[:1], 3.11017673, wiresaw[1], m_e)
    assert_allclose([rate.kappa, rate.eta], [1.35976, eta], rtol=1e-4)
    assert_allclose(rate.eta, rate.eta_sd / (2 - rate.eta_sd))


@pytest.mark.parametrize("m_e", [1, 2])
@pytest.mark.parametrize("method", ["locg", "sd"])
def test_asymptotic_errors_stay_within_the_rate(method, m_e):
    example = gallery.gen_hyper2(100)
    M = la.inv(example.coeffs[2] - 20 * example.coeffs[0])
    rate = diagnostics.convergence_rate(example.coeffs, 1.0, M, m_e)
    options = {"block_size": 1, "m_e": m_e, "method": method, "largest": False, "full_output": True}
    errors = (
        np.ravel(lobpecg_quadratic(*example.coeffs, None, M=M, k=1, **options).lambda_history) - 1
    )
    errors = errors[(errors < 1e-2) & (errors > 1e-11)]
    assert len(errors) >= 3
    assert (errors[2:] <= (rate.eta if method == "locg" else rate.eta_sd) ** 2 * errors[:-2]).all()


def test_the_two_step_ratio_on_the_wiresaw(wiresaw):
    options = {"k": 1, "block_size": 1, "largest": False, "rtol": 1e-12, "full_output": True}
    history = lobpecg_quadratic(*wiresaw[0], None, M=wiresaw[1], **options).lambda_history
    errors = np.ravel(history) - gallery.wiresaw1(1000).eigenvalues()[0]
    errors = errors[(errors < 1e-1) & (errors > 1e-12)]
    assert len(errors) >= 3
    assert (errors[2:] <= 1.1758e-2**2 * errors[:-2]).all()
