"""`edge`: given a segment from A to B, find the invariant torus nearest to B that separates A from B.

A should lie in a confined region, and B outside it. Orbits from the segment propose tori, and the parameterization
method verifies them (see `barrier_search.py`). This module prepares the segment and reports the result.

1. If only the first eighth of the segment, or less, has orbits that do not escape, B is moved in to the first escaping
   orbit after these, up to 8 times.
2. With a conserved quantity, A and B are moved inwards to the first and the last of 64 equally spaced points that can
   be put on the level set. The interval beyond B is then subdivided once more.
3. If the system names too few free parameters, some of its fixed parameters serve as free ones (see
   `systems.freeing`).
"""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from vptori_cli.core.errors import InputError
from vptori_cli.core.monitor import keeping
from vptori_cli.orbits.birkhoff.kinds import Kind
from vptori_cli.orbits.integrate.control import usual_step_error
from vptori_cli.orbits.integrate.driver import Orbits, follow
from vptori_cli.orbits.integrate.methods import FixedRungeKutta
from vptori_cli.orbits.integrate.time_step import time_step
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.systems.define import with_values
from vptori_cli.systems.freeing import free_parameter_choices
from vptori_cli.systems.reduction import CODIMENSION, TRANSPORT_ADVICE, check_free_count, check_torus_dimension
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.start.orbit_fits import describe_resonance
from vptori_cli.tori.start.orbits import OrbitSetup, prepare_orbits
from vptori_cli.tori.start.parameters import orbit_parameters
from vptori_cli.tori.start.solver import check_fits, system_of
from vptori_cli.transport.barrier_search import EDGE, Barrier, BarrierSearch
from vptori_cli.transport.segment import Segment, check_ends

log = logging.getLogger(__name__)

# The segment is prepared with the orbits of these positions.
_POSITIONS = np.linspace(0, 1, 64)
# It is shortened, at most so many times, while its orbits escape beyond this fraction of it.
_MAX_SHORTENINGS = 8
_MIN_CONFINED_FRACTION = 1 / 8
# The steps of the orbits that show this, for a cheap system and for a costly one.
_SHORTENING_STEPS = (1024, 64)
# Orbits near B may well escape, so only this first fraction of the segment sets the scales and the time step.
_SCALING_FRACTION = 0.6


@dataclass(frozen=True)
class Edge:
    """The last barrier along a segment, in the user's variables. Without one, `reason` and `parameters` are set.

    Attributes
    ----------
    torus
        The verified torus nearest to the second end of the segment that separates the two ends.
    point
        The point at which the torus crosses the segment, by the names of the variables.
    omega
        The rotation vector of the torus.
    volume
        The volume that the torus encloses.
    beyond
        The nearest initial condition beyond the torus whose orbit was seen to leave, or None if no orbit left.
    beyond_time
        The iterate or time at which this orbit left.
    gap
        An estimate of the volume between the torus and `beyond`, as a fraction of `volume`. If no orbit left, it
        reaches to the end of the segment.
    residual
        The RMS invariance error of the torus.
    reason
        Why there is no torus, why another barrier may lie further out, or that the torus bounds an island or a tube.
    parameters
        The value of every parameter.
    problem
        The problem whose run holds just this torus, so that the torus can be saved as a run.

    Examples
    --------
    At ε = 0.3, every orbit of Chirikov's map on this segment is confined, so the last barrier passes through its end.

    >>> from vptori_cli import edge, load_system
    >>> found = edge(load_system("chirikov"), {"z": (0.3, 0.39)}, eps=0.3)
    >>> round(found.point["z"], 4), found.beyond
    (0.39, None)
    """

    torus: Torus | None = field(default=None, repr=False)
    point: dict[str, float] | None = None
    omega: tuple[float, ...] | None = None
    volume: float | None = None
    beyond: dict[str, float] | None = None
    residual: float | None = None
    reason: str | None = None
    beyond_time: float | None = None
    problem: Problem | None = field(default=None, repr=False, compare=False)
    parameters: Mapping[str, float] = field(default_factory=dict, repr=False)
    gap: float | None = None


