"""A traced NumPy function beside the same system as formulas: the ratio of their times, and their results.

The times are processor seconds on one thread, with compiled code in the cache. They include tracing the function again.
"""

from __future__ import annotations

import itertools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import machine, table
from benchmarks.forms import GAMMA, TAU, standard_map
from vptori_cli import System, bracket, define_system, farey, load_system, manifolds, run_system, scan, set_threads

GYRE = {
    "flow": {
        "variables": ["x", "y"],
        "time": {"t": 10},
        "definitions": {"s": "eps*sin(2*pi*t/10)", "f": "s*x^2 + (1 - 2*s)*x", "slope": "2*s*x + 1 - 2*s"},
        "equations": {"x'": "0.1*pi*(-sin(pi*f)*cos(pi*y))", "y'": "0.1*pi*(cos(pi*f)*sin(pi*y)*slope)"},
    }
}
# A preparation takes a system, and returns the call that is timed. That returns the numbers to compare.
Task = Callable[[], Any]


def kicked_rotor(points: np.ndarray, parameters: dict[str, float]) -> tuple[np.ndarray, ...]:
    """Evaluate Chirikov's map."""
    x, z = points
    z = z - parameters["eps"] * np.sin(TAU * x) / TAU
    return x + z, z


def gyre(points: np.ndarray, parameters: dict[str, float]) -> np.ndarray:
    """Evaluate the velocity of the double gyre."""
    x, y, t = points
    s = parameters["eps"] * np.sin(TAU * t / 10)
    f, slope = s * x**2 + (1 - 2 * s) * x, 2 * s * x + 1 - 2 * s
    return (
        0.1 * np.pi * np.array([-np.sin(np.pi * f) * np.cos(np.pi * y), np.cos(np.pi * f) * np.sin(np.pi * y) * slope])
    )


def scanning(*arguments: Any) -> Callable[[System], Task]:
    """Prepare a scan. Its result is the rotation vector of each torus, and NaN for any other orbit."""

    def rotations(system: System) -> np.ndarray:
        rows = scan(system, *arguments, progress=False)
        return np.where(rows["kind"] == "torus", np.asarray(rows["omega"], float).T, np.nan)

    return lambda system: lambda: rotations(system)


def bracketing(folder: Path, omega: Any, n_max: int, width: float) -> Callable[[System], Task]:
    """Prepare a bracket. Each needs a run of its own, since a run keeps its bracket."""

    def prepare(system: System) -> Task:
        run = run_system(system, omega, Path(tempfile.mkdtemp(dir=folder)) / "run.h5", n_max=n_max, progress=False)
        return lambda: [(found := bracket(run, width, progress=False)).exists, found.lost]

    return prepare


def growing(*points: dict[str, float], eps: float) -> Callable[[System], Task]:
    """Prepare a tangle. Its result is the area of each turnstile."""
    return lambda system: lambda: [each.area for each in manifolds(system, *points, eps=eps, progress=False).turnstiles]


def compared(prepare: Callable[[System], Task], systems: tuple[System, System], turns: int) -> list[str]:
    """Time the formulas and the function in turn, and return the cells of their row."""
    assert systems[1].compiled
    seconds, results = [], []
    for _, system in itertools.product(range(turns), systems):
        task = prepare(system)
        began = time.process_time()
        results.append(np.array(task(), float))
        seconds.append(time.process_time() - began)
    formulas, function = np.reshape(seconds, (turns, 2)).min(0)
    difference = f"{np.nanmax(abs(results[0] - results[1])):.0e}"
    if others := np.atleast_2d(np.isnan(results[0]) != np.isnan(results[1])).any(0).sum():
        difference += f", and {others} orbit(s) a torus in only one"
    return [f"{formulas:.3f} s", f"{function:.3f} s", f"{function / formulas:.2f}", difference]


def main() -> None:
    """Print the table."""
    set_threads(1)
    rotors = load_system("chirikov"), define_system(kicked_rotor, ["x", "z"], ["x"])
    maps = load_system("standard-vp"), define_system(standard_map, ["x1", "x2", "z"], ["x1", "x2"], free=["delta"])
    gyres = load_system(GYRE), define_system(gyre, ["x", "y"], kind="flow", time={"t": 10})
    line = np.linspace
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        cases = {
            "`scan` of Chirikov's map, 100 orbits": (scanning({"z": line(0, 1, 100)}, {"x": 0}, 0.9), rotors, 5),
            "`scan` of `standard-vp`, 100 orbits": (
                scanning({"z": line(-0.5, 0.5, 100)}, {"delta": -0.4}, 0.01),
                maps,
                5,
            ),
            "`scan` of the gyre, 16 orbits": (scanning({"y": line(0.15, 0.45, 16)}, {"x": 0.5}, 0.02), gyres, 3),
            "`bracket` of the golden circle, width 1e-4": (bracketing(folder, GAMMA, 2048, 1e-4), rotors, 3),
            "`bracket` of the spiral torus, width 0.01": (bracketing(folder, farey("ll"), 256, 0.01), maps, 2),
            "`manifolds` of Chirikov's map": (growing({"x": 0.5, "z": 0}, eps=1.5), rotors, 5),
            "`manifolds` of the gyre": (growing({"x": 1, "y": 1}, {"x": 1, "y": 0}, eps=0.1), gyres, 3),
        }
        rows = [(label, *compared(*case)) for label, case in cases.items()]
    print(f"{machine()}\n")
    print(table(("call", "formulas", "traced function", "ratio", "largest difference in the results"), rows))


if __name__ == "__main__":
    main()
