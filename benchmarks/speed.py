"""Speed, memory and disk, as ratios measured side by side. Prints the figures of docs/performance.md.

Leave the machine otherwise idle. Each time is the best of a few.
"""

from __future__ import annotations

import compileall
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks import everyday, forms, orbits
from benchmarks.common import COMMAND, ROOT, SPIRAL, best, machine, peak_megabytes, table, vptori
from vptori_cli import Run, open_run, set_threads
from vptori_cli.core.monitor import listening
from vptori_cli.runs.lifecycle.compute import run_problem
from vptori_cli.runs.lifecycle.progress import TorusSaved
from vptori_cli.runs.spec.problem import read_spec, resolve
from vptori_cli.tori.fourier import transforms
from vptori_cli.tori.fourier.grid import Grid
from vptori_cli.tori.fourier.workspace import Workspace
from vptori_cli.tori.kam.newton.records import Plan
from vptori_cli.tori.kam.newton.settings import NewtonSettings
from vptori_cli.tori.kam.newton.step import Iterate
from vptori_cli.tori.start.solver import system_of

NO_BRACKET = "epsilon.width=null"
TO_0251 = ("--set", "epsilon.stop=0.0251", "--threads", 1, "--force")
GRIDS = {"5,000": (60, 84), "60,000": (168, 350), "0.4 M": (448, 900), "1 M": (700, 1470), "4 M": (1400, 2940)}

Calls = Counter[tuple[str, tuple[int, ...], str]]


@contextmanager
def counting() -> Iterator[Calls]:
    """Note the direction, grid and precision of every transform."""
    calls: Calls = Counter()

    def noting(name: str, real: int) -> Callable[..., None]:
        original = getattr(transforms, name)

        def transform(*arrays: Any) -> None:
            calls[name, arrays[real].shape, arrays[real].dtype.str] += 1
            original(*arrays)

        return transform

    with mock.patch.multiple(transforms, forward=noting("forward", 0), inverse=noting("inverse", 1)):
        yield calls


def floor(calls: Calls) -> float:
    """Time the recorded Fourier transforms alone, which gives a lower bound for the time of a run."""
    total = 0.0
    for (name, shape, precision), count in calls.items():
        field = np.zeros(shape, precision)
        spectrum = np.zeros((shape[0], *Grid.regular(shape[1:]).spectral_shape), np.result_type(field, np.complex64))
        arrays = (field, spectrum) if name == "forward" else (spectrum, field)
        task = partial(getattr(transforms, name), *arrays)
        with mock.patch.object(transforms, "PARALLEL_POINTS", math.inf):
            whole = best(task, 4)
        total += count * min(whole, best(task, 4))
    return total


