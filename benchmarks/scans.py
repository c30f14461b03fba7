"""The rows of `scan` against independent long orbits. It needs a C compiler.

The reference (scans.c) shares no code with vptori. It follows a map for 2²⁰ iterates and a flow for 2¹⁶ samples, with a
tangent vector. An orbit is irregular if it escapes or distances grow by 1e13·T, and regular if they grow by less than
1e3·T. Between these, the reference does not judge the kind.

Frequencies come from up to 2¹⁸ points, under the window exp(−1/(t(1 − t))). A mean speed is averaged directly. For any
other reported frequency, the reference locates the nearest spectral line. A frequency is wrong if there is no such
line, or if it is further from the reference than 10^−digits plus the reference's own error, which is three times
the difference between either half and the whole. A
regular orbit is in an island if its reference frequencies are resonant, or if one of its lines is rational.

Usage: python -m benchmarks.scans [part of a name, or "development" or "held-out"]
"""

from __future__ import annotations

import ctypes
import math
import re
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from fractions import Fraction
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import root

from benchmarks.common import machine, table
from benchmarks.scan_systems import DEVELOPMENT, HELD_OUT, TURN, Case
from vptori_cli import load_system, scan

COLUMNS = ("orbits", "regular", "undecided", "not judged", "wrong kind", "wrong frequency")


def formulas_of(case: Case) -> tuple[dict[str, str], list[str]]:
    """Return the formulas by their left sides, and the variables."""
    formulas = {left.strip(): right for left, right in (text.split("=") for text in case.formulas.split(";"))}
    return formulas, [name[:-1] for name in formulas if name.endswith("'")]


def scanned(case: Case) -> dict[str, Any]:
    """Scan a case with the default settings."""
    formulas, variables = formulas_of(case)
    block: dict[str, Any] = {
        "variables": [*case.angles, *(name for name in variables if name not in case.angles)],
        "angles": list(case.angles),
        "period": "2*pi",
        "definitions": {name: text for name, text in formulas.items() if not name.endswith("'")},
        "equations": {name: text for name, text in formulas.items() if name.endswith("'")},
    }
    if case.forced:
        block["time"] = {"t": "2*pi"}
    if case.conserved:
        block |= {"conserved": {"level": case.conserved[0]}, "parameters": {"level": case.conserved[1]}}
    name, *span = case.line
    system = load_system({"flow" if case.sample else "map": block})
    return scan(system, {name: np.linspace(*span)}, case.base)  # type: ignore[call-overload]


def compiled(case: Case, names: list[str], folder: Path) -> Any:
    """Return the function `orbit` of scans.c for a case whose variables are in the order of `names`."""
    formulas, _ = formulas_of(case)
    formulas |= {"t'": "1"} if case.forced else {}
    body = [f"number {name} = point[{row}];" for row, name in enumerate(names)]
    body += [f"number {name} = {text};".replace("'", "_new") for name, text in formulas.items()]
    body += [f"result[{row}] = {name}_new;" for row, name in enumerate(names)]
    function = f"static inline void f(const number *point, number *result) {{ {' '.join(body)} }}\n"
    library = folder / (re.sub(r"\W", "_", case.name, flags=re.ASCII) + ".so")
    source = Path(__file__).with_suffix(".c").read_text() + function
    command = ["cc", "-O3", "-march=native", "-fno-math-errno", "-fcx-limited-range", "-shared", "-fPIC"]
    command += [f"-DN={len(names)}", f"-DIS_FLOW={int(case.sample > 0)}", "-x", "c", "-", "-lm", "-o"]
    subprocess.run([*command, str(library)], input=source, text=True, check=True)
    orbit = ctypes.CDLL(str(library)).orbit
    array = np.ctypeslib.ndpointer(float, flags="C")
    orbit.argtypes = [*[array] * 3, ctypes.c_double, ctypes.c_long, ctypes.c_long, ctypes.c_double, array, array]
    orbit.restype = ctypes.c_double
    return orbit


@cache
def windows(count: int) -> np.ndarray:
    """Return the normalized window, and its derivative with respect to the index."""
    t = (np.arange(count) + 0.5) / count
    weights = np.exp(-1 / (t * (1 - t)))
    return np.array([weights, weights * (1 - 2 * t) / (t * (1 - t)) ** 2 / count]) / weights.sum()


