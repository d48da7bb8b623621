"""The options that all solvers share, checked once."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from .._checks import checked_interval, choice, integer, real
from .._result import IterationState
from .value_range import ValueRange


@dataclass(frozen=True)
class Options:
    """In the order of the public signatures. Once `checked`, an unused tol is 0."""

    tol: Any = None
    maxiter: int | None = None
    largest: bool = True
    verbosityLevel: int = 0
    retLambdaHistory: bool = False
    retResidualNormsHistory: bool = False
    restartControl: float = 20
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
    subset_by_value: Any = None
    #: In the search for a range: pairs beyond this value need only be shown to lie there.
    beyond: float | None = None

    @property
    def is_papers_method(self) -> bool:
        """Whether the user has asked for plain LOCG(block_size, m_e), with nothing added."""
        return not self.accelerate and self.block_size is not None

    @property
    def is_watched(self) -> bool:
        """Whether the user has asked to see the updates, during the run or after it."""
        during = self.callback or self.progress or self.verbosityLevel
        after = self.full_output or self.retLambdaHistory or self.retResidualNormsHistory
        return bool(during or after)

    def checked(self) -> "Options":
        """A copy in which each option is valid and has one spelling."""
        if isinstance(self.largest, str):
            raise ValueError(f"largest must be True or False; got {self.largest!r}.")
        if self.eigentype is not None:
            choice("eigentype", self.eigentype, "positive", "negative")
        choice("method", self.method, "locg", "sd")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable or None; got {self.callback!r}.")
        rtol = None if self.rtol is None else real("rtol", self.rtol)
        if rtol is not None and rtol < 0:
            raise ValueError(f"rtol must not be negative; got {rtol}.")
        if (bounds := self.subset_by_value) is not None:
            bounds = ValueRange(*checked_interval(bounds, "subset_by_value"))
        return replace(
            self,
            tol=0.0 if self.tol is None else max(real("tol", self.tol), 0.0),
            maxiter=_optional_integer("maxiter", self.maxiter, least=0),
            restartControl=real("restartControl", self.restartControl),
            m_e=integer("m_e", self.m_e, least=1),
            k=_optional_integer("k", self.k, least=1),
            block_size=_optional_integer("block_size", self.block_size, least=1),
            shift=None if self.shift is None else real("shift", self.shift),
            rtol=rtol,
            accelerate=_degree(self.accelerate),
            rng=generator(self.rng),
            subset_by_value=bounds,
        )


def _optional_integer(name: str, value: Any, *, least: int) -> int | None:
    return None if value is None else integer(name, value, least=least)


def _degree(accelerate: Any) -> Literal["auto"] | int:
    if isinstance(accelerate, str) or accelerate is None:
        choice("accelerate", accelerate, "auto", also="False or a degree")
        return "auto"
    if isinstance(accelerate, bool | np.bool_):
        return "auto" if accelerate else 0
    return integer("accelerate", accelerate, least=0)


def generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(0 if rng is None else rng)
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a seed or a numpy Generator: {error}") from None
