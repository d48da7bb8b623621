"""The problems of the race. Each is seeded, and asks for its smallest eigenvalues."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from benchmarks import meshes, quadratics
from scipy import fft
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from scipy_polyeig import gallery


@dataclass
class Case:
    #: (A, B) of a pencil, where B may be None, or (A, B, C) of a quadratic.
    matrices: tuple[Any, ...]
    k: int
    #: On ||F(lam) x||, with x normalised as the solvers return it.
    tol: float = 1e-7
    #: The wanted eigenvalues, where a formula gives them.
    exact: np.ndarray | None = None
    #: The matrix from which each solver builds its multigrid.
    multigrid_of: Any = None
    #: Whether all solvers get PyAMG's own cycle, built beforehand.
    shared_cycle: bool = False
    #: A preconditioner that comes with the problem.
    M: Any = None
    #: Whether this package gets M="auto", and races shift-invert alone.
    is_mesh: bool = False
    #: Whether so many pairs are wanted that SLEPc's spectrum slicing races too.
    has_many_pairs: bool = False

    @property
    def has_definite_mass(self) -> bool:
        """Whether this is a pencil with a positive definite B, as most peers need."""
        B = self.matrices[1]
        return len(self.matrices) == 2 and (B is None or B.diagonal().min() > 0)

    @property
    def has_diagonal_mass(self) -> bool:
        B = self.matrices[1]
        return self.has_definite_mass and B is not None and B.nnz == B.shape[0]

    def start(self) -> np.ndarray:
        A = self.matrices[0]
        return np.random.default_rng(0).standard_normal((A.shape[0], self.k)).astype(A.dtype)


def _pencil(example: gallery.Example, k: int, **more: Any) -> Case:
    return Case((example.A, example.B), k, exact=example.eigenvalues()[:k], **more)


def laplace3d() -> Case:
    return _pencil(gallery.laplacian(40, 43, 47), 10)


def wide_block() -> Case:
    return _pencil(gallery.laplacian(25, 27, 30), 64)


def single_vector() -> Case:
    return _pencil(gallery.laplacian(50, 61), 1, tol=1e-8)


def magnetic() -> Case:
    return _pencil(gallery.magnetic_laplacian(150, 171, rng=1), 8)


def fem_amg() -> Case:
    mesh = gallery.finite_element_pencil(40, 43, 47)
    return _pencil(mesh, 10, multigrid_of=mesh.A)


def fem_shared_cycle() -> Case:
    mesh = gallery.finite_element_pencil(40, 43, 47)
    return _pencil(mesh, 10, multigrid_of=mesh.A, shared_cycle=True)


def linear_response() -> Case:
    example = gallery.linear_response(32, 35, 38)
    return _pencil(example, 6, multigrid_of=example.A)


def hyperbolic3d() -> Case:
    example = gallery.laplacian(40, 43, 47)
    L, s = example.A, example.eigenvalues()[:6]
    identity = sp.csr_array(sp.eye_array(L.shape[0]))
    damping = 0.1 + 0.3 * s
    exact = 2 * s / (damping + np.sqrt(damping**2 + 4 * s))
    return Case((identity, 0.1 * identity + 0.3 * L, -L), 6, exact=exact, multigrid_of=L)


def _graph(rows: np.ndarray, columns: np.ndarray, n: int) -> Any:
    edges = sp.csr_array(((rows != columns) * 1.0, (rows, columns)), shape=(n, n))
    return edges + edges.T


def _laplacian_of(graph: Any) -> Any:
    return sp.csr_array(sp.diags_array(np.asarray(graph.sum(axis=1)).ravel()) - graph)


def neighbour_graph() -> Case:
    """The Laplacian of the nearest-neighbour graph of clustered points, in random order."""
    from scipy.spatial import KDTree

    rng, n = np.random.default_rng(2), 40_000
    points = rng.standard_normal((n, 3)) + 2 * rng.standard_normal((6, 3))[rng.integers(6, size=n)]
    neighbours = KDTree(points).query(points, 9)[1]
    return Case((_laplacian_of(_graph(np.repeat(np.arange(n), 9), neighbours.ravel(), n)), None), 8)


def scale_free_graph() -> Case:
    """The Laplacian of a graph with hubs: degrees from 3 to thousands."""
    rng, n = np.random.default_rng(3), 30_000
    rows = np.repeat(np.arange(1, n), 3)
    columns = (rows * rng.random(len(rows)) ** 2).astype(int)
    return Case((_laplacian_of(_graph(rows, columns, n)), None), 6)


def spin_chain() -> Case:
    """A Heisenberg chain of 16 spins in a random field. The wanted energies are negative."""
    spins = 16
    states = np.arange(2**spins)
    up = (states[:, None] >> np.arange(spins)) % 2 - 0.5
    fields = np.random.default_rng(4).uniform(-0.5, 0.5, spins)
    H = sp.csr_array(sp.diags_array((up[:, 1:] * up[:, :-1]).sum(axis=1) + up @ fields))
    for site in range(spins - 1):
        opposed = states[up[:, site] != up[:, site + 1]]
        flips = (np.full(len(opposed), 0.5), (opposed, opposed ^ (3 << site)))
        H = H + sp.csr_array(flips, shape=H.shape)
    return Case((H, None), 4)


def molecule() -> Case:
    """A Schroedinger operator with three softened Coulomb wells: bound states below zero."""
    points, step = 44, 0.45
    axis = step * (np.arange(points) - points / 2)
    grid = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    nuclei = [(3, [0, 0, 0]), (1, [1.5, 1.1, 0]), (1, [-1.4, 1.2, 0.3])]
    wells = sum(-z / np.sqrt(((grid - at) ** 2).sum(axis=1) + 0.1) for z, at in nuclei)
    kinetic = gallery.laplacian(points, points, points).A / (2 * step**2)
    return Case((sp.csr_array(kinetic + sp.diags_array(wells)), None), 8)


def elasticity() -> Case:
    """A clamped plane-strain plate with a lumped mass, and no preconditioner."""
    import pyamg

    stiffness = pyamg.gallery.linear_elasticity((130, 130), E=1.0, format="csr")[0]
    density = np.repeat(np.random.default_rng(5).uniform(1, 2, stiffness.shape[0] // 2), 2)
    return Case((sp.csr_array(stiffness), sp.csr_array(sp.diags_array(density))), 8)


def _opaque(product: Callable[[np.ndarray], np.ndarray], n: int) -> LinearOperator:
    return LinearOperator((n, n), product, matmat=product, dtype=float)


def covariance() -> Case:
    """Well separated values behind an expensive operator: the top of a dense ``G^T G``."""
    rng = np.random.default_rng(6)
    G = rng.standard_normal((3000, 6000)) / np.sqrt(3000) * (1 + np.arange(6000)) ** -0.5
    return Case((_opaque(lambda block: -(G.T @ (G @ block)), 6000), None), 10)


def hidden_laplace() -> Case:
    """Cheap products, which no solver can see into."""
    example = gallery.laplacian(36, 39, 41)
    A = _opaque(example.A.dot, example.A.shape[0])
    return Case((A, None), 8, exact=example.eigenvalues()[:8])


def matvec_ring() -> Case:
    """A Heisenberg ring of 15 spins, with only a matvec. Its lowest level is fourfold."""
    spins = 15

    def matvec(x: np.ndarray) -> np.ndarray:
        tensor = x.reshape((2,) * spins)
        swaps = sum(tensor.swapaxes(site - 1, site) for site in range(spins))
        return (swaps / 2 - tensor * (spins / 4)).reshape(x.shape)

    return Case((LinearOperator((2**spins,) * 2, matvec, dtype=float), None), 6)


def wrapped_sum() -> Case:
    """A membrane on uneven springs, put together from SciPy's own wrappers."""
    L = gallery.laplacian(190, 211).A
    springs = sp.diags_array(np.random.default_rng(7).uniform(0, 0.1, L.shape[0]))
    return Case((2 * aslinearoperator(L) + aslinearoperator(springs), None), 8)


