"""python -m race.preconditioned [folder]: the peers' times over ours, for operators with an M."""

import os
import sys
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse.linalg as sla
from benchmarks.preconditioned import TOLERANCE, Sweep, box, crystal, membrane

from scipy_polyeig import lobpecg_pencil

from .eigsh import timed
from .report import cell, write_table

PAIRS = (1, 6, 24)


def _peers(sweep: Sweep, X: np.ndarray, is_warm: bool) -> dict[str, list[Callable[[], Any]]]:
    """Each with the settings that are worth trying."""
    A, _, M, B = sweep
    options = {"tol": TOLERANCE, "maxiter": 1000, "largest": False}
    peers = {"SciPy's lobpcg": [lambda: sla.lobpcg(A, X.copy(), B, M, **options)]}
    if find_spec("primme"):
        import primme

        k = X.shape[1]
        solve = partial(
            primme.eigsh, A, k, B, which="SA", v0=X if is_warm else None, OPinv=M, tol=1e-14,
            method="PRIMME_DEFAULT_MIN_MATVECS", convtest=lambda _, __, norm: norm < TOLERANCE,
        )  # fmt: skip
        peers["PRIMME"] = [partial(solve, maxBlockSize=width) for width in {1, max(k // 4, 1)}]
    return peers


def table() -> list[list[str]]:
    cores, ratios = len(os.sched_getaffinity(0)), defaultdict(lambda: defaultdict(list))
    for make, start, k in product([box, crystal, membrane], ["cold", "warm"], PAIRS):
        sweep = make()
        X = sweep.start(k, start == "warm")
        solve = partial(lobpecg_pencil, sweep.A, X, sweep.B, sweep.M, tol=TOLERANCE, largest=False)
        ours, values = timed(solve, cores)
        times = {start: ours}
        if start == "warm":
            times["trusted"] = timed(partial(solve, trust_start=True), cores)[0]
        for peer, variants in _peers(sweep, X, start == "warm").items():
            runs = [timed(variant, threads) for variant in variants for threads in {1, cores}]
            theirs, reference = min(runs, key=lambda run: run[0])
            np.testing.assert_allclose(values, reference, rtol=0, atol=TOLERANCE)
            for label, seconds in times.items():
                ratios[f"{peer}, {label} start"][k].append(theirs / seconds)
    rows = sorted(ratios.items(), key=lambda row: "trusted" in row[0])
    heading = ["against", *(f"k = {k}" for k in PAIRS)]
    return [heading, *([name, *map(cell, row.values())] for name, row in rows)]


def write(folder: Path) -> None:
    write_table(table(), folder / "preconditioned.csv")


if __name__ == "__main__":
    write(folder := Path(sys.argv[1] if sys.argv[1:] else "."))
    print((folder / "preconditioned.csv").read_text())
