import matplotlib.pyplot as plt
import numpy as np
import skfem
from skfem.helpers import dd, ddot, trace
from skfem.models.poisson import mass

from scipy_polyeig import lobpecg_pencil

radius, thickness, young, poisson, density = 0.3, 0.002, 2.1e11, 0.3, 7850.0
rigidity = young * thickness**3 / (12 * (1 - poisson**2))


@skfem.BilinearForm
def bending(u, v, _):
    return rigidity * ((1 - poisson) * ddot(dd(u), dd(v)) + poisson * trace(dd(u)) * trace(dd(v)))


mesh = skfem.MeshTri.init_circle(5).scaled([radius, radius])
basis = skfem.Basis(mesh, skfem.ElementTriMorley())
K, M = bending.assemble(basis), density * thickness * mass.assemble(basis)  # a free steel disc

band = np.array([300.0, 520.0])  # Hz
result = lobpecg_pencil(K, B=M, M="auto", subset_by_value=(2 * np.pi * band) ** 2, full_output=True)
hertz = np.sqrt(result.eigenvalues) / (2 * np.pi)
assert result.certified

figure, axes = plt.subplots(2, (len(hertz) + 1) // 2, figsize=(8, 3.6))
for ax in axes.flat:
    ax.set_axis_off()
for ax, frequency, mode in zip(axes.flat, hertz, result.eigenvectors.T):
    shape = mode[basis.nodal_dofs[0]] / abs(mode[basis.nodal_dofs[0]]).max()
    ax.tripcolor(*mesh.p, mesh.t.T, shape, shading="gouraud", cmap="coolwarm", clim=(-1, 1))
    ax.set(title=f"{frequency:.0f} Hz", aspect="equal")

if __name__ == "__main__":
    plt.show()
