"""M="auto": what it picks, where it shifts, and what it does without."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import Counted, diagonal, start
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import eigvalsh_tridiagonal
from structures import DEGREES, Structure, beam, graph_laplacian, loose_parts, sheet

from scipy_polyeig import backend, gallery, lobpcg, lobpecg_pencil, lobpecg_quadratic
from scipy_polyeig._driver import auto, costs
from scipy_polyeig._driver.costs import GraphShape
from scipy_polyeig._linalg.superlu import on_the_diagonal

pytestmark = pytest.mark.usefixtures("as_if_large")
AUTO = {"M": "auto", "largest": False, "full_output": True}
CHAIN = sheet(1, 3000)
SPRINGS = 2 - 2 * np.cos(np.pi * np.arange(3000) / 3000)
MODES = SPRINGS / (1 - SPRINGS / 12)


@pytest.fixture
def attempts(monkeypatch):
    """Whether each factorisation succeeded."""
    outcomes, cholesky = [], auto.cholesky

    def recorded(matrix):
        solve = cholesky(matrix)
        outcomes.append(solve is not None)
        return solve

    monkeypatch.setattr(auto, "cholesky", recorded)
    return outcomes


def with_costs(monkeypatch, **changes):
    of = costs.Costs.of
    monkeypatch.setattr(costs.Costs, "of", lambda *arguments: of(*arguments)._replace(**changes))


@pytest.mark.usefixtures("each_library")
@pytest.mark.parametrize("offset", [0, -1, 0.5])
@pytest.mark.parametrize("degree", DEGREES)
def test_it_finds_its_own_shift(degree, offset, attempts):
    problem = Structure.of(degree, *CHAIN, MODES).moved(offset)
    result = problem.solve(k=5, M="auto")
    assert_allclose(result.eigenvalues, problem.values[:5], rtol=0, atol=1e-12)
    assert result.preconditioner == "factorized" and result.products["M"] < 300
    assert len(attempts) <= 6


def test_the_upper_end():
    result = lobpecg_pencil(CHAIN[0], None, CHAIN[1], "auto", k=4, full_output=True)
    assert_allclose(result.eigenvalues, MODES[::-1][:4], rtol=1e-12)
    assert result.preconditioner == "factorized"


def test_the_negative_type():
    problem = Structure.of("indefinite", *CHAIN, MODES)
    result = problem.solve(k=3, M="auto", largest=True, eigentype="negative")
    assert_allclose(result.eigenvalues, -problem.values[:3], rtol=1e-12)
    assert result.preconditioner == "factorized"


@pytest.mark.parametrize(("shift", "first"), [(-1.00001, True), (-0.99, False)])
def test_a_hint_is_tried_first_and_a_wrong_one_does_no_harm(shift, first, attempts):
    problem = Structure.of("pencil", *CHAIN, MODES).moved(-1)
    result = problem.solve(k=4, M="auto", shift=shift)
    assert_allclose(result.eigenvalues, problem.values[:4], rtol=1e-12)
    assert attempts[0] == first and (len(attempts) == 1) == first


@pytest.mark.usefixtures("each_library")
def test_a_singular_stiffness_takes_one_factorisation(attempts, monkeypatch):
    with_costs(monkeypatch, factorized=0.0)
    K, M = loose_parts(7, decades=2)
    K, M = sp.block_diag([K, [[0.0]]], "csr"), sp.block_diag([M, [[1.0]]], "csr")
    problem = Structure.of("pencil", K, M)
    assert_allclose(problem.solve(k=12, M="auto").eigenvalues, problem.values[:12], atol=1e-11)
    assert attempts == [True]


@pytest.mark.usefixtures("each_library")
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_a_beam_in_mixed_units(dtype):
    turn = diagonal(np.exp(1j * np.arange(400)) if dtype is np.complex128 else np.ones(400))
    K, M = (sp.csr_array(turn.conj() @ matrix @ turn) for matrix in beam(200, 1e-3))
    result = lobpecg_pencil(K, None, M, k=3, **AUTO)
    assert_allclose(result.eigenvalues, (np.pi * np.arange(1, 4)) ** 4, rtol=1e-6)
    assert result.preconditioner == "factorized" and "M = factorized" in repr(result)


@pytest.mark.parametrize("options", [{"block_size": 3}, {"Y": np.ones(3000)}, {"m_e": 2}])
def test_with_other_options(options):
    result = lobpecg_pencil(CHAIN[0], None, CHAIN[1], k=7, **AUTO, **options)
    assert_allclose(result.eigenvalues, MODES["Y" in options :][:7], rtol=0, atol=1e-14)
    assert result.preconditioner == "factorized"


def test_single_precision():
    mesh = gallery.finite_element_pencil(200, 3)
    result = lobpecg_pencil(mesh.A.astype("f"), None, mesh.B.astype("f"), k=3, **AUTO)
    assert result.eigenvectors.dtype == np.float32
    assert_allclose(result.eigenvalues, mesh.eigenvalues()[:3], rtol=1e-4)


def test_an_easy_solid_is_left_to_the_filter():
    cube = gallery.laplacian(20, 21, 22)
    result = lobpecg_pencil(cube.A, None, k=4, **AUTO)
    assert_allclose(result.eigenvalues, cube.eigenvalues()[:4], rtol=1e-11)
    assert result.preconditioner == "none" and "M" not in result.products


@pytest.mark.parametrize("has_pyamg", [True, False])
def test_factors_that_would_not_fit_are_never_begun(has_pyamg, attempts, monkeypatch):
    monkeypatch.setattr(costs, "usable_memory", lambda: 1e5)
    monkeypatch.setattr(costs, "find_spec", lambda name: has_pyamg)
    result = lobpecg_pencil(CHAIN[0], None, CHAIN[1], k=3, **AUTO)
    assert_allclose(result.eigenvalues, MODES[:3], rtol=0, atol=1e-14)
    assert not attempts and result.preconditioner == ("amg" if has_pyamg else "none")


@pytest.mark.skipif(backend() != "c", reason="needs the C extension")
@pytest.mark.usefixtures("each_library")
@pytest.mark.parametrize("limit", [2998, 2999])
def test_a_fill_that_is_in_doubt_is_counted(limit, attempts, monkeypatch):
    with_costs(monkeypatch, fill_limit=limit, most_fill=np.inf)
    result = lobpecg_pencil(CHAIN[0], None, CHAIN[1], k=3, **AUTO)
    assert_allclose(result.eigenvalues, MODES[:3], rtol=0, atol=1e-14)
    assert attempts == [True] * (limit == 2999)


def test_a_run_goes_on_if_memory_runs_out(monkeypatch):
    def fail(matrix):
        raise MemoryError

    monkeypatch.setattr(auto, "cholesky", fail)
    result = lobpecg_pencil(CHAIN[0], None, CHAIN[1], k=3, **AUTO)
    assert_allclose(result.eigenvalues, MODES[:3], rtol=0, atol=1e-14)


@pytest.mark.parametrize("name", ["amg", "factorized"])
def test_a_run_that_proves_slow_moves_up(name, monkeypatch):
    with_costs(
        monkeypatch, filtered=0.0, **{"factorized" if name == "amg" else "multigrid": np.inf}
    )
    result = lobpecg_pencil(CHAIN[0], None, CHAIN[1], k=3, **AUTO)
    assert_allclose(result.eigenvalues, MODES[:3], rtol=0, atol=1e-14)
    assert result.preconditioner == name and result.products["A"] > 2 * result.products["M"]


def test_multigrid_is_not_tried_on_a_beam(monkeypatch):
    with_costs(monkeypatch, multigrid=0.0, factorized=np.inf)
    K, M = beam(20, 1.0)
    assert lobpecg_pencil(K, None, M, k=2, **AUTO).preconditioner == "none"


@pytest.mark.parametrize("form", [Counted, lambda matrix: matrix.toarray()])
def test_without_sparse_entries_it_is_no_m(form):
    mesh = gallery.finite_element_pencil(15, 16)
    result = lobpecg_pencil(form(mesh.A), None, mesh.B, k=2, **AUTO)
    assert_allclose(result.eigenvalues, mesh.eigenvalues()[:2], rtol=1e-11)
    assert result.preconditioner == "none"


def test_no_m_never_factorises(attempts):
    result = lobpecg_pencil(CHAIN[0], None, k=2, largest=False, full_output=True)
    assert not attempts and result.preconditioner == "none"


def test_a_given_m_is_named():
    d = np.arange(1.0, 200)
    options = AUTO | {"M": diagonal(1 / d)}
    assert lobpecg_pencil(diagonal(d), None, k=2, **options).preconditioner == "given"


def test_the_same_call_gives_the_same_bits_and_leaves_its_input():
    K, M = (matrix.copy() for matrix in CHAIN)
    first, second = (lobpecg_pencil(K, None, M, k=5, **AUTO) for _ in range(2))
    assert_array_equal(first.eigenvectors, second.eigenvectors)
    assert_array_equal(K.data, CHAIN[0].data)
    assert_array_equal(M.data, CHAIN[1].data)


@pytest.mark.parametrize("entries", [[3.0], [0.0], [0.0, 0.0, 0.0], [-1.0, 0.0, 2.0] * 40])
def test_diagonal_matrices_of_any_size(entries):
    result = lobpecg_pencil(diagonal(entries), None, k=1, **AUTO)
    assert_allclose(result.eigenvalues, min(entries), atol=1e-14)


def test_errors():
    with pytest.raises(ValueError, match=r"M must be .*auto"):
        lobpecg_pencil(CHAIN[0], None, M="amg", k=1)
    with pytest.raises(TypeError, match="call lobpecg_pencil"):
        lobpcg(CHAIN[0], start(3000, 1), M="auto")


def random_graph():
    ends = np.random.default_rng(0).integers(1500, size=(2, 5000))
    return graph_laplacian(*ends, 1500) + diagonal(np.ones(1500))


GRAPHS = {
    "line": lambda: gallery.laplacian(2000).A,
    "square": lambda: gallery.laplacian(80, 90).A,
    "strip": lambda: gallery.finite_element_pencil(400, 10).A,
    "cube": lambda: gallery.laplacian(15, 16, 17).A,
    "island first": lambda: sp.block_diag([[[1.0]], gallery.laplacian(12, 13, 14).A], "csr"),
    "random": random_graph,
}


@pytest.mark.parametrize("name", GRAPHS)
def test_the_estimates_of_the_fill(name):
    matrix = sp.csr_array(GRAPHS[name]())
    shape, fill = (
        GraphShape.of(matrix),
        on_the_diagonal(matrix.tocsc()).factors.L.nnz - matrix.shape[0],
    )
    assert fill / 3 < shape.likely_fill < 3 * fill
    assert shape.most_fill >= fill


def test_the_diameter_of_a_grid():
    assert GraphShape.of(gallery.laplacian(20, 31).A).diameter == 20 + 31 - 1


def test_no_shift_is_taken_beyond_the_opposite_end():
    K, M = CHAIN
    damping = 3 + MODES
    exact = np.sort(-damping - np.sqrt(damping**2 - 4 * MODES))[:4] / 2
    result = lobpecg_quadratic(M, 3 * M + K, K, k=4, eigentype="negative", maxiter=100, **AUTO)
    assert_allclose(result.eigenvalues, exact, rtol=1e-11)


@pytest.mark.usefixtures("each_library")
@pytest.mark.parametrize("wells", [[0], [0, 3000, 4000]])
def test_the_shift_passes_bound_states(wells):
    A = gallery.laplacian(6000).A - diagonal(2.0 * np.isin(np.arange(6000), wells))
    exact = eigvalsh_tridiagonal(A.diagonal(), A.diagonal(1), "i", (0, 5))
    assert_allclose(lobpecg_pencil(A, k=6, maxiter=60, **AUTO).eigenvalues, exact, atol=1e-13)
