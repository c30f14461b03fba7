"""The last closed flux surface of the NCSX stellarator, and the toroidal flux inside it.

Needs `pip install simsopt`, which has the coils. Writes runs/ncsx.png.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from simsopt.configs import get_data

from vptori_cli import edge, field_lines

*_, periods, coils = get_data("ncsx")
system = field_lines(
    lambda points, parameters: coils.set_points(points).B(),
    periods,
    gradient=lambda points, parameters: coils.set_points(points).dB_by_dX(),
)

if __name__ == "__main__":
    # From near the magnetic axis outwards, at φ = 0 and Z = 0.
    found = edge(system, {"R": (1.62, 1.85)}, tolerance=1e-7)
    if not found.torus:
        raise SystemExit(found.reason)
    print(f"The last closed surface passes through R = {found.point['R']:.4f} m (residual {found.residual:.0e}).")
    print(f"It has |iota| = {abs(periods * found.omega[0]):.5f}, and holds a flux of {found.volume:.4f} Wb.")
    print(f"The field line from {found.beyond} leaves.")

    figure = plt.figure(figsize=(8.5, 3.6), layout="constrained")
    space, plane = figure.add_subplot(121, projection="3d", aspect="equal"), figure.add_subplot(122, aspect="equal")
    r, z, phi = found.torus(np.array(np.meshgrid(np.linspace(0, 1, 60), np.linspace(0, periods, 181))))
    space.plot_surface(r * np.cos(phi), r * np.sin(phi), z, cmap="viridis", rcount=181, ccount=60)
    space.set_axis_off()
    space.set_box_aspect((1, 1, np.ptp(z) / (2 * r.max())), zoom=1.3)
    r, z, _ = found.torus(np.array(np.meshgrid(np.linspace(0, 1, 400), [0, 0.25, 0.5])))
    plane.plot(r.T, z.T)
    plane.set(xlabel="R (m)", ylabel="Z (m)", title="φ = 0, a quarter and half a period")
    Path("runs").mkdir(exist_ok=True)
    figure.savefig("runs/ncsx.png", dpi=110)
