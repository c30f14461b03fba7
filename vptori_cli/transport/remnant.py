"""What is left of a torus past its breakup.

For a torus with one frequency ratio, the remnant is a cantorus (an Aubry–Mather set). It is the limit of the ordered
orbits of least action of the convergents, which approach it exponentially fast in the period. Its flux is the sum over
its families of gaps (see `periodic.gap_families`).

Greene's criterion first decides whether the torus is destroyed. If it is, each orbit of least action is the guess for
the next, until the flux has changed by less than one part in 10⁷ twice in succession and the period is at least 500.
Once is enough for two extremely unstable orbits. The tolerance is widened by twice the error of the flux's own
integral. The sequence ends earlier if an orbit fails, is spoiled by round-off or is too long. The errors of the flux
and the largest gap are the largest of those changes, and that of the Lyapunov exponent is the larger of its last two.
The error of the flux also includes that of its integral.

No such limit is known for a 2-torus of a map. Its remnant is represented by the longest symmetric periodic orbit that
can be continued to the given ε, and nothing is claimed about a flux.

References
----------
R. S. MacKay, J. D. Meiss and I. C. Percival, "Transport in Hamiltonian systems", Physica D 13 (1984), 55–81.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vptori_cli.breakup.greene.convergents import CONVERGENTS, ConvergentOrbit, ConvergentOrbits
from vptori_cli.breakup.greene.criterion import Residue, ResidueOutcome, apply_criterion
from vptori_cli.breakup.residue.approximants import CircleApproximants, SymmetricApproximants
from vptori_cli.core.arrays import Array
from vptori_cli.core.monitor import checkpoint
from vptori_cli.periodic.action import twist_sign
from vptori_cli.periodic.chain import ordered_pair
from vptori_cli.periodic.gap_families import flux_of_path, least_action_path
from vptori_cli.periodic.orbit import user_points
from vptori_cli.periodic.ordering import gap_chords
from vptori_cli.periodic.passage import Passage
from vptori_cli.periodic.return_map import Cycle, ReturnMap
from vptori_cli.periodic.stability import monodromy
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.tori.start.solver import system_of


@dataclass(frozen=True)
class RemnantSettings:
    """The limits on the approximants. Each is described in the comment above it."""

    #: The flux has converged when its last two relative changes are below this number.
    tolerance: float = 1e-7
    #: One such change is enough if both residues exceed this, since a turnstile then does not feel the period.
    decoupled_residue: float = 1e14
    #: The error of the Lyapunov exponent falls only as 1/q², so the orbits go on to at least this period q.
    min_period: int = 500
    #: Near this period, round-off is as large as the flux of a nearly critical circle. The orbits of a circle end with
    #: the first period above 2/3 of this number, and no symmetric orbit is longer than this number.
    max_period: int = 200_000
    #: While the torus exists, the flux is bounded by that of the last orbit up to this period.
    bounding_period: int = 5000
    #: The continuation from the first torus takes at least this many steps.
    continuation_steps: int = 16
    #: The search for the longest symmetric orbit ends after this many successive orbits have not reached the given ε.
    max_failures: int = 6
    #: A symmetric orbit is accepted if its computed points close to within this distance, in scaled variables.
    max_residual: float = 1e-6


REMNANT = RemnantSettings()

_NO_FLUX = "the flux of no ordered periodic orbit could be computed at this ε"


@dataclass(frozen=True)
class GapFamily:
    """One family of the gaps of a cantorus: the flux of its turnstile, its share of the whole, and its largest gap."""

    flux: float
    share: float
    largest_gap: float


@dataclass(frozen=True, eq=False)
class Cantorus:
    """The remnant of a torus at one value of ε, in the user's units. A quantity that is not known is None.

    Attributes
    ----------
    eps, omega
        The value of the continued parameter, and the rotation vector of the torus.
    kind
        "cantorus"; "torus" if the torus still exists; "undecided" if Greene's criterion cannot tell, or no orbit was
        found; or "approximant" for a 2-torus of a map.
    period
        The period of the last periodic orbit.
    points
        The points of that orbit, of shape (n, period). Those of a circle are in their order round it.
    flux, flux_error
        The area that crosses the remnant in each direction in one iterate or period, through all its families of gaps,
        and the estimate of its error. It is weighted by the density. `flux` is 0 if the torus exists, and None if the
        criterion cannot tell. `flux_error` is then the flux of the last orbit, which is an upper bound.
    families
        The `flux`, its `share` and the `largest_gap` of each family of gaps of a cantorus, the largest flux first.
    largest_gap, largest_gap_error
        The length of the largest gap: in the angle if the circle winds round one, and otherwise as a distance.
    lyapunov, lyapunov_error
        The Lyapunov exponent of the remnant, for each iterate of a map or each unit of time of a flow.
    residue
        Greene's residue of the last orbit.
    parameters
        All the parameters of that orbit, including any free parameter.
    reason
        Why this is not a converged cantorus, or None if it is.
    """

    eps: float
    omega: tuple[float, ...]
    kind: str
    period: int | None = None
    points: Array = field(default_factory=lambda: np.empty((0, 0)), repr=False)
    flux: float | None = None
    flux_error: float | None = None
    largest_gap: float | None = None
    largest_gap_error: float | None = None
    lyapunov: float | None = None
    lyapunov_error: float | None = None
    residue: float | None = None
    parameters: Mapping[str, float] = field(default_factory=dict, repr=False)
    reason: str | None = None
    families: tuple[GapFamily, ...] = ()


@dataclass(frozen=True)
class _Measured:
    """The flux, the largest gap and the Lyapunov exponent of one approximant, and the error of that flux."""

    convergent: ConvergentOrbit
    values: Array
    flux_error: float
    families: tuple[GapFamily, ...]


def remnant_of_circle(orbits: ConvergentOrbits, omega: tuple[float, ...], eps: float) -> Cantorus:
    """Compute the remnant of a torus with one frequency ratio, as the module's docstring describes.

    Parameters
    ----------
    orbits
        The periodic orbits that approach the torus.
    omega
        The rotation vector, as the spec gives it.
    eps
        The value of the continued parameter.

    Returns
    -------
    Cantorus
    """
    sound: list[ConvergentOrbit] = []

    def residues() -> Iterator[Residue]:
        for convergent in orbits.at(eps, _longest_step(orbits, eps)):
            checkpoint(f"finding periodic orbits up to period {convergent.residue.period:,}")
            if not convergent.residue.is_spoiled:
                sound.append(convergent)
            yield convergent.residue
            if convergent.residue.is_spoiled or 1.5 * convergent.residue.period > REMNANT.max_period:
                return

    outcome = apply_criterion(eps, residues(), [rotation.period for rotation in orbits.rotations]).outcome
    if not sound:
        return Cantorus(eps, omega, "undecided", reason="no ordered periodic orbit was found at this ε")
    if outcome is ResidueOutcome.EXISTS:
        bounding = [each for each in sound if each.residue.period <= REMNANT.bounding_period][-1:] or sound[:1]
        return _unbroken(bounding[0], omega, exists=True)
    if outcome is not ResidueOutcome.LOST:
        return _unbroken(sound[-1], omega, exists=False)

    measured = []
    for each in _measured_orbits(orbits, sound):
        measured.append(each)
        if _has_converged(measured) and each.convergent.residue.period >= REMNANT.min_period:
            break
    if not measured:
        return Cantorus(eps, omega, "undecided", reason=_NO_FLUX)
    last = measured[-1]
    flux, gap, lyapunov = last.values.tolist()
    flux_change, gap_change, _ = _changes(measured[-_orbits_to_compare(measured) :]).tolist()
    lyapunov_change = float(_changes(measured)[2])
    if len(last.families) > 1:
        # The action, which is quadratic in the gaps, decides only this well where the families lie.
        gap_change += 2 * gap * math.sqrt(last.flux_error / flux)
    period = last.convergent.residue.period
    reason = f"the flux has not converged, because no orbit longer than {period:,} could be computed"
    return Cantorus(
        **_orbit_fields(last.convergent),
        omega=omega,
        kind="cantorus",
        flux=flux,
        flux_error=flux_change + last.flux_error,
        largest_gap=gap,
        largest_gap_error=gap_change,
        lyapunov=lyapunov,
        lyapunov_error=lyapunov_change,
        reason=None if _has_converged(measured) else reason,
        families=last.families,
    )


def _changes(measured: list[_Measured]) -> Array:
    """Return the larger of the last two changes of each quantity, or the quantity itself if there is only one orbit."""
    values = np.array([each.values for each in measured[-3:]])
    return np.asarray(abs(np.diff(values, axis=0)).max(0) if len(values) > 1 else values[0])


def _orbits_to_compare(measured: list[_Measured]) -> int:
    """Return how many of the last orbits must agree in their flux."""
    return 2 if all(abs(each.convergent.orbit.residue) > REMNANT.decoupled_residue for each in measured[-2:]) else 3


def _has_converged(measured: list[_Measured]) -> bool:
    last = measured[-1]
    count = _orbits_to_compare(measured)
    allowed = REMNANT.tolerance * last.values[0] + 2 * last.flux_error
    return bool(len(measured) >= count and _changes(measured[-count:])[0] <= allowed)


def _longest_step(orbits: ConvergentOrbits, eps: float) -> float:
    return abs(eps - orbits.torus.eps) / REMNANT.continuation_steps


def _measured_orbits(orbits: ConvergentOrbits, sound: list[ConvergentOrbit]) -> Iterator[_Measured]:
    """Yield the orbit of least action of each convergent, from the first orbit that Greene's criterion used."""
    known = sound[0]
    beside_torus = orbits.from_torus(known.orbit.rotation, orbits.torus.eps)
    assert beside_torus
    twist = twist_sign(beside_torus.return_map, beside_torus.orbit.pinned)
    failures = 0
    spare = {each.residue.period: each for each in sound}
    for rotation in orbits.rotations[orbits.rotations.index(known.orbit.rotation) :]:
        if rotation.period > orbits.max_period:
            return
        checkpoint(f"finding periodic orbits up to period {rotation.period:,}")
        found = known if rotation is known.orbit.rotation else orbits.following(known, rotation)
        found = found or spare.get(rotation.period)
        if not found and rotation.period <= CONVERGENTS.max_retried_period:
            found = orbits.from_torus(rotation, known.eps, _longest_step(orbits, known.eps))
        if not found:
            return
        orbit, cycle, passages = least_action_path(found.return_map, found.orbit, twist)
        known = replace(found, orbit=orbit)
        if passages:
            yield _measure(known, cycle, passages)
        failures = 0 if passages else failures + (rotation.period > REMNANT.min_period)
        if failures == CONVERGENTS.max_failures or (not passages and known.residue.is_spoiled):
            return
        if 1.5 * rotation.period > REMNANT.max_period:
            return


