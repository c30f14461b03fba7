"""`vptori analyze`."""

from __future__ import annotations

import math
from typing import Annotated, Any

import typer

from vptori_cli.cli.options import Eps, Json, RunFile
from vptori_cli.cli.output import of_chain, print_fields, print_json, print_table, real_frequencies, shown


def analyze(
    run: RunFile,
    eps: Eps = None,
    verify: Annotated[bool, typer.Option("--verify", help="Also check the torus without the solver.")] = False,
    as_json: Json = False,
) -> None:
    """Tabulate a run, and describe one of its tori.

    \b
    Example:
      vptori analyze runs/spiral.h5 --eps 0.02 --verify
    """
    from vptori_cli.run.report import report
    from vptori_cli.store.run import open_run

    opened = open_run(run)
    facts, definition = report(opened, eps, verify), opened.problem.definition
    if as_json:
        print_json(facts)
        return
    omega = shown(facts["omega"], ".12g") + of_chain(facts["period"])
    print(f"{run}: {definition.name}, ω = {omega}, {facts['tori']} tori, {facts['status']}\n")
    _print_run(facts["table"], definition.continued, definition.own_free)
    print(f"\nThe torus at {definition.continued} = {facts['eps']:.9g}{'' if facts['stored'] else ' (solved for now)'}")
    _print_torus(facts, real_frequencies(definition, facts["omega"], facts["parameters"]))
    if facts["peaks"]:
        print(f"\nThe highest peaks of S; the main ones make {facts['holes']} hole(s)")
        _print_peaks(facts["peaks"], "time" if definition.kind == "flow" else "iterates")


def _print_run(table: list[dict[str, Any]], continued: str, free: tuple[str, ...]) -> None:
    rows = []
    for row in table:
        values = f"{row['eps']:.9g}", *(f"{row['parameters'][name]:.11g}" for name in free)
        work = "x".join(map(str, row["grid"])), row["modes"], row["newton_steps"]
        rows.append((*values, *work, f"{row['residual']:.1e}", row["max_stretch"], f"{row['stretch_error']:.0e}"))
    print_table((continued, *free, "grid", "modes", "steps", "residual", "sup S", "error in S"), rows)


def _print_torus(facts: dict[str, Any], frequencies: dict[str, str]) -> None:
    fields = {
        "parameters": ", ".join(f"{name} = {value:.12g}" for name, value in facts["parameters"].items()),
        **frequencies,
        "mean action": shown(facts["mean_action"], ".12g"),
        "volume": shown(facts["volume"], ".9g"),
        "residual": f"{facts['residual']:.1e} (RMS, between the grid points)",
        "sup S": f"{facts['max_stretch']:.7g} at θ = {shown(facts['theta_max'], '.4f')}",
        "Sobolev norms": ", ".join(f"{name} = {norm:.5g}" for name, norm in facts["sobolev"].items()),
        "symmetry": "none known",
    }
    is_rescaled = any(unit != 1 for unit in facts["units"].values())
    if is_rescaled:
        units = ", ".join(f"{unit:.2g} for {name}" for name, unit in facts["units"].items())
        fields["residual"] += f", in working units of {units}"
    if symmetry := facts["symmetry"]:
        fields["symmetry"] = f"centre θ = {shown(symmetry['centre'], '.1e')}, defect {symmetry['defect']:.1e}"
        fields["symmetry"] += " in your units" if is_rescaled else ""
    if check := facts["verify"]:
        sizes = f"{check['residual_rms']:.1e} RMS, {check['residual_max']:.1e} at most"
        fields["at random θ"] = f"residual {sizes} ({check['samples']} points)"
        if is_rescaled:
            fields["at random θ"] += f" in your units; {check['working_residual']:.1e} RMS in working units"
        miss = f"off by {check['rotation_error']:.1e} (t = {check['orbit_time']:,.0f})"
        fields["an orbit's ω"] = f"{shown(check['rotation'], '.13g')}, {miss}"
        if math.isfinite(change := abs(check["max_stretch"] / facts["max_stretch"] - 1)):
            fields["an orbit's sup S"] = f"{check['max_stretch']:.7g}, which differs by {change:.0e}"
    print_fields(fields)


def _print_peaks(peaks: list[dict[str, Any]], unit: str) -> None:
    rows = []
    for peak in peaks:
        place = shown(peak["theta"], ".4f"), peak["orbit"], f"{peak['iterates']:+.4g}"
        angle = None if peak["angle_to_omega"] is None else f"{peak['angle_to_omega']:.0f}°"
        rows.append((peak["value"], *place, peak["shape"], shown(peak["half_widths"], ".2g"), angle))
    print_table(("S", "θ", "orbit", unit, "shape", "half-widths", "angle to ω"), rows)
