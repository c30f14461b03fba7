"""`vptori continue`: compute the run of a spec. The module's name has an underscore because `continue` is a keyword."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import vptori_cli
from vptori_cli.cli.fit import describe_fit, rounded_ends
from vptori_cli.cli.options import Farey, Json, Settings, Spec, Threads, output_option
from vptori_cli.cli.output import of_chain, print_fields, print_json, real_frequencies, say
from vptori_cli.cli.progress import Call, run_news
from vptori_cli.core.output import shown

if TYPE_CHECKING:
    from vptori_cli import Run


def continue_(
    spec: Spec,
    output: Annotated[
        Path | None, output_option("The run file. By default, the spec's `output` or a file in runs/.")
    ] = None,
    settings: Settings = None,
    farey: Farey = None,
    threads: Threads = None,
    force: Annotated[bool, typer.Option("--force", help="Discard the existing run file and start again.")] = False,
    as_json: Json = False,
) -> None:
    """Continue a torus in ε towards breakup, and estimate ε_cr.

    Each torus is saved as soon as it is found. If the run file exists, the run is resumed or extended.

    \b
    Example:
      vptori continue spiral.yaml --set grid.n_max=2048
    """
    call = Call("finding the first torus", threads, lines=False, on_news=run_news)
    run = call.run(
        lambda: vptori_cli.run_spec(spec, output, settings=settings or (), farey=farey, force=force, progress=False)
    )
    termination = run.header.termination
    assert termination
    if as_json:
        print_json(run.to_dict())
    else:
        _print_result(run, termination.message)
    if run.is_short:
        say(f"The run ended at {run.entries[-1].eps:.9g}, short of epsilon.stop: {termination.reason}.")
        raise typer.Exit(3)


def _print_result(run: Run, ending: str) -> None:
    """Print the summary of a run. Its result comes first: the torus at `epsilon.stop`, or else ε_cr."""
    fit = vptori_cli.fit_epscr(run).to_dict()
    problem = run.problem
    last = run.entries[-1]
    breakup = {"ε_cr": describe_fit(fit), **_describe_bracket(run, fit)}
    torus = {
        "last torus": f"{problem.definition.continued} = {last.eps:.9g}",
        "ω": shown(problem.stated_omega, ".15g") + of_chain(run.header.chain.period),
        **real_frequencies(problem.definition, problem.omega, last.parameters),
        "ended": ending,
    }
    has_reached_stop = problem.schedule.stop is not None and not run.is_short
    fields = torus | breakup if has_reached_stop else breakup | torus
    print_fields(fields | {"run": f"{run.path} ({len(run.entries)} tori, {run.solve_seconds:.1f} s)"})


def _describe_bracket(run: Run, fit: dict[str, Any]) -> dict[str, str]:
    """Return one line for each end of the run's bracket, or the reason why the search found no bracket."""
    bracket = run.header.bracket
    if not (bracket and bracket.finished):
        return {}
    if bracket.exists is None or bracket.lost is None:
        reason = str(bracket.reason)
        # If a search ran, its reason says how far it found the torus, and is always shown.
        is_repeated = bracket.confirmed is None and fit["reason"] and fit["reason"] in reason
        return {"no bracket": "the search could not start, for the same reason" if is_repeated else reason}

    if bracket.method == "residues":
        existence = "the residues of nearby periodic orbits decay"
        loss = "the residues grow"
    else:
        existence = f"orbits of length {bracket.length:,} or more stay on the torus"
        loss = "two independent sets of orbits with this ω lie on no torus"
    if bracket.exists == run.entries[-1].eps:
        existence = "the last torus was computed here"
    lower, upper = rounded_ends(fit)
    exists, lost = (lower, upper) if bracket.exists < bracket.lost else (upper, lower)
    return {"exists": f"at {exists}: {existence}", "lost": f"at {lost}: {loss}"}
