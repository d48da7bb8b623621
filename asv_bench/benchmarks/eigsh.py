"""The same calls to this package's eigsh and to SciPy's, with all other arguments left out."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import scipy_polyeig
from scipy_polyeig import gallery

from . import meshes
from .solvers import SIZES, grid

#: The matrix, and the other arguments.
Call = tuple[Any, dict[str, Any]]


def plate(n: int) -> Call:
    K, M = meshes.plate(n)
    return K, {"k": 10, "M": M, "sigma": 0}


def solid(n: int) -> Call:
    K, M = meshes.solid(n // 2)
    return K, {"k": 10, "M": M, "sigma": 0}


def smallest_algebraic(n: int) -> Call:
    return gallery.laplacian(*grid(n)).A, {"k": 6, "which": "SA"}


def smallest_magnitude(n: int) -> Call:
    return _sheet(n), {"k": 6, "which": "SM"}


def graph(n: int) -> Call:
    """The adjacency matrix of a graph with hubs, whose largest values have both signs."""
    rows = np.repeat(np.arange(1, 3 * n), 5)
    columns = (rows * np.random.default_rng(0).random(len(rows)) ** 1.5).astype(int)
    edges = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(3 * n, 3 * n))
    return edges + edges.T, {}


def interior(n: int) -> Call:
    """A sheet in a random potential, at an energy well inside its band."""
    A = _sheet(2 * n)
    potential = np.random.default_rng(0).uniform(-0.5, 0.5, A.shape[0])
    return A + sp.diags_array(potential), {"k": 10, "sigma": 1.0}


def _sheet(n: int) -> Any:
    return gallery.laplacian(round(0.9 * n**0.5), round(1.1 * n**0.5)).A


CALLS: dict[str, Callable[[int], Call]] = {
    make.__name__: make
    for make in (plate, solid, smallest_algebraic, smallest_magnitude, graph, interior)
}
SOLVERS = {"scipy_polyeig": scipy_polyeig.eigsh, "scipy": sla.eigsh}


class Eigsh:
    params, param_names = (list(CALLS), list(SOLVERS)), ("call", "package")
    timeout = 300

    def setup(self, call: str, package: str) -> None:
        self.A, self.arguments = CALLS[call](SIZES[0])

    def time_solve(self, call: str, package: str) -> None:
        SOLVERS[package](self.A, **self.arguments)
