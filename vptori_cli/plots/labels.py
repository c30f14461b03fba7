"""Titles and legend labels that identify runs and tori."""

from __future__ import annotations

from collections.abc import Sequence

from vptori_cli.plots.canvas import symbol
from vptori_cli.runs.lifecycle.select import Selection
from vptori_cli.runs.store.run import Run
from vptori_cli.transport.section import SectionMap


def rotation_label(run: Run) -> str:
    """Return the Farey path or the rotation vector of a run, with the number of islands if it is in a chain."""
    chain = f" in {run.header.chain.period} islands" if run.header.chain.period > 1 else ""
    return str(run.problem.farey or "ω = " + ", ".join(f"{value:.4f}" for value in run.problem.stated_omega)) + chain


def torus_title(run: Run, selection: Selection, note: str = "") -> str:
    """Return the title for a figure of one torus: the system, ω and ε, followed by `note`."""
    definition = run.problem.definition
    return f"{definition.name}, {rotation_label(run)}, {symbol(definition.continued)} = {selection.torus.eps:.6g}{note}"


def survey_title(setup: SectionMap, subject: str) -> str:
    """Return the title for a figure of a return map: the system, ε and the section, followed by `subject`."""
    system, section = setup.system, setup.section
    definition = system.definition
    facts = [definition.name]
    eps = setup.return_map.parameters[definition.continued]
    if eps or (system.compiled and definition.depends_on(definition.continued)):
        facts.append(f"{symbol(definition.continued)} = {eps:.9g}")
    if section.fixed_row is not None:
        value = system.to_user(section.point)[section.fixed_row]
        facts.append(f"{symbol(definition.variables[section.fixed_row])} = {value:.4g}")
    return f"{', '.join(facts)}: {subject}"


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
