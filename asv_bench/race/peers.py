"""The solvers in the race, each with the settings that are worth trying.

A variant takes a case, the reference eigenvalues and a tolerance on the residual, does its untimed
preparation, and returns the function to time. Peers may use the reference values to choose shifts
and to convert tolerances, which favours them.
"""

import subprocess
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from glob import glob
from importlib.util import find_spec
from os import environ
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import scipy_polyeig
from scipy_polyeig import preconditioners

from .problems import Case

#: Returns values and vectors, and the seconds if it keeps its own time.
Solve = Callable[[], tuple[Any, ...]]
Variant = Callable[[Case, np.ndarray, float], Solve]
SYSTEM_PYTHON = "/usr/bin/python3"


def pyamg_cycle(case: Case) -> Any:
    import pyamg

    return pyamg.smoothed_aggregation_solver(case.multigrid_of.copy()).aspreconditioner()


def _preconditioner(case: Case, build: Callable[[Case], Any]) -> Callable[[], Any]:
    if case.shared_cycle:
        cycle = pyamg_cycle(case)
        return lambda: cycle
    return lambda: case.M if case.multigrid_of is None else build(case)


def _peer_preconditioner(case: Case, jacobi: bool) -> Callable[[], Any]:
    if jacobi:
        return lambda: preconditioners.jacobi(case.matrices[0])
    return _preconditioner(case, pyamg_cycle)


def _shift(reference: np.ndarray) -> float:
    return reference[0] - 0.2 * (np.ptp(reference) or abs(reference[0]))


def ours(case: Case, reference: np.ndarray, tol: float) -> Solve:
    if case.is_mesh:
        options = {"M": "auto", "k": case.k, "tol": tol, "largest": False}
        if len(case.matrices) == 3:
            return partial(scipy_polyeig.lobpecg_quadratic, *case.matrices, **options)
        return partial(
            scipy_polyeig.lobpecg_pencil, case.matrices[0], B=case.matrices[1], **options
        )
    X, make = case.start(), _preconditioner(case, lambda c: preconditioners.amg(c.multigrid_of))
    if len(case.matrices) == 3:
        solver = partial(scipy_polyeig.lobpecg_quadratic, *case.matrices, X)
    else:
        solver = partial(scipy_polyeig.lobpecg_pencil, case.matrices[0], X, case.matrices[1])
    return lambda: solver(M=make(), tol=tol, largest=False)


def scipy_lobpcg(case: Case, reference: np.ndarray, tol: float, jacobi: bool = False) -> Solve:
    (A, B), X, make = case.matrices, case.start(), _peer_preconditioner(case, jacobi)
    warnings.simplefilter("ignore")  # the race checks the answer itself
    return lambda: sla.lobpcg(A, X.copy(), B, make(), tol=tol, maxiter=20_000, largest=False)


def _standard_form(case: Case) -> tuple[Any, np.ndarray | float]:
    """A with a diagonal B scaled away, and the factors that restore the vectors."""
    A, B = case.matrices
    if B is None:
        return A, 1.0
    root = B.diagonal() ** -0.5
    return sp.csr_array(sp.diags_array(root) @ A @ sp.diags_array(root)), root[:, None]


def arpack(case: Case, reference: np.ndarray, tol: float, ncv: int) -> Solve:
    A, factors = _standard_form(case)
    # ARPACK's tolerance is relative to each value, so a shift spares it needless accuracy near 0.
    shift = 10 * np.abs(reference).max() if sp.issparse(A) else 0.0
    A = A + shift * sp.eye_array(A.shape[0]) if shift else A
    relative, start = tol / np.abs(reference + shift).max(), case.start()[:, 0]

    def solve() -> tuple[Any, ...]:
        values, vectors = sla.eigsh(A, case.k, which="SA", ncv=ncv, tol=relative, v0=start)
        return values - shift, vectors * factors

    return solve


def _superlu(matrix: Any) -> Any:
    solve = sla.splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
    return sla.LinearOperator(matrix.shape, solve, dtype=matrix.dtype)


def _cholmod(matrix: Any) -> Any:
    from sksparse import cholmod

    sign = np.sign(matrix.diagonal()[0].real)
    definite = sp.csc_array(sign * matrix)
    is_new = hasattr(cholmod, "cho_factor")  # from version 0.5
    solve = cholmod.cho_factor(definite).solve if is_new else cholmod.cholesky(definite)
    return sla.LinearOperator(matrix.shape, lambda b: sign * solve(b), dtype=matrix.dtype)


