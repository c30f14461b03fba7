"""Redo the figures and tables of Fox and Meiss, into runs/reproduce. Run it again to resume."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import Any

from benchmarks.common import ROOT, digits, reference, table, vptori

FOLDER = Path("runs", "reproduce")
SPECS = Path("configs", "paper")

RUNS = (
    "spiral", "spires-one-hole", "spires-two-holes", "streaks",
    "abc-b0", "abc-c0", "abc-b-squared", "abc-spire-rrllrl", "abc-spire-llrrl",
)  # fmt: skip
SWEEPS = ("convergence", "abc-tori", "abc-b", "table-standard", "table-abc")
# The figure's name, the kind of plot, the run, and ε if it is not the last torus.
FIGURES = (
    ("torus-0.01", "torus", "spiral", 0.01),
    ("torus-last", "torus", "spiral", None),
    ("spectrum-0.01", "spectrum", "spiral", 0.01),
    ("spectrum-last", "spectrum", "spiral", None),
    ("orbits", "orbits", "spiral", 0.01),
    ("streak-0.0099", "stretch", "streaks", 0.0099),
    *((name, "stretch", name, None) for name in RUNS[1:]),
)


def note(text: str) -> None:
    """Report progress on standard error."""
    print(text, file=sys.stderr, flush=True)


def plot(name: str, kind: str, *arguments: object) -> None:
    """Draw one figure with `vptori plot`."""
    note(f"figure {name}")
    vptori("plot", kind, *arguments, "-o", FOLDER / "figures" / f"{name}.png")


def greene(path: str) -> dict[str, Any]:
    """Greene's estimate, kept in a file so that an interrupted run need not repeat it."""
    kept = ROOT / FOLDER / "greene" / f"{path}.json"
    if not kept.exists():
        note(f"Greene's criterion for {path}")
        kept.parent.mkdir(parents=True, exist_ok=True)
        draft = kept.with_suffix(".part")
        draft.write_text(json.dumps(vptori("residue", SPECS / "spiral.yaml", "--farey", path)))
        draft.replace(kept)
    return json.loads(kept.read_text())


def tables(cases: dict[tuple[str, str], str]) -> str:
    """Both tables, with our figures beside the published ones."""
    rows = reference("breakup")
    fits = vptori("fit-epscr", "--method", "three-point", *(cases[row["system"], row["farey"]] for row in rows))

    def beside(value: float | None, printed: str) -> list[str]:
        return [printed, digits(value, ".5g"), digits(value and value / float(printed.partition("(")[0]) - 1, "+.1%")]

    def singular(row: dict[str, str], fit: dict[str, Any]) -> list[str]:
        betas = [row["published_beta"], digits(fit["beta"], ".2f")]
        return [digits(fit["last_eps"]), *beside(fit["eps_cr"], row["published_singular"]), *betas]

    columns = ("last torus", "ε_cr, published", "ours", "difference", "β, published", "ours")
    pairs = list(zip(rows, fits, strict=True))
    standard = table(
        ("path", *columns, "Greene, published", "ours", "difference"),
        (
            (r["farey"], *singular(r, f), *beside(greene(r["farey"])["eps_cr"], r["published_greene"]))
            for r, f in pairs[:16]
        ),
    )
    abc = table(("B", "path", *columns), ((f"`{r['system'][6:]}`", r["farey"], *singular(r, f)) for r, f in pairs[16:]))
    return f"## Table 1: the standard map\n\n{standard}\n## Table 2: the ABC map\n\n{abc}"


def main() -> None:
    """Compute the runs and the sweeps, and write the figures and the tables."""
    for name in RUNS:
        note(f"run {name}")
        vptori("continue", SPECS / f"{name}.yaml", "-o", FOLDER / f"{name}.h5")
    for name, kind, run, eps in FIGURES:
        plot(name, kind, FOLDER / f"{run}.h5", *([] if eps is None else ["--eps", eps]))

    swept = {
        name: vptori("sweep", SPECS / f"{name}.yaml", "-o", FOLDER / name, quiet=False)["cases"] for name in SWEEPS
    }
    cases = {("standard-vp", case["omega.farey"]): case["run"] for case in swept["table-standard"]}
    cases |= {(f"abc B={case['map.parameters.B']}", case["omega.farey"]): case["run"] for case in swept["table-abc"]}
    plot("convergence", "convergence", *(case["run"] for case in swept["convergence"]))
    for case, name, eps in zip(swept["abc-tori"], ("torus-abc-2eps", "torus-abc-eps2"), (0.01, 0.02), strict=True):
        plot(name, "torus", case["run"], "--eps", eps)
    plot("pole", "pole", "--method", "three-point", *(run for (_, path), run in cases.items() if path == "ll"))
    plot("critical-b", "critical", FOLDER / "abc-b")

    text = tables(cases)
    (ROOT / FOLDER / "tables.md").write_text(text, encoding="utf-8")
    print(text)
    note(f"The figures and tables.md are in {FOLDER}.")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        note("Interrupted. Run `make reproduce` again to resume.")
        sys.exit(130)