def _measure(convergent: ConvergentOrbit, cycle: Cycle, passages: list[Passage]) -> _Measured:
    return_map = convergent.return_map
    system = return_map.system
    orbit = convergent.orbit
    rotation = orbit.rotation
    chords = gap_chords(return_map, cycle, rotation)
    if rotation.winding is not None:
        chords = chords * (rotation.winding[:, None] != 0)
    elif cycle.charts is not None:
        chords = np.einsum("qnr,rq->nq", cycle.charts[:, :, :2], return_map.coordinates(cycle, chords))
    gaps = np.linalg.norm(system.to_user(chords), axis=0)
    size = abs(orbit.residue)
    if size < math.inf:
        log_multiplier = 2 * math.asinh(math.sqrt(size))
    else:
        product, log_factor = monodromy(return_map.linearize(cycle).jacobians)
        log_multiplier = math.log(abs(np.trace(product))) + log_factor
    time = cycle.durations.sum() * (system.time_unit if system.is_flow else system.chain.period)
    flux, flux_error = flux_of_path(passages)
    families = [GapFamily(passage.rise, passage.rise / flux, float(gaps[passage.site])) for passage in passages]
    return _Measured(
        convergent=convergent,
        values=np.array([flux, gaps.max(), log_multiplier / time]),
        flux_error=flux_error,
        families=tuple(sorted(families, key=lambda family: -family.flux)),
    )


