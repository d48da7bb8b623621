"""Problems whose gap has closed to a point, as it does for Goldstone modes and free rotors."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import Counted, diagonal
from numpy.testing import assert_allclose
from structures import Structure, sheet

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


@pytest.mark.parametrize("gap", [0, 1e-13])
def test_a_range_above_them(kind, gap):
    problem = on_the_edge(kind, gap)
    result, exact = problem.solve(M="auto", subset_by_value=(0.01, 0.47)), problem.values
    assert_allclose(result.eigenvalues, exact[(exact > 0.01) & (exact <= 0.47)], rtol=1e-9)
    assert result.certified
