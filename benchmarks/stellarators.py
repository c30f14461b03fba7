"""The stellarator workflow on NCSX and W7-X, checked against a separate tracer and against SIMSOPT's surfaces.

It needs simsopt, so `make bench` leaves it out. `python -m benchmarks.stellarators profile`, `islands`, `boundary`,
`tracer` or `release` runs one part, and further arguments select coils and fields, as in `profile ncsx tabulated`.
"""

from __future__ import annotations

import math
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from simsopt.configs import get_data
from simsopt.field import InterpolatedField, compute_fieldlines
from simsopt.geo import SurfaceRZFourier

from benchmarks.common import best, clone_release, digits, table
from vptori_cli import (
    coil_field,
    edge,
    periodic_chain,
    periodic_orbit,
    rotational_transform,
    scan,
    set_threads,
    tabulate,
    write_vmec_boundary,
)
from vptori_cli.tori.analysis.flux_surface import CrossSections

# The box of R and Z, and R at φ = 0 and Z = 0: near the axis, at the end of the profile, and outside the plasma.
# `chain` is ι of the main islands, divided by the number of field periods.
COILS = {
    "ncsx": {"R": (0.8, 2.0), "Z": (-0.9, 0.9), "radii": (1.61, 1.74, 1.85), "chain": "1/7"},
    "w7x": {"R": (4.4, 6.5), "Z": (-1.2, 1.2), "radii": (5.96, 6.2, 6.3), "chain": "1/5"},
}
FIELDS = ("biot-savart", "tabulated")
# The separate tracer follows each line for this many field periods.
TRACED_PERIODS = 1200


class Device:
    """SIMSOPT's coils, with their vptori system."""

    def __init__(self, name: str, kind: str) -> None:
        *_, self.periods, self.coils = get_data(name)
        box = COILS[name]
        self.radii = box["radii"]
        self.system = coil_field(self.coils, self.periods, {"R": box["R"], "Z": box["Z"]})
        if kind == "tabulated":
            self.system, self.cost_of_table = self.cost_of(tabulate)

    def cost_of(self, function: Any, *arguments: Any, **options: Any) -> tuple[Any, str]:
        """Call a function of the system, and return its result with its processor time."""
        began = time.process_time()
        result = function(self.system, *arguments, progress=False, **options)
        return result, f"{time.process_time() - began:.1f} s"

    def traced(self, starts: np.ndarray, phi: np.ndarray) -> np.ndarray:
        """Return R and Z (2, lines, angles) of the lines from the starts (2, lines), by SciPy's integrator."""

        def rates(phi: float, state: np.ndarray) -> np.ndarray:
            r, z = state.reshape(2, -1)
            b = self.coils.set_points_cyl(np.column_stack([r, np.full(len(r), phi % math.tau), z])).B_cyl()
            return (r * b[:, [0, 2]].T / b[:, 1]).ravel()

        return solve_ivp(rates, phi[[0, -1]], starts.ravel(), "DOP853", phi, rtol=1e-9, atol=1e-9).y.reshape(
            2, -1, len(phi)
        )

    def traced_iota(self, axis: float, radii: np.ndarray) -> np.ndarray:
        """Return ι as a weighted average of the turns of each traced line about the axis."""
        phi = np.linspace(0, TRACED_PERIODS * math.tau / self.periods, 16 * TRACED_PERIODS + 1)
        r, z = self.traced(np.array([np.r_[axis, radii], np.zeros(1 + len(radii))]), phi)
        angles = np.unwrap(np.arctan2(z[1:] - z[0], r[1:] - r[0]))
        t = (np.arange(len(phi) - 1) + 0.5) / (len(phi) - 1)
        return np.asarray(np.average(np.diff(angles) / phi[1], 1, np.exp(-1 / (t * (1 - t)))))


device = cache(Device)


def profile(name: str, kind: str) -> tuple[object, ...]:
    """Find the axis and a profile of 20 lines, and return a row of the table."""
    found = device(name, kind)
    radii = np.linspace(*found.radii[:2], 20)
    rows, scan_cost = found.cost_of(scan, {"R": radii})
    axis, axis_cost = found.cost_of(periodic_orbit, {"R": found.radii[0], "Z": 0})
    errors = abs(rows["iota"] - found.traced_iota(axis.points[0, 0], radii))
    on_axis = f"{axis.points[0, 0]:.6f}", f"{found.periods * axis.local_rotation:.6f}"
    others = ", ".join(
        f"{kind} {error:.0e}" for kind, error in zip(rows["kind"], errors, strict=True) if not error < 1e-5
    )
    return name, kind, *on_axis, axis_cost, (errors < 1e-5).sum(), others, scan_cost


def islands(name: str, kind: str) -> tuple[object, ...]:
    """Find the main island chain, measure how well the tracer closes its two orbits, and return a row of the table."""
    found = device(name, kind)
    chain, cost = found.cost_of(periodic_chain, COILS[name]["chain"], near={"R": found.radii[0], "Z": 0})
    starts = np.array([orbit.points[:2, 0] for orbit in chain.orbits]).T
    phi = np.array([0, chain.rotation.denominator * math.tau / found.periods])
    miss = abs(found.traced(starts, phi)[..., -1] - starts).max()
    residues = ", ".join(f"{orbit.residue:.5f}" for orbit in chain.orbits)
    return name, kind, residues, f"{miss:.0e}", digits(chain.island_width, ".4f"), f"{chain.flux:.4e}", cost


