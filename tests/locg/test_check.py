"""The check for missed eigenvalues: nothing blinds it, and an undecided one is never clear."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import KINDS, Counted, diagonal, inverse
from hidden import Hidden
from numpy.testing import assert_allclose
from structures import loose_parts

from scipy_polyeig import ConvergenceWarning, gallery, lobpcg, lobpecg_pencil, preconditioners
from scipy_polyeig._locg.missed_search import Search


def lowest(*arguments, **options):
    return lobpecg_pencil(*arguments, largest=False, full_output=True, **options)


def lowest_by_lobpcg(*arguments, **options):
    return lobpcg(*arguments, largest=False, **options)[0]


def beam_and_second_mode(n):
    """The symmetric mode comes first, and an antisymmetric start holds nothing of it."""
    chain = gallery.laplacian(n)
    second_mode = np.sin(2 * np.pi * np.arange(1, n + 1) / (n + 1))[:, None]
    return chain.A @ chain.A, second_mode, chain.eigenvalues()[:1] ** 2


def test_a_slow_check_goes_on_to_the_whole_space():
    A, X, exact = beam_and_second_mode(250)
    result = lowest(Counted(A), X)
    assert_allclose(result.eigenvalues, exact, rtol=1e-6)
    assert "dense" in result.methods


@pytest.mark.usefixtures("as_if_large")
def test_a_slow_check_goes_on_to_a_factorisation_if_it_may():
    """No shift is known at first, since zero lies inside the spectrum."""
    A, X, exact = beam_and_second_mode(400)
    result = lowest(A - 7 * diagonal(np.ones(400)), X, M="auto", tol=1e-12)
    assert_allclose(result.eigenvalues + 7, exact, rtol=1e-4)
    assert result.preconditioner == "factorized"


@pytest.mark.parametrize("solve", [lowest, lowest_by_lobpcg])
@pytest.mark.usefixtures("as_if_large")
def test_a_check_that_nothing_decides_warns(solve, monkeypatch):
    monkeypatch.setattr(Search.below, "__defaults__", (50, 0))
    A, X, _ = beam_and_second_mode(250)
    with pytest.warns(ConvergenceWarning, match="check for missed eigenvalues could not tell"):
        solve(Counted(A), X, tol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("distance", [1e-3, 1e-6, 1e-9])
@pytest.mark.usefixtures("as_if_large")
def test_a_shift_beside_the_first_value_does_not_blind_it(distance, dtype):
    A = gallery.laplacian(17, 22).A
    exact, modes = la.eigh(A.toarray())
    M = inverse(A - exact[0] * (1 - distance) * diagonal(np.ones(374)))
    X = np.delete(modes[:, :9], 7, axis=1).astype(dtype)
    result = lowest(Counted(A.astype(dtype)), X, M=M)
    assert_allclose(result.eigenvalues, exact[:8], rtol=1e3 * np.finfo(dtype).eps)


@pytest.mark.usefixtures("as_if_large")
def test_a_start_with_large_residuals_may_still_be_a_warm_one():
    """Its noise is all in the highest modes, so one step leaves little else than the second."""
    values = np.r_[0.98, np.linspace(1, 30, 1999) ** 0.5 + 0.5 * (np.arange(1999) > 0)]
    for seed in range(5):
        problem = Hidden.of("standard", values, seed)
        X = problem.vectors([1]) + 0.3 * problem.vectors([1999])
        result = problem.solve(X, M=problem.preconditioner(), tol=1e-3, rng=seed)
        assert_allclose(result.eigenvalues, 0.98, atol=1e-3)


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.usefixtures("as_if_large")
def test_a_diagonal_m_cannot_hide_a_deep_level(varies):
    """On that level, M and the shifted matrix are both negative, and so agree."""
    levels = np.r_[0.0, 1000 + np.arange(499.0)]
    M = Counted(diagonal(1 / (levels - 999.9)))
    M = (
        preconditioners.varying(lambda R, values: R / (levels[:, None] - values + 1e-9))
        if varies
        else M
    )
    result = lowest(Counted(diagonal(levels)), np.eye(500, 1, -1), M=M)
    assert_allclose(result.eigenvalues, 0, atol=1e-9)


@pytest.mark.parametrize("depth", [0.003, 0.1, 3])
@pytest.mark.parametrize("wrap", [Counted, sp.csr_array])
@pytest.mark.parametrize("has_start", [False, True])
@pytest.mark.usefixtures("as_if_large")
def test_an_inverse_above_a_bound_state_does_not_hide_it(depth, wrap, has_start):
    band = gallery.laplacian(50, 57)
    A = sp.block_diag([band.A, [[-depth]]], "csr")
    waves = (np.sin(np.pi * np.arange(1, side + 1) / (side + 1)) for side in (57, 50))
    X = np.append(np.outer(*waves), 0)[:, None] if has_start else None
    M = inverse(A - 0.999 * band.eigenvalues()[0] * diagonal(np.ones(2851)))
    assert_allclose(lowest(wrap(A), X, M=M, k=1).eigenvalues, -depth)


@pytest.mark.usefixtures("as_if_large")
def test_an_m_that_is_blind_to_a_part_does_not_hide_its_modes():
    first, second = gallery.laplacian(12, 13), gallery.laplacian(15, 16)
    A = sp.block_diag([first.A, second.A], "csr")
    M = sp.block_diag([la.inv(first.A.toarray()), 0 * second.A], "csr")
    exact = np.sort(np.r_[first.eigenvalues(), second.eigenvalues()])
    for seed in range(3):
        assert_allclose(lowest(Counted(A), M=M, k=2, rng=seed).eigenvalues, exact[:2])


@pytest.mark.parametrize(("offset", "decades"), [(0, 1), (30, 1), (30, 4)])
@pytest.mark.usefixtures("as_if_large")
def test_many_more_copies_of_the_last_value_leave_it_decided(offset, decades):
    K, M = loose_parts(25, decades)
    X = la.null_space(K.toarray())[:, :3]
    assert_allclose(lowest(K + offset * M, X, M).eigenvalues, offset, atol=1e-10)


@pytest.mark.parametrize("has_m", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_trusted_start_is_not_checked(kind, has_m):
    problem = Hidden.of(kind, np.linspace(1, 9, 300))
    options = {"M": problem.preconditioner() if has_m else None, "tol": 1e-7}
    lacking = problem.vectors([1, 2])
    checked, trusted = (problem.solve(lacking, trust_start=t, **options) for t in (False, True))
    assert_allclose(checked.eigenvalues, problem.values[:2])
    assert_allclose(trusted.eigenvalues, problem.values[1:3])
    assert trusted.iterations == 0
    # Two columns each: the probe, the start, and at most one more to confirm it.
    assert max(trusted.products.values()) <= 6


def test_a_start_can_vouch_only_for_as_many_pairs_as_it_has_columns():
    problem = Hidden.of("standard", np.linspace(1, 9, 300))
    X, M = problem.vectors([5]), problem.preconditioner()
    assert_allclose(problem.solve(X, M=M, k=2, trust_start=True).eigenvalues, problem.values[:2])
