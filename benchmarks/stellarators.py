"""What a flux surface costs, and a check of its flux. Needs simsopt, so `make bench` leaves it out."""

from __future__ import annotations

import time
from collections import Counter

import numpy as np
from simsopt.configs import get_data

from benchmarks.common import table
from vptori_cli import field_lines, torus_through, volume


def surface(name: str, radius: float) -> tuple[object, ...]:
    """Compute one flux surface, and return its row of the table."""
    *_, periods, coils = get_data(name)
    counts: Counter[str] = Counter()

    def field(points: np.ndarray, parameters: dict[str, float]) -> np.ndarray:
        counts.update(calls=1, points=len(points))
        return coils.set_points(points).B()

    def gradient(points: np.ndarray, parameters: dict[str, float]) -> np.ndarray:
        counts.update(calls=1, points=len(points))
        return coils.set_points(points).dB_by_dX()

    system = field_lines(field, periods, gradient)
    began = time.process_time()
    torus = torus_through(system, {"R": radius, "Z": 0}, tolerance=1e-9)
    cost = f"{counts['calls']:,}", f"{counts['points']:,}", f"{time.process_time() - began:.0f} s"

    # By Stokes's theorem the flux is also the integral of the vector potential round the section at φ = 0.
    theta = np.array([np.arange(512) / 512, np.full(512, -torus.mean[2] / torus.winding[2, 1])])
    (r, z, _) = torus(theta)
    (dr, dz, _) = torus.tangent(theta)[:, 0]
    potential = coils.set_points(np.column_stack([r, 0 * r, z])).A()
    stokes = abs(np.mean(potential[:, 0] * dr + potential[:, 2] * dz))
    return name, radius, f"{abs(periods * torus.omega[0]):.8f}", *cost, f"{volume(system, torus):.7f}", f"{stokes:.7f}"


if __name__ == "__main__":
    header = "coils", "R", "ι", "calls", "points", "time", "flux", "flux from A"
    print(table(header, [surface("w7x", 6.049), surface("ncsx", 1.669)]))
