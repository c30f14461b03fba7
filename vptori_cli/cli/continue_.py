"""`vptori continue`: compute the run of a spec. The module's name has an underscore because `continue` is a keyword."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from vptori_cli.cli.bracket import bracket_fields
from vptori_cli.cli.fit import describe_fit, rounded_ends
from vptori_cli.cli.options import Farey, Json, Settings, Spec, Threads, output_option
from vptori_cli.cli.output import of_chain, print_fields, print_json, real_frequencies, say, shown

if TYPE_CHECKING:
    from vptori_cli.core.status import Termination
    from vptori_cli.run.compute import RunResult
    from vptori_cli.store.run import Run

# A more robust rotation vector is sought within this distance of the rotation vector of a point.
_ROBUST_OMEGA_DISTANCE = 1e-4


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
    from vptori_cli.spec.problem import read_spec, resolve

    problem = resolve(read_spec(spec, settings or (), farey))
    path = problem.output_path(output, by_path=farey is not None)

    from vptori_cli.cli.run_progress import run_progress
    from vptori_cli.core.threads import set_threads
    from vptori_cli.run.compute import run_problem
    from vptori_cli.run.fit import fit_run

    set_threads(threads)
    with run_progress(problem):
        result = run_problem(problem, path, force)
    run = result.run
    fit = fit_run(run)
    termination = run.header.termination
    assert termination
    if as_json:
        print_json(_json_result(path, result, termination, fit))
    else:
        _print_result(path, result, termination, fit)
    if result.is_short:
        say(f"The run ended at {run.entries[-1].eps:.9g}, short of epsilon.stop: {termination.reason}.")
        raise typer.Exit(3)


def _json_result(path: Path, result: RunResult, termination: Termination, fit: dict[str, Any]) -> dict[str, Any]:
    """Return the value that --json prints."""
    from vptori_cli.rotation.resonance import nearest_resonance
    from vptori_cli.rotation.robust import robust_near

    run = result.run
    omega = run.problem.stated_omega
    fields = {
        "output": path,
        "omega": omega,
        "tori": len(run.entries),
        "period": run.header.chain.period,
        "last_eps": run.entries[-1].eps,
        "solve_seconds": result.solve_seconds,
        **asdict(termination),
    }
    if run.problem.through:
        # The user did not choose this ω, so report the nearest resonance and a nearby ω that is more robust.
        is_steady = run.problem.definition.is_steady
        nearest = nearest_resonance(omega, is_steady)
        robust = robust_near(omega, is_steady, _ROBUST_OMEGA_DISTANCE)
        fields["resonance"] = nearest and {**asdict(nearest.resonance), "miss": nearest.miss}
        fields["robust_omega"] = robust and robust.omega
    fields |= {key: fit[key] for key in ("eps_cr", "lower", "upper", "warning", "source")}
    bracket = run.header.bracket
    return fields | {
        "estimate_reason": fit["reason"],
        "estimate_advice": fit["advice"],
        "bracket": bracket_fields(bracket) if bracket and bracket.finished else None,
    }


def _print_result(path: Path, result: RunResult, termination: Termination, fit: dict[str, Any]) -> None:
    """Print the summary of a run. Its result comes first: the torus at `epsilon.stop`, or else ε_cr."""
    run = result.run
    problem = run.problem
    last = run.entries[-1]
    breakup = {"ε_cr": describe_fit(fit), **_describe_bracket(run, fit)}
    torus = {
        "last torus": f"{problem.definition.continued} = {last.eps:.9g}",
        "ω": shown(problem.stated_omega, ".15g") + of_chain(run.header.chain.period),
        **real_frequencies(problem.definition, problem.omega, last.parameters),
        "ended": termination.message,
    }
    has_reached_stop = problem.schedule.stop is not None and not result.is_short
    fields = torus | breakup if has_reached_stop else breakup | torus
    print_fields(fields | {"run": f"{path} ({len(run.entries)} tori, {result.solve_seconds:.1f} s)"})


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
        existence = f"orbits of length {bracket.length:,} stay on the torus"
        loss = "two independent sets of orbits with this ω lie on no torus"
    if bracket.exists == run.entries[-1].eps:
        existence = "the last torus was computed here"
    lower, upper = rounded_ends(fit)
    exists, lost = (lower, upper) if bracket.exists < bracket.lost else (upper, lower)
    return {"exists": f"at {exists}: {existence}", "lost": f"at {lost}: {loss}"}
