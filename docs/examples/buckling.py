import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

from scipy_polyeig import diagnostics, gallery, lobpecg_pencil

n = 200
h = 1 / (n + 1)
curvature = gallery.laplacian(n).A / h**2
K = curvature @ curvature  # bending stiffness, with pinned ends
slope = (sp.eye_array(n + 1, n) - sp.eye_array(n + 1, n, k=-1)) / h
compression = np.where(np.arange(n + 1) < 0.6 * n, 1.0, -1.0)
KG = slope.T @ sp.diags_array(compression) @ slope

loads, shapes = lobpecg_pencil(K, B=KG, M="auto", k=2, largest=False)
reversed_loads, reversed_shapes = lobpecg_pencil(K, B=KG, M="auto", k=2, eigentype="negative")
assert diagnostics.count_eigenvalues([KG, -K], 0, 1.001 * loads[-1]) == 2  # none was missed

figure, axes = plt.subplots(1, 2, sharey=True)
panels = [("load as given", loads, shapes), ("load reversed", reversed_loads, reversed_shapes)]
for ax, (title, values, vectors) in zip(axes, panels):
    for value, vector in zip(values, vectors.T):
        ax.plot(h * np.arange(1, n + 1), vector / max(vector, key=abs), label=f"λ = {value:.1f}")
    ax.axvline(0.6, color="0.8")
    ax.set(title=title, xlabel="position")
    ax.legend()

if __name__ == "__main__":
    plt.show()
