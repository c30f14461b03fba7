"""The stellarator workflow, on a field whose flux surfaces are known exactly.

The field lines are R + iZ = axis(φ) + ζ + 0.3 exp(3iφ) conj(ζ), where ζ turns at the rate ι = ι₀ + 0.5 |ζ|². So the
surfaces are rotating ellipses about a helical axis. B_φ is constant.
"""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.constants import mu_0
from scipy.special import j0, j1

from tests.support import TAU
from vptori_cli import (
    InputError,
    Torus,
    continue_torus,
    field_lines,
    load_system,
    periodic_orbit,
    rotational_transform,
    scan,
    torus_through,
    volume,
    write_vmec_boundary,
)

PERIODS = 3
ELLIPTICITY = 0.3


def label(w, phi, lift=0.0):
    """Return ζ. The axis is raised by `lift`, which breaks stellarator symmetry."""
    wave = np.exp(1j * PERIODS * phi)
    offset = w - 3 - 0.2 * wave - 1j * lift
    return (offset - ELLIPTICITY * wave * offset.conj()) / (1 - ELLIPTICITY**2)


def stellarator(iota, b_phi=2.0, lift=0.0, calls=None):
    def field(points, parameters):
        if calls is not None:
            calls.append(len(points))
        x, y, z = points.T
        r, phi = np.hypot(x, y), np.arctan2(y, x)
        wave = np.exp(1j * PERIODS * phi)
        zeta = label(r + 1j * z, phi, lift)
        turning = 1j * (iota + 0.5 * abs(zeta) ** 2) * zeta
        rate = turning + wave * (0.2j * PERIODS + ELLIPTICITY * (turning.conj() + 1j * PERIODS * zeta.conj()))
        horizontal = (rate.real / r + 1j) * np.exp(1j * phi)
        return b_phi * np.column_stack([horizontal.real, horizontal.imag, rate.imag / r])

    return field_lines(field, PERIODS, domain={"R": (2, 4), "Z": (-1, 1)})


def read_boundary(path, theta, phi):
    """Evaluate R + iZ from an input file by VMEC's formula. Return it with the other values and the mode numbers."""
    text = Path(path).read_text()
    values = dict(re.findall(r"^ +(\w+) = (.*)$", text, re.MULTILINE))
    w = 0
    modes = set()
    for name, n, m, value in re.findall(r"(\w+)\((-?\d+),(\d+)\) = (\S+)", text):
        angle = int(m) * theta - int(n) * int(values["NFP"]) * phi
        w = w + float(value) * (np.cos if name[2] == "C" else np.sin)(angle) * (1 if name[0] == "R" else 1j)
        modes.add((int(m), int(n)))
    return w, values, modes


@pytest.mark.slow
@pytest.mark.parametrize(("iota", "b_phi", "lift"), [(0.42, 2.0, 0.0), (-0.91, -1.5, 0.05), (2.25, 2.0, 0.0)])
def test_a_surface_has_its_signed_transform_and_vmec_boundary(iota, b_phi, lift):
    system = stellarator(iota, b_phi, lift)
    torus = torus_through(system, {"R": 3.59, "Z": lift}, tolerance=1e-9)
    assert rotational_transform(system, torus) == pytest.approx(iota + 0.5 * 0.3**2, abs=1e-7)

    boundary = write_vmec_boundary(system, torus, "input.test", mpol=8, ntor=7)
    theta, phi = np.meshgrid(np.linspace(0, TAU, 101), np.linspace(0, TAU, 97), indexing="ij")
    w, values, modes = read_boundary("input.test", theta, phi)
    zeta = label(w, phi, lift)
    error = abs(abs(zeta) - 0.3).max()
    assert error < 1e-4 * 0.3
    assert 0.5 * error < boundary.distance + 1e-9 and boundary.distance < 2 * error + 1e-9
    assert boundary.mean_normal_field < boundary.normal_field < 1e-3
    # θ begins on the outboard side at every φ, and runs from R towards Z.
    assert abs(np.angle(zeta * np.exp(-1j * theta))).max() < 0.5
    assert (values["MPOL"], values["NTOR"], values["LASYM"]) == ("8", "7", "T" if lift else "F")
    assert modes == {(m, n) for m in range(8) for n in range(-7, 8) if m or n >= 0}
    assert float(values["PHIEDGE"]) == pytest.approx(b_phi * np.pi * 0.3**2 * (1 - ELLIPTICITY**2), rel=1e-7)


@pytest.mark.slow
def test_the_axis_and_the_profile():
    calls = []
    system = stellarator(-0.91, calls=calls)
    axis = periodic_orbit(system, {"R": 3.22, "Z": 0})
    assert axis.points[:2, 0] == pytest.approx([3.2, 0], abs=1e-7)
    assert PERIODS * axis.local_rotation == pytest.approx(-0.91, abs=1e-6)
    with pytest.raises(InputError, match="periodic, of period 1"):
        torus_through(system, {"R": axis.points[0, 0], "Z": 0})

    calls.clear()
    radii = np.linspace(0.02, 0.4, 20)
    rows = scan(system, {"R": 3.2 + (1 + ELLIPTICITY) * radii}, tolerance=1e-6)
    assert rows["iota"] == pytest.approx(-0.91 + 0.5 * radii**2, abs=1e-5)
    assert set(rows["kind"]) == {"torus"}  # The field is integrable, though some of these rotations are fractions.
    assert len(calls) <= 30_000


