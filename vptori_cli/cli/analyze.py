"""`vptori analyze`: the table of a run, and the properties of one of its tori."""

from __future__ import annotations

import math
from typing import Annotated, Any

import typer

import vptori_cli
from vptori_cli.cli.options import Eps, Json, RunFile
from vptori_cli.cli.output import of_chain, print_fields, print_json, print_table, real_frequencies
from vptori_cli.cli.progress import Call
from vptori_cli.core.output import shown


def analyze(
    run: RunFile,
    eps: Eps = None,
    verify: Annotated[
        bool, typer.Option("--verify", help="Also check the torus independently, at random points and along an orbit.")
    ] = False,
    as_json: Json = False,
) -> None:
    """List the tori of a run, and analyze one of them.

    \b
    Example:
      vptori analyze runs/spiral.h5 --eps 0.02 --verify
    """
    call = Call("analyzing the torus")
    results = call.run(lambda: vptori_cli.analyze(run, eps, verify=verify, progress=False))
    definition = call.problem.definition
    if as_json:
        print_json(results.to_dict())
        return
    omega = shown(results["omega"], ".12g") + of_chain(results["period"])
    print(f"{run}: {definition.name}, ω = {omega}, {results['tori']} tori, {results['status']}\n")
    _print_run(results["table"], definition.continued, definition.own_free)
    note = "" if results["stored"] else " (computed now, not stored)"
    print(f"\nThe torus at {definition.continued} = {results['eps']:.9g}{note}")
    _print_torus(results, real_frequencies(definition, results["omega"], results["parameters"]))
    if results["peaks"]:
        print(f"\nThe highest peaks of S; the main peaks belong to {results['holes']} hole(s)")
        _print_peaks(results["peaks"], "time" if definition.kind == "flow" else "iterates")


def _print_run(table: list[dict[str, Any]], continued: str, free: tuple[str, ...]) -> None:
    """Print one row for each torus."""
    rows = []
    for row in table:
        values = f"{row['eps']:.9g}", *(f"{row['parameters'][name]:.11g}" for name in free)
        work = "x".join(map(str, row["grid"])), row["modes"], row["newton_steps"]
        rows.append((*values, *work, f"{row['residual']:.1e}", row["max_stretch"], f"{row['stretch_error']:.0e}"))
    print_table((continued, *free, "grid", "modes", "steps", "residual", "sup S", "error in S"), rows)


def _print_torus(results: dict[str, Any], frequencies: dict[str, str]) -> None:
    """Print the properties of the selected torus."""
    fields = {
        "parameters": ", ".join(f"{name} = {value:.12g}" for name, value in results["parameters"].items()),
        **frequencies,
        **({"ι": shown(results["iota"], ".12g")} if "iota" in results else {}),
        **_action_fields(results),
        "volume": shown(results["volume"], ".9g"),
        "residual": f"{results['residual']:.1e} (RMS, between the grid points)",
        "sup S": f"{results['max_stretch']:.7g} at θ = {shown(results['theta_max'], '.4f')}",
        "Sobolev norms": ", ".join(f"{name} = {norm:.5g}" for name, norm in results["sobolev"].items()),
        "symmetry": "none known",
    }
    is_rescaled = any(unit != 1 for unit in results["units"].values())
    if is_rescaled:
        units = ", ".join(f"{unit:.2g} for {name}" for name, unit in results["units"].items())
        fields["residual"] += f", in scaled variables with units of {units}"
    symmetry = results["symmetry"]
    if symmetry:
        fields["symmetry"] = f"centre θ = {shown(symmetry['centre'], '.1e')}, defect {symmetry['defect']:.1e}"
        fields["symmetry"] += " in your units" if is_rescaled else ""
    check = results["verify"]
    if check:
        sizes = f"{check['residual_rms']:.1e} RMS, {check['residual_max']:.1e} at most"
        fields["at random θ"] = f"residual {sizes} ({check['samples']} points)"
        if is_rescaled:
            fields["at random θ"] += f" in your units; {check['working_residual']:.1e} RMS in scaled variables"
        error_text = f"off by {check['rotation_error']:.1e} (t = {check['orbit_time']:,.0f})"
        fields["an orbit's ω"] = f"{shown(check['rotation'], '.13g')}, {error_text}"
        change = abs(check["max_stretch"] / results["max_stretch"] - 1)
        if math.isfinite(change):
            fields["an orbit's sup S"] = f"{check['max_stretch']:.7g}, which differs by {change:.0e}"
    print_fields(fields)


def _action_fields(results: dict[str, Any]) -> dict[str, str]:
    """Return the actions of a Hamiltonian torus, and for any other torus the mean of the last variable."""
    if results["actions"] is None:
        return {"mean action": shown(results["mean_action"], ".12g")}
    rows = zip(results["actions"], results["omega"], results["dominant_variables"], strict=True)
    return {
        f"action {index}": f"{action:.9g} (∮p·dq/2π), for ω = {omega:.9g}, which is mainly the motion of {name}"
        for index, (action, omega, name) in enumerate(rows, 1)
    }


def _print_peaks(peaks: list[dict[str, Any]], unit: str) -> None:
    """Print the peaks of the stretch S. `unit` heads the column of positions along the orbit of a peak."""
    rows = []
    for peak in peaks:
        position = shown(peak["theta"], ".4f"), peak["orbit"], f"{peak['iterates']:+.4g}"
        angle = None if peak["angle_to_omega"] is None else f"{peak['angle_to_omega']:.0f}°"
        rows.append((peak["value"], *position, peak["shape"], shown(peak["half_widths"], ".2g"), angle))
    print_table(("S", "θ", "orbit", unit, "shape", "half-widths", "angle to ω"), rows)
