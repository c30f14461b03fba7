"""Each example in random units from 1e-9 to 1e9, against the same as it is written."""

from __future__ import annotations

import json
import sys
import tempfile
import zlib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.common import ROOT, table
from benchmarks.rescaling import rescaled, written_spec
from vptori_cli import bracket, run_spec, set_threads

# Each example, with its largest grid and the width of its bracket.
EXAMPLES = {
    "chirikov": (65536, 1e-3),
    "tokamap": (65536, 1e-3),
    "henon": (65536, 1e-3),
    "spiral": (1024, 1e-3),
    "abc": (1024, 1e-3),
    "driven": (1024, 1e-3),
    "tube": (1024, 3e-3),
    "pendulum": (512, 3e-3),
    "cylinder": (512, 3e-3),
    "spin-orbit": (512, 1e-2),
    "gyre": (512, 1e-2),
}


def outcome(spec: dict[str, Any], width: float, factor: float = 1.0) -> tuple[str, float, float | None, float | None]:
    """The status, the last torus and the ends of the bracket, with ε divided by `factor`."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "spec.yaml").write_text(json.dumps(spec))
        run = run_spec(Path(folder, "spec.yaml"), Path(folder, "run.h5"))
        found = bracket(run, width)
    return run.status, run.entries[-1].eps / factor, *(end and end / factor for end in (found.exists, found.lost))


def row(name: str) -> tuple[object, ...]:
    """Run one example as it is written and in random units, and return its row of the table."""
    set_threads(1)
    n_max, width = EXAMPLES[name]
    settings = f"grid.n_max={n_max}", "epsilon.width=null", "epsilon.stop=null", "keep=6"
    spec = written_spec(ROOT / "configs" / f"{name}.yaml", *settings)
    other = rescaled(spec, zlib.crc32(b"bench " + name.encode()))
    (status, last, *ends) = outcome(spec, width)
    (its_status, its_last, *its_ends) = outcome(other.spec, width, other.eps)
    brackets = ["none" if None in pair else "{:.6g} to {:.6g}".format(*pair) for pair in (ends, its_ends)]
    meet = "–" if "none" in brackets else "yes" if max(ends[0], its_ends[0]) <= min(ends[1], its_ends[1]) else "no"
    change = f"{its_last / last - 1:+.2%}" + ("" if status == its_status else f" ({status}, {its_status})")
    return f"`{name}`", change, *brackets, meet


def main() -> None:
    """Print the table for the examples named on the command line, or for all examples."""
    with ProcessPoolExecutor(2) as pool:
        rows = list(pool.map(row, sys.argv[1:] or EXAMPLES))
    print(table(("example", "change in the last torus", "bracket as written", "in random units", "they meet"), rows))


if __name__ == "__main__":
    main()
