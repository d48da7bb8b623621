import matplotlib.pyplot as plt
import numpy as np

from scipy_polyeig import gallery, lobpecg_quadratic, preconditioners

figure, axes = plt.subplots(2, 2, figsize=(8, 6.4))
for n, (left, right) in zip([10, 1000], axes):
    A, B, C = gallery.gen_hyper2(n).coeffs
    a, b, c = (np.linalg.norm(matrix, 1) for matrix in (A, B, C))
    M = preconditioners.inner_cg(C)  # to a relative residual of 0.1, or 10 steps
    options = {"k": 1, "block_size": 1, "largest": False, "rtol": 1e-10, "full_output": True}
    for method, style in [("locg", "-"), ("sd", "--")]:
        for m in (1, 2, 3):
            states = []
            lobpecg_quadratic(A, B, C, M=M, m_e=m, method=method, callback=states.append, **options)
            rho = np.array([state.eigenvalues[0] for state in states])
            norms = [
                state.residual_norms[0] / np.linalg.norm(state.eigenvectors) for state in states
            ]
            steps, look = np.arange(1, len(rho) + 1), {"color": f"C{m - 1}", "linestyle": style}
            label = f"{method.upper()}(1, {m})"
            left.semilogy(steps, np.maximum(abs(rho - 1), 1e-16), label=label, **look)
            right.semilogy(steps, norms / (a * rho**2 + b * rho + c), **look)
            print(f"n = {n}, {label}: {len(rho)} iterations")
    left.set(title=f"n = {n}", xlabel="iteration", ylabel="relative error")
    right.set(title=f"n = {n}", xlabel="iteration", ylabel="normalised residual")
axes[0, 0].legend(ncols=2, fontsize="small")

if __name__ == "__main__":
    plt.show()
