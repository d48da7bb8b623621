"""python -m race.grid [n ...]: SciPy's time over ours, by size and by how the problem is given."""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from benchmarks.everyday import Call, disordered, opaque, random
from scipy.fft import irfft, rfft
from scipy.spatial.distance import cdist

from scipy_polyeig import gallery

from .eigsh import ratio
from .report import cell, write_table

SIZES, PAIRS = (300, 3000, 30_000), (1, 6, 20)
LARGEST_DENSE = 10_000


def _sides(n: int, dimensions: int) -> list[int]:
    """Of a box with about n points. They differ, so that SciPy misses no copy."""
    return [round(n ** (1 / dimensions)) + i - dimensions // 2 for i in range(dimensions)]


def _sparse_ends(n: int, k: int) -> Iterator[Call]:
    yield "eigsh", (disordered(*_sides(n, 2)), k), {"which": "SA"}
    yield "eigsh", (disordered(*_sides(n, 3)), k), {}


def _sparse_shifts(n: int, k: int) -> Iterator[Call]:
    mesh = gallery.finite_element_pencil(*_sides(n, 2))
    yield "eigsh", (mesh.A, k, mesh.B), {"sigma": 0}
    yield "eigsh", (disordered(*_sides(n, 2)), k), {"sigma": 3.1}


def _dense(n: int, k: int) -> Iterator[Call]:
    if n <= LARGEST_DENSE:
        points, data = random(n, 5), random(n, n) / np.arange(1, n + 1) ** 0.3
        yield "eigsh", (np.exp(-cdist(points, points, "sqeuclidean") / 2), k), {"which": "LA"}
        yield "eigsh", (data.T @ data, k), {}


def _opaque_ends(n: int, k: int) -> Iterator[Call]:
    A, lags = disordered(*_sides(n, 3)), np.r_[:n, n:0:-1]
    yield "eigsh", (opaque(A.dot, A.shape[0]), k), {"which": "SA"}
    symbol = rfft(np.exp(-20 * lags / n)).real
    yield "eigsh", (opaque(lambda x: irfft(symbol * rfft(x.ravel(), 2 * n))[:n], n), k), {}


def _lobpcg(n: int, k: int, given_as: Callable[[Any], Any] = sp.csr_array) -> Iterator[Call]:
    """With a diagonal M, and with none."""
    options, solid = {"tol": 1e-6, "maxiter": 2000, "largest": False}, disordered(*_sides(n, 3))
    levels = sp.diags_array(np.arange(1.0, n + 1)) + gallery.laplacian(n).A
    jacobi = given_as(sp.diags_array(1 / levels.diagonal()))
    yield "lobpcg", (given_as(levels), random(n, k)), options | {"M": jacobi}
    yield "lobpcg", (given_as(solid), random(solid.shape[0], k)), options


def _opaque_lobpcg(n: int, k: int) -> Iterator[Call]:
    return _lobpcg(n, k, lambda matrix: sp.csr_array(matrix).dot)


FORMS = {
    "eigsh, a sparse matrix": _sparse_ends,
    "eigsh, a sparse matrix and sigma": _sparse_shifts,
    "eigsh, a dense array": _dense,
    "eigsh, a matrix-free operator": _opaque_ends,
    "lobpcg, a sparse matrix": _lobpcg,
    "lobpcg, a matrix-free operator": _opaque_lobpcg,
}


def _cell(form: str, n: int) -> str:
    calls = [(f"{form}, n = {n}, k = {k}", call) for k in PAIRS for call in FORMS[form](n, k)]
    ratios = [ratio(*call) for call in calls]
    return cell(ratios) if ratios else "too large"


def table(sizes: tuple[int, ...] = SIZES) -> list[list[str]]:
    heading = ["call", *(f"n ≈ {n:,}" for n in sizes)]
    return [heading, *([form, *(_cell(form, n) for n in sizes)] for form in FORMS)]


def write(folder: Path) -> None:
    write_table(table(), folder / "drop_ins.csv")


if __name__ == "__main__":
    for row in table(tuple(map(int, sys.argv[1:])) or SIZES):
        print(" | ".join(row))
