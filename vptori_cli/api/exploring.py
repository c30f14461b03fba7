"""Surveying the orbits of a system, without choosing a rotation vector first."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence, Sized
from contextlib import suppress
from itertools import islice
from numbers import Real
from typing import TYPE_CHECKING, Any

from vptori_cli.api.arguments import SystemLike, check_number, survey_problem, whole_number
from vptori_cli.api.progress import monitored
from vptori_cli.core.errors import InputError, excerpt
from vptori_cli.core.monitor import announce, keeping
from vptori_cli.runs.spec.ranges import (
    MAX_POINTS,
    Axis,
    check_count,
    check_eps,
    read_axes,
    read_conditions,
    read_ends,
    read_lengths,
    varied_name,
)

if TYPE_CHECKING:
    from vptori_cli.api.results.exploring import Edge, Scan
    from vptori_cli.core.arrays import Array

# The most points of a trajectory.
_MAX_STEPS = 10**8


def trajectory(
    system: SystemLike,
    point: Mapping[str, float],
    steps: int,
    eps: float | None = None,
    *,
    dt: float | None = None,
    lift: bool = False,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Array:
    """Follow the orbit of one point.

    Parameters
    ----------
    system : System, str or path-like
        The map or flow, or the spec that holds it.
    point : mapping
        The initial values. A variable that is left out is 0, or is solved for to reach the level of a conserved
        quantity. It may also give values of parameters.
    steps : int
        The number of iterates of a map, or of intervals `dt` of a flow, up to 10⁸.
    eps : float, optional
        The value of the continued parameter.
    dt : float, optional
        For a flow, the time between two points. The default is the period of the forcing, or 1 for a steady flow. The
        accuracy does not depend on it.
    lift : bool, optional
        Whether the angles, and the time of a forcing, go on past their period. By default they are reduced.
    max_seconds, progress : optional
        As for `continue_torus`.

    Returns
    -------
    ndarray, shape (n, steps + 1)
        One row for each variable. The first column is the initial point. After an escape, the values are NaN.

    Examples
    --------
    >>> trajectory("chirikov", {"x": 0.0, "z": 0.375}, 3, eps=0).tolist()
    [[0.0, 0.375, 0.75, 0.125], [0.375, 0.375, 0.375, 0.375]]
    """
    problem = survey_problem("trajectory", system, point, eps)
    steps = whole_number("steps", steps, 0, _MAX_STEPS)
    check_eps(eps, (), problem.definition)
    check_number("dt", dt, optional=True)
    if dt is not None and (problem.definition.kind == "map" or dt <= 0):
        raise InputError("dt is the time between two points of a flow, and must be positive")

    from vptori_cli.orbits.trajectory import trajectory_of

    with monitored("trajectory", max_seconds, progress):
        return trajectory_of(problem, eps, steps, dt, lift)


def scan(
    system: SystemLike,
    lines: Mapping[str, Any] | Sequence[str],
    base: Mapping[str, float] | None = None,
    eps: float | None = None,
    until: str | list[str] | None = None,
    length: int | str | None = None,
    *,
    max_length: int | str | None = None,
    tolerance: float | None = None,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Scan:
    """Classify the orbits that start on a line or a plane, as `vptori scan` does.

    Parameters
    ----------
    system : System, str or path-like
        The map or flow, or the spec that holds it.
    lines : mapping or list of str
        The values to scan for one or two variables or parameters, such as {"z": np.linspace(0, 1, 200)}, or
        ["z=0:1:200"] as for the command.
    base : mapping, optional
        The values of the variables that are not scanned, and of any free parameter that has none in the system.
    eps : float, optional
        The value of the continued parameter.
    until : str or list of str, optional
        Conditions such as "abs(z) > 1". An orbit ends when it satisfies a condition, and the time is recorded.
    length : int, optional
        The number of steps with which each orbit begins. An undecided orbit is lengthened.
    max_length : int, optional
        The most steps to which it is lengthened.
    tolerance : float, optional
        The accuracy of a Python function, such as an interpolant. It loosens the check that volume is preserved and,
        above 1e-7, the time step. It is at most 1e-5.
    max_seconds, progress : optional
        As for `continue_torus`.

    Returns
    -------
    Scan
        A dict with an array for each field of the command's JSON.

    Examples
    --------
    >>> from vptori_cli import load_system
    >>> result = scan(load_system("chirikov"), {"z": [0.38, 0.62]}, eps=0.1)
    >>> result["regular"].tolist()
    [True, True]
    """
    problem = survey_problem("scan", system, base, eps, solver={"tolerance": tolerance})
    definition = problem.definition
    if _are_texts(lines):
        axes = read_axes(list(lines), definition)
    else:
        scanned = _finite_values(lines, "a list of values")
        axes = [Axis(varied_name(name, definition), values) for name, values in scanned.items()]
    if len(axes) > 2:
        raise InputError("lines may have one name, or two for a plane")
    if until is None:
        until = []
    texts = list(until) if isinstance(until, list | tuple) else [until]
    if not (
        all(isinstance(text, str) for text in texts)
        and all(isinstance(each, Real | str | None) for each in (length, max_length))
    ):
        raise InputError("until must be a string such as 'abs(z) > 1' or a list of strings, and a length a number")
    conditions = read_conditions(texts, definition)
    total = math.prod(len(axis.values) for axis in axes)
    check_count(total)
    check_eps(eps, [axis.name for axis in axes], definition)
    steps, max_steps = read_lengths(length, max_length, bool(conditions))

    from vptori_cli.api.results.exploring import Scan
    from vptori_cli.orbits.scan import run_scan

    with monitored("scan", max_seconds, progress), keeping(lambda finished: finished and Scan._from(finished)):
        announce(problem)
        return Scan._from(run_scan(problem, axes, eps, steps, conditions, max_steps))


def edge(
    system: SystemLike,
    line: Mapping[str, Sequence[float]] | Sequence[str],
    base: Mapping[str, float] | None = None,
    eps: float | None = None,
    *,
    n_max: int | None = None,
    tolerance: float | None = None,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Edge:
    """Given a segment from A to B, find the invariant torus nearest to B that separates A from B.

    This is what `vptori edge` does.

    Parameters
    ----------
    system : System, str or path-like
        The map or flow, or the spec that holds it.
    line : mapping
        The values at A and at B of each variable that changes along the segment, such as {"z": (0.3, 0.5)}.
    base : mapping, optional
        The values of the other variables, and of any free parameter that has none in the system.
    eps : float, optional
        The value of the continued parameter.
    n_max, tolerance, max_seconds, progress : optional
        As for `torus_through`.

    Returns
    -------
    Edge
        The torus, a point on it, its rotation vector and the enclosed volume. If no torus is found, `torus` is None
        and `reason` says why. If the call is interrupted or runs out of time, the exception has the best torus so far
        as its attribute `partial`.

    Examples
    --------
    >>> from vptori_cli import load_system
    >>> result = edge(load_system("chirikov"), {"z": (0.3, 0.5)}, eps=0.5)
    >>> 0.3 < result.point["z"] <= 0.5
    True
    """
    problem = survey_problem("edge", system, base, eps, grid={"n_max": n_max}, solver={"tolerance": tolerance})
    if _are_texts(line):
        ends = read_ends(list(line), problem.definition)
    else:
        given = _finite_values(line, "its two ends")
        ends = {varied_name(name, problem.definition): values for name, values in given.items()}
    if any(len(values) != 2 for values in ends.values()):
        raise InputError(f"line must map a variable to its two ends, not {excerpt(line)}")
    check_eps(eps, (), problem.definition)

    from vptori_cli.api.results.exploring import Edge
    from vptori_cli.transport.last_barrier import find_edge

    with monitored("edge", max_seconds, progress), keeping(lambda best: best and Edge._from(best, problem.definition)):
        announce(problem)
        return Edge._from(find_edge(problem, ends, eps), problem.definition)


def _are_texts(lines: object) -> bool:
    return isinstance(lines, list | tuple) and bool(lines) and all(isinstance(each, str) for each in lines)


def _size(values: Any) -> int:
    """Return the number of values without listing them, or 1 if it is unknown. `len` overflows on a huge range."""
    if isinstance(values, range):
        return max(0, -((values.start - values.stop) // values.step))
    return len(values) if isinstance(values, Sized) else 1


def _finite_values(lines: Any, expected: str) -> dict[str, list[float]]:
    """Convert {name: values} to lists of finite floats. `expected` describes the values in the error message."""
    converted: dict[str, list[float]] = {}
    with suppress(TypeError, AttributeError):
        check_count(math.prod(_size(values) for values in lines.values()))
    with suppress(TypeError, ValueError, AttributeError, OverflowError):
        # An iterator has no length, and may have no end.
        converted = {
            str(name): [float(value) for value in islice(values, MAX_POINTS + 1)] for name, values in lines.items()
        }
    if converted and all(values and all(map(math.isfinite, values)) for values in converted.values()):
        return converted
    raise InputError(f"a line must map a name to {expected}, all finite, not {excerpt(lines)}")
