"""Helpers, and the maps written out by hand so that they share nothing with the code under test."""

import csv
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

ROOT = Path(__file__).resolve().parent.parent
COMMAND = [sys.executable, "-m", "vptori_cli"]
TAU = 2 * np.pi
GAMMA = (5**0.5 - 1) / 2
GOLDEN_BREAKUP = 0.971635406  # Greene; MacKay
CIRCLE = "map: {name: chirikov}\nomega: {continued_fraction: [0, (1)]}\n"
SPEC = "map:\n  name: standard-vp\nomega:\n  farey: ll\n"


def reference(name):
    with (ROOT / "benchmarks" / "reference" / f"{name}.csv").open() as file:
        return list(csv.DictReader(file))


def case(name):
    """The spec of a shipped example, or of one of the tests' own cases."""
    return next(path for folder in ("configs", "tests/cases") if (path := ROOT / folder / f"{name}.yaml").exists())


def write(text, name="spec.yaml"):
    Path(name).write_text(text, encoding="utf-8")
    return Path(name)


def naming(items):
    """A pattern for a message that contains each of the space-separated `items`, in any order and any wording.

    An item is a key, an option, a value or a technical term. It must stand whole: `x` is not found in `max`.
    """
    patterns = []
    for item in items.split():
        start = r"(?<!\w)" if re.match(r"\w", item[0]) else ""
        end = r"(?!\w)" if re.match(r"\w", item[-1]) else ""
        patterns.append(f"(?=.*{start}{re.escape(item)}{end})")
    return re.compile(r"\A" + "".join(patterns), re.DOTALL)


def mentions(message, items):
    """Whether a message contains each of the space-separated `items`; see `naming`."""
    return bool(naming(items).search(message))


def numbers_in(message):
    """The decimal numbers in a message."""
    return [float(text) for text in re.findall(r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?", message)]


def has_number(message, value, **tolerance):
    """Whether a message contains this number, to the tolerance of `pytest.approx`."""
    return pytest.approx(value, **tolerance) in numbers_in(message)


def snapshot():
    """Everything under the working directory."""
    return {path: path.read_bytes() if path.is_file() else None for path in Path().rglob("*")}


def series(torus, theta):
    return torus.winding @ theta + (torus.coefficients @ np.exp(1j * TAU * (torus.modes @ theta))).real


def map_residual(step, torus, samples=100):
    theta = np.random.default_rng(5).random((len(torus.omega), samples))
    errors = np.array(step(*series(torus, theta), **torus.parameters)) - series(torus, theta + torus.omega[:, None])
    return np.sqrt((errors**2).sum(0).mean())


def flow_error(velocity, torus, time=3.0):
    """How far SciPy's integrator ends from where the torus says that it should."""
    theta = np.array([[0.37], [0.81]])
    path = solve_ivp(
        lambda t, point: velocity(*point), (0, time), series(torus, theta)[:, 0], "DOP853", rtol=1e-13, atol=1e-13
    )
    return abs(path.y[:, -1] - series(torus, theta + time * torus.omega[:, None])[:, 0]).max()


def chirikov_map(x, z, eps, **_):
    z = z - eps * np.sin(TAU * x) / TAU
    return x + z, z


def standard_map(x, y, z, eps, delta, **_):
    z = z - eps * (np.sin(TAU * x) + np.sin(TAU * y) + np.sin(TAU * (x - y)))
    return x + z + GAMMA, y + 2 * z**2 - delta, z


def abc_map(x, y, z, A, B, C, **_):
    x = x + (A * np.sin(TAU * z) + C * np.cos(TAU * y)) / TAU
    y = y + (B * np.sin(TAU * x) + A * np.cos(TAU * z)) / TAU
    return x, y, z + (C * np.sin(TAU * y) + B * np.cos(TAU * x)) / TAU
