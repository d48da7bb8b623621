"""Gyroscopic structures of about n unknowns, as ``(omega^2 M + i omega G - K) x = 0``."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.helpers import grad
from skfem.models.poisson import laplace, mass

from . import meshes


def spinning_solid(n: int) -> tuple[Any, Any, Any]:
    """A cantilever that turns about its own length, with Coriolis forces."""
    K, M = meshes.solid(n)
    turn = sp.kron(sp.eye_array(K.shape[0] // 3), [[0, 0, 0], [0, 0, 1], [0, -1, 0]])
    return M, sp.csr_array(0.1j * (M @ turn)), -K


def running_belt(n: int) -> tuple[Any, Any, Any]:
    """A membrane that travels between two rollers at half its wave speed."""
    cells, speed = round((n / 3) ** 0.5), 0.5
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 3, 3 * cells), np.linspace(0, 1, cells))
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    free = basis.complement_dofs(basis.get_dofs(lambda x: (x[0] == 0) | (x[0] == 3)))
    drift = skfem.BilinearForm(lambda u, v, _: grad(u)[0] * v).assemble(basis)
    pull = skfem.BilinearForm(lambda u, v, _: grad(u)[0] * grad(v)[0]).assemble(basis)
    stiffness = laplace.assemble(basis) - speed**2 * pull
    matrices = mass.assemble(basis), 1j * speed * (drift - drift.T), -stiffness
    return tuple(sp.csr_array(matrix)[free][:, free] for matrix in matrices)


def whirling_shaft(n: int) -> tuple[Any, Any, Any]:
    """A pinned shaft in finite differences, whose sections resist tilting as it spins."""
    points = n // 2
    second = (
        sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(points, points))
        * (points + 1) ** 2
    )
    inertia = sp.eye_array(points) + 1e-3 * second
    parts = [
        (np.eye(2), inertia),
        ([[0, 1j], [-1j, 0]], 0.1 * second),
        (-np.eye(2), second @ second),
    ]
    return tuple(sp.csr_array(sp.kron(*pair)) for pair in parts)
