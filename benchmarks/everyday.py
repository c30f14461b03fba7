"""What the everyday commands and small tori cost, against the baseline and the last release. A part of `speed`."""

from __future__ import annotations

import json
import os
import statistics
import subprocess
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import COMMAND, RELEASE, ROOT, SPIRAL, best, clone_release, table, vptori
from vptori_cli import load_system, open_run, scan, set_threads


def commands(folder: Path, baseline: float) -> None:
    """Print the times of the everyday commands."""
    pendulum = folder / "pendulum.h5"
    spiral = folder / "spiral.h5"
    vptori("continue", "configs/pendulum.yaml", "-o", pendulum)
    vptori("continue", SPIRAL, "-o", spiral, "--set", "epsilon.stop=0.0254")
    tasks = {
        "`plot section` of the `pendulum` example's run": ["plot", "section", pendulum, "-o", folder / "section.png"],
        "`analyze --verify` of the spiral torus at 0.0254": ["analyze", spiral, "--verify"],
        "`scan` of 1,000 points of the `henon` example": ["scan", "configs/henon.yaml", "--line=q=0.01:0.4:1000"],
        "`edge` of Hénon's map": ["edge", "tests/cases/through-henon.yaml", "--eps=1.33", "--line=q=0.05:1"],
    }
    times = {label: best(partial(_run, ROOT, *arguments), 3) for label, arguments in tasks.items()}
    rows = ((label, f"{seconds:.1f} s", f"{seconds / baseline:.3f}") for label, seconds in times.items())
    print(table(("command", "time", "÷ baseline"), rows))


def until() -> None:
    """The same orbits, about as long, with and without a condition. All of them meet it, at different times."""
    set_threads(1)
    system = load_system("chirikov")
    length = 40_000
    line = {"z": np.linspace(0.55, 0.65, 4096)}
    plain = best(lambda: scan(system, line, eps=0.5, length=length), 3)
    times = scan(system, line, eps=0.5, until=f"x > {length // 2}", length=2 * length)["time"]
    termination = best(lambda: scan(system, line, eps=0.5, until=f"x > {length // 2}", length=2 * length), 3)
    seconds = {"`scan`": plain / (4096 * length), "`scan --until`": termination / times.sum()}
    print(table(("an iterate of", "ns"), ((name, f"{1e9 * each:.1f}") for name, each in seconds.items())))


def against_the_release(folder: Path) -> None:
    """Print the times of this code beside the times of the last release."""
    release = clone_release(folder / "release")
    sweep = {"map": {"name": "standard-vp"}, "grid": {"n_max": 256}, "keep": 1, "sweep": {"omega.farey": {"level": 6}}}
    (folder / "sweep.yaml").write_text(json.dumps(sweep))

    def small_torus(code: Path) -> float:
        settings = "--set=grid.n_max=64", "--set=epsilon.width=null"
        _run(code, "continue", SPIRAL, "-o", folder / "small.h5", "--force", *settings)
        entries = open_run(folder / "small.h5").entries[1:]
        return statistics.median(entry.seconds for entry in entries if entry.convergence.grid.points < 2000)

    def paths(code: Path) -> float:
        arguments = "sweep", folder / "sweep.yaml", "-o", folder / "sweep", "--force", "--jobs=1"
        return best(partial(_run, code, *arguments), 1)

    rows = []
    for label, seconds, repeats in (
        ("a torus on under 2,000 points", small_torus, 5),
        ("16 paths at n_max 256", paths, 1),
    ):
        # The two take turns, so that a slow spell of the machine falls on both.
        pairs = [(seconds(ROOT), seconds(release)) for _ in range(repeats)]
        now, then = map(min, zip(*pairs, strict=True))
        rows.append((label, f"{now:.3g} s", f"{now / then:.2f}"))
    print(table(("work", "time", f"÷ release {RELEASE}"), rows))


def _run(code: Path, *arguments: object) -> None:
    """A command on one thread, with the package that lies in the folder `code`."""
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    subprocess.run([*COMMAND, *map(str, arguments)], cwd=code, env=environment, capture_output=True, check=True)
