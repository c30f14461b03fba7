"""Cantori and lobes: their errors against independent values, and their times. Prints the tables of the manual."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.circle_systems import reference_system
from benchmarks.common import machine, reference, table
from vptori_cli import System, cantorus, manifolds, periodic_chain, periodic_orbit

GOLDEN_MEAN = (5**0.5 - 1) / 2
GOLDEN_BREAKUP = 0.971635406


def timed(task: Callable[[], Any]) -> tuple[Any, float]:
    """Return the result of a task and its time, after one call that compiles its loops."""
    task()
    began = time.perf_counter()
    return task(), time.perf_counter() - began


def lobe_area(system: System, eps: float) -> float:
    """Return the area of the turnstile of the fixed point near (1/2, 0)."""
    return manifolds(system, periodic_orbit(system, {"x": 0.5, "z": 0}, eps=eps)).turnstiles[0].area


def main() -> None:
    """Print the tables."""
    rows = []
    for row in reference("transport") + reference("birkhoff_orbits"):
        system = reference_system(row["system"])
        eps = float(row["eps"])
        subject = row.get("object") or f"chain {row['rotation']}"
        if "lobe" in subject:
            flux, seconds = timed(partial(lobe_area, system, eps))
        else:
            is_chain = "rotation" in row
            task = (
                partial(periodic_chain, system, row["rotation"]) if is_chain else partial(cantorus, system, GOLDEN_MEAN)
            )
            result, seconds = timed(partial(task, eps))
            flux = result.flux
        rows.append(
            (row["system"], eps, subject, f"{flux:.7e}", f"{flux / float(row['flux']) - 1:.0e}", f"{seconds:.2f}")
        )
    print(machine(), end="\n\n")
    print(table(("system", "ε", "object", "flux", "relative difference", "seconds"), rows))

    distances = 0.002 * 2.0 ** np.arange(5)
    fluxes = [cantorus(reference_system("chirikov"), GOLDEN_MEAN, GOLDEN_BREAKUP + each).flux for each in distances]
    exponents = np.r_[np.nan, np.diff(np.log(fluxes)) / np.log(2)]
    columns = zip(distances, (f"{flux:.6e}" for flux in fluxes), (f"{each:.3f}" for each in exponents), strict=True)
    print(table(("ε − ε_cr", "flux of the golden cantorus", "exponent from the row above"), columns))


if __name__ == "__main__":
    main()
