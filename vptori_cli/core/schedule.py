"""The values of the continued parameter that a run must visit."""

from __future__ import annotations

from dataclasses import dataclass, field

# The least and the greatest relative width to which the end of a run may be bracketed.
WIDTHS = (1e-6, 0.1)
# A torus that survives this many natural units from the start is taken never to break.
FARTHEST = 1e6


@dataclass(frozen=True)
class Schedule:
    """Which values of the continued parameter to visit. `direction` is 1 or -1."""

    start: float = 0.0
    direction: int = 1
    stop: float | None = None
    include: tuple[float, ...] = ()
    step: float | None = None
    # The parameter's natural unit, which sets the first step. No spec gives it; the solver fills it in.
    unit: float = field(default=1.0, compare=False)

    def distance(self, eps: float) -> float:
        """How far along the run `eps` is."""
        return self.direction * (eps - self.start)

    def next_landing(self, eps: float) -> float | None:
        """The first value after `eps` that must be hit exactly."""
        values = [*self.include, *([] if self.stop is None else [self.stop])]
        if self.step:
            values.append(self.after(self.start, (int(self.distance(eps) / self.step + 1e-6) + 1) * self.step))
        return min((v for v in values if self.distance(v) > self.distance(eps)), key=self.distance, default=None)

    def is_kept(self, eps: float) -> bool:
        """Whether a torus here is a result. With a fixed step, the ones in between only help to get there."""
        if not self.step or eps in (self.stop, *self.include):
            return True
        steps = self.distance(eps) / self.step
        return abs(steps - round(steps)) < 1e-6

    def after(self, eps: float, step: float) -> float:
        """`eps` moved on by `step`, without the round-off that would make 0.03 into 0.030000000000000002."""
        return float(f"{eps + self.direction * step:.14g}")
