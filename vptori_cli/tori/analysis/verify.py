"""Independent checks of a torus, which use neither the solver nor its grids and transforms.

1. The invariance error is evaluated at 200 random θ, by plain NumPy.
2. An orbit of a million steps starts on the torus, and weighted Birkhoff averages give its rotation vector.
3. The tangent vectors along another orbit give the supremum of the stretching S.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.core.output import Record
from vptori_cli.orbits.birkhoff.averages import weighted_averages
from vptori_cli.orbits.integrate.driver import Orbits
from vptori_cli.orbits.integrate.paths import store_tangents
from vptori_cli.orbits.scaling.tori import to_scaled_variables
from vptori_cli.systems.levels import across_level, onto_level, step_to_level
from vptori_cli.systems.system import System
from vptori_cli.tori.analysis.observables import choose_observables, time_step_on
from vptori_cli.tori.analysis.stretch import largest_eigenvalue, max_stretch
from vptori_cli.tori.fourier.torus import Torus

# The number of random θ at which the residual is measured.
SAMPLES = 200
# The steps of the orbit that gives the rotation vector, for a cheap system and for a costly one.
_ORBIT_STEPS = (1_000_000, 15_625)
# A longer orbit gives no better S, since round-off in its tangent vectors grows as the square of its length.
_STRETCH_STEPS = {"map": (800_000, 8000), "flow": (800_000, 2000)}
# A correct torus has a residual at random θ within this factor of the tolerance. The factor allows for round-off and
# for the small sample.
ALLOWED_RESIDUAL = 30


@dataclass(frozen=True)
class Verification(Record):
    """The results of `verify`. All but `working_residual` are in the user's variables.

    Attributes
    ----------
    samples
        The number of random θ.
    residual_rms, residual_max
        The RMS and the maximum of the invariance error at those θ.
    orbit_time
        The duration of the orbit that starts on the torus.
    rotation
        The rotation vector of that orbit.
    rotation_error
        The largest difference between a component of `rotation` and the same component of ω.
    max_stretch
        The supremum of S along an orbit. Its computation needs twist, so it is NaN for a shearless circle.
    working_residual
        The RMS of the invariance error in scaled variables, in which the tolerance is given.
    """

    samples: int
    residual_rms: float
    residual_max: float
    orbit_time: float
    rotation: tuple[float, ...]
    rotation_error: float
    max_stretch: float
    working_residual: float


def verify(system: System, torus: Torus) -> Verification:
    """Check a torus independently of the solver that computed it.

    Parameters
    ----------
    system
        The system.
    torus
        A torus of that system.

    Returns
    -------
    Verification
        The invariance error at random θ, and the rotation vector and the stretching of orbits on the torus.

    Examples
    --------
    >>> from vptori_cli import continue_torus, load_system
    >>> system = load_system("chirikov")
    >>> *_, torus = continue_torus(system, (5**0.5 - 1) / 2, stop=0.3)
    >>> result = verify(system, torus)
    >>> result.residual_rms < 1e-10, result.rotation_error < 1e-9
    (True, True)
    """
    system = check_pair("verify", system, torus)
    peak_theta = max_stretch(torus).theta
    scaled_system, scaled_torus = to_scaled_variables(system, torus)
    time_unit = scaled_system.units.time
    scaled_errors = invariance_errors(scaled_system, scaled_torus)
    user_errors = np.linalg.norm(scaled_system.to_user(scaled_errors), axis=0) / time_unit
    scaled_rotation, scaled_duration = _orbit_rotation(scaled_system, scaled_torus)
    is_shearless = system.definition.shearless
    return Verification(
        samples=SAMPLES,
        residual_rms=math.sqrt(np.mean(user_errors**2)),
        residual_max=float(user_errors.max()),
        orbit_time=scaled_duration * time_unit,
        rotation=tuple((scaled_rotation / time_unit).tolist()),
        rotation_error=float(abs(scaled_rotation - scaled_torus.omega).max()) / time_unit,
        max_stretch=math.nan if is_shearless else orbit_stretch(scaled_system, scaled_torus, peak_theta),
        working_residual=rms_of(scaled_errors),
    )


def _orbit_rotation(system: System, torus: Torus) -> tuple[Array, float]:
    """Return the rotation vector and the duration of an orbit on a torus. Everything is in scaled variables."""
    observables = choose_observables(system, torus)
    dt = time_step_on(system, torus)
    parameters = system.parameter_columns(torus.parameters)
    count = system.budget.amount(*_ORBIT_STEPS)
    start = torus(np.full((system.d, 1), 0.3))
    offsets = weighted_averages(system, observables.signals, parameters, start, count, dt).offsets
    return torus.omega + observables.to_omega @ offsets[:, 0], count * dt


def check_pair(caller: str, system: System, torus: Torus) -> System:
    """Check that the arguments are a system and a torus that could belong to it, and return the system as it is now.

    Parameters
    ----------
    caller
        The name of the public function, for the message.
    system, torus
        The user's arguments.
    """
    if not (isinstance(system, System) and isinstance(torus, Torus)):
        raise InputError(f"{caller} takes a system and then a torus")
    has_parameters = set(system.definition.parameter_names) <= set(torus.parameters)
    if torus.winding.shape != (system.n, system.d) or not has_parameters:
        raise InputError(f"this is not a torus of {system.definition.name}: its dimension or its parameters differ")
    return system.current()


def rms_of(errors: Array) -> float:
    """Return the RMS length of error vectors of shape (n, samples)."""
    return math.sqrt((errors**2).sum(0).mean())


def invariance_errors(system: System, torus: Torus) -> Array:
    """Evaluate the invariance error at 200 random θ by plain NumPy.

    Parameters
    ----------
    system, torus
        The system and the torus, in the same variables.

    Returns
    -------
    Array
        The size of the error in each variable, with shape (n, 200). It includes any distance from the level set.
    """
    theta = np.random.default_rng(0).random((SAMPLES, system.d)).T
    rates = 1j * math.tau * (torus.modes @ torus.omega)
    both = np.vstack([torus.coefficients, torus.coefficients * (rates if system.is_flow else np.exp(rates))])
    # exp(2πi j·θ) is a product of one factor for each angle, and the distinct factors are few enough to tabulate.
    numbers, indices = zip(*(np.unique(column, return_inverse=True) for column in torus.modes.T), strict=True)
    sums = np.empty((len(both), SAMPLES))
    for sample, angles in enumerate(theta.T):
        tables = (np.exp(1j * math.tau * (j * angle)) for j, angle in zip(numbers, angles, strict=True))
        sums[:, sample] = (both @ reduce(np.multiply, map(np.take, tables, indices))).real
    periodic, moved = np.split(sums, 2)
    ahead = torus.omega[:, None] + (0 if system.is_flow else theta)
    points = torus.winding @ theta + periodic
    errors = system.wrap_angles(system(points, torus.parameters) - (moved + torus.winding @ ahead), only_reduced=True)
    return np.asarray(np.hypot(errors, step_to_level(system, points, torus.parameters)))


def orbit_stretch(system: System, torus: Torus, theta: Array) -> float:
    """Compute the supremum of S from an orbit. The Fourier series provides only the initial condition.

    A displacement that leaves the rotation vector Ω unchanged is tangent to the torus. The mean shift of phase that it
    causes is its length in θ. These displacements therefore give Dk at one point, and the linearized system carries Dk
    along the orbit.

    Parameters
    ----------
    system, torus
        The system and the torus, both in scaled variables.
    theta
        The point through which the orbit passes halfway, with shape (d,). It should be the peak of S.

    Returns
    -------
    float
        The largest S on the middle quarter of the orbit, in the user's variables. It is NaN if the orbit escapes.
    """
    observables = choose_observables(system, torus)
    dt = time_step_on(system, torus)
    n = system.d + 1
    count = system.budget.amount(*_STRETCH_STEPS[system.definition.kind]) // 8 * 8
    # Dk is most accurate half way, where the window is centred.
    start = torus((theta - count // 2 * dt * torus.omega) % 1)[:, None]
    parameters = system.parameter_columns(torus.parameters)
    across = across_level(system, start, torus.parameters)[..., 0]
    frame = np.linalg.qr(across, "complete")[0][:, -n:]  # the n directions that stay in the level
    # In the first pass all the vectors grow, and so does their round-off. Later passes use nearly tangent vectors.
    for last in (False, False, True):
        found = weighted_averages(
            system, observables.signals, parameters, start, count, dt, frame[..., None], by_free=True, phases=True
        )
        if not np.isfinite(found.slopes).all():
            return math.nan
        slopes = found.slopes[..., 0]
        rotation_matrix = np.linalg.svd(slopes[:, :n])[2].T  # its first column alone changes Ω
        frame = frame @ rotation_matrix
        shifts = observables.to_omega @ found.shifts[:, :n, 0] @ rotation_matrix
        if not last:  # Newton's method puts the orbit on ω, since a near resonance makes S sensitive to that
            step = np.linalg.lstsq(np.c_[slopes[:, :n] @ rotation_matrix[:, 0], slopes[:, n:]], -found.offsets[:, 0])[0]
            start = start + step[0] * frame[:, :1]
            parameters[: system.d - 1, 0] += step[1:]
            start = onto_level(system, start, system.parameters_by_name(parameters))
    tangents = frame[:, 1:] @ np.linalg.pinv(shifts[:, 1:])
    (stored,) = store_tangents(Orbits.start(system, parameters, start, dt, tangents[..., None]), count * 5 // 8)
    path = system.to_user(np.moveaxis(stored[:-1], 0, -1))
    return float(largest_eigenvalue(np.moveaxis(path[..., count * 3 // 8 :], -1, 0)).max())
