"""The text of a VMEC input file, which is the Fortran namelist INDATA."""

from __future__ import annotations

from vptori_cli.tori.analysis.boundary import VmecBoundary

# The largest MPOL and NTOR for which the arrays of the namelist have room.
MAX_MODE_NUMBER = 101


def vmec_input(boundary: VmecBoundary) -> str:
    """Return an input file for an equilibrium inside a fixed boundary. VMEC's arrays have the index n first."""
    lines = [
        "&INDATA",
        f"! A flux surface from vptori. The largest |B.n|/|B| on this series is {boundary.normal_field:.1e}.",
        "  LFREEB = F",
        f"  LASYM = {'F' if boundary.symmetric else 'T'}",
        f"  NFP = {boundary.periods}",
        f"  MPOL = {boundary.m.max() + 1}",
        f"  NTOR = {boundary.n.max()}",
        f"  PHIEDGE = {boundary.flux:.15E}",
        "! The pressure is PRES_SCALE (1 - s), in pascals, where s is the fraction of the toroidal flux.",
        "  PMASS_TYPE = 'power_series'",
        "  AM = 1.0, -1.0",
        "  PRES_SCALE = 0.0",
        "! CURTOR is the toroidal current in amperes, and AC is the shape of dI/ds.",
        "  NCURR = 1",
        "  PCURR_TYPE = 'power_series'",
        "  AC = " + ",\n    ".join(f"{value:.15E}" for value in boundary.current_profile),
        f"  CURTOR = {boundary.current:.15E}",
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
