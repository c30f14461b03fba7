"""Periodic orbits."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction

from vptori_cli.api.exploring import survey_problem
from vptori_cli.api.progress import monitored
from vptori_cli.core.errors import InputError
from vptori_cli.core.status import Termination
from vptori_cli.explore.periodic_orbits import PeriodicChain, chain_of_rotation, orbit_near, shorter_period_message
from vptori_cli.explore.section import SectionMap, section_map
from vptori_cli.periodic.orbit import PeriodicOrbit
from vptori_cli.spec.orbits import read_period, read_rotation
from vptori_cli.spec.ranges import check_eps
from vptori_cli.systems.system import System


def periodic_orbit(
    system: System,
    near: Mapping[str, float],
    period: int = 1,
    eps: float | None = None,
    *,
    section: str | None = None,
    max_seconds: float | None = None,
    progress: bool = True,
) -> PeriodicOrbit:
    """Find one periodic orbit from a guess, as `vptori periodic --near` does.

    Parameters
    ----------
    system : System
        The map or flow.
    near : mapping
        A guess of one point of the orbit. A variable that is left out is 0, or is solved for to reach the level of a
        conserved quantity.
    period : int, optional
        The number of iterates, of periods of the forcing, or of a steady flow's returns to its section.
    eps : float, optional
        The value of the continued parameter.
    section : str, optional
        For a steady flow, the variable that is constant on the section through the guess.
    max_seconds, progress : optional
        As for `continue_torus`.

    Returns
    -------
    PeriodicOrbit
        The orbit, with its multipliers, eigenvectors, residue and stability. Its first point is nearest to the guess.

    Raises
    ------
    InputError
        If Newton's method fails, or converges to an orbit with a shorter period.

    Examples
    --------
    >>> from vptori_cli import load_system
    >>> orbit = periodic_orbit(load_system("chirikov"), {"x": 0.3, "z": 0.6}, period=2, eps=1.5)
    >>> orbit.stability, f"{orbit.multipliers[0].real:.6f}"
    ('hyperbolic', '4.091763')
    """
    period = read_period(period)
    if not (isinstance(near, Mapping) and near):
        raise InputError("periodic_orbit takes a system, then a point that maps names to values, as in {'x': 0.2}")
    with monitored("periodic_orbit", max_seconds, progress):
        found = orbit_near(section_map_of("periodic_orbit", system, near, eps, section, lift=False), period)
    if isinstance(found, Termination):
        raise InputError(found.message)
    if found.report.period < period:
        raise InputError(shorter_period_message(found.report, period))
    return found.report


def periodic_chain(
    system: System,
    rotation: str | Fraction | tuple[int, int],
    eps: float | None = None,
    near: Mapping[str, float] | None = None,
    *,
    section: str | None = None,
    max_seconds: float | None = None,
    progress: bool = True,
) -> PeriodicChain:
    """Find both ordered periodic orbits of a rotation number with no guess, as `vptori periodic --rotation` does.

    Parameters
    ----------
    system : System
        A system whose return map has two dimensions.
    rotation : str, Fraction or pair of int
        The rotation number p/q, in turns for each iterate, period of the forcing or return.
    eps : float, optional
        The value of the continued parameter.
    near : mapping, optional
        A guess of the fixed point about which the orbits rotate. Without it they rotate round an angle.
    section : str, optional
        For a steady flow, the variable that is constant on the section.
    max_seconds, progress : optional
        As for `continue_torus`.

    Returns
    -------
    PeriodicChain
        The two orbits, and the flux through the chain.

    Raises
    ------
    InputError
        If the orbits are not found.

    Examples
    --------
    >>> from vptori_cli import load_system
    >>> chain = periodic_chain(load_system("chirikov"), "2/5", eps=0.9)
    >>> [f"{orbit.residue:.6f}" for orbit in chain.orbits], f"{chain.flux:.5e}"
    (['0.164406', '-0.166787'], '2.51408e-04')
    """
    fraction = read_rotation(rotation)
    with monitored("periodic_chain", max_seconds, progress):
        chain = chain_of_rotation(section_map_of("periodic_chain", system, near, eps, section), fraction, bool(near))
    if isinstance(chain, Termination):
        raise InputError(chain.message)
    return chain


def section_map_of(
    caller: str,
    system: System,
    point: Mapping[str, float] | None,
    eps: float | None,
    section: str | None,
    lift: bool = True,
) -> SectionMap:
    """Check the arguments that name a system and a point, and return the return map through that point."""
    problem = survey_problem(caller, system, point, eps)
    check_eps(eps, (), problem.definition)
    return section_map(problem, eps, section, lift=lift)
