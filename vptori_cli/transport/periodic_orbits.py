"""The periodic orbits of a problem: one from a guess, or both ordered orbits of a rotation number."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from vptori_cli.core.errors import InputError
from vptori_cli.core.status import Status, Termination
from vptori_cli.periodic.chain import ordered_pair
from vptori_cli.periodic.distorted_chain import flux_between, is_centre, shoot_for_pairs
from vptori_cli.periodic.from_point import shoot_from_point
from vptori_cli.periodic.gap_families import flux_of_several_pairs
from vptori_cli.periodic.island import island_width
from vptori_cli.periodic.minimizing import OrderedOrbit, minimizing_orbit
from vptori_cli.periodic.orbit import PeriodicOrbit, SolvedOrbit, accurate_orbit, describe_orbit
from vptori_cli.periodic.ordering import FEW_POINTS
from vptori_cli.periodic.pinned import newton_step
from vptori_cli.periodic.return_map import ReturnMap
from vptori_cli.periodic.roots import closes, least_period
from vptori_cli.periodic.search import Circles, find_ordered_orbit
from vptori_cli.periodic.shooting import distances_from, shoot
from vptori_cli.periodic.stability import monodromy
from vptori_cli.transport.section import SectionMap

# The relative error that a pinned orbit may leave in each of its equations.
_PINNED_ROUND_OFF = 4 * math.ulp(1.0)
# A residue within this factor of its error is computed again from this many other roundings of the points.
_DOUBTFUL_RESIDUE = 100
_ROUNDINGS = 6
# If multiple shooting moves a given orbit further than this, in scaled variables, it is no orbit of this system.
_MAX_SHIFT = 1e-4


@dataclass(frozen=True, eq=False)
class PeriodicChain:
    """The two ordered periodic orbits of a rotation number p/q, which are the O and X points of an island chain.

    Attributes
    ----------
    rotation
        The rotation number, as a fraction.
    orbits
        The minimax orbit, which is elliptic unless its residue exceeds 1, and then the hyperbolic orbit.
    flux, flux_error
        The area that crosses the chain in each direction in one iterate or period, and its error estimate. It is
        weighted by the density, and is in the user's units. It includes any further pairs of orbits of the chain.
    island_width
        The full width of the widest island, measured across the chain through its O point. It is None unless the
        minimax orbit is elliptic. It is also None if the chain is too distorted, or too thin for its flux to be
        resolved.
    island_width_error, island_width_method
        The error of that width, and how it was found: between the "manifolds", or by the "pendulum" approximation.
    """

    rotation: Fraction
    orbits: tuple[PeriodicOrbit, PeriodicOrbit] = field(repr=False)
    flux: float
    flux_error: float
    island_width: float | None
    island_width_error: float | None = None
    island_width_method: str | None = None


def orbit_near(setup: SectionMap, period: int) -> SolvedOrbit | Termination:
    """Find a periodic orbit from the point of a section.

    Parameters
    ----------
    setup
        The return map. The point of its section is the guess.
    period
        The number of returns.

    Returns
    -------
    SolvedOrbit or Termination
        The orbit, starting from its point that is nearest to the guess. If Newton's method converges to an orbit whose
        least period is a divisor of `period`, the result is that shorter orbit.
    """
    return_map = setup.return_map
    start = setup.section.point
    root = shoot_from_point(return_map, setup.section, period)
    if isinstance(root, Termination):
        return root
    nearest = int(distances_from(return_map, root.cycle, start).argmin())
    return accurate_orbit(return_map, root.starting_at(nearest * root.cycle.parts))


def orbit_again(setup: SectionMap, orbit: PeriodicOrbit) -> SolvedOrbit:
    """Return a reported orbit of a map or a forced flow in the scaled variables of a return map."""
    guess = setup.return_map.cycle_through(setup.system.to_scaled(orbit.points))
    root = shoot(setup.return_map, guess)
    found = root if isinstance(root, Termination) else accurate_orbit(setup.return_map, root)
    if (
        isinstance(found, Termination)
        or distances_from(setup.return_map, found.cycle, guess.points[:, 0])[0] > _MAX_SHIFT * guess.size
    ):
        raise InputError("the given orbit is not a periodic orbit of this system")
    return found


def shorter_period_message(orbit: PeriodicOrbit, period: int) -> str:
    """Say that Newton's method converged to an orbit with a shorter period than the one that was asked for."""
    return f"Newton's method converged to an orbit of period {orbit.period}, not {period}; give a closer guess"


