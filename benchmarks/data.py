"""Systems of data beside their yardsticks: the gridded gyre beside its formulas, and the Biot–Savart sum beside C.

The times are on one thread, with compiled code in the cache. The path of a G-EQDSK file, as an argument, adds a
comparison with that file's own safety factor.
"""

from __future__ import annotations

import ctypes
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from freeqdsk import geqdsk
from scipy.interpolate import CubicSpline, RectBivariateSpline
from scipy.optimize import brentq

from benchmarks.common import ROOT, best, machine, table
from vptori_cli import System, load_system, periodic_orbit, scan, set_threads, torus_through
from vptori_cli.systems.data.coils import Coils

HEADER = ("work", "yardstick", "its time", "vptori's time", "ratio", "difference")


def gridded_gyre(folder: Path) -> System:
    """Return the gyre of configs/gyre.yaml, from its stream function on a grid of 201 × 101 × 32."""
    axes = {"x": np.linspace(0, 2, 201), "y": np.linspace(0, 1, 101), "t": np.arange(32) * 10 / 32}
    x, y, t = np.meshgrid(*axes.values(), indexing="ij")
    s = 0.02 * np.sin(2 * np.pi * t / 10)
    np.savez(folder / "gyre.npz", psi=-0.1 * np.sin(np.pi * (s * x**2 + (1 - 2 * s) * x)) * np.sin(np.pi * y), **axes)
    tables = {"psi": {"file": str(folder / "gyre.npz"), "axes": list(axes), "periodic": ["t"]}}
    flow = {"variables": ["x", "y"], "time": {"t": 10}, "tables": tables, "hamiltonian": "psi(x, y, t)"}
    return load_system({"flow": flow})


def gyre_rows(folder: Path) -> list[tuple[str, ...]]:
    """Time a scan and a torus of the gyre in its two forms."""
    systems = load_system(ROOT / "configs" / "gyre.yaml"), gridded_gyre(folder)

    def rotations(system: System) -> np.ndarray:
        rows = scan(system, {"y": np.linspace(0.03, 0.45, 64)}, {"x": 0.5}, progress=False)
        return np.where(rows["digits"] > 8, rows["omega"][:, 0], np.nan)

    def frequency(system: System) -> np.ndarray:
        return torus_through(system, {"x": 0.5, "y": 0.3}, progress=False).omega

    rows = []
    for label, task in (("`scan` of the gridded gyre", rotations), ("`torus_through` of it", frequency)):
        difference = np.nanmax(abs(task(systems[0]) - task(systems[1])))
        formulas, grid = (best(lambda: task(system), 3) for system in systems)  # noqa: B023
        rows.append(
            (label, "formulas", f"{formulas:.3f} s", f"{grid:.3f} s", f"{grid / formulas:.2f}", f"{difference:.0e}")
        )
    return rows


def biot_savart_row(folder: Path) -> tuple[str, ...]:
    """Time the sum over 4,500 sources."""
    options = ["-O3", "-march=native", "-mprefer-vector-width=512", "-ffast-math", "-fPIC", "-c"]
    subprocess.run(["cc", *options, Path(__file__).with_name("biot_savart.c"), "-o", folder / "sum.o"], check=True)
    subprocess.run(["cc", "-shared", folder / "sum.o", "-lm", "-o", folder / "sum.so"], check=True)
    in_c = ctypes.CDLL(str(folder / "sum.so")).biot_savart
    in_c.argtypes = [ctypes.c_long, ctypes.c_void_p, ctypes.c_long, ctypes.c_void_p, ctypes.c_void_p]
    rng = np.random.default_rng(0)
    sources, points = rng.normal(size=(6, 4500)), rng.normal(size=(3, 20_000))
    fields = np.empty(points.shape)
    coils = Coils.of_curve(sources[:3].T, sources[3:].T, sources.shape[1])
    ours = best(lambda: coils.field(points)) / points.shape[1]
    theirs = best(lambda: in_c(4500, sources.ctypes.data, 20_000, points.ctypes.data, fields.ctypes.data)) / 20_000
    difference = np.median(abs(coils.field(points) / fields - 1))
    times = f"{1e6 * theirs:.2f} µs", f"{1e6 * ours:.2f} µs", f"{ours / theirs:.2f}"
    return "Biot–Savart, 4,500 sources", "vectorised C", *times, f"{difference:.0e}"


def check_equilibrium(path: Path) -> None:
    """Compare q on eight surfaces with the file's own, and find the X point nearest to the bottom of the boundary."""
    with path.open() as text:
        file = geqdsk.read(text)
    flux = RectBivariateSpline(
        file.r_grid[:, 0], file.z_grid[0], (file.psi - file.simagx) / (file.sibdry - file.simagx)
    )
    levels = np.linspace(0.1, 0.95, 8)
    radii = [brentq(lambda r: flux.ev(r, file.zmagx) - level, file.rmagx, file.rbdry.max()) for level in levels]  # noqa: B023
    began = time.perf_counter()
    system = load_system({"field": {"geqdsk": str(path.resolve())}})
    found = 1 / scan(system, {"R": radii}, {"Z": file.zmagx}, progress=False)["iota"]
    lowest = file.zbdry.argmin()
    corner = file.rbdry[lowest], file.zbdry[lowest]
    saddle = periodic_orbit(system, {"R": corner[0] + 0.03, "Z": corner[1] + 0.03}, progress=False).points[:2, 0]
    seconds = time.perf_counter() - began
    error = abs(abs(found / CubicSpline(np.linspace(0, 1, file.nx), file.qpsi)(levels)) - 1).max()
    print(f"{path.name}: q is within {error:.2%}, and the X point is {np.hypot(*saddle - corner):.0e} m from the")
    print(f"lowest point of the file's boundary. The two took {seconds:.1f} s.")


def main() -> None:
    """Print the table."""
    set_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        print(machine() + "\n", table(HEADER, [*gyre_rows(Path(folder)), biot_savart_row(Path(folder))]), sep="\n")
    for name in sys.argv[1:]:
        check_equilibrium(Path(name))


if __name__ == "__main__":
    main()
