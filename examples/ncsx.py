"""A flux surface of the NCSX stellarator, followed towards breakup in a vertical error field.

Needs `pip install simsopt`, which has the coils. Writes runs/ncsx.h5 and runs/ncsx.png, and resumes if interrupted.
"""

import matplotlib.pyplot as plt
import numpy as np
from simsopt.configs import get_data

from vptori_cli import define_system, run_system

*_, periods, coils = get_data("ncsx")


def field(points: np.ndarray, parameters: dict[str, float]) -> np.ndarray:
    """B_R, B_Z and B_φ at (R, Z, φ), with an error field of `eps` tesla upwards."""
    r, z, phi = points
    x, y, up = coils.set_points(np.column_stack([r * np.cos(phi), r * np.sin(phi), z])).B().T
    return np.array([x * np.cos(phi) + y * np.sin(phi), up + parameters["eps"], y * np.cos(phi) - x * np.sin(phi)])


def field_lines(points: np.ndarray, parameters: dict[str, float]) -> np.ndarray:
    """dR/dφ and dZ/dφ. Since div B = 0, they preserve the density B_φ."""
    b = field(points, parameters)
    return points[0] * b[:2] / b[2]


system = define_system(
    field_lines, ["R", "Z"], kind="flow", time={"phi": 2 * np.pi / periods}, density=lambda *where: field(*where)[2]
)

if __name__ == "__main__":
    run = run_system(system, {"R": 1.669, "Z": 0}, "runs/ncsx.h5", n_max=200, tolerance=1e-9)
    first, last = run.torus(0), run.torus()
    print(f"|iota| = {abs(periods * first.omega[0]):.7f}, residual {run.entries[0].convergence.residual:.1e}")
    print(f"The last surface is at eps = {last.eps:.4g}: {run.header.ending.reason}.")

    figure = plt.figure(figsize=(8.5, 3.6), layout="constrained")
    space, plane = figure.add_subplot(121, projection="3d", aspect="equal"), figure.add_subplot(122, aspect="equal")
    r, z, phi = first(np.array(np.meshgrid(np.linspace(0, 1, 60), np.linspace(0, periods, 181))))
    space.plot_surface(r * np.cos(phi), r * np.sin(phi), z, cmap="viridis", rcount=181, ccount=60)
    space.set_axis_off()
    space.set_box_aspect((1, 1, np.ptp(z) / (2 * r.max())), zoom=1.3)
    for torus, style in ((first, "C0"), (last, "C1")):
        r, z, _ = torus(np.array(np.meshgrid(np.linspace(0, 1, 400), [0, 0.5])))
        plane.plot(r.T, z.T, style)[0].set_label(f"ε = {torus.eps:.3g}")
    plane.set(xlabel="R (m)", ylabel="Z (m)", title="φ = 0 and half a period")
    plane.legend(loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig("runs/ncsx.png", dpi=110)