def chain_of_rotation(setup: SectionMap, rotation: Fraction, has_centre: bool) -> PeriodicChain | Termination:
    """Find both ordered orbits of a rotation number, and the flux between them.

    Parameters
    ----------
    setup
        The return map, which must have two coordinates.
    rotation
        The turns per return.
    has_centre
        Whether the point of the section is a guess of the centre about which the orbits rotate. If so, a chain about
        that centre is sought first, and then a chain that winds round an angle. If not, only a chain that winds is
        sought. A system with no angle always takes the point as a guess of the centre.

    Returns
    -------
    PeriodicChain or Termination
    """
    dimension = setup.return_map.dimension
    if dimension != 2:
        raise InputError(
            f"a rotation number names orbits only on a surface of 2 dimensions, and this system's has {dimension}; "
            "give a guess of a point and a period instead"
        )
    angle_rows = [row for row in setup.section.rows if setup.system.is_angle[row]]
    candidates: list[tuple[Circles, Fraction]] = []
    places = []
    if has_centre or not angle_rows:
        centre = orbit_near(setup, 1)
        if isinstance(centre, SolvedOrbit):
            candidates += _circles_about(setup, centre, rotation)
            places.append(_describe_centre(centre))
        elif not angle_rows:
            return replace(centre, reason=f"no fixed point was found to serve as the centre: {centre.reason}")
    if angle_rows:
        candidates.append((Circles(setup.section, angle_row=angle_rows[0]), rotation))
        places.append(f"round {setup.system.definition.variables[angle_rows[0]]}")

    reason = f"the search found no ordered orbit with the rotation number {rotation} {', nor '.join(places)}"
    failure = Termination(Status.NO_ORBIT, reason, "a scan shows which rotation numbers occur")
    for circles, fraction in candidates:
        orbit = find_ordered_orbit(setup.return_map, circles, fraction)
        chain = _chain_from(setup, orbit, rotation) if orbit else None
        if not isinstance(chain, PeriodicChain):
            chain = _distorted_chain(setup, circles, fraction, rotation) or chain
        if chain:
            return chain
    return failure


def _chain_from(setup: SectionMap, orbit: OrderedOrbit, rotation: Fraction) -> PeriodicChain | Termination | None:
    """Complete a chain from its hyperbolic orbit. The result is None if that is the centre, or no orbit."""
    return_map = setup.with_step_for(orbit.pinned.cycle.points).return_map.refined()
    refined = minimizing_orbit(return_map, orbit.pinned.cycle, orbit.rotation)
    pair = ordered_pair(return_map, refined) if refined else None
    if pair and is_centre(return_map, pair.minimizing.pinned.cycle, orbit.rotation):
        return None
    if pair is None:
        cycle = orbit.pinned.cycle
        if is_centre(return_map, cycle, orbit.rotation) or closes(return_map, cycle, _PINNED_ROUND_OFF) is None:
            return None
        point = setup.system.describe_point(cycle.points[:, 0], return_map.parameters)
        reason = f"one orbit passes through {point}, but Newton's method could not reach its partner"
        advice = "there is none on an unbroken rational surface; otherwise give a guess of a point of each orbit"
        return Termination(Status.DIVERGED, reason, advice)
    for each in (pair.minimax, pair.minimizing):
        root = closes(return_map.refined(), each.pinned.cycle, _PINNED_ROUND_OFF)
        if root is None:
            return Termination(Status.FLUX, f"no orbit with the rotation number {rotation} closes; there is a net flux")
        if (
            each.rotation.centre is not None
            and least_period(return_map, root.cycle, root.resolution) < root.cycle.period
        ):
            return None
    minimax, minimizing = (_described(return_map, each) for each in (pair.minimax, pair.minimizing))
    width = island_width(return_map, pair)
    widths = (width.value, width.error, width.method) if width else (None, None, None)
    flux = pair.whole_flux
    if pair.flux:
        flux = flux_of_several_pairs(return_map, pair.minimizing.pinned.cycle, orbit.rotation) or flux
    return PeriodicChain(rotation, (minimax, minimizing), *flux, *widths)


