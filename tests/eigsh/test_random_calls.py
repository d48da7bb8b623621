"""Seeded calls of eigsh against dense LAPACK. All must be right, but for a few named seeds."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from helpers import pick
from spectra import dense, transformed

from scipy_polyeig import eigsh

# Sigma is within rounding of an eigenvalue, so the given OPinv has a huge norm. Its rounding
# errors then blur the other wanted values, and no solver that is bound to it can know better.
SWAMPED_OPINV = {
    9: "single: the nearest value is 1e7 times nearer to sigma than the second",
    42: "single: sigma is a triple eigenvalue, so OPinv is no inverse",
    83: "sigma is one unit of rounding from an eigenvalue, and OPinv is 13% unsymmetric",
    101: "single: the nearest value is 2e7 times nearer to sigma than the sixth",
    103: "the entries of OPinv put the values 22 off, as outliers of 1e13 spoil its SVD",
    141: "single: the nearest value is 4e6 times nearer to sigma than the sixth",
    234: "single: the entries of OPinv put the values 2e-3 off",
}
# `fault` excuses nothing for outliers, but products in single precision are rounded to their size.
BELOW_OUTLIERS = {
    79: "values of 1e-10 beside two of 1e-5, whose rounding is 1e-12",
    174: "values of 1e-9 beside two of 1e-2, whose rounding is 1e-9",
    219: "values of 1 beside two of 1e7, whose rounding is 1",
    283: "a value of 1e-6 beside two of 100, whose rounding is 1e-5",
}


def spectrum(rng, n):
    steps = np.arange(1.0, n + 1)
    values = pick(
        rng,
        rng.uniform(-1, 1, n),
        rng.standard_normal(n),
        steps ** -pick(rng, 0.5, 1, 2),
        (steps / n) ** 2,
        0.8**steps * rng.choice([-1, 1], n),
        np.where(steps > pick(rng, 3, 20), 0, rng.random(n)),
    )
    copies = pick(rng, 1, 1, 1, 2, 3, 7)
    values = values[: -(-n // copies)].repeat(copies)[:n]
    values = values * (1 + pick(rng, 0, 0, 1e-13, 1e-9, 1e-5) * rng.standard_normal(n))
    values[: pick(rng, 0, 0, 0, 1, 2)] = pick(rng, 1e2, 1e4, 1e7) * pick(rng, 1, 1, -1)
    return (values + pick(rng, 0, 0, 0, 10)) * pick(rng, 1, 1, 1, 1e-9, 1e9)


def mixing(rng, n, dtype):
    """A sparse unitary matrix: two layers of rotations between neighbours."""
    layers = []
    for first in (0, 1):
        angles = rng.uniform(0, 7, (n - first) // 2)
        cosines, sines, rows = np.ones(n), np.zeros(n - 1), first + 2 * np.arange(len(angles))
        cosines[rows] = cosines[rows + 1] = np.cos(angles)
        sines[rows] = np.sin(angles)
        layers.append(sp.diags([-sines, cosines, sines], [-1, 0, 1], format="csr"))
    phases = np.exp(7j * rng.random(n)) if np.dtype(dtype).kind == "c" else np.ones(n)
    return sp.csr_array(sp.diags(phases) @ layers[0] @ layers[1])


def matvec_only(matrix):
    def matvec(x):
        assert x.shape == matrix.shape[:1] and x.flags.c_contiguous
        return matrix @ x

    return sla.LinearOperator(matrix.shape, matvec, dtype=matrix.dtype)


def random_call(seed, sizes=(12, 40, 150, 450)):
    """The keywords, the matrices as they are stored, and all the eigenvalues that those have."""
    rng = np.random.default_rng(seed)
    n, dtype = pick(rng, *sizes), pick(rng, "d", "d", "d", "D", "f", "F")
    values, Q = spectrum(rng, n), mixing(rng, n, dtype)
    masses = rng.uniform(1, pick(rng, 2, 100), n) if rng.random() < 0.3 else None

    def stored(diagonal):
        matrix = Q @ sp.diags(diagonal) @ Q.conj().T
        return sp.csr_array((matrix + matrix.conj().T) / 2).astype(dtype)

    A, M = (stored(values), None) if masses is None else (stored(values * masses), stored(masses))
    double = np.result_type(dtype, float)
    exact = la.eigvalsh(*(x if x is None else dense(x).astype(double) for x in (A, M)))
    form = pick(rng, sp.csr_array, dense, matvec_only)
    call = {"A": form(A), "M": M if M is None else form(M), "k": min(pick(rng, 1, 2, 6, 15), n - 2)}
    call["which"] = pick(rng, "LM", "LM", "LA", "SA", "BE" if dtype in "df" else "LA", "SM")
    call["tol"] = pick(rng, 0, 0, 1e-10, 1e-5)
    call["v0"] = pick(
        rng, None, None, np.ones(n, dtype), dense(Q[:, [n // 2]]).ravel().astype(dtype)
    )
    if call["which"] != "SM" and rng.random() < 0.4:
        place = rng.integers(n - 1)
        call["sigma"] = exact[place] + pick(rng, 0.3, 1e-3, 1e-7) * (
            exact[place + 1] - exact[place]
        )
        if form is matvec_only:
            shifted = A - call["sigma"] * (sp.eye(n) if M is None else M)
            call["OPinv"] = matvec_only(la.pinv(dense(shifted), rtol=0).astype(dtype))
    elif M is not None and form is matvec_only and rng.random() < 0.7:
        call["Minv"] = matvec_only(stored(1 / masses))
    return call, A, M, exact


def fault(call, A, M, exact, values, vectors, excuses_outliers=False):
    """The largest error in a value, a residual or an inner product, over what may be excused."""
    eps, k, sigma = np.finfo(A.dtype).eps, call["k"], call.get("sigma")
    keys = transformed(exact, sigma, "normal")
    ordered = exact[np.argsort(np.abs(keys) if call["which"] in ("LM", "SM") else keys)]
    low = {"SM": k, "SA": k, "BE": k // 2}.get(call["which"], 0)
    right = np.r_[ordered[:low], ordered[len(exact) - k + low :]]
    values, vectors, centre = values.astype(float), vectors.astype(complex), sigma or 0.0
    found, right = values - centre, right - centre
    if call["which"] in ("LM", "SM"):  # a tie may go either way
        found, right = np.abs(found), np.abs(right)
    # An outlier excuses nothing, beyond what it does to the reference.
    norm, typical = np.abs(exact).max(), np.sort(np.abs(exact))[-min(5, len(exact))]
    noise = 300 * (eps * ((typical or norm) + abs(centre)) + np.finfo(float).eps * norm)
    noise += excuses_outliers * 4 * eps * norm
    allowed = noise + max(3 * call["tol"], 300 * eps) * np.abs(np.sort(right))
    pushed = vectors if M is None else M @ vectors
    residuals = la.norm(A @ vectors - pushed * values, axis=0) / la.norm(pushed, axis=0)
    return max(
        (np.abs(np.sort(found) - np.sort(right)) / allowed).max(),
        residuals.max() / (max(100 * call["tol"], eps**0.6) * norm),
        np.abs(vectors.conj().T @ pushed - np.eye(k)).max() / eps**0.6,
    )


def is_a_matter_of_rounding(call, A, exact):
    """On which side of sigma a value lies."""
    if "sigma" not in call or call["which"] == "LM":
        return False
    return np.abs(exact - call["sigma"]).min() < 300 * np.finfo(A.dtype).eps * np.abs(exact).max()


@pytest.mark.parametrize("first", range(0, 300, 30))
@pytest.mark.usefixtures("at_any_size")
def test_every_other_seed_is_right(first):
    faults = {}
    for seed in sorted({*range(first, first + 30)} - {*SWAMPED_OPINV, *BELOW_OUTLIERS}):
        call, A, M, exact = random_call(seed)
        if not is_a_matter_of_rounding(call, A, exact):
            faults[seed] = fault(call, A, M, exact, *eigsh(**call))
    assert not {seed: size for seed, size in faults.items() if not size <= 1}


@pytest.mark.parametrize("seed", SWAMPED_OPINV)
@pytest.mark.usefixtures("at_any_size")
def test_a_seed_with_a_swamped_opinv_is_right_without_it(seed):
    call, A, M, exact = random_call(seed)
    assert np.isfinite(eigsh(**call)[0]).all()
    del call["OPinv"]
    assert fault(call, A, M, exact, *eigsh(**call)) <= 1


@pytest.mark.parametrize("seed", BELOW_OUTLIERS)
@pytest.mark.usefixtures("at_any_size")
def test_a_seed_with_outliers_is_right_to_their_rounding(seed):
    call, A, M, exact = random_call(seed)
    assert fault(call, A, M, exact, *eigsh(**call), excuses_outliers=True) <= 1