def _orbit_fields(convergent: ConvergentOrbit) -> dict[str, Any]:
    return_map = convergent.return_map
    system = return_map.system
    orbit = convergent.orbit
    return {
        "eps": convergent.eps,
        "period": orbit.rotation.period,
        "points": user_points(return_map, orbit.pinned.cycle.points[:, orbit.rotation.by_phase]),
        "residue": orbit.residue,
        "parameters": system.units.to_user_parameters(system.definition, return_map.parameters),
    }


def _unbroken(last: ConvergentOrbit, omega: tuple[float, ...], exists: bool) -> Cantorus:
    """Return the result where no loss of the torus was seen. The flux of the last orbit bounds that of the limit."""
    pair = ordered_pair(last.return_map, last.orbit)
    if pair is None:
        return Cantorus(last.eps, omega, "undecided", reason=_NO_FLUX)
    period = last.residue.period
    if exists:
        reason = "the torus exists at this ε, because the residues decay, so no flux crosses it"
    else:
        reason = f"up to the period {period:,}, the residues do not show whether the torus exists at this ε"
    return Cantorus(
        **_orbit_fields(replace(last, orbit=pair.minimizing)),
        omega=omega,
        kind="torus" if exists else "undecided",
        flux=0.0 if exists else None,
        flux_error=sum(pair.whole_flux),
        largest_gap=0.0 if exists else None,
        lyapunov=0.0 if exists else None,
        reason=reason,
    )


