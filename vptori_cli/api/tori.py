"""Computing tori, in memory or in a run file."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from vptori_cli.api.exploring import survey_problem
from vptori_cli.api.progress import monitored, monitored_items
from vptori_cli.core.errors import InputError, excerpt
from vptori_cli.fourier.torus import Torus
from vptori_cli.run.compute import run_problem
from vptori_cli.run.tori import tori_of
from vptori_cli.spec.document import Document
from vptori_cli.spec.problem import Problem, read_spec, resolve
from vptori_cli.start import memory
from vptori_cli.start.first_torus import solve_first_torus
from vptori_cli.start.parameters import orbit_parameters
from vptori_cli.start.solver import system_of
from vptori_cli.store.run import Run
from vptori_cli.systems.define import with_values
from vptori_cli.systems.freeing import free_parameter_choices
from vptori_cli.systems.reduction import missing_free_count
from vptori_cli.systems.system import System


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
    tolerance: float | None = None,
    method: Literal["adaptive", "paper"] = "adaptive",
    max_seconds: float | None = None,
    progress: bool = True,
) -> Iterator[Torus]:
    """Continue an invariant torus in ε at a fixed rotation vector. No file is written.

    Parameters
    ----------
    system : System
        The map or flow.
    omega : float, sequence of float, mapping or Torus
        The rotation vector. Alternatively, a point on the first torus as {name: value}, or the first torus itself.
    start : float, optional
        The initial ε. For a system of formulas with a given ω, the default is 0. Otherwise the default is the value
        of the continued parameter in the system or in the given torus.
    stop : float, optional
        The final ε. By default, the continuation goes as far as the largest grid allows.
    include : iterable of float, optional
        Values of ε at which a torus must be computed.
    step : float, optional
        A fixed spacing in ε of the yielded tori. By default the steps are adaptive.
    direction : {"up", "down"}, optional
        Whether ε increases or decreases.
    n_max : int, optional
        The size of the largest grid, as the key `grid.n_max` of a spec.
    tolerance : float, optional
        The largest acceptable RMS residual of the invariance equation, in scaled variables. The default is 1e-12.
    method : {"adaptive", "paper"}, optional
        The control of the step and the grid, as the key `method` of a spec.
    max_seconds : float, optional
        A limit on the time, after which a `TimeLimitError` is raised.
    progress : bool, optional
        Whether a call that takes longer than 5 s prints its progress on standard error.

    Returns
    -------
    iterator of Torus
        Each verified torus, starting with the first. If the tori end before `stop` for any reason other than the
        size of the grid, a warning is logged.

    Examples
    --------
    >>> from vptori_cli import load_system
    >>> tori = continue_torus(load_system("chirikov"), (5**0.5 - 1) / 2, stop=0.5, step=0.25)
    >>> [torus.eps for torus in tori]
    [0.0, 0.25, 0.5]
    """
    schedule = {"start": start, "stop": stop, "include": include, "step": step, "direction": direction}
    problem = torus_problem("continue_torus", system, omega, schedule, n_max, tolerance, method=method)
    return monitored_items("continue_torus", tori_of(problem), max_seconds, progress)


def torus_through(
    system: System,
    point: Mapping[str, float],
    *,
    eps: float | None = None,
    n_max: int | None = None,
    tolerance: float | None = None,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Torus:
    """Compute the invariant torus that passes through a point.

    Parameters
    ----------
    system : System
        The map or flow.
    point : mapping
        The value of each state variable. It may also give values of the free parameters.
    eps : float, optional
        The value of the continued parameter. The default is its value in the system.
    n_max, tolerance, max_seconds, progress : optional
        As for `continue_torus`. If no tolerance is given and a Python function is not smooth enough for 1e-12, the best
        torus is returned, and a warning gives its residual.

    Returns
    -------
    Torus
        The torus. Its `omega` is the rotation vector of the orbit of the point.

    Raises
    ------
    InputError
        If the orbit of the point does not fill a torus. The message says what the orbit does instead.

    Examples
    --------
    >>> from vptori_cli import load_system
    >>> torus = torus_through(load_system("chirikov"), {"x": 0.0, "z": 0.618}, eps=0.1)
    >>> round(float(torus.omega[0]), 1)
    0.6
    """
    if not isinstance(point, Mapping):
        raise InputError(f"the point must map the names {', '.join(system.definition.variables)} to values")
    choices = [system]
    if missing_free_count(system.definition) == 1:
        # One torus holds no ω fixed, so a fixed parameter can stand in for the free one.
        values = orbit_parameters(survey_problem("torus_through", system, point, eps), eps)
        choices = [system_of(choice) for choice in free_parameter_choices(system.definition, values)] or choices
    errors = []
    with monitored("torus_through", max_seconds, progress):
        for choice in choices:
            problem = torus_problem("torus_through", choice, point, {"start": eps}, n_max, tolerance, single_torus=True)
            try:
                return solve_first_torus(problem).torus
            except InputError as error:
                errors.append(error)
    raise errors[0]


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
    tolerance: float | None = None,
    method: Literal["adaptive", "paper"] = "adaptive",
    keep: Any = "all",
    force: bool = False,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Run:
    """Continue a torus as `continue_torus` does, and save each torus in a run file.

    Repeating the call resumes an interrupted run. A call with a later `stop` or a larger `n_max` extends the run.

    Parameters
    ----------
    system, omega
        As for `continue_torus`.
    output : str or path-like
        The run file.
    start, stop, include, step, direction, n_max, tolerance, method, max_seconds, progress : optional
        As for `continue_torus`.
    keep : optional
        Which tori keep their Fourier coefficients, as the key `keep` of a spec.
    force : bool, optional
        Whether to discard an existing file and start again.

    Returns
    -------
    Run
        The saved run.

    Examples
    --------
    >>> from vptori_cli import load_system
    >>> run = run_system(load_system("chirikov"), (5**0.5 - 1) / 2, "golden.h5", stop=0.3)
    >>> print(run.status)
    complete
    """
    schedule = {"start": start, "stop": stop, "include": include, "step": step, "direction": direction}
    problem = torus_problem("run_system", system, omega, schedule, n_max, tolerance, method=method, keep=keep)
    with monitored("run_system", max_seconds, progress):
        return run_problem(problem, Path(os.path.expanduser(output)), force).run


def run_spec(
    spec: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    settings: Iterable[str] = (),
    force: bool = False,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Run:
    """Compute or resume the run of a spec file, as `vptori continue` does.

    Parameters
    ----------
    spec : str or path-like
        The YAML spec.
    output : str or path-like, optional
        The run file. The default is the spec's `output`, or else runs/<name of the spec>.h5.
    settings : iterable of str, optional
        Changes to the spec, each written as "KEY=VALUE".
    force : bool, optional
        Whether to discard an existing file and start again.
    max_seconds, progress : optional
        As for `continue_torus`.

    Returns
    -------
    Run
        The saved run.

    Examples
    --------
    >>> _ = Path("golden.yaml").write_text("{map: {name: chirikov}, omega: {value: (sqrt(5)-1)/2}}")
    >>> run_spec("golden.yaml", settings=["epsilon.stop=0.3"]).entries[-1].eps
    0.3
    """
    problem = resolve(read_spec(Path(spec), settings))
    with monitored("run_spec", max_seconds, progress):
        return run_problem(problem, problem.output_path(Path(output) if output else None), force).run


def torus_problem(
    caller: str,
    system: System,
    omega: Any,
    schedule: dict[str, Any],
    n_max: int | None,
    tolerance: float | None,
    single_torus: bool = False,
    **other_keys: Any,
) -> Problem:
    """Write the arguments as a spec, and resolve that spec. Error messages name `caller` in place of a file.

    `omega` is a rotation vector, a point or a torus. `schedule` is the spec's block `epsilon`. If `single_torus` is
    set, only the first torus is wanted, so the system need not depend on ε.
    """
    definition = system.definition
    guess = omega.copy() if isinstance(omega, Torus) else None
    if isinstance(schedule.get("include"), Iterable):
        schedule["include"] = list(schedule["include"])
    if guess:
        if set(guess.parameters) != set(definition.parameter_names) or schedule["start"] not in (None, guess.eps):
            raise InputError("the torus to start from must belong to this system, and `start` must be its eps")
        levels = {name: guess.parameters[name] for name in definition.open_levels}
        if levels:
            definition = with_values(definition, levels)
        schedule["start"] = guess.eps
        omega = definition.to_spec_omega(guess.omega.tolist())
    elif schedule["start"] is None and system.is_safe_anywhere and not isinstance(omega, Mapping):
        schedule["start"] = None if definition.continued in definition.levels else 0.0

    spec = {"epsilon": schedule, "grid": {"n_max": n_max}, "solver": {"tolerance": tolerance}, **other_keys}
    if isinstance(omega, Mapping):
        spec["through"] = dict(omega)
    else:
        spec["omega"] = {"value": _frequencies(omega)}
    problem = replace(resolve(Document(Path(caller), spec), definition, single_torus=single_torus), guess=guess)
    memory.check_fits(problem)
    return problem


def _frequencies(omega: Any) -> list[float]:
    """Convert a number or a sequence of numbers to a list of floats."""
    try:
        return [float(value) for value in omega] if isinstance(omega, Iterable) else [float(omega)]
    except (TypeError, ValueError):
        hint = f"; for a Farey path, pass farey({omega!r})" if isinstance(omega, str) else ""
        raise InputError(f"omega must be a number, numbers, a point or a torus, not {excerpt(omega)}{hint}") from None
