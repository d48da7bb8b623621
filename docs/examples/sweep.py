import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

from scipy_polyeig import gallery, lobpecg_pencil, preconditioners

L = gallery.laplacian(50, 60).A
y, x = np.divmod(np.arange(3000), 50)
bump = sp.diags_array(np.exp(-((x - 20) ** 2 + (y - 25) ** 2) / 60))
options = {"M": preconditioners.amg(L), "k": 4, "tol": 1e-6, "largest": False, "full_output": True}

heights, cold, warm, X = np.linspace(0, 0.05, 21), [], [], None
for height in heights:
    cold.append(lobpecg_pencil(L + height * bump, **options))
    warm.append(lobpecg_pencil(L + height * bump, X, **options))
    X = warm[-1].eigenvectors
assert np.allclose([run.eigenvalues for run in warm], [run.eigenvalues for run in cold])

figure, (left, right) = plt.subplots(1, 2)
left.plot(heights, [run.eigenvalues for run in warm])
left.set(xlabel="height of the bump", ylabel="eigenvalue")
for label, runs in [("random start", cold), ("warm start", warm)]:
    right.plot(heights, [run.products["A"] for run in runs], ".-", label=label)
right.set(xlabel="height of the bump", ylabel="products", ylim=0)
right.legend()

if __name__ == "__main__":
    plt.show()
