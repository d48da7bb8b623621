"""subset_by_value from products alone, and what any call with it reports or refuses."""

import numpy as np
import pytest
import scipy.linalg as la
from helpers import Counted, diagonal, start
from numpy import inf
from numpy.testing import assert_allclose
from spectra_in_ranges import KINDS, Whole, mixed
from structures import loose_parts

from scipy_polyeig import ConvergenceWarning, gallery, lobpecg_pencil, preconditioners

EXAMPLE = gallery.laplacian(21, 23)
GRID = Whole([EXAMPLE.A, None], EXAMPLE.eigenvalues())
ROUTES = [{"M": "auto"}, {"M": None}]


@pytest.mark.parametrize("options", [{"M": None}, {"wrap": Counted}])
@pytest.mark.parametrize("ends", [(-inf, 0.5), (0, 0.5), (7.6, inf), (7.6, 9), (-2, -1), (9, 10)])
def test_either_end_of_a_standard_problem(ends, options):
    GRID.check_range(*ends, **options)


def test_with_a_preconditioner_and_a_start():
    M = preconditioners.factorized(EXAMPLE.A)
    assert GRID.check_range(0, 0.6, M=M, X=start(483, 3)).preconditioner == "given"


@pytest.mark.parametrize("kind", KINDS)
def test_ends_beside_the_gap(kind):
    whole = Whole.net(kind, 6, 7)
    middle = len(whole.values) // 2
    if kind in ("pencil", "negative mass"):
        whole.check_range(-inf, whole.between(9), wrap=Counted)
        return
    lower, gap, upper = (whole.between(middle + step) for step in (-6, 0, 5))
    for ends in [(lower, upper), (lower, gap), (gap, upper)]:
        whole.check_range(*ends, wrap=Counted)


@pytest.mark.parametrize("kind", ["gyroscopic", "overdamped"])
def test_the_outer_ends_of_a_quadratic(kind):
    whole = Whole.net(kind, 6, 7)
    whole.check_range(-inf, whole.between(5), M=None)
    whole.check_range(whole.between(len(whole.values) - 5), 1e3, M=None)


@pytest.mark.parametrize("copies", [2, 5, 40])
@pytest.mark.parametrize("upper", [1.0, 1.2])
def test_copies_at_the_far_end(copies, upper):
    whole = mixed(np.r_[0.3, np.ones(copies), np.linspace(1.5, 9, 250)])
    whole.check_range(-inf, upper, wrap=Counted)


def test_rigid_modes_on_the_lower_end_are_left_out():
    Whole.of("pencil", *loose_parts(5)).check_range(0, 0.7, M=None)


def test_all_finite_values_of_a_singular_pencil():
    K, M = gallery.laplacian(7, 8).A, diagonal(1.0 * (np.arange(56) % 5 == 0))
    whole = Whole([K, M], 1 / la.eigvalsh(M.toarray(), K.toarray())[-12:])
    whole.check_range(-1, inf, wrap=Counted)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [({"M": None}, 'Pass M="auto"'), ({"wrap": Counted}, "Pass arrays or sparse matrices")],
)
@pytest.mark.parametrize("whole", [GRID, Whole.net("indefinite"), Whole.net("gyroscopic")])
def test_an_interior_range_needs_a_factorisation(whole, options, remedy):
    with pytest.raises(ValueError, match=f"interior.*{remedy}"):
        whole.solve(subset_by_value=(1.5, 2), **options)


@pytest.mark.parametrize("ends", [1.0, (1,), (1, 2, 3), "ab", (2, 1), (1, 1), (0, np.nan)])
def test_bad_ranges(ends):
    with pytest.raises(ValueError, match="subset_by_value"):
        GRID.solve(subset_by_value=ends)


@pytest.mark.parametrize("ends", [(None, 1), (0, 1j), ("0", "1")])
def test_ends_that_are_no_real_numbers(ends):
    with pytest.raises(TypeError, match="subset_by_value"):
        GRID.solve(subset_by_value=ends)


@pytest.mark.parametrize("rival", [{"k": 3}, {"Y": np.ones(483)}])
def test_arguments_that_a_range_replaces(rival):
    with pytest.raises(ValueError, match=f"{next(iter(rival))} .*cannot be given with subset_by"):
        GRID.solve(subset_by_value=(0, 1), **rival)


def test_a_range_that_cannot_fit_is_refused_before_any_slice():
    A = gallery.laplacian(600_000).A
    with pytest.raises(MemoryError, match=r"holds 300,000 eigenvalues.*need 1,44\d\.\d GB"):
        lobpecg_pencil(A, M="auto", subset_by_value=(-inf, 2), callback=pytest.fail)


@pytest.mark.parametrize("route", ROUTES)
def test_a_callback_follows_the_pairs(route, capsys):
    states, upper = [], 3.0 if route["M"] else 0.8
    result = GRID.check_range(0, upper, callback=states.append, progress=True, **route)
    assert [state.iteration for state in states] == [*range(1, result.iterations + 1)]
    assert len(states[0].eigenvalues) + len(states[1].eigenvalues) > 0
    assert len(states[0].eigenvalues) < len(states[-1].eigenvalues) == len(result.eigenvalues)
    for state in states:
        X, values = state.eigenvectors[:, state.converged], state.eigenvalues[state.converged]
        assert_allclose(EXAMPLE.A @ X, X * values, atol=1e-6)
    assert str(len(result.eigenvalues)) in capsys.readouterr().err


@pytest.mark.parametrize("route", ROUTES)
def test_a_run_that_is_stopped_returns_what_it_has(route):
    def stop(state):
        if state.converged.any():
            raise StopIteration

    result = GRID.solve(subset_by_value=(0, 4.5), callback=stop, **route)
    found = result.eigenvalues[result.converged]
    assert 0 < len(found) < (GRID.values <= 4.5).sum() and not result.certified
    assert np.abs(found[:, None] - GRID.values).min(axis=1).max() < 1e-10


@pytest.mark.parametrize("route", ROUTES)
def test_a_run_that_is_cut_short_warns(route):
    with pytest.warns(ConvergenceWarning, match="may hold more") as caught:
        result = GRID.solve(subset_by_value=(0, 4.5), maxiter=1, **route)
    assert caught[0].filename.endswith("spectra_in_ranges.py")
    assert result.iterations == 2 and not result.certified


def test_a_tolerance_below_rounding_warns_and_loses_nothing():
    with pytest.warns(ConvergenceWarning, match="Raise tol"):
        result = GRID.solve(subset_by_value=(1, 1.5), tol=1e-30)
    assert_allclose(result.eigenvalues, GRID.values[(GRID.values > 1) & (GRID.values < 1.5)])


def test_the_plain_return_and_its_histories():
    values, vectors, history = GRID.solve(
        subset_by_value=np.array([1, 2]), retLambdaHistory=True, full_output=False
    )
    assert vectors.shape == (483, len(values))
    assert_allclose(history[-1], GRID.values[(GRID.values > 1) & (GRID.values < 2)])