def find_edge(problem: Problem, ends: Mapping[str, Sequence[float]], eps: float | None) -> Edge:
    """Find the last barrier along a segment, by the algorithm in the module's docstring.

    Parameters
    ----------
    problem
        The system, the values of the variables that do not vary, and the settings of the solver.
    ends
        The values at A and at B of each variable that varies along the segment.
    eps
        The value of the continued parameter, or None for the initial value of the problem.

    Returns
    -------
    Edge
        If the search is interrupted or runs out of time, the exception has the `Edge` of the best barrier so far as its
        attribute `partial`.
    """
    check_ends(problem, ends)
    with problem.locating():
        check_torus_dimension(problem.definition)
    parameters = orbit_parameters(problem, eps)
    if problem.definition.own_free:
        # A saved run must hold these values, since its point does not name a torus without them.
        free_values = {name: parameters[name] for name in problem.definition.own_free}
        problem = replace(problem, definition=with_values(problem.definition, free_values))
    segment = _shortened(Segment(problem, ends, parameters))
    setup = _prepare(segment)
    problem = replace(problem, definition=replace(problem.definition, angles=setup.system.definition.angles))
    segment = replace(segment, problem=problem)  # A map of the torus has been lifted to the cylinder.
    if setup.degrees_of_freedom:
        raise InputError(
            f"this system is symplectic, so its tori have {setup.degrees_of_freedom} dimensions and orbits can pass "
            f"round them; {CODIMENSION}; {TRANSPORT_ADVICE}"
        )
    check_fits(problem)
    first_result = None
    for definition in free_parameter_choices(problem.definition, parameters):
        if definition is not problem.definition:
            freed = replace(problem, definition=definition)
            segment = Segment(freed, segment.ends, orbit_parameters(freed, eps))
            setup = _prepare(segment)
        search = BarrierSearch(segment, setup, *_ends_on_level(segment, setup))
        result = _run(search, parameters)
        if result.torus or not search.unverified:
            return result
        first_result = first_result or result
    if first_result is None:
        with problem.locating():
            check_free_count(problem.definition)  # The system has no parameter that could serve.
    assert first_result
    return first_result


def _prepare(segment: Segment) -> OrbitSetup:
    """Choose the scales and the time step from equally spaced orbits of a segment."""
    user_parameters = system_of(segment.problem.definition).parameter_columns(segment.parameters, len(_POSITIONS))
    user_starts = segment.straight_points(_POSITIONS)
    return prepare_orbits(segment.problem, user_starts, user_parameters, segment.ends, _SCALING_FRACTION)


def _shortened(segment: Segment) -> Segment:
    """Move B inwards while nearly all the orbits escape, so that the samples suit the confined region."""
    system = system_of(segment.problem.definition)
    parameters = system.parameter_columns(segment.parameters, len(_POSITIONS))
    steps = system.budget.amount(*_SHORTENING_STEPS)
    shortened = segment
    for _ in range(_MAX_SHORTENINGS):
        starts = shortened.points(_POSITIONS)
        is_on_level = np.asarray(np.isfinite(starts).all(0))
        if not is_on_level[0]:
            break
        # The first orbits set the time step, because the others may blow up too fast for any step.
        with segment.problem.locating():
            dt = time_step(system, parameters[:, :2], starts[:, :2], usual_step_error(system)) if is_on_level[1] else 0
        orbits = Orbits.start(system, parameters, starts, dt)
        follow(orbits, steps if dt else 0, method=FixedRungeKutta())
        confined = np.flatnonzero(~orbits.is_far)
        if not len(confined):
            break
        if _POSITIONS[confined[-1]] >= _MIN_CONFINED_FRACTION:
            return shortened
        shortened = shortened.up_to(_POSITIONS[confined[-1] + 1])
    return segment


def _ends_on_level(segment: Segment, setup: OrbitSetup) -> tuple[float, float]:
    """Return the first and the last position that can be put on the level set."""
    first, last = _POSITIONS[setup.places[[0, -1]]].tolist()
    if last < 1:
        last = float(segment.on_level_set(last + _POSITIONS * _POSITIONS[1]).max())
    if len(setup.places) < len(_POSITIONS):
        log.info("only the part from %s to %s lies on the level", segment.describe(first), segment.describe(last))
    return first, last


