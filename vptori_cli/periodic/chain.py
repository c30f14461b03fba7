"""Both ordered orbits of a rotation number, and the flux through their chain.

A pinned orbit (see `pinned`) is moved across the largest gap of the hyperbolic orbit, from s = 0 to s = 1. Its first
and last points trace two curves, which cross at the periodic orbits. The two lobes between the curves are the
turnstile: the points of one lobe cross the chain upwards in the next iterate, and those of the other cross it
downwards.

The action of the pinned orbit, up to a constant, is the signed area between the two curves,

    W(s) = sign(b) ∫₀ˢ ds′ ∫ ρ dη,    where η runs along the line s′ from the first point to the last,

and ρ is the invariant area per unit of s and η. The minimizing orbit is at the minimum of W and the minimax orbit at
its maximum. The flux is their difference ΔW. No generating function is needed. See MacKay, Meiss and Percival, Physica
D 13, 55 (1984).

The gap is sampled on 12 lines to locate the two extrema, and adaptive quadrature then gives ΔW to a requested relative
accuracy of 10⁻⁸. If the jump varies by less than 10 times its own error, the flux is reported as 0 and its error
estimate is an upper bound. If W has several maxima in the gap, the chain has several pairs of orbits, and the whole
flux is the sum of the rises of W.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import quad
from scipy.interpolate import CubicHermiteSpline

from vptori_cli.core.arrays import Array
from vptori_cli.periodic.minimizing import OrderedOrbit, refined_at_zero, repeat_newton_steps, slide, slide_to_zero
from vptori_cli.periodic.pinned import PinnedOrbit, pin_at_largest_gap, solve_pinned
from vptori_cli.periodic.return_map import ReturnMap

# The number of lines on which the gap is sampled. It finds every zero of the first few harmonics of the jump.
SAMPLE_COUNT = 12
# The longest step from a sample to the zero beside it. A longer step can reach an orbit of another chain.
_STEP = 0.5 / SAMPLE_COUNT
# The nodes and weights of the Gauss rule along a line.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
# The relative accuracy that is asked of the integral over s, and the largest number of its subintervals.
_FLUX_ACCURACY = 1e-8
_MAX_SUBINTERVALS = 12
# The jump counts as resolved if it varies by this many times its round-off.
RESOLVED = 10


class LostOrbitError(Exception):
    """Newton's method failed for a pinned orbit."""


@dataclass(frozen=True)
class OrderedPair:
    """The two ordered orbits of a rotation number.

    Attributes
    ----------
    minimizing, minimax
        The hyperbolic orbit and its partner, which is elliptic, or hyperbolic with reflection if R > 1.
    flux, flux_error
        The difference in action of the two orbits, in the user's units, and its error estimate.
    whole_flux
        The area that crosses the chain in each direction in one return, through all its pairs of orbits, and its error.
    """

    minimizing: OrderedOrbit
    minimax: OrderedOrbit
    flux: float
    flux_error: float
    whole_flux: tuple[float, float]


def ordered_pair(return_map: ReturnMap, known: OrderedOrbit, with_flux: bool = True) -> OrderedPair | None:
    """Find the minimizing and the minimax orbit, and the flux between them.

    Parameters
    ----------
    return_map
        A system with two coordinates.
    known
        A hyperbolic ordered orbit. If the action has several minima, the result may have a lower one.
    with_flux
        If False, the flux is left out and is NaN.

    Returns
    -------
    OrderedPair or None
        None if the pinned orbit cannot be followed across the gap.
    """
    first = solve_pinned(return_map, pin_at_largest_gap(return_map, known.pinned.cycle, known.rotation), 0.0)
    if first is None:
        return None
    family = _PinnedFamily(return_map, [first])
    try:
        samples = [family.at(s) for s in (np.arange(SAMPLE_COUNT) + 0.5) / SAMPLE_COUNT]
        jumps = np.array([sample.action_slope for sample in samples])
        noise = jump_noise(return_map, first)
        if np.ptp(jumps) < RESOLVED * noise:
            return _unresolved_pair(family, known, samples, noise)
        # The action after each sample. The extremum that it shows lies between that sample and the next.
        actions = np.cumsum([family.action_slope(sample.s) for sample in samples])
        lowest = samples[int(actions.argmin())] if actions.argmin() < len(samples) - 1 else first
        # With several wells the family need not close, and its action may still be rising at the end of the gap.
        is_before_top = (jumps > 0) & (np.roll(jumps, -1) <= 0)
        highest = samples[int(np.where(is_before_top | ~is_before_top.any(), actions, -np.inf).argmax())]
        minimizing = _orbit_near(return_map, known, lowest, is_minimum=True)
        minimax = _orbit_near(return_map, known, highest, is_minimum=False)
        if not with_flux:
            return OrderedPair(minimizing, minimax, math.nan, math.nan, (math.nan, math.nan))
        noise_area = noise * first.lines.length * family.mean_density(first)
        rise = family.rise(minimizing.pinned, minimax.pinned, noise_area)
    except LostOrbitError:
        return None
    return OrderedPair(minimizing, minimax, *rise, _sum_of_rises(family, samples, noise, noise_area) or rise)


