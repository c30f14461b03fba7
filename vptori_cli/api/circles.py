"""Invariant circles of three-dimensional maps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from vptori_cli.api.arguments import PointLike, SystemLike
from vptori_cli.api.periodic import problem_near
from vptori_cli.api.progress import monitored
from vptori_cli.core.errors import InputError, NotFoundError
from vptori_cli.core.status import Termination
from vptori_cli.runs.spec.orbits import read_resonance

if TYPE_CHECKING:
    from vptori_cli.api.results.space import InvariantCircles


def invariant_circles(
    system: SystemLike,
    resonance: Sequence[int] | str | None = None,
    near: PointLike | None = None,
    eps: float | None = None,
    *,
    max_seconds: float | None = None,
    progress: bool = True,
) -> InvariantCircles:
    """Find both invariant circles of a resonance, or the core of a tube, as `vptori circle` does.

    Parameters
    ----------
    system : System, str or path-like
        A map or a forced flow of three variables, or the spec that holds it.
    resonance : three int, optional
        The integers (k₁, k₂, l) of the resonance k·ω = l, where ω is in turns for each iterate or period.
    near : mapping, optional
        With a resonance, a point that chooses among several circles. It may give the action alone. With no resonance,
        a point in the tube or vortex ring whose core is wanted.
    eps : float, optional
        The value of the continued parameter.
    max_seconds, progress : optional
        As for `continue_torus`.

    Returns
    -------
    InvariantCircles
        A sequence of circles, with the core first.

    Raises
    ------
    NotFoundError
        If a circle is not found. The message says what was found instead, and `partial` holds the other circle, if any.

    Examples
    --------
    >>> core, other = invariant_circles("standard-vp", (1, 0, 1), {"z": 0.38, "delta": 0.1}, eps=0.002)
    >>> f"{core.rotation:.9f}", f"{core.normal_rotation:.9f}", f"{other.lyapunov:.9f}"
    ('0.191796068', '0.017895727', '0.112325872')
    """
    integers = None if resonance is None else read_resonance(resonance)
    if not (integers or near):
        raise InputError('give a resonance, as in --resonance 1,0,1, or a point in a tube, as in --near "{y: 0.1}"')
    problem = problem_near("invariant_circles", system, near, eps)

    from vptori_cli.api.results.space import InvariantCircles
    from vptori_cli.tori.circles.resonance import Resonance
    from vptori_cli.transport.circles import circles_of_resonance, core_through
    from vptori_cli.transport.section import section_map

    with monitored("invariant_circles", max_seconds, progress):
        setup = section_map(problem, eps, lift=False)
        found = circles_of_resonance(setup, Resonance.of(*integers)) if integers else [core_through(setup)]
    circles = InvariantCircles._on(setup, [each for each in found if not isinstance(each, Termination)])
    if reasons := [each.message for each in found if isinstance(each, Termination)]:
        raise NotFoundError("; and ".join(reasons), circles, setup.user_parameters)
    return circles
