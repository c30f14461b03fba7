"""Circles and turnstiles in three dimensions: their errors against independent values, and their processor times."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks import three_checks as checks
from benchmarks.common import ROOT, machine, reference, table
from vptori_cli import System, define_system, invariant_circles, load_system, manifolds

BUBBLE = ROOT / "configs" / "bubble.yaml"
UNEQUAL = {"b": 0.7, "c": 0.4}


def timed(task: Callable[[], Any]) -> tuple[Any, str]:
    """Return the result of a task, and its processor time with any compilation."""
    began = time.process_time()
    return task(), f"{time.process_time() - began:.1f}"


def system_of(row: dict[str, str]) -> System:
    """Return the system of a row of a reference table."""
    values = dict(each.split("=") for each in row["parameters"].split())
    return load_system(BUBBLE if row["map"] == "bubble" else row["map"], values)


def of_bubble(**values: float) -> Any:
    """Return the tangle of a bubble of the quadratic map."""
    x = values["eps"] ** 0.5
    return manifolds(load_system(BUBBLE, values), {"x": x}, {"x": -x}, progress=False)


def of_zone(name: str, resonance: Any, action: float, **values: float) -> Any:
    """Return the tangle of a resonance of a built-in map."""
    return manifolds(load_system(name, values), {"z": action}, resonance=resonance, progress=False)


def circles() -> str:
    """Return the table of the circles."""
    rows = []
    for row in reference("circles3"):
        resonance, near = row["resonance"].replace(" ", ","), {"z": float(row["action"])}
        (core, other), seconds = timed(partial(invariant_circles, system_of(row), resonance, near))
        expected = [
            float(row[name]) for name in ("elliptic_rotation", "normal_rotation", "hyperbolic_rotation", "lyapunov")
        ]
        difference = abs(
            np.array([core.rotation, core.normal_rotation, other.rotation, other.lyapunov]) - expected
        ).max()
        rows.append((row["map"], row["parameters"], resonance, f"{difference:.0e}", seconds))
    return table(("map", "parameters", "resonance", "largest difference", "seconds for both circles"), rows)


def exact_cases() -> Iterator[tuple[str, Callable[[], Any], int, float]]:
    """Yield the name, the task, the index of the turnstile and its known volume."""
    for row in reference("turnstiles3"):
        values = {name: float(value) for name, value in (each.split("=") for each in row["parameters"].split())}
        task = partial(of_bubble, **values)
        if row["resonance"]:
            task = partial(of_zone, row["map"], row["resonance"].replace(" ", ","), float(row["action"]), **values)
        name = " ".join(row[key] for key in ("map", "parameters", "resonance", "side"))
        yield name, task, int(row["side"] == "upper"), float(row["volume"])
    for row in reference("transport"):
        if row["object"].startswith("lobe"):
            values = {"eps": float(row["eps"]) / checks.TURN, "delta": 0.1, "b": 0, "c": 0}
            yield (
                f"Chirikov's lobe, K={row['eps']}",
                partial(of_zone, "standard-vp", "1,0,1", 0.38, **values),
                0,
                float(row["flux"]),
            )
    for swirl in (1, 0):
        task = partial(manifolds, load_system(checks.hill(swirl, 4)), {"z": 1}, {"z": -1}, eps=1e-3, progress=False)
        yield f"Hill's vortex, swirl {swirl}, by Melnikov", task, 0, 1e-3 * checks.melnikov_volume(swirl, 4)


def counted_cases() -> Iterator[tuple[str, Callable[[], Any], int, checks.Passage, int]]:
    """Yield the name, the task, the index of the turnstile, its passage and the logarithm of the number of points."""
    for values, reach in (
        ({"eps": 0.04, "mu": -1}, (0.7, 0.7, 0.7)),
        ({"eps": 0.2, "mu": -2.4}, (1.1, 1.4, 2.4)),
        ({"eps": 0.05, "mu": -1.6, "b": -0.3, "c": 0.8}, (0.7, 0.7, 0.9)),
    ):
        yield f"bubble {values}", partial(of_bubble, **values), 0, checks.bubble(**values, reach=reach), 23
    values = {"eps": 0.02, "delta": 0.2, **UNEQUAL}
    yield (
        f"1,0,1 lower {values}",
        partial(of_zone, "standard-vp", "1,0,1", 0.38, **values),
        0,
        checks.lower_side(**values),
        21,
    )
    values = {"eps": 0.07, "delta": -0.27, **UNEQUAL}
    passage = checks.standard_zone((2, 0, 1), 0.7324, (-0.3, 0.05), -1, **values)
    yield f"2,0,1 lower {values}", partial(of_zone, "standard-vp", "2,0,1", -0.1, **values), 0, passage, 21
    values = {"eps": 0.04, "delta": 0.17, **UNEQUAL}
    passage = checks.standard_zone((2, 1, 1), 0.5, (-0.11, 0.02), 1, **values)
    # The orbits of this weak resonance cross the halfway plane many times, in both directions.
    passage = replace(passage, back=0.15, lows=(0.9, 0, -0.11), highs=(1.1, 1, 0.02))
    yield f"2,1,1 upper {values}", partial(of_zone, "standard-vp", "2,1,1", -0.1, **values), 1, passage, 24
    yield (
        "abc A=2 B=0.3 C=0.2",
        partial(of_zone, "abc", "1,0,0", 0, A=2, B=0.3, C=0.2),
        1,
        checks.abc_zone(2, 0.3, 0.2),
        21,
    )
    vortex = checks.sheared_vortex(0.5, 0.2)
    system = define_system(lambda points, _: vortex.forward(points), ["x", "y", "z"])
    yield (
        "a vortex with real multipliers",
        partial(manifolds, system, {"z": 1}, {"z": -1}, progress=False),
        0,
        vortex,
        21,
    )


def main() -> None:
    """Print the tables."""
    print(machine(), end="\n\n")
    print(circles(), flush=True)
    rows = []
    for name, task, index, expected in exact_cases():
        tangle, seconds = timed(task)
        found = tangle.turnstiles[index]
        rows.append(
            (
                name,
                f"{found.volume:.8e}",
                f"{found.volume_error / found.volume:.0e}",
                f"{found.volume / expected - 1:.0e}",
                seconds,
            )
        )
    print(
        table(("turnstile", "volume", "relative error", "relative difference", "seconds for all sides"), rows),
        flush=True,
    )
    rows = []
    for name, task, index, passage, log_count in counted_cases():
        tangle, seconds = timed(task)
        found = tangle.turnstiles[index]
        counted, error = checks.counted_volume(passage, log_count)
        rows.append(
            (
                name,
                f"{found.volume:.6e} ± {found.volume_error:.0e}",
                found.method,
                f"{counted:.4e} ± {error:.0e}",
                seconds,
            )
        )
    print(table(("turnstile", "volume", "method", "counted separately", "seconds for all sides"), rows))


if __name__ == "__main__":
    main()
