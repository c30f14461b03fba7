"""The statuses with which a computation can end, and the one record that reports them.

A function that may fail for a mathematical reason returns a `Termination` in place of its result, and its caller
decides what to do from the `status` alone. The `reason` and the `advice` are only for people to read. Bad input is
not reported in this way; it raises an `InputError`.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum


class Status(StrEnum):
    """How a computation ended. The values of the first two groups appear in JSON and in run files."""

    # The statuses of a run, which docs/commands.md explains.
    UNFINISHED = "unfinished"
    COMPLETE = "complete"
    NEAR_BREAKUP = "near-breakup"
    GRID_LIMIT = "grid-limit"
    STEP_LIMIT = "step-limit"
    PRECISION = "precision"
    COLLAPSE = "collapse"
    NOT_SMOOTH = "not-smooth"
    FOLD = "fold"
    DEGENERATE = "degenerate"
    FLUX = "flux"
    UNDEFINED = "undefined"
    UNBROKEN = "unbroken"

    # The statuses of a case of a sweep that has no run.
    PENDING = "pending"
    FAILED = "failed"

    # The outcomes of Newton's method, which may also end with DEGENERATE or FLUX.
    CONVERGED = "converged"
    STALLED = "stalled"
    INACCURATE = "inaccurate"
    DIVERGED = "diverged"

    # The reasons that a point gives no torus.
    NO_TORUS = "no-torus"
    NO_ORBIT = "no-orbit"
    TOO_STIFF = "too-stiff"

    # The reasons that a run is not bracketed.
    NOT_APPLICABLE = "not-applicable"
    NO_ESTIMATE = "no-estimate"
    TOO_FEW_TORI = "too-few-tori"
    TOO_SLOW = "too-slow"

    @property
    def is_unexplained(self) -> bool:
        """Whether the status names only the limit that a run met, so that its cause should still be sought."""
        return self in (Status.GRID_LIMIT, Status.STEP_LIMIT)

    @property
    def is_obstacle(self) -> bool:
        """Whether something other than breakup stopped the run, so that its last tori say nothing about ε_cr."""
        return self in (Status.UNDEFINED, Status.NOT_SMOOTH, Status.PRECISION, Status.FOLD, Status.COLLAPSE)

    @property
    def needs_larger_grid(self) -> bool:
        """Whether a larger Fourier grid is the likely remedy for this outcome of Newton's method."""
        return self in (Status.STALLED, Status.INACCURATE)


@dataclass(frozen=True)
class Termination:
    """Why a computation ended.

    Attributes
    ----------
    status
        The cause, for a program to act on.
    reason
        The cause in words, as a clause that starts in lower case.
    advice
        What the user can do about it, as a clause of the same kind. It may be empty.
    """

    status: Status
    reason: str
    advice: str = ""

    @property
    def message(self) -> str:
        """The reason, followed by any advice."""
        return f"{self.reason}; {self.advice}" if self.advice else self.reason
