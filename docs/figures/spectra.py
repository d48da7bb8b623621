"""The picture of the types, the gap and the reachable ends."""

import matplotlib.pyplot as plt
import numpy as np

LEFT, RIGHT = np.linspace(-4.6, -1.2, 9), np.linspace(1.2, 4.6, 9)
COLOURS = {"positive": "tab:red", "negative": "tab:blue"}
# For each row: the families, and whether each has its smallest and its largest end in reach.
ROWS = {
    "B positive\ndefinite": [(np.linspace(-4.6, 4.6, 23), "positive", True, True)],
    "B indefinite,\nA - μB > 0": [
        (LEFT, "negative", False, True),
        (RIGHT, "positive", True, False),
    ],
    "B indefinite,\nA - μB < 0": [
        (LEFT, "positive", False, True),
        (RIGHT, "negative", True, False),
    ],
    "hyperbolic\nquadratic": [(LEFT, "negative", True, True), (RIGHT, "positive", True, True)],
}

figure, ax = plt.subplots(figsize=(8, 4.4))
for row, families in enumerate(ROWS.values()):
    ax.axhline(-row, color="0.8", zorder=0)
    if len(families) == 2:
        ax.text(0, -row, "  gap  ", ha="center", va="center", backgroundcolor="0.92")
    for values, eigentype, *in_reach in families:
        colour = COLOURS[eigentype]
        ax.plot(values, np.full(len(values), -row), "o", color=colour)
        ax.text(values.mean(), -row - 0.27, f'eigentype="{eigentype}"', ha="center", color=colour)
        for largest in np.flatnonzero(in_reach):
            end, arrow = values[-largest], {"arrowstyle": "->"}
            label = f"largest={bool(largest)}"
            ax.annotate(label, (end, 0.05 - row), (end, 0.33 - row), ha="center", arrowprops=arrow)
ax.set(xticks=[], xlabel="λ", xlim=(-5.6, 5.6), ylim=(-3.45, 0.6))
ax.set_yticks(-np.arange(len(ROWS)), list(ROWS))
