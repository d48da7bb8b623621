"""A pencil whose M is its shifted inverse, and others whose M only looks like one."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import diagonal
from numpy.testing import assert_allclose
from structures import Structure, loose_parts, sheet

from scipy_polyeig import lobpecg_pencil, lobpecg_quadratic
from scipy_polyeig.preconditioners import factorized

K, MASS = sheet(31, 37)
N = K.shape[0]
EXACT, VECTORS = la.eigh(K.toarray(), MASS.toarray())
INVERSE = factorized(K + 1e-3 * MASS)


def lowest(A=K, X=None, B=MASS, M=INVERSE, **options):
    return lobpecg_pencil(A, X, B, M, **({"largest": False, "full_output": True} | options))


@pytest.mark.parametrize("k", [1, 3, 10, 60])
@pytest.mark.parametrize("options", [{}, {"tol": 1e-11}, {"rtol": 1e-5}])
@pytest.mark.parametrize("wrap", [lambda matrix: matrix, lambda matrix: matrix.dot])
def test_one_update_is_enough(k, options, wrap):
    result = lowest(wrap(K + 2e-3 * MASS), k=k, **options)
    assert_allclose(result.eigenvalues, EXACT[:k] + 2e-3, atol=1e-11)
    assert result.iterations == 1 and len(result.lambda_history) == 3
    assert result.products["M"] <= 4 * k + 70
    assert result.products["A"] <= 2 * k + 12


def test_the_callback_sees_that_update():
    states = []
    lowest(k=4, callback=states.append)
    assert [state.iteration for state in states] == [1]
    assert_allclose(states[0].eigenvalues, EXACT[:4], atol=1e-12)


@pytest.mark.parametrize("noise", [1e-9, 1e-3, 1e3])
def test_a_start_costs_no_more_than_none(noise):
    X = VECTORS[:, :8] + noise * np.random.default_rng(0).standard_normal((N, 8))
    result = lowest(X=X)
    assert_allclose(result.eigenvalues, EXACT[:8], atol=1e-12)
    assert result.products["M"] <= 1.4 * lowest(k=8).products["M"]


@pytest.mark.parametrize("known", [1, 5])
def test_with_known_vectors(known):
    result = lowest(M=factorized(K + 1e-12 * MASS), Y=VECTORS[:, :known], k=6)
    assert_allclose(result.eigenvalues, EXACT[known : known + 6], rtol=1e-11)
    assert result.iterations == 1


@pytest.mark.parametrize("parts", [2, 4, 7, 13, 30])
@pytest.mark.parametrize("shift", [1e-13, 1e-6, 1e-2])
def test_every_copy_of_zero_beside_the_shift(parts, shift):
    A, B = (sp.block_diag(pair, "csr") for pair in zip(loose_parts(parts - 1, 2), (K, MASS)))
    modes = la.eigvalsh(*(matrix.toarray() for matrix in loose_parts(parts - 1, 2)))
    result = lowest(A, B=B, M=factorized(A + shift * B), k=16)
    assert_allclose(result.eigenvalues, np.sort([*modes, *EXACT])[:16], atol=1e-11)


@pytest.mark.parametrize("copies", [2, 3, 5, 9])
@pytest.mark.parametrize("seed", range(3))
def test_every_copy_of_other_values(copies, seed):
    part = sheet(9, 13)[0] + diagonal(np.full(117, 0.01))
    A = sp.block_diag([part] * copies, "csr")
    result = lowest(A, B=None, M=factorized(A), k=12, rng=seed)
    assert_allclose(result.eigenvalues, la.eigvalsh(part.toarray()).repeat(copies)[:12], rtol=1e-11)


@pytest.mark.parametrize("distinct", [1, 2, 5])
def test_a_krylov_space_that_soon_ends(distinct):
    entries = np.resize(np.arange(1.0, distinct + 1), 600)
    result = lowest(diagonal(entries), B=None, M=factorized(diagonal(entries)), k=9)
    assert_allclose(result.eigenvalues, np.ones(9))


@pytest.mark.parametrize("rank", [8, 40, 700])
def test_a_singular_mass(rank):
    A, masses = K + MASS / 100, np.zeros(N)
    masses[np.random.default_rng(0).permutation(N)[:rank]] = 1
    exact = 1 / la.eigvalsh(np.diag(masses), A.toarray())[::-1][:6]
    assert_allclose(lowest(A, B=diagonal(masses), M=factorized(A), k=6).eigenvalues, exact, 1e-10)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_indefinite_mass(sign):
    problem = Structure.of("indefinite", K, MASS, EXACT)
    eigentype = "positive" if sign > 0 else "negative"
    M = factorized(-problem.coeffs[1])
    result = problem.solve(M=M, k=5, eigentype=eigentype, largest=sign < 0)
    assert_allclose(result.eigenvalues, sign * problem.values[:5], rtol=1e-11)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_upper_end(sign):
    result = lowest(M=factorized(sign * (K - 1.001 * EXACT[-1] * MASS)), k=5, largest=True)
    assert_allclose(result.eigenvalues, EXACT[::-1][:5], rtol=1e-12)
    assert result.iterations == 1


@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.complex128])
@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_other_types_and_units(dtype, scale):
    rng = np.random.default_rng(0)
    phases = np.exp(6j * rng.random(N)) if np.dtype(dtype).kind == "c" else 1
    D = diagonal(2.0 ** rng.integers(-6, 7, N) * phases)
    A, B = ((D.conj() @ matrix @ D).astype(dtype) for matrix in (scale * (K + MASS / 8), MASS))
    A, B = ((matrix + matrix.conj().T) / 2 for matrix in (A, B))
    result = lowest(A, B=B, M=factorized(A), k=5)
    assert_allclose(result.eigenvalues, scale * (EXACT[:5] + 1 / 8), rtol=500 * np.finfo(dtype).eps)


@pytest.mark.parametrize("impostor", ["other end", "inside", "another matrix", "behind a penalty"])
def test_an_inverse_that_leads_to_other_eigenvectors(impostor):
    entries = np.geomspace(1, 1e3, 600)
    entries[-1] *= 1e25 if impostor == "behind a penalty" else 1
    swapped = entries.copy()
    swapped[1] = 30
    inverted = {"other end": entries[-1] + 1 - entries, "inside": entries - 2}.get(
        impostor, swapped
    )
    M = factorized(diagonal(inverted))
    result = lowest(diagonal(entries).dot, np.random.default_rng(0).random((600, 3)), None, M)
    assert_allclose(result.eigenvalues, entries[:3], rtol=1e-7)


@pytest.mark.parametrize("wrap", [lambda matrix: matrix, lambda matrix: matrix.dot])
@pytest.mark.parametrize("shift", [0.0, 0.02])
@pytest.mark.parametrize("drift", [0.0, 0.1j])
def test_a_quadratic_whose_steps_take_matrices_or_functions(drift, shift, wrap):
    n = 150
    A = sp.diags_array([0.2, 1, 0.2], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    C = sp.diags_array([1, -2.01, 1], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    B = (diagonal(np.linspace(0, 0.1, n)) + drift * (sp.eye(n, k=1) - sp.eye(n, k=-1))).tocsr()
    last_rows = -la.solve(A.toarray(), sp.hstack([C, B]).toarray())
    exact = np.sort(la.eigvals(np.vstack([np.eye(n, 2 * n, n), last_rows])).real)[n : n + 4]
    M = factorized(-(shift**2 * A + shift * B + C))
    options = {"k": 4, "largest": False, "shift": shift, "full_output": True}
    result = lobpecg_quadratic(wrap(A), wrap(B), C, M=M, **options)
    assert_allclose(result.eigenvalues, exact, rtol=1e-9)
    assert result.methods == ("lanczos",)
    assert result.products["M"] < result.products["B"] < result.products["A"]
