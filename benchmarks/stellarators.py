"""The time to ι on NCSX, by the torus and by tracing a field line. Needs simsopt, so `make bench` leaves it out."""

from __future__ import annotations

import time

import numpy as np
from scipy.integrate import solve_ivp

from examples.ncsx import field_lines, periods, system
from vptori_cli import torus_through

PERIOD = 2 * np.pi / periods


def traced(count: int, axis: float = 1.599) -> float:
    """ι as the weighted mean turn about the magnetic axis, over this many field periods."""

    def velocity(phi: float, point: np.ndarray) -> np.ndarray:
        return field_lines(np.r_[point, phi][:, None], {"eps": 0.0})[:, 0]

    times = PERIOD * np.arange(count + 1)
    r, z = solve_ivp(velocity, times[[0, -1]], [1.669, 0], "DOP853", times, rtol=1e-9, atol=1e-9).y
    turns, t = np.diff(np.unwrap(np.arctan2(z, r - axis))) / (2 * np.pi), (np.arange(count) + 0.5) / count
    return float(periods * abs(np.average(turns, weights=np.exp(-1 / (t * (1 - t))))))


def main() -> None:
    began = time.process_time()
    iota = periods * torus_through(system, {"R": 1.669, "Z": 0}, n_max=256, tolerance=1e-9).omega[0]
    print(f"torus: {iota:.9f} in {time.process_time() - began:.0f} s")
    for count in (100, 200, 400, 800):
        began = time.process_time()
        print(f"{count} periods: off by {abs(traced(count) - iota):.0e} in {time.process_time() - began:.1f} s")


if __name__ == "__main__":
    main()
