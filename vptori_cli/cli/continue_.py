"""`vptori continue`."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from vptori_cli.cli.fit import describe_fit
from vptori_cli.cli.options import Farey, Json, Settings, Spec, Threads, output_option
from vptori_cli.cli.output import of_chain, print_fields, print_json, real_frequencies, say, shown


def continue_(
    spec: Spec,
    output: Annotated[Path | None, output_option("The run file.")] = None,
    settings: Settings = None,
    farey: Farey = None,
    threads: Threads = None,
    force: Annotated[bool, typer.Option("--force", help="Start afresh, replacing what the file holds.")] = False,
    as_json: Json = False,
) -> None:
    """Continue a torus towards breakup, or resume or extend a run.

    \b
    Example:
      vptori continue spiral.yaml --set grid.n_max=2048
    """
    from vptori_cli.spec.problem import read_spec, resolve

    problem = resolve(read_spec(spec, settings or (), farey))
    path = problem.output_path(output, by_path=farey is not None)

    from vptori_cli.cli.progress import run_progress
    from vptori_cli.core.threads import set_threads
    from vptori_cli.rotation.resonance import nearest_resonance
    from vptori_cli.rotation.robust import robust_near
    from vptori_cli.run.compute import run_problem
    from vptori_cli.run.fit import fit_run

    set_threads(threads)
    with run_progress(problem) as observer:
        result = run_problem(problem, path, force, observer)
    run, fit = result.run, fit_run(result.run)
    termination, last = run.header.termination, run.entries[-1].eps
    period = run.header.chain.period
    assert termination
    if as_json:
        facts = {"output": path, "omega": run.problem.stated_omega, "tori": len(run.entries)}
        facts |= {"period": period, "last_eps": last, "solve_seconds": result.solve_seconds, **asdict(termination)}
        if problem.through:
            omega, steady = run.problem.stated_omega, problem.definition.is_steady
            near, robust = nearest_resonance(omega, steady), robust_near(omega, steady, 1e-4)
            facts["resonance"] = near and {**asdict(near.resonance), "miss": near.miss}
            facts["robust_omega"] = robust and robust.omega
        print_json(facts | {key: fit[key] for key in ("eps_cr", "lower", "upper", "warning", "source")})
    else:
        print_fields({
            "run": f"{path} ({len(run.entries)} tori, {result.solve_seconds:.1f} s)",
            "ω": shown(run.problem.stated_omega, ".15g") + of_chain(period),
            "ended": termination.message,
            "last torus": f"{problem.definition.continued} = {last:.9g}",
            **real_frequencies(problem.definition, run.problem.omega, run.entries[-1].parameters),
            "ε_cr": describe_fit(fit),
        })  # fmt: skip
    if problem.width and (found := run.header.bracket) and found.exists is None and fit["eps_cr"] is not None:
        say(f"There is no bracket: {found.reason}.")
    elif (found := run.header.bracket) and found.evidence:
        say(found.evidence)
    if result.is_short:
        say(f"The run ended at {last:.9g}, short of epsilon.stop: {termination.reason}.")
        raise typer.Exit(3)
