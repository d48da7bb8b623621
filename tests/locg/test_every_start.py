"""Rules that are right one at a time may fail where they meet, so each part is drawn by itself."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import Counted, diagonal, inverse, operator, pick
from structures import cavity, sheet

from scipy_polyeig import gallery, lobpcg, lobpecg_pencil, preconditioners


def identity_like(A):
    return diagonal(np.ones(A.shape[0]))


# Each problem is A, B, and columns that span an invariant subspace which is to be left out.


def square(rng):
    return gallery.laplacian(15, 15).A, None, None


def free_sheet(rng):
    return *sheet(*rng.integers(12, 18, 2)), None


def shaft(rng):
    """It bends in two planes."""
    second = gallery.laplacian(int(rng.integers(60, 90))).A
    return sp.block_diag([second @ second, rng.uniform(1.2, 3) * second @ second]), None, None


def disordered(rng):
    A = gallery.laplacian(14, 17).A
    return A + diagonal(pick(rng, 2, 200) * rng.random(A.shape[0])), None, None


def in_a_field(rng):
    links = sp.triu(gallery.laplacian(13, 18).A, 1).astype(complex).tocsr()
    links.data *= np.exp(2j * rng.random(links.nnz))
    return links + links.conj().T + 4 * identity_like(links), None, None


def in_two_units(rng):
    first, second = gallery.laplacian(10, 12).A, gallery.laplacian(11, 13).A
    units = np.repeat([pick(rng, 1e4, 1e9, 1e16), 1], [120, 143])
    return diagonal(units) @ sp.block_diag([first, second]), diagonal(units), None


def resonator(rng):
    K, G = cavity(*rng.integers(9, 13, 2))
    return K, diagonal(np.where(rng.random(K.shape[0]) < 0.4, pick(rng, 1.0, 9.0, 500.0), 1)), G


PROBLEMS = [square, free_sheet, shaft, disordered, in_a_field, in_two_units, resonator]
SAFE_IN_SINGLE = square, disordered, in_a_field


def any_m(rng, A, B, values, k, *, must_be_definite):
    width = values[k + 2] - values[0]
    definite = sp.csr_array(A + 0.1 * width * B)
    rough = definite + diagonal(0.01 * definite.diagonal() * rng.random(A.shape[0]))
    kinds = {
        "identity": lambda: Counted(identity_like(A)),
        "jacobi": lambda: Counted(diagonal(1 / definite.diagonal().real)),
        "inverse": lambda: inverse(definite),
        "stale": lambda: inverse(rough),
        "inner": lambda: Counted(preconditioners.inner_cg(definite)),
        "near": lambda: inverse(A - (values[0] - pick(rng, 1e-4, 1e-7) * width) * B),
    }
    if not must_be_definite:
        place = rng.integers(k)
        shift = 0.3 * values[place] + 0.7 * values[place + 1] + 1e-6 * width
        kinds |= {"none": lambda: None, "inside": lambda: inverse(A - shift * B)}
    return kinds[pick(rng, *kinds)]()


def any_start(rng, modes, k):
    n, kind = len(modes), pick(rng, "random", "symmetric", "warm", "crossed", "crossed")
    if kind in ("random", "symmetric"):
        X = rng.standard_normal((n, k))
        return X + X[::-1] * (kind == "symmetric")
    kept = np.arange(k) if kind == "warm" else np.delete(np.arange(k + 1), rng.integers(k))
    higher = modes[:, k + 1 :]
    errors = higher @ rng.standard_normal((higher.shape[1], k))
    return modes[:, kept] + pick(rng, 0, 1e-7, 1e-3, 0.05) * errors


def drawn_call(seed):
    """The answer, the right one, and the error that is allowed."""
    rng, make = np.random.default_rng(seed), PROBLEMS[seed % len(PROBLEMS)]
    (A, given_B, G), k = make(rng), pick(rng, 1, 2, 4, 9)
    A, B = sp.csr_array(A), identity_like(A) if given_B is None else given_B
    inverses, modes = la.eigh(B.toarray(), (A + 0.01 * B).toarray())
    first = 0 if G is None else G.shape[1]
    inverses, modes = inverses[::-1][first:], modes[:, ::-1][:, first:]
    values, modes = 1 / inverses - 0.01, modes[:, : k + 30] / np.sqrt(inverses[: k + 30])
    M, X = any_m(rng, A, B, values, k, must_be_definite=G is not None), any_start(rng, modes, k)
    if G is not None:
        poisson, unprojected = inverse(G.T @ B @ G), M

        def project(block):
            return block - G @ (poisson @ (G.T @ (B @ block)))

        M, X = operator(lambda block: project(unprojected @ block), A), project(X)
    unit, wrap = pick(rng, 1, 1e-10, 1e10), pick(rng, Counted, sp.csr_array)
    A = unit * A
    if is_single := make in SAFE_IN_SINGLE and rng.random() < 0.4:
        A, X = (part.astype("F" if part.dtype.kind == "c" else "f") for part in (A, X))
    solver = pick(rng, lobpecg_pencil, lobpcg)
    mass = None if given_B is None else wrap(B)
    found, _ = solver(wrap(A), X, mass, M, largest=False, maxiter=2000)
    digits = 3 if is_single or solver is lobpcg else 7
    return found / unit, values[:k], 10.0**-digits * values[k + 2]


@pytest.mark.parametrize("first", range(0, 280, 28))
@pytest.mark.usefixtures("at_any_size")
def test_every_m_with_every_start(first):
    for seed in range(first, first + 28):
        found, right, allowed = drawn_call(seed)
        assert np.abs(found - right).max() < allowed, seed
