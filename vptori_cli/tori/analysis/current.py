"""The toroidal current inside a flux surface, and its profile over the toroidal flux.

By Ampère's law, a curve that runs from R towards Z encloses the current I = −∮ B·dl / μ₀ towards increasing φ. On the
cross-sections w = Σ c_m exp(imu) of the surface itself this is exact. Inside, the flux surfaces need not exist, and
these curves about the magnetic axis w₀ stand for them:

    w(ρ, u) = w₀ + ρ² (c₀ − w₀) + Σ c_m ρ^|m| exp(imu),    summed over m ≠ 0.

Both I and the toroidal flux are measured on these curves, and are averaged over φ. If the current follows the field,
the error of I as a function of the flux is therefore of second order in the distance of a curve from a flux surface.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.constants import mu_0
from scipy.integrate import solve_ivp

from vptori_cli.core.arrays import Array
from vptori_cli.systems.system import System
from vptori_cli.tori.analysis.flux_surface import Complex, CrossSections
from vptori_cli.tori.fourier.torus import Torus

# The numbers of curves in a cross-section, of points on a curve, and of cross-sections in a field period.
_CURVES = 25
_POINTS = 128
_SECTIONS = 16
# The degree of the polynomial dI/ds.
_DEGREE = 10
# A field is a vacuum field if each ∮ B·dl is below this fraction of ∮ |B·dl| on the surface.
_VACUUM = 1e-4
# VMEC divides the profile by the whole current, which is therefore at least this fraction of the largest I(s).
_LEAST_NET_CURRENT = 1e-6


def enclosed_current(system: System, torus: Torus, axis: complex | None) -> tuple[float, Array]:
    """Measure the toroidal current inside a flux surface.

    Parameters
    ----------
    system, torus
        A system from `field_lines` in tesla and metres, and one of its tori that lies in no island chain.
    axis
        R + iZ of the magnetic axis at φ = 0. If it is None, the centre c₀ of each cross-section takes its place.

    Returns
    -------
    current : float
        The current towards increasing φ, in amperes. It is NaN if the field has no value somewhere inside.
    profile : ndarray
        The coefficients of 1, s, s², … in dI/ds, divided by `current`. Here s is the fraction of the toroidal flux.
        A vacuum field has the uniform profile.
    """
    sections = CrossSections.of(torus, _SECTIONS)
    highest = len(sections.coefficients) // 2
    centres = sections.coefficients[highest]
    shifts = 0 * centres if axis is None else centres - _field_line(system, torus, axis, sections.phi)
    m = np.arange(-highest, highest + 1)[:, None]
    waves = np.exp(1j * math.tau * np.arange(_POINTS)[:, None] * m.T / _POINTS)
    radii = (1 - np.cos(np.linspace(0, math.pi, _CURVES + 1))) / 2

    circulations = [0.0]
    flux_slopes = [0.0]
    for radius in radii[1:]:
        coefficients = sections.coefficients * radius ** abs(m)
        points = waves @ coefficients - (1 - radius**2) * shifts
        along = waves @ (1j * m * coefficients)
        outwards = waves @ (abs(m) * coefficients) / radius + 2 * radius * shifts
        nodes = np.array([points.real, points.imag, np.broadcast_to(sections.phi, points.shape)])
        b_phi = system.density(nodes, torus.parameters)
        b_poloidal = b_phi * _slopes(system, torus, nodes) / points.real
        integrand = math.tau * (b_poloidal * along.conj()).real
        circulations.append(integrand.mean())
        flux_slopes.append((b_phi * (outwards.conj() * along).imag).mean())

    if not np.isfinite(circulations).all():
        return math.nan, np.ones(1)
    if max(map(abs, circulations)) < _VACUUM * abs(integrand).mean():
        return 0.0, np.ones(1)
    fluxes = Chebyshev.fit(radii, flux_slopes, _CURVES).integ(lbnd=0)(radii)
    return _fitted(fluxes[1:] / fluxes[-1], -np.array(circulations[1:]) / mu_0)


def _fitted(s: Array, currents: Array) -> tuple[float, Array]:
    """Fit I(s) = s (I(1) + (1 − s) P(s)), and return I(1) with the coefficients of I′(s) / I(1)."""
    whole = math.copysign(max(abs(currents[-1]), _LEAST_NET_CURRENT * abs(currents).max()), currents[-1])
    inner = s[:-1]
    shape = Polynomial.fit(inner, (currents[:-1] / inner - whole) / (1 - inner), _DEGREE - 1, w=1 - inner).convert()
    profile = Polynomial([0, 1]) + Polynomial([0, 1, -1]) * shape / whole
    return whole, np.asarray(profile.deriv().coef, float)


def _slopes(system: System, torus: Torus, nodes: Array) -> Complex:
    """Return d(R + iZ)/dφ along the field, at points (3, ...)."""
    r_rate, z_rate, phi_rate = system(nodes, torus.parameters)
    return np.asarray((r_rate + 1j * z_rate) / phi_rate)


def _field_line(system: System, torus: Torus, start: complex, phi: Array) -> Complex:
    """Return R + iZ at increasing toroidal angles, on the field line through a point at φ = 0."""

    def slope(angle: float, w: Complex) -> Complex:
        return _slopes(system, torus, np.array([w.real, w.imag, [angle]]))

    return np.asarray(solve_ivp(slope, (0, phi[-1]), [start], "DOP853", phi, rtol=1e-7, atol=0).y[0])
