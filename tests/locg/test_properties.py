"""The central promise, across every kind of problem, number type, operator and option."""

import numpy as np
import pytest
from helpers import FORMS, KINDS, known, start
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

pytestmark = pytest.mark.usefixtures("as_if_large")
SPECTRA = {
    "even": lambda n: np.linspace(1, 8, n),
    "repeated": lambda n: 1.0 + np.arange(n) // 3,
    "clustered": lambda n: 1.0 + np.arange(n) // 2 + 1e-7 * np.arange(n),
    "outlier": lambda n: np.r_[0.5, np.linspace(5, 7, n - 1)],
}


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=40)
@given(
    spectrum=st.sampled_from(sorted(SPECTRA)),
    n=st.sampled_from([6, 15, 32]),
    k=st.integers(1, 5),
    dtype=st.sampled_from("dDfF"),
    form=st.sampled_from(sorted(FORMS)),
    largest=st.booleans(),
    m_e=st.integers(1, 3),
    guards=st.sampled_from([None, -2, 0, 3]),
    accelerate=st.sampled_from(["auto", False, 4]),
    seed=st.integers(0, 1000),
)
def test_converged_pairs_are_the_wanted_ones(
    kind, spectrum, n, k, dtype, form, largest, m_e, guards, accelerate, seed
):
    problem = known(kind, SPECTRA[spectrum](n), seed, dtype)
    largest = largest and kind not in ("indefinite", "singular")
    wanted = problem.values[:: -1 if largest else 1][:k]
    eps, scale = np.finfo(dtype).eps, np.linalg.norm(problem.at(wanted.max()), 2)
    tol = scale * eps**0.6 * (10 if kind == "quadratic" else 1)
    result = problem.solve(
        start(len(problem.coeffs[0]), k, seed).astype(dtype),
        form,
        tol=tol,
        largest=largest,
        m_e=m_e,
        block_size=None if guards is None else max(k + guards, 1),
        accelerate=accelerate,
    )
    values, X = result.eigenvalues, result.eigenvectors
    assert result.converged.all()
    assert X.dtype == dtype and values.dtype == dtype.lower()
    rounding = 20 * eps * scale * np.linalg.norm(X, axis=0)
    assert (problem.residuals(values, X) <= tol + rounding).all()
    assert_allclose(values, wanted, rtol=max(2000 * eps, 3e-7 * (spectrum == "clustered"), 1e-10))
    gram = X.conj().T @ (X if kind == "cubic" else problem.coeffs[0] @ X)
    assert_allclose(gram.diagonal(), 1, atol=200 * eps)
    if len(problem.coeffs) == 2:
        assert_allclose(gram, np.eye(k), atol=200 * eps)
    assert np.linalg.cond(gram) < 1e3  # no pair is doubled
