"""Transport past breakup: cantori, and the manifolds of hyperbolic orbits."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Real

from vptori_cli.api.periodic import section_map_of
from vptori_cli.api.progress import monitored
from vptori_cli.api.tori import torus_problem
from vptori_cli.core.errors import InputError
from vptori_cli.explore.periodic_orbits import orbit_again
from vptori_cli.explore.remnant import Cantorus, remnant_of
from vptori_cli.explore.tangle import check_has_manifolds, tangle_of
from vptori_cli.fourier.torus import Torus
from vptori_cli.periodic.manifolds.tangle import Tangle
from vptori_cli.periodic.orbit import PeriodicOrbit
from vptori_cli.systems.system import System


def cantorus(
    system: System,
    omega: float | Sequence[float] | Mapping[str, float] | Torus,
    eps: float,
    *,
    start: float | None = None,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Cantorus:
    """Compute what is left of a torus past its breakup, as `vptori cantorus` does.

    Parameters
    ----------
    system : System
        The map or flow.
    omega : float, sequence of float, mapping or Torus
        The rotation vector, a point of the torus or the torus itself, as for `continue_torus`.
    eps : float
        The value of the continued parameter at which the remnant is wanted.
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
    if not (isinstance(system, System) and isinstance(eps, Real) and math.isfinite(eps)):
        raise InputError("cantorus takes a system, a rotation vector, and a finite number for eps")
    with monitored("cantorus", max_seconds, progress):
        return remnant_of(torus_problem("cantorus", system, omega, {"start": start}, None, 1e-12), float(eps))


def manifolds(
    system: System,
    orbit: PeriodicOrbit,
    to: PeriodicOrbit | None = None,
    *,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Tangle:
    """Compute the stable and unstable manifolds of a hyperbolic orbit, as `vptori manifolds` does.

    Parameters
    ----------
    system : System
        A map or a forced flow of two variables, or a magnetic field.
    orbit : PeriodicOrbit
        A hyperbolic orbit from `periodic_orbit` or `periodic_chain`. It gives ε and the free parameters.
    to : PeriodicOrbit, optional
        A second hyperbolic orbit with the same period, for a heteroclinic connection.
    max_seconds, progress : optional
        As for `continue_torus`.

    Returns
    -------
    Tangle
        The curves, and the turnstiles with their areas. Its `reason` says why a branch has no turnstile.

    Examples
    --------
    >>> from vptori_cli import load_system, periodic_orbit
    >>> system = load_system("chirikov")
    >>> tangle = manifolds(system, periodic_orbit(system, {"x": 0.5, "z": 0}, eps=1.5))
    >>> [f"{turnstile.area:.5e}" for turnstile in tangle.turnstiles]
    ['3.64166e-03', '3.64166e-03']
    """
    orbits = [orbit] if to is None else [orbit, to]
    if not (isinstance(system, System) and all(isinstance(each, PeriodicOrbit) for each in orbits)):
        raise InputError("manifolds takes a system, and orbits from periodic_orbit or periodic_chain")
    definition = system.definition
    if any(len(each.points) != system.n or each.parameters != orbit.parameters for each in orbits):
        raise InputError("the orbits must belong to this system, at one value of its parameters")
    eps = orbit.eps if definition.depends_on(definition.continued) else None
    with monitored("manifolds", max_seconds, progress):
        point = definition.named(orbit.points[:, 0]) | {name: orbit.parameters[name] for name in definition.own_free}
        setup = section_map_of("manifolds", system, point, eps, None)
        check_has_manifolds(setup)
        return tangle_of(setup, [orbit_again(setup, each) for each in orbits])
