import matplotlib.pyplot as plt
import numpy as np

from scipy_polyeig import lobpecg_pencil, plotting

n = 1024
x = np.linspace(-10, 10, n, endpoint=False)[:, None]
kinetic = (2 * np.pi * np.fft.rfftfreq(n, 20 / n)[:, None]) ** 2 / 2
potential = x**2 / 2


def in_fourier_space(factors, block):
    return np.fft.irfft(factors * np.fft.rfft(block, axis=0), axis=0)


def hamiltonian(block):
    return in_fourier_space(kinetic, block) + potential * block


def preconditioner(block):
    return in_fourier_space(1 / (kinetic + 10), block)


X = np.random.default_rng(0).standard_normal((n, 4))  # callables have no shape, so X gives n
result = lobpecg_pencil(hamiltonian, X, M=preconditioner, largest=False, full_output=True)
assert np.allclose(result.eigenvalues, [0.5, 1.5, 2.5, 3.5])

figure, (left, right) = plt.subplots(1, 2)
left.plot(x, result.eigenvalues + 4 * result.eigenvectors)
left.plot(x, potential, color="0.6")
left.set(xlim=(-5, 5), ylim=(-0.2, 4.3), xlabel="x", ylabel="energy")
plotting.plot_convergence(result, right)

if __name__ == "__main__":
    plt.show()
