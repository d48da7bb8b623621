"""Stiffness and mass matrices of about n unknowns, of the kinds that people factorise."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.spatial import Delaunay
from skfem.helpers import dd, ddot, dot
from skfem.models.elasticity import linear_elasticity
from skfem.models.poisson import laplace, mass


def _pencil(basis: Any, stiffness: Any, inertia: Any, held: Any) -> tuple[Any, Any]:
    matrices = skfem.condense(stiffness.assemble(basis), inertia.assemble(basis), D=held)
    return sp.csr_array(matrices[0]), sp.csr_array(matrices[1])


def graded_mesh(n: int) -> tuple[Any, Any]:
    """A membrane in quadratic triangles that shrink towards one corner."""
    ticks = np.linspace(0, 1, round(n**0.5 / 2) + 1) ** 2.5
    basis = skfem.Basis(skfem.MeshTri.init_tensor(ticks, 1.3 * ticks), skfem.ElementTriP2())
    return _pencil(basis, laplace, mass, basis.get_dofs())


def plate(n: int) -> tuple[Any, Any]:
    """A rectangle in bending, clamped all round."""
    cells = round((n / 8) ** 0.5)
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 2, 2 * cells), np.linspace(0, 1, cells))
    basis = skfem.Basis(mesh, skfem.ElementTriMorley())
    bending = skfem.BilinearForm(lambda u, v, _: ddot(dd(u), dd(v)))
    return _pencil(basis, bending, mass, basis.get_dofs())


def solid(n: int) -> tuple[Any, Any]:
    """An elastic cantilever of 4 by 1.2 by 1, in hexahedra."""
    density = (n / 3 / 4.8) ** (1 / 3)
    axes = [np.linspace(0, side, round(side * density)) for side in (4, 1.2, 1)]
    element = skfem.ElementVector(skfem.ElementHex1())
    basis = skfem.Basis(skfem.MeshHex.init_tensor(*axes), element, intorder=2)
    inertia = skfem.BilinearForm(lambda u, v, _: dot(u, v))
    return _pencil(basis, linear_elasticity(1.5, 1), inertia, basis.get_dofs(lambda x: x[0] == 0))


def surface(n: int) -> tuple[Any, Any]:
    """A free, hilly sheet through scattered points in no order, with a lumped mass."""
    rng, side = np.random.default_rng(8), round(n**0.5)
    grid = np.stack(np.divmod(rng.permutation(side**2), side), axis=1)
    is_inner = (grid > 0) & (grid < side - 1)
    flat = (grid + is_inner * rng.uniform(-0.45, 0.45, grid.shape)) / side
    faces = Delaunay(flat).simplices
    points = np.c_[flat, 0.2 * np.sin(5 * flat[:, 0]) * np.cos(4 * flat[:, 1])]
    # The gradient of a corner's hat function is the opposite edge, turned, over twice the area.
    edges = points[np.roll(faces, 1, axis=1)] - points[np.roll(faces, 2, axis=1)]
    areas = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2
    local = edges @ edges.swapaxes(1, 2) / (4 * areas[:, None, None])
    places = np.repeat(faces, 3, axis=1).ravel(), np.tile(faces, 3).ravel()
    lumped = np.bincount(faces.ravel(), np.repeat(areas / 3, 3))
    return sp.csr_array((local.ravel(), places)), sp.csr_array(sp.diags_array(lumped))
