"""How far ε may step without passing over a system that is unlike those at the two ends of the step.

Let F(ε) be the scaled motion at a few fixed points, with the RMS norm. As ε varies, F traces a path. A torus that
exists at both ends of a step can be broken in between if that path turns back, makes a detour or suddenly runs much
faster. Let v be the mean speed of F from the initial ε to the start a of the step, h the planned length of the step,
and r the resolution in ε. The step is shortened until it ends at a value b for which

1. |F(b) − F(a)| ≤ 3 v h,
2. the path never moves backwards along the chord from F(a) to F(b) by more than v r, and
3. the path stays within v r of that chord, or within 2% of its length if that is more.

A continuation predicts its solution by a polynomial in ε. The same polynomial must then predict F(b) to within v r, and
v is at least the speed over the step before.

The path is sampled at up to 256 values in the step. A perturbation that is proportional to ε is never limited.
"""

from __future__ import annotations

import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.interpolation import lagrange_weights
from vptori_cli.jit.functions import array_function
from vptori_cli.orbits.scaling.tori import points_on
from vptori_cli.systems.formula.expression import Library
from vptori_cli.systems.levels import step_to_level
from vptori_cli.systems.system import System
from vptori_cli.tori.fourier.torus import Torus

_ARRAY_FUNCTIONS = Library(array_function)


@dataclass(frozen=True)
class PathSettings:
    """The constants of the limit on a step. Each is described in the comment above it."""

    #: The number of values of ε in a step at which the system is evaluated.
    samples: int = 256
    #: The number of points of the torus at which it is evaluated. As many values of ε measure the mean speed.
    points: int = 8
    #: In one step the system may change this many times more than it would at its mean speed.
    max_speedup: float = 3.0
    #: A change of the scaled motion below this size is never too fast, so that a step can leave a flat stretch.
    small_change: float = 1e-4
    #: The path may leave its chord by this fraction of the chord, which allows it to turn smoothly by 0.16 radians.
    max_bend: float = 0.02
    #: A change of the scaled motion below this size may be round-off.
    noise: float = 1e-9


PATH = PathSettings()


class ParameterPath:
    """The change of a system with ε, near one of its tori.

    Parameters
    ----------
    system, torus
        The system and the torus, in scaled variables. The free parameters keep the values of the torus.
    start
        The initial ε of the run.

    Examples
    --------
    The kick of this map is greatest at ε = π/2, so a step from 1.5 to 1.7 ends there.

    >>> from vptori_cli import continue_torus, load_system
    >>> equations = {"z'": "z - 0.1*sin(eps)*sin(2*pi*x)", "x'": "x + z'"}
    >>> system = load_system({"variables": ["x", "z"], "angles": ["x"], "equations": equations})
    >>> path = ParameterPath(system, next(continue_torus(system, 0.618034)), start=0.0)
    >>> values = np.linspace(1.5, 1.7, 201)
    >>> round(float(values[path.reach(values, resolution=1e-6)]), 2)
    1.57
    """

    def __init__(self, system: System, torus: Torus, start: float) -> None:
        self._system = system
        self._start = start
        self._points = points_on(torus)[:, None, : PATH.points]
        self._parameters = torus.parameters

    def reach(self, values: Array, resolution: float, nodes: Sequence[float] = ()) -> int:
        """Shorten a step by the rules in the module's docstring.

        Parameters
        ----------
        values
            The values of ε from the start of the planned step to its end.
        resolution
            The resolution r, as a distance in ε.
        nodes
            The values of ε from which a polynomial predicts the solution, if any. The last is the start of the step.

        Returns
        -------
        int
            The index of the value at which the step must end. It is at least 1.
        """
        # The first step of a run has no earlier speed to compare with, except its own.
        covered = values[-1] if values[0] == self._start else values[0]
        changes = self._changes(np.r_[values, nodes, np.linspace(self._start, covered, PATH.points)])
        changes, at_nodes, earlier = np.split(changes, [len(values), -PATH.points])
        speed = np.linalg.norm(earlier - earlier[0], axis=1).max() / abs(covered - self._start)
        if len(nodes) > 1:
            speed = max(speed, np.linalg.norm(at_nodes[-2]) / abs(nodes[-1] - nodes[-2]))
        max_change = max(PATH.max_speedup * speed * abs(values[-1] - values[0]), PATH.small_change)
        tolerance = max(speed * resolution, PATH.noise)

        def is_too_far(last: int) -> bool:
            path = changes[: last + 1]
            length = np.linalg.norm(path[-1])
            direction = path[-1] / (length or 1.0)
            along = path @ direction
            backwards = (np.maximum.accumulate(along) - along).max()
            sideways = np.linalg.norm(path - np.outer(along, direction), axis=1).max()
            miss = np.linalg.norm(path[-1] - lagrange_weights(nodes, values[last]) @ at_nodes) if len(nodes) > 1 else 0
            return bool(
                length > max_change
                or backwards > tolerance
                or sideways > max(tolerance, PATH.max_bend * length)
                or miss > max(tolerance, PATH.small_change)
            )

        last = len(values) - 1
        return max(1, bisect.bisect(range(last), False, key=is_too_far) - 1) if is_too_far(last) else last

    def _changes(self, values: Array) -> Array:
        """Return F(ε) − F(values[0]) as one row for each value, without the entries that are ever undefined."""
        system = self._system
        definition = system.definition
        parameters: dict[str, Any] = {**self._parameters, definition.continued: values[:, None]}
        with np.errstate(all="ignore"):  # A step may leave the domain of the formulas.
            for line in definition.parameters:
                if line.name not in definition.free:
                    parameters[line.name] = line.formula.evaluate(parameters, _ARRAY_FUNCTIONS)
            points = np.broadcast_to(self._points, (system.n, len(values), PATH.points))
            motion = system.motion(points, parameters)
            changes = system.wrap_angles(motion - motion[:, :1], only_reduced=True)
            if system.level_count:
                steps = step_to_level(system, points, parameters)
                changes = np.vstack([changes, steps - steps[:, :1]])
        rows = changes.transpose(1, 0, 2).reshape(len(values), -1)
        return np.asarray(rows[:, np.isfinite(rows).all(0)] / np.sqrt(PATH.points))
