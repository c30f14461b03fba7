"""Numerical checks that a system is one the method applies to. Each failure names its cause.

They take a system in working units, and their messages give the user's.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.scaling.characteristic import continued_unit
from vptori_cli.systems.python_functions import differences
from vptori_cli.systems.system import System
from vptori_cli.systems.units import LOOSEST_TOLERANCE

# Far above round-off, and far below any mistake in a formula.
_TOLERANCE = 1e-10
# The tolerance where a derivative is taken by differences.
_DIFFERENCED = 1e-8
# The tolerance of periodicity where a number in the system looks like a rounded π.
_ROUND_OFF = 2e-14
# A given derivative that differs from them by this much is wrong.
_WRONG_SLOPE = 1e-6
# A driven angle's frequency and ω's may differ by this, which covers two ways of rounding one number.
_DRIVEN = 1e-12


def probe_values(
    system: System, points: Array, parameters: Mapping[str, float], direction: int, stop: float | None
) -> list[float]:
    """Values of the continued parameter at which to check: the start hides whatever the perturbation gets wrong."""
    start = parameters[system.definition.continued]
    if stop == start:
        return [start]
    unit = continued_unit(system, points, parameters, direction, None if stop is None else abs(stop - start))
    span = 0.0137 * unit if stop is None else min(abs(stop - start), unit)
    probes = []
    for eps in (start + direction * span, start + direction * span / 10):
        with suppress(InputError):
            system.definition.parameter_values(eps)
            probes.append(eps)
    return [start, *probes]


def check_near(
    system: System, points: Array, free: Sequence[float] | Array, probes: Sequence[float], tolerance: float = 0.0
) -> None:
    """Check periodicity and volume preservation about the given points, where the formulas are defined.

    A Python function may be an interpolant, so it need only be as exact as the solver's `tolerance` implies.
    """
    allowed = _TOLERANCE if system.is_compiled else max(_DIFFERENCED, 1000 * tolerance)
    points = points + 0.01 * np.random.default_rng(1).normal(size=points.shape)
    for eps in probes:
        parameters = system.definition.parameter_values(eps, free)
        with np.errstate(all="ignore"):
            _check_jacobian(system, points, parameters)
            _check_periodic(system, points, parameters, allowed)
            _check_volume(system, points, parameters, allowed)
            _check_conserved(system, points, parameters, allowed)


def check_flux(system: System, winding: Array, mean: Array, free: Sequence[float], probes: Sequence[float]) -> None:
    """For a rotational torus, check that the flat torus at its mean action has no net flux through it."""
    winds = np.asarray(winding.any(1))
    if winds.sum() != system.d or system.level_count:
        return  # nothing flat is like it; the Newton iteration reports any flux
    action, size = int(np.argmin(winds)), {1: 256, 2: 24, 3: 10}.get(system.d, 6)
    for eps in probes:
        parameters, estimates = system.definition.parameter_values(eps, free), []
        for count in (size, size + 1):
            theta = np.indices((count,) * system.d).reshape(system.d, -1) / count
            points = winding @ theta + (mean + 0.01 * winds)[:, None]
            image = system(points, parameters)
            through = image[action] * system.density(points, parameters) if system.is_flow else image[action]
            if not system.is_flow:
                stretch = system.jacobian(points, parameters)[:, : system.n][winds][:, winds]
                through = (through - mean[action]) * np.linalg.det(np.nan_to_num(stretch.transpose(2, 0, 1)))
                through *= _mean_density(system, image, action, mean[action], parameters)
            estimates.append(through.mean())
        # Two grids that disagree show that the quadrature, not the system, is at fault.
        if abs(estimates[0]) > 1e-12 * (1 + abs(mean[action])) + 1000 * abs(estimates[0] - estimates[1]):
            name, units = system.definition.variables[action], system.units
            drift = estimates[0] * units.variables[action] * units.density / units.time
            raise InputError(
                f"the system has a net flux: {name} drifts by {drift:.3g} on average at "
                f"{system.definition.continued} = {eps:g}, so no rotational torus can exist{_near_pi(system)}",
                ("equations", name + "'"),
            )


def check_drifts(system: System, omega: Array, parameters: Mapping[str, float], winding: Array) -> None:
    """Check that each driven angle turns at the rate that ω asks of it. All is in the user's units."""
    definition, rate = system.definition, abs(omega).max() if system.is_flow else 1.0
    for angle, name in definition.drifts:
        row, scale = definition.variables.index(angle), parameters.get(definition.time_scale or "", 1.0)
        asked = winding[row] @ omega / system.periods[row]
        if abs(miss := scale * parameters[name] / system.periods[row]) > _DRIVEN * max(rate, abs(asked)):
            message = f"{angle} is driven with the frequency {asked - miss:.15g}, but ω gives it {asked:.15g}"
            raise InputError(message + "; the two must agree", ("equations", angle + "'"))