def _sum_of_rises(
    family: _PinnedFamily, samples: list[PinnedOrbit], noise: float, noise_area: float
) -> tuple[float, float] | None:
    """Return the sum of the rises of W across the gap and its error, or None if the samples show only one rise."""
    clear = [sample for sample in _with_shallow_wells(family, samples) if abs(sample.jump) > noise]
    is_rising = np.array([sample.action_slope > 0 for sample in clear], bool)
    (firsts,) = np.nonzero(is_rising & ~np.roll(is_rising, 1))
    (lasts,) = np.nonzero(is_rising & ~np.roll(is_rising, -1))
    if len(firsts) < 2:
        return None
    starts = [clear[index].s for index in firsts]
    if lasts[0] < firsts[0]:  # The first rise begins in the gap before.
        starts = [starts[-1] - 1, *starts[:-1]]
    total = np.zeros(2)
    try:
        for start, last in zip(starts, lasts, strict=True):
            foot = slide_to_zero(family.return_map, family.at(start), is_minimum=True, max_step=_STEP)
            top = slide_to_zero(family.return_map, clear[last], is_minimum=False, max_step=_STEP)
            if not (foot and top):
                raise LostOrbitError
            foot, top = (repeat_newton_steps(family.return_map, each, to_zero=True)[0] for each in (foot, top))
            total += family.rise(foot, top, noise_area)
    except LostOrbitError:  # Only the samples are left, and their sum is rough.
        flux = sum(max(family.action_slope(sample.s), 0) for sample in samples) / SAMPLE_COUNT
        return flux, flux / 2
    return float(total[0]), float(total[1])


def _with_shallow_wells(family: _PinnedFamily, samples: list[PinnedOrbit]) -> list[PinnedOrbit]:
    """Add a sample wherever a cubic shows that the jump turns back from zero, since it may change sign twice there."""
    nodes = [*samples, replace(samples[0], s=samples[0].s + 1)]
    slopes = [node.slope * float(node.lines.spacing(node.height)) for node in nodes]
    jump = CubicHermiteSpline([node.s for node in nodes], [node.jump for node in nodes], slopes)
    extra = []
    for s in jump.derivative().roots(extrapolate=False):
        after = int(np.searchsorted(jump.x, s))
        if all((jump(s) - node.jump) * node.jump < 0 for node in (nodes[after - 1], nodes[after])):
            with suppress(LostOrbitError):
                extra.append(family.at(s))
    return sorted(samples + extra, key=lambda sample: sample.s)


@dataclass
class _PinnedFamily:
    """The pinned orbits across one gap. Each new one starts from the nearest that is known."""

    return_map: ReturnMap
    known: list[PinnedOrbit]

    def at(self, s: float) -> PinnedOrbit:
        orbit = slide(self.return_map, min(self.known, key=lambda orbit: abs(orbit.s - s)), float(s))
        if orbit is None:
            raise LostOrbitError
        if len(self.known) <= SAMPLE_COUNT:
            self.known.append(orbit)
        return orbit

    def rise(self, foot: PinnedOrbit, top: PinnedOrbit, noise_area: float) -> tuple[float, float]:
        """Return the difference in action between two periodic orbits, and its error."""
        settings = {"epsabs": noise_area, "epsrel": _FLUX_ACCURACY, "limit": _MAX_SUBINTERVALS, "full_output": True}
        difference, error, *_ = quad(self.action_slope, foot.s, top.s, **settings)
        return abs(difference), error + noise_area

    def action_slope(self, s: float) -> float:
        """Return dW/ds."""
        orbit = self.at(s)
        heights = orbit.height + orbit.jump * (_NODES + 1) / 2
        return orbit.action_slope * self.mean_density(orbit, orbit.lines.spacing(heights))

    def mean_density(self, orbit: PinnedOrbit, weights: Array | float = 1.0) -> float:
        """Return the mean of the area density, times the weights, between the two ends of a pinned orbit."""
        direction = self.return_map.axes_at(orbit.cycle, 0) @ orbit.lines.at(orbit.s).direction
        points = orbit.cycle.points[:, :1] + direction[:, None] * orbit.jump * (_NODES + 1) / 2
        chart = None
        if orbit.cycle.charts is not None:
            chart = orbit.cycle.charts[0]
            points = self.return_map.onto_level(points, np.repeat(chart[None], len(_NODES), 0))
        return float((self.return_map.area_density(points, chart) * weights) @ _WEIGHTS / 2)


def jump_noise(return_map: ReturnMap, orbit: PinnedOrbit) -> float:
    """Estimate the error of the jump: the change in one more solution, with a shorter time step, plus round-off."""
    again = solve_pinned(return_map.refined(), orbit, orbit.s)
    if again is None:
        raise LostOrbitError
    return 2 * abs(again.jump - orbit.jump) + math.ulp(orbit.cycle.size) * math.sqrt(math.sqrt(orbit.cycle.period)) / 2


def _orbit_near(return_map: ReturnMap, known: OrderedOrbit, start: PinnedOrbit, is_minimum: bool) -> OrderedOrbit:
    orbit = refined_at_zero(return_map, start, known.rotation, is_minimum, _STEP)
    if orbit is None:
        raise LostOrbitError
    return orbit


def _unresolved_pair(
    family: _PinnedFamily, known: OrderedOrbit, samples: list[PinnedOrbit], noise: float
) -> OrderedPair:
    """Return a pair for a chain so thin that every pinned orbit closes to round-off.

    J′ is more accurate than J, so the minimizing orbit is taken at the sample where R(s) is least. The minimax orbit is
    taken half a gap away, where R(s) is greatest if it has one period in the gap.
    """
    first = min(samples, key=lambda sample: sample.residue)
    second = max((sample for sample in samples if sample is not first), key=lambda sample: sample.residue)
    orbits = []
    for sample in (first, second):
        pinned, error = repeat_newton_steps(family.return_map, sample, to_zero=False)
        error += abs(pinned.residue) * (1 - math.cos(math.tau / SAMPLE_COUNT))
        orbits.append(replace(known, pinned=pinned, residue=pinned.residue, error=error))
    flux_error = RESOLVED * noise * first.lines.length * family.mean_density(first)
    return OrderedPair(orbits[0], orbits[1], 0.0, flux_error, (0.0, flux_error))