class Failures:
    """Adds up the time of attempts that gave no torus."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.since = 0.0

    def __call__(self, news: object) -> None:
        now = time.perf_counter()
        if isinstance(news, Plan):
            self.seconds += (now - self.since) * bool(self.since)
            self.since = now
        elif isinstance(news, TorusSaved):
            self.since = 0.0


def in_process(path: Path, *settings: str) -> tuple[float, float, float]:
    """Return the total time of a run, the time of its Fourier transforms alone, and the time of its failed attempts."""
    problem = resolve(read_spec(SPIRAL, [NO_BRACKET, *settings]))
    failures = Failures()
    with counting() as calls, listening(failures):
        seconds = best(lambda: run_problem(problem, path, True), 1)
    return seconds, floor(calls), failures.seconds


def newton_step(run: Run, shape: tuple[int, int], single: bool) -> Callable[[], object]:
    """Return a function that makes one Newton step on a grid of this shape, in single or double precision."""
    index = run.find(0.0251) or -1
    torus = run.torus(index)
    grid = Grid.regular(shape, basis=run.entries[index].convergence.grid.basis)
    newton_settings = replace(NewtonSettings(), single_precision=single)
    iterate = Iterate(system_of(run.problem.definition), newton_settings, grid, torus.eps, [(1.0, torus)], Workspace())
    return lambda: iterate.correct(iterate.linearise(staggered=False))


def against_baseline(folder: Path) -> float:
    """Compare vptori with baseline.py, and return the time of the baseline."""
    began = time.perf_counter()
    baseline = json.loads(subprocess.check_output([sys.executable, ROOT / "benchmarks" / "baseline.py", "1024"]))
    whole = time.perf_counter() - began
    rows = [("`baseline.py 1024`", baseline["last_eps"], f"{baseline['seconds']:.2f} s", "1", f"{whole:.2f} s", "1")]
    for name, extra, repeats in (
        ("paper", ("--set", "method=paper", "--set", "grid.n_max=1024"), 1),
        ("adaptive", (), 7),
    ):
        results: list[dict[str, Any]] = []
        arguments = ("continue", SPIRAL, "-o", folder / f"{name}.h5", *TO_0251, *extra)
        vptori(*arguments, "--set", "epsilon.stop=0.002")  # warms the cache
        command = best(lambda: results.append(vptori(*arguments)), repeats)  # noqa: B023
        solve = min(result["solve_seconds"] for result in results)
        ratios = f"{baseline['seconds'] / solve:.1f}", f"{whole / command:.1f}"
        rows.append((name, results[0]["last_eps"], f"{solve:.2f} s", ratios[0], f"{command:.2f} s", ratios[1]))
    least = in_process(folder / "floor.h5", "epsilon.stop=0.0251")[1]
    rows.append(
        ("floor: the adaptive run's transforms", "", f"{least:.2f} s", f"{baseline['seconds'] / least:.0f}", "", "")
    )
    print(table(("to ε = 0.0251", "last torus", "solve", "× faster", "whole command", "× faster"), rows))
    return float(baseline["seconds"])


def steps(run: Run) -> None:
    """Print the time of one Newton step on each grid."""
    rows = []
    for label, shape in GRIDS.items():
        cells = [label]
        for single in (True, False):
            set_threads(1)
            step = newton_step(run, shape, single)
            with counting() as calls:
                step()
            one = best(step, 7)
            least = floor(calls)
            set_threads(2)
            cells += [f"{1e9 * one / np.prod(shape):.0f}", f"{one / least:.2f}", f"{one / best(step, 7):.2f}"]
        rows.append(cells)
    set_threads(1)
    columns = ("ns a point", "÷ its transforms", "gain from 2 threads")
    print(table(("points", *(f"{kind}: {name}" for kind in ("mixed", "double") for name in columns)), rows))


def to_breakup(folder: Path) -> None:
    """Print the time of a whole run to breakup."""
    seconds, least, failed = in_process(folder / "breakup.h5")
    set_threads(2)
    two = best(lambda: run_problem(resolve(read_spec(SPIRAL, [NO_BRACKET])), folder / "two.h5", True), 1)
    same = open_run(folder / "two.h5").torus().coefficients, open_run(folder / "breakup.h5").torus().coefficients
    rows = [
        ("whole run, one thread", f"{seconds:.1f} s"),
        ("÷ all its transforms", f"{seconds / least:.2f}"),
        ("share of failed attempts", f"{failed / seconds:.0%}"),
        ("gain from 2 threads", f"{seconds / two:.2f}"),
        ("last torus the same to the bit on 2 threads", "yes" if np.array_equal(*same) else "no"),
        ("run file", f"{(folder / 'breakup.h5').stat().st_size / 1e6:.0f} MB"),
    ]
    for n_max in (1024, 2048):
        settings = f"--set=grid.n_max={n_max}", f"--set={NO_BRACKET}"
        peak = peak_megabytes("continue", SPIRAL, "-o", folder / "peak.h5", "--force", *settings)
        rows.append((f"peak memory, n_max {n_max} (allowed {300 + 400 * n_max**2 / 1e6:.0f} MB)", f"{peak:.0f} MB"))
    print(table(("spiral torus to breakup", ""), rows))


def answers(folder: Path, baseline: float) -> None:
    """Print the times of commands that should answer at once."""
    (folder / "bad.yaml").write_text("map: {name: standard-vp}\nomega: {farey: lx}\n")
    commands = {
        "`--help`": ["--help"],
        "`farey ll`": ["farey", "ll"],
        "a bad spec": ["continue", str(folder / "bad.yaml")],
    }
    rows = [
        (name, f"{best(lambda: subprocess.run([*COMMAND, *words], capture_output=True)):.2f} s")  # noqa: B023
        for name, words in commands.items()
    ]
    with mock.patch.dict(os.environ, VPTORI_CACHE_DIR=str(folder / "cache")):
        for label, name in (("a first run, to 0.02, with an empty cache", "spiral"), ("then a second system", "abc")):
            arguments = ("continue", ROOT / "configs" / f"{name}.yaml", "-o", folder / f"cold-{name}.h5")
            seconds = best(partial(vptori, *arguments, "--set", "epsilon.stop=0.02"), 1)
            rows.append((label, f"{seconds:.1f} s, {seconds / baseline:.2f} of the baseline"))
    print(table(("answer", "time"), rows))


def main() -> None:
    """Run every measurement and print the tables."""
    print(f"{machine()}, {transforms.backend()}\n")
    compileall.compile_dir(ROOT / "vptori_cli", quiet=1)  # as pip would
    set_threads(1)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        baseline = against_baseline(folder)
        steps(open_run(folder / "adaptive.h5"))
        to_breakup(folder)
        answers(folder, baseline)
        forms.solves(folder, baseline)
        everyday.commands(folder, baseline)
        everyday.until()
        everyday.against_the_release(folder)
        orbits.inner_loop(folder)
        orbits.spiral_bracket(folder, baseline)
        orbits.commands(folder, baseline)


if __name__ == "__main__":
    main()
