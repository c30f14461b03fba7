"""The field lines of an equilibrium, of coils, or of their sum, as a flow of formulas (see `systems/magnetic.py`)."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from vptori_cli.core.errors import InputError
from vptori_cli.jit.data import Derivative
from vptori_cli.systems.data.coils import Coils
from vptori_cli.systems.data.geqdsk import Equilibrium

log = logging.getLogger(__name__)

# Coils have a number of periods if making them exactly symmetric changes their field by at most this fraction.
_ROUNDED_ASYMMETRY = 1e-6
# If the user insists on that number, the change may be this large.
_MAX_ASYMMETRY = 1e-2
# The field is compared at this many points.
_SAMPLES = 256


def field_keys(equilibrium: Equilibrium | None, coils: Mapping[str, Coils], periods: int) -> dict[str, Any]:
    """Return the arguments of `define` for a field.

    Parameters
    ----------
    equilibrium
        The axisymmetric part, if there is one.
    coils
        Sets of coils, each under the formula that multiplies its currents.
    periods
        The number of field periods, which the coils must have.
    """
    tables: dict[str, Derivative] = {}
    definitions = {}
    terms: dict[str, list[str]] = {"B_R": [], "B_Z": [], "B_phi": []}
    if equilibrium:
        parts = {"psi": (0, (0, 0)), "dpsi_dR": (0, (1, 0)), "dpsi_dZ": (0, (0, 1)), "fpol": (1, (0, 0))}
        tables |= {name: Derivative(equilibrium.spline, *part) for name, part in parts.items()}
        span = equilibrium.boundary_flux - equilibrium.axis_flux
        definitions["psi_n"] = f"(psi(R, Z) - ({equilibrium.axis_flux!r}))/({span!r})"
        terms = {"B_R": ["dpsi_dZ(R, Z)/R"], "B_Z": ["-dpsi_dR(R, Z)/R"], "B_phi": ["fpol(R, Z)/R"]}
    for number, (scale, each) in enumerate(coils.items(), 1):
        names = [f"coils{number}_{axis}" for axis in "xyz"]
        tables |= {name: Derivative(each, component, (0, 0, 0)) for component, name in enumerate(names)}
        definitions[f"scale{number}"] = scale
        x, y, z = (f"{name}(R*cos(phi), R*sin(phi), Z)" for name in names)
        cylindrical = f"{x}*cos(phi) + {y}*sin(phi)", z, f"{y}*cos(phi) - {x}*sin(phi)"
        for name, formula in zip(terms, cylindrical, strict=True):
            definitions[f"coils{number}_{name}"] = f"scale{number}*({formula})"
            terms[name].append(f"coils{number}_{name}")
    return {
        "kind": "flow",
        "variables": ["R", "Z"],
        "time": {"phi": math.tau / periods},
        "definitions": definitions | {name: " + ".join(parts) for name, parts in terms.items()},
        "equations": {"R'": "R*B_R/B_phi", "Z'": "R*B_Z/B_phi"},
        "density": "B_phi",
        "tables": tables,
        "magnetic": True,
        "domain": _box(equilibrium, coils),
    }


def with_periods(
    coils: Mapping[str, Coils], periods: int, insists: bool, is_scaled: bool
) -> tuple[dict[str, Coils], int]:
    """Make sets of coils exactly symmetric, which the rounding in a file keeps them from being.

    Parameters
    ----------
    coils
        The sets of coils.
    periods
        The number of periods that they should have.
    insists
        Whether the user gave that number. If a file gave it, the coils get the greatest divisor of it that they have.
    is_scaled
        Whether the user has scaled some groups, and so may have broken the symmetry on purpose.

    Returns
    -------
    coils, periods
        The symmetric coils, and their number of periods.
    """
    lacking = 0.0
    for divisor in (each for each in range(periods, 1, -1) if periods % each == 0):
        symmetric = {scale: each.symmetrized(divisor) for scale, each in coils.items()}
        change = max((_difference(coils[scale], symmetric[scale]) for scale in coils), default=0.0)
        if insists and not change <= _MAX_ASYMMETRY:
            raise InputError(f"the coils do not have {periods} periods: their field departs from that by {change:.0e}")
        if insists and change > _ROUNDED_ASYMMETRY:
            log.warning(
                "the field is averaged over its %d periods, which removes an error field of %.0e", periods, change
            )
        lacking = lacking or change
        if insists or change <= _ROUNDED_ASYMMETRY:
            break
    else:
        symmetric, divisor = dict(coils), 1
    if divisor < periods and is_scaled:
        log.warning("with these currents the field has %d period(s), and not the file's %d", divisor, periods)
    elif divisor < periods:
        message = "the coil file states %d periods, but its field departs from that by %.0e, so it is taken to have %d"
        advice = f"; if that is only rounding, give `periods: {periods}`" if lacking < _MAX_ASYMMETRY else ""
        log.warning(message + advice, periods, lacking, divisor)
    return symmetric, divisor


def _difference(first: Coils, second: Coils) -> float:
    """Return the typical difference between two fields, relative to the field among the coils."""
    r, z = np.hypot(*first.points.T[:2]), first.points[:, 2]
    margin = abs(first.points).max() / 10  # Flat coils have a box of no height or of no width.
    lower, upper = (r.min() - margin, z.min() - margin, 0), (r.max() + margin, z.max() + margin, math.tau)
    r, z, phi = np.random.default_rng(0).uniform(lower, upper, (_SAMPLES, 3)).T
    points = np.array([r * np.cos(phi), r * np.sin(phi), z])
    field = first.field(points)
    changes, sizes = (np.linalg.norm(each, axis=0) for each in (second.field(points) - field, field))
    return float(np.quantile(changes, 0.75) / (np.quantile(sizes, 0.75) or 1.0))


def _box(equilibrium: Equilibrium | None, coils: Mapping[str, Coils]) -> dict[str, tuple[float, float]]:
    """Return the grid of the equilibrium, or else the box that holds the coils."""
    if equilibrium:
        r, z = equilibrium.spline.axes
    else:
        points = np.vstack([each.points for each in coils.values()])
        r, z = np.hypot(*points.T[:2]), points[:, 2]
        if any("lines" in each.arrays for each in coils.values()) or not np.ptp(r) * np.ptp(z):
            return {}  # These coils enclose no region.
    return {"R": (max(float(r.min()), 0.0), float(r.max())), "Z": (float(z.min()), float(z.max()))}
