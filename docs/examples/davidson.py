import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse.linalg import LinearOperator

from scipy_polyeig import lobpecg_pencil, preconditioners

n = 5000
D = np.arange(n)[:, None] / 2
couplings = np.random.default_rng(0).standard_normal((n, 8)) / 40


def product(block):
    return D * block - couplings @ (couplings.T @ block)


H = LinearOperator((n, n), product, matmat=product, dtype=float)
davidsons = preconditioners.varying(lambda block, values: block / (D - values))
options = {"k": 4, "tol": 1e-8, "largest": False, "full_output": True}
runs = {
    "no M": lobpecg_pencil(H, **options),
    "inv(D - value)": lobpecg_pencil(H, M=davidsons, **options),
}
assert np.allclose(*(run.eigenvalues for run in runs.values()))

plt.barh(list(runs), [run.products["A"] for run in runs.values()])
plt.xlabel("products with H")

if __name__ == "__main__":
    plt.show()
