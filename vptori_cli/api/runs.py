"""Using saved runs."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal

from vptori_cli.api.arguments import RunLike, check_number, run_of, whole_number
from vptori_cli.api.progress import monitored
from vptori_cli.api.results.tori import Analysis, Export, Run, Torus
from vptori_cli.core.errors import InputError
from vptori_cli.core.monitor import announce
from vptori_cli.core.output import output_file, path_of
from vptori_cli.runs.store import run as stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The largest number of rows in an exported CSV file.
_MAX_ROWS = 2**24


def open_run(path: str | os.PathLike[str]) -> Run:
    """Open a run file. The run may be unfinished, and another process may be writing it.

    Parameters
    ----------
    path : str or path-like
        The run file.

    Returns
    -------
    Run
        The run as it is at this moment.

    Raises
    ------
    InputError
        If the file is missing, is damaged or is not a run. The message gives the reason.

    Examples
    --------
    >>> from vptori_cli import load_system, open_run, run_system
    >>> _ = run_system(load_system("chirikov"), (5**0.5 - 1) / 2, "golden.h5", stop=0.3)
    >>> open_run("golden.h5").entries[-1].eps
    0.3
    """
    return Run._of(stored.open_run(path_of(path)))


def torus_at(run: RunLike, eps: float | None = None) -> Torus:
    """Return the torus of a run at one value of ε. Between stored tori, it is computed by Newton's method.

    Parameters
    ----------
    run : Run or path-like
        The saved run. Its file is not changed.
    eps : float, optional
        A value of the continued parameter within the range of the run. The default is the value of the last torus.

    Returns
    -------
    Torus
        The torus, in the user's variables.

    Examples
    --------
    >>> from vptori_cli import load_system, run_system, torus_at
    >>> run = run_system(load_system("chirikov"), (5**0.5 - 1) / 2, "golden.h5", stop=0.3)
    >>> torus_at(run, 0.25).eps
    0.25
    """
    from vptori_cli.runs.lifecycle.select import select_torus

    run = run_of(run)
    check_number("eps", eps, optional=True)
    return Torus._in(run.problem.definition, select_torus(run, eps).torus)


def analyze(
    run: RunLike,
    eps: float | None = None,
    *,
    verify: bool = False,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Analysis:
    """List the tori of a run and analyze one of them, as `vptori analyze` does.

    Parameters
    ----------
    run : Run or path-like
        The run.
    eps : float, optional
        The value of ε of the torus, as for `torus_at`.
    verify : bool, optional
        Whether to check the torus independently, at random points and along an orbit.
    max_seconds, progress : optional
        As for `continue_torus`.

    Returns
    -------
    Analysis

    Examples
    --------
    >>> from vptori_cli import load_system, run_system
    >>> run = run_system(load_system("chirikov"), (5**0.5 - 1) / 2, "golden.h5", stop=0.3)
    >>> analyze(run, 0.2)["residual"] < 1e-12
    True
    """
    from vptori_cli.runs.lifecycle.report import report

    run = run_of(run)
    check_number("eps", eps, optional=True)
    with monitored("analyze", max_seconds, progress):
        announce(run.problem)
        result = Analysis(report(run, eps, verify))
    result._scene = run
    result._continued = run.problem.definition.continued
    return result


def export(
    run: RunLike,
    output: str | os.PathLike[str],
    eps: float | None = None,
    *,
    samples: int | None = None,
    mpol: int | None = None,
    ntor: int | None = None,
) -> Export:
    """Write one torus of a run for use in other programs, as `vptori export` does.

    Parameters
    ----------
    run : Run or path-like
        The run.
    output : str or path-like
        An .npz file for the Fourier series, or a .csv file for θ, the point k(θ) and the stretch S(θ) on a grid. For a
        magnetic field, a name that begins with "input." gives a VMEC input file, as `write_vmec_boundary` does.
    eps : float, optional
        The value of ε of the torus, as for `torus_at`.
    mpol, ntor : int, optional
        The numbers of modes of a VMEC file. The default is 12 for each.
    samples : int, optional
        The number of points along each angle, for a .csv file.

    Returns
    -------
    Export

    Examples
    --------
    >>> from vptori_cli import load_system, run_system
    >>> run = run_system(load_system("chirikov"), (5**0.5 - 1) / 2, "golden.h5", stop=0.3)
    >>> export(run, "circle.csv", samples=100).eps
    0.3
    """
    from vptori_cli.runs.store.export import write_csv, write_npz

    path = path_of(output)
    is_vmec = path.name.startswith("input.") and path.suffix.lower() not in (".npz", ".csv")
    modes = {name: count for name, count in (("mpol", mpol), ("ntor", ntor)) if count is not None}
    if modes and not is_vmec:
        raise InputError("mpol and ntor are for a VMEC file, whose name must begin with `input.`")
    path = output_file(path, (path.suffix.lower(),) if is_vmec else (".npz", ".csv"))
    run = run_of(run)
    announce(run.problem)
    definition = run.problem.definition
    if is_vmec and not definition.magnetic:
        raise InputError(f"a VMEC file needs a magnetic field, and {definition.name} is not one; use .npz or .csv")
    if samples is not None:
        samples = whole_number("samples", samples, 2, 10**15)
        if samples**definition.dimension > _MAX_ROWS:
            raise InputError(f"--samples {samples} makes more than {_MAX_ROWS:,} rows; export to .npz instead")
    torus = torus_at(run, eps)
    if is_vmec:
        from vptori_cli.api.stellarators import write_vmec_boundary
        from vptori_cli.tori.start.solver import system_of

        boundary = write_vmec_boundary(system_of(definition), torus, path, **modes)
        return Export(path, torus.eps, len(boundary.m), boundary)
    if path.suffix.lower() == ".npz":
        write_npz(path, torus, definition.variables)
    else:
        write_csv(path, torus, definition.variables, samples)
    return Export(path, torus.eps, len(torus.modes))


def plot(
    kind: str,
    run: RunLike | Iterable[RunLike],
    eps: float | None = None,
    *,
    method: Literal["combined", "three-point"] = "combined",
    against: str | None = None,
    ax: Any = None,
    xlim: tuple[float, float] | None = None,
    ylim: tuple[float, float] | None = None,
    view: tuple[float, float] | None = None,
) -> Figure:
    """Draw a figure from saved runs, as `vptori plot` does.

    Parameters
    ----------
    kind : str
        "torus", "stretch", "spectrum", "orbits", "section", "residues", "convergence", "pole" or "critical".
    run : Run, path-like, or a list of them
        The last three kinds take several runs, and "critical" takes the folder of a sweep too.
    eps : float, optional
        The value of ε of the torus, as for `torus_at`.
    method : {"combined", "three-point"}, optional
        How ε_cr is estimated, for "pole" and "critical".
    against : str, optional
        The horizontal axis of "critical": a swept key, or "omega".
    ax : Axes, or a list of Axes, optional
        Your own axes to draw in, one for each panel. A surface needs axes with `projection="3d"`.
    xlim, ylim : pair of float, optional
        The limits of the axes.
    view : pair of float, optional
        The elevation and the azimuth, in degrees, from which a three-dimensional figure is seen.

    Returns
    -------
    Figure
        The Matplotlib figure. A notebook shows it, and its `savefig` writes it.

    Examples
    --------
    >>> from vptori_cli import load_system, run_system
    >>> run = run_system(load_system("chirikov"), (5**0.5 - 1) / 2, "golden.h5", stop=0.3)
    >>> plot("torus", run, ylim=(0.5, 0.7)).savefig("circle.pdf")
    """
    from vptori_cli.plots.canvas import Frame, drawn
    from vptori_cli.plots.critical import critical_plot
    from vptori_cli.plots.figures import check_kind, figure_of_runs

    check_kind(kind)
    frame = Frame.read(ax, xlim, ylim, view)
    check_number("eps", eps, optional=True)
    given: list[Any] = list(run) if isinstance(run, Iterable) and not isinstance(run, str) else [run]
    if not given:
        raise InputError("there is no run to draw")
    if kind == "critical":
        paths = [each.path if isinstance(each, stored.Run) else path_of(each) for each in given]
        return drawn(lambda: critical_plot(paths, against, method), frame)
    return drawn(lambda: figure_of_runs(kind, [run_of(each) for each in given], eps, method), frame)
