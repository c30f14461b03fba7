"""`vptori search`: the most robust torus within a range of rotation vectors."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vptori_cli.cli.options import Json, Settings, Spec, Threads, Width, output_option
from vptori_cli.cli.output import output_file, print_fields, print_json, say, shown
from vptori_cli.core.errors import InputError

if TYPE_CHECKING:
    from vptori_cli.explore.most_robust import SearchSoFar

# This sentence also marks a spec that a search wrote, which a later search may replace.
_CAUTION = "This is the best torus that the search saw, not a proven optimum."


def search(
    spec: Spec,
    within: Annotated[
        list[str],
        typer.Option(
            metavar="FROM:TO", help="The range of one component of ω. Give the option once for each component."
        ),
    ],
    output: Annotated[Path | None, output_option("Write a spec for the best torus to this .yaml file.")] = None,
    width: Width = 1e-3,
    seed: Annotated[
        int, typer.Option(min=0, help="The seed of the random numbers. The same seed gives the same result.")
    ] = 0,
    settings: Settings = None,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Find the torus with the largest ε_cr in a box of ω, and bracket its ε_cr.

    \b
    Example:
      vptori search chirikov.yaml --within 0.5:0.7 -o best.yaml
    """
    from vptori_cli.spec.problem import read_spec, resolve
    from vptori_cli.spec.ranges import read_box

    output = output and output_file(output, (".yaml", ".yml"))
    problem = resolve(read_spec(spec, settings or ()), survey=True)
    definition = problem.definition
    name = problem.definition.continued
    box = read_box(within, definition.stated_dimension)
    if not definition.depends_on(name):
        raise InputError(f"the equations don't depend on '{name}'; name the parameter under epsilon.parameter")
    if output and output.exists() and not (output.is_file() and _CAUTION.encode() in output.read_bytes()[:300]):
        raise InputError(f"{output} exists and was not written by `vptori search`; choose another name")

    import yaml

    from vptori_cli.breakup.search.runner import ProbeResult
    from vptori_cli.cli.progress import result_of
    from vptori_cli.cli.run_progress import print_news
    from vptori_cli.core.monitor import listening
    from vptori_cli.core.threads import set_threads
    from vptori_cli.explore.most_robust import SearchResult, SearchSoFar, run_search
    from vptori_cli.explore.robust_ensemble import Round
    from vptori_cli.start.memory import check_fits
    from vptori_cli.store.files import replacing

    def print_progress(news: object) -> None:
        if isinstance(news, Round):
            best = definition.to_spec_omega(news.omega[0].tolist()) if len(news.omega) else None
            share = f"{len(news.omega):,} of {news.count:,} orbits of length {news.length:,}"
            say(
                f"{name} = {news.eps:<10.6g} {share} are on tori"
                + (f", such as ω = {shown(best, '.6g')}" if best else "")
            )
        elif isinstance(news, ProbeResult):
            print_news(problem, news)

    def compute() -> SearchResult | SearchSoFar:
        with listening(print_progress):
            return run_search(problem, box, width, seed)

    set_threads(threads)
    check_fits(problem)
    with result_of("searching", compute, lines=False) as best:
        if isinstance(best, SearchSoFar):
            _print_unfinished(best, name, seed, as_json)
    assert isinstance(best, SearchResult)
    bracket = best.bracket
    if as_json:
        fields = {key: getattr(bracket, key) for key in ("exists", "lost", "length", "reason", "evidence")}
        fields |= {key: getattr(best, key) for key in ("omega", "point", "parameters", "through")}
        print_json(fields | {"seed": seed})
    else:
        print_fields(
            {
                "ω": shown(best.omega, ".15g"),
                "exists": f"{name} = {bracket.exists:.9g}",
                "lost": shown(bracket.lost, ".9g") + (f" ({bracket.reason})" if bracket.reason else ""),
                "through:": "{" + ", ".join(f"{key}: {value!r}" for key, value in best.through.items()) + "}",
            }
        )
    say(" ".join(filter(None, (bracket.evidence, _CAUTION))))
    if output:
        heading = f"# The torus that lasted longest within {' '.join(f'{a:g}:{b:g}' for a, b in box)}.\n# {_CAUTION}\n"
        with replacing(output) as file:
            file.write((heading + yaml.safe_dump(best.spec, sort_keys=False, allow_unicode=True, width=120)).encode())
        say(f"Wrote {output}. Next: vptori continue {output}")
    if bracket.lost is None:
        raise typer.Exit(3)


def _print_unfinished(best: SearchSoFar, name: str, seed: int, as_json: bool) -> None:
    if as_json:
        unknown = dict.fromkeys(("length", "evidence", "point", "parameters", "through"))
        print_json(vars(best) | unknown | {"seed": seed})
    else:
        exists = f"{name} = {best.exists:.9g}" if best.exists is not None else shown(None)
        print_fields({"ω": shown(best.omega, ".15g"), "exists": exists, "lost": shown(best.lost, ".9g")})
    say(f"This is the best ω so far; {best.reason}.")