def _near_pi(system: System) -> str:
    """A hint, if a period or a number in a formula is a multiple of π to a few digits only."""
    definition = system.definition
    lines = definition.parameters + definition.lines
    numbers = [x for line in lines for x in line.formula.code if isinstance(x, float)]
    for number in map(abs, definition.periods + numbers):
        if (turns := round(number / np.pi)) in (1, 2, 4) and 1e-15 < abs(number / (turns * np.pi) - 1) < 1e-3:
            symbol, formula = ("π", "pi") if turns == 1 else (f"{turns}π", f"{turns}*pi")
            return f"; {number:.15g} is nearly {symbol}, so write `{formula}`"
    return ""


def _mean_density(system: System, image: Array, action: int, level: float, parameters: Mapping[str, float]) -> Array:
    """Between each point and the level, by Gauss's rule."""
    if not system.has_density:
        return np.ones(1)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    between = np.repeat(image[..., None], len(nodes), -1)
    between[action] = level + np.outer(image[action] - level, (1 + nodes) / 2)
    return np.asarray(system.density(between, parameters) @ weights / 2)


def _check_jacobian(system: System, points: Array, parameters: Mapping[str, float]) -> None:
    definition = system.definition
    if not (definition.supplied and definition.supplied.jacobian):
        return
    units, stated = system.units, system.units.to_user_parameters(definition, parameters)
    own = {name: value for name, value in stated.items() if name not in definition.added}
    found = differences(definition, units, system.to_user(points), own, range(system.n))
    neutral = own | dict.fromkeys(definition.added, 1.0)
    given = system.as_written.jacobian(system.to_user(points), neutral)[: len(found), : system.n]
    time = units.time * stated.get(definition.time_scale or "", 1.0)
    to_working = time * np.outer(1 / np.array(units.variables[: len(found)]), units.variables)[..., None]
    misfits = np.nan_to_num(abs(given - found) * to_working, nan=np.inf) * np.isfinite(found)
    # The median passes over the points at which a difference straddles an interpolant's knot.
    errors = np.median(misfits / (1 + abs(np.nan_to_num(found * to_working)).max()), -1)
    row, column = np.unravel_index(errors.argmax(), errors.shape)
    if not errors[row, column] < _WRONG_SLOPE:
        worst, names = np.nan_to_num(abs(given - found)[row, column]).argmax(), definition.variables
        raise InputError(
            f"the jacobian disagrees with the function: d{names[row]}'/d{names[column]} is given as "
            f"{given[row, column, worst]:.9g}, and differences give {found[row, column, worst]:.9g}, "
            f"at {system.describe_point(points[:, worst], parameters)}"
        )


def _check_volume(system: System, points: Array, parameters: Mapping[str, float], allowed: float) -> None:
    jacobians = system.jacobian(points, parameters)[:, : system.n].transpose(2, 0, 1)
    image, density = system(points, parameters), system.density(points, parameters)
    if (wrong := density * np.sign(np.median(density)) <= 0).any():
        place = system.describe_point(points[:, wrong.argmax()], parameters)
        raise InputError(f"the density must not vanish near the torus, and it does by {place}", ("density",))
    if system.is_flow:
        what, expected = "divergence", np.zeros(len(density))
        values, scale = np.trace(jacobians, axis1=1, axis2=2), 1 + abs(jacobians).max((1, 2))
        if system.has_density:  # it must fall along the flow as fast as volumes grow
            step = 2e-4 / scale
            near = [system.density(points + k * step * image, parameters) for k in (-2, -1, 1, 2)]
            expected = -np.array([1, -8, 8, -1]) @ near / (12 * step * density)
    else:
        what, expected = "Jacobian determinant", density / system.density(image, parameters)
        values, scale = np.linalg.det(jacobians), 1 + np.linalg.norm(jacobians, axis=2).prod(1)
    defects = np.nan_to_num(abs(values - expected) / scale)
    worst = int(defects.argmax())
    if system.is_flow and system.has_density:
        allowed = max(allowed, _DIFFERENCED)
    if defects[worst] > allowed:
        fault = "does not preserve this density" if system.has_density else "is not volume-preserving"
        hint = "" if system.has_density else "; if it preserves a weighted volume, as in (r, θ), give `density`"
        if not system.is_flow and (np.nan_to_num(abs(values + expected) / scale) <= allowed).all():
            fault, hint = "reverses orientation", "; write its second iterate instead, which has the same tori"
        enough = 10 ** np.ceil(np.log10(defects[worst] / 300))
        if not system.is_compiled and enough <= LOOSEST_TOLERANCE:
            hint += f"; if it is an interpolant, raise the tolerance to {enough:.0e}"
        raise InputError(
            f"the {system.definition.kind} {fault}: its {what} is {values[worst] / system.units.time:.12g}, "
            f"not {expected[worst] / system.units.time:.12g}, at {system.describe_point(points[:, worst], parameters)}{hint}",
            ("density" if system.has_density else "equations",),
        )


