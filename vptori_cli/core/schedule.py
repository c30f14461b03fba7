"""The values of the continued parameter that a run must visit."""

from __future__ import annotations

from dataclasses import dataclass, field
from numbers import Real

from vptori_cli.core.errors import InputError

# The least and the greatest relative width to which the end of a run may be bracketed.
WIDTHS = (1e-6, 0.1)
# A torus that survives this many characteristic scales of ε from the start is assumed never to break.
FARTHEST = 1e6


@dataclass(frozen=True)
class Schedule:
    """The values of the continued parameter ε that a run visits.

    Attributes
    ----------
    start
        The initial value.
    direction
        1 if ε increases, and −1 if it decreases.
    stop
        The last value, or None for a run towards breakup.
    include
        Further values that must be hit exactly.
    step
        A fixed spacing of the results, if there is one.
    unit
        The characteristic scale of ε, which sets the first step. The solver measures it, and no spec gives it.
    """

    start: float = 0.0
    direction: int = 1
    stop: float | None = None
    include: tuple[float, ...] = ()
    step: float | None = None
    unit: float = field(default=1.0, compare=False)

    def distance(self, eps: float) -> float:
        """Return the distance of `eps` from the start, which is positive in the direction of the run."""
        return self.direction * (eps - self.start)

    def next_output_point(self, eps: float) -> float | None:
        """Return the first output point after `eps`, which is a value that must be hit exactly, or None."""
        values = [*self.include, *([] if self.stop is None else [self.stop])]
        if self.step:
            values.append(self.after(self.start, (int(self.distance(eps) / self.step + 1e-6) + 1) * self.step))
        return min((v for v in values if self.distance(v) > self.distance(eps)), key=self.distance, default=None)

    def is_kept(self, eps: float) -> bool:
        """Return whether a torus at `eps` is a result. With a fixed step, only the output points are results."""
        if not self.step or eps in (self.stop, *self.include):
            return True
        steps = self.distance(eps) / self.step
        return abs(steps - round(steps)) < 1e-6

    def after(self, eps: float, step: float) -> float:
        """Return `eps` advanced by `step`, rounded to 14 digits so that 0.03 does not become 0.030000000000000002."""
        return float(f"{eps + self.direction * step:.14g}")


def check_width(width: object) -> None:
    """Raise InputError unless the relative width of a bracket is in the range `WIDTHS`."""
    if not (isinstance(width, Real) and WIDTHS[0] <= float(width) <= WIDTHS[1]):
        raise InputError(f"the width must be from {WIDTHS[0]:g} to {WIDTHS[1]:g}, not {width}")
