"""The invariant circles of a problem in three variables, and what is found where there is none."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.core.status import Status, Termination
from vptori_cli.periodic.orbit import user_points
from vptori_cli.periodic.roots import Root
from vptori_cli.periodic.shooting import shoot
from vptori_cli.periodic.space_map import SpaceMap
from vptori_cli.tori.circles.collocation import Circle, is_invariant, solve_circle
from vptori_cli.tori.circles.core import find_core
from vptori_cli.tori.circles.normal import Bundle, normal_bundles
from vptori_cli.tori.circles.resonance import Resonance, Zone, angle_rows, find_zone
from vptori_cli.transport.section import SectionMap

# A report has at least this many points.
_LEAST_POINTS = 128
# Where no circle is found, periodic orbits are sought if ρ is this near to a fraction with at most this denominator.
_LOCKING_DISTANCE = 0.02
_LOCKING_PERIOD = 12
# They are sought from this many points of the curve, and must stay this near to them, in scaled variables.
_LOCKING_STARTS = 6
_LOCKING_REACH = 0.2


@dataclass(frozen=True, eq=False)
class InvariantCircle:
    """An invariant circle of a three-dimensional map, in the user's units.

    Attributes
    ----------
    resonance
        The integers (k₁, k₂, l) of its resonance k·ω = l, or None if the map has fewer than two angles.
    period
        The number of circles that the map permutes, of which this is one.
    rotation
        The turns along the circle in each iterate, between 0 and 1.
    stability
        "elliptic" or "hyperbolic", or "parabolic" if the normal multipliers are 1.
    normal_rotation
        The turns of nearby points about an elliptic circle in each iterate, between 0 and 1/2, or None.
    lyapunov
        The normal Lyapunov exponent for each iterate. It is 0 unless the circle is hyperbolic.
    residual
        The largest error of the invariance equation between the nodes, in any variable.
    points
        Points (3, m) at equal steps of the angle in which the motion is a rotation. Their angles are not reduced.
    parameters
        The values of all the parameters.
    """

    resonance: tuple[int, int, int] | None
    period: int
    rotation: float
    stability: str
    normal_rotation: float | None
    lyapunov: float
    residual: float
    points: Array = field(repr=False)
    parameters: Mapping[str, float] = field(repr=False)


@dataclass(frozen=True, eq=False)
class SolvedCircle:
    """A circle: its report, and the same circle in scaled variables with its unstable and stable bundles."""

    report: InvariantCircle
    circle: Circle
    bundles: tuple[Bundle, Bundle]


def space_map_of(setup: SectionMap) -> SpaceMap:
    """Return the map of a system in three variables, or refuse the system."""
    if setup.return_map.dimension != 3 or setup.return_map.has_charts:
        raise InputError(
            "invariant circles are computed for a map of three variables or a forced flow of three variables, "
            f"and {setup.system.definition.name} is neither"
        )
    return SpaceMap(setup.return_map, float(setup.section.point[-1]))


def with_step_for(setup: SectionMap, space_map: SpaceMap, points: Array) -> SpaceMap:
    """Return a map whose time step also suits the orbits from some points (3, m)."""
    if not setup.system.is_flow:
        return space_map
    dt = setup.with_step_for(space_map.with_time(points)).return_map.dt
    return replace(space_map, return_map=replace(space_map.return_map, dt=min(dt, space_map.return_map.dt)))


def zone_of(setup: SectionMap, resonance: Resonance) -> Zone | Termination:
    """Guess the circles of a resonance near the point of a section."""
    space_map = space_map_of(setup)
    if len(angle_rows(space_map)) < 2:
        raise InputError(
            f"a resonance needs two angles, and {setup.system.definition.name} has {len(angle_rows(space_map))}; "
            "list them under `angles`, or give a point in place of the resonance"
        )
    return find_zone(space_map, resonance, setup.section.point[:3])


def circles_of_resonance(setup: SectionMap, resonance: Resonance) -> list[SolvedCircle | Termination]:
    """Find the circle of each kind that is nearest to the point of a section: first the core, then the other."""
    zone = zone_of(setup, resonance)
    if isinstance(zone, Termination):
        return [zone]
    return [
        circle_from(setup, guesses[zone.nearest(guesses, setup.section.point[:3])], resonance, name)
        for name, guesses in (("the core of the tube", zone.centres), ("the hyperbolic circle", zone.saddles))
    ]


def core_through(setup: SectionMap) -> SolvedCircle | Termination:
    """Find the core of the tube that holds the point of a section."""
    core = find_core(space_map_of(setup), setup.section.point[:3])
    return core if isinstance(core, Termination) else circle_from(setup, core.circle, core.resonance, "the core")


def circle_from(setup: SectionMap, guess: Circle, resonance: Resonance | None, name: str) -> SolvedCircle | Termination:
    """Solve for a circle and describe it. `name` is for the message if there is none."""
    space_map = with_step_for(setup, guess.map, guess.points).refined()
    circle = solve_circle(replace(guess, map=space_map))
    if not is_invariant(circle):
        return _instead_of(circle, name)
    bundles = normal_bundles(circle)
    period = space_map.period
    count = max(_LEAST_POINTS, circle.count)
    points = circle(np.arange(count) / count)
    whole_turns = np.floor(space_map.in_turns(points[:, 0]) + 0.25)
    report = InvariantCircle(
        resonance=resonance.integers if resonance else None,
        period=period,
        rotation=circle.rotation / period % 1,
        stability=bundles[0].stability,
        normal_rotation=bundles[0].turns / period if bundles[0].stability == "elliptic" else None,
        lyapunov=bundles[0].exponent / period if bundles[0].is_hyperbolic else 0.0,
        residual=float(abs(space_map.to_user(circle.errors())).max()),
        points=space_map.to_user(points - (whole_turns * space_map.periods)[:, None]),
        parameters=setup.user_parameters,
    )
    return SolvedCircle(report, circle, bundles)


def _instead_of(curve: Circle, name: str) -> Termination:
    """Say what there is in place of a circle: periodic orbits, or only a curve that is nearly invariant."""
    period = curve.map.period
    fractions = (Fraction(round(curve.rotation * each), each) for each in range(1, _LOCKING_PERIOD + 1))
    for fraction in dict.fromkeys(fractions):
        is_near = abs(curve.rotation - fraction) * fraction.denominator < _LOCKING_DISTANCE
        if is_near and (point := _periodic_point(curve, fraction)):
            reason = (
                f"{name} has locked into periodic orbits of period {fraction.denominator * period}, with the rotation "
                f"number {fraction / period % 1}; one of them passes through {point}"
            )
            return Termination(Status.NO_TORUS, reason, "`periodic` gives its stability")
    residual = float(abs(curve.map.to_user(curve.errors())).max())
    reason = (
        f"{name} was not found: the best curve has the rotation number {curve.rotation / period % 1:.6g} and the "
        f"residual {residual:.1g}"
    )
    bundle = normal_bundles(curve)[0] if np.isfinite(residual) else None
    if bundle and bundle.stability == "elliptic":
        reason += f", and its normal rotation is about {bundle.turns / period:.3g}"
    return Termination(
        Status.NO_TORUS, reason, "a circle breaks where its rotations are resonant, so try other parameters"
    )


def _periodic_point(curve: Circle, fraction: Fraction) -> str | None:
    """Return a point of a periodic orbit with this rotation number near a curve, as it is written after --near."""
    space_map = curve.map
    return_map = space_map.return_map
    for start in np.arange(_LOCKING_STARTS) / (_LOCKING_STARTS * fraction.denominator):
        images = space_map.images(curve(start + np.arange(fraction.denominator) * float(fraction)))
        guess = return_map.cycle_through(space_map.with_time(np.stack(images, 2).reshape(3, -1)))
        root = shoot(return_map, guess) if np.isfinite(guess.points).all() else None
        if (
            isinstance(root, Root)
            and root.cycle.period == guess.period
            and abs(return_map.system.wrap_angles(root.cycle.points - guess.points)).max() < _LOCKING_REACH
        ):
            point = user_points(return_map, root.cycle.points[:, :1])[:3, 0]
            pairs = zip(return_map.system.definition.variables, point, strict=False)
            return "{" + ", ".join(f"{name}: {value:.8g}" for name, value in pairs) + "}"
    return None
