"""Surveying the orbits of a system, without choosing a rotation vector first."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence, Sized
from contextlib import ExitStack, suppress
from functools import partial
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
    read_count,
    read_ends,
    read_lengths,
    read_within,
    varied_name,
)

if TYPE_CHECKING:
    from vptori_cli.api.results.exploring import Edge, Scan
    from vptori_cli.core.arrays import Array
    from vptori_cli.systems.definition import Definition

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
    lines: Mapping[str, Any] | Sequence[str] | None = None,
    base: Mapping[str, float] | None = None,
    eps: float | None = None,
    until: str | list[str] | None = None,
    length: int | str | None = None,
    *,
    points: Mapping[str, Any] | None = None,
    random: int | str | None = None,
    within: Mapping[str, Sequence[float]] | Sequence[str] | None = None,
    seed: int | None = None,
    scheduler: str | None = None,
    max_length: int | str | None = None,
    tolerance: float | None = None,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Scan:
    """Classify the orbits that start on a line, on a plane, or at given or random points, as `vptori scan` does.

    Parameters
    ----------
    system : System, str or path-like
        The map or flow, or the spec that holds it.
    lines : mapping or list of str, optional
        The values to scan for one or two variables or parameters, such as {"z": np.linspace(0, 1, 200)}, or
        ["z=0:1:200"] as for the command. With `points` or `random`, each value of a line gets all those starts.
    base : mapping, optional
        The values of the variables that are not scanned, and of any free parameter that has none in the system.
    eps : float, optional
        The value of the continued parameter.
    until : str or list of str, optional
        Conditions such as "abs(z) > 1". An orbit ends when it satisfies a condition, and the time is recorded.
    length : int, optional
        The number of steps with which each orbit begins. An undecided orbit is lengthened.
    points : mapping, optional
        The starts, as an array for each of some variables or parameters, such as {"x": xs, "z": zs}. The arrays are
        broadcast together and flattened.
    random : int, optional
        The number of starts to draw uniformly from the box `within`.
    within : mapping or list of str, optional
        The ends of the box for some variables or parameters, such as {"z": (0, 1)} or ["z=0:1"]. An angle that is not
        named here, in `lines` or in `base` ranges over its period.
    seed : int, optional
        The seed of the random starts, by default 0. The same seed gives the same starts.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then follow the orbits.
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
    >>> (shares,) = scan("chirikov", random=50, within={"z": (0, 1)}, eps=8).summary()
    >>> shares["orbits"], shares["fractions"]["torus"]
    (50, 0.0)
    """
    problem = survey_problem("scan", system, base, eps, solver={"tolerance": tolerance})
    definition = problem.definition
    has_sample = points is not None or random is not None
    if not has_sample and (lines is None or within is not None or seed is not None):
        raise InputError("a scan needs --line, or --random N, to which --within and --seed belong; or points in Python")
    axes = [] if has_sample and (lines is None or not _size(lines)) else _axes(lines, definition)
    if not isinstance(scheduler, str | None):
        raise InputError(f"scheduler must be an address such as 'tcp://host:8786', not {excerpt(scheduler)}")
    if until is None:
        until = []
    texts = list(until) if isinstance(until, list | tuple) else [until]
    if not (
        all(isinstance(text, str) for text in texts)
        and all(isinstance(each, Real | str | None) for each in (length, max_length))
    ):
        raise InputError("until must be a string such as 'abs(z) > 1' or a list of strings, and a length a number")
    conditions = read_conditions(texts, definition)
    steps, max_steps = read_lengths(length, max_length, bool(conditions))
    sample = {}
    if points is not None:
        if not (random is None and within is None and seed is None):
            raise InputError("points gives the starts, so random, within and seed must be left out")
        sample = _given_sample(points, definition)
    elif random is not None:
        fixed = [*(axis.name for axis in axes), *(problem.point if base else ())]
        sample = _random_sample(definition, random, within, seed, fixed)
    for axis in (axis for axis in axes if axis.name in sample):
        raise InputError(f"'{axis.name}' is given both by --line and by {'points' if points else '--within'}")
    check_count(math.prod(len(axis.values) for axis in axes) * max(map(len, sample.values()), default=1))
    check_eps(eps, [*(axis.name for axis in axes), *sample], definition)

    from vptori_cli.api.results.exploring import Scan
    from vptori_cli.orbits.scan import Workers, in_this_process, run_scan
    from vptori_cli.orbits.starts import Starts

    with ExitStack() as stack:
        stack.enter_context(monitored("scan", max_seconds, progress))
        stack.enter_context(keeping(lambda finished: finished and Scan._from(finished)))
        announce(problem)
        workers: Workers = in_this_process
        if scheduler is not None:
            from vptori_cli.runs.sweeps import cluster

            workers = partial(cluster.items_from_cluster, stack.enter_context(cluster.connect(scheduler)))
        return Scan._from(run_scan(problem, Starts(axes, sample), eps, steps, conditions, max_steps, workers))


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


def _axes(lines: Any, definition: Definition) -> list[Axis]:
    if _are_texts(lines):
        return read_axes(list(lines), definition)
    scanned = _finite_values(lines, "a list of values")
    if len(scanned) > 2:
        raise InputError("lines may have one name, or two for a plane")
    return [Axis(varied_name(name, definition), values) for name, values in scanned.items()]


def _random_sample(
    definition: Definition, random: int | str, within: Any, seed: int | None, fixed: Sequence[str]
) -> dict[str, Array]:
    """Check the arguments of a random scan, and draw its starts."""
    count = read_count(random)
    seed = whole_number("seed", 0 if seed is None else seed, 0, 2**128)
    if isinstance(within, Mapping):
        if not all(isinstance(ends, Iterable) and _size(ends) == 2 for ends in within.values()):
            raise InputError(f"within must map a name to its two ends, as in {{'z': (0, 1)}}, not {excerpt(within)}")
        for name, end in ((name, end) for name, ends in within.items() for end in ends):
            check_number(f"an end of {excerpt(name)} in within", end)
        within = [f"{name}={float(first)!r}:{float(last)!r}" for name, (first, last) in within.items()]
    if not (within is None or _are_texts(within) or not _size(within)):
        raise InputError(f"within must be a mapping such as {{'z': (0, 1)}}, not {excerpt(within)}")
    box = {name: sorted(ends) for name, ends in read_within(within or (), definition).items()}

    from vptori_cli.orbits.starts import random_sample

    return random_sample(definition, count, box, fixed, seed)


def _given_sample(points: Any, definition: Definition) -> dict[str, Array]:
    """Check the argument `points`, and return a flat array for each name."""
    import numpy as np

    arrays: Sequence[Any] = []
    with suppress(TypeError, AttributeError):
        check_count(max(map(_size, points.values()), default=0))
    with suppress(TypeError, ValueError, AttributeError):
        arrays = np.broadcast_arrays(*map(np.asarray, points.values()))
    check_count(arrays[0].size if arrays else 0)
    if not (arrays and all(each.size and each.dtype.kind in "iuf" and np.isfinite(each).all() for each in arrays)):
        raise InputError(f"points must map names to arrays of one length, all finite, not {excerpt(points)}")
    names = [varied_name(str(name), definition) for name in points]
    return {name: each.astype(float).ravel() for name, each in zip(names, arrays, strict=True)}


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
