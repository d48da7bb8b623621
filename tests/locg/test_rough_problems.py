"""Each case fails, or takes several times its budget, without the rule that names it."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import Counted, diagonal
from numpy.testing import assert_allclose
from rough import Noisy, eigsh_products_for, loose, massless, penalised, products_for, stiff

from scipy_polyeig import eigsh, gallery, lobpecg_pencil
from scipy_polyeig._problem import equilibration

pytestmark = pytest.mark.usefixtures("as_if_large")

#: The problem, k, the preconditioner, other options, and the most products.
CASES = {
    "spoilt values drop the guards": (
        penalised(9, 1e15, 8),
        6,
        "factorized",
        {"block_size": 7},
        900,
    ),
    "errors of columns long gone": (penalised(9, 1e15, 4), 12, "jacobi", {"rtol": 1e-11}, 4000),
    "huge rows do not set the norm": (penalised(15, 1e20, 0), 2, "jacobi", {"block_size": 3}, 1200),
    "only the rows of a vector round": (stiff("damped", 50), 2, "jacobi", {"block_size": 3}, 600),
    "a fast run is not refined": (stiff("damped", 100), 2, "jacobi", {}, 90),
    "a cluster widens the block": (stiff("damped", 20), 2, None, {}, 700),
    "so it does under noise": (stiff("damped", 20), 3, None, {"wrap": Noisy}, 500),
    "eig's parallel vectors": (loose("cubic", 25, 0), 6, None, {"wrap": sp.csr_array}, 110_000),
}


@pytest.fixture
def unscaled(monkeypatch):
    """Operators stay as rough as those whose huge entries no diagonal scaling can even out."""
    monkeypatch.setattr(equilibration, "scaled_by_products", lambda problem: problem)


@pytest.mark.usefixtures("unscaled")
@pytest.mark.parametrize("rule", CASES)
def test_a_rule_earns_its_place(rule):
    """By two runs in three, since the length of any one depends on its rounding."""
    problem, k, m, options, budget = CASES[rule]
    assert np.median([products_for(problem, k, m, rng=rng, **options) for rng in range(3)]) < budget


@pytest.mark.usefixtures("unscaled")
def test_rough_guards_are_unmixed_and_mislead_no_start():
    """Their values can pass for a bound on the spectrum, or make all others look like a cluster."""
    problem = penalised(15, 1e15, 8)
    products = [products_for(problem, 12, "factorized", m_e=2, rng=seed) for seed in range(24)]
    assert np.median(products) < 850  # over 1,000 if they are not unmixed
    assert max(products) < 1800


def test_a_pair_that_is_down_to_the_noise_lets_the_others_have_their_turn():
    assert eigsh_products_for(massless(14, 0.5), 12, Noisy, which="SA") < 8000


@pytest.mark.parametrize("seed", range(4))
def test_outliers_converge_before_they_are_deflated(seed):
    rng = np.random.default_rng(seed)
    values, masses = rng.uniform(0, 10, 500), rng.uniform(0.5, 2, 500)
    values[:7] *= 1e4
    A, B = Counted(diagonal(values * masses)), Counted(diagonal(masses))
    result = lobpecg_pencil(A, B=B, k=12, rtol=5e-14, full_output=True)
    assert_allclose(result.eigenvalues, np.sort(values)[::-1][:12], rtol=1e-11)


def test_eigsh_leaves_its_restarts_for_the_filter():
    """One start in four takes the crowded end for a cluster, and widens the block in vain."""
    chain, products = gallery.laplacian(8000), []
    for seed in range(3):
        A = Counted(chain.A)
        assert_allclose(eigsh(A, 2, which="SA", rng=seed)[0], chain.eigenvalues()[:2], rtol=1e-8)
        products.append(A.columns)
    assert np.median(products) < 35_000  # restarts alone take over 50,000
