from pathlib import Path

import pytest
from helpers import run_python

pytest.importorskip("mypy")
ROOT = Path(__file__).parents[2]

CALLS = """
from typing_extensions import assert_type
from scipy_polyeig import EigenResult, lobpcg, lobpecg_pencil, lobpecg_polynomial, lobpecg_quadratic
from scipy_polyeig import polyeig
from typing import Any
from numpy.typing import NDArray

Array = NDArray[Any]

def use(a: Array) -> None:
    assert_type(lobpcg(a, a, tol=1e-8), tuple[Array, Array])
    assert_type(lobpecg_pencil(a, None, k=2, full_output=True), EigenResult)
    one = lobpecg_quadratic(a, a, a, a, retResidualNormsHistory=True)
    assert_type(one, tuple[Array, Array, list[Array]])
    two = lobpecg_polynomial([a, a], a, (0, 1), retLambdaHistory=True, retResidualNormsHistory=True)
    assert_type(two, tuple[Array, Array, list[Array], list[Array]])
    assert_type(polyeig(a, a, a, k=2, sigma=1j), tuple[Array, Array])
    assert_type(polyeig(a, a, full_output=True), EigenResult)
    lobpecg_pencil(a, a, method="cg")  # type: ignore[call-overload]
"""


def test_a_type_checker_knows_what_each_call_returns(monkeypatch):
    monkeypatch.chdir(ROOT)
    assert "Success" in run_python(
        "-m",
        "mypy",
        "-c",
        CALLS,
        "--follow-imports=silent",
        "--config-file=",
        "--warn-unused-ignores",
        timeout=300,
    )


def test_the_stub_lists_the_real_arguments():
    import ast
    import inspect

    import scipy_polyeig

    tree = ast.parse((ROOT / "scipy_polyeig" / "_api" / "solvers.pyi").read_text())
    options = {"TypedDict": []}
    for node in tree.body:
        if isinstance(node, ast.ClassDef):
            options[node.name] = options[node.bases[0].id] + [row.target.id for row in node.body]
    for node in tree.body:
        if isinstance(node, ast.FunctionDef):
            real = list(inspect.signature(getattr(scipy_polyeig, node.name)).parameters)
            names = [argument.arg for argument in node.args.args + node.args.kwonlyargs]
            names += options[node.args.kwarg.annotation.slice.id] if node.args.kwarg else []
            assert sorted(names) == sorted(real)
            assert names[: len(node.args.args)] == real[: len(node.args.args)]
