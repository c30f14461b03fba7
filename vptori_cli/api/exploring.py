"""Surveying the orbits of a system, without choosing a rotation vector first."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence, Sized
from contextlib import suppress
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import Any

from vptori_cli.api.progress import monitored
from vptori_cli.core.errors import InputError, excerpt
from vptori_cli.core.monitor import keeping
from vptori_cli.explore.last_barrier import Edge, find_edge
from vptori_cli.explore.scan import run_scan
from vptori_cli.spec.document import Document
from vptori_cli.spec.problem import Problem, resolve
from vptori_cli.spec.ranges import MAX_POINTS, Axis, check_count, check_eps, read_conditions, read_lengths, varied_name
from vptori_cli.systems.system import System


def scan(
    system: System,
    lines: Mapping[str, Any],
    base: Mapping[str, float] | None = None,
    eps: float | None = None,
    until: str | list[str] | None = None,
    length: int | None = None,
    *,
    max_length: int | None = None,
    tolerance: float | None = None,
    max_seconds: float | None = None,
    progress: bool = True,
) -> dict[str, Any]:
    """Classify the orbits that start on a line or a plane, as `vptori scan` does.

    Parameters
    ----------
    system : System
        The map or flow.
    lines : mapping
        The values to scan for one or two variables or parameters, such as {"z": np.linspace(0, 1, 200)}.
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
    dict
        An array for each field of the command's JSON output, with NaN in place of null. The items "point" and
        "parameters" are dicts with an array for each name. For `field_lines`, the item "iota" is the rotational
        transform, which is "rotation" times the number of field periods.

    Examples
    --------
    >>> from vptori_cli import load_system
    >>> result = scan(load_system("chirikov"), {"z": [0.38, 0.62]}, eps=0.1)
    >>> result["regular"].tolist()
    [True, True]
    """
    problem = survey_problem("scan", system, base, eps, solver={"tolerance": tolerance})
    definition = problem.definition
    scanned = _finite_values(lines, "a list of values")
    axes = [Axis(varied_name(name, definition), values) for name, values in scanned.items()]
    if len(axes) > 2:
        raise InputError("lines may have one name, or two for a plane")
    if until is None:
        until = []
    texts = list(until) if isinstance(until, list | tuple) else [until]
    if not (
        all(isinstance(text, str) for text in texts)
        and all(isinstance(each, Real | None) for each in (length, max_length))
    ):
        raise InputError("until must be a string such as 'abs(z) > 1' or a list of strings, and a length a number")
    conditions = read_conditions(texts, definition)
    total = math.prod(len(axis.values) for axis in axes)
    check_count(total)
    check_eps(eps, [axis.name for axis in axes], definition)
    steps, max_steps = read_lengths(length, max_length, bool(conditions))
    with monitored("scan", max_seconds, progress), keeping(lambda finished: finished and finished.columns()):
        return run_scan(problem, axes, eps, steps, conditions, max_steps).columns()


def edge(
    system: System,
    line: Mapping[str, Sequence[float]],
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
    system : System
        The map or flow.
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
    ends = {
        varied_name(name, problem.definition): values for name, values in _finite_values(line, "its two ends").items()
    }
    if any(len(values) != 2 for values in ends.values()):
        raise InputError(f"line must map a variable to its two ends, not {excerpt(line)}")
    check_eps(eps, (), problem.definition)
    with monitored("edge", max_seconds, progress):
        return find_edge(problem, ends, eps)


def survey_problem(
    caller: str, system: System, base: Mapping[str, float] | None, eps: float | None, **other_keys: Any
) -> Problem:
    """Check a system, a point and a value of ε, and resolve them as a spec that needs no ω."""
    if not (isinstance(system, System) and isinstance(base, Mapping | None) and isinstance(eps, Real | None)):
        raise InputError(f"{caller} needs a System first, a point that maps names to values, and a number for eps")
    if eps is not None and not math.isfinite(eps):
        raise InputError(f"eps must be a finite number, not {eps}")
    spec = {"through": dict(base) if base else None, **other_keys}
    return resolve(Document(Path(caller), spec), system.definition, survey=True, eps=eps)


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