def _distorted_chain(
    setup: SectionMap, circles: Circles, fraction: Fraction, rotation: Fraction
) -> PeriodicChain | None:
    """Find the two orbits of a short chain separately. It then has no island width."""
    if setup.return_map.has_charts or fraction.denominator >= FEW_POINTS:
        return None
    turning = circles.rotation(setup.return_map, fraction)
    pairs = []
    fluxes = []
    for roots in shoot_for_pairs(setup.return_map, circles, turning):
        minimax, hyperbolic = (accurate_orbit(setup.return_map, root) for root in roots)
        if isinstance(minimax, Termination) or isinstance(hyperbolic, Termination):
            return None
        finer_map = min(minimax.return_map, hyperbolic.return_map, key=lambda each: each.dt)
        pairs.append((minimax, hyperbolic))
        fluxes.append(flux_between(finer_map, hyperbolic.cycle, minimax.cycle))
    if not pairs:
        return None
    minimax, hyperbolic = pairs[0]
    by_passages = flux_of_several_pairs(hyperbolic.return_map, hyperbolic.cycle.whole_returns(), turning)
    flux, flux_error = by_passages or np.sum(fluxes, 0).tolist()
    if not flux_error < flux / 100:  # The segment between the orbits crosses chaos, so they are not of one chain.
        return None
    return PeriodicChain(rotation, (minimax.report, hyperbolic.report), flux, flux_error, None)


def _described(return_map: ReturnMap, orbit: OrderedOrbit) -> PeriodicOrbit:
    """Return the report of an ordered orbit, with an error that covers the effect of rounding its points."""
    return_map = return_map.refined()
    pinned = orbit.pinned
    random = np.random.default_rng(0)
    shifts = [0.0]
    for _ in range(_ROUNDINGS if abs(orbit.residue) < _DOUBTFUL_RESIDUE * orbit.error < math.inf else 0):
        points = pinned.cycle.points * (1 + math.ulp(1.0) * random.integers(-2, 3, pinned.cycle.points.shape))
        if other := newton_step(return_map, replace(pinned, cycle=replace(pinned.cycle, points=points)), pinned.s):
            shifts.append(abs(other.residue - orbit.residue))
    return describe_orbit(return_map, pinned.cycle, orbit.residue, orbit.error + 2 * max(shifts))


def _circles_about(setup: SectionMap, centre: SolvedOrbit, rotation: Fraction) -> list[tuple[Circles, Fraction]]:
    """Return the searches about a centre for p/q turns in either sense, first the sense nearer to the centre's."""
    return_map = centre.return_map
    axes = np.eye(2)
    central_rotation = 0.0
    local_rotation = centre.report.local_rotation
    if local_rotation is not None:
        # The monodromy matrix, in the coordinates of the section.
        linearization = return_map.linearize(centre.cycle)
        frame = linearization.frames[setup.section.rows, :, 0]
        matrix = frame @ monodromy(linearization.jacobians)[0] @ np.linalg.inv(frame)
        vector = np.linalg.eig(matrix)[1][:, 0]
        axes = np.column_stack([vector.real, vector.imag * np.sign(np.linalg.det([vector.real, vector.imag]))])
        axes /= math.sqrt(np.linalg.det(axes))
        central_rotation = local_rotation
    knows_whole_turns = local_rotation is not None and return_map.system.is_flow and not return_map.has_charts
    candidates = [rotation, -rotation]
    if not knows_whole_turns:
        if local_rotation is not None:
            central_rotation = math.copysign(local_rotation, matrix[1, 0])
        candidates = [each + round(central_rotation - each) for each in candidates]
    section = replace(setup.section, point=centre.cycle.points[:, 0])
    circles = Circles(section, axes=axes, central_rotation=central_rotation)
    return [
        (circles, each) for each in sorted(dict.fromkeys(candidates), key=lambda each: abs(each - central_rotation))
    ]


def _describe_centre(centre: SolvedOrbit) -> str:
    point = centre.return_map.system.describe_point(centre.cycle.points[:, 0], centre.return_map.parameters)
    if centre.report.local_rotation is None:
        return f"about the fixed point at {point}, which is {centre.report.stability}"
    return f"about the fixed point at {point}, whose own rotation number is {centre.report.local_rotation:.6g}"
