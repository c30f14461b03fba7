"""The stellarator workflow on NCSX and W7-X, checked against a separate tracer and against SIMSOPT's surfaces.

It needs simsopt, so `make bench` leaves it out. `python -m benchmarks.stellarators profile`, `islands` or `boundary`
runs one part, and further arguments select coils and fields, as in `profile ncsx interpolated`.
"""

from __future__ import annotations

import math
import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from simsopt.configs import get_data
from simsopt.field import InterpolatedField
from simsopt.geo import SurfaceRZFourier

from benchmarks.common import digits, table
from vptori_cli import (
    edge,
    field_lines,
    periodic_chain,
    periodic_orbit,
    rotational_transform,
    scan,
    write_vmec_boundary,
)
from vptori_cli.tori.analysis.flux_surface import CrossSections

# The box of R and Z, and R at φ = 0 and Z = 0: near the axis, at the end of the profile, and outside the plasma.
# `chain` is ι of the main islands, divided by the number of field periods.
COILS = {
    "ncsx": {"R": (0.8, 2.0), "Z": (-0.9, 0.9), "radii": (1.61, 1.74, 1.85), "chain": "1/7"},
    "w7x": {"R": (4.4, 6.5), "Z": (-1.2, 1.2), "radii": (5.96, 6.2, 6.3), "chain": "1/5"},
}
FIELDS = ("biot-savart", "interpolated")
# The separate tracer follows each line for this many field periods.
TRACED_PERIODS = 1200


class Device:
    """A SIMSOPT field with its vptori system, and a count of the calls of the field and of its gradient."""

    def __init__(self, name: str, kind: str) -> None:
        *_, self.periods, self.coils = get_data(name)
        box = COILS[name]
        self.radii = box["radii"]
        self.field = self.coils
        if kind == "interpolated":
            ranges = (*box["R"], 32), (0, math.tau / self.periods, 64), (0, box["Z"][1], 16)
            self.field = InterpolatedField(self.coils, 4, *ranges, False, nfp=self.periods, stellsym=True)
            self.field.set_points(np.array([[self.radii[0], 0.0, 0.0]])).B()  # The first call fills the table.
        self.calls = 0
        gradient = self._gradient if kind == "biot-savart" else None
        self.system = field_lines(self._field, self.periods, gradient, domain={"R": box["R"], "Z": box["Z"]})

    def _field(self, points: np.ndarray, parameters: dict[str, float]) -> np.ndarray:
        self.calls += 1
        return self.field.set_points(points).B()

    def _gradient(self, points: np.ndarray, parameters: dict[str, float]) -> np.ndarray:
        self.calls += 1
        return self.field.set_points(points).dB_by_dX()

    def cost_of(self, function: Any, *arguments: Any, **options: Any) -> tuple[Any, str]:
        """Call a function of the system, and return its result with its calls and its processor time."""
        self.calls = 0
        began = time.process_time()
        result = function(self.system, *arguments, **options)
        return result, f"{self.calls:,} calls, {time.process_time() - began:.0f} s"

    def traced(self, starts: np.ndarray, phi: np.ndarray) -> np.ndarray:
        """Return R and Z (2, lines, angles) of the lines from the starts (2, lines), by SciPy's integrator."""

        def rates(phi: float, state: np.ndarray) -> np.ndarray:
            r, z = state.reshape(2, -1)
            b = self.field.set_points_cyl(np.column_stack([r, np.full(len(r), phi % math.tau), z])).B_cyl()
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
    rows, scan_cost = found.cost_of(scan, {"R": radii}, tolerance=1e-6)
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
    last, cost = found.cost_of(edge, {"R": found.radii[::2]}, tolerance=1e-7 if kind == "biot-savart" else None)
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


if __name__ == "__main__":

    def chosen(words: Any) -> list[str]:
        return [word for word in words if word in sys.argv] or list(words)

    parts = {
        "profile": (profile, ("axis R", "axis ι", "cost", "lines within 1e-5", "other lines", "cost")),
        "islands": (islands, ("residues", "tracer's miss", "width", "flux", "cost")),
        "boundary": (boundary, ("R", "ι", "flux", "flux from A", "mean B·n/B", "largest", "cost")),
    }
    for part in chosen(parts):
        row_of, header = parts[part]
        print(table(("coils", "field", *header), []), end="")
        for name in chosen(COILS):
            for kind in chosen(FIELDS):
                print("|", " | ".join(map(str, row_of(name, kind))), "|", flush=True)
        print()
