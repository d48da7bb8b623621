"""The race's results as a table and a plot."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from .problems import GROUPS

OURS = "scipy_polyeig"
#: For each problem, each solver's seconds and note.
Rows = dict[str, dict[str, Any]]


def speedups(row: dict[str, Any]) -> tuple[float, float]:
    """The fastest peer's time over ours: with shift-invert, and without it."""
    peers = {peer: entry.seconds for peer, entry in row.items() if peer != OURS}
    others = [seconds for peer, seconds in peers.items() if peer != "shift-invert"]
    return min(peers.values()) / row[OURS].seconds, min(others) / row[OURS].seconds


def summary(rows: Rows) -> str:
    ratios = {name: speedups(row) for name, row in rows.items()}
    for group, makers in GROUPS.items():
        if all(make.__name__ in rows for make in makers):
            members = [ratios[make.__name__] for make in makers]
            ratios[f"mean of {group}"] = np.prod(members, axis=0) ** (1 / len(members))
    lines = [f"{name:20} {every:6.2f} {some:6.2f}" for name, (every, some) in ratios.items()]
    return "\n".join(["fastest peer's time over ours, with and without shift-invert", *lines])


def write(rows: Rows, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    solvers = list(next(iter(rows.values())))
    with open(folder / "race.csv", "w", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["problem", *solvers, "ratio", "ratio without shift-invert"])
        for name, row in rows.items():
            cells = [
                f"{e.seconds:#.3g}" if np.isfinite(e.seconds) else e.note for e in row.values()
            ]
            ratios = [f"{ratio:.1f}" if np.isfinite(ratio) else "" for ratio in speedups(row)]
            table.writerow([name, *cells, *ratios])
    _plot(rows, solvers[1:], folder / "race.svg")


def _plot(rows: Rows, peers: list[str], path: Path) -> None:
    import matplotlib.pyplot as plt

    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "race"})
    figure, ax = plt.subplots(figsize=(7.5, 1.6 + 0.3 * len(rows)), layout="constrained")
    for peer, marker in zip(peers, "osD^v"):
        ratios = [row[peer].seconds / row[OURS].seconds for row in rows.values()]
        ax.semilogx(ratios, range(len(rows)), marker, label=peer, alpha=0.85)
    ax.axvline(1, color="black")
    ax.set_yticks(range(len(rows)), list(rows))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_xlabel(f"peer's time over that of {OURS} (right of the line: the peer is slower)")
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=len(peers), frameon=False)
    figure.savefig(path, metadata={"Date": None, "Creator": None})
