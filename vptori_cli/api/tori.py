"""Computing tori, in memory or in a run file."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from vptori_cli.api.arguments import (
    SystemLike,
    TorusLike,
    definition_of,
    document_of,
    survey_problem,
    torus_problem,
    whole_number,
)
from vptori_cli.api.progress import monitored, monitored_items
from vptori_cli.core.errors import InputError
from vptori_cli.core.monitor import announce, checkpoint, keeping
from vptori_cli.core.output import path_of
from vptori_cli.runs.spec.problem import Problem, resolve
from vptori_cli.systems.freeing import free_parameter_choices
from vptori_cli.systems.reduction import missing_free_count

if TYPE_CHECKING:
    from vptori_cli.api.results.tori import Run, Sweep, Torus


def continue_torus(
    system: SystemLike,
    omega: TorusLike,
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
    system : System, str or path-like
        The map or flow, or the spec that holds it.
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
    problem = _problem("continue_torus", system, omega, schedule, n_max, tolerance, method=method)

    from vptori_cli.api.results.tori import Torus
    from vptori_cli.runs.lifecycle.tori import tori_of

    tori = (Torus._in(problem.definition, torus) for torus in tori_of(problem))
    return monitored_items("continue_torus", tori, max_seconds, progress)


def torus_through(
    system: SystemLike,
    point: Mapping[str, float],
    *,
    eps: float | None = None,
    n_max: int | None = None,
    tolerance: float | None = None,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Torus:
    """Compute the invariant torus that passes through a point. The system needs no free parameter for this.

    Parameters
    ----------
    system : System, str or path-like
        The map or flow, or the spec that holds it.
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
    NotFoundError
        If the orbit of the point does not fill a torus. The message says what the orbit does instead.

    Examples
    --------
    >>> from vptori_cli import load_system
    >>> torus = torus_through(load_system("chirikov"), {"x": 0.0, "z": 0.618}, eps=0.1)
    >>> round(float(torus.omega[0]), 1)
    0.6
    """
    from vptori_cli.api.results.tori import Torus
    from vptori_cli.tori.start.first_torus import solve_first_torus
    from vptori_cli.tori.start.parameters import orbit_parameters
    from vptori_cli.tori.start.solver import system_of

    if not isinstance(point, Mapping):
        names = ", ".join(definition_of("torus_through", system).variables)
        raise InputError(f"the point must map the names {names} to values")
    survey = survey_problem("torus_through", system, point, eps)
    choices = []
    if missing_free_count(survey.definition) == 1:
        # One torus holds no ω fixed, so a fixed parameter can stand in for the free one.
        choices = list(free_parameter_choices(survey.definition, orbit_parameters(survey, eps)))
    failures = []
    with monitored("torus_through", max_seconds, progress):
        for definition in choices or [survey.definition]:
            freed = system if definition is survey.definition else system_of(definition)
            problem = _problem("torus_through", freed, point, {"start": eps}, n_max, tolerance, single_torus=True)
            try:
                return Torus._in(problem.definition, solve_first_torus(problem).torus)
            except InputError as failure:
                failures.append(failure)
    raise failures[0]


def run_system(
    system: SystemLike,
    omega: TorusLike,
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
    problem = _problem("run_system", system, omega, schedule, n_max, tolerance, method=method, keep=keep)
    with monitored("run_system", max_seconds, progress):
        return _run(problem, path_of(output), force)


def run_spec(
    spec: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    settings: Iterable[str] = (),
    farey: str | None = None,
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
    farey : str, optional
        A Farey path that replaces the spec's ω. It becomes part of the default name of the file.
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
    problem = resolve(document_of(spec, settings, farey))
    path = problem.output_path(path_of(output) if output else None, by_path=farey is not None)
    with monitored("run_spec", max_seconds, progress):
        return _run(problem, path, force)


def sweep(
    spec: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    settings: Iterable[str] = (),
    jobs: int | None = None,
    threads: int = 1,
    scheduler: str | None = None,
    dry_run: bool = False,
    force: bool = False,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Sweep:
    """Run the cases of a spec's block `sweep`, as `vptori sweep` does. Finished cases are skipped.

    Parameters
    ----------
    spec : str or path-like
        The YAML spec.
    output : str or path-like, optional
        The folder for the run files and summary.csv. The default is runs/<name of the spec>.
    settings, force : optional
        As for `run_spec`.
    jobs : int, optional
        The number of cases to run at once. By default, as many as cores and memory allow.
    threads : int, optional
        The number of threads for each case.
    scheduler : str, optional
        The address of a Dask scheduler, on whose cluster the cases run.
    dry_run : bool, optional
        Whether only to check and list the cases.
    max_seconds, progress : optional
        As for `continue_torus`. The time is tested whenever a case ends.

    Returns
    -------
    Sweep
        A case that fails does not stop the others. Its row says why it failed.

    Examples
    --------
    >>> _ = Path("paths.yaml").write_text("{map: {name: standard-vp}, sweep: {omega.farey: [ll, llrl]}}")
    >>> [case["status"] for case in sweep("paths.yaml", dry_run=True).to_dict()["cases"]]
    ['pending', 'pending']
    """
    from vptori_cli.runs.spec import sweep as sweep_spec

    cases = sweep_spec.Sweep.of(document_of(spec, settings))
    jobs = None if jobs is None else whole_number("jobs", jobs, 1, 10**9)
    threads = whole_number("threads", threads, 1, 1024)

    from vptori_cli.api.results.tori import Sweep
    from vptori_cli.runs.store.tables import SUMMARY
    from vptori_cli.runs.sweeps.sweep import default_folder, run_sweep, take_inventory

    folder = path_of(output or default_folder(cases))

    def result() -> Sweep:
        columns = inventory.columns
        rows = [{key: row.get(key) for key in columns} for row in inventory.rows]
        return Sweep(folder / SUMMARY, rows, tuple(cases.axes), sum(not row.get("ok", True) for row in inventory.rows))

    def on_case_ended(row: dict[str, Any]) -> None:
        announce(row)
        checkpoint(lambda: f"running {total:,} cases, of which {total - len(inventory.pending):,} have ended")

    with monitored("sweep", max_seconds, progress):
        checkpoint("checking the cases")
        inventory = take_inventory(cases, folder, force, local=not scheduler)
        announce(inventory)
        total = len(inventory.pending)
        with keeping(lambda _: result()):
            if not dry_run:
                checkpoint(f"running {total:,} cases")
                run_sweep(inventory, jobs, threads, scheduler, force, on_case_ended)
    return result()


def _problem(
    caller: str,
    system: SystemLike,
    omega: TorusLike,
    schedule: dict[str, Any],
    n_max: int | None,
    tolerance: float | None,
    **other_keys: Any,
) -> Problem:
    """Resolve the arguments that the functions share, and check that the largest grid fits in memory."""
    from vptori_cli.tori.start.solver import check_fits

    blocks = {"grid": {"n_max": n_max}, "solver": {"tolerance": tolerance}, **other_keys}
    problem = torus_problem(caller, system, omega, schedule, **blocks)
    check_fits(problem)
    return problem


def _run(problem: Problem, path: Path, force: bool) -> Run:
    from vptori_cli.api.results.tori import Run
    from vptori_cli.runs.lifecycle.compute import run_problem

    announce(problem)
    result = run_problem(problem, path, force)
    return Run._of(result.run, solve_seconds=result.solve_seconds)
