"""One torus for other programs: as a NumPy archive, a CSV table, or the boundary in an input file of VMEC."""

from __future__ import annotations

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from vptori_cli.runs.store.files import replacing
from vptori_cli.tori.analysis.boundary import VmecBoundary
from vptori_cli.tori.analysis.sampling import sample
from vptori_cli.tori.fourier.torus import Torus

# The default number of points along each angle, by the dimension of the torus. The file has a few megabytes at most.
DEFAULT_SAMPLES = {1: 4096, 2: 128, 3: 32, 4: 12}
# The largest MPOL and NTOR for which the arrays of the namelist have room.
MAX_MODE_NUMBER = 101


def write_npz(path: Path, torus: Torus, variables: Sequence[str]) -> None:
    """Write the Fourier series of a torus as a NumPy archive.

    In terms of the archive's arrays, the torus is k(θ) = winding @ θ + Re(coefficients @ exp(2πi modes @ θ)).

    Parameters
    ----------
    path : Path
        The file to write or replace.
    torus : Torus
        The torus.
    variables : sequence of str
        The names of the n state variables.
    """
    winding_is_integer = (torus.winding % 1 == 0).all()
    with replacing(path) as file:
        np.savez(
            file,
            modes=torus.modes.astype(np.int64),
            coefficients=torus.coefficients,
            winding=torus.winding.astype(np.int64) if winding_is_integer else torus.winding,
            omega=torus.omega,
            eps=torus.eps,
            period=torus.chain.period,
            shift=np.array(torus.chain.shift or [0.0] * len(variables)),
            variables=np.array(variables),
            parameter_names=np.array(list(torus.parameters)),
            parameter_values=np.array(list(torus.parameters.values())),
        )


def write_csv(path: Path, torus: Torus, variables: Sequence[str], samples: int | None = None) -> None:
    """Write θ, the point k(θ) and the stretch S(θ) on a regular grid, with one row for each point.

    Parameters
    ----------
    path : Path
        The file to write or replace.
    torus : Torus
        The torus.
    variables : sequence of str
        The names of the n state variables. A name that clashes with another column gets the prefix "k_".
    samples : int, optional
        The number of points along each angle. The default is in `DEFAULT_SAMPLES`.
    """
    dimension = len(torus.omega)
    theta, points, stretch = sample(torus, (samples or DEFAULT_SAMPLES[dimension],) * dimension)
    columns = np.vstack([theta.reshape(dimension, -1), points.reshape(len(points), -1), stretch.reshape(1, -1)])
    names = [f"theta{i + 1}" for i in range(dimension)]
    names += [f"k_{name}" if name in (*names, "S") else name for name in variables] + ["S"]
    text = io.StringIO()
    np.savetxt(text, columns.T, fmt="%.17g", delimiter=",", header=",".join(names), comments="")
    with replacing(path) as file:
        file.write(text.getvalue().encode())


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