def test_a_boundary_needs_field_lines():
    system = load_system("chirikov")
    with pytest.raises(InputError, match="field_lines"):
        write_vmec_boundary(system, next(continue_torus(system, 0.618034, stop=0.1)), "input.test")
    assert not Path("input.test").exists()


def axisymmetric(components):
    """The field lines of a function that gives B_R, B_φ and B_Z at (R, Z)."""

    def field(points, parameters):
        x, y, z = points.T
        r = np.hypot(x, y)
        b_r, b_phi, b_z = components(r, z)
        return np.column_stack([(b_r * x - b_phi * y) / r, (b_r * y + b_phi * x) / r, b_z])

    return field_lines(field)


def read_current(path):
    """Return the current inside the fraction s of the flux, as VMEC scales it, and the values of the file."""
    text = Path(path).read_text()
    values = dict(re.findall(r"^ +(\w+) = (.*)$", text, re.MULTILINE))
    shape = np.polynomial.Polynomial([*map(float, re.search(r"AC = ([^C]*)", text)[1].split(","))]).integ()
    return shape * float(values["CURTOR"]) / shape(1), values


@pytest.mark.slow
@pytest.mark.parametrize(("poloidal", "toroidal"), [(0.2, 1), (-0.2, 1), (0.2, -1)])
def test_the_current_of_a_circular_tokamak(poloidal, toroidal):
    """A field that turns from R towards Z encloses a current towards decreasing φ, whatever the sign of B_φ."""
    system = axisymmetric(lambda r, z: (-poloidal * z / r, toroidal / r, poloidal * (r - 3) / r))
    torus = torus_through(system, {"R": 3.5, "Z": 0}, tolerance=1e-8)
    write_vmec_boundary(system, torus, "input.test", mpol=8, ntor=0)
    current, values = read_current("input.test")
    radii = np.array([0.1, 0.3, 0.5])
    fluxes = 3 - np.sqrt(9 - radii**2)
    expected = -poloidal * TAU * radii**2 / (3 - fluxes) / mu_0
    assert current(1) == pytest.approx(expected[-1], rel=1e-7)
    assert current(fluxes / fluxes[-1]) == pytest.approx(expected, rel=1e-4)  # The inner curves are approximate.
    assert (values["NCURR"], values["PCURR_TYPE"], values["AM"]) == ("1", "'power_series'", "1.0, -1.0")


@pytest.mark.slow
def test_the_current_profile_of_a_shaped_force_free_field():
    """With the poloidal flux ψ = 0.35 R J₁(kR) cos(lZ), the field is force-free if (R B_φ)² = 4 + (k² + l²) ψ²."""

    def components(r, z):
        psi = 0.35 * r * j1(1.8 * r) * np.cos(1.2 * z)
        b_phi = np.sqrt(4 + (1.8**2 + 1.2**2) * psi**2) / r
        return 0.42 * j1(1.8 * r) * np.sin(1.2 * z), b_phi, 0.63 * j0(1.8 * r) * np.cos(1.2 * z)

    system = axisymmetric(components)
    tori = [torus_through(system, {"R": r, "Z": 0}, tolerance=1e-8) for r in (3.1974, 3.5893, 3.72)]
    boundary = write_vmec_boundary(system, tori[-1], "input.test", mpol=10, ntor=0)
    current, _ = read_current("input.test")
    for torus in tori:
        r, z, _ = torus(np.array([np.linspace(0, 1, 2001), np.zeros(2001)]))
        middles = (r[1:] + r[:-1]) / 2, (z[1:] + z[:-1]) / 2
        b_r, _, b_z = components(*middles)
        circulation = (b_r @ np.diff(r) + b_z @ np.diff(z)) * np.sign(middles[0] @ np.diff(z))
        assert mu_0 * current(abs(volume(system, torus)) / boundary.flux) == pytest.approx(-circulation, rel=5e-4)


@pytest.mark.slow
def test_a_vacuum_field_has_no_current_but_a_profile_for_one():
    """The potential is φ + Re(w⁵ (i b (|w|² − 12 z² − 7/5) + a z)) with w = x + iy, which is harmonic."""

    def field(points, parameters):
        x, y, z = points.T
        w = x + 1j * y
        factor = 0.02j * (abs(w) ** 2 - 12 * z**2 - 1.4) - 0.13 * z
        by_x = 5 * w**4 * factor + 0.04j * x * w**5
        by_y = 5j * w**4 * factor + 0.04j * y * w**5
        by_z = w**5 * (-0.48j * z - 0.13)
        return np.column_stack([by_x.real - y / abs(w) ** 2, by_y.real + x / abs(w) ** 2, by_z.real])

    # Any closed surface encloses no current, so an elliptical one will do.
    system = field_lines(field, 5)
    winding = [[0, 0], [0, 0], [0, TAU / 5]]
    parameters = system.definition.parameter_values(0.0, [TAU / 5])
    torus = Torus(0.0, [0.1, 1], parameters, winding, [[0, 0], [1, 0]], [[1, 0.05], [0, 0.08j], [0, 0]])
    assert write_vmec_boundary(system, torus, "input.test", mpol=4, ntor=1).current == 0
    assert re.search(r"AC = 1\.0+E\+00\n +CURTOR = 0\.0+E", Path("input.test").read_text())
    for limits in ({"mpol": 102, "ntor": 0}, {"mpol": 2, "ntor": 102}):
        with pytest.raises(InputError, match="101"):
            write_vmec_boundary(system, torus, "input.large", **limits)
