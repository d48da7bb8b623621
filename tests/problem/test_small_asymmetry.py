"""Entries that are small beside the diagonal can still make the lowest eigenvalues complex."""

import numpy as np
import pytest
import scipy.sparse as sp
from structures import beam

from scipy_polyeig import eigsh, lobpcg, lobpecg_pencil, lobpecg_quadratic

CALLS = {
    "range": lambda K, M: lobpecg_quadratic(M, 0 * M, -K, M="auto", subset_by_value=(0, 300)),
    "quadratic": lambda K, M: lobpecg_quadratic(M, 0 * M, -K, M="auto", k=4, largest=False),
    "pencil": lambda K, M: lobpecg_pencil(K, B=M, M="auto", k=4, largest=False),
    "dense": lambda K, M: lobpecg_pencil(K.toarray(), B=M.toarray(), M="auto", k=4, largest=False),
    "lobpcg": lambda K, M: lobpcg(K, np.eye(K.shape[0], 2), M, tol=1e9),
    "eigsh": lambda K, M: eigsh(K, 4, M, sigma=0),
}


def shaft(cross_coupling):
    K, M = (sp.block_diag([matrix] * 2, "lil") for matrix in beam(120, 1.0))
    row, column = 101, 101 + K.shape[0] // 2
    K[row, column], K[column, row] = 90, cross_coupling
    return sp.csr_array(K), sp.csr_array(M)


@pytest.mark.filterwarnings("ignore::scipy_polyeig.ConvergenceWarning")
@pytest.mark.parametrize("call", CALLS)
def test_a_cross_coupled_bearing_is_named(call):
    with pytest.warns(UserWarning, match=r"[AC] is not Hermitian: [AC]\[101, 341\]"):
        CALLS[call](*shaft(-90))


def test_its_range_is_not_certified():
    def solve(K, M):
        return lobpecg_pencil(K, B=M, M="auto", subset_by_value=(0, 1e4), full_output=True)

    assert solve(*shaft(90)).certified
    with pytest.warns(UserWarning, match="not Hermitian"):
        assert not solve(*shaft(-90)).certified


@pytest.mark.parametrize("dtype", ["d", "D"])
@pytest.mark.parametrize("place", [(0, 1), (191, 192), (5, 449), (448, 449)])
def test_an_entry_anywhere_in_a_dense_matrix_is_named(place, dtype):
    A = np.diag(np.linspace(1, 2, 450)).astype(dtype)
    A[place] = A[place[::-1]] = 1e-6j if dtype == "D" else 1e-6
    A[place] *= 1 + (dtype == "d")
    with pytest.warns(UserWarning, match=rf"A\[{place[0]}, {place[1]}\]"):
        lobpecg_pencil(A, k=1, tol=1e-3)
