"""The Python interface. Its arguments are the keys of a spec, and are checked in the same way."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal

from vptori_cli.analysis.stretch import max_stretch as max_stretch
from vptori_cli.analysis.stretch import stretch as stretch
from vptori_cli.analysis.verify import verify as verify
from vptori_cli.analysis.volume import volume as volume
from vptori_cli.breakup.extrapolation.estimate import Estimate as Estimate
from vptori_cli.breakup.search.bracket import Bracket as Bracket
from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError as InputError
from vptori_cli.core.errors import excerpt
from vptori_cli.core.threads import set_threads as set_threads
from vptori_cli.explore.last_barrier import Edge as Edge
from vptori_cli.explore.last_barrier import find_edge
from vptori_cli.explore.scan import run_scan
from vptori_cli.formula.vocabulary import canonical_name
from vptori_cli.fourier.torus import Torus as Torus
from vptori_cli.rotation.farey import farey as farey
from vptori_cli.run.bracketing import MAX_SECONDS, bracket_run
from vptori_cli.run.compute import run_problem
from vptori_cli.run.fit import estimate_run
from vptori_cli.run.select import torus_at as torus_at
from vptori_cli.run.tori import tori_of
from vptori_cli.spec.document import Document
from vptori_cli.spec.models import SystemSpec, validate
from vptori_cli.spec.problem import Problem, read_spec, resolve
from vptori_cli.spec.ranges import Axis, check_count, check_eps, check_length, read_conditions, varied_name
from vptori_cli.spec.shipped import builtin_file
from vptori_cli.spec.system import kind_of, resolve_system
from vptori_cli.start import memory
from vptori_cli.start.first_torus import solve_first_torus
from vptori_cli.start.solver import system_of
from vptori_cli.store.run import Run as Run
from vptori_cli.store.run import open_run as open_run
from vptori_cli.systems.define import define, with_values
from vptori_cli.systems.definition import Supplied
from vptori_cli.systems.magnetic import FieldLines
from vptori_cli.systems.system import System as System


def load_system(
    source: str | os.PathLike[str] | Mapping[str, Any],
    parameters: Mapping[str, float | str] | None = None,
    *,
    continued: str = "eps",
    shearless: bool = False,
) -> System:
    """A built-in system by name, one in a YAML file, or one written as {"map": {...}} or {"flow": {...}}.

    `parameters` replaces values by numbers or formulas. `continued` is the parameter to continue in.
    """
    if isinstance(source, Mapping):
        document = Document(Path("system"), dict(source))
        kind = kind_of(document) or "map"
        block = dict(source.get(kind, source))
    else:
        path = Path(source)
        file = path if path.suffix or len(path.parts) > 1 else builtin_file(str(source))
        document, kind = Document(Path("load_system"), {}), kind_of(Document.read(file)) or "map"
        block = {"file": str(file)}
    block["parameters"] = {**block.get("parameters", {}), **(parameters or {})}
    with document.locating():
        return system_of(resolve_system(document, kind, validate(SystemSpec, block), continued, shearless))


def define_system(
    f: Callable[[Array, dict[str, float]], Any],
    variables: Sequence[str],
    angles: Sequence[str] = (),
    kind: Literal["map", "flow"] = "map",
    parameters: Mapping[str, float | str] | None = None,
    free: Sequence[str] = (),
    jacobian: Callable[[Array, dict[str, float]], Any] | None = None,
    period: float | str = 1.0,
    time: Mapping[str, float | str] | None = None,
    density: Callable[[Array, dict[str, float]], Any] | None = None,
    *,
    continued: str = "eps",
    start: Mapping[str, float | str] | None = None,
    name: str | None = None,
    conserved: Mapping[str, str] | None = None,
) -> System:
    """A system from `f(points, parameters)`, which takes an array (n, m) and a dict, and returns (n, m).

    With `time`, t is the last row of `points`, and `f` returns the other rows. `jacobian` returns (n, n, m), and
    `density` (m,). The other arguments are the keys of a system.
    """
    for label, function in (("f", f), ("jacobian", jacobian), ("density", density)):
        if not (callable(function) or (function is None and label != "f")):
            raise InputError(f"{label} must be a function of (points, parameters), not {excerpt(function)}")
    if kind not in ("map", "flow"):
        raise InputError(f"kind must be 'map' or 'flow', not {excerpt(kind)}")
    for given in (*(parameters or ()), *free, continued):
        if not (isinstance(given, str) and given == canonical_name(given)):
            raise InputError(f"{excerpt(given)} would not reach the function by that name; spell it in ASCII letters")
    block: dict[str, Any] = {"variables": variables, "angles": angles, "free": free, "period": period, "time": time}
    block["conserved"] = conserved
    block |= {"parameters": parameters, "start": start, "name": name or getattr(f, "__name__", "the system")}
    with Document(Path("define_system"), {}).locating():
        keys = validate(SystemSpec, block).model_dump(exclude_none=True)
        return system_of(define(kind=kind, continued=continued, supplied=Supplied(f, jacobian, density), **keys))


def field_lines(
    field: Callable[[Array, dict[str, float]], Any],
    periods: int = 1,
    gradient: Callable[[Array, dict[str, float]], Any] | None = None,
    parameters: Mapping[str, float | str] | None = None,
    *,
    continued: str = "eps",
    name: str = "field lines",
) -> System:
    """The lines of a magnetic field with this many periods round the z axis, as a flow in R and Z, forced in phi.

    `field(points, parameters)` takes Cartesian points (m, 3) to B (m, 3), and `gradient` to ∂B_j/∂x_i as (m, i, j).
    """
    if not (callable(field) and (gradient is None or callable(gradient))):
        raise InputError("field and gradient must be functions of (points, parameters)")
    if not (isinstance(periods, Integral) and periods >= 1):
        raise InputError(f"periods must be a whole number from 1, not {excerpt(periods)}")
    lines, time = FieldLines(field, gradient), {"phi": math.tau / periods}
    return define_system(
        lines.rates, ["R", "Z"], kind="flow", parameters=parameters, time=time, density=lines.density,
        jacobian=lines.jacobian if gradient else None, continued=continued, name=name,
    )  # fmt: skip


def continue_torus(
    system: System,
    omega: float | Sequence[float] | Torus | Mapping[str, float],
    *,
    start: float | None = None,
    stop: float | None = None,
    include: Iterable[float] = (),
    step: float | None = None,
    direction: Literal["up", "down"] | None = None,
    n_max: int | None = None,
    tolerance: float = 1e-12,
    method: Literal["adaptive", "paper"] = "adaptive",
) -> Iterator[Torus]:
    """Yield verified tori from `start` to `stop`, or for as long as the grid allows. No file is written.

    In place of ω, a torus of the system or a point may be given to start from.
    """
    schedule = {"start": start, "stop": stop, "include": include, "step": step, "direction": direction}
    return tori_of(_problem("continue_torus", system, omega, schedule, n_max, tolerance, method=method))


def torus_through(
    system: System,
    point: Mapping[str, float],
    *,
    eps: float | None = None,
    n_max: int | None = None,
    tolerance: float = 1e-12,
) -> Torus:
    """The torus through a point, at `eps` or else at the continued parameter's value under `parameters`.

    The point may also give values of the free parameters. If its orbit fills no torus, an InputError says what it does.
    """
    if not isinstance(point, Mapping):
        raise InputError(f"the point must map the names {', '.join(system.definition.variables)} to values")
    return solve_first_torus(
        _problem("torus_through", system, point, {"start": eps}, n_max, tolerance, stays=True)
    ).torus


def scan(
    system: System,
    lines: Mapping[str, Any],
    base: Mapping[str, float] | None = None,
    eps: float | None = None,
    until: str | list[str] | None = None,
    length: int | None = None,
) -> dict[str, Any]:
    """What `vptori scan` does. `lines` gives the values of one or two variables or parameters, and `base` the rest.

    The result has an array for each of the JSON's names, with NaN for null. `point` has one for each variable.
    """
    problem = _survey("scan", system, base, eps)
    definition, axes = problem.definition, []
    for name, values in _numbers(lines, "a list of values").items():
        axes.append(Axis(varied_name(name, definition), values))
    if len(axes) > 2:
        raise InputError("lines may have one name, or two for a plane")
    texts = list(until) if isinstance(until, list | tuple) else [] if until is None else [until]
    if not (all(isinstance(text, str) for text in texts) and isinstance(length, Real | None)):
        raise InputError("until must be a text such as 'abs(z) > 1', or a list of them, and length a number")
    conditions = read_conditions(texts, definition)
    check_count(math.prod(len(axis.values) for axis in axes))
    check_eps(eps, [axis.name for axis in axes], definition)
    check_length(length := length and int(length), bool(conditions))
    return run_scan(problem, axes, eps, length, conditions).columns()


def edge(
    system: System,
    line: Mapping[str, Sequence[float]],
    base: Mapping[str, float] | None = None,
    eps: float | None = None,
    *,
    n_max: int | None = None,
    tolerance: float = 1e-12,
) -> Edge:
    """What `vptori edge` does. `line` gives the two ends of a variable, and `base` the values of the rest.

    Where no barrier is found, the result's `torus` is None and its `reason` says why.
    """
    problem = _survey("edge", system, base, eps, grid={"n_max": n_max}, solver={"tolerance": tolerance})
    ends = {varied_name(name, problem.definition): values for name, values in _numbers(line, "its two ends").items()}
    if any(len(values) != 2 for values in ends.values()):
        raise InputError(f"line must map a variable to its two ends, not {excerpt(line)}")
    check_eps(eps, (), problem.definition)
    return find_edge(problem, ends, eps)


def _survey(caller: str, system: System, base: Mapping[str, float] | None, eps: float | None, **more: Any) -> Problem:
    """The problem for orbits round a point."""
    if not (isinstance(system, System) and isinstance(base, Mapping | None) and isinstance(eps, Real | None)):
        raise InputError(f"{caller} takes a system, a line, then a point that maps names to values, and a number")
    spec = {"through": dict(base) if base else None, **more}
    return resolve(Document(Path(caller), spec), system.definition, survey=True, eps=eps)


def _numbers(lines: Any, what: str) -> dict[str, list[float]]:
    with suppress(TypeError, ValueError, AttributeError):
        found = {str(name): [float(value) for value in values] for name, values in lines.items()}
        if found and all(values and all(map(math.isfinite, values)) for values in found.values()):
            return found
    raise InputError(f"a line must map a name to {what}, all finite, not {excerpt(lines)}")


def run_system(
    system: System,
    omega: float | Sequence[float] | Torus | Mapping[str, float],
    output: str | os.PathLike[str],
    *,
    start: float | None = None,
    stop: float | None = None,
    include: Iterable[float] = (),
    step: float | None = None,
    direction: Literal["up", "down"] | None = None,
    n_max: int | None = None,
    tolerance: float = 1e-12,
    method: Literal["adaptive", "paper"] = "adaptive",
    keep: Any = "all",
    force: bool = False,
) -> Run:
    """`continue_torus`, with each torus saved in a run file. The same call again resumes or extends the run."""
    schedule = {"start": start, "stop": stop, "include": include, "step": step, "direction": direction}
    problem = _problem("run_system", system, omega, schedule, n_max, tolerance, method=method, keep=keep)
    return run_problem(problem, Path(os.path.expanduser(output)), force).run


def _problem(
    caller: str, system: System, first: Any, schedule: dict[str, Any], n_max: int | None, tolerance: float,
    stays: bool = False, **more: Any,
) -> Problem:  # fmt: skip
    """The arguments, checked as a spec is. `first` is ω, a point or a torus. One that `stays` has only that torus."""
    definition, guess = system.definition, first.copy() if isinstance(first, Torus) else None
    if isinstance(schedule.get("include"), Iterable):
        schedule["include"] = list(schedule["include"])
    spec = {"epsilon": schedule, "grid": {"n_max": n_max}, "solver": {"tolerance": tolerance}, **more}
    if guess:
        if set(guess.parameters) != set(definition.parameter_names) or schedule["start"] not in (None, guess.eps):
            raise InputError("the torus to start from must be one of this system, and `start` must be its eps")
        if levels := {name: guess.parameters[name] for name in definition.open_levels}:
            definition = with_values(definition, levels)
        schedule["start"], first = guess.eps, definition.to_spec_omega(guess.omega.tolist())
    elif schedule["start"] is None and system.is_compiled and not isinstance(first, Mapping):
        schedule["start"] = None if definition.continued in definition.levels else 0.0
    if isinstance(first, Mapping):
        spec["through"] = dict(first)
    else:
        spec["omega"] = {"value": _frequencies(first)}
    problem = replace(resolve(Document(Path(caller), spec), definition, stays=stays), guess=guess)
    memory.check_fits(problem)
    return problem


def _frequencies(omega: Any) -> list[float]:
    try:
        return [float(value) for value in omega] if isinstance(omega, Iterable) else [float(omega)]
    except (TypeError, ValueError):
        hint = f"; for a Farey path, pass farey({omega!r})" if isinstance(omega, str) else ""
        raise InputError(f"omega must be a number, numbers, a point or a torus, not {excerpt(omega)}{hint}") from None


def run_spec(
    spec: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    settings: Iterable[str] = (),
    force: bool = False,
) -> Run:
    """What `vptori continue` does: compute or resume the run of a spec file. `settings` are KEY=VALUE texts."""
    problem = resolve(read_spec(Path(spec), settings))
    return run_problem(problem, problem.output_path(Path(output) if output else None), force).run


def fit_epscr(
    run: Run, *, up_to: float | None = None, method: Literal["combined", "three-point"] = "combined"
) -> Estimate:
    """Estimate ε_cr. Where there is no estimate, `eps_cr` is None and `reason` says why. The file is not changed."""
    return estimate_run(run, method, up_to)


def bracket(
    run: Run, width: float = 1e-3, *, system: System | None = None, max_seconds: float = MAX_SECONDS
) -> Bracket:
    """What `vptori bracket` does. Where there is no bracket, `exists` is None and `reason` says why.

    It is saved in the run's file; open that again for `fit_epscr` to use it. The run of a Python function needs its
    `system`, unless `run_system` has just returned it, and is bracketed only if that should take under `max_seconds`.
    """
    return bracket_run(run, width, system=system, max_seconds=max_seconds)