def mean_of(values: np.ndarray) -> tuple[float, float]:
    """Return the weighted mean of a sequence, and its largest difference from that of either half."""
    whole, *halves = (float((part * windows(len(part))[0]).sum()) for part in (values, *np.array_split(values, 2)))
    return whole, max(abs(half - whole) for half in halves)


def line_near(signals: np.ndarray, frequency: float) -> tuple[float, float]:
    """Return the line of some signals (rows, count) near a frequency in turns per point, and its error, or NaN."""
    count = signals.shape[1]
    for _ in range(3):
        coarse = np.exp(-1j * TURN * (frequency * 512 * np.arange(count // 512) % 1))
        wave = np.outer(coarse, np.exp(-1j * TURN * frequency * np.arange(512))).ravel()
        weighted = wave * windows(count)[0]
        amplitudes = np.hypot(signals @ weighted.real.copy(), signals @ weighted.imag.copy())
        product = signals[amplitudes.argmax()] * wave
        sums = [
            windows(len(part)) @ part.view(float).reshape(-1, 2) @ [1, 1j] for part in (product, *np.split(product, 2))
        ]
        whole, *halves = (-(slope / value).imag / TURN for value, slope in sums)
        frequency += whole
        if abs(whole) * count < 1e-3:
            is_line = amplitudes.max() > 1e-7 * signals.std(1).max()
            return (frequency if is_line else math.nan), max(abs(half - whole) for half in halves)
    return math.nan, math.nan


def is_resonant(omega: np.ndarray, error: float, is_steady: bool) -> bool | None:
    """Return whether j·ω is an integer (0 for a steady flow) for a short mode j, or None if the error is too large."""
    radius = {1: 1000, 2: 22}.get(len(omega), 6)
    modes = np.indices((2 * radius + 1,) * len(omega)).reshape(len(omega), -1).T - radius
    modes = modes[modes.any(1)]
    products = modes @ omega
    distances = abs(products if is_steady else products - np.rint(products)) / abs(modes).sum(1)
    if distances.min() > 4 * error + 1e-12:
        return False
    return True if error < 1e-6 / abs(modes[distances < 4 * error + 1e-12]).sum(1).min() ** 2 else None


def has_rational_line(signals: np.ndarray) -> bool:
    """Return whether one of the four strongest lines of a map's orbit is a fraction with a denominator up to 200."""
    power = (abs(np.fft.rfft(signals * windows(signals.shape[1])[0])) ** 2).sum(0)
    for _ in range(4):
        peak = int(power.argmax())
        power[max(0, peak - 40) : peak + 40] = 0
        fraction = Fraction(peak, signals.shape[1]).limit_denominator(200)
        is_near = fraction and abs(fraction * signals.shape[1] - peak) < 1
        if is_near and (fraction * 2 == 1 or abs(line_near(signals, float(fraction))[0] - fraction) < 1e-11):
            return True
    return False


def windings_about_centres(case: Case, orbit: Any, points: np.ndarray) -> Iterator[tuple[float, float]]:
    """Yield the turns per period of a forced orbit (2, count), with their error, about periodic orbits near it."""
    phases = round(TURN / case.sample)
    path, moves = np.zeros((2, phases, 3))

    def mismatch(point: np.ndarray) -> np.ndarray:
        orbit(np.r_[point, 0], np.zeros(3), np.r_[1.0, 0, 0], case.sample, phases, phases, 100, path, moves)
        return moves[:, :2].sum(0)

    section = points[:, ::phases]
    for guess in (section.mean(1), points.mean(1), *section[:, :12].T):
        if abs(mismatch(root(mismatch, guess).x)).max() < 1e-7:
            offsets = ((points[0] + 1j * points[1]).reshape(-1, phases) - path[:, :2] @ [1, 1j]).ravel()
            yield mean_of(np.angle(offsets[1:] / offsets[:-1]) / TURN * phases)


def judge(
    case: Case, orbit: Any, row: dict[str, Any], growth: float, points: np.ndarray, moves: np.ndarray
) -> list[str]:
    """Return the columns in which a row counts. `growth` is the logarithm of the reference's growth divided by T."""
    is_irregular = not growth < math.log(1e13)
    if row["kind"] == "undecided":
        return ["undecided"]
    if row["kind"] == "periodic" and is_irregular and row["period"] > 0:
        steps = round(row["period"] * (TURN / case.sample if case.forced else 1))
        return ["regular"] if abs(points[:, steps] - points[:, 0]).max() < 1e-8 else ["regular", "wrong kind"]
    if not row["regular"]:
        return [] if is_irregular else ["wrong kind" if growth < math.log(1e3) else "not judged"]
    if is_irregular or growth > math.log(1e3):
        return ["regular", "wrong kind" if is_irregular else "not judged"]

    is_steady = bool(case.sample) and not case.forced
    unit = case.sample / TURN if case.forced else case.sample or 1.0
    angle_count = len(case.angles)
    own = points[: len(points) - case.forced]
    signals = np.vstack([moves[:angle_count], own[angle_count:]])
    signals -= signals.mean(1, keepdims=True)
    speeds = [tuple(np.divide(mean_of(move), TURN)) for move in moves[:angle_count]]
    omega = row["omega"]
    by_mean_speeds = angle_count == len(omega)
    references = speeds
    if not by_mean_speeds:
        omega = omega[omega != 0]
        references = [
            next((speed for speed in speeds if abs(speed[0] - value * unit) < 1e-5), None)
            or line_near(signals, value * unit)
            for value in omega
        ]
    values, errors = np.array(references).T / unit
    allowed = 10.0 ** -row["digits"] * (max(*abs(omega), case.forced) if case.sample else 1.0) + 3 * errors.max()
    is_wrong = not (abs(values - omega) < allowed + 1e-13).all()
    if is_wrong:
        print(f"an error is {abs(values - omega).max() / allowed:.2g} times too large:", file=sys.stderr)
    if math.isfinite(row["rotation"]):
        windings = windings_about_centres(case, orbit, own)
        is_wrong |= not any(abs(turns - row["rotation"]) < allowed + 3 * error + 1e-13 for turns, error in windings)
    resonant = is_resonant(np.nan_to_num(values), errors.max(), is_steady)
    if resonant is False and not (case.sample or by_mean_speeds):
        resonant = has_rational_line(signals)
    verdicts = ["regular", *["wrong frequency"] * is_wrong]
    if row["kind"] == "periodic" and is_steady:
        return verdicts
    if resonant is None:
        return [*verdicts, "not judged"]
    return [*verdicts, *["wrong kind"] * (resonant != (row["kind"] != "torus"))]


def measure(case: Case, folder: Path) -> Counter[str]:
    """Scan a case, and count its rows in each column. Each fault is described on standard error."""
    found = scanned(case)
    starts = found.pop("point")
    del found["parameters"]
    names = list(starts)
    orbit = compiled(case, names, folder)
    periods = np.array([TURN * (name in (*case.angles, "t")) for name in names])
    direction = np.cos(np.arange(1.0, 1 + len(names))) * [name != "t" for name in names]
    steps = 2**16 if case.sample else 2**20
    stored = min(steps, 2**18)
    log_time = math.log(steps * (case.sample or 1.0))
    counts = Counter[str]()
    for index, start in enumerate(np.array(list(starts.values())).T.copy()):
        points, moves = np.zeros((2, stored, len(names)))
        growth = orbit(start, periods, direction, case.sample, steps, stored, log_time + 31, points, moves) - log_time
        row = {name: values[index] for name, values in found.items()}
        verdicts = judge(case, orbit, row, growth, points.T.copy(), moves.T.copy())
        counts.update(["orbits", *verdicts])
        faults = [verdict for verdict in verdicts if verdict.startswith(("wrong", "undecided"))]
        if faults:
            claim = f"{row['kind']} {row['period']} {row['omega'].tolist()} to {row['digits']} digits"
            print(f"{case.name}, {start}: {faults}: {claim}, growth {growth:.1f}, {row['reason']}", file=sys.stderr)
    return counts


def main() -> None:
    """Print the table."""
    wanted = sys.argv[1] if len(sys.argv) > 1 else ""
    rows: list[list[object]] = []
    with tempfile.TemporaryDirectory() as folder:
        for group, cases in (("development", DEVELOPMENT), ("held-out", HELD_OUT)):
            total = Counter[str]()
            for case in (case for case in cases if wanted in case.name or wanted == group):
                counts = measure(case, Path(folder))
                total += counts
                rows.append([case.name, *(counts[column] for column in COLUMNS)])
                print(*rows[-1], file=sys.stderr)
            rows.append([f"**all {group} systems**", *(total[column] for column in COLUMNS)])
    print(f"{machine()}\n\n{table(('system', *COLUMNS), rows)}")


if __name__ == "__main__":
    main()
