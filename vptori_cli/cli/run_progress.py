"""The lines that a command prints as a run saves its tori and tests its bracket."""

from __future__ import annotations

import sys

from vptori_cli.breakup.greene.criterion import ResidueTest
from vptori_cli.breakup.search.runner import ProbeResult
from vptori_cli.cli.output import say
from vptori_cli.core.monitor import checkpoint
from vptori_cli.runs.lifecycle.fit import estimate_run
from vptori_cli.runs.lifecycle.progress import BracketSaved, Resumed, TorusSaved
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.runs.store.run import Run
from vptori_cli.tori.kam.newton.records import Plan


def print_news(problem: Problem, news: object) -> None:
    """Print a line for a saved result, or make a passing one the monitor's stage."""
    name = problem.definition.continued
    # Runs from one shell script share a log, so each line in a log starts with the Farey path of its run.
    prefix = f"{problem.farey}: " if problem.farey and not sys.stderr.isatty() else ""
    match news:
        case Resumed(run):
            say(f"Resuming {run.path} from {name} = {run.entries[-1].eps:.9g} ({len(run.entries)} tori).")
        case Plan():
            again = f", attempt {news.rejected + 1}" if news.rejected else ""
            checkpoint(f"solving {name} = {news.eps:.9g} on {_grid_size(news.grid.shape)}{again}")
        case TorusSaved(run):
            _print_torus(run, prefix)
        case ResidueTest():
            period = news.residues[-1].period if news.residues else 0
            checkpoint(f"residues up to period {period:,} at {name} = {news.eps:.9g}: {news.outcome}")
        case ProbeResult(eps, test):
            text = f"{prefix}orbits of length {test.length:,} at {name} = {eps:.9g}: {test.outcome.name.lower()}"
            if sys.stderr.isatty():
                checkpoint(text)
            else:
                say(text)
        case BracketSaved(run):
            _print_bracket(run, prefix)


def _print_torus(run: Run, prefix: str) -> None:
    entry = run.entries[-1]
    estimate = estimate_run(run).eps_cr
    free = run.problem.definition.own_free
    if len(run.entries) == 1 and free:
        say(f"{prefix}solved for {', '.join(f'{name} = {entry.parameters[name]:.9g}' for name in free)}")
    say(
        f"{prefix}saved {run.problem.definition.continued} = {entry.eps:<12.9g} "
        f"grid {_grid_size(entry.convergence.grid.shape):<11} "
        f"residual {entry.convergence.residual:.1e}  S {entry.measures.max_stretch:<8.5g}"
        + ("" if estimate is None else f" ε_cr ~ {estimate:.4g}")
    )


def _print_bracket(run: Run, prefix: str) -> None:
    found = run.header.bracket
    if found and not found.finished:
        say(f"{prefix}saved {len(found.trials)} existence test(s) of nominal length {found.length:,}")
    elif found and found.exists is not None:
        ends = f"{found.exists:.9g} to {found.lost:.9g}"
        source = "periodic orbits up to the period" if found.method == "residues" else "orbits of nominal length"
        say(f"{prefix}saved the bracket {ends}, from {source} {found.length:,}")


def _grid_size(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape))
