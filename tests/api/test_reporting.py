"""What a run tells its user, and what it costs in products and memory."""

import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse.linalg as sla
from helpers import Counted, diagonal, start
from numpy.testing import assert_allclose, assert_array_equal

from scipy_polyeig import ConvergenceWarning, gallery, lobpecg_pencil
from scipy_polyeig._linalg import backend
from scipy_polyeig.plotting import plot_convergence

MESH = gallery.finite_element_pencil(20, 23)


def solve(**options):
    return lobpecg_pencil(MESH.A, B=MESH.B, k=3, largest=False, full_output=True, **options)


def test_the_callback_sees_each_update_and_can_stop():
    states = []

    def callback(state):
        states.append(state)
        if state.iteration == 3:
            raise StopIteration

    result = solve(callback=callback)
    assert [state.iteration for state in states] == [1, 2, 3] and result.iterations == 3
    assert_array_equal([state.eigenvalues for state in states], result.lambda_history[1:4])
    assert not states[0].eigenvectors.flags.writeable and not result.converged.any()
    assert "not converged" in repr(result)


@pytest.mark.parametrize("rtol", [1e-3, 1e-10])
def test_the_relative_test(rtol):
    result = solve(rtol=rtol, tol=1e-30, accelerate=False)
    AX, BX = MESH.A @ result.eigenvectors, MESH.B @ result.eigenvectors * result.eigenvalues
    norms, *terms = np.linalg.norm([AX - BX, AX, BX], axis=1)
    assert rtol / 30 < (norms / sum(terms)).max() <= rtol
    assert_allclose(result.residual_norms, norms, rtol=1e-3)


@pytest.mark.parametrize("m_e", [1, 3])
def test_one_product_for_each_new_column(m_e):
    A, B, M = Counted(MESH.A), Counted(MESH.B), Counted(diagonal(np.ones(460)))
    with pytest.warns(ConvergenceWarning):
        result = lobpecg_pencil(
            A, None, B, M, k=3, block_size=3, m_e=m_e, maxiter=4, full_output=True
        )
    steps = 5 * 3 * m_e
    assert result.products == {"A": A.columns, "B": B.columns, "M": M.columns}
    assert result.products == {"A": 2 + 3 + steps + 3, "B": 2 + 3 + steps + 3, "M": steps}


@pytest.mark.parametrize("k", [1, 3, 10])
@pytest.mark.parametrize("decay", [1.0, 0.1])
def test_an_easy_problem_takes_no_more_products_than_in_scipy(decay, k):
    ours, theirs = (Counted(diagonal(np.arange(1.0, 2001) ** -decay)) for _ in range(2))
    lobpecg_pencil(ours, start(2000, k), tol=1e-7)
    sla.lobpcg(theirs, start(2000, k), tol=1e-7, maxiter=200)
    assert ours.columns <= 1.25 * theirs.columns


def test_memory_is_a_few_blocks():
    A = gallery.laplacian(30, 31, 32).A
    tracemalloc.start()
    lobpecg_pencil(A, None, k=16, block_size=16, rtol=1e-2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 13 * A.shape[0] * 16 * 8


def test_verbosity_and_progress(capsys):
    solve(verbosityLevel=1, progress=True)
    out, err = capsys.readouterr()
    assert out.startswith("Solving generalized eigenvalue problem without preconditioning")
    assert "iteration 1\n" in out
    assert "3/3" in err and "worst residual" in err


@pytest.mark.parametrize(("is_off", "remedy"), [(True, "SCIPY_POLYEIG_BACKEND"), (False, "wheel")])
def test_the_numpy_path_is_mentioned_with_its_remedy(is_off, remedy, capsys, monkeypatch):
    assert ("Running on NumPy" in str(solve())) != backend.compiled
    monkeypatch.setattr(backend, "compiled", False)
    monkeypatch.setattr(backend, "_is_turned_off", is_off)
    result = solve(verbosityLevel=1)
    assert remedy in str(result).splitlines()[-1]
    assert remedy in capsys.readouterr().out.partition("iteration 0")[0]


def test_the_plot_shows_the_history_and_the_rate():
    result = solve()
    *curves, predicted = plot_convergence(result, rate=0.25).lines
    assert_array_equal(
        [curve.get_ydata() for curve in curves], np.transpose(result.residual_history[:-1])
    )
    assert_allclose(predicted.get_ydata()[1:] / predicted.get_ydata()[:-1], 0.5)


def test_a_missing_extra_names_its_install_command(monkeypatch):
    result = solve()
    for module in ("tqdm.auto", "matplotlib.pyplot"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match="pip install tqdm"):
        solve(progress=True)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot_convergence(result)
