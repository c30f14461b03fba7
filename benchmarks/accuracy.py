"""Checks the brackets, the extrapolated intervals and Greene's estimates. Prints the tables of docs/accuracy.md.

Each result is kept in runs/bench/, so an interrupted run resumes, provided that the computing code has not changed.
"""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np

from benchmarks import integrable
from benchmarks.cases import FOLDER, Case, kept, result
from benchmarks.common import digits, machine, reference, table, vptori
from vptori_cli.core.limits import available_cores
from vptori_cli.runs.lifecycle.fit import extrapolate

ROWS = {Case(row["system"], row["farey"]): row for row in reference("breakup")}
# These are in no table, and had no part in choosing any constant.
UNSEEN = [
    *(
        Case("standard-vp", path)
        for path in ("llrrlrlrl", "llrlrrlrl", "llrllrrrl", "rrlrrllrl", "rrllrlrrl", "rrlllrrrl")
    ),
    Case("standard-vp b=0.7", "llrrrllrl"),
    Case("standard-vp a=0.6", "rrlrlllrl"),
    Case("abc B=1.5*eps", "llrlrlrrl"),
    Case("abc B=eps/3", "rrlrrlrrl"),
]
STANDARD = [case for case in ROWS if case.system == "standard-vp"]
# Orbits of length 4e7, in a separate prototype, confirmed these tori where short searches tend to lose them.
HARD = {
    Case("standard-vp", "rrlrrl"): 0.0338307,
    Case("standard-vp", "rrllrl"): 0.0131925,
    Case("standard-vp", "llrrllrl"): 0.01005,
}
CUTS = (0.90, 0.95, 0.98, 1.0)


def compute(pool: ProcessPoolExecutor) -> None:
    """Compute every result that the tables need. The second round uses the brackets of the first round."""
    cases = list(dict.fromkeys([*ROWS, *HARD, *UNSEEN]))
    reversible = [case for case in STANDARD + UNSEEN if case.system.startswith("standard-vp")]
    for case in cases:
        case.spec()
    rounds = (
        [(case, what) for what in ("bracket", "fourier") for case in cases],
        [(case, "longer") for case in STANDARD]
        + [(case, "again") for case in STANDARD + UNSEEN]
        + [(case, "greene") for case in reversible],
    )
    for tasks in rounds:
        list(pool.map(result, *zip(*tasks, strict=True)))


def ends(case: Case, what: str = "bracket") -> tuple[float, float]:
    """Return the two ends of a case's bracket, with NaN for a missing end."""
    found = result(case, what)
    return found["exists"] or float("nan"), found["lost"] or float("nan")


def width(case: Case, what: str = "bracket") -> float:
    """Return the relative width of a case's bracket."""
    exists, lost = ends(case, what)
    return lost / exists - 1


def count(truths: Sequence[bool]) -> str:
    """Format the number of true values, as in "15 of 16"."""
    return f"{sum(truths)} of {len(truths)}"


def overlaps(case: Case) -> bool:
    """Return whether two independent brackets of a case overlap."""
    (low, high) = ends(case)
    (other_low, other_high) = ends(case, "again")
    return low < other_high and other_low < high


def known_circle(name: str, wanted: float, method: str) -> dict[str, Any]:
    """Bracket the torus of an example whose ε_cr is known, by the given method."""
    path = FOLDER / f"{name}-{method}.h5"
    vptori("continue", f"configs/{name}.yaml", "-o", path, "--set=keep=6", "--set=epsilon.width=null", "--threads=1")
    return dict(vptori("bracket", path, "--width", wanted, "--method", method, "--threads=1")[0])


def integrable_outcome(name: str, wanted: float) -> str:
    """Return the outcome of the search on an integrable system."""
    path = FOLDER / f"integrable-{list(integrable.SPECS).index(name)}-{wanted:g}.json"
    return str(kept(path, lambda: {"outcome": integrable.outcome(name, wanted)})["outcome"])


def brackets() -> str:
    """Return the table of checks on the brackets."""

    def widths(values: list[float]) -> str:
        return f"{count([w <= 1e-3 for w in values])}; the widest is {np.nanmax(values):.2%}"

    def longer(end: str, outcome: str) -> str:
        return count([result(case, "longer")[end] != outcome for case in STANDARD])

    known = [(case, float(row["orbit_exists"])) for case, row in ROWS.items() if row["orbit_exists"]]
    unseen = [width(case, what) for case in UNSEEN for what in ("bracket", "again")]
    rows = [
        ("The paper's tori get a bracket of at most 0.1%.", widths([width(case) for case in ROWS])),
        ("So do ten tori in no table, twice each.", widths(unseen)),
        (
            "`lost` lies beyond every ε at which a separate prototype confirmed the torus.",
            count([ends(case)[1] > value for case, value in [*known, *HARD.items()]]),
        ),
        (
            "`lost` lies beyond the prototype's last Fourier torus.",
            count([ends(case)[1] > float(row["reached"]) for case, row in ROWS.items()]),
        ),
        (
            "`lost` lies beyond the last Fourier torus of a run without `width`.",
            count([ends(case)[1] > result(case, "fourier")["last_eps"] for case in [*ROWS, *UNSEEN]]),
        ),
        ("A second bracket, from other tori and start points, overlaps the first.", count([*map(overlaps, STANDARD)])),
        ("The same holds for the ten tori in no table.", count([*map(overlaps, UNSEEN)])),
        ("Orbits four times longer don't confirm the torus at `lost`.", longer("lost", "confirmed")),
        ("Nor do they lose it at `exists`.", longer("exists", "lost")),
    ]
    for label, name, wanted in (("golden circle", "chirikov", 1e-4), ("two-wave flow", "two-wave", 1e-3)):
        for method in ("residues", "birkhoff"):
            found = kept(FOLDER / f"{name}-{method}.json", partial(known_circle, name, wanted, method))
            rows.append((f"{label}, width {wanted:g}, {method}", f"[{found['exists']:.7g}, {found['lost']:.7g}]"))
    return table(("check", "result"), rows)


