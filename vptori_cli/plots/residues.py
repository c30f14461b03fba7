"""The evidence of Greene's criterion against the period: the residues of a bracket, or the thresholds in ε."""

from __future__ import annotations

import math
from collections.abc import Sequence

from matplotlib.figure import Figure

from vptori_cli.breakup.greene.criterion import CRITERION, ResidueOutcome
from vptori_cli.breakup.greene.thresholds import GreeneEstimate, Threshold
from vptori_cli.breakup.search.result import Bracket
from vptori_cli.core.errors import InputError
from vptori_cli.plots.canvas import COLOURS, canvas, symbol
from vptori_cli.runs.store.run import Run
from vptori_cli.tori.start.solver import system_of

_COLOURS = {ResidueOutcome.EXISTS: COLOURS[0], ResidueOutcome.LOST: COLOURS[1], ResidueOutcome.UNDECIDED: "0.5"}


def bracket_figure(run: Run, bracket: Bracket | None) -> Figure:
    """Draw |R| with its error for each tested ε. The two ends of the bracket are drawn boldly."""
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


def thresholds_figure(name: str, continued: str, orbits: Sequence[Threshold], estimate: GreeneEstimate) -> Figure:
    """Draw the ε at which each approximant becomes unstable, and the estimate of their limit."""
    label = f"{symbol(continued)} at which the orbit becomes unstable"
    figure, axes = canvas(f"{name}: Greene's criterion", xlabel="period", ylabel=label, xscale="log")
    sound = [each for each in orbits if each.eps_threshold is not None and not each.spoiled]
    axes.plot([each.period for each in sound], [each.eps_threshold for each in sound], "o-", markersize=4)
    if estimate.eps_cr is not None:
        axes.axhline(estimate.eps_cr, color=COLOURS[1], linewidth=1, label=f"limit {estimate.eps_cr:.6g}")
        axes.legend(frameon=False)
    if estimate.lower is not None and estimate.upper is not None:
        axes.axhspan(estimate.lower, estimate.upper, color=COLOURS[1], alpha=0.2, linewidth=0)
    return figure
