"""The options that all solvers share, checked once."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, Literal

import numpy as np

from .._checks import choice, integer, real
from .._result import IterationState


@dataclass
class Options:
    """Named as in the public signatures. After `validate`, an unused tolerance is zero or None."""

    tol: Any
    maxiter: int | None
    largest: bool
    verbosityLevel: int
    retLambdaHistory: bool
    retResidualNormsHistory: bool
    restartControl: float
    m_e: int = 1
    k: int | None = None
    block_size: int | None = None
    eigentype: str | None = "positive"
    shift: float | None = None
    rtol: float | None = None
    method: str = "locg"
    accelerate: Literal["auto"] | int = "auto"
    callback: Callable[[IterationState], object] | None = None
    progress: bool = False
    rng: Any = None
    comm: Any = None
    full_output: bool = False

    @classmethod
    def from_arguments(cls, arguments: dict[str, Any]) -> "Options":
        """Pick the options out of a public function's ``locals()``."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})

    def validate(self) -> None:
        self.m_e = integer("m_e", self.m_e, least=1)
        for name, least in [("maxiter", 0), ("k", 1), ("block_size", 1)]:
            if getattr(self, name) is not None:
                setattr(self, name, integer(name, getattr(self, name), least=least))
        self.tol = 0.0 if self.tol is None else max(real("tol", self.tol), 0.0)
        self.restartControl = real("restartControl", self.restartControl)
        if self.rtol is not None:
            self.rtol = real("rtol", self.rtol)
            if self.rtol < 0:
                raise ValueError(f"rtol must not be negative; got {self.rtol}.")
        if self.shift is not None:
            self.shift = real("shift", self.shift)
        if isinstance(self.largest, str):
            raise ValueError(f"largest must be True or False; got {self.largest!r}.")
        if self.eigentype is not None:
            choice("eigentype", self.eigentype, "positive", "negative")
        choice("method", self.method, "locg", "sd")
        if isinstance(self.accelerate, str) or self.accelerate is None:
            choice("accelerate", self.accelerate, "auto", also="False or a degree")
        elif isinstance(self.accelerate, bool | np.bool_):
            self.accelerate = "auto" if self.accelerate else 0
        else:
            self.accelerate = integer("accelerate", self.accelerate, least=0)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable or None; got {self.callback!r}.")
        try:
            self.rng = np.random.default_rng(0 if self.rng is None else self.rng)
        except (TypeError, ValueError) as error:
            raise type(error)(f"rng must be a seed or a numpy Generator: {error}") from None
