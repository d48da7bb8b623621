import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

from scipy_polyeig import gallery, lobpecg_quadratic

n, length, diameter, young, density = 150, 1.2, 0.04, 2.1e11, 7850.0
h, disc = length / (n + 1), np.arange(n) == n // 3
curvature = gallery.laplacian(n).A / h**2  # the shaft is pinned at both ends
slope = (sp.eye_array(n, k=1) - sp.eye_array(n, k=-1)) / (2 * h)
K = young * np.pi * diameter**4 / 64 * h * curvature @ curvature
tilt = slope.T @ sp.diags_array(0.12 * disc) @ slope  # the disc's inertia about a diameter
M = sp.diags_array(density * np.pi * diameter**2 / 4 * h + 15.0 * disc) + tilt

top, speeds = 2 * np.pi * 450, np.linspace(0, 1500, 26)  # rad/s
figure, ax = plt.subplots()
for speed in speeds:
    values, _ = lobpecg_quadratic(M, -2 * speed * tilt, -K, M="auto", subset_by_value=(-top, top))
    rpm, hertz = np.full(len(values), speed * 30 / np.pi), abs(values) / (2 * np.pi)
    (forward,) = ax.plot(rpm[values > 0], hertz[values > 0], "^", color="C0")
    (backward,) = ax.plot(rpm[values < 0], hertz[values < 0], "v", color="C1")
    assert speed or np.allclose(values, -values[::-1])  # at rest, both whirls are alike

(unbalance,) = ax.plot(speeds * 30 / np.pi, speeds / (2 * np.pi), color="0.5")
labels = ["forward whirl", "backward whirl", "once per turn"]
figure.legend([forward, backward, unbalance], labels, loc="outside upper center", ncols=3)
ax.set(xlabel="speed (rpm)", ylabel="frequency (Hz)")

if __name__ == "__main__":
    plt.show()
