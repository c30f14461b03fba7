"""The speed of orbits: the integrator beside heyoka, and whole commands beside the last release.

The first table needs heyoka (`pip install heyoka`). All times are processor seconds on one thread, with compiled code
in the cache.
"""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import RELEASE, ROOT, clone_release, machine, table
from vptori_cli import System, load_system, set_threads
from vptori_cli.jit.machine import doubles_per_register
from vptori_cli.orbits.integrate.accumulators import Growth
from vptori_cli.orbits.integrate.control import usual_step_error
from vptori_cli.orbits.integrate.driver import Orbits, follow
from vptori_cli.orbits.integrate.methods import fastest_method
from vptori_cli.orbits.integrate.time_step import sampling_step

HENON_HEILES = 'load_system("configs/henon-heiles.yaml", continued="energy")'
GYRE = 'load_system("configs/gyre.yaml")'
CHIRIKOV = 'load_system("chirikov")'
# Each scan as its system and the other arguments of `scan`.
SCANS = {
    "Hénon–Heiles at E = 1/8, 64 orbits": (HENON_HEILES, '{"y": line(-0.4, 0.6, 64)}, {"x": 0, "py": 0}, 0.125'),
    "the double gyre, 64 orbits": (GYRE, '{"y": line(0.03, 0.45, 64)}, {"x": 0.5}, 0.02'),
    "`chirikov`, 2,500 orbits": (CHIRIKOV, '{"x": line(0, 1, 50), "z": line(0, 1, 50)}, None, 0.9'),
    "`chirikov` with `until`, 500 orbits": (
        CHIRIKOV,
        '{"z": line(1e-3, 2e-3, 500)}, {"x": 0.5}, 0.9, "abs(z) > 1", 2e5',
    ),
    "`standard-vp`, 500 orbits": ('load_system("standard-vp")', '{"z": line(-0.5, 0.5, 500)}, {"delta": -0.4}, 0.01'),
    "the `henon` example, 300 orbits": ('load_system("configs/henon.yaml")', '{"q": line(0, 1, 300)}, None, 1.33'),
}
TIMING = """
import time, timeit
from numpy import linspace as line
from vptori_cli import load_system, scan, set_threads
set_threads(1)
system = {}
print(min(timeit.repeat(lambda: scan(system, {}, progress=False), timer=time.process_time, repeat=2, number=1)))
"""


def timed(task: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    """Return the least processor time of several calls, and their result."""
    seconds = []
    for _ in range(5):
        began = time.process_time()
        result = task()
        seconds.append(time.process_time() - began)
    return min(seconds), result


def by_vptori(system: System, eps: float, starts: np.ndarray, duration: float) -> Callable[[], np.ndarray]:
    """Return a function that gives the last points of orbits with a tangent vector, followed as a scan does."""
    count = starts.shape[1]
    starts = np.vstack([starts, np.zeros((system.n - len(starts), count))])
    parameters = system.parameter_columns(system.definition.parameter_values(eps) | system.definition.added, count)
    duration /= system.time_unit
    steps = round(duration / sampling_step(system, parameters, starts, usual_step_error(system))[0])
    tangents = np.ones((system.n, 1, count)) * ~system.is_time[:, None, None]

    def run() -> np.ndarray:
        orbits = Orbits.start(system, parameters, starts, duration / steps, tangents)
        follow(orbits, steps, [Growth()], method=fastest_method(system, 1))
        return orbits["point"][:2]

    return run


def by_heyoka(variables: list[Any], velocity: list[Any], starts: np.ndarray, duration: float, tolerance: float) -> Any:
    """Return a function that gives the last points of the same orbits, in batches of the processor's width."""
    import heyoka

    tangent = heyoka.make_vars(*(f"d{row}" for row in range(len(variables))))
    rates = [sum(heyoka.diff(rate, x) * dx for x, dx in zip(variables, tangent, strict=True)) for rate in velocity]
    states = np.vstack([starts, np.ones(starts.shape)])
    width = doubles_per_register()
    equations = list(zip([*variables, *tangent], [*velocity, *rates], strict=True))
    integrator = heyoka.taylor_adaptive_batch(equations, states[:, :width].copy(), tol=tolerance)

    def run() -> np.ndarray:
        ends = []
        for batch in np.split(states, states.shape[1] // width, 1):
            integrator.set_time(0.0)
            integrator.state[:] = batch
            integrator.propagate_until(duration)
            ends.append(integrator.state[:2].copy())
        return np.hstack(ends)

    return run


def integration() -> None:
    """Print the time of 64 orbits beside that of heyoka, at its loosest tolerance that gives no greater error."""
    import heyoka

    x, y, px, py = heyoka.make_vars("x", "y", "px", "py")
    s = 0.02 * heyoka.sin(2 * np.pi / 10 * heyoka.time)
    stream = -0.1 * heyoka.sin(np.pi * (s * x * x + (1 - 2 * s) * x)) * heyoka.sin(np.pi * y)
    heights = np.linspace(-0.4, 0.6, 64)
    on_level = np.array([0 * heights, heights, np.sqrt(1 / 4 - heights**2 + 2 * heights**3 / 3), 0 * heights])
    in_gyre = np.array([np.full(64, 0.5), np.linspace(0.03, 0.45, 64)])
    cases = {
        "Hénon–Heiles": (0.125, on_level, 2048.0, [x, y, px, py], [px, py, -x - 2 * x * y, -y - x * x + y * y]),
        "the double gyre": (0.02, in_gyre, 5120.0, [x, y], [heyoka.diff(stream, y), -heyoka.diff(stream, x)]),
    }
    systems = {
        "Hénon–Heiles": load_system(ROOT / "configs" / "henon-heiles.yaml", continued="energy"),
        "the double gyre": load_system(ROOT / "configs" / "gyre.yaml"),
    }
    rows = []
    for name, (eps, starts, duration, *equations) in cases.items():
        truth = by_heyoka(*equations, starts, duration, 1e-18)()
        seconds, ends = timed(by_vptori(systems[name], eps, starts, duration))
        error = np.median(abs(ends - truth).max(0))
        for tolerance in 10.0 ** -np.arange(9, 17):
            run = by_heyoka(*equations, starts, duration, tolerance)
            other_error = np.median(abs(run() - truth).max(0))
            if other_error <= error:
                break
        other, _ = timed(run)
        errors = f"{error:.0e}", f"{other_error:.0e} at {tolerance:.0e}"
        rows.append((f"{name}, to t = {duration:g}", f"{seconds:.2f} s", *errors, f"{seconds / other:.2f}"))
    print(table(("64 orbits with a tangent vector", "time", "median error", "heyoka's error", "÷ heyoka"), rows))


def scans(release: Path) -> None:
    """Print the times of default scans. This code and the release take three turns each, and the best counts."""
    rows = []
    for name, arguments in SCANS.items():
        command = [sys.executable, "-c", TIMING.format(*arguments)]
        turns = [[json.loads(subprocess.check_output(command, cwd=code)) for code in (ROOT, release)] for _ in range(3)]
        now, then = np.min(turns, 0)
        rows.append((name, f"{now:.2f} s", f"{now / then:.2f}"))
    print(table(("a default scan of", "time", f"÷ release {RELEASE}"), rows))


def main() -> None:
    """Print both tables."""
    set_threads(1)
    print(machine() + "\n")
    if find_spec("heyoka"):
        integration()
    with tempfile.TemporaryDirectory() as folder:
        scans(clone_release(Path(folder)))


if __name__ == "__main__":
    main()
