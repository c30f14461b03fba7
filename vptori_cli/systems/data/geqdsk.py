"""An axisymmetric equilibrium from a G-EQDSK file, which freeqdsk reads.

In right-handed coordinates (R, φ, Z), with the poloidal flux ψ in webers per radian, the field is

    B_R = ψ_Z / R,    B_Z = −ψ_R / R,    B_φ = F(ψ) / R.

Programs differ in the sign of ψ and in whether they divide it by 2π, and the file does not say which it has (Sauter
and Medvedev). Both are therefore taken from the physics. By Ampère's law, ψ as defined here rises away from the axis if
the plasma current is positive. The factor is the one with which ψ gives the file's own current and safety factor.

F is tabulated on the grid of ψ, and has its vacuum value outside the plasma. The field has no divergence for any F(R,
Z).

Reference: O. Sauter and S. Yu. Medvedev, Tokamak coordinate conventions: COCOS, Computer Physics Communications 184
(2013), 293.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from vptori_cli.core.errors import InputError
from vptori_cli.systems.data.arrays import reading
from vptori_cli.systems.data.spline import Spline

# A file of this size has a grid of about 2500 × 2500 points.
MAX_BYTES = 100_000_000
_DEGREE = 5
_MU0 = 4e-7 * math.pi
# A measured factor must be within this ratio of 1 or of 2π.
_FACTOR_TOLERANCE = 1.5


@dataclass(frozen=True)
class Equilibrium:
    """The spline of the two components ψ and F over (R, Z), and the values of ψ on the axis and on the boundary."""

    spline: Spline
    axis_flux: float
    boundary_flux: float


def read_geqdsk(path: Path) -> Equilibrium:
    """Read an equilibrium, and convert its flux to the convention above."""
    from freeqdsk import geqdsk
    from scipy.interpolate import CubicSpline

    with reading(path, "a G-EQDSK file", MAX_BYTES), warnings.catch_warnings(action="ignore"):
        with path.open(encoding="utf-8-sig", errors="replace") as text:
            file = geqdsk.read(text)
        scalars = [file.rleft, file.rdim, file.zmid, file.zdim, file.rmagx, file.zmagx, file.simagx, file.sibdry]
        numbers = np.concatenate([scalars, [file.cpasma], file.fpol, file.psi.ravel()], dtype=float)
    if not (np.isfinite(numbers).all() and min(file.rdim, file.zdim) > 0 and file.simagx != file.sibdry):
        raise InputError(
            f"{path} has a missing value, a grid of no size, or the same flux on the axis and the boundary"
        )
    if min(file.psi.shape) <= _DEGREE:
        raise InputError(f"{path} has a grid of only {file.nx} × {file.ny} points")
    if not file.cpasma:
        raise InputError(
            f"{path} gives no plasma current, whose sign is needed for the direction of the poloidal field"
        )
    r, z = file.r_grid, file.z_grid
    axes = [r[:, 0], z[0]]
    psi = Spline.through([file.psi], axes, [0, 0], _DEGREE)
    # The file states each of these twice, and some programs exchange them in one place.
    at_axis = psi.evaluate(((0, (0, 0)),), file.rmagx, file.zmagx)[0]
    axis_flux, boundary_flux = sorted((file.simagx, file.sibdry), key=lambda flux: abs(flux - at_axis))
    factor = np.sign(file.cpasma) * np.sign(boundary_flux - axis_flux) / _flux_factor(path, file, psi)

    normalized = (file.psi - axis_flux) / (boundary_flux - axis_flux)
    if _has_boundary(file):  # The flux is also below that of the boundary beyond an X point, and near some coils.
        is_near = (r >= file.rbdry.min()) & (r <= file.rbdry.max()) & (z >= file.zbdry.min()) & (z <= file.zbdry.max())
        normalized = np.where(is_near, normalized, 1.0)
    f = CubicSpline(np.linspace(0, 1, len(file.fpol)), file.fpol)(normalized.clip(0, 1))
    spline = Spline.through([factor * file.psi, f], axes, [0, 0], _DEGREE)
    return Equilibrium(spline, float(factor * axis_flux), float(factor * boundary_flux))


def _has_boundary(file: Any) -> bool:
    return bool(file.nbdry > 3 and np.ptp(file.rbdry) > 0)


def _flux_factor(path: Path, file: Any, psi: Spline) -> float:
    """Return 1 if the file's flux is per radian, and 2π if it is the whole flux."""
    measured = {}
    rr, rz, zz = psi.evaluate(((0, (2, 0)), (0, (1, 1)), (0, (0, 2))), file.rmagx, file.zmagx)
    if not rr * zz > rz**2:
        raise InputError(f"{path}: the flux has no extremum at the stated axis, R = {file.rmagx:g}, Z = {file.zmagx:g}")
    if file.fpol[0]:
        measured["safety factor on the axis"] = abs(file.qpsi[0] * file.rmagx / file.fpol[0]) * (rr * zz - rz**2) ** 0.5
    if _has_boundary(file):
        corners = np.array([file.rbdry, file.zbdry])
        sides = np.roll(corners, -1, 1) - corners
        r, z = corners + sides / 2
        by_r, by_z = psi.evaluate(((0, (1, 0)), (0, (0, 1))), r, z)
        measured["plasma current"] = abs(((by_z * sides[0] - by_r * sides[1]) / r).sum() / (_MU0 * file.cpasma))
    factors = {
        factor
        for factor in (1.0, math.tau)
        for each in measured.values()
        if 1 / _FACTOR_TOLERANCE < each / factor < _FACTOR_TOLERANCE
    }
    if len(factors) != 1:
        found = " and ".join(f"{value:.3g} from its {name}" for name, value in measured.items())
        raise InputError(
            f"{path} is inconsistent: its flux should be 1 or 2π times the flux per radian, and is {found}"
        )
    return factors.pop()
