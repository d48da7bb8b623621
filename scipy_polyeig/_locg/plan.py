"""The sizes and rules of one iteration."""

from dataclasses import dataclass

from .._subspace.residual_test import Tolerance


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
    krylov_width: int
    #: Whether any start vectors were given.
    has_start: bool
    #: Whether a count by products must make up for a start that may lack an eigenvector.
    counts: bool
    #: Whether guards get directions from the start, or only once convergence proves slow.
    eager_guards: bool
    m_e: int
    updates: int
    tolerance: Tolerance
    remember_steps: bool  # False for steepest descent
    restart_control: float
    #: Whether a small problem that proves slow may be searched whole.
    may_search_whole: bool
    #: Whether a new M ends the iteration, so that one with a plan to suit it can go on.
    yields_to_new_m: bool
    #: Whether a cluster that is wider than the block ends it, so that a wider one can go on.
    may_widen: bool

    @property
    def is_opened(self) -> bool:
        """Whether Lanczos's recurrence makes the first basis, which then counts as an update."""
        return self.krylov_width > 0 and not self.has_start and self.updates > 0
