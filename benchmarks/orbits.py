"""Measures the cost of weighted Birkhoff averages. A part of `speed`.

`make bench PARTS=orbits` prints only the tables of the orbit loop and of the spiral torus's bracket.
"""

from __future__ import annotations

import ctypes
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.common import ROOT, SPIRAL, best, machine, peak_megabytes, table, vptori
from vptori_cli import load_system, open_run, set_threads
from vptori_cli.orbits.birkhoff.averages import Observable, weighted_averages
from vptori_cli.orbits.integrate.lanes import LANES
from vptori_cli.runs.lifecycle.bracketing import bracket_stages

STEPS = 1_000_000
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


def processor_seconds(task: Callable[[], object]) -> float:
    """Return the processor time of one call."""
    began = time.process_time()
    task()
    return time.process_time() - began


def inner_loop(folder: Path) -> None:
    """Print the speed of the compiled loop beside the speed of birkhoff.c, which advances 8 orbits together."""
    rows = []
    average = yardstick(folder)
    widths = (LANES, 2 * LANES, 4 * LANES)
    set_threads(1)
    for name, (kind, eps, action, free) in SYSTEMS.items():
        tasks = [(estimator(name, count), count) for count in widths]
        if average:
            arrays = np.full(8, eps), np.tile([0.0, 0, action, free], 8), np.zeros(2), np.empty(48)
            tasks.append((partial(average, kind, STEPS, *arrays), 8))
        # The loops take turns, so that a slow spell of the machine falls on all of them.
        seconds = np.min([[processor_seconds(task) / count for task, count in tasks] for _ in range(7)], 0)
        ratios = [f"{each / seconds[-1]:.2f}" if average else "no compiler" for each in seconds[: len(widths)]]
        rows.append((f"`{name}`", f"{1e9 * seconds[len(widths) - 1] / STEPS:.1f}", *ratios))
    header = f"ns an iterate, {widths[-1]} orbits", *(f"÷ `birkhoff.c`, {count} orbits" for count in widths)
    print(table(("orbits with tangent vectors", *header), rows))


def spiral_bracket(folder: Path, baseline: float) -> None:
    """Print the time of `make run` on two threads, and its bracket from other starting points and other round-off."""
    path = folder / "spiral-bracket.h5"
    rows = []

    def add_row(label: str, began: float, exists: float, lost: float, warning: str | None) -> None:
        seconds = time.perf_counter() - began
        ends = f"[{exists:.6g}, {lost:.6g}]", f"{lost / exists - 1:.3%}"
        rows.append((label, *ends, warning or "none", f"{seconds:.1f} s", f"{seconds / baseline:.2f}"))

    vptori("continue", SPIRAL, "-o", path, "--force", "--set=epsilon.width=0.05")  # warms the cache
    generic = {"VPTORI_CPU_NAME": "generic", "VPTORI_FFT": "scipy"}
    for label, environment in (("`make run` for a generic processor", generic), ("`make run`", {})):
        with mock.patch.dict(os.environ, environment):
            began = time.perf_counter()
            fit = vptori("continue", SPIRAL, "-o", path, "--force", "--threads=2")
        add_row(label, began, fit["lower"], fit["upper"], fit["warning"])
    set_threads(2)
    for seed in range(1, 6):
        began = time.perf_counter()
        *_, found = bracket_stages(open_run(path), 1e-3, seed)
        add_row(f"its bracket alone, starting points {seed}", began, found.exists, found.lost, found.reason)
    print(table(("spiral torus, two threads", "bracket", "width", "warning", "time", "÷ baseline"), rows))


def commands(folder: Path, baseline: float) -> None:
    """Print the times of the commands that follow orbits."""

    def row(label: str, *arguments: object, repeats: int = 1) -> tuple[str, str, str]:
        seconds = best(partial(vptori, *arguments), repeats)
        return label, f"{seconds:.1f} s", f"{seconds / baseline:.2f}"

    def copy() -> Path:
        return shutil.copy(folder / "breakup.h5", folder / "copy.h5")

    circle = "configs/chirikov.yaml"
    vptori("bracket", copy(), "--width=0.1")  # warms the cache
    rows = [
        *(
            row(f"`bracket`, width {w}, one thread", "bracket", copy(), "--width", w, "--threads=1")
            for w in (1e-2, 1e-3)
        ),
        row("`scan` of 1,000 points of `chirikov`", "scan", circle, "--line=z=0:1:1000", "--eps=0.5", repeats=3),
        row("`search` of `chirikov` within 0.5:0.7", "search", circle, "--within=0.5:0.7"),
        row("`search` of `standard-vp` in the unit square", "search", SPIRAL, "--within=0:1", "--within=0:1"),
    ]
    print(table(("command", "time", "÷ baseline"), rows))
    peaks = [f"{peak_megabytes('bracket', copy(), '--width', width):.0f} MB" for width in (1e-2, 1e-3)]
    print(f"peak memory of `bracket`, widths 0.01 and 0.001: {' and '.join(peaks)}")


def main() -> None:
    """Time the baseline, the orbit loop and the bracket of the spiral torus."""
    output = subprocess.check_output([sys.executable, ROOT / "benchmarks" / "baseline.py", "1024"])
    baseline = json.loads(output)["seconds"]
    print(f"{machine()}; `baseline.py 1024` takes {baseline:.1f} s\n")
    with tempfile.TemporaryDirectory() as name:
        inner_loop(Path(name))
        spiral_bracket(Path(name), baseline)


if __name__ == "__main__":
    main()