def boundary(name: str, kind: str) -> tuple[object, ...]:
    """Find the last closed surface, read its VMEC boundary with SIMSOPT, and return a row of the table."""
    found = device(name, kind)
    last, cost = found.cost_of(edge, {"R": found.radii[::2]})
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input.boundary")
        written = write_vmec_boundary(found.system, last.torus, path)
        surface = SurfaceRZFourier.from_vmec_input(str(path), range="field period", ntheta=96, nphi=96)
    b = found.coils.set_points(surface.gamma().reshape(-1, 3)).B()
    normals = surface.normal().reshape(-1, 3)
    areas = np.linalg.norm(normals, axis=1)
    crossing = abs((b * normals).sum(1)) / (np.linalg.norm(b, axis=1) * areas)
    # By Stokes's theorem, the flux towards increasing φ is minus the integral of A from R towards Z.
    section = CrossSections.of(last.torus, 1)
    points, tangents = (each[:, 0] for each in section.jet(np.linspace(0, math.tau, 1024, endpoint=False)[:, None]))
    potential = found.coils.set_points(np.column_stack([points.real, np.zeros(len(points)), points.imag])).A()
    stokes = -math.tau * (potential[:, 0] * tangents.real + potential[:, 2] * tangents.imag).mean()
    place = f"{last.point['R']:.4f}", f"{rotational_transform(found.system, last.torus):.5f}"
    fluxes = f"{written.flux:.5f}", f"{stokes:.5f}"
    return name, kind, *place, *fluxes, f"{np.average(crossing, weights=areas):.1e}", f"{crossing.max():.1e}", cost


def against_tracer() -> str:
    """Time the ι of 10 lines of NCSX in its table, and SIMSOPT's tracing of them for 200 turns in an interpolant."""
    found = device("ncsx", "tabulated")
    box = COILS["ncsx"]
    radii = np.linspace(*found.radii[:2], 10)
    ranges = (*box["R"], 32), (0, math.tau / found.periods, 64), (0, box["Z"][1], 16)
    began = time.process_time()
    field = InterpolatedField(found.coils, 4, *ranges, False, nfp=found.periods, stellsym=True)
    toroidal = field.set_points(np.array([[radii[0], 0.0, 0.0]])).B()[0, 1]  # The first call fills the table.
    their_table = time.process_time() - began
    duration = 200 * math.tau * 1.45 / abs(toroidal)
    theirs = best(lambda: compute_fieldlines(field, radii, 0 * radii, duration, 1e-10, [0]), 3)
    ours = best(lambda: scan(found.system, {"R": radii}, progress=False), 3)
    return (
        f"SIMSOPT traces in {theirs:.2f} s, and the scan takes {ours:.2f} s: a ratio of {ours / theirs:.2f}. "
        f"Their tables take {their_table:.1f} s and {found.cost_of_table}. Ours has {found.system.interpolation_error}."
    )


def against_release() -> str:
    """Time the island chain of W7-X here, and in the release through SIMSOPT's field and gradient."""
    box = COILS["w7x"]
    script = f"""
import time, vptori_cli
from simsopt.configs import get_data
*_, periods, coils = get_data("w7x")
field, gradient = (lambda x, _: coils.set_points(x).B()), (lambda x, _: coils.set_points(x).dB_by_dX())
system = vptori_cli.field_lines(field, periods, gradient, domain={{"R": {box["R"]}, "Z": {box["Z"]}}})
began = time.process_time()
vptori_cli.periodic_chain(system, "1/5", near={{"R": {box["radii"][0]}, "Z": 0}}, progress=False)
print(time.process_time() - began)"""
    with tempfile.TemporaryDirectory() as folder:
        then = float(subprocess.check_output([sys.executable, "-c", script], cwd=clone_release(Path(folder))))
    _, cost = device("w7x", "biot-savart").cost_of(periodic_chain, "1/5", near={"R": box["radii"][0], "Z": 0})
    return f"The chain takes {cost}, and {then:.0f} s in the release: a ratio of {float(cost.split()[0]) / then:.3f}."


if __name__ == "__main__":
    set_threads(1)

    def chosen(words: Any) -> list[str]:
        return [word for word in words if word in sys.argv] or list(words)

    parts = {
        "profile": (profile, ("axis R", "axis ι", "cost", "lines within 1e-5", "other lines", "cost")),
        "islands": (islands, ("residues", "tracer's miss", "width", "flux", "cost")),
        "boundary": (boundary, ("R", "ι", "flux", "flux from A", "mean B·n/B", "largest", "cost")),
    }
    comparisons = {"tracer": against_tracer, "release": against_release}
    for part in chosen(parts | comparisons):
        if part in comparisons:
            print(comparisons[part]())
            continue
        row_of, header = parts[part]
        print(table(("coils", "field", *header), []), end="")
        for name in chosen(COILS):
            for kind in chosen(FIELDS):
                print("|", " | ".join(map(str, row_of(name, kind))), "|", flush=True)
        print()
