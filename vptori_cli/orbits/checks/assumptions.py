"""Numerical checks that a system satisfies the assumptions of the method.

- Any Jacobian that the user supplied agrees with finite differences.
- The equations are periodic in each angle.
- The system preserves the volume with density ρ: det Df = ρ/(ρ∘f) for a map, and div(ρX) = 0 for a flow.
- Each quantity under `conserved` is conserved, and these quantities are independent.
- There is no net flux through a rotational torus.
- Each driven angle has the frequency that ω gives it.

The relative tolerance is 1e-10 for formulas. For a Python function, which may be an interpolant, it is max(1e-8, 1000 ·
the solver's tolerance). An interpolant of a volume-preserving flow may miss even that. It passes with a relative defect
of up to 0.1 if it has knots (see `smoothness`), and if at least a fifth of the points have a defect of each sign. Real
dissipation has one sign.

A failed check raises an InputError that names the cause. The checks work in scaled variables,
but their messages give values in the user's variables.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.orbits.checks.smoothness import has_knots_near
from vptori_cli.orbits.scaling.characteristic import continued_unit
from vptori_cli.systems.lifts import whole_shifts
from vptori_cli.systems.python_functions import Call, differences
from vptori_cli.systems.system import System
from vptori_cli.systems.units import LOOSEST_TOLERANCE

log = logging.getLogger(__name__)

# The relative tolerance of a check. It is far above round-off, and far below the effect of a mistake in a formula.
_TOLERANCE = 1e-10
# The tolerance where a derivative is taken by differences.
_DIFFERENCE_TOLERANCE = 1e-8
# An interpolant may have this relative defect of volume, if this fraction of the points has each sign.
_INTERPOLANT_TOLERANCE = 0.1
_MIN_SIGN_FRACTION = 0.2
# A defect of an interpolant above this value is worth a warning.
_NOTABLE_DEFECT = 1e-3
# The tolerance of periodicity where a number in the system looks like a rounded π.
_ROUNDED_PI_TOLERANCE = 2e-14
# A supplied derivative is wrong if it differs from the finite differences by this relative amount.
_JACOBIAN_TOLERANCE = 1e-6
# A driven angle's frequency and ω's may differ by this, which covers two ways of rounding one number.
_DRIVEN_TOLERANCE = 1e-12
# Without a `stop`, ε is checked at this fraction of its characteristic scale, which is unlikely to be a special value.
_PROBE_FRACTION = 0.0137
# The checked points are scattered by this much, so that they lie on no symmetry line.
_SCATTER = 0.01


def probe_values(
    system: System, points: Array, parameters: Mapping[str, float], direction: int, stop: float | None
) -> list[float]:
    """Choose the values of ε at which to check a system. At the start alone, a faulty perturbation would not show.

    Parameters
    ----------
    system
        The system in scaled variables.
    points
        Points near the torus, with shape (n, m).
    parameters
        The value of each parameter at the start.
    direction
        1 if ε increases, and −1 if it decreases.
    stop
        The last ε of the run, if there is one.

    Returns
    -------
    list of float
        The initial ε, and up to two later values at which all the parameters are defined.
    """
    start = parameters[system.definition.continued]
    if stop == start:
        return [start]
    unit = continued_unit(system, points, parameters, direction, None if stop is None else abs(stop - start))
    span = _PROBE_FRACTION * unit if stop is None else min(abs(stop - start), unit)
    probes = []
    for eps in (start + direction * span, start + direction * span / 10):
        with suppress(InputError):
            system.definition.parameter_values(eps)
            probes.append(eps)
    return [start, *probes]


def check_near(
    system: System,
    points: Array,
    free: Sequence[float] | Array,
    probes: Sequence[float],
    tolerance: float = 0.0,
    for_torus: bool = True,
) -> None:
    """Check the Jacobian, the periodicity, the volume and the conserved quantities, wherever the formulas are defined.

    Parameters
    ----------
    system
        The system in scaled variables.
    points
        Points near the torus, with shape (n, m).
    free
        The values of the free parameters.
    probes
        The values of ε at which the checks are made.
    tolerance
        The solver's tolerance, which sets the accuracy that is required of a Python function.
    for_torus
        Whether an invariant torus is to be computed. Otherwise a map of the torus (see `systems/lifts`) is allowed.
    """
    allowed = max(_DIFFERENCE_TOLERANCE, 1000 * tolerance) if _is_lenient(system) else _TOLERANCE
    points = points + _SCATTER * np.random.default_rng(1).normal(size=points.shape)
    defect = 0.0
    for eps in probes:
        parameters = system.definition.parameter_values(eps, free)
        with np.errstate(all="ignore"):
            _check_jacobian(system, points, parameters)
            _check_periodic(system, points, parameters, allowed, for_torus)
            defect = max(defect, _check_volume(system, points, parameters, allowed))
            _check_conserved(system, points, parameters, allowed)
    if defect > max(allowed, _NOTABLE_DEFECT):
        log.warning("this interpolant preserves volume only to a relative %.0e, so its orbits may drift", defect)


def _is_lenient(system: System) -> bool:
    """Return whether a system gets the tolerance of an interpolant. A function gets it whether it is traced or not."""
    return system.may_be_interpolant or bool(system.definition.supplied)


def check_flux(system: System, winding: Array, mean: Array, free: Sequence[float], probes: Sequence[float]) -> None:
    """Check that there is no net flux through the flat torus at the mean action of a rotational torus.

    The flux is computed by quadrature on two grids. It counts as nonzero if it exceeds 1e-12 · (1 + |action|) plus 1000
    times the difference between the two results.

    Parameters
    ----------
    system
        The system in scaled variables.
    winding
        The winding matrix, with shape (n, d).
    mean
        The mean of the periodic part of the torus, with shape (n,).
    free
        The values of the free parameters.
    probes
        The values of ε at which the check is made.
    """
    winds = np.asarray(winding.any(1))
    if winds.sum() != system.d or system.level_count:
        return  # no flat torus resembles this torus, but the Newton iteration reports any flux
    action = int(np.argmin(winds))
    size = {1: 256, 2: 24, 3: 10}.get(system.d, 6)
    for eps in probes:
        parameters = system.definition.parameter_values(eps, free)
        flux = _flux_through_flat_torus(system, winding, mean, parameters, size)
        # Two grids that disagree show that the quadrature, not the system, is at fault.
        quadrature_error = abs(flux - _flux_through_flat_torus(system, winding, mean, parameters, size + 1))
        if abs(flux) > 1e-12 * (1 + abs(mean[action])) + 1000 * quadrature_error:
            name = system.definition.variables[action]
            units = system.units
            user_drift = flux * units.variables[action] * units.density / units.time
            raise InputError(
                f"the system has a net flux: {name} drifts by {user_drift:.3g} on average at "
                f"{system.definition.continued} = {eps:g}, so no rotational torus can exist{_rounded_pi_hint(system)}",
                ("equations", name + "'"),
            )


def _flux_through_flat_torus(
    system: System, winding: Array, mean: Array, parameters: Mapping[str, float], size: int
) -> float:
    """Return the mean flux through the torus of constant action, on a grid of `size` points on each axis."""
    winds = np.asarray(winding.any(1))
    action = int(np.argmin(winds))
    theta = np.indices((size,) * system.d).reshape(system.d, -1) / size
    points = winding @ theta + (mean + _SCATTER * winds)[:, None]
    image = system(points, parameters)
    if system.is_flow:
        return float((image[action] * system.density(points, parameters)).mean())
    # For a map, the flux is the signed volume between the torus and its image.
    angle_jacobians = system.jacobian(points, parameters)[:, : system.n][winds][:, winds]
    volumes = (image[action] - mean[action]) * np.linalg.det(np.nan_to_num(angle_jacobians.transpose(2, 0, 1)))
    volumes *= _mean_density(system, image, action, mean[action], parameters)
    return float(volumes.mean())


def check_drifts(system: System, omega: Array, parameters: Mapping[str, float], winding: Array) -> None:
    """Check that each driven angle turns at the rate that ω requires.

    Parameters
    ----------
    system
        The system in the user's variables.
    omega
        The rotation vector, with shape (d,).
    parameters
        The value of each parameter on the torus.
    winding
        The winding matrix, with shape (n, d).
    """
    definition = system.definition
    rate = abs(omega).max() if system.is_flow else 1.0
    for angle, name in definition.drifts:
        row = definition.variables.index(angle)
        scale = parameters.get(definition.time_scale or "", 1.0)
        required = winding[row] @ omega / system.periods[row]
        mismatch = scale * parameters[name] / system.periods[row]
        if abs(mismatch) > _DRIVEN_TOLERANCE * max(rate, abs(required)):
            message = f"{angle} is driven with the frequency {required - mismatch:.15g}, but ω gives it {required:.15g}"
            raise InputError(message + "; the two must agree", ("equations", angle + "'"))


def _rounded_pi_hint(system: System) -> str:
    """Return a hint if a period or a number in a formula is a multiple of π to a few digits only."""
    definition = system.definition
    lines = definition.parameters + definition.lines
    numbers = [x for line in lines for x in line.formula.code if isinstance(x, float)]
    for number in map(abs, definition.periods + numbers):
        turns = round(number / np.pi)
        if turns in (1, 2, 4) and 1e-15 < abs(number / (turns * np.pi) - 1) < 1e-3:
            symbol, formula = ("π", "pi") if turns == 1 else (f"{turns}π", f"{turns}*pi")
            return f"; {number:.15g} is nearly {symbol}, so write `{formula}`"
    return ""


def _mean_density(system: System, image: Array, action: int, level: float, parameters: Mapping[str, float]) -> Array:
    """Return the mean density between each image point and the given level of the action, by Gauss quadrature."""
    if not system.has_density:
        return np.ones(1)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    between = np.repeat(image[..., None], len(nodes), -1)
    between[action] = level + np.outer(image[action] - level, (1 + nodes) / 2)
    return np.asarray(system.density(between, parameters) @ weights / 2)


def _check_jacobian(system: System, points: Array, parameters: Mapping[str, float]) -> None:
    """Compare a Jacobian that the user supplied with finite differences."""
    definition = system.definition
    if not (definition.supplied and definition.supplied.jacobian):
        return
    units = system.units
    user_parameters = system.units.to_user_parameters(definition, parameters)
    own = {name: value for name, value in user_parameters.items() if name not in definition.added}
    found = differences(definition, units, system.to_user(points), own, range(system.n))
    inputs = [*system.to_user(points), *system.parameter_vector(user_parameters)]
    given = Call(definition, "jacobian", units)(*inputs).reshape(found.shape)
    time = units.time * user_parameters.get(definition.time_scale or "", 1.0)
    to_scaled = time * np.outer(1 / np.array(units.variables[: len(found)]), units.variables)[..., None]
    misfits = np.nan_to_num(abs(given - found) * to_scaled, nan=np.inf) * np.isfinite(found)
    # The median passes over the points at which a difference straddles an interpolant's knot.
    errors = np.median(misfits / (1 + abs(np.nan_to_num(found * to_scaled)).max()), -1)
    row, column = np.unravel_index(errors.argmax(), errors.shape)
    if not errors[row, column] < _JACOBIAN_TOLERANCE:
        worst = np.nan_to_num(abs(given - found)[row, column]).argmax()
        names = definition.variables
        raise InputError(
            f"the jacobian disagrees with the function: d{names[row]}'/d{names[column]} is given as "
            f"{given[row, column, worst]:.9g}, and differences give {found[row, column, worst]:.9g}, "
            f"at {system.describe_point(points[:, worst], parameters)}"
        )


def _check_volume(system: System, points: Array, parameters: Mapping[str, float], allowed: float) -> float:
    """Check that the density does not vanish and that the weighted volume is preserved. Return the relative defect."""
    jacobians = system.jacobian(points, parameters)[:, : system.n].transpose(2, 0, 1)
    image = system(points, parameters)
    density = system.density(points, parameters)
    wrong = density * np.sign(np.median(density[np.isfinite(density)]) if np.isfinite(density).any() else 1) <= 0
    if wrong.any():
        location = system.describe_point(points[:, wrong.argmax()], parameters)
        raise InputError(f"the density must not vanish near the torus, and it does by {location}", ("density",))
    if system.is_flow:
        what = "divergence"
        expected = np.zeros(len(density))
        values = np.trace(jacobians, axis1=1, axis2=2)
        scale = 1 + abs(jacobians).max((1, 2))
        if system.has_density:  # div X = −(X·∇ρ)/ρ, with a fourth-order difference for the derivative
            step = 2e-4 / scale
            near = [system.density(points + k * step * image, parameters) for k in (-2, -1, 1, 2)]
            expected = -np.array([1, -8, 8, -1]) @ near / (12 * step * density)
    else:
        what = "Jacobian determinant"
        expected = density / system.density(image, parameters)
        values = np.linalg.det(jacobians)
        scale = 1 + np.linalg.norm(jacobians, axis=2).prod(1)
    defects = np.nan_to_num(abs(values - expected) / scale)
    worst = int(defects.argmax())
    if system.is_flow and system.has_density:
        allowed = max(allowed, _DIFFERENCE_TOLERANCE)
    if defects[worst] > allowed and not _is_interpolation_error(
        system, points, parameters, (values - expected) / scale
    ):
        fault = "does not preserve this density" if system.has_density else "is not volume-preserving"
        hint = "" if system.has_density else "; if it preserves a weighted volume, as in (r, θ), give `density`"
        if not system.is_flow and (np.nan_to_num(abs(values + expected) / scale) <= allowed).all():
            fault = "reverses orientation"
            hint = "; write its second iterate instead, which has the same tori"
        enough = 10 ** np.ceil(np.log10(defects[worst] / 300))
        if _is_lenient(system) and enough <= LOOSEST_TOLERANCE:
            hint += f"; if it is an interpolant, raise the tolerance to {enough:.0e}"
        location = system.describe_point(points[:, worst], parameters)
        raise InputError(
            f"the {system.definition.kind} {fault}: its {what} is {values[worst] / system.units.time:.12g}, "
            f"not {expected[worst] / system.units.time:.12g}, at {location}{hint}",
            ("density" if system.has_density else "equations",),
        )
    return float(defects[worst])


def _is_interpolation_error(system: System, points: Array, parameters: Mapping[str, float], defects: Array) -> bool:
    """Decide whether the signed relative defects of volume at some points are those of an interpolant."""
    defects = defects[np.isfinite(defects)]
    is_interpolant = system.definition.has_splines or not system.compiled
    if not is_interpolant or not len(defects) or abs(defects).max() > _INTERPOLANT_TOLERANCE:
        return False
    has_both_signs = min((defects > 0).mean(), (defects < 0).mean()) >= _MIN_SIGN_FRACTION
    return bool(has_both_signs) and has_knots_near(system, points, parameters)


def _check_conserved(system: System, points: Array, parameters: Mapping[str, float], allowed: float) -> None:
    """Check that the conserved quantities depend on the variables, are conserved, and are independent."""
    if not system.level_count:
        return
    level_errors, gradients = system.level_errors(points, parameters)
    motion = system.motion(points, parameters)
    if system.is_flow:
        changes = (gradients * motion).sum(1)
        each = "in a unit of time"
    else:
        changes = system.level_errors(points + motion, parameters)[0] - level_errors
        each = "in one iterate"
    # A change is measured by how far it puts the point from the level. A large constant term has its own round-off.
    slopes = np.linalg.norm(gradients, axis=1)
    for index, level in enumerate(system.definition.levels):
        slope = slopes[index]
        change = changes[index]
        unit = system.units.levels[index]
        key = ("hamiltonian",) if system.definition.is_hamiltonian else ("conserved", level)
        if not np.nan_to_num(slope).any():
            raise InputError("this does not depend on the variables, so it has no level", key)
        size = slope * (1 + abs(points).max() + abs(motion).max(0)) + 1e-4 * abs(
            level_errors[index] + parameters[level] / unit
        )
        worst = int(np.nan_to_num(abs(change) / size).argmax())
        if abs(change[worst]) > allowed * size[worst]:
            amount = change[worst] * unit / system.units.time / parameters.get(system.definition.time_scale or "", 1.0)
            location = system.describe_point(points[:, worst], parameters)
            raise InputError(f"this is not conserved: it changes by {amount:.3g} {each}, at {location}", key)
    normals = np.nan_to_num(gradients / slopes[:, None]).transpose(2, 0, 1)
    if np.linalg.matrix_rank(normals, _DIFFERENCE_TOLERANCE).max() < system.level_count:
        raise InputError("one of these quantities follows from the others; leave it out", ("conserved",))


def _check_periodic(
    system: System, points: Array, parameters: Mapping[str, float], allowed: float, for_torus: bool
) -> None:
    """Check that the motion and the density do not change when a period is added to an angle."""
    definition = system.definition
    names = [*(name + "'" for name in system.definition.variables), "the density"]

    def changes(points: Array) -> Array:
        return np.vstack([system.motion(points, parameters), system.density(points, parameters)])

    before = changes(points)
    shifts = whole_shifts(system, points[:, np.isfinite(before).all(0).argmax()], parameters)
    for index in np.flatnonzero(system.is_angle):
        period = float(system.periods[index])
        angle = definition.variables[index]
        change = changes(points + period * np.eye(system.n)[:, index, None]) - before
        if not for_torus:
            change[: system.n] -= shifts[:, [index]]
        defects = np.nan_to_num(abs(change) / (1 + abs(before) + abs(points).max() + period))
        row, worst = np.unravel_index(defects.argmax(), defects.shape)
        # A period that is 2π to nine digits passes here, and later shows as a flux.
        if defects[row, worst] > (
            _ROUNDED_PI_TOLERANCE if not _is_lenient(system) and _rounded_pi_hint(system) else allowed
        ):
            is_time = system.is_time[index]
            period = definition.periods[index]
            unit = system.units.density if row == system.n else system.units.variables[row] / system.units.time
            fault = "the flow does not have this period in {}" if is_time else "the angle {} is not periodic"
            hint = "; for angles in radians, set `period: 2*pi`" if period == 1 and not is_time else ""
            hint = _rounded_pi_hint(system) or hint
            if row < system.n and shifts[row, index] and np.allclose(change[row], shifts[row, index]):
                hint = f"; an invariant torus is computed on the cylinder, so leave {angle} out of `angles`"
            is_reduced = row == index and np.isclose(change[row, worst], -system.periods[index])
            if is_reduced and not (system.is_flow or system.compiled):
                hint = "; return the angle as it is, without % or mod"
            raise InputError(
                f"{fault.format(angle)}: adding {period:.12g} to it puts {names[row]} out by "
                f"{change[row, worst] * unit:.3g} at {system.describe_point(points[:, worst], parameters)}{hint}",
                ("time",) if is_time else ("density",) if row == system.n else ("equations", names[row]),
            )
