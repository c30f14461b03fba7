"""The step size of a natural continuation, in which a solution at one ε is the guess at the next.

The caller asks for the next value of ε and tries to solve there. After a success it accepts the step, which then
grows by a factor of its choice. After a failure it rejects the step, which then shrinks. The continuation of Fourier
tori chooses its grid together with its step, and has its own control in `tori.kam.continuation.adaptive`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

# A step is lengthened by up to this factor to land on the end point, so that no tiny step is left over.
_MAX_LENGTHENING = 1.2


@dataclass
class StepSize:
    """The state of a continuation.

    Attributes
    ----------
    eps
        The value at which the last solution was found.
    direction
        1 if ε increases, and -1 if it decreases.
    step
        The length of the next step, which is positive.
    max_step
        The longest step allowed.
    stop
        A value on which to land exactly, if there is one.
    """

    eps: float
    direction: int
    step: float
    max_step: float = math.inf
    stop: float | None = None

    def next_eps(self) -> float:
        """Return the value at which to try next."""
        if self.stop is not None and abs(self.stop - self.eps) < _MAX_LENGTHENING * self.step:
            return self.stop
        return self.eps + self.direction * self.step

    def accept(self, growth: float) -> None:
        """Move to `next_eps`, and multiply the step by `growth`."""
        self.eps = self.next_eps()
        self.step = min(growth * self.step, self.max_step)

    def reject(self, shrinkage: float) -> None:
        """Stay at `eps`, and multiply the step by `shrinkage`."""
        self.step *= shrinkage
