"""Measures the cost of weighted Birkhoff averages. A part of `speed`."""

from __future__ import annotations

import ctypes
import shutil
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import ROOT, SPIRAL, best, peak_megabytes, table, vptori
from vptori_cli import load_system, set_threads
from vptori_cli.birkhoff.averages import Observable, weighted_averages
from vptori_cli.integrate.stepping import LANES

STEPS = 2_000_000
# Each system's number in birkhoff.c, and an ε, an action and a free parameter for which orbits are regular.
SYSTEMS = {"standard-vp": (0, 0.005, -0.293, -0.583), "abc": (1, 0.005, 0.065, 5.16), "chirikov": (3, 0.5, 0.62, 0.1)}


def yardstick(folder: Path) -> Callable[..., None] | None:
    """birkhoff.c, if it can be compiled here."""
    source = ROOT / "benchmarks" / "birkhoff.c"
    library = folder / "birkhoff.so"
    command = ["gcc", "-O3", "-mavx2", "-mfma", "-shared", "-fPIC", source, "-o", library]
    if not shutil.which("gcc") or subprocess.run(command).returncode:
        return None
    average = ctypes.CDLL(str(library)).average
    average.argtypes = [ctypes.c_int, ctypes.c_long, *[np.ctypeslib.ndpointer(float)] * 4]
    return average


def estimator(name: str, count: int) -> Callable[[], object]:
    """Return a function that computes the averages of `count` orbits of a built-in system."""
    system = load_system(name)
    (_, eps, action, free) = SYSTEMS[name]
    values = system.parameter_vector(system.definition.parameter_values(eps, [free] * system.free_count))
    upwards = np.tile(np.eye(system.n)[:, -1:], count)
    signals = [Observable(row) for row in range(system.d)]
    parameters = np.tile(values[:, None], count)
    return partial(weighted_averages, system, signals, parameters, action * upwards, STEPS, 1.0, upwards[:, None], True)


def inner_loop(folder: Path) -> None:
    """Print the speed of the compiled loop beside the speed of birkhoff.c."""
    rows = []
    average = yardstick(folder)
    for name, (kind, eps, action, free) in SYSTEMS.items():
        set_threads(1)
        ours = best(estimator(name, LANES))
        many = best(estimator(name, 2 * LANES))
        arrays = np.full(8, eps), np.tile([0.0, 0, action, free], 8), np.zeros(2), np.empty(48)
        ratio = f"{ours / best(partial(average, kind, STEPS, *arrays)):.2f}" if average else "no compiler"
        set_threads(2)
        gain = many / best(estimator(name, 2 * LANES))
        rows.append((f"`{name}`", f"{1e9 * ours / (LANES * STEPS):.1f}", ratio, f"{gain:.2f}"))
    print(table(("orbits with tangent vectors", "ns an iterate", "÷ `birkhoff.c`", "gain from 2 threads"), rows))


def commands(folder: Path, baseline: float) -> None:
    """Print the times of the commands that follow orbits."""

    def row(label: str, *arguments: object, repeats: int = 1) -> tuple[str, str, str]:
        seconds = best(partial(vptori, *arguments), repeats)
        return label, f"{seconds:.1f} s", f"{seconds / baseline:.2f}"

    def copy() -> Path:
        return shutil.copy(folder / "breakup.h5", folder / "copy.h5")

    circle = "configs/chirikov.yaml"
    fresh = ("-o", folder / "fresh.h5", "--force")
    vptori("bracket", copy(), "--width=0.1")  # warms the cache
    rows = [
        *(
            row(f"`bracket`, width {w}, one thread", "bracket", copy(), "--width", w, "--threads=1")
            for w in (1e-2, 1e-3)
        ),
        row("from nothing to a bracket of 0.001, two threads", "continue", SPIRAL, *fresh, "--threads=2"),
        row("`scan` of 1,000 points of `chirikov`", "scan", circle, "--line=z=0:1:1000", "--eps=0.5", repeats=3),
        row("`search` of `chirikov` within 0.5:0.7", "search", circle, "--within=0.5:0.7"),
        row("`search` of `standard-vp` in the unit square", "search", SPIRAL, "--within=0:1", "--within=0:1"),
    ]
    print(table(("command", "time", "÷ baseline"), rows))
    peaks = [f"{peak_megabytes('bracket', copy(), '--width', width):.0f} MB" for width in (1e-2, 1e-3)]
    print(f"peak memory of `bracket`, widths 0.01 and 0.001: {' and '.join(peaks)}")
