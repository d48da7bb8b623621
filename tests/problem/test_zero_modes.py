"""Problems whose gap has closed to a point, as it does for Goldstone modes and free rotors."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import Counted, diagonal
from numpy.testing import assert_allclose
from structures import Structure, sheet

from scipy_polyeig import lobpecg_polynomial
from scipy_polyeig.preconditioners import factorized

pytestmark = pytest.mark.usefixtures("as_if_large")


def on_the_edge(kind, gap):
    K, identity = sheet(14, 19)[0], diagonal(np.ones(14 * 19))
    modes, K = np.r_[0, la.eigvalsh(K.toarray())[1:]] + gap, K + gap * identity
    if kind == "phonons":
        B, A = sp.bmat([[None, identity], [identity, None]]), sp.block_diag([K, K + identity])
        return Structure([B.tocsr(), -A.tocsr()], np.sqrt(modes * (modes + 1)))
    if kind == "magnons":
        A = sp.bmat([[K + identity, identity], [identity, K + identity]])
        B = sp.block_diag([identity, -identity])
        return Structure([B.tocsr(), -A.tocsr()], np.sqrt(modes * (modes + 2)))
    spin = 0.05 * (kind == "spinning")
    parts = [(np.eye(2), identity), ([[0, 2j * spin], [-2j * spin, 0]], identity), (-np.eye(2), K)]
    roots = np.sqrt(spin**2 + modes)
    values = np.sort(np.r_[roots - spin, roots + spin])
    return Structure([sp.kron(*part).tocsr() for part in parts], values)


@pytest.fixture(params=["phonons", "magnons", "at rest", "spinning"])
def kind(request):
    return request.param


@pytest.mark.parametrize("gap", [0, 1e-13])
@pytest.mark.parametrize("way", ["auto", "operators", "block", "none"])
def test_the_lowest_values(kind, gap, way):
    problem = on_the_edge(kind, gap)
    M = factorized(diagonal(np.full(2 * 14 * 19, 1e-3)) - problem.coeffs[-1])
    options = {
        "auto": {"M": "auto"},
        "operators": {"M": Counted(M), "wrap": Counted},
        "block": {"M": M, "block_size": 7},
        "none": {},
    }
    values, exact = problem.solve(k=5, **options[way]).eigenvalues, problem.values[:5]
    assert_allclose(values, exact, atol=2e-6)
    assert_allclose(values[exact > 1e-3], exact[exact > 1e-3], rtol=1e-10)


@pytest.mark.parametrize("kind", ["phonons", "magnons"])
@pytest.mark.parametrize("gap", [0, 1e-13])
def test_a_converged_one_does_not_stall_the_block(kind, gap):
    problem = on_the_edge(kind, gap)
    M = factorized(diagonal(np.full(2 * 14 * 19, 1e-3)) - problem.coeffs[-1])
    for seed in range(6):
        values = problem.solve(k=5, M=M, block_size=7, maxiter=40, rng=seed).eigenvalues
        assert_allclose(values[1:], problem.values[1:5], rtol=1e-10)


@pytest.mark.parametrize("gap", [0, 1e-13])
def test_a_range_above_them(kind, gap):
    problem = on_the_edge(kind, gap)
    result, exact = problem.solve(M="auto", subset_by_value=(0.01, 0.47)), problem.values
    assert_allclose(result.eigenvalues, exact[(exact > 0.01) & (exact <= 0.47)], rtol=1e-9)
    assert result.certified


def in_range(problem, lower, upper):
    both = np.sort(np.r_[-problem.values, problem.values])
    return both[(lower < both) & (both <= upper)]


def assert_zero_and_other_modes(problem, result, exact):
    assert_allclose(result.eigenvalues, exact, atol=2e-6)
    assert_allclose(result.eigenvalues[abs(exact) > 1e-3], exact[abs(exact) > 1e-3], rtol=1e-9)
    X = result.eigenvectors / la.norm(result.eigenvectors, axis=0)
    terms = enumerate(problem.coeffs[::-1])
    assert_allclose(sum(A @ X * result.eigenvalues**power for power, A in terms), 0, atol=1e-7)


@pytest.mark.parametrize(
    ("gap", "bounds"),
    [
        *[(gap, (-0.4, 0.47)) for gap in (0, 1e-13, 1e-11)],
        (0, (-0.01, 0.01)),
        (0, (-0.4, 0)),
        (0, (0, 0.47)),
        (1e-11, (0, 0.47)),
    ],
)
def test_a_range_that_holds_them_or_ends_on_them(kind, gap, bounds):
    problem = on_the_edge(kind, gap)
    result = problem.solve(M="auto", subset_by_value=bounds)
    assert_zero_and_other_modes(problem, result, in_range(problem, *bounds))
    assert result.certified


@pytest.mark.parametrize("unit", [1e-3, 1e4])
@pytest.mark.parametrize("copies", [1, 5])
def test_any_number_of_them_in_any_unit(kind, copies, unit):
    problem = on_the_edge(kind, 0)
    coeffs = [sp.block_diag([A * unit**i] * copies, "csr") for i, A in enumerate(problem.coeffs)]
    result = Structure(coeffs, None).solve(M="auto", subset_by_value=(-0.01 * unit, 0.3 * unit))
    assert_allclose(
        result.eigenvalues / unit, in_range(problem, -0.01, 0.3).repeat(copies), atol=2e-6
    )
    assert result.certified


def test_such_a_range_from_products(kind):
    problem = on_the_edge(kind, 0)
    result = problem.solve(wrap=Counted, subset_by_value=(-0.2, 0.35))
    assert_zero_and_other_modes(problem, result, in_range(problem, -0.2, 0.35))


@pytest.mark.parametrize("kind", ["phonons", "magnons"])
def test_so_many_pairs_that_slices_pay(kind):
    problem = on_the_edge(kind, 0)
    result = problem.solve(M="auto", k=140)
    assert_zero_and_other_modes(problem, result, problem.values[:140])
    assert result.methods[0] == "slicing"


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("block_size", [None, 5])
def test_free_unknowns_that_are_damped_are_no_penalties(degree, block_size):
    values = np.r_[0, 0, np.linspace(1e-3, 0.1, 300)]
    rows = [np.full(302, 0.01)] * (degree - 1) + [np.linspace(300, 600, 302)]
    rows.append(-sum(row * values ** (degree - i) for i, row in enumerate(rows)))
    found, _ = lobpecg_polynomial(
        [*map(diagonal, rows)], None, (-0.01, np.inf), k=3, largest=False, block_size=block_size
    )
    assert_allclose(found, values[:3], atol=1e-12)


@pytest.mark.parametrize(("copies", "k"), [(2, 1), (2, 2), (3, 1), (6, 4), (12, 1)])
@pytest.mark.parametrize("wrap", [lambda matrix: matrix, Counted], ids=["matrices", "operators"])
def test_more_of_them_than_are_wanted(kind, copies, k, wrap):
    """Separate parts, each with a zero mode and a unit of its own."""
    terms = enumerate(on_the_edge(kind, 0).coeffs)
    units = 1 + np.arange(copies) / 5
    coeffs = [sp.block_diag([A * unit**i for unit in units], "csr") for i, A in terms]
    problem = Structure(coeffs, None)
    result = problem.solve(k=k, wrap=wrap, maxiter=40)
    assert result.converged.all()
    assert_zero_and_other_modes(problem, result, np.zeros(k))


@pytest.mark.parametrize(("copies", "k"), [(1, 1), (1, 3), (5, 2)])
@pytest.mark.parametrize("has_m", [False, True])
def test_the_check_after_a_warm_start_ends_on_a_closed_gap(kind, copies, k, has_m):
    """Its edge may then lie among the values of the other type."""
    single = on_the_edge(kind, 0)
    problem = Structure([sp.block_diag([A] * copies, "csr") for A in single.coeffs], None)
    shifted = diagonal(np.full(copies * 2 * 14 * 19, 1e-3)) - problem.coeffs[-1]
    options = {"k": k, "wrap": Counted, "M": Counted(factorized(shifted)) if has_m else None}
    result = problem.solve(problem.solve(**options).eigenvectors, **options)
    assert_allclose(result.eigenvalues, single.values.repeat(copies)[:k], atol=2e-6)
