"""The race's results as a table and a plot, grouped by how the problem is given."""

import csv
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np

from .problems import GROUPS

OURS = "scipy_polyeig"
#: For each problem, each solver's seconds and note.
Rows = dict[str, dict[str, Any]]


def _speedup(row: dict[str, Any]) -> float:
    """The fastest peer's time over ours."""
    return min(entry.seconds for peer, entry in row.items() if peer != OURS) / row[OURS].seconds


def _grouped(rows: Rows) -> dict[str, Rows]:
    names = {group: [make.__name__ for make in makers] for group, makers in GROUPS.items()}
    groups = {group: {n: rows[n] for n in own if n in rows} for group, own in names.items()}
    return {group: members for group, members in groups.items() if members}


def _mean(rows: Rows) -> float:
    ratios = [_speedup(row) for row in rows.values()]
    return geometric_mean(ratios) if min(ratios) > 0 else 0.0


def cell(ratios: list[float]) -> str:
    """The geometric mean, then the worst and the best."""
    return f"{geometric_mean(ratios):.1f} ({min(ratios):.1f} to {max(ratios):.1f})"


def write_table(rows: list[list[str]], path: Path) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


def summary(rows: Rows) -> str:
    lines = ["the fastest peer's time over ours"]
    for group, members in _grouped(rows).items():
        lines.append(f"{group:22} {_mean(members):6.2f}")
        lines += [f"  {name:20} {_speedup(row):6.2f}" for name, row in members.items()]
    return "\n".join(lines)


def write(rows: Rows, sizes: dict[str, int], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    solvers = list(next(iter(rows.values())))
    with open(folder / "race.csv", "w", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["problem", "n", *solvers, "ratio"])
        for group, members in _grouped(rows).items():
            table.writerow([f"**{group}**", "", *[""] * len(solvers), f"**{_mean(members):.1f}**"])
            for name, row in members.items():
                cells = [
                    f"{e.seconds:#.3g}" if np.isfinite(e.seconds) else e.note for e in row.values()
                ]
                table.writerow([name, f"{sizes[name]:,}", *cells, f"{_speedup(row):.1f}"])
    _plot(_grouped(rows), solvers[1:], folder / "race.svg")


def _plot(groups: dict[str, Rows], peers: list[str], path: Path) -> None:
    import matplotlib.pyplot as plt

    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "race"})
    heights = [len(rows) + 1 for rows in groups.values()]
    figure = plt.figure(figsize=(7.5, 1.4 + 0.3 * sum(heights)), layout="constrained")
    axes = figure.subplots(len(groups), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    for ax, (group, rows) in zip(axes, groups.items()):
        for peer, marker in zip(peers, "osD^v"):
            ratios = [row[peer].seconds / row[OURS].seconds for row in rows.values()]
            ax.semilogx(ratios, range(len(rows)), marker, label=peer, alpha=0.85)
        ax.axvline(1, color="black")
        ax.set_title(group, loc="left")
        ax.set_yticks(range(len(rows)), list(rows))
        ax.set_ylim(len(rows) - 0.5, -0.5)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.grid(alpha=0.3)
    ax.set_xlabel(f"peer's time over that of {OURS} (right of the line: the peer is slower)")
    handles, _ = ax.get_legend_handles_labels()
    figure.legend(handles=handles, loc="outside upper center", ncols=len(peers), frameon=False)
    figure.savefig(path, metadata={"Date": None, "Creator": None})