def remnant_of_2_torus(approximants: SymmetricApproximants, eps: float) -> Cantorus:
    """Return the longest symmetric approximant of a 2-torus that can be continued to `eps`.

    Parameters
    ----------
    approximants
        The symmetric periodic orbits that approach the torus.
    eps
        The value of the continued parameter.

    Returns
    -------
    Cantorus
        It has no flux, no gap and no Lyapunov exponent.
    """
    system = approximants.system
    result = Cantorus(eps, approximants.omega, "undecided", reason="no symmetric periodic orbit reaches this ε")
    failures = 0
    for family in approximants.families:
        checkpoint(f"finding periodic orbits up to period {family.vector[-1]:,}")
        orbit = approximants.orbit_at(family, eps)
        failures += 1
        if orbit:
            parameters = system.definition.parameter_values(eps, orbit.unknowns[1:])
            points = family.points(orbit)
            # The points come from one start, so those of a very unstable orbit drift away from it.
            if abs(system.wrap_angles(system(points[:, -1], parameters) - points[:, 0])).max() < REMNANT.max_residual:
                failures = 0
                result = Cantorus(
                    eps=eps,
                    omega=approximants.omega,
                    kind="approximant",
                    period=orbit.period,
                    points=user_points(ReturnMap(system, parameters), points),
                    residue=orbit.residue,
                    parameters=system.units.to_user_parameters(system.definition, parameters),
                    reason=f"this is the symmetric periodic orbit of period {orbit.period:,} that approximates the "
                    "torus, and not a limit; no flux is defined for the remnant of a 2-torus",
                )
        if failures == REMNANT.max_failures:
            break
    return result


def remnant_of(problem: Problem, eps: float) -> Cantorus:
    """Compute the remnant of a problem's torus at `eps`, by the method that suits its dimension."""
    if system_of(problem.definition).frequency_ratio_count == 1:
        approximants = CircleApproximants(problem, REMNANT.max_period)
        return remnant_of_circle(approximants.orbits, approximants.omega, eps)
    return remnant_of_2_torus(SymmetricApproximants(problem, REMNANT.max_period), eps)
