"""The figures of saved runs, by name."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from matplotlib.figure import Figure

from vptori_cli.core.errors import InputError, excerpt, suggestion
from vptori_cli.plots.convergence import convergence_plot
from vptori_cli.plots.orbits import orbits_plot
from vptori_cli.plots.pole import pole_plot
from vptori_cli.plots.residues import bracket_figure
from vptori_cli.plots.section import section_plot
from vptori_cli.plots.spectrum import spectrum_plot
from vptori_cli.plots.stretch import stretch_plot
from vptori_cli.plots.torus import torus_plot
from vptori_cli.runs.lifecycle.select import Selection, select_torus
from vptori_cli.runs.store.run import Run

OF_ONE_TORUS: dict[str, Callable[[Run, Selection], Figure]] = {
    "torus": torus_plot,
    "stretch": stretch_plot,
    "spectrum": spectrum_plot,
    "orbits": orbits_plot,
    "section": section_plot,
}
OF_SEVERAL_RUNS = {"convergence": convergence_plot, "pole": pole_plot}


def check_kind(kind: object) -> None:
    """Raise InputError unless a figure has this name."""
    known = [*OF_ONE_TORUS, *OF_SEVERAL_RUNS, "residues", "critical"]
    if not isinstance(kind, str) or kind not in known:
        raise InputError(f"there is no kind of figure {excerpt(kind)}{suggestion(str(kind), known)}")


def figure_of_runs(kind: str, runs: Sequence[Run], eps: float | None = None, method: str = "combined") -> Figure:
    """Draw any figure of `vptori plot` but `critical`, which reads the summaries of sweeps too."""
    if kind in OF_SEVERAL_RUNS:
        return OF_SEVERAL_RUNS[kind](runs, eps, method)
    if len(runs) > 1:
        raise InputError(f"`plot {kind}` draws one run, not {len(runs)}")
    (run,) = runs
    if kind == "residues":
        if eps is not None:
            raise InputError("`plot residues` draws every value of ε that was tested; leave out --eps")
        return bracket_figure(run, run.header.bracket)
    distance = run.problem.schedule.distance
    if (
        kind == "section"
        and eps is not None
        and distance(eps) > distance(run.entries[-1].eps)
        and run.find(eps) is None
    ):
        return section_plot(run, select_torus(run), eps_beyond=eps)
    return OF_ONE_TORUS[kind](run, select_torus(run, eps))