def shift_invert(
    case: Case, reference: np.ndarray, tol: float, factorize: Callable[[Any], Any]
) -> Solve:
    """ARPACK on a sparse factorisation, through a linearisation for a quadratic."""
    shift, n = _shift(reference), case.matrices[0].shape[0]
    options = {"k": case.k, "tol": min(tol, 1e-5 * tol / case.tol) / 10}

    def pencil() -> tuple[Any, ...]:
        A, B = case.matrices
        mass = sp.eye_array(n) if B is None else B
        inverse = factorize(A - shift * mass)
        if case.has_definite_mass:
            return sla.eigsh(A, M=B, sigma=shift, OPinv=inverse, **options)
        thetas, vectors = sla.eigs(inverse @ sla.aslinearoperator(B), which="LR", **options)
        return shift + 1 / thetas.real, vectors

    def quadratic() -> tuple[Any, ...]:
        A, B, C = case.matrices
        slope = 2 * shift * A + B
        inverse = factorize(shift**2 * A + shift * B + C)

        def companion(z: np.ndarray) -> np.ndarray:
            return np.concatenate([-(inverse @ (slope @ z[:n] + A @ z[n:])), z[:n]])

        linear = sla.LinearOperator((2 * n, 2 * n), companion, dtype=float)
        thetas, vectors = sla.eigs(linear, which="LR", **options)
        return shift + 1 / thetas.real, vectors[:n]

    def gyroscopic() -> tuple[Any, ...]:
        """At zero the factors are real. The unit balances the two halves of a vector."""
        A, B, C = case.matrices
        inverse, unit = factorize(-C), reference[0]

        def companion(z: np.ndarray) -> np.ndarray:
            side = B @ z[:n] + unit * (A @ z[n:])
            parts = inverse.matvec(side.real), inverse.matvec(side.imag)
            return np.concatenate([parts[0] + 1j * parts[1], z[:n] / unit])

        linear = sla.LinearOperator((2 * n, 2 * n), companion, dtype=complex)
        thetas, vectors = sla.eigs(linear, which="LR", ncv=max(3 * case.k, 30), **options)
        return 1 / thetas.real, vectors[:n]

    if len(case.matrices) == 2:
        return pencil
    return gyroscopic if case.matrices[1].dtype.kind == "c" else quadratic


def primme(
    case: Case, reference: np.ndarray, tol: float, method: str, jacobi: bool = False, block: int = 0
) -> Solve:
    import primme

    A, B = case.matrices
    factors: np.ndarray | float = 1.0
    if case.has_diagonal_mass:
        (A, factors), B = _standard_form(case), None
    norm = abs(sla.eigsh(A, 1, tol=1e-2, return_eigenvectors=False)[0])
    make = _peer_preconditioner(case, jacobi)

    def solve() -> tuple[Any, ...]:
        values, vectors = primme.eigsh(
            A,
            case.k,
            B,
            which="SA",
            tol=tol / norm,
            OPinv=make(),
            method=method,
            maxBlockSize=block,
        )
        return values, vectors * factors

    return solve


def _slepc_environment() -> dict[str, str] | None:
    homes = [sorted(glob(f"/usr/lib/{name}dir/{name}3*/*-real")) for name in ("petsc", "slepc")]
    if not all(homes):
        return None
    return {"PETSC_DIR": homes[0][-1], "SLEPC_DIR": homes[1][-1], **environ}


def slepc(case: Case, reference: np.ndarray, tol: float, options: str) -> Solve:
    matrices, factors = [m for m in case.matrices if m is not None], 1.0
    if case.has_diagonal_mass:
        A, factors = _standard_form(case)
        matrices = [A]
    kind = (
        "hyperbolic" if len(matrices) == 3 else "definite" if case.has_definite_mass else "swapped"
    )
    kind, last = "sliced" if case.has_many_pairs else kind, reference[-1]
    interval = f"{reference[0] - 1e-4 * last},{last * (1 + 1e-7)}"
    options = options.format(shift=_shift(reference), interval=interval, rtol=1e-8 * tol / case.tol)

    def solve() -> tuple[Any, ...]:
        with tempfile.TemporaryDirectory() as folder:
            for index, matrix in enumerate(matrices):
                sp.save_npz(f"{folder}/{index}.npz", sp.csr_array(matrix), compressed=False)
            script = Path(__file__).with_name("slepc_peer.py")
            command = [SYSTEM_PYTHON, script, folder, kind, str(case.k), str(tol), options]
            subprocess.run(command, env=_slepc_environment(), check=True)
            with np.load(f"{folder}/answer.npz") as answer:
                return answer["values"], answer["vectors"] * factors, float(answer["seconds"])

    return solve


