import matplotlib.pyplot as plt
import skfem
from skfem.models.poisson import laplace, mass

from scipy_polyeig import lobpecg_pencil

mesh = skfem.MeshTri.init_lshaped().refined(5)
basis = skfem.Basis(mesh, skfem.ElementTriP1())
K, M, _, free = skfem.condense(laplace.assemble(basis), mass.assemble(basis), D=basis.get_dofs())

values, modes = lobpecg_pencil(K, B=M, M="auto", k=4, largest=False)
assert abs(values[0] / 9.6397 - 1) < 0.01  # the known first eigenvalue of this domain

figure, axes = plt.subplots(1, 4, figsize=(8, 2.3))
for ax, value, mode in zip(axes, values, modes.T):
    shape, size = basis.zeros(), abs(mode).max()
    shape[free] = mode
    ax.tripcolor(*mesh.p, mesh.t.T, shape, shading="gouraud", cmap="coolwarm", clim=(-size, size))
    ax.set(title=f"λ = {value:.2f}", aspect="equal")
    ax.set_axis_off()

if __name__ == "__main__":
    plt.show()
