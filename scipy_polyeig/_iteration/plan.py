"""The sizes and rules of one iteration."""

from dataclasses import dataclass

from .stopping import Tolerance


@dataclass(frozen=True)
class Plan:
    wanted: int
    #: Ritz vectors carried along: the wanted ones, then guards.
    kept: int
    #: Whether an update is many narrow steps that fill the basis, or one wide step.
    grows: bool
    #: The most that get new directions in one step.
    most_active: int
    #: How many columns a Krylov space grows from, if narrow steps make one, and otherwise 0.
    #: With M, it is that of the shifted inverse.
    krylov_width: int
    #: Whether any start vectors were given.
    has_start: bool
    #: Whether guards get directions from the start, or only once convergence proves slow.
    eager_guards: bool
    m_e: int
    updates: int
    tolerance: Tolerance
    remember_steps: bool  # False for steepest descent
    restart_control: float
    #: Whether a small problem that proves slow may be searched whole.
    may_search_whole: bool