def _run(search: BarrierSearch, parameters: Mapping[str, float]) -> Edge:
    """Make a search. Each result is written out at once, since nothing can be computed after a time limit."""
    so_far = None
    with keeping(lambda _: so_far):
        for _ in search.run():
            so_far = _result(search, parameters, is_finished=False)
        return _result(search, parameters, is_finished=True)


def _result(search: BarrierSearch, parameters: Mapping[str, float], is_finished: bool) -> Edge:
    best = search.best
    if best is None:
        return Edge(reason=_why_no_barrier(search), parameters=parameters)
    problem = search.segment.problem
    definition = problem.definition
    point = definition.named(best.point)
    schedule = replace(problem.schedule, start=best.torus.eps, stop=best.torus.eps, include=(), step=None)
    problem = replace(problem, schedule=schedule, tolerance=best.tolerance, width=None)
    inner, outer = search.gap
    gap = None if best.growth is None else best.growth * (outer - inner)
    remarks = [*_remarks_on_torus(search, best), *_remarks_on_gap(search, gap, is_finished)]
    return Edge(
        torus=best.torus,
        point=point,
        omega=definition.to_spec_omega(best.torus.omega.tolist()),
        volume=best.volume,
        beyond=definition.named(search.beyond.point) if search.beyond else None,
        beyond_time=search.beyond.time if search.beyond else None,
        gap=gap,
        residual=best.residual,
        reason="; ".join(remarks) or None,
        problem=replace(problem, through=tuple(point.values()), guess=best.torus),
        parameters=parameters,
    )


def _remarks_on_torus(search: BarrierSearch, best: Barrier) -> list[str]:
    remarks = []
    system = search.setup.system
    if best.found.kind[0] == Kind.ISLAND:
        remarks.append(f"this barrier is not rotational, but lies in {describe_resonance(system, best.found)}")
    if best.tolerance > search.segment.problem.tolerance:
        remarks.append(f"this torus lacks twist or smoothness, so it is verified only to {best.tolerance:g}")
    return remarks


def _remarks_on_gap(search: BarrierSearch, gap: float | None, is_finished: bool) -> list[str]:
    """Say why another barrier may lie further out."""
    inner, outer = search.gap
    if inner == search.last:
        return ["the segment ends on a torus, so the last torus may lie further on, or the other way"]
    remarks = []
    size = f"is {outer - inner:.1%} of the segment" if gap is None else f"is worth about {gap:.1%} of the volume"
    is_wide = (outer - inner if gap is None else gap) > EDGE.max_gap
    if not is_finished:
        remarks.append(f"the search was stopped while the gap past this torus {size.replace('is', 'was', 1)}")
    elif is_wide:
        count = len(search.in_gap())
        ending = f"no further barrier was found among the {count} orbits that were tried in it"
        if not search.is_exhausted:
            ending = f"the search has used up its budget, with {count} orbits in it"
        undecided = f" ({search.undecided_count()} undecided)" if search.undecided_count() else ""
        remarks.append(f"the gap past this torus {size}, and {ending}{undecided}")
    if is_finished and not search.beyond:
        remarks.append("no orbit beyond this torus was seen to leave, so there may be another barrier further out")
    in_gap = [position for position in search.unverified if inner < position <= outer]
    if in_gap and is_wide:
        remarks.append(_unverified_up_to(search, max(in_gap)))
    return remarks


def _why_no_barrier(search: BarrierSearch) -> str:
    if search.unverified:
        # The candidate nearest to A is probably the smoothest, so the cause of its failure is the most informative.
        cause = search.unverified[min(search.unverified)].message
        return f"{_unverified_up_to(search, max(search.unverified))}: {cause}"
    if search.flux:
        return f"no barrier was found: {search.flux}"
    return (
        "no barrier was found: no orbit fills a torus that separates the ends of the segment; "
        "a segment should begin inside the confined region and end outside it"
    )


def _unverified_up_to(search: BarrierSearch, position: float) -> str:
    return f"orbits seem to fill tori as far as {search.segment.describe(position)}, but these tori were not verified"
