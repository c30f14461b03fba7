"""The figure `residues`: the residues that a bracket's search computed, against the period."""

from __future__ import annotations

import math

from matplotlib.figure import Figure

from vptori_cli.breakup.greene.criterion import CRITERION, ResidueOutcome
from vptori_cli.core.errors import InputError
from vptori_cli.plots.canvas import COLOURS, canvas, symbol
from vptori_cli.start.solver import system_of
from vptori_cli.store.run import Run

_COLOURS = {ResidueOutcome.EXISTS: COLOURS[0], ResidueOutcome.LOST: COLOURS[1], ResidueOutcome.UNDECIDED: "0.5"}


def residues_plot(run: Run) -> Figure:
    """Draw |R| with its error for each tested ε. The two ends of the bracket are drawn boldly.

    Parameters
    ----------
    run : Run
        A saved run whose bracket was sought by residues.

    Returns
    -------
    Figure
    """
    bracket = run.header.bracket
    if not (bracket and any(test.sound_residues for test in bracket.residues)):
        if system_of(run.problem.definition).frequency_ratio_count != 1:
            raise InputError(
                f"{run.path} holds no residues, because they bracket only a circle of a map or a 2-torus of a flow"
            )
        raise InputError(f"{run.path} holds no residues; compute them with `vptori bracket --method residues`")
    definition = run.problem.definition
    figure, axes = canvas(f"{definition.name}: Greene's residues", xlabel="period", ylabel="|R|")
    axes.set(xscale="log", yscale="log")
    axes.axhline(CRITERION.critical_residue, color="black", linewidth=0.6, linestyle=":")
    for test in bracket.residues:
        residues = [each for each in test.sound_residues if 0 < each.size < math.inf]
        is_end = test.eps in (bracket.exists, bracket.lost)
        axes.errorbar(
            [each.period for each in residues],
            [each.size for each in residues],
            [each.error for each in residues],
            color=_COLOURS[test.outcome],
            marker="o" if is_end else None,
            markersize=4,
            linewidth=1.5 if is_end else 0.5,
            label=f"{symbol(definition.continued)} = {test.eps:.9g}: {test.outcome}" if is_end else None,
        )
    axes.set_ylim(1e-4, 1e3)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False)
    return figure
