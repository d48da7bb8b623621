import matplotlib.pyplot as plt
import numpy as np

from scipy_polyeig import diagnostics, gallery, lobpecg_quadratic, preconditioners

wire = gallery.wiresaw1(1000, speed=0.1)
M, exact = preconditioners.jacobi(wire.coeffs[2]), wire.eigenvalues()[0]
result = lobpecg_quadratic(
    *wire.coeffs, M=M, k=1, block_size=1, rtol=1e-9, largest=False, full_output=True
)
errors = np.ravel(result.lambda_history[:-1]) - exact
errors = errors[errors > 1e-13]
rate = diagnostics.convergence_rate(wire.coeffs, exact, M)

figure, ax = plt.subplots()
steps = np.arange(len(errors))
ax.semilogy(steps, errors, "o-", label="measured")
ax.semilogy(steps[1:], rate.eta * errors[:-1], "s--", label="η times the previous error")
ax.set(xlabel="iteration", ylabel="error of the Ritz value")
ax.set_title(f"LOCG(1, 1): κ = {rate.kappa:.5f}, η = {rate.eta:.5f}")
ax.legend()

if __name__ == "__main__":
    plt.show()
