"""The figures of `vptori plot` that take runs, by the name of the figure."""

from __future__ import annotations

from collections.abc import Callable

from matplotlib.figure import Figure

from vptori_cli.plots.convergence import convergence_plot
from vptori_cli.plots.orbits import orbits_plot
from vptori_cli.plots.pole import pole_plot
from vptori_cli.plots.section import section_plot
from vptori_cli.plots.spectrum import spectrum_plot
from vptori_cli.plots.stretch import stretch_plot
from vptori_cli.plots.torus import torus_plot
from vptori_cli.run.select import Selection
from vptori_cli.store.run import Run

OF_ONE_TORUS: dict[str, Callable[[Run, Selection], Figure]] = {
    "torus": torus_plot,
    "stretch": stretch_plot,
    "spectrum": spectrum_plot,
    "orbits": orbits_plot,
    "section": section_plot,
}
OF_SEVERAL_RUNS = {"convergence": convergence_plot, "pole": pole_plot}