def _check_conserved(system: System, points: Array, parameters: Mapping[str, float], allowed: float) -> None:
    if not system.level_count:
        return
    (level_errors, gradients), motion = system.level_errors(points, parameters), system.motion(points, parameters)
    if system.is_flow:
        changes, each = (gradients * motion).sum(1), "in a unit of time"
    else:
        changes, each = system.level_errors(points + motion, parameters)[0] - level_errors, "in one iterate"
    # A change is measured by how far it puts the point from the level. A large constant term has its own round-off.
    slopes = np.linalg.norm(gradients, axis=1)
    for index, level in enumerate(system.definition.levels):
        slope, change, unit = slopes[index], changes[index], system.units.levels[index]
        key = ("hamiltonian",) if system.definition.is_hamiltonian else ("conserved", level)
        if not np.nan_to_num(slope).any():
            raise InputError("this does not depend on the variables, so it has no level", key)
        size = slope * (1 + abs(points).max() + abs(motion).max(0)) + 1e-4 * abs(
            level_errors[index] + parameters[level] / unit
        )
        worst = int(np.nan_to_num(abs(change) / size).argmax())
        if abs(change[worst]) > allowed * size[worst]:
            amount = change[worst] * unit / system.units.time / parameters.get(system.definition.time_scale or "", 1.0)
            place = system.describe_point(points[:, worst], parameters)
            raise InputError(f"this is not conserved: it changes by {amount:.3g} {each}, at {place}", key)
    normals = np.nan_to_num(gradients / slopes[:, None]).transpose(2, 0, 1)
    if np.linalg.matrix_rank(normals, _DIFFERENCED).max() < system.level_count:
        raise InputError("one of these quantities follows from the others; leave it out", ("conserved",))


def _check_periodic(system: System, points: Array, parameters: Mapping[str, float], allowed: float) -> None:
    definition, names = system.definition, [*(name + "'" for name in system.definition.variables), "the density"]

    def changes(points: Array) -> Array:
        return np.vstack([system.motion(points, parameters), system.density(points, parameters)])

    before = changes(points)
    for index in np.flatnonzero(system.is_angle):
        period, angle = float(system.periods[index]), definition.variables[index]
        change = changes(points + period * np.eye(system.n)[:, index, None]) - before
        defects = np.nan_to_num(abs(change) / (1 + abs(before) + abs(points).max() + period))
        row, worst = np.unravel_index(defects.argmax(), defects.shape)
        # A period that is 2π to nine digits passes here, and later shows as a flux.
        if defects[row, worst] > (_ROUND_OFF if system.is_compiled and _near_pi(system) else allowed):
            is_time, period = system.is_time[index], definition.periods[index]
            unit = system.units.density if row == system.n else system.units.variables[row] / system.units.time
            fault = "the flow does not have this period in {}" if is_time else "the angle {} is not periodic"
            hint = "; for angles in radians, set `period: 2*pi`" if period == 1 and not is_time else ""
            hint = _near_pi(system) or hint
            is_reduced = row == index and np.isclose(change[row, worst], -system.periods[index])
            if is_reduced and not (system.is_flow or system.is_compiled):
                hint = "; return the angle as it is, without % or mod"
            raise InputError(
                f"{fault.format(angle)}: adding {period:.12g} to it puts {names[row]} out by "
                f"{change[row, worst] * unit:.3g} at {system.describe_point(points[:, worst], parameters)}{hint}",
                ("time",) if is_time else ("density",) if row == system.n else ("equations", names[row]),
            )
