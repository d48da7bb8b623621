"""A run that begins in the range of a projecting M never leaves it."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import Counted, diagonal, inverse, operator, start
from numpy.testing import assert_allclose
from structures import cavity

from scipy_polyeig import ConvergenceWarning, gallery, lobpcg, lobpecg_pencil, preconditioners
from scipy_polyeig._locg import control


def lowest(*arguments, **options):
    return lobpecg_pencil(*arguments, largest=False, full_output=True, **options)


class Cavity:
    """A third of its edges have a mass of `contrast`. `values` and `modes` are the nonzero ones."""

    def __init__(self, rows, columns, contrast=1.0, seed=0):
        self.K, self._G = cavity(rows, columns)
        self.n, zeros = self._G.shape
        self.B = diagonal(np.where(np.random.default_rng(seed).random(self.n) < 1 / 3, contrast, 1))
        values, modes = la.eigh(self.K.toarray(), self.B.toarray())
        self.values, self.modes = values[zeros:], modes[:, zeros:]
        self._poisson = inverse(self._G.T @ self.B @ self._G)
        self.shifted = sp.csr_array(self.K + self.values[0] * self.B)

    def project(self, block):
        return block - self._G @ (self._poisson @ (self._G.T @ (self.B @ block)))

    def projected(self, inner=None):
        return operator(lambda x: self.project(x if inner is None else inner @ x), self.K)


@pytest.mark.parametrize("k", [1, 20])
@pytest.mark.parametrize("is_crossed", [False, True])
@pytest.mark.usefixtures("at_any_size")
def test_an_m_that_only_projects(k, is_crossed):
    box = Cavity(15, 17)
    X = box.modes[:, 1 : k + 1] if is_crossed else box.project(start(box.n, k))
    assert_allclose(lowest(box.K, X, M=box.projected()).eigenvalues, box.values[:k])
    values, _ = lobpcg(Counted(box.K), X, M=box.projected(), largest=False, maxiter=200)
    assert_allclose(values, box.values[:k], rtol=1e-4)


@pytest.mark.parametrize("k", [2, 12, 25])
def test_a_dense_solver_stays_in_the_range(k):
    box = Cavity(5, 6, contrast=7.0)
    result = lowest(box.K, box.project(start(box.n, k)), box.B, box.projected())
    assert_allclose(result.eigenvalues, box.values[:k])
    assert k == 2 or result.methods[0] == "dense"


def test_an_m_that_is_worse_than_none_is_kept_for_its_projection():
    box = Cavity(11, 12, contrast=1e6)
    result = lowest(box.K, box.project(start(box.n, 9)), box.B, box.projected())
    assert_allclose(result.eigenvalues, box.values[:9], rtol=1e-7)
    assert result.preconditioner == "given"


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("block_size", [None, 8])
@pytest.mark.usefixtures("as_if_large")
def test_what_leaks_out_is_projected_away_again(seed, block_size):
    """The inverse magnifies a few modes a million times, and with them the projection's errors."""
    box = Cavity(16, 17, contrast=1e6, seed=seed)
    X, M = box.project(start(box.n, 6, seed)), box.projected(inverse(box.shifted))
    result = lowest(box.K, X, box.B, M, block_size=block_size)
    assert_allclose(result.eigenvalues, box.values[:6], rtol=1e-7)


@pytest.mark.usefixtures("as_if_large")
def test_a_tolerance_below_the_error_of_the_projection_warns(monkeypatch):
    """The run goes on until the zeros take over. Once mended, it ends at that error."""
    box = Cavity(15, 17)
    M = operator(lambda x: box.project(x) + 1e-7 * np.roll(x, 1, axis=0), box.K)
    X = box.project(start(box.n, 3))
    with pytest.warns(ConvergenceWarning, match="reachable accuracy"):
        assert_allclose(lowest(box.K, X, M=M, tol=1e-13).eigenvalues, box.values[:3], rtol=1e-7)
    monkeypatch.setattr(control, "_MOST_MENDINGS", 0)
    with pytest.warns(ConvergenceWarning, match="outside the range of M"):
        lowest(box.K, X, M=M, tol=1e-13)


@pytest.mark.usefixtures("as_if_large")
def test_an_inner_iteration_with_a_double_last_value():
    box = Cavity(14, 14)
    assert_allclose(box.values[0], box.values[1])
    M = box.projected(preconditioners.inner_cg(box.shifted))
    assert_allclose(lowest(box.K, box.modes[:, :1], M=M).eigenvalues, box.values[:1])


@pytest.mark.parametrize("k", [1, 4])
@pytest.mark.usefixtures("at_any_size")
def test_a_mask_keeps_the_held_rows_out(k):
    """Their diagonal entries are eigenvalues too, and the lowest."""
    sheet, is_free = gallery.laplacian(18, 19).A, np.arange(342) % 23 > 0
    mask = diagonal(1.0 * is_free)
    A = mask @ sheet @ mask + diagonal(1e-3 * ~is_free)
    exact, modes = la.eigh(sheet.toarray()[is_free][:, is_free])
    X = np.zeros((342, k))
    X[is_free] = modes[:, 1 : k + 1]
    assert_allclose(lowest(Counted(A), X, M=Counted(mask)).eigenvalues, exact[:k])


@pytest.mark.usefixtures("at_any_size")
def test_a_range_that_is_not_invariant_is_given_up():
    sheet, mask = gallery.laplacian(14, 15), diagonal(1.0 * (np.arange(210) % 7 > 0))
    result = lowest(Counted(sheet.A), mask @ start(210, 2), M=Counted(mask))
    assert_allclose(result.eigenvalues, sheet.eigenvalues()[:2])
    assert result.preconditioner == "none"


@pytest.mark.usefixtures("as_if_large")
def test_a_start_outside_the_range_gets_the_whole_problem():
    box = Cavity(10, 11)
    result = lowest(box.K, start(box.n, 2), M=box.projected(inverse(box.shifted)))
    assert_allclose(result.eigenvalues, 0, atol=1e-12)
