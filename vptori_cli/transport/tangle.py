"""The manifolds of a problem's hyperbolic orbit, after the checks that they exist and can be computed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.core.status import Status, Termination
from vptori_cli.periodic.manifolds.branch import Branch
from vptori_cli.periodic.manifolds.tangle import TANGLE, Tangle, grow_tangle
from vptori_cli.periodic.orbit import SolvedOrbit
from vptori_cli.periodic.shooting import distances_from
from vptori_cli.systems.definition import Definition
from vptori_cli.transport.periodic_orbits import orbit_near, shorter_period_message
from vptori_cli.transport.section import SectionMap

# A branch may need at most this many returns to grow to its limit. A weakly hyperbolic orbit needs more.
_MAX_RETURNS = 10_000
# The time step is chosen on points of the unstable manifold at these growths, which are 0.003 to 3 scaled units out.
_SAMPLED_GROWTHS = np.linspace(8.0, 15.0, 8)
# Two orbits are the same if they come this close, in scaled variables.
_SAME_POINT = 1e-7


def check_has_manifolds(definition: Definition) -> None:
    """Refuse a system whose manifolds do not lie in its own two or three variables."""
    if len(definition.own_variables) not in (2, 3) or definition.is_steady or definition.levels:
        raise InputError(
            "manifolds are computed for a map or a forced flow of two or three variables, or for a magnetic field, "
            f"and {definition.name} is none of these"
        )


def check_is_hyperbolic(setup: SectionMap, orbit: SolvedOrbit) -> None:
    """Refuse an orbit that has no manifolds."""
    if orbit.report.stability != "hyperbolic":
        point = setup.system.describe_point(orbit.cycle.points[:, 0], setup.return_map.parameters)
        raise InputError(
            f"the orbit through {point} is {orbit.report.stability}; only a hyperbolic orbit has manifolds"
        )


def scaled_guess(setup: SectionMap, user_point: Mapping[str, float]) -> Array:
    """Return a point (n,) at the section's time of the forcing. A variable that is left out is as on the section."""
    system = setup.system
    first = system.definition.named(system.to_user(setup.section.point))
    point = system.to_scaled(np.array([user_point.get(name, value) for name, value in first.items()]))
    return np.where(system.is_time, setup.section.point, point)


def orbits_near(setup: SectionMap, guesses: Sequence[Array], period: int) -> list[SolvedOrbit] | Termination:
    """Find the orbit of a given period near each of some scaled points (n,)."""
    solved = []
    for point in guesses:
        found = orbit_near(replace(setup, section=replace(setup.section, point=point)), period)
        if isinstance(found, Termination):
            return found
        if found.report.period < period:
            return Termination(Status.NO_ORBIT, shorter_period_message(found.report, period))
        solved.append(found)
    return solved


def tangle_of(setup: SectionMap, solved: Sequence[SolvedOrbit]) -> Tangle:
    """Compute the manifolds of one hyperbolic orbit, or those of two orbits and their heteroclinic connections.

    Parameters
    ----------
    setup
        The return map in whose scaled variables the orbits are.
    solved
        One or two periodic orbits.

    Returns
    -------
    Tangle
    """
    system = setup.system
    for each in solved:
        check_is_hyperbolic(setup, each)
        point = system.describe_point(each.cycle.points[:, 0], setup.return_map.parameters)
        log_multiplier = np.log(abs(each.report.multipliers[0]))
        if not log_multiplier * _MAX_RETURNS > TANGLE.max_growth * each.report.period:
            raise InputError(f"the orbit through {point} is too weakly hyperbolic, with R = {each.report.residue:.2g}")
        if not log_multiplier < TANGLE.max_growth / 2:
            raise InputError(f"the orbit through {point} is too unstable, with R = {each.report.residue:.2g}")
    if len(solved) == 2:
        first, second = solved
        if distances_from(setup.return_map, second.cycle, first.cycle.points[:, 0]).min() < _SAME_POINT:
            solved = [first]
        elif (first.report.period, first.report.turns) != (second.report.period, second.report.turns):
            raise InputError("the two orbits of a heteroclinic connection must have the same period and the same turns")

    return_map = setup.return_map
    cycles = [each.cycle for each in solved]
    orbits = [each.report for each in solved]
    if system.is_flow:
        # The time step must suit the whole separatrix, where the flow is faster than at the orbit.
        samples = np.hstack([_points_on_manifold(Branch(return_map, cycles[0], False, side)) for side in (1, -1)])
        samples = samples[:, np.isfinite(samples).all(0)]
        dt = min(each.return_map.dt for each in solved)
        if samples.size:
            with suppress(InputError):  # The flow may be singular where a branch escapes.
                dt = min(dt, setup.with_step_for(samples).return_map.dt)
        return_map = replace(return_map, dt=dt)
    return grow_tangle(return_map, cycles, orbits)


def _points_on_manifold(branch: Branch) -> Array:
    points = np.repeat(branch.cycle.points[:, :1], len(_SAMPLED_GROWTHS), 1)
    points[:2] += branch(_SAMPLED_GROWTHS / branch.log_multiplier)[0]
    return points
