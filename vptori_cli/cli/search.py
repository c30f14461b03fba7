"""`vptori search`: the most robust torus within a range of rotation vectors."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import vptori_cli
from vptori_cli.cli.options import Json, Settings, Spec, Threads, Width, output_option
from vptori_cli.cli.output import print_fields, print_json, say
from vptori_cli.cli.progress import Call, run_news
from vptori_cli.core.errors import InputError
from vptori_cli.core.output import output_file, shown
from vptori_cli.runs.spec.shipped import SEARCH_CAUTION

if TYPE_CHECKING:
    from vptori_cli.runs.spec.problem import Problem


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
    from vptori_cli.runs.spec.problem import read_spec

    output = output and output_file(output, (".yaml", ".yml"))
    document = read_spec(spec, settings or ())
    if output and output.exists() and not (output.is_file() and SEARCH_CAUTION.encode() in output.read_bytes()[:300]):
        raise InputError(f"{output} exists and was not written by `vptori search`; choose another name")
    call = Call("searching", threads, lines=False, on_news=_print_news)
    with call.result(lambda: vptori_cli.search(document, within, width, seed=seed, progress=False)) as best:
        if as_json:
            print_json(best.to_dict())
        else:
            _print_result(best, call.problem.definition.continued)
        if best.spec is None:
            say(f"This is the best ω so far; {best.reason}.")
        else:
            say(" ".join(filter(None, (best.evidence, SEARCH_CAUTION))))
            if output:
                best.save(output)
                say(f"Wrote {output}. Next: vptori continue {output}")


def _print_result(best: vptori_cli.Search, name: str) -> None:
    fields = {
        "ω": shown(best.omega, ".15g"),
        "exists": shown(None) if best.exists is None else f"{name} = {best.exists:.9g}",
        "lost": shown(best.lost, ".9g") + (f" ({best.reason})" if best.reason and best.through else ""),
    }
    if best.through:
        fields["through:"] = "{" + ", ".join(f"{key}: {value!r}" for key, value in best.through.items()) + "}"
    print_fields(fields)


def _print_news(problem: Problem, news: object) -> None:
    from vptori_cli.breakup.robust.ensemble import Round
    from vptori_cli.breakup.search.runner import ProbeResult

    if isinstance(news, Round):
        best = problem.definition.to_spec_omega(news.omega[0].tolist()) if len(news.omega) else None
        share = f"{len(news.omega):,} of {news.count:,} orbits of length {news.length:,}"
        example = f", such as ω = {shown(best, '.6g')}" if best else ""
        say(f"{problem.definition.continued} = {news.eps:<10.6g} {share} are on tori{example}")
    elif isinstance(news, ProbeResult):
        run_news(problem, news)
