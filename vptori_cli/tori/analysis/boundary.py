"""A flux surface as the short double Fourier series that VMEC takes for its boundary.

With N field periods, the cylindrical angle φ and a poloidal angle θ, the series is

    R = Σ RBC(n, m) cos(mθ − nNφ) + RBS(n, m) sin(mθ − nNφ),
    Z = Σ ZBS(n, m) sin(mθ − nNφ) + ZBC(n, m) cos(mθ − nNφ),

where 0 ≤ m < mpol and |n| ≤ ntor, and n ≥ 0 if m = 0. Stellarator symmetry makes RBS and ZBC vanish.

Field lines are straight in the torus's own angle, but a series in that angle needs far more modes than the shape of the
surface requires. So θ is chosen anew:

1. Begin with θ proportional to the arc length of each cross-section. It runs from R towards Z, from the outboard side.
2. Let P be the point of the surface that belongs to each node of a grid in (θ, φ), and let S be the series there. Split
   S − P into its parts normal and tangential to the cross-section. Minimize Σ normal² + (0.1 · tangential)².
3. Slide each P along the surface by the tangential part, and repeat from step 2, 12 times in all.

The tangential part only changes the parameterization, and not the shape. Its small weight keeps each slide short.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from vptori_cli.core.arrays import Array, Indices
from vptori_cli.core.output import Record
from vptori_cli.systems.system import System
from vptori_cli.tori.analysis.current import enclosed_current
from vptori_cli.tori.analysis.flux_surface import Complex, CrossSections
from vptori_cli.tori.analysis.volume import volume
from vptori_cli.tori.fourier.torus import Torus


@dataclass(frozen=True)
class BoundarySettings:
    """The constants of the fit. Each is described in the comment above it."""

    #: The grid has this many nodes for each wave of the highest mode, and at least `min_nodes` on each axis.
    nodes_per_wave: int = 4
    min_nodes: int = 32
    #: The weight of the tangential part of the misfit, and the number of fits.
    tangential_weight: float = 0.1
    fits: int = 12
    #: The arc length is measured at this many points of each cross-section.
    arc_points: int = 512
    #: A surface has stellarator symmetry if it differs from its image by less than this fraction of its minor radius.
    max_asymmetry: float = 1e-4
    #: The nearest point of a cross-section is found by this many steps of the Gauss-Newton method.
    projection_steps: int = 3


BOUNDARY = BoundarySettings()


@dataclass(frozen=True, eq=False)
class VmecBoundary(Record):
    """A boundary in VMEC's form, with its errors, which are measured on a grid twice as fine as that of the fit.

    Attributes
    ----------
    periods
        The number of field periods.
    m, n : (modes,)
        The poloidal and toroidal number of each mode.
    rbc, zbs, rbs, zbc : (modes,)
        The coefficients.
    symmetric
        Whether the surface has stellarator symmetry, so that `rbs` and `zbc` are 0.
    flux
        The toroidal flux inside the torus. It is positive if B points towards increasing φ.
    current
        The toroidal current inside the torus, in amperes if the field is in tesla and metres. It is positive if it
        flows towards increasing φ.
    current_profile
        The coefficients of 1, s, s², … in dI/ds, divided by `current`, where s is the fraction of the toroidal flux.
    distance
        The largest distance of the series from the torus, within a cross-section.
    normal_field, mean_normal_field
        The maximum of ``|B·n|/|B|`` on the series, and its mean over the area. They are NaN if the series leaves the
        domain.

    Examples
    --------
    >>> [name for name in VmecBoundary.__annotations__ if "normal" in name]
    ['normal_field', 'mean_normal_field']
    """

    periods: int
    m: Indices = field(repr=False)
    n: Indices = field(repr=False)
    rbc: Array = field(repr=False)
    zbs: Array = field(repr=False)
    rbs: Array = field(repr=False)
    zbc: Array = field(repr=False)
    symmetric: bool
    flux: float
    current: float
    current_profile: Array = field(repr=False)
    distance: float
    normal_field: float
    mean_normal_field: float


def fit_boundary(
    system: System, torus: Torus, periods: int, mpol: int, ntor: int, axis: complex | None
) -> VmecBoundary:
    """Fit VMEC's series to a flux surface, by the steps in the module's docstring.

    Parameters
    ----------
    system, torus
        A system from `field_lines`, and one of its tori that lies in no island chain.
    periods
        The number of field periods.
    mpol, ntor
        The limits of the mode numbers.
    axis
        R + iZ of the magnetic axis at φ = 0, if it is known.

    Returns
    -------
    VmecBoundary
    """
    m, n = np.array([(m, n) for m in range(mpol) for n in range(-ntor if m else 0, ntor + 1)]).T
    shape = tuple(max(BOUNDARY.nodes_per_wave * highest, BOUNDARY.min_nodes) for highest in (mpol, ntor))
    sections = CrossSections.of(torus, shape[1])
    symmetric = _is_symmetric(sections)
    u = _equal_arcs(sections, shape[0])
    # The series of w = R + iZ is Σ a_k exp(ik·x) over the modes k = ±(m, n). With symmetry, every a_k is real.
    modes = np.array([np.r_[m, -m[1:]], -np.r_[n, -n[1:]]])
    for _ in range(BOUNDARY.fits):
        points, tangents = sections.jet(u)
        amplitudes = _weighted_fit(modes, points, tangents / abs(tangents), symmetric)
        u = u + ((_on_grid(modes, amplitudes, shape) - points) / tangents).real

    distance, normal_fields, areas, b_phi = _errors(system, torus, periods, modes, amplitudes, u)
    forwards = amplitudes[: len(m)]
    backwards = np.r_[0, amplitudes[len(m) :]]
    cosines = forwards + backwards
    sines = 1j * (forwards - backwards) * ((m != 0) | (n != 0))
    current, current_profile = enclosed_current(system, torus, axis)
    return VmecBoundary(
        periods=periods,
        m=m,
        n=n,
        rbc=cosines.real,
        zbs=sines.imag,
        rbs=sines.real,
        zbc=cosines.imag,
        symmetric=symmetric,
        flux=math.copysign(volume(system, torus) or 0.0, b_phi),
        current=current,
        current_profile=current_profile,
        distance=distance,
        normal_field=float(normal_fields.max()),
        mean_normal_field=float((normal_fields * areas).sum() / areas.sum()),
    )


def _is_symmetric(sections: CrossSections) -> bool:
    """Test whether c_m(−φ) = conj(c_m(φ)), which is stellarator symmetry."""
    coefficients = sections.coefficients
    mirrored = np.roll(coefficients[:, ::-1], 1, 1).conj()
    minor_radius = abs(coefficients[len(coefficients) // 2 + 1]).mean()
    return bool(np.linalg.norm(coefficients - mirrored, axis=0).max() < BOUNDARY.max_asymmetry * minor_radius)


def _equal_arcs(sections: CrossSections, count: int) -> Array:
    """Return the poloidal angles (count, sections) of points that divide each cross-section into equal arcs."""
    fine = np.linspace(0, math.tau, BOUNDARY.arc_points + 1)
    points, _ = sections.jet(np.tile(fine[:, None], len(sections.phi)))
    columns = []
    for curve in points.T:
        arcs = np.r_[0, np.cumsum(abs(np.diff(curve)))]
        theta = math.tau * arcs / arcs[-1]
        # The origin of θ is again where the first harmonic is real and positive.
        origin = -np.angle(np.trapezoid((curve - curve.mean()) * np.exp(-1j * theta), theta))
        columns.append(np.interp((origin + math.tau * np.arange(count) / count) % math.tau, theta, fine))
    return np.array(columns).T


def _weighted_fit(modes: Indices, points: Complex, unit_tangents: Complex, symmetric: bool) -> Complex:
    """Solve the least-squares problem of step 2 for the amplitudes of the modes (2, count).

    With the misfit e, the unit tangent t and the weight μ, twice the sum is (1 + μ²)|e|² − (1 − μ²) Re(e² conj(t)²).
    Its normal equations need only Fourier coefficients of conj(t)², at the sums of two modes.
    """
    weight_squared = BOUNDARY.tangential_weight**2
    coupling = unit_tangents**2 * (1 - weight_squared) / (1 + weight_squared)
    rows, columns = modes
    right = np.fft.fft2(points - coupling * points.conj(), norm="forward")[rows, columns]
    matrix = np.fft.fft2(coupling, norm="forward")[rows[:, None] + rows, columns[:, None] + columns]
    identity = np.eye(len(rows))
    if symmetric:
        return np.linalg.solve(identity - matrix.real, right.real).astype(complex)
    blocks = np.block([[identity - matrix.real, -matrix.imag], [-matrix.imag, identity + matrix.real]])
    real, imaginary = np.split(np.linalg.solve(blocks, np.r_[right.real, right.imag]), 2)
    return np.asarray(real + 1j * imaginary)


def _on_grid(modes: Indices, amplitudes: Complex, shape: tuple[int, ...]) -> Complex:
    """Sum a series on a regular grid in θ and in Nφ."""
    spectrum = np.zeros(shape, complex)
    spectrum[modes[0], modes[1]] = amplitudes
    return np.fft.ifft2(spectrum, norm="forward")


def _errors(
    system: System, torus: Torus, periods: int, modes: Indices, amplitudes: Complex, u: Array
) -> tuple[float, Array, Array, float]:
    """Compare the series with the torus and the field, on a grid that is twice as fine as the grid of the angles `u`.

    Return the largest distance, |B·n|/|B| and the area element at each node, and a value of B_φ.
    """
    shape = (2 * u.shape[0], 2 * u.shape[1])
    sections = CrossSections.of(torus, shape[1])
    series = _on_grid(modes, amplitudes, shape)
    u = u.repeat(2, 0).repeat(2, 1)
    points, tangents = sections.jet(u)
    for _ in range(BOUNDARY.projection_steps):
        u = u + ((series - points) / tangents).real
        points, tangents = sections.jet(u)
    distance = float(abs(((series - points) * tangents.conj()).imag / abs(tangents)).max())

    by_theta = _on_grid(modes, 1j * modes[0] * amplitudes, shape)
    by_phi = _on_grid(modes, 1j * periods * modes[1] * amplitudes, shape)
    r = series.real
    nodes = np.array([r, series.imag, np.broadcast_to(sections.phi, shape)])
    r_rate, z_rate, phi_rate = system(nodes, torus.parameters)
    along_field = (r_rate + 1j * z_rate) / phi_rate
    areas = np.hypot(r * abs(by_theta), (by_theta.conj() * by_phi).imag)
    crossing = r * (by_theta.conj() * (along_field - by_phi)).imag
    normal_fields = abs(crossing) / (areas * np.hypot(r, abs(along_field)))
    b_phi = float(system.density(torus(np.zeros((2, 1))), torus.parameters)[0])
    return distance, normal_fields, areas, b_phi
