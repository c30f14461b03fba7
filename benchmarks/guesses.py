"""Periodic orbits from random guesses, checked in higher precision and compared with those of an earlier release.

Each reported orbit is the start of Newton's method in mpmath, on equations that are written out again here. The orbit
is true if that converges to a root nearby with the same least period. The arguments are the seed, the number of
guesses for each map, and the commit of the release. A flow, which costs more, gets a quarter as many guesses.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from subprocess import PIPE
from typing import Any

import numpy as np
from mpmath import mp

from benchmarks.common import RELEASE, ROOT, clone_release, table

# A true orbit lies within this distance of the reported one, relative to 1 + its size. A multiple root is found only
# to a root of the round-off, so the second distance is for a parabolic orbit.
NEARBY = 1e-7
NEARBY_IF_PARABOLIC = 1e-3
# Double precision cannot place an orbit along a chain in which every point closes to within this distance. The root of
# a parabolic orbit that closes so well may lie further along its chain.
CLOSED = 1e-12
ALONG_CHAIN = 0.3
HEADER = ("guesses", "true", "false", "R outside its error", "release: true", "release: false", "true, now refused")
# This program runs in the folder of each version, and uses only the public functions.
SOLVER = """
import json, sys
from vptori_cli import InputError, load_system, periodic_orbit
for block, near, period, eps in map(json.loads, sys.stdin):
    try:
        o = periodic_orbit(load_system(block), near, period, eps, progress=False)
        print(json.dumps([o.points[:, 0].tolist(), o.time, o.stability, o.residue, o.residue_error]))
    except InputError:
        print("null")
"""


@dataclass(frozen=True)
class Model:
    """A system as a spec and as a function of (t, eps, variables), with the ranges of its guesses."""

    name: str
    spec: dict[str, Any]
    function: Callable[..., Sequence[Any]]
    eps: Sequence[float | None]
    reach: float
    max_period: int
    energy: Callable[..., Any] | None = None
    # No orbit has a larger |x|. Far enough out, a decaying force is too small for any fixed precision.
    extent: float = np.inf

    @property
    def block(self) -> dict[str, Any]:
        """The keys of the system."""
        return next(iter(self.spec.values()))


def kicked(force: str, angles: Sequence[str] = ()) -> dict[str, Any]:
    """The spec of the map y' = y + force, x' = x + y'."""
    equations = {"y'": f"y + {force}", "x'": "x + y'"}
    return {"map": {"variables": ["x", "y"], "angles": list(angles), "period": "2*pi", "equations": equations}}


def kick(force: Callable[..., Any]) -> Callable[..., Sequence[Any]]:
    """The same map as a function."""
    return lambda t, e, x, y: (x + y + force(e, x), y + force(e, x))


def forced(potential: str) -> dict[str, Any]:
    """The spec of a particle in a periodically changing potential."""
    return {"flow": {"variables": ["x", "y"], "time": {"t": "2*pi"}, "hamiltonian": f"y^2/2 + {potential}"}}


