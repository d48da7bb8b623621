import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from scipy_polyeig import lobpecg_pencil

# Points on a trefoil knot, each joined to its ten nearest neighbours.
rng, n = np.random.default_rng(0), 3000
t = rng.uniform(0, 2 * np.pi, n)
knot = np.c_[np.sin(t) + 2 * np.sin(2 * t), np.cos(t) - 2 * np.cos(2 * t), -np.sin(3 * t)]
points = knot + 0.1 * rng.standard_normal((n, 3))
neighbours = KDTree(points).query(points, 11)[1][:, 1:]
W = sp.csr_array((np.ones(10 * n), (np.arange(n).repeat(10), neighbours.ravel())), shape=(n, n))
W = W + W.T
D = sp.diags_array(W @ np.ones(n))

values, embedding = lobpecg_pencil(D - W, B=D, Y=np.ones(n), k=2, largest=False)
radii = np.linalg.norm(embedding, axis=1)
assert radii.max() < 1.5 * radii.min()  # the knot has become a ring

figure, axes = plt.subplots(1, 2)
for ax, title, xy in zip(axes, ["points", "embedding"], [points, embedding]):
    ax.scatter(xy[:, 0], xy[:, 1], c=t, s=3, cmap="hsv")
    ax.set(title=title, aspect="equal", xticks=[], yticks=[])

if __name__ == "__main__":
    plt.show()
