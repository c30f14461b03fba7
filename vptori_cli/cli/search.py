"""`vptori search`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vptori_cli.cli.options import Json, Settings, Spec, Threads, Width, output_option
from vptori_cli.cli.output import output_file, print_fields, print_json, say, shown
from vptori_cli.core.errors import InputError

if TYPE_CHECKING:
    from vptori_cli.explore.robust_ensemble import SearchEnsemble

_CAUTION = "This is the best torus that the search saw, not a proven optimum."


def search(
    spec: Spec,
    within: Annotated[
        list[str], typer.Option(metavar="FROM:TO", help="The range of one component of ω; once for each.")
    ],
    output: Annotated[Path | None, output_option("Write a spec for the torus.")] = None,
    width: Width = 1e-3,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")] = 0,
    settings: Settings = None,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Find the torus that lasts longest within a box of ω, and bracket it.

    \b
    Example:
      vptori search chirikov.yaml --within 0.5:0.7 -o best.yaml
    """
    from vptori_cli.spec.problem import read_spec, resolve
    from vptori_cli.spec.ranges import read_box

    output = output and output_file(output, (".yaml", ".yml"))
    problem = resolve(read_spec(spec, settings or ()), survey=True)
    definition, name = problem.definition, problem.definition.continued
    box = read_box(within, definition.stated_dimension)
    if not definition.depends_on(name):
        raise InputError(f"the equations don't depend on '{name}'; name the parameter under epsilon.parameter")
    if output and output.exists() and not (output.is_file() and _CAUTION.encode() in output.read_bytes()[:300]):
        raise InputError(f"{output} exists, and no search wrote it; choose another name")

    import yaml

    from vptori_cli.cli.progress import run_progress
    from vptori_cli.core.threads import set_threads
    from vptori_cli.explore.most_robust import run_search
    from vptori_cli.start.memory import check_fits
    from vptori_cli.store.files import replacing

    def told(survivors: SearchEnsemble, count: int, length: int) -> None:
        near = (
            f", such as ω = {shown(definition.to_spec_omega(survivors.omega[0].tolist()), '.6g')}"
            if len(survivors)
            else ""
        )
        share = f"{len(survivors):,} of {count:,} orbits of length {length:,}"
        say(f"{name} = {survivors.eps:<10.6g} {share} are on tori{near}")

    set_threads(threads)
    check_fits(problem)
    with run_progress(problem, "searching") as observer:
        found = run_search(problem, box, width, seed, told, observer)
    bracket = found.bracket
    if as_json:
        facts = {key: getattr(bracket, key) for key in ("exists", "lost", "length", "reason", "evidence")}
        facts |= {key: getattr(found, key) for key in ("omega", "point", "parameters", "through")}
        print_json(facts | {"seed": seed})
    else:
        print_fields({
            "ω": shown(found.omega, ".15g"),
            "exists": f"{name} = {bracket.exists:.9g}",
            "lost": shown(bracket.lost, ".9g") + (f" ({bracket.reason})" if bracket.reason else ""),
            "through:": "{" + ", ".join(f"{key}: {value!r}" for key, value in found.through.items()) + "}",
        })  # fmt: skip
    say(" ".join(filter(None, (bracket.evidence, _CAUTION))))
    if output:
        heading = f"# The torus that lasted longest within {' '.join(f'{a:g}:{b:g}' for a, b in box)}.\n# {_CAUTION}\n"
        with replacing(output) as file:
            file.write((heading + yaml.safe_dump(found.spec, sort_keys=False, allow_unicode=True, width=120)).encode())
        say(f"Wrote {output}. Next: vptori continue {output}")
    if bracket.lost is None:
        raise typer.Exit(3)