COUPLED = {"x'": "eps - x^2 + y/5 - u", "y'": "eps/2 - y^2 + x/5 - v", "u'": "x", "v'": "y"}
HENON_HEILES = "(u^2 + v^2 + x^2 + y^2)/2 + x^2*y - y^3/3"
MODELS = (
    Model("standard map", kicked("-eps*sin(x)", "x"), kick(lambda e, x: -e * mp.sin(x)), (0.3, 0.97, 1.5, 6), 3, 8),
    Model(
        "the same, at bifurcations",
        kicked("-eps*sin(x - 1)", "x"),
        kick(lambda e, x: -e * mp.sin(x - 1)),
        (2, 3, 4),
        1.2,
        4,
    ),
    Model(
        "Suris's integrable map",
        kicked("-2*atan(eps*sin(x)/(1 + eps*cos(x)))", "x"),
        kick(lambda e, x: -2 * mp.atan(e * mp.sin(x) / (1 + e * mp.cos(x)))),
        (0, 0.3, 0.9),
        3,
        6,
    ),
    Model("Hénon's map", kicked("eps - x^2"), kick(lambda e, x: e - x * x), (-1e-12, 0, 0.5, 1.2, 8), 1.5, 6),
    Model(
        "decaying force",
        kicked("-eps*x*exp(-x^2)"),
        kick(lambda e, x: -e * x * mp.exp(-x * x)),
        (-1, 1, 3),
        3,
        3,
        extent=10,
    ),
    Model(
        "force with no zero",
        kicked("eps*(1 - tanh(x))"),
        kick(lambda e, x: 2 * e / (1 + mp.exp(2 * x))),
        (0.1, 1),
        3,
        2,
        extent=0,
    ),
    Model(
        "two coupled Hénon maps",
        {"map": {"variables": ["x", "y", "u", "v"], "equations": COUPLED}},
        lambda t, e, x, y, u, v: (e - x * x + y / 5 - u, e / 2 - y * y + x / 5 - v, x, y),
        (0.3, 2, 9),
        1.5,
        4,
    ),
    Model(
        "forced at resonance, with no orbit",
        forced("x^2/2 - eps*x*cos(t)"),
        lambda t, e, x, y: (y, e * mp.cos(t) - x),
        (1e-6, 0.1),
        1,
        2,
        extent=0,
    ),
    Model(
        "forced Duffing",
        forced("x^4/4 - x^2/2 - eps*x*cos(t)"),
        lambda t, e, x, y: (y, x - x**3 + e * mp.cos(t)),
        (0.05, 0.3),
        1.2,
        2,
    ),
    Model(
        "Hénon–Heiles",
        {"flow": {"variables": ["x", "y", "u", "v"], "hamiltonian": HENON_HEILES}},
        lambda t, e, x, y, u, v: (u, v, -x - 2 * x * y, -y - x * x + y * y),
        (None,),
        0.3,
        1,
        lambda x, y, u, v: (u * u + v * v + x * x + y * y) / 2 + x * x * y - y**3 / 3,
    ),
)


def flow(model: Model, eps: Any, point: Any, time: Any) -> Any:
    """Integrate by Gragg's midpoint rule, extrapolated to the order 16."""
    steps = int(2.5 * min(1 + max(abs(point)), 4) * time) + 1
    for step in range(steps):
        rows: list[Any] = []
        for level in range(1, 9):
            h = time / steps / (2 * level)
            before, now = point, point + np.array(model.function(step * time / steps, eps, *point)) * h
            for k in range(1, 2 * level):
                before, now = now, before + np.array(model.function(step * time / steps + k * h, eps, *now)) * (2 * h)
            row = [now]
            for k, earlier in enumerate(rows, 1):
                row.append(row[-1] + (row[-1] - earlier) / (mp.mpf(level) ** 2 / (level - k) ** 2 - 1))
            rows = row
        point = rows[-1]
    return point


def mismatch(model: Model, eps: float, period: int, unknowns: Any) -> Any:
    """The image of a point minus the point. The last unknown of a steady flow is the time."""
    start = image = unknowns[: len(model.block["variables"])]
    if "flow" in model.spec:
        return flow(model, eps, start, unknowns[-1] if model.energy else 2 * mp.pi * period) - start
    for _ in range(period):
        image = np.array(model.function(0, mp.mpf(eps), *image))
    gaps = image - start
    gaps[0] -= 2 * mp.pi * mp.nint(gaps[0] / (2 * mp.pi)) * bool(model.block.get("angles"))
    return gaps


