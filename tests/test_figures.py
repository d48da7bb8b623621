"""The README repeats some measurements, which must be the stored ones."""

import csv
import re
from pathlib import Path
from statistics import geometric_mean

import pytest

ROOT = Path(__file__).parents[1]
STORED = ROOT / "docs" / "performance"
LINES = (ROOT / "README.md").read_text("utf-8").replace("`", "").splitlines()
ROWS = [[cell.strip() for cell in line.split("|")[1:-1]] for line in LINES if line[:1] == "|"]


def stored(name):
    return list(csv.reader((STORED / name).read_text("utf-8").splitlines()))


def ratios_of(title):
    (row,) = (row for row in ROWS if row[0] == title)
    return [float(number) for number in re.findall(r"\d+\.\d", row[-1])]


@pytest.mark.parametrize("name", ["preconditioned.csv", "drop_ins.csv"])
def test_a_whole_table(name):
    table = stored(name)
    first = ROWS.index(table[0]) + 2
    assert ROWS[first : first + len(table) - 1] == table[1:]


@pytest.mark.parametrize(
    ("title", "group"),
    [
        ("a sparse matrix", "Sparse matrix"),
        ("a matrix-free operator", "Matrix-free operator"),
        ('a mesh, with M="auto"', "Mesh"),
        ("400 to 500 modes of a mesh", "Many modes"),
        ("a gyroscopic quadratic", "Gyroscopic"),
    ],
)
def test_a_group_of_the_race(title, group):
    groups = {}
    for name, *_, ratio in stored("race.csv")[1:]:
        if name.startswith("**"):
            groups[name.strip("*")] = members = []
        members.append(float(ratio.strip("*")))
    mean, *ratios = groups[group]
    extremes = [min(ratios), max(ratios)] if min(ratios) < max(ratios) else []
    assert ratios_of(title) == [mean, *extremes]


def test_the_damped_problems():
    page = (STORED / "index.rst").read_text("utf-8")
    ratios = [float(ratio) for ratio in re.findall(r" MB +(\d+\.\d)$", page, re.MULTILINE)]
    expected = [round(geometric_mean(ratios), 1), min(ratios), max(ratios)]
    assert ratios_of("a damped quadratic, by polyeig") == expected
