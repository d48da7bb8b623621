"""The user's coefficients as named operators of one size."""

from typing import Any, Literal

import numpy as np

from .._linalg.ranks import Ranks
from .._operators.conversion import as_operator
from .._operators.matrix_free import Manner
from .._operators.operator import Operator
from .._types import Array

#: "lobpcg" is a pencil whose B must not be indefinite.
Kind = Literal["lobpcg", "pencil", "quadratic", "polynomial"]


def manner_of(kind: Kind) -> Manner:
    return "lobpcg" if kind == "lobpcg" else "own"


def coefficient_operators(kind: Kind, coefficients: Any, ranks: Ranks) -> list[Operator]:
    if kind == "polynomial":
        is_stack = isinstance(coefficients, np.ndarray) and coefficients.ndim == 3
        if not (is_stack or isinstance(coefficients, list | tuple)) or len(coefficients) < 2:
            raise ValueError(
                "coeffs must be a list of two or more operators, highest degree first."
            )
        names = [f"coeffs[{i}]" for i in range(len(coefficients))]
    else:
        names = ["A", "B", "C"] if kind == "quadratic" else ["B", "A"]
    for name, source in zip(names[1:], coefficients[1:]):
        if source is None:
            raise ValueError(
                f"{name} must be given: only {names[0]} may be None, for the identity."
            )
    return [
        as_operator(source, name, ranks, manner_of(kind))
        for name, source in zip(names, coefficients)
    ]


def common_size(operators: list[Operator], blocks: dict[str, Array]) -> int:
    sizes = {name: block.shape[0] for name, block in blocks.items()}
    sizes |= {operator.name: operator.size for operator in operators if operator.size is not None}
    if not sizes:
        raise ValueError("The size is unknown: pass X, or an operator that has a shape.")
    if len(set(sizes.values())) > 1:
        listed = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise ValueError(f"The shapes disagree. All must have the same number of rows: {listed}.")
    return next(iter(sizes.values()))


def polyeig_call(kind: Kind, mass: str = "B") -> str:
    """The call that solves the same problem, with no symmetry or definiteness."""
    arguments = {"quadratic": "C, B, A", "polynomial": "*coeffs[::-1]"}.get(kind, f"-A, {mass}")
    return f"polyeig({arguments}, k=k)"


def not_hermitian(name: str, general_call: str = "") -> ValueError:
    remedy = f" If it is not meant to be, call {general_call}." if general_call else ""
    if name == "B" and general_call == polyeig_call("quadratic"):
        remedy += (
            " Without damping, a skew-symmetric B may stay here: pass -1j * B and -C for lam / 1j."
        )
    return ValueError(
        f"{name} is not Hermitian: u^H {name} v and conj(v^H {name} u) differ for random u and v. "
        f"Check that both triangles are stored.{remedy}"
    )
