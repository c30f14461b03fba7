"""Passing a flux surface on to an equilibrium code."""

from __future__ import annotations

import logging
import math
import os
from numbers import Integral
from pathlib import Path

from vptori_cli.api.periodic import periodic_orbit
from vptori_cli.core.errors import InputError, excerpt
from vptori_cli.runs.store.export import MAX_MODE_NUMBER, vmec_input
from vptori_cli.runs.store.files import replacing
from vptori_cli.systems.system import System
from vptori_cli.tori.analysis.boundary import VmecBoundary, fit_boundary
from vptori_cli.tori.analysis.flux_surface import CrossSections, check_flux_surface
from vptori_cli.tori.fourier.torus import Torus

log = logging.getLogger(__name__)

# The fit solves a dense system with up to four unknowns for each mode, so its cost limits the number of modes.
_MAX_MODES = 2500
# A boundary that the field crosses at a larger angle than this, in radians, is a poor flux surface.
_LARGE_NORMAL_FIELD = 0.05


def write_vmec_boundary(
    system: System, torus: Torus, path: str | os.PathLike[str], mpol: int = 12, ntor: int = 12
) -> VmecBoundary:
    """Write a flux surface as the fixed boundary of a VMEC input file, with the current inside it and no pressure.

    Parameters
    ----------
    system : System
        A magnetic field, in tesla and metres.
    torus : Torus
        A flux surface of that system, from `torus_through` or from `edge(...).torus`.
    path : str or path-like
        The file to write. VMEC expects its name to begin with "input.".
    mpol, ntor : int, optional
        VMEC's MPOL and NTOR. The poloidal mode numbers run from 0 to mpol − 1, and the toroidal ones from −ntor to
        ntor. Neither may exceed 101.

    Returns
    -------
    VmecBoundary
        The coefficients, the toroidal flux and current, and the errors of the truncated series, including its
        ``|B·n|/|B|``.

    Examples
    --------
    The flux surfaces of this field have circular cross-sections about R = 3.

    >>> import numpy as np
    >>> from vptori_cli import field_lines, torus_through
    >>> def tokamak(points, parameters):
    ...     x, y, z = points.T
    ...     r = np.hypot(x, y)
    ...     return np.column_stack([-0.2 * z * x - y, -0.2 * z * y + x, 0.2 * (r - 3) * r]) / r[:, None] ** 2
    >>> system = field_lines(tokamak)
    >>> surface = torus_through(system, {"R": 3.5, "Z": 0}, tolerance=1e-8)
    >>> boundary = write_vmec_boundary(system, surface, "input.tokamak", mpol=8, ntor=0)
    >>> boundary.symmetric, boundary.normal_field < 1e-5
    (True, True)
    >>> f"{boundary.current:.4e}"
    '-8.4515e+04'
    """
    periods = check_flux_surface("write_vmec_boundary", system, torus)
    if torus.chain.period > 1:
        raise InputError("this torus lies in an island chain, and a boundary must surround the magnetic axis")
    for name, value, least in (("mpol", mpol, 2), ("ntor", ntor, 0)):
        if not (isinstance(value, Integral) and least <= value <= MAX_MODE_NUMBER):
            limits = f"from {least} to {MAX_MODE_NUMBER}, which is the most that VMEC takes"
            raise InputError(f"{name} must be a whole number {limits}, not {excerpt(value)}")
    if mpol * (2 * ntor + 1) > _MAX_MODES:
        raise InputError(f"mpol = {mpol} and ntor = {ntor} give more than {_MAX_MODES:,} modes")
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, not {excerpt(path)}")
    boundary = fit_boundary(system.current(), torus, periods, int(mpol), int(ntor), _magnetic_axis(system, torus))
    if not math.isfinite(boundary.flux + boundary.current):
        raise InputError("the field has no value somewhere inside this surface, so its flux and current are unknown")
    if boundary.normal_field > _LARGE_NORMAL_FIELD:
        log.warning("|B·n|/|B| reaches %.2g on this boundary; raise mpol and ntor", boundary.normal_field)
    with replacing(Path(os.path.expanduser(path))) as file:
        file.write(vmec_input(boundary).encode())
    return boundary


def _magnetic_axis(system: System, torus: Torus) -> complex | None:
    """Return R + iZ at φ = 0 of the closed field line near the centre of a surface, or None if none is found there."""
    coefficients = CrossSections.of(torus, 1).coefficients[:, 0]
    centre, minor_radius = coefficients[len(coefficients) // 2 :][:2]
    guess = {"R": centre.real, "Z": centre.imag}
    try:
        r, z = periodic_orbit(system, guess, eps=torus.eps, progress=False).points[:2, 0]
    except InputError:
        return None
    return complex(r, z) if abs(complex(r, z) - centre) < abs(minor_radius) else None
