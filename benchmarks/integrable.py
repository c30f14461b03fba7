"""Integrable systems, whose tori never break. No bracket may report a loss for one. A part of `accuracy`."""

from __future__ import annotations

import json
import tempfile
from pathlib import Path

from vptori_cli import run_spec, set_threads
from vptori_cli.breakup.search.by_birkhoff import search_by_birkhoff
from vptori_cli.tori.start.solver import system_of

GOLDEN = {"value": "(sqrt(5)-1)/2"}
SURIS = {"y'": "y - 2/pi*atan(eps*sin(2*pi*x)/(1 + eps*cos(2*pi*x)))", "x'": "x + y'"}
WAVE = {"variables": ["x", "p"], "angles": ["x"], "period": "2*pi", "time": {"t": "2*pi"}}
SPECS = {
    "Suris's map, up to its singularity": {
        "map": {"variables": ["x", "y"], "angles": ["x"], "equations": SURIS},
        "omega": GOLDEN,
        "grid": {"n_max": 16384},
    },
    "the same with a driven angle": {
        "map": {
            "variables": ["x", "w", "y"],
            "angles": ["x", "w"],
            "equations": SURIS | {"w'": "w + 0.7548776662466927"},
        },
        "omega": {"farey": "ll"},
        "grid": {"n_max": 64},
    },
    "McMillan's map": {
        "map": {"variables": ["q", "p"], "equations": {"q'": "p", "p'": "-q + 2*eps*p/(1 + p^2)"}},
        "through": {"q": 0.3, "p": 0, "eps": 0.5},
        "grid": {"n_max": 512},
    },
    "a pendulum in one wave, near its separatrix": {
        "flow": WAVE | {"hamiltonian": "p^2/2 + eps*cos(x - t)"},
        "omega": GOLDEN,
        "epsilon": {"stop": 0.4},
    },
}
WIDTHS = (0.1, 0.01, 0.001)
# At the least width the 2-tori take many minutes, with a long trial at every step of the way, so they are left out.
CASES = [(name, width) for name in SPECS for width in WIDTHS if width > 0.001 or "map" in name]


def outcome(name: str, width: float) -> str:
    """Search for a bracket, even though most of these runs have no estimate of ε_cr and would normally be refused."""
    set_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "spec.yaml").write_text(json.dumps(SPECS[name]))
        run = run_spec(Path(folder, "spec.yaml"), Path(folder, "run.h5"))
        tori = [run.torus(index) for index in range(-4, 0)]
        smooth = run.torus(len(run.entries) // 2)
    system = system_of(run.problem.definition)
    schedule = run.problem.schedule
    *_, found = search_by_birkhoff(system, tori, smooth, schedule, 1.01 * tori[-1].eps, width)
    return (
        f"**lost at {found.lost:.6g}**" if found.lost else f"no loss; exists at {found.confirmed or tori[-1].eps:.4g}"
    )
