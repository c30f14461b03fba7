"""One step of an orbit and of its tangent vectors, recorded for the loops of this folder."""

from __future__ import annotations

import numpy as np

from vptori_cli.native.program import Program, Symbolic, Value
from vptori_cli.systems.derivatives import push_forward
from vptori_cli.systems.system import System


def increment(system: System, program: Program, point: Symbolic, parameters: Symbolic, dt: Value) -> Symbolic:
    """What one iterate adds to a point, or one step `dt` of Dormand and Prince's eighth-order formula."""
    if not system.is_flow:
        return system.record_increment(program, point, parameters)
    from scipy.integrate import DOP853

    stages: list[Symbolic] = []
    for row in DOP853.A.tolist():
        moved = point + sum(a * k for a, k in zip(row, stages, strict=False))
        stages.append(dt * system.record_value(program, moved, parameters))
    return np.asarray(sum(b * k for b, k in zip(DOP853.B.tolist(), stages, strict=True)))


def tangent_increment(
    program: Program, move: Symbolic, point: Symbolic, tangents: Symbolic, free: Symbolic
) -> Symbolic:
    """What the step `move` adds to tangent vectors (n, k). The last of them also raise one of `free` each."""
    count = tangents.shape[1]
    raised = np.eye(len(free), count, count - len(free)).astype(object)
    return push_forward(program, list(move), dict(zip([*point, *free], [*tangents, *raised], strict=True)))


def advanced(
    system: System, program: Program, point: Symbolic, lost: Symbolic, move: Symbolic
) -> tuple[Symbolic, Symbolic]:
    """The next point with its angles reduced, and what rounding took from it, which the next step gives back.

    Without that, the action would wander by a unit in its last place at every step.
    """
    move = np.where(system.is_angle & (not system.is_flow), move, move + lost)
    image = point + move
    lost = np.where(system.is_angle & (not system.is_flow), 0.0, move - (image - point))
    return image - system.record_turns(program, image), lost
