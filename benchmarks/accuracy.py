"""Whether the brackets, the intervals and Greene's estimates hold. Prints the tables of docs/accuracy.md.

It takes about 40 minutes of processor time, and resumes: remove runs/bench/accuracy to start afresh.
"""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

from benchmarks.cases import FOLDER, Case, result
from benchmarks.common import digits, machine, reference, table, vptori
from vptori_cli.native.limits import available_cores
from vptori_cli.run.fit import extrapolate

ROWS = {Case(row["system"], row["farey"]): row for row in reference("breakup")}
# These are in no table, and had no part in choosing any constant.
UNSEEN = [
    *(Case("standard-vp", path) for path in ("llrrrrrl", "llrlrrrl", "llrrllrl", "rrlrllrl", "rrllrrrl", "rrlllrll")),
    Case("standard-vp b=0.5", "llrlllrl"),
    Case("standard-vp c=0.3", "rrlrrlrl"),
    Case("abc B=3*eps", "llrrlrrl"),
    Case("abc B=eps/2", "rrlrlrrl"),
]
STANDARD = [case for case in ROWS if case.system == "standard-vp"]
THREE = [Case("standard-vp", "ll"), Case("standard-vp", "llrll"), Case("abc B=2*eps", "ll")]
LENGTHS = ("1e5", "1e6", "1e7", "1e8")
CUTS = (0.90, 0.95, 0.98, 1.0)


def compute() -> None:
    reversible = [case for case in STANDARD + UNSEEN if case.system.startswith("standard-vp")]
    rounds = (
        [(case, what) for case in [*ROWS, *UNSEEN] for what in ("bracket", "fourier")],
        [(case, length) for length in LENGTHS[::-1] for case in THREE]
        + [(case, "again") for case in STANDARD + UNSEEN]
        + [(case, "greene") for case in reversible],
    )
    with ProcessPoolExecutor(available_cores(), get_context("spawn")) as pool:
        for tasks in rounds:
            for case, _ in tasks:
                case.spec()
            list(pool.map(result, *zip(*tasks, strict=True)))


def ends(case: Case, what: str = "bracket") -> tuple[float, float]:
    found = result(case, what)
    return found["exists"] or float("nan"), found["lost"] or float("nan")


def width(case: Case, what: str = "bracket") -> float:
    exists, lost = ends(case, what)
    return lost / exists - 1


def count(truths: Sequence[bool]) -> str:
    return f"{sum(truths)} of {len(truths)}"


def overlaps(case: Case) -> bool:
    (low, high), (other_low, other_high) = ends(case), ends(case, "again")
    return low < other_high and other_low < high


def brackets() -> str:
    def ratios(end: int, column: str) -> list[float]:
        return [ends(case)[end] / float(row[column]) for case, row in ROWS.items() if row[column]]

    def widths(values: list[float]) -> str:
        return f"{count([w <= 1e-3 for w in values])}; the widest is {max(values):.2%}"

    lost, exists = ratios(1, "orbit_exists"), ratios(0, "orbit_lost")
    unseen = [width(case, what) for case in UNSEEN for what in ("bracket", "again")]
    rows = [
        ("the paper's cases, at most 0.1% wide", widths([width(case) for case in ROWS])),
        ("`lost` ≥ 0.999 × the prototype's `exists`", f"{count([r >= 0.999 for r in lost])}; least {min(lost):.4f}"),
        ("`exists` ≤ 1.002 × its `lost`", f"{count([r <= 1.002 for r in exists])}; most {max(exists):.4f}"),
        (
            "`lost` beyond the last torus of a run without `width`",
            count([ends(case)[1] > result(case, "fourier")["last_eps"] for case in [*ROWS, *UNSEEN]]),
        ),
        ("the standard map again, from other tori and points: overlap", count([*map(overlaps, STANDARD)])),
        ("ten tori in no table, twice each, at most 0.1% wide", widths(unseen)),
        ("their overlap", count([*map(overlaps, UNSEEN)])),
    ]
    for label, name, wanted in (("golden circle", "chirikov", 1e-4), ("two-wave flow", "two-wave", 1e-3)):
        settings = ("--set", "keep=6", "--set", f"epsilon.width={wanted}")
        fit = vptori("continue", f"configs/{name}.yaml", "-o", FOLDER / f"{name}.h5", *settings)
        rows.append((f"{label}, width {wanted:g}", f"[{fit['lower']:.7g}, {fit['upper']:.7g}], from {fit['source']}"))
    return table(("check", "result"), rows)


def lengths() -> str:
    def cell(case: Case, length: str) -> str:
        found = result(case, length)
        shorter = f" (length {found['length']:.0e})" if found["length"] != float(length) else ""
        return f"{digits(found['exists'], '.6f')} to {digits(found['lost'], '.6f')}{shorter}"

    header = ("length", *(f"`{case.system}` {case.path}" for case in THREE))
    return table(header, ((length, *(cell(case, length) for case in THREE)) for length in LENGTHS))


def coverage(cases: Sequence[Case], cut: float) -> str:
    """How many of the intervals that are given hold the middle of the bracket, and their median width."""
    truths = {case: statistics.mean(ends(case)) for case in cases}
    fits = [(truth, extrapolate(case.fourier(), up_to=cut * truth)) for case, truth in truths.items()]
    given = [(truth, fit) for truth, fit in fits if fit.eps_cr]
    held = count([fit.lower <= truth <= fit.upper for truth, fit in given])
    return f"{held} ({statistics.median((fit.upper - fit.lower) / truth for truth, fit in given):.1%})"


def greene(cases: Sequence[Case]) -> list[str]:
    fits = [(result(c, "greene"), *ends(c)) for c in cases if c.system.startswith("standard-vp")]
    fits = [(fit, low, high) for fit, low, high in fits if fit["eps_cr"]]
    errors = [max(1 - fit["eps_cr"] / low, fit["eps_cr"] / high - 1, 0) for fit, low, high in fits]
    met = count([fit["lower"] <= high and low <= fit["upper"] for fit, low, high in fits])
    return [count([error <= 5e-3 for error in errors]), f"{max(errors):.2%}", met]


def row_of(case: Case) -> list[Any]:
    fit = extrapolate(case.fourier())
    numbers = *ends(case), fit.last_eps, fit.eps_cr
    return [f"`{case.system}`", case.path, *map(digits, numbers)]


def main() -> None:
    compute()
    groups = {"the paper's 48": list(ROWS), "ten in no table": UNSEEN}
    reach = [result(case, "fourier")["last_eps"] / float(row["reached"]) for case, row in ROWS.items()]
    cuts = [f"cut at {cut:.0%}" if cut < 1 else "whole run" for cut in CUTS]
    print(
        machine() + "\n",
        brackets(),
        lengths(),
        table(("tori", *cuts), ((name, *(coverage(cases, cut) for cut in CUTS)) for name, cases in groups.items())),
        table(
            ("Greene's estimate", "within 0.5% of the bracket", "furthest", "ranges that meet it"),
            ((name, *greene(cases)) for name, cases in groups.items()),
        ),
        table(("system", "path", "exists", "lost", "last torus", "extrapolated"), map(row_of, ROWS)),
        f"last tori at 0.999 × the prototype's or beyond: {count([r >= 0.999 for r in reach])}; "
        f"least {min(reach):.4f}, mean {statistics.mean(reach):.4f}",
        sep="\n",
    )


if __name__ == "__main__":
    main()
