"""Numerical checks that a system is one the method applies to. Each failure names its cause."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from vptori_cli.errors import InputError
from vptori_cli.systems.system import Array, System

# Far above round-off, and far below any mistake in a formula.
_TOLERANCE = 1e-10


def probe_values(system: System, start: float, stop: float | None, direction: int) -> list[float]:
    """Values of the continued parameter at which to check: the start hides whatever the perturbation gets wrong."""
    span = 0.0137 if stop is None else min(abs(stop - start), 1.0)
    probes = []
    for eps in (start + direction * span, start + direction * span / 10):
        with suppress(InputError):
            system.definition.parameter_values(eps, [0.0] * (system.d - 1))
            probes.append(eps)
    return [start, *probes]


def check_anywhere(system: System, probes: Sequence[float]) -> None:
    """Check at arbitrary points, for when no torus is known."""
    check_near(system, np.random.default_rng(0).random((system.n, 32)), [0.7] * (system.d - 1), probes)


def check_near(system: System, points: Array, free: Sequence[float], probes: Sequence[float]) -> None:
    """Check periodicity and volume preservation about the given points, where the formulas are defined."""
    points = points + 0.01 * np.random.default_rng(1).normal(size=points.shape)
    for eps in probes:
        parameters = system.definition.parameter_values(eps, free)
        with np.errstate(all="ignore"):
            _check_volume(system, points, parameters)
            _check_periodic(system, points, parameters)


def check_flux(system: System, winding: Array, mean: Array, free: Sequence[float], probes: Sequence[float]) -> None:
    """For a rotational torus, check that the flat torus at its mean action has no net flux through it."""
    winds = np.asarray(winding.any(1))
    if winds.sum() != system.d:
        return  # nothing flat is like it; the Newton iteration reports any flux
    action, size = int(np.argmin(winds)), {1: 256, 2: 24, 3: 10}.get(system.d, 6)
    for eps in probes:
        parameters, estimates = system.definition.parameter_values(eps, free), []
        for count in (size, size + 1):
            points = (
                winding @ np.indices((count,) * system.d).reshape(system.d, -1) / count
                + mean[:, None]
                + 0.01 * winds[:, None]
            )
            through = system(points, parameters)[action]
            if not system.is_flow:
                stretch = system.jacobian(points, parameters)[:, : system.n][winds][:, winds]
                through = (through - mean[action]) * np.linalg.det(np.nan_to_num(stretch.transpose(2, 0, 1)))
            estimates.append(through.mean())
        # Two grids that disagree show that the quadrature, not the system, is at fault.
        if abs(estimates[0]) > 1e-12 * (1 + abs(mean[action])) + 1000 * abs(estimates[0] - estimates[1]):
            name = system.definition.variables[action]
            raise InputError(
                f"the system has a net flux: {name} drifts by {estimates[0]:.3g} on average at "
                f"{system.definition.continued} = {eps:g}, so no rotational torus can exist",
                ("equations", name + "'"),
            )


def _check_volume(system: System, points: Array, parameters: Mapping[str, float]) -> None:
    jacobians = system.jacobian(points, parameters)[:, : system.n].transpose(2, 0, 1)
    if system.is_flow:
        what, expected = "divergence", 0
        values, scale = np.trace(jacobians, axis1=1, axis2=2), 1 + abs(jacobians).max((1, 2))
    else:
        what, expected = "Jacobian determinant", 1
        values, scale = np.linalg.det(jacobians), 1 + np.linalg.norm(jacobians, axis=2).prod(1)
    defects = np.nan_to_num(abs(values - expected) / scale)
    worst = int(defects.argmax())
    if defects[worst] > _TOLERANCE:
        raise InputError(
            f"the {system.definition.kind} is not volume-preserving: its {what} is {values[worst]:.12g}, "
            f"not {expected}, at {system.place(points[:, worst], parameters)}",
            ("equations",),
        )


def _check_periodic(system: System, points: Array, parameters: Mapping[str, float]) -> None:
    definition, image = system.definition, system(points, parameters)
    for index in np.flatnonzero(system.is_angle):
        turn = definition.period * np.eye(system.n)[:, index, None]
        change = system(points + turn, parameters) - image - (0 if system.is_flow else turn)
        defects = np.nan_to_num(abs(change) / (1 + abs(image)))
        row, worst = np.unravel_index(defects.argmax(), defects.shape)
        if defects[row, worst] > _TOLERANCE:
            angle, equation = definition.variables[index], definition.variables[row] + "'"
            hint = "; for angles in radians, set `period: 2*pi`" if definition.period == 1 else ""
            raise InputError(
                f"the angle {angle} is not periodic: adding {definition.period:.6g} to it puts {equation} out by "
                f"{change[row, worst]:.3g} at {system.place(points[:, worst], parameters)}{hint}",
                ("equations", equation),
            )
