import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

from scipy_polyeig import gallery, lobpecg_quadratic, preconditioners

n = 400
h = 1 / (n + 1)
tension = gallery.laplacian(n).A / h**2
slope = (sp.eye_array(n, k=1) - sp.eye_array(n, k=-1)) / (2 * h)  # skew-symmetric
M = preconditioners.factorized(tension)

speeds, frequencies = np.linspace(0, 0.9, 10), []
for v in speeds:
    G, K = 2 * v * slope, (1 - v**2) * tension
    values, _ = lobpecg_quadratic(None, -1j * G, -K, M=M, k=3, largest=False)
    frequencies.append(values)

exact = np.pi * np.outer(1 - speeds**2, [1, 2, 3])
assert np.allclose(frequencies, exact, rtol=0.01)

figure, ax = plt.subplots()
lines = ax.plot(speeds, exact, color="0.6") + ax.plot(speeds, frequencies, "o", color="C0")
ax.legend([lines[0], lines[-1]], ["j π (1 - v²)", "computed"])
ax.set(xlabel="speed v", ylabel="frequency ω")

if __name__ == "__main__":
    plt.show()
