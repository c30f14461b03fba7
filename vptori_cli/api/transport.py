"""Transport past breakup: cantori, and the manifolds of hyperbolic orbits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from vptori_cli.api.arguments import (
    PointLike,
    SystemLike,
    TorusLike,
    check_number,
    definition_of,
    survey_problem,
    torus_problem,
)
from vptori_cli.api.periodic import problem_near
from vptori_cli.api.progress import monitored
from vptori_cli.core.errors import InputError, NotFoundError
from vptori_cli.core.monitor import announce
from vptori_cli.core.status import Termination
from vptori_cli.runs.spec.orbits import read_period, read_resonance

if TYPE_CHECKING:
    from vptori_cli.api.results.space import SpaceTangle
    from vptori_cli.api.results.transport import Cantorus, Tangle
    from vptori_cli.core.arrays import Array
    from vptori_cli.periodic.orbit import PeriodicOrbit, SolvedOrbit
    from vptori_cli.transport.section import SectionMap


def cantorus(
    system: SystemLike,
    omega: TorusLike | None = None,
    eps: float | None = None,
    *,
    start: float | None = None,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Cantorus:
    """Compute what is left of a torus past its breakup, as `vptori cantorus` does.

    Parameters
    ----------
    system : System, str or path-like
        The map or flow, or the spec that holds it.
    omega : float, sequence of float, mapping or Torus, optional
        As for `continue_torus`. The default is the torus that the spec names.
    eps : float
        The value of the continued parameter at which the remnant is wanted. A spec's `epsilon.stop` is the default.
    start : float, optional
        A value of the continued parameter at which the torus exists, as for `continue_torus`.
    max_seconds, progress : optional
        As for `continue_torus`.

    Returns
    -------
    Cantorus
        The points of the remnant, with its flux, largest gap and Lyapunov exponent. Below breakup the flux is 0. For a
        2-torus of a map, the points are those of one periodic orbit, and there is no flux.

    Examples
    --------
    >>> from vptori_cli import load_system
    >>> remnant = cantorus(load_system("chirikov"), (5**0.5 - 1) / 2, eps=1.2)
    >>> f"{remnant.flux:.5e}", f"{remnant.largest_gap:.5f}"
    ('1.85032e-04', '0.20487')
    """
    problem = torus_problem("cantorus", system, omega, {"start": start})
    check_number("eps", eps, optional=True)
    eps = problem.schedule.stop if eps is None else eps
    if eps is None:
        raise InputError(f"give the value of {problem.definition.continued} at which the remnant is wanted, with --eps")

    from vptori_cli.api.results.transport import Cantorus
    from vptori_cli.transport.remnant import remnant_of

    with monitored("cantorus", max_seconds, progress):
        announce(problem)
        return Cantorus._of(remnant_of(problem, float(eps)), _scene=problem, _variables=problem.definition.variables)


def manifolds(
    system: SystemLike,
    orbit: PeriodicOrbit | PointLike | None = None,
    to: PeriodicOrbit | PointLike | None = None,
    *,
    resonance: Sequence[int] | str | None = None,
    period: int = 1,
    eps: float | None = None,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Tangle | SpaceTangle:
    """Compute the stable and unstable manifolds of a hyperbolic orbit or circle, as `vptori manifolds` does.

    Parameters
    ----------
    system : System, str or path-like
        A map or a forced flow of two or three variables, or a magnetic field.
    orbit : PeriodicOrbit or mapping
        A hyperbolic orbit, which gives ε and the free parameters too, or a guess of one of its points. With a
        resonance, it is an optional point that chooses among several circles.
    to : PeriodicOrbit or mapping, optional
        A second hyperbolic orbit with the same period, given in the same way, for a heteroclinic connection.
    resonance : three int, optional
        In three variables, the integers (k₁, k₂, l) of the resonance whose hyperbolic circle is meant.
    period, eps : optional
        For a guess, as for `periodic_orbit`.
    max_seconds, progress : optional
        As for `continue_torus`.

    Returns
    -------
    Tangle or SpaceTangle
        The manifolds, and the turnstiles with their areas, or in three variables their volumes. Its `reason` says why a
        turnstile is missing.

    Raises
    ------
    NotFoundError
        If there is no orbit near a guess, or no hyperbolic circle.

    Examples
    --------
    >>> from vptori_cli import load_system, periodic_orbit
    >>> system = load_system("chirikov")
    >>> tangle = manifolds(system, periodic_orbit(system, {"x": 0.5, "z": 0}, eps=1.5))
    >>> [f"{turnstile.area:.5e}" for turnstile in tangle.turnstiles]
    ['3.64166e-03', '3.64166e-03']
    """
    if resonance is not None:
        if to is not None or period != 1 or not isinstance(orbit, Mapping | str | None):
            raise InputError("a resonance takes only a point, which chooses among its circles; leave out the rest")
        with monitored("manifolds", max_seconds, progress):
            return _tangle_of_resonance(system, read_resonance(resonance), orbit, eps)
    if orbit is None:
        raise InputError('give a point of a hyperbolic orbit, as in --near "{x: 0.5}", or a resonance of a circle')
    with monitored("manifolds", max_seconds, progress):
        if isinstance(orbit, Mapping | str) and isinstance(to, Mapping | str | None):
            setup, solved, guesses = _orbits_near(system, orbit, to, read_period(period), eps)
        else:
            setup, solved, guesses = _orbits_again(system, [orbit] if to is None else [orbit, to], period, eps)

        from vptori_cli.api.results.space import SpaceTangle
        from vptori_cli.api.results.transport import PeriodicOrbit, Tangle
        from vptori_cli.transport.space_tangle import tangle_of_saddles
        from vptori_cli.transport.tangle import tangle_of

        if setup.return_map.dimension == 3:
            orbits = [PeriodicOrbit._on(setup, each.report) for each in solved]
            return SpaceTangle._on(setup, tangle_of_saddles(setup, solved, guesses), *orbits)
        found = tangle_of(setup, solved)
    first, second = (each and PeriodicOrbit._on(setup, each) for each in (found.orbit, found.target))
    return Tangle._of(found, orbit=first, target=second, _scene=setup, _parameters=setup.user_parameters)


def _tangle_of_resonance(
    system: SystemLike, integers: tuple[int, int, int], near: PointLike | None, eps: float | None
) -> SpaceTangle:
    problem = problem_near("manifolds", system, near, eps)

    from vptori_cli.api.results.space import InvariantCircle, SpaceTangle
    from vptori_cli.tori.circles.resonance import Resonance
    from vptori_cli.transport.section import section_map
    from vptori_cli.transport.space_tangle import tangle_of_resonance

    setup = section_map(problem, eps, lift=False)
    found = tangle_of_resonance(setup, Resonance.of(*integers))
    if isinstance(found, Termination):
        raise NotFoundError(found.message, None, setup.user_parameters)
    return SpaceTangle._on(setup, found[1], circle=InvariantCircle._on(setup, found[0]))


def _orbits_near(
    system: SystemLike, near: PointLike, to: PointLike | None, period: int, eps: float | None
) -> tuple[SectionMap, list[SolvedOrbit], list[Array]]:
    problem = problem_near("manifolds", system, near, eps)
    points = [problem.point] + ([] if to is None else [survey_problem("manifolds", system, to, eps, "--to").point])

    from vptori_cli.transport.section import section_map
    from vptori_cli.transport.tangle import check_has_manifolds, orbits_near, scaled_guess

    check_has_manifolds(problem.definition)
    setup = section_map(problem, eps)
    guesses = [scaled_guess(setup, point) for point in points]
    found = orbits_near(setup, guesses, period)
    if isinstance(found, Termination):
        raise NotFoundError(found.message, None, setup.user_parameters)
    return setup, found, guesses


def _orbits_again(
    system: SystemLike, given: list[object], period: int, eps: float | None
) -> tuple[SectionMap, list[SolvedOrbit], list[Array]]:
    from vptori_cli.periodic.orbit import PeriodicOrbit
    from vptori_cli.transport.periodic_orbits import orbit_again
    from vptori_cli.transport.section import section_map
    from vptori_cli.transport.tangle import check_has_manifolds

    orbits = [each for each in given if isinstance(each, PeriodicOrbit)]
    if len(orbits) < len(given):
        raise InputError("manifolds takes a system, and orbits from periodic_orbit or periodic_chain, or else points")
    first = orbits[0]
    if period not in (1, first.period) or eps not in (None, first.eps):
        raise InputError("the orbit gives the period and eps; leave them out")
    definition = definition_of("manifolds", system)
    if any(len(each.points) != len(definition.variables) or each.parameters != first.parameters for each in orbits):
        raise InputError("the orbits must belong to this system, at one value of its parameters")
    eps = first.eps if definition.depends_on(definition.continued) else None
    point = definition.named(first.points[:, 0]) | {name: first.parameters[name] for name in definition.own_free}
    setup = section_map(problem_near("manifolds", system, point, eps), eps)
    check_has_manifolds(setup.system.definition)
    solved = [orbit_again(setup, each) for each in orbits]
    return setup, solved, [setup.system.to_scaled(each.points[:, 0]) for each in orbits]