def true_residue(model: Model, near: dict[str, float], period: int, eps: float, orbit: list[Any]) -> float | None:
    """The residue of the true orbit beside a reported one, or None if there is no such orbit."""
    point, time, stability = orbit[:3]
    if not abs(point[0]) < model.extent:
        return None
    n = len(near)
    is_flow = "flow" in model.spec
    mp.dps, h, converged = (50, mp.mpf("1e-20"), 1e-12) if is_flow else (200, mp.mpf("1e-80"), 1e-20)
    first = unknowns = np.array([mp.mpf(x) for x in point[:n] + [time] * bool(model.energy)])

    def equations(z: Any) -> Any:
        gaps = list(mismatch(model, eps, period, z))
        if model.energy:  # The point keeps the energy of the guess, and does not slide along the orbit.
            gaps += [model.energy(*z[:n]) - model.energy(*map(mp.mpf, near.values()))]
            gaps += [np.dot(model.function(0, eps, *first[:n]), (z - first)[:n])]
        return mp.matrix(gaps)

    size = 1 + max(abs(first))
    reach = NEARBY * size
    if stability == "parabolic":
        reach = (ALONG_CHAIN if mp.norm(equations(first)) < CLOSED * size else NEARBY_IF_PARABOLIC) * size
    for _ in range(400):
        errors = equations(unknowns)
        slopes = mp.matrix([list((equations(unknowns + h * axis) - errors) / h) for axis in np.eye(len(first))]).T
        damping = (5 * mp.norm(errors)) ** 2 + h**2  # No step is longer than 0.1.
        step = mp.lu_solve(slopes.T * slopes + damping * mp.eye(len(first)), -slopes.T * errors)
        unknowns = unknowns + np.array(list(step))
        if max(abs(unknowns - first)) > reach:
            return None
        if mp.norm(step) < converged:
            break
    if not max(mp.norm(step), mp.norm(errors + slopes * step)) < converged:
        return None
    for shorter in range(1, period):
        if period % shorter == 0 and max(abs(mismatch(model, eps, shorter, unknowns))) < 1e3 * converged:
            return None
    return -float(sum(slopes[k, k] for k in range(n))) / 4


@contextmanager
def solver(code: Path) -> Iterator[Callable[..., Any]]:
    """Give a function that returns the orbit that the package in the folder `code` reports for a guess, or None."""
    command = [sys.executable, "-u", "-c", SOLVER]
    environment = os.environ | {"PYTHONPATH": str(code)}
    with subprocess.Popen(command, stdin=PIPE, stdout=PIPE, text=True, cwd=code, env=environment) as process:

        def solve(model: Model, *rest: Any) -> Any:
            assert process.stdin
            assert process.stdout
            print(json.dumps([model.spec, *rest]), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield solve


def judge(task: tuple[Any, ...], now: Any, then: Any) -> Any:
    """The counts of one guess, in the order of `HEADER`. It is printed if this code is wrong or finds less."""
    residue = true_residue(*task, now) if now else None
    is_true = residue is not None
    is_same = now and then and np.allclose(now[0], then[0], 0, 1e-11)
    was_true = is_true if is_same else then and true_residue(*task, then) is not None
    misses = is_true and abs(residue - now[3]) > now[4] + 1e-12 * (1 + abs(residue))
    flags = (True, is_true, now and not is_true, misses, was_true, then and not was_true, was_true and not now)
    if flags[2] or flags[3] or flags[6]:
        print(task[0].name, *task[1:], "now:", now, "release:", then, "true residue:", residue, file=sys.stderr)
    return np.array(list(map(bool, flags)), int)


def main() -> None:
    """Print the counts for each system."""
    seed, count, commit = [*sys.argv[1:], *("1", "28", RELEASE)[len(sys.argv) - 1 :]]
    random = np.random.default_rng(int(seed))
    rows = []
    with tempfile.TemporaryDirectory() as code, solver(ROOT) as now, solver(clone_release(Path(code), commit)) as then:
        for model in MODELS:
            counts = np.zeros(len(HEADER), int)
            for _ in range(int(count) // (4 if "flow" in model.spec else 1)):
                near = {name: random.uniform(-model.reach, model.reach) for name in model.block["variables"]}
                period = int(random.integers(model.max_period)) + 1
                task = model, near, period, model.eps[random.integers(len(model.eps))]
                counts += judge(task, now(*task), then(*task))
            rows.append((model.name, *counts.tolist()))
            print(*rows[-1], file=sys.stderr)
    print(table(("system", *HEADER), [*rows, ("all", *np.sum([row[1:] for row in rows], 0))]))


if __name__ == "__main__":
    main()
