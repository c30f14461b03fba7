"""The cross-sections of a flux surface of a magnetic field, and its signed rotational transform.

The cross-section at the toroidal angle φ is a closed curve w = R + iZ. The torus gives it as a Fourier series in θ₁,
whose direction and origin are arbitrary. The *poloidal angle* u = ±2πθ₁ + α(φ) removes both freedoms:

- The sign makes the curve run from R towards Z, which is counterclockwise if R points to the right and Z upwards.
- α(φ) makes the coefficient of exp(iu) real and positive. So u = 0 is on the outboard side at every φ, and a surface
  with stellarator symmetry satisfies w(−u, −φ) = conj(w(u, φ)).

On a field line, θ₁ advances by ω₁ in each period of the torus. If α makes k turns in that period, and there are N such
periods round the z axis, the rotational transform is ι = N (±ω₁ + k).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.systems.definition import Definition
from vptori_cli.systems.magnetic import field_periods
from vptori_cli.systems.system import System
from vptori_cli.tori.analysis.verify import check_pair
from vptori_cli.tori.fourier.torus import Torus

Complex = NDArray[np.complex128]

# The turns of α are counted on this many cross-sections in each field period.
_SECTIONS_FOR_TURNS = 256


@dataclass(frozen=True)
class CrossSections:
    """The curves w(u) = Σ c_m exp(imu) at equally spaced values of φ from 0, over one period of a torus.

    Attributes
    ----------
    phi : (sections,)
        The toroidal angles.
    coefficients : (2M + 1, sections)
        The coefficients c_m, for m from −M to M.
    turns
        The poloidal turns ±ω₁ + k of a field line in that period.
    """

    phi: Array
    coefficients: Complex
    turns: float

    @classmethod
    def of(cls, torus: Torus, count: int) -> CrossSections:
        """Cut a torus of the variables (R, Z, phi) at `count` toroidal angles."""
        period = torus.winding[2, 1]
        phi = abs(period) * np.arange(count) / count
        poloidal, toroidal = torus.modes.T
        highest = int(abs(poloidal).max())
        distinct, column = np.unique(toroidal, return_inverse=True)
        table = np.zeros((2, 2 * highest + 1, len(distinct)), complex)
        table[:, highest + poloidal, column] = torus.coefficients[:2]
        halves = table @ np.exp(1j * math.tau * np.outer(distinct, (phi - torus.mean[2]) / period))
        r, z = (halves + halves[:, ::-1].conj()) / 2
        coefficients = r + 1j * z

        m = np.arange(-highest, highest + 1)
        direction = 1 if m @ abs(coefficients[:, 0]) ** 2 > 0 else -1  # This is the sign of the enclosed area.
        coefficients = coefficients[::direction]
        first = coefficients[highest + 1]
        origin_turns = round(np.angle(np.roll(first, -1) / first).sum() / math.tau)
        return cls(
            phi=phi,
            coefficients=coefficients * np.exp(-1j * np.outer(m, np.angle(first))),
            turns=float(direction * torus.omega[0] / abs(torus.omega[1]) + origin_turns),
        )

    def jet(self, u: Array) -> tuple[Complex, Complex]:
        """Return w and ∂w/∂u at poloidal angles of shape (points, sections), by Horner's rule."""
        highest = len(self.coefficients) // 2
        wave = np.exp(1j * u)
        points = np.zeros(u.shape, complex)
        tangents = np.zeros(u.shape, complex)
        for m in range(highest, -highest - 1, -1):
            points = points * wave + self.coefficients[highest + m]
            tangents = tangents * wave + 1j * m * self.coefficients[highest + m]
        lowest_wave = np.exp(-1j * highest * u)
        return points * lowest_wave, tangents * lowest_wave


def rotational_transform(system: System, torus: Torus) -> float:
    """Compute the signed rotational transform ι of a flux surface.

    Parameters
    ----------
    system
        A magnetic field.
    torus
        A torus of that system.

    Returns
    -------
    float
        The poloidal turns of a field line for each turn in φ. It is positive if the line turns from R towards Z as φ
        increases, as in `scan`. For a torus in an island, the turns are about the centre of the island.

    Examples
    --------
    >>> from vptori_cli import field_lines
    >>> system = field_lines(lambda points, parameters: points, periods=5)
    >>> modes, coefficients = [[0, 0], [1, 0]], [[3, 0.5], [0, 0.5j], [0, 0]]
    >>> winding = [[0, 0], [0, 0], [0, math.tau / 5]]
    >>> clockwise = Torus(0.0, [0.1, 1], system.definition.parameter_values(0.0), winding, modes, coefficients)
    >>> rotational_transform(system, clockwise)
    -0.5
    """
    return _iota(torus, check_flux_surface("rotational_transform", system, torus))


def iota_item(definition: Definition, torus: Torus | None) -> dict[str, float | None]:
    """Return {"iota": ι} for a torus of a magnetic field, to be added to a result, and {} for any other system."""
    periods = field_periods(definition)
    return {"iota": _iota(torus, periods) if torus else None} if periods else {}


def _iota(torus: Torus, periods: int) -> float:
    chain_period = torus.chain.period
    return CrossSections.of(torus, _SECTIONS_FOR_TURNS * chain_period).turns * periods / chain_period


def check_flux_surface(caller: str, system: System, torus: Torus) -> int:
    """Check that a torus belongs to a magnetic field, and return the number of field periods."""
    check_pair(caller, system, torus)
    periods = field_periods(system.definition)
    if periods is None:
        raise InputError(
            f"{caller} needs a magnetic field, as from field_lines, and {system.definition.name} is not one"
        )
    expected = np.outer([0, 0, torus.chain.period * math.tau / periods], [0, 1])
    if not (np.allclose(abs(torus.winding), expected) and torus.modes[:, 0].any()):
        raise InputError(f"{caller} needs a flux surface of this system, which has {periods} field period(s)")
    return periods
