"""Periodic orbits."""

from __future__ import annotations

from fractions import Fraction
from typing import TYPE_CHECKING

from vptori_cli.api.arguments import PointLike, SystemLike, survey_problem
from vptori_cli.api.progress import monitored
from vptori_cli.core.errors import InputError, NotFoundError
from vptori_cli.core.monitor import announce
from vptori_cli.core.status import Termination
from vptori_cli.runs.spec.orbits import read_period, read_rotation
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.runs.spec.ranges import check_eps

if TYPE_CHECKING:
    from vptori_cli.api.results.transport import PeriodicChain, PeriodicOrbit


def periodic_orbit(
    system: SystemLike,
    near: PointLike,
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
    system : System, str or path-like
        The map or flow, or the spec that holds it.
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
    NotFoundError
        If Newton's method fails, or converges to an orbit with a shorter period, which is then its `partial`.

    Examples
    --------
    >>> from vptori_cli import load_system
    >>> orbit = periodic_orbit(load_system("chirikov"), {"x": 0.3, "z": 0.6}, period=2, eps=1.5)
    >>> orbit.stability, f"{orbit.multipliers[0].real:.6f}"
    ('hyperbolic', '4.091763')
    """
    period = read_period(period)
    if near is None or near == {}:
        raise InputError("periodic_orbit takes a system, then a point that maps names to values, as in {'x': 0.2}")
    problem = problem_near("periodic_orbit", system, near, eps)

    from vptori_cli.api.results.transport import PeriodicOrbit
    from vptori_cli.transport.periodic_orbits import orbit_near, shorter_period_message
    from vptori_cli.transport.section import section_map

    with monitored("periodic_orbit", max_seconds, progress):
        setup = section_map(problem, eps, section, lift=False)
        found = orbit_near(setup, period)
    if isinstance(found, Termination):
        raise NotFoundError(found.message, None, setup.user_parameters)
    orbit = PeriodicOrbit._on(setup, found.report)
    if orbit.period < period:
        raise NotFoundError(shorter_period_message(orbit, period), orbit, setup.user_parameters)
    return orbit


def periodic_chain(
    system: SystemLike,
    rotation: str | Fraction | tuple[int, int],
    eps: float | None = None,
    near: PointLike | None = None,
    *,
    section: str | None = None,
    max_seconds: float | None = None,
    progress: bool = True,
) -> PeriodicChain:
    """Find both ordered periodic orbits of a rotation number with no guess, as `vptori periodic --rotation` does.

    Parameters
    ----------
    system : System, str or path-like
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
    NotFoundError
        If the orbits are not found.

    Examples
    --------
    >>> from vptori_cli import load_system
    >>> chain = periodic_chain(load_system("chirikov"), "2/5", eps=0.9)
    >>> [f"{orbit.residue:.6f}" for orbit in chain.orbits], f"{chain.flux:.5e}"
    (['0.164406', '-0.166787'], '2.51408e-04')
    """
    fraction = read_rotation(rotation)
    problem = problem_near("periodic_chain", system, near, eps)

    from vptori_cli.api.results.transport import PeriodicChain, PeriodicOrbit
    from vptori_cli.transport.periodic_orbits import chain_of_rotation
    from vptori_cli.transport.section import section_map

    with monitored("periodic_chain", max_seconds, progress):
        setup = section_map(problem, eps, section)
        chain = chain_of_rotation(setup, fraction, bool(near))
    if isinstance(chain, Termination):
        raise NotFoundError(chain.message, None, setup.user_parameters)
    return PeriodicChain._of(chain, orbits=tuple(PeriodicOrbit._on(setup, each) for each in chain.orbits), _scene=setup)


def problem_near(caller: str, system: SystemLike, point: PointLike | None, eps: float | None) -> Problem:
    """Check the arguments that name a system and a guess of a point."""
    problem = survey_problem(caller, system, point, eps)
    check_eps(eps, (), problem.definition)
    announce(problem)
    return problem
