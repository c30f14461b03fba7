"""The shares of `scan --random --summary` against a separate classifier. It needs a C compiler.

The reference (shares.c) shares no code with vptori, and follows each orbit for 2¹⁶ iterates, or else for 2²⁰. A twin
starts 1e-13 away, and the orbit is chaotic if the two end more than 0.001 apart. The increments of all three variables
are averaged over each half under the window exp(−1/(t(1 − t))), and the difference between the halves is their error.
A regular orbit is in a tube if its action drifts, or if ω lies within its error of a resonance line with |k₁|, |k₂| ≤
100, and so near that this is no chance. Both classify the same starts, so they can be compared orbit by orbit too.

Usage: python -m benchmarks.shares [the number of starts] [seed]
"""

from __future__ import annotations

import ctypes
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import machine, peak_megabytes, table
from vptori_cli import scan

GROUP = 32
ACCURACY = 1e-11
KINDS = ("torus", "island", "chaotic")
# The system, its free parameter with a value, the range of z, and the values of ε.
CASES = (
    ("standard-vp", ("delta", -0.4), (-0.5, 0.5), (0.005, 0.01, 0.02)),
    ("abc", ("A", 2.0), (0.0, 1.0), (0.04, 0.08, 0.16)),
    ("abc", ("A", 0.8), (0.0, 1.0), (0.3,)),
)


def compiled(folder: Path) -> Any:
    """Return the function `average` of shares.c."""
    options = ["-O3", "-march=native", "-ffast-math", "-c", "-fPIC", "-o", folder / "shares.o"]
    subprocess.run(["cc", *options, Path(__file__).with_suffix(".c")], check=True)
    subprocess.run(["cc", "-shared", folder / "shares.o", "-lm", "-o", folder / "shares.so"], check=True)
    average = ctypes.CDLL(str(folder / "shares.so")).average
    array = np.ctypeslib.ndpointer(float, flags="C")
    average.argtypes = [ctypes.c_int, ctypes.c_double, ctypes.c_double, ctypes.c_long, array, array, array]
    return average


def reference_kinds(average: Any, is_abc: bool, eps: float, other: float, starts: np.ndarray) -> np.ndarray:
    """Classify the orbits of some starts (3, m)."""
    kinds = np.full(starts.shape[1], "unknown")
    modes = np.array([(k1, k2) for k1 in range(101) for k2 in range(-100, 101) if (k1, k2) > (0, 0)])
    orders = np.hypot(*modes.T)[:, None]
    size = GROUP // 2
    for steps, allowed_error in ((2**15, ACCURACY), (2**19, np.inf)):
        t = (np.arange(steps) + 0.5) / steps
        weights = np.exp(-1 / (t * (1 - t)))
        weights /= weights.sum()
        waiting = np.flatnonzero(kinds == "unknown")
        for group in np.resize(waiting, (-(-len(waiting) // size), size)):
            points = np.ascontiguousarray(np.hstack([starts[:, group], starts[:, group] + 1e-13]))
            first, second = np.zeros((2, 3, GROUP))
            for means in (first, second):
                average(is_abc, eps, other, steps, weights, points, means)
            gaps = points[:, :size] - points[:, size:]
            error = abs(first - second)[:, :size].max(0)
            products = modes @ first[:2, :size]
            # About k³ lines have an order below k, so the second bound is met by chance for few orbits.
            bounds = np.minimum(3 * error + ACCURACY, 1e-3 / orders**3)
            is_tube = (abs(products - np.rint(products)) < bounds * orders).any(0)
            is_tube |= abs(first[2, :size]) > 1e3 * (error + ACCURACY)
            conditions = [abs(gaps - np.rint(gaps)).max(0) > 1e-3, error > allowed_error, is_tube]
            kinds[group] = np.select(conditions, ["chaotic", "unknown", "island"], "torus")
    return kinds


def main() -> None:
    """Print the table, and the memory of a long scan."""
    count, seed = (int(sys.argv[index]) if len(sys.argv) > index else usual for index, usual in ((1, 2000), (2, 1)))
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        average = compiled(Path(folder))
        for name, (free, value), span, values in CASES:
            for eps in values:
                found = scan(name, None, {free: value}, eps, random=count, within={"z": span}, seed=seed)
                (shares,) = found.summary()
                starts = np.array(list(found["point"].values()))
                expected = reference_kinds(average, name == "abc", eps, value, starts)
                cells = [
                    f"{shares['fractions'][kind]:.3f} ± {shares['errors'][kind]:.3f} ({np.mean(expected == kind):.3f})"
                    for kind in KINDS
                ]
                differing = Counter(pair for pair in zip(found["kind"], expected, strict=True) if pair[0] != pair[1])
                print(name, eps, *(f"{n} {a} for {b};" for (a, b), n in differing.items()), file=sys.stderr)
                rows.append((f"`{name}`, {free} = {value:g}", eps, *cells, differing.total()))
    header = "system", "ε", "rotational tori", "tubes", "chaos", f"orbits that differ, of {count:,}"
    print(f"{machine()}\n\n{table(header, rows)}")
    if len(sys.argv) == 1:
        options = ["--within=z=-0.5:0.5", "--eps=0.002", "--length=1000", "--max-length=1000", "--summary"]
        for size in (100_000, 1_000_000):
            peak = peak_megabytes("scan", "configs/spiral.yaml", f"--random={size}", *options)
            print(f"peak memory of a summary of {size:,} short orbits: {peak:.0f} MB")


if __name__ == "__main__":
    main()
