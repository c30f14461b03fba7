"""How sweeps scale with processes and with the number of cases. Prints the table of docs/sweeps.md."""

from __future__ import annotations

import csv
import json
import subprocess
import time
from pathlib import Path

import psutil

from benchmarks.common import COMMAND, ROOT, machine, table, vptori

FOLDER = ROOT / "runs" / "bench" / "sweeps"


def measure(level: int, n_max: int, jobs: int, width: float | None = None) -> tuple[Path, float, list[float]]:
    """A fresh sweep's folder, its time, and the memory of all its processes in MB, five times a second."""
    folder = FOLDER / f"level-{level}"
    spec = {
        "map": {"name": "standard-vp"},
        "grid": {"n_max": n_max},
        "epsilon": {"width": width},
        "keep": 1,
        "sweep": {"omega.farey": {"level": level}},
    }
    folder.with_suffix(".yaml").write_text(json.dumps(spec))
    arguments = ["sweep", folder.with_suffix(".yaml"), "-o", folder, "--jobs", str(jobs), "--force"]
    began = time.perf_counter()
    memory = []
    process = psutil.Popen([*COMMAND, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        try:
            memory.append(sum(each.memory_info().rss for each in (process, *process.children(recursive=True))) / 1e6)
            process.wait(0.2)
        except (psutil.NoSuchProcess, psutil.TimeoutExpired):
            continue
    if process.returncode:
        raise SystemExit(f"the sweep in {folder} ended with status {process.returncode}")
    return folder, time.perf_counter() - began, memory


def main() -> None:
    """Run the sweeps and print the table."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    measure(3, 256, 1)  # warms the cache
    series, parallel = (measure(6, 512, jobs)[1] for jobs in (1, 2))
    folder, seconds, memory = measure(10, 256, 2)
    megabytes = sum(path.stat().st_size for path in folder.iterdir()) / 1e6
    folder, critical_seconds, _ = measure(10, 512, 2, width=1e-2)  # This is configs/critical.yaml.
    with (folder / "summary.csv").open(newline="") as file:
        brackets = [row for row in csv.DictReader(file) if row["source"] == "orbits"]
    narrow = sum(float(row["upper"]) <= 1.01 * float(row["lower"]) for row in brackets)
    quarters = (max(memory[len(memory) * i // 4 : len(memory) * (i + 1) // 4]) for i in range(4))
    vptori("plot", "critical", folder, "-o", FOLDER / "level-10.png", "--dpi", 110)
    rows = [
        ("16 paths, n_max 512, in series", f"{series:.1f} s"),
        ("the same on two processes", f"{parallel:.1f} s, {parallel / series:.2f} of that"),
        ("256 paths, n_max 256, on two processes", f"{seconds:.0f} s"),
        ("its peak memory in each quarter of that time", ", ".join(f"{peak:.0f}" for peak in quarters) + " MB"),
        ("its files, with `keep: 1`", f"{megabytes:.0f} MB"),
        ("the example `critical`, on two processes", f"{critical_seconds:.0f} s"),
        ("its brackets, and those of at most 1%", f"{len(brackets)}, {narrow}"),
    ]
    print(f"{machine()}\n\n{table(('sweep', ''), rows)}")


if __name__ == "__main__":
    main()
