"""The text of a VMEC input file, which is the Fortran namelist INDATA."""

from __future__ import annotations

from vptori_cli.analysis.boundary import VmecBoundary


def vmec_input(boundary: VmecBoundary) -> str:
    """Return an input file for a vacuum equilibrium inside a fixed boundary. VMEC's arrays have the index n first."""
    lines = [
        "&INDATA",
        f"! A flux surface from vptori. The largest |B.n|/|B| on this series is {boundary.normal_field:.1e}.",
        "  LFREEB = F",
        f"  LASYM = {'F' if boundary.symmetric else 'T'}",
        f"  NFP = {boundary.periods}",
        f"  MPOL = {boundary.m.max() + 1}",
        f"  NTOR = {boundary.n.max()}",
        f"  PHIEDGE = {boundary.flux:.15E}",
        "! No pressure and no toroidal current. Change these lines for a plasma.",
        "  PRES_SCALE = 0.0",
        "  NCURR = 1",
        "  CURTOR = 0.0",
        "! The radial grids and the iteration.",
        "  NS_ARRAY = 13, 25, 51",
        "  FTOL_ARRAY = 1.0E-8, 1.0E-9, 1.0E-11",
        "  NITER_ARRAY = 5000, 5000, 10000",
        "  DELT = 0.7",
        "! The boundary.",
    ]
    arrays = {"RBC": boundary.rbc, "ZBS": boundary.zbs}
    if not boundary.symmetric:
        arrays |= {"RBS": boundary.rbs, "ZBC": boundary.zbc}
    for index, (m, n) in enumerate(zip(boundary.m.tolist(), boundary.n.tolist(), strict=True)):
        lines += [f"  {name}({n},{m}) = {values[index]:.15E}" for name, values in arrays.items()]
    return "\n".join([*lines, "/", ""])
