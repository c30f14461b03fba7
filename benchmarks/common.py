"""What the benchmarks share: the reference table, the command, and Markdown output."""

from __future__ import annotations

import csv
import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
SPIRAL = ROOT / "configs" / "spiral.yaml"
COMMAND = [sys.executable, "-m", "vptori_cli"]
# The commit of the release with which the benchmarks compare this code.
RELEASE = "e9bc11b"


def clone_release(folder: Path, commit: str = RELEASE) -> Path:
    """Check out a release in a new or empty folder, and return that folder."""
    subprocess.run(["git", "clone", "-q", ROOT, folder], check=True)
    subprocess.run(["git", "checkout", "-q", commit], cwd=folder, check=True)
    return folder


def reference(name: str) -> list[dict[str, str]]:
    """The rows of a table in benchmarks/reference."""
    with (ROOT / "benchmarks" / "reference" / f"{name}.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def vptori(*arguments: object, quiet: bool = True) -> Any:
    """Run the command with --json and return its result. Ending short of a `stop` is no error here."""
    command = [*COMMAND, *map(str, arguments), "--json"]
    done = subprocess.run(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE if quiet else None, text=True, cwd=ROOT
    )
    if done.returncode not in (0, 3):
        sys.exit(f"{' '.join(command)} failed with status {done.returncode}\n{done.stderr or ''}")
    return json.loads(done.stdout)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def digits(value: float | None, form: str = ".6g") -> str:
    """A number, or a dash for none."""
    return "–" if value is None else format(value, form)


def machine() -> str:
    """The hardware, in a line."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    name = next((line.partition(":")[2].strip() for line in lines if "model name" in line), platform.machine())
    return f"{name}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}"


def best(task: Callable[[], object], repeats: int = 5) -> float:
    """Return the shortest time of several calls."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        task()
        times.append(time.perf_counter() - began)
    return min(times)


def peak_megabytes(*arguments: object) -> float:
    """The command's memory, measured from a small process in between, since a child starts with its parent's peak."""
    script = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], capture_output=True, check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    peak = int(subprocess.check_output([sys.executable, "-c", script, *COMMAND, *map(str, arguments)]))
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