def integrable_table(pool: ProcessPoolExecutor) -> str:
    """Return the table of the outcomes of the search on integrable systems."""
    found = dict(zip(integrable.CASES, pool.map(integrable_outcome, *zip(*integrable.CASES, strict=True)), strict=True))
    rows = ((name, *(found.get((name, width), "–") for width in integrable.WIDTHS)) for name in integrable.SPECS)
    return table(("integrable system", *(f"width {width:g}" for width in integrable.WIDTHS)), rows)


def coverage(cases: Sequence[Case], cut: float) -> str:
    """Count the intervals, from the tori up to `cut` times ε_cr, that contain the middle of the bracket."""
    truths = {case: statistics.mean(ends(case)) for case in cases}
    fits = [(truth, extrapolate(case.fourier(), up_to=cut * truth)) for case, truth in truths.items()]
    given = [(truth, fit) for truth, fit in fits if fit.eps_cr]
    held = count([fit.lower <= truth <= fit.upper for truth, fit in given])
    return f"{held} ({statistics.median((fit.upper - fit.lower) / truth for truth, fit in given):.1%})"


def greene(cases: Sequence[Case]) -> list[str]:
    """Compare Greene's estimates with the brackets, and return the cells of one row."""
    fits = [(result(c, "greene"), *ends(c)) for c in cases if c.system.startswith("standard-vp")]
    fits = [(fit, low, high) for fit, low, high in fits if fit["eps_cr"]]
    errors = [max(1 - fit["eps_cr"] / low, fit["eps_cr"] / high - 1, 0) for fit, low, high in fits]
    met = count([fit["lower"] <= high and low <= fit["upper"] for fit, low, high in fits])
    return [count([error <= 5e-3 for error in errors]), f"{max(errors):.2%}", met]


def cell_of(case: Case) -> str:
    """Return a case's cell in the table of the paper's tori."""
    found = result(case, "bracket")
    return f"{digits(found['exists'])}–{digits(found['lost'])} [{ROWS[case]['published_singular']}]"


def paper_table() -> str:
    """Return the table of the brackets of the paper's tori, and the number of published estimates below them."""
    published = {case: float(row["published_singular"].partition("(")[0]) for case, row in ROWS.items()}
    below = count([value < ends(case)[0] for case, value in published.items()])
    above = count([value > ends(case)[1] for case, value in published.items()])
    systems, paths = dict.fromkeys(case.system for case in ROWS), dict.fromkeys(case.path for case in ROWS)
    header = ("path", *(f"`{system}`" for system in systems))
    rows = table(header, ([path, *(cell_of(Case(system, path)) for system in systems)] for path in paths))
    return f"{rows}\npublished estimates below the bracket: {below}; above it: {above}\n"


def main() -> None:
    """Compute the missing results and print all the tables."""
    with ProcessPoolExecutor(available_cores(), get_context("spawn")) as pool:
        compute(pool)
        never_lost = integrable_table(pool)
    bracketed = [case for case in UNSEEN if result(case, "bracket")["lost"]]
    groups = {
        "the standard map's 16": STANDARD,
        "the ABC map's 32": [c for c in ROWS if c not in STANDARD],
        "in no table": bracketed,
    }
    reach = [result(case, "fourier")["last_eps"] / float(row["reached"]) for case, row in ROWS.items()]
    cuts = [f"cut at {cut:.0%}" if cut < 1 else "whole run" for cut in CUTS]
    print(
        machine() + "\n",
        brackets(),
        never_lost,
        table(("tori", *cuts), ((name, *(coverage(cases, cut) for cut in CUTS)) for name, cases in groups.items())),
        table(
            ("Greene's estimate", "within 0.5% of the bracket", "furthest", "ranges that meet it"),
            [("the standard map's 16", *greene(STANDARD)), ("in no table", *greene(bracketed))],
        ),
        paper_table(),
        f"processor time from nothing to these brackets: {sum(result(c, 'bracket')['seconds'] for c in ROWS):.0f} s",
        f"last tori at 0.999 × the prototype's or beyond: {count([r >= 0.999 for r in reach])}; "
        f"least {min(reach):.4f}, mean {statistics.mean(reach):.4f}",
        sep="\n",
    )


if __name__ == "__main__":
    main()