def _slepc_settings(case: Case) -> dict[str, str]:
    mumps = "-st_ksp_type preonly -st_pc_type cholesky -st_pc_factor_mat_solver_type mumps"
    pc = "-st_pc_type " + ("jacobi" if case.multigrid_of is None else "gamg")
    if case.has_many_pairs:
        slicing = "-eps_interval {interval} -eps_conv_rel -eps_tol {rtol} -st_type sinvert"
        own = "-st_ksp_type preonly -st_pc_type cholesky -st_pc_factor_mat_ordering_type nd"
        return {
            "slicing": f"{slicing} {own}",
            "slicing, MUMPS": f"{slicing} {mumps} -st_mat_mumps_icntl_13 1",
        }
    if len(case.matrices) == 3:
        return {
            "STOAR, MUMPS": f"-pep_type stoar -st_type sinvert -pep_target {{shift}} {mumps}",
            "JD": "-pep_type jd -pep_target {shift} -st_pc_type ilu",
        }
    if not case.has_definite_mass:
        return {"Krylov-Schur, MUMPS": f"-eps_largest_real {mumps}"}
    settings = {
        "JD": f"-eps_type jd -eps_smallest_real {pc}",
        "GD": f"-eps_type gd -eps_smallest_real {pc}",
    }
    if case.multigrid_of is not None:
        settings["GD, ICC"] = "-eps_type gd -eps_smallest_real -st_pc_type icc"
    if case.matrices[1] is None or case.has_diagonal_mass:
        ncv = max(40, 2 * case.k)
        settings = {"Krylov-Schur": f"-eps_smallest_real -eps_ncv {ncv}", **settings}
    return settings


def variants(case: Case) -> dict[str, dict[str, Variant] | str]:
    """For each peer, its variants by name, or the reason why it has none."""
    A, B = case.matrices[:2]
    is_sparse, is_plain = sp.issparse(A), case.multigrid_of is None
    names = ["SciPy lobpcg", "ARPACK", "PRIMME", "SLEPc", "shift-invert"]
    peers: dict[str, dict[str, Variant] | str] = dict.fromkeys(names, "cannot")
    if case.has_definite_mass:
        # An uneven positive diagonal invites Jacobi, so the peers that can use it try it.
        uneven = (
            is_sparse and is_plain and 0 < 3 * A.diagonal().real.min() < A.diagonal().real.max()
        )
        extras = {", Jacobi": {"jacobi": True}, "": {}} if uneven else {"": {}}
        peers["SciPy lobpcg"] = {
            f"LOBPCG{n}": partial(scipy_lobpcg, **e) for n, e in extras.items()
        }
        if not is_sparse:
            extras[", blocks"] = {"block": case.k}
        peers["PRIMME"] = {
            method + name: partial(primme, method=f"PRIMME_DEFAULT_{method}", **extra)
            for name, extra in extras.items()
            for method in ("MIN_TIME", "MIN_MATVECS")
        }
        if B is None or case.has_diagonal_mass:
            sizes = sorted({max(40, 2 * case.k + 1), max(60, 3 * case.k)})
            peers["ARPACK"] = {f"ncv={ncv}": partial(arpack, ncv=ncv) for ncv in sizes}
    if is_sparse and not case.shared_cycle:
        libraries = {"CHOLMOD": _cholmod} if find_spec("sksparse") else {}
        peers["shift-invert"] = {
            name: partial(shift_invert, factorize=factorize)
            for name, factorize in (libraries | {"SuperLU": _superlu}).items()
        }
        if A.dtype.kind != "c":
            peers["SLEPc"] = {
                n: partial(slepc, options=o) for n, o in _slepc_settings(case).items()
            }
    if case.is_mesh:
        peers |= dict.fromkeys(names[: 3 if case.has_many_pairs else 4], "not run")
        if not case.has_many_pairs:
            return peers
    elif find_spec("primme") is None:
        peers["PRIMME"] = "missing"
    probe = [SYSTEM_PYTHON, "-c", "import scipy, slepc4py"]
    environment = _slepc_environment()
    if not environment or subprocess.run(probe, env=environment, capture_output=True).returncode:
        peers["SLEPc"] = "missing"
    return peers
