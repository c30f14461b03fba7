"""`vptori fit-epscr`: estimate ε_cr from saved runs."""

from __future__ import annotations

import math
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

import vptori_cli
from vptori_cli.cli.options import Json, number
from vptori_cli.cli.output import print_json, print_table
from vptori_cli.core.output import output_file, shown

_COLUMNS = ("run", "last_eps", "eps_cr", "lower", "upper", "beta", "kappa")


class Method(StrEnum):
    """The choices for --method."""

    COMBINED = "combined"
    THREE_POINT = "three-point"


def fit_epscr(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN", help="One or more run files.")],
    up_to: Annotated[
        float | None, typer.Option(metavar="EPS", parser=number, help="Use only the tori up to this value of ε.")
    ] = None,
    method: Annotated[
        Method,
        typer.Option(help="combined extrapolates several indicators; three-point fits a pole to sup S at three tori."),
    ] = Method.COMBINED,
    table: Annotated[
        Path | None, typer.Option("-o", "--csv", metavar="FILE", help="Also write the table to this CSV file.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Estimate ε_cr, with an interval, from saved runs.

    \b
    Example:
      vptori fit-epscr runs/*.h5 --csv critical.csv
    """
    from vptori_cli.runs.store.tables import write_table

    table = table and output_file(table, (".csv",))
    # Open every file first, so that a bad file stops the command before anything is written.
    opened = [vptori_cli.open_run(path) for path in runs]
    fits = [vptori_cli.fit_epscr(run, up_to=up_to, method=method.value, save=True).to_dict() for run in opened]
    if table:
        write_table(table, (*_COLUMNS, "reason", "warning", "source"), fits)
    if as_json:
        print_json(fits)
    elif len(fits) == 1:
        _print_one(fits[0])
    else:
        rows = []
        for fit in fits:
            power_law = shown(fit["beta"], ".3g"), shown(fit["kappa"], ".3g")
            source = fit["source"] if fit["eps_cr"] is not None else None
            rows.append((fit["run"], f"{fit['last_eps']:.9g}", *_rounded(fit), *power_law, source, _note(fit)))
        print_table((*_COLUMNS, "source", ""), rows)


def describe_fit(fit: dict[str, Any]) -> str:
    """Format a fit on one line: ε_cr with its interval, or the reason why there is no estimate."""
    if fit["eps_cr"] is None:
        return _note(fit)
    value, lower, upper = _rounded(fit)
    text = f"{value} in [{lower}, {upper}]" if fit["lower"] is not None else value
    text += ", from orbits" if fit.get("source") == "orbits" else ""
    note = _note(fit)
    return f"{text} ({note})" if note else text


def _note(fit: dict[str, Any]) -> str:
    """Return the reason why there is no estimate, or else the estimate's warning, or else an empty string."""
    if fit["eps_cr"] is None:
        return "no estimate: " + "; ".join(filter(None, (fit["reason"], fit.get("advice"))))
    return f"warning: {fit['warning']}" if fit.get("warning") else ""


def rounded_ends(fit: dict[str, Any]) -> list[str]:
    """Format the lower and the upper end of a fit's interval, as `describe_fit` shows them."""
    return _rounded(fit)[1:]


def _rounded(fit: dict[str, Any]) -> list[str]:
    """Format ε_cr and the ends of its interval, with enough decimals to give the interval's width to three digits."""
    values = [fit[key] for key in ("eps_cr", "lower", "upper")]
    width = fit["upper"] - fit["lower"] if None not in values else 0
    if not width:
        return [shown(value) for value in values]
    decimals = 2 - math.floor(math.log10(width))
    magnitude = math.floor(math.log10(max(map(abs, values))))
    form = f".{max(0, decimals)}f" if -5 < magnitude < 6 else f".{max(0, decimals + magnitude)}e"
    return [shown(value, form) for value in values]


def _print_one(fit: dict[str, Any]) -> None:
    """Print the fit of a single run in detail."""
    print(f"{fit['run']}: last torus at {fit['last_eps']:.9g}\nε_cr: {describe_fit(fit)}")
    if fit["beta"] is not None:
        print(f"sup S ≈ κ/|ε_cr - ε|^β with β = {fit['beta']:.3g}, κ = {fit['kappa']:.3g}")
    indicators = fit["indicators"]
    if indicators:
        print()
        rows = ((i["name"], i["eps_cr"], shown(i["exponent"], ".3g"), shown(i["drift"], ".2g")) for i in indicators)
        print_table(("indicator", "its ε_cr", "exponent", "drift between windows"), rows)