def fourier_well() -> Case:
    """An uneven well in two dimensions. The kinetic energy and M are both applied by FFT."""
    points, length = 128, 16.0
    x, y = np.meshgrid(*[np.linspace(-length / 2, length / 2, points, endpoint=False)] * 2)
    potential = (x**2 + 1.7 * y**2 + x * np.sin(y)).reshape(-1, 1) / 2
    waves = 2 * np.pi / length * fft.fftfreq(points, 1 / points)
    kinetic = (waves[:, None, None] ** 2 + waves[: points // 2 + 1, None] ** 2) / 2

    def filtered(factors: np.ndarray, block: np.ndarray) -> np.ndarray:
        spectrum = fft.rfft2(block.reshape(points, points, -1), axes=(0, 1))
        return fft.irfft2(factors * spectrum, axes=(0, 1)).reshape(x.size, -1)

    A = _opaque(lambda X: filtered(kinetic, X) + potential * X.reshape(x.size, -1), x.size)
    return Case((A, None), 8, M=_opaque(partial(filtered, 1 / (kinetic + 20)), x.size))


def graded_mesh() -> Case:
    return Case(meshes.graded_mesh(60_000), 10, is_mesh=True)


def plate() -> Case:
    return Case(meshes.plate(30_000), 10, tol=1e-5, is_mesh=True)


def solid() -> Case:
    return Case(meshes.solid(25_000), 10, is_mesh=True)


def surface() -> Case:
    return Case(meshes.surface(30_000), 40, is_mesh=True)


def plate_modes() -> Case:
    return Case(meshes.plate(30_000), 500, tol=0.1, is_mesh=True, has_many_pairs=True)


def surface_modes() -> Case:
    return Case(meshes.surface(30_000), 400, tol=1e-6, is_mesh=True, has_many_pairs=True)


def spinning_solid() -> Case:
    return Case(quadratics.spinning_solid(15_000), 10, is_mesh=True)


def running_belt() -> Case:
    return Case(quadratics.running_belt(30_000), 20, is_mesh=True)


def whirling_shaft() -> Case:
    return Case(quadratics.whirling_shaft(500), 8, tol=1e-3, is_mesh=True)


GROUPS: dict[str, list[Callable[[], Case]]] = {
    "Sparse matrix": [
        *(laplace3d, wide_block, single_vector, magnetic, neighbour_graph, scale_free_graph),
        *(spin_chain, molecule, elasticity),
        *(fem_amg, hyperbolic3d, linear_response, fem_shared_cycle),
    ],
    "Matrix-free operator": [covariance, hidden_laplace, matvec_ring, fourier_well],
    "SciPy's wrappers": [wrapped_sum],
    "Mesh": [graded_mesh, plate, solid, surface],
    "Many modes": [plate_modes, surface_modes],
    "Gyroscopic": [spinning_solid, running_belt, whirling_shaft],
}
