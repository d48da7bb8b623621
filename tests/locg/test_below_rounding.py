"""In single precision, the lowest values of a long chain are smaller than its rounding errors."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import Counted, start
from numpy.testing import assert_allclose
from structures import sheet

from scipy_polyeig import ConvergenceWarning, eigsh, gallery, lobpcg, lobpecg_pencil

CHAIN = gallery.laplacian(9000)
SINGLE = CHAIN.A.astype(np.float32)


@pytest.mark.parametrize("solver", [lobpcg, lobpecg_pencil])
def test_a_matrix_goes_on_in_double_precision(solver):
    X = start(9000, 2).astype(np.float32)
    values, vectors = solver(SINGLE, X, largest=False, maxiter=500)
    assert_allclose(values, CHAIN.eigenvalues()[:2], rtol=1e-4)
    assert values.dtype == vectors.dtype == np.float32


@pytest.mark.parametrize(
    "solve", [lambda A: lobpecg_pencil(A, k=2, largest=False), lambda A: eigsh(A, 2, which="SA")]
)
def test_an_operator_warns(solve):
    with pytest.warns(ConvergenceWarning, match="within the rounding error") as caught:
        solve(Counted(SINGLE))
    assert caught[0].filename == __file__


@pytest.mark.parametrize("k", [1, 6, 12])
def test_copies_of_zero_with_a_gap_beside_them_are_resolved(k):
    parts = sp.block_diag([(1 + j / 7) * sheet(12, 13)[0] for j in range(20)], "csr")
    values, _ = lobpecg_pencil(Counted(parts.astype(np.float32)), k=k, largest=False)
    assert_allclose(values, 0, atol=1e-5)
