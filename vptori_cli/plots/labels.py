"""Titles and legend labels that identify runs and tori."""

from __future__ import annotations

from collections.abc import Sequence

from vptori_cli.plots.canvas import symbol
from vptori_cli.runs.lifecycle.select import Selection
from vptori_cli.runs.store.run import Run


def rotation_label(run: Run) -> str:
    """Return the Farey path or the rotation vector of a run, with the number of islands if it is in a chain."""
    chain = f" in {run.header.chain.period} islands" if run.header.chain.period > 1 else ""
    return str(run.problem.farey or "ω = " + ", ".join(f"{value:.4f}" for value in run.problem.stated_omega)) + chain


def torus_title(run: Run, selection: Selection, note: str = "") -> str:
    """Return the title for a figure of one torus: the system, ω and ε, followed by `note`."""
    definition = run.problem.definition
    return f"{definition.name}, {rotation_label(run)}, {symbol(definition.continued)} = {selection.torus.eps:.6g}{note}"


def run_labels(runs: Sequence[Run]) -> list[str]:
    """Label each run with its system, its ω, and every setting in which it differs from another run of that system."""
    settings = [
        {f"{symbol(line.name)} = {line.formula.text}" for line in problem.definition.parameters}
        | {f"{problem.method} method", f"solvability {problem.solvability}", f"n_max {problem.n_max}"}
        for problem in (run.problem for run in runs)
    ]
    names = [run.problem.definition.name for run in runs]
    labels = []
    for run, name, own_settings in zip(runs, names, settings, strict=True):
        shared = set.intersection(
            *(other for other, other_name in zip(settings, names, strict=True) if other_name == name)
        )
        labels.append(", ".join([name, rotation_label(run), *sorted(own_settings - shared)]))
    return labels
