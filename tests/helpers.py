"""Problems with prescribed spectra, and checks that use nothing of the solver."""

import os
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, splu

from scipy_polyeig import lobpecg_pencil, lobpecg_polynomial, lobpecg_quadratic

KINDS = ["standard", "definite", "indefinite", "singular", "quadratic", "cubic"]
FORMS = {
    "dense": np.asarray,
    "sparse": sp.csr_array,
    "operator": lambda matrix: Counted(matrix),
    "callable": lambda matrix: lambda block: matrix @ block,
}


def diagonal(values):
    return sp.dia_array((np.asarray(values)[None], [0]), shape=(len(values),) * 2).tocsr()


def start(n, k, seed=0):
    return np.random.default_rng(seed).standard_normal((n, k))


def unitary(rng, n, is_complex=False):
    square = rng.standard_normal((n, n))
    return np.linalg.qr(square + 1j * rng.standard_normal((n, n)) if is_complex else square)[0]


def rotated(values, seed=0):
    Q = unitary(np.random.default_rng(seed), len(values))
    return hermitian_part((Q * values) @ Q.T)


def hermitian_part(matrix):
    return (matrix + matrix.conj().T) / 2


@dataclass
class Known:
    """Dense coefficients, highest degree first, whose positive-type eigenvalues are `values`."""

    kind: str
    coeffs: list
    values: np.ndarray

    def solve(self, X, form="dense", **options):
        options = {"largest": False, "full_output": True} | options
        wrap = FORMS[form]
        if self.kind == "cubic":
            return lobpecg_polynomial([*map(wrap, self.coeffs)], X, (0, np.inf), **options)
        if self.kind == "quadratic":
            return lobpecg_quadratic(*map(wrap, self.coeffs), X, **options)
        B = None if self.kind == "standard" else wrap(self.coeffs[0])
        return lobpecg_pencil(wrap(-self.coeffs[1]), X, B, **options)

    def at(self, value):
        return sum(c * float(value) ** p for p, c in enumerate(self.coeffs[::-1]))

    def residuals(self, values, vectors):
        return np.array([np.linalg.norm(self.at(v) @ x) for v, x in zip(values, vectors.T)])


def known(kind, values, seed=0, dtype=np.float64):
    """A problem of this kind with these positive `values`, and F(0) negative definite."""
    rng, values = np.random.default_rng(seed), np.sort(np.asarray(values, float))
    count, is_complex = len(values), np.dtype(dtype).kind == "c"
    extra = {"indefinite": count, "singular": count // 3}.get(kind, 0)
    n = count + extra
    Q, R = unitary(rng, n, is_complex), unitary(rng, n, is_complex)
    T = Q if kind == "standard" else (Q * np.linspace(1, 2, n)) @ R
    if kind == "quadratic":
        upper, lower = (Q * values) @ Q.conj().T, (R * -values) @ R.conj().T
        A = np.linalg.inv(upper - lower)
        coeffs = [A, -lower @ A - A @ upper, lower @ A @ upper]
    else:
        if kind == "cubic":
            rows = list(rng.uniform(0.5, 2, (3, n)))
            rows.append(-(rows[0] * values**3 + rows[1] * values**2 + rows[2] * values))
        else:
            mass = np.r_[np.ones(count), np.full(extra, -1.0 * (kind == "indefinite"))]
            rows = [mass, -np.r_[values, np.arange(1.0, extra + 1)]]
        coeffs = [(T.conj().T * row) @ T for row in rows]
    if kind == "standard":
        coeffs[0] = np.eye(n)
    return Known(kind, [hermitian_part(c).astype(dtype) for c in coeffs], values)


class Counted(LinearOperator):
    def __init__(self, matrix):
        super().__init__(matrix.dtype, matrix.shape)
        self.matrix, self.columns = matrix, 0

    def _matmat(self, block):
        self.columns += block.shape[1]
        return self.matrix @ block


def pick(rng, *options):
    return options[rng.integers(len(options))]


def operator(product, like):
    return LinearOperator(like.shape, product, matmat=product, dtype=like.dtype)


def inverse(matrix):
    return operator(splu(sp.csc_array(matrix)).solve, matrix)


def run_python(*arguments, launcher=(sys.executable,), timeout=120, **environment):
    """The output of another interpreter, which must succeed."""
    command = [*launcher, *map(str, arguments)]
    done = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, timeout=timeout
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout
