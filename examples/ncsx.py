"""From the coils of the NCSX stellarator to its axis, ι profile, island chain, last closed surface and VMEC boundary.

Needs `pip install simsopt`, which has the coils. Writes runs/ncsx.png and runs/input.ncsx.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from simsopt.configs import get_data

from vptori_cli import (
    coil_field,
    edge,
    periodic_chain,
    periodic_orbit,
    rotational_transform,
    scan,
    tabulate,
    write_vmec_boundary,
)

*_, periods, coils = get_data("ncsx")
system = coil_field(coils, periods, domain={"R": (0.9, 1.9), "Z": (-0.75, 0.75)})

if __name__ == "__main__":
    # A point that does not give phi lies in the plane φ = 0.
    axis = periodic_orbit(system, {"R": 1.6, "Z": 0})
    centre = {"R": axis.points[0, 0], "Z": axis.points[1, 0]}
    print(f"The axis is at R = {centre['R']:.6f} m, with iota = {axis.iota:.6f}.")

    profile = scan(tabulate(system), {"R": np.linspace(1.61, 1.74, 20)})
    print("iota:", profile["iota"].round(5))

    # Rotation numbers count turns in one field period, so the chain with iota = 3/7 has the rotation number 1/7.
    # `near` is a guess of the axis, in the cross-section where the islands are wanted.
    half_period = np.pi / periods
    chain = periodic_chain(system, "1/7", near={"R": 1.38, "Z": 0, "phi": half_period})
    o_points, x_points = (orbit.points for orbit in chain.orbits)
    print(f"The islands with iota = 3/7 are {chain.island_width:.4f} m wide.")

    last = edge(system, {"R": (1.62, 1.85)})
    if not last.torus:
        raise SystemExit(last.reason)
    last_iota = rotational_transform(system, last.torus)
    print(f"The last closed surface passes through R = {last.point['R']:.4f} m, with iota = {last_iota:.5f}.")

    Path("runs").mkdir(exist_ok=True)
    boundary = write_vmec_boundary(system, last.torus, "runs/input.ncsx", mpol=12, ntor=12)
    print(f"Its boundary holds {boundary.flux:.4f} Wb, and has a mean |B·n|/|B| of {boundary.mean_normal_field:.1e}.")

    figure, (section, transform) = plt.subplots(1, 2, figsize=(8.5, 4.2), layout="constrained")
    theta = np.linspace(0, 1, 600)
    in_section = np.full_like(theta, (half_period - last.torus.mean[2]) / last.torus.winding[2, 1])
    section.plot(*last.torus([theta, in_section])[:2], linewidth=3, color="silver", label="last closed surface")
    angles = 2 * np.pi * np.outer(theta, boundary.m) - boundary.n * periods * half_period
    section.plot(np.cos(angles) @ boundary.rbc, np.sin(angles) @ boundary.zbs, "k--", lw=0.8, label="VMEC boundary")
    section.plot(*o_points[:2], "o", markersize=4, label="O points")
    section.plot(*x_points[:2], "x", label="X points")
    section.set(xlabel="R (m)", ylabel="Z (m)", title="φ = π/3", aspect="equal")
    section.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2, frameon=False)
    transform.axhline(3 / 7, color="silver", linewidth=1, label="3/7")
    transform.plot(profile["point"]["R"], profile["iota"], ".", label="field lines")
    transform.plot(centre["R"], axis.iota, "k+", label="axis")
    transform.plot(last.point["R"], last_iota, "s", color="gray", label="last closed surface")
    transform.set(xlabel="R (m) at φ = 0 and Z = 0", ylabel="ι", title="Rotational transform")
    transform.legend(frameon=False)
    figure.savefig("runs/ncsx.png", dpi=110, bbox_inches="tight")
