import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

from scipy_polyeig import lobpecg_pencil, preconditioners

rows, columns = 40, 56
steps = (np.diff(np.eye(cells + 1)[:, 1:-1], axis=0) for cells in (rows, columns))
down, across = map(sp.csr_array, steps)
gradient = sp.vstack([sp.kron(down, np.eye(columns - 1)), sp.kron(np.eye(rows - 1), across)])
curl = sp.hstack([sp.kron(np.eye(rows), across), -sp.kron(down, np.eye(columns))])
gradient, curl = sp.csr_array(gradient), sp.csr_array(curl)
K, n = curl.T @ curl, curl.shape[1]

shifted = preconditioners.factorized(K + 0.003 * sp.eye_array(n))
poisson = preconditioners.factorized(gradient.T @ gradient)


def project(block):
    return block - gradient @ (poisson @ (gradient.T @ block))


X = project(np.random.default_rng(0).standard_normal((n, 4)))
values, modes = lobpecg_pencil(K, X, M=lambda block: project(shifted @ block), largest=False)
constrained, _ = lobpecg_pencil(K, M=shifted, Y=gradient, k=4, largest=False)
assert np.allclose(values, constrained)
assert np.isclose(values[0], 2 - 2 * np.cos(np.pi / columns))

for axes, value, mode in zip(plt.subplots(1, 4)[1], values, modes.T):
    axes.imshow((curl @ mode).reshape(rows, columns), cmap="RdBu")
    axes.set(title=f"ω = {value**0.5:.4f}", xticks=[], yticks=[])

if __name__ == "__main__":
    plt.show()
