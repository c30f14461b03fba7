"""How near breakup the runs get, and whether the intervals hold. Prints the tables of docs/accuracy.md.

It resumes: remove runs/bench/accuracy to start afresh.
"""

from __future__ import annotations

import json
import statistics
from collections.abc import Sequence
from typing import Any

from benchmarks.common import ROOT, digits, machine, reference, table, vptori
from vptori_cli import Run, fit_epscr, open_run

FOLDER = ROOT / "runs" / "bench" / "accuracy"
CUTS = (0.90, 0.95, 0.98)

SYSTEMS = {
    "standard-vp": {"name": "standard-vp"},
    "abc B=2*eps": {"name": "abc", "parameters": {"B": "2*eps"}},
    "abc B=eps^2": {"name": "abc", "parameters": {"B": "eps^2"}},
}
# Paths and parameters that are in no table and had no part in choosing any constant.
UNSEEN = {
    "paths": (
        {"name": "standard-vp"},
        {"omega.farey": ["llrrrrl", "llrlrrl", "llrrlll", "rrlrlrl", "rrllrrl", "rrlllll"]},
    ),
    "tails": ({"name": "standard-vp"}, {"omega.farey": ["ll(rrl)", "rrl(rrrl)"]}),
    "forcing": (
        {"name": "standard-vp", "parameters": {"c": 0.3, "beta": 1}},
        {"omega.farey": ["ll", "rrl", "llrll"], "map.parameters.b": [0.5, 2]},
    ),
    "abc": ({"name": "abc"}, {"omega.farey": ["llrrrrl", "rrlrl", "rrlllrl"], "map.parameters.B": ["eps/2", "3*eps"]}),
}


def sweep(name: str, system: dict[str, Any], axes: dict[str, Any]) -> list[Run]:
    """The runs of a sweep at the default n_max, 1024."""
    folder = FOLDER / "".join(letter for letter in name if letter.isalnum())
    FOLDER.mkdir(parents=True, exist_ok=True)
    folder.with_suffix(".yaml").write_text(json.dumps({"map": system, "keep": 1, "sweep": axes}))
    return [
        open_run(case["run"])
        for case in vptori("sweep", folder.with_suffix(".yaml"), "-o", folder, quiet=False)["cases"]
    ]


def calibration(runs: Sequence[Run]) -> list[str]:
    """For each cut: how many intervals hold the whole run's estimate, of how many given, and their median width."""
    cells = []
    for cut in CUTS:
        pairs = [(fit_epscr(run), fit_epscr(run, up_to=cut * run.entries[-1].eps)) for run in runs]
        given = [(whole.eps_cr, part) for whole, part in pairs if whole.eps_cr and part.eps_cr]
        held = sum(part.lower <= value <= part.upper for value, part in given)
        widths = [(part.upper - part.lower) / value for value, part in given]
        cells.append(f"{held} of {len(given)} ({digits(statistics.median(widths) if widths else None, '.1%')})")
    return cells


def main() -> None:
    rows = reference("breakup")
    runs = [
        run
        for name, system in SYSTEMS.items()
        for run in sweep(name, system, {"omega.farey": [row["farey"] for row in rows if row["system"] == name]})
    ]
    unseen = [run for name, (system, axes) in UNSEEN.items() for run in sweep(f"unseen {name}", system, axes)]
    fits = [fit_epscr(run) for run in runs]
    reach = [fit.last_eps / float(row["reached"]) for row, fit in zip(rows, fits, strict=True)]
    print(f"{machine()}\n")
    print(table(
        ("system", "path", "last torus", "÷ reached", "ε_cr", "lower", "upper", "residue threshold"),
        (
            (f"`{row['system']}`", row["farey"], digits(fit.last_eps), f"{ratio:.4f}",
             *map(digits, (fit.eps_cr, fit.lower, fit.upper)), row["residue_threshold"])
            for row, fit, ratio in zip(rows, fits, reach, strict=True)
        ),
    ))  # fmt: skip
    print(f"at least 0.999 × reached: {sum(ratio >= 0.999 for ratio in reach)} of 48; least {min(reach):.4f}")

    bracketed = [(float(r["reached"]), float(r["residue_threshold"]), f) for r, f in zip(rows[:16], fits, strict=False)]
    met = sum(f.lower <= high and f.upper >= low for low, high, f in bracketed)
    print(f"intervals that meet the bracket: {met} of 16")
    print(f"median width: {statistics.median((f.upper - f.lower) / f.eps_cr for *_, f in bracketed):.2%}")
    print(f"furthest outside: {max(max(1 - f.eps_cr / low, f.eps_cr / high - 1, 0) for low, high, f in bracketed):.2%}")
    print(f"last tori beyond the residue threshold: {sum(f.last_eps > high for _, high, f in bracketed)}\n")

    groups = {
        "odd rows (chose the constants)": runs[::2],
        "even rows": runs[1::2],
        "all 48": runs,
        "in no table": unseen,
    }
    print(
        table(
            ("runs", *(f"cut at {cut:.0%}" for cut in CUTS)),
            ((f"{k}: {len(v)}", *calibration(v)) for k, v in groups.items()),
        )
    )

    singles = {
        "spiral, n_max 2048": ("spiral", "grid.n_max=2048"),
        "chirikov": ("chirikov",),
        "two-wave": ("two-wave",),
    }
    results = {
        label: vptori(
            "continue", f"configs/{name}.yaml", "-o", FOLDER / f"{name}.h5", *(f"--set={s}" for s in ("keep=1", *more))
        )
        for label, (name, *more) in singles.items()
    }
    keys = ("last_eps", "eps_cr", "lower", "upper")
    print(
        table(
            ("run", "last torus", "ε_cr", "lower", "upper"),
            ((k, *(digits(r[key], ".7g") for key in keys)) for k, r in results.items()),
        )
    )


if __name__ == "__main__":
    main()
