"""What each way of writing a system costs. A part of `speed`."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np

from benchmarks.common import ROOT, best, table, vptori
from vptori_cli import System, continue_torus, define_system, farey, load_system, set_threads

TAU = 2 * np.pi
GAMMA = (5**0.5 - 1) / 2


def standard_map(points: np.ndarray, parameters: dict[str, float]) -> tuple[np.ndarray, ...]:
    """Evaluate the standard volume-preserving map, as a Python function for `define_system`."""
    x, y, z = points
    z = z - parameters["eps"] * (np.sin(TAU * x) + np.sin(TAU * y) + np.sin(TAU * (x - y)))
    return x + z + GAMMA, y + 2 * z * z - parameters["delta"], z


def standard_jacobian(points: np.ndarray, parameters: dict[str, float]) -> list[list[np.ndarray | int]]:
    """Evaluate the Jacobian of `standard_map`."""
    (x, y, _) = points
    slope = 4 * standard_map(points, parameters)[2]
    kick = -TAU * parameters["eps"]
    shared = np.cos(TAU * (x - y))
    a = kick * (np.cos(TAU * x) + shared)
    b = kick * (np.cos(TAU * y) - shared)
    return [[1 + a, b, 1], [slope * a, 1 + slope * b, slope], [a, b, 1]]


def solves(folder: Path, baseline: float) -> None:
    """Print the time of a continuation for each way of writing a system."""

    def seconds(system: System, omega: object, stop: float) -> float:
        return best(lambda: list(continue_torus(system, omega, stop=stop)))

    set_threads(1)
    tokamap = ROOT / "configs" / "tokamap.yaml"
    explicit = {"psi'": "(b + sqrt(b^2 + 4*psi))/2"}
    twin = {"file": str(tokamap), "definitions": {"b": "psi - 1 - K/(2*pi)*sin(2*pi*x)"}, "equations": explicit}
    pair = [seconds(load_system(source, continued="K"), GAMMA, 3.41) for source in (tokamap, twin)]
    rows = [("implicit tokamap to 3.41", pair[0], f"{pair[0] / pair[1]:.2f} × its explicit form")]

    built_in = seconds(load_system("standard-vp"), farey("ll"), 0.02)
    for label, jacobian in (("with", standard_jacobian), ("without", None)):
        system = define_system(
            standard_map, ["x", "y", "z"], ["x", "y"], free=["delta"], jacobian=jacobian, compile=False
        )
        own = seconds(system, farey("ll"), 0.02)
        rows.append(
            (f"standard map in untraced NumPy to 0.02, {label} a Jacobian", own, f"{own / built_in:.1f} × the built-in")
        )

    settings = "--set=epsilon=" + json.dumps({"stop": 0.0268}), "--threads=1", "--force"
    arguments = "continue", "configs/two-wave.yaml", "-o", folder / "two-wave.h5", *settings
    wave = min(vptori(*arguments)["solve_seconds"] for _ in range(4))
    rows.append(("two-wave flow to 0.0268", wave, f"{wave / baseline:.3f} × the baseline"))
    print(table(("solve", "time", "ratio"), ((name, f"{time:.2f} s", ratio) for name, time, ratio in rows)))
