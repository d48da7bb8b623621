import matplotlib.pyplot as plt
import numpy as np
from scipy import fft

from scipy_polyeig import lobpecg_pencil

side, k = 48, 6
x, waves = np.linspace(-np.pi, np.pi, side, endpoint=False), fft.fftfreq(side, 1 / side)
well = -12 * np.cos(x)[:, None] - 11 * np.cos(x)
kinetic = (waves[:, None] ** 2 + waves**2) / 2


def in_waves(factors, block):
    grids = fft.fft2(block.T.reshape(-1, side, side))
    return fft.ifft2(factors * grids).real.reshape(-1, side**2).T


def hamiltonian(potential):
    return lambda block: in_waves(kinetic, block) + potential.reshape(-1, 1) * block


def M(block):
    return in_waves(1 / (kinetic + 10), block)


X = np.random.default_rng(0).standard_normal((side**2, k))
density, changes = np.zeros((side, side)), [1.0]
while changes[-1] > 1e-6:
    H = hamiltonian(well + 1.5 * density)
    _, X = lobpecg_pencil(H, X, M=M, tol=0.01 * changes[-1], largest=False)
    step = (X**2).sum(axis=1).reshape(side, side) / (x[1] - x[0]) ** 2 - density
    density += 0.7 * step
    changes.append(np.abs(step).max())
assert len(changes) < 40

figure, (left, right) = plt.subplots(1, 2)
left.imshow(density, extent=[-np.pi, np.pi] * 2)
left.set(title="density")
right.semilogy(changes[1:], ".-")
right.set(xlabel="solve", ylabel="change of the density")

if __name__ == "__main__":
    plt.show()
