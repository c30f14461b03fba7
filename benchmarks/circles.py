"""Brackets by Greene's residues: their accuracy, how often they succeed, and their speed.

Prints the tables of docs/accuracy.md for tori with one frequency ratio. Give the names of parts to run only those.
"""

from __future__ import annotations

import shutil
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.circle_systems import reference_circle, reference_system
from benchmarks.common import ROOT, best, digits, machine, reference, table
from vptori_cli import Bracket, InputError, bracket, open_run, periodic_chain, run_spec, run_system, scan
from vptori_cli.runs.lifecycle.bracketing import bracket_stages
from vptori_cli.runs.store.run import Run

FOLDER = ROOT / "runs" / "bench" / "circles"
FLOWS = ("two-wave", "pendulum", "cylinder", "abc-flow", "henon-heiles", "gyre", "hill", "spin-orbit")


def by_each_method(run: Run, width: float) -> tuple[Bracket, Bracket]:
    """Return the brackets by residues and by the Birkhoff test, without saving them."""
    by_residues, by_birkhoff = (
        list(bracket_stages(run, width, method=method))[-1] for method in ("residues", "birkhoff")
    )
    return by_residues, by_birkhoff


def ends(found: Bracket) -> str:
    """Return the ends of a bracket as the cell of a table."""
    return "–" if found.exists is None else f"{found.exists:.7g} to {found.lost:.7g}"


def overlap(first: Bracket, second: Bracket) -> str:
    """Say whether two brackets of a run upwards overlap, or give a dash if one is missing."""
    if first.exists is None or first.lost is None or second.exists is None or second.lost is None:
        return "–"
    return "yes" if max(first.exists, second.exists) < min(first.lost, second.lost) else "NO"


def reference_circles() -> str:
    """Bracket each circle whose ε_cr is known."""
    rows = []
    for row in reference("circles"):
        has_large_quotient = ", 30," in row["circle"] or ", 50," in row["circle"]
        system = reference_system(row["system"])
        run = run_system(system, reference_circle(row["circle"]), FOLDER / "circle.h5", n_max=8192, force=True)
        found, other = by_each_method(run, 1e-2 if has_large_quotient else 1e-3)
        agrees = found.exists is not None and found.exists < float(row["eps_cr"]) < found.lost
        width = f"{found.size / found.exists:.1e}" if found.exists else "–"
        cells = ends(found), width, "yes" if agrees else "NO", ends(other), overlap(found, other)
        rows.append((row["system"], row["circle"], row["eps_cr"], *cells))
    return table(("system", "circle", "ε_cr", "by residues", "width", "holds ε_cr", "Birkhoff test", "overlap"), rows)


def random_circles(count: int = 40, seed: int = 33) -> str:
    """Bracket the circles of Hénon's map through random regular points, to a width of 1e-3."""
    system = reference_system("henon")
    random = np.random.default_rng(seed)
    outcomes: Counter[str] = Counter()
    while outcomes["circles"] < count:
        point = dict(zip("qp", random.uniform(-0.6, 0.6, 2).tolist(), strict=True))
        row = scan(system, {"q": [point["q"]]}, {"p": point["p"]})
        if row["kind"][0] != "torus":
            continue
        outcomes["circles"] += 1
        try:
            run = run_system(system, point, FOLDER / "henon.h5", n_max=8192, force=True)
        except InputError as error:
            outcomes["no Fourier torus"] += 1
            print(point, error, file=sys.stderr)
            continue
        by_residues, by_birkhoff = by_each_method(run, 1e-3)
        default = bracket(run, 1e-3) if by_residues.reason else by_residues
        for name, found in (
            ("by residues", by_residues),
            ("by the Birkhoff test", by_birkhoff),
            ("by default", default),
        ):
            outcomes[f"width 1e-3 {name}"] += found.size <= 1e-3 * (found.exists or 0)
        outcomes[f"overlap: {overlap(by_residues, by_birkhoff)}"] += 1
        print(point, ends(by_residues), ends(by_birkhoff), by_residues.reason, file=sys.stderr)
    return table(("outcome", "count"), sorted(outcomes.items()))


def flows() -> str:
    """Bracket the torus of each example that is a flow with one frequency ratio, by both methods."""
    rows = []
    for name in FLOWS:
        settings = ["grid.n_max=256", "epsilon.stop=null"]
        run = run_spec(ROOT / "configs" / f"{name}.yaml", FOLDER / f"{name}.h5", settings=settings)
        found, other = by_each_method(run, 1e-2)
        rows.append((name, ends(found), ends(other), overlap(found, other)))
        print(*rows[-1], found.reason, other.reason, file=sys.stderr)
    return table(("example", "by residues", "Birkhoff test", "overlap"), rows)


def golden_circle() -> str:
    """Time both methods on the golden circle, each from the same run."""
    original = run_spec(ROOT / "configs" / "chirikov.yaml", FOLDER / "golden.h5", settings=["grid.n_max=65536"]).path
    rows = []
    by_residues = [(width, "residues") for width in (1e-4, 2e-5, 2e-6)]
    for width, method in ((1e-2, "birkhoff"), (1e-4, "birkhoff"), *by_residues):
        run = open_run(Path(shutil.copy(original, FOLDER / "copy.h5")))
        began = time.perf_counter()
        found = bracket(run, width, method=method)  # type: ignore[arg-type]
        error = found.estimate and found.estimate - 0.971635406
        rows.append((method, width, ends(found), digits(error, ".1e"), f"{time.perf_counter() - began:.2f}"))
    # The first row only compiles the loops.
    return table(("method", "width", "bracket", "error of the estimate", "seconds"), rows[1:])


def periods() -> str:
    """Time both ordered orbits of the golden convergents at ε_cr, with their flux."""
    system = reference_system("chirikov")
    rows = []
    for turns, period in ((610, 987), (2584, 4181), (10946, 17711), (46368, 75025)):
        seconds = best(lambda: periodic_chain(system, (turns, period), 0.971635406), 2)  # noqa: B023
        rows.append((period, f"{seconds:.2f}", f"{1e6 * seconds / period:.0f}"))
    return table(("period", "seconds", "µs for each point"), rows)


PARTS = {function.__name__: function for function in (reference_circles, random_circles, flows, golden_circle, periods)}


def main() -> None:
    """Print the tables."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    print(machine())
    for name in sys.argv[1:] or PARTS:
        print(f"\n{name}\n\n{PARTS[name]()}", flush=True)


if __name__ == "__main__":
    main()
