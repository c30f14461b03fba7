"""ε_cr between a torus that orbits confirm and a place where they witness its loss.

Trials lie on a lattice of half the width beyond the last Fourier torus. Short orbits find the edge roughly, and long
ones then decide. Each trial starts from the nearest tori that were confirmed before it. docs/method.md describes the
search, and docs/accuracy.md says how far to trust it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from vptori_cli.analysis.observables import choose_observables, step_on
from vptori_cli.birkhoff.frequency_error import FrequencyEstimator, turning_rate
from vptori_cli.breakup.existence.criterion import ExistenceResult, Outcome
from vptori_cli.breakup.existence.lengths import SHORTEST, choose_lengths
from vptori_cli.breakup.existence.predictor import TorusPredictor, starts_on
from vptori_cli.breakup.search.bisection import Bisection, Probe
from vptori_cli.breakup.search.runner import ProbeResult, ProbeRunner
from vptori_cli.core.schedule import Schedule
from vptori_cli.fourier.torus import Torus
from vptori_cli.integrate.time_step import FINE_STEP_ERROR
from vptori_cli.rotation.resonance import unresolved_resonance
from vptori_cli.scaling.tori import scaled_torus_of, to_scaled_variables
from vptori_cli.systems.system import System

# Trials lie this many places apart, which is half the width. The places between serve where the search has failed.
_SPACING = 4
# The rough stages have orbits this many times shorter than the last.
_ROUGHER = (64, 8)
# The search for a loss ends this part of the scale beyond the last torus.
_FARTHEST = 0.25
# On the way there, no step is longer than this part of the scale.
_LONGEST_STEP = 0.01


@dataclass(frozen=True)
class Bracket:
    """The torus was confirmed at `exists` and lost at `lost`, by orbits of `length` iterates or turns, or more.

    `evidence` says in words what was seen at the two ends. `width` is the relative width that was asked for. If the
    bracket is wider, or there is none, `reason` says why; `confirmed` is then still the furthest ε with a torus.
    One that is not `finished` has no ends yet, and holds the `trials` that have been made so far.
    """

    exists: float | None
    lost: float | None
    length: int
    width: float
    finished: bool = True
    reason: str | None = None
    evidence: str | None = None
    confirmed: float | None = None
    trials: dict[Probe, ExistenceResult] = field(default_factory=dict, compare=False, repr=False)


def prepare_existence_tests(
    system: System, tori: Sequence[Torus], seed: int
) -> tuple[FrequencyEstimator, list[TorusPredictor]]:
    """The averaging for a run's last tori, and two sets of lines across them, in working units."""
    system, last = to_scaled_variables(system, tori[-1])
    tori = [scaled_torus_of(system, torus) for torus in tori]
    rate, dt = turning_rate(system, last.omega), step_on(system, last, FINE_STEP_ERROR)
    estimator = FrequencyEstimator.of(system, choose_observables(system, last), rate, dt, last.omega.tolist())
    return estimator, [TorusPredictor.on(estimator, tori, (seed, index)) for index in range(2)]


def search_bracket(
    system: System, tori: Sequence[Torus], smooth: Torus, schedule: Schedule, estimate: float, width: float,
    saved: Bracket | None = None, seed: int = 0, told: Callable[[ProbeResult], None] = lambda tried: None,
) -> Iterator[Bracket]:  # fmt: skip
    """Yield the bracket as it stands after each round of long trials. The last one is finished.

    `tori` are a run's last, `smooth` is one far from breakup, and `estimate` is its ε_cr. The trials in `saved` are not
    made again, and since the search depends on their results alone, it ends as an unbroken one would.
    """
    last = tori[-1]
    estimator, predictors = prepare_existence_tests(system, tori, seed)
    lengths = choose_lengths(estimator, starts_on(estimator.system, scaled_torus_of(estimator.system, smooth)), width)
    if lengths.length < SHORTEST:
        reason = f"{lengths.cause} limits the orbits to a length of {lengths.length}, too short to test a torus"
        yield Bracket(None, None, 0, width, reason=reason)
        return
    # The width is relative to ε_cr, or to the way covered if that is more, as when ε_cr is near 0.
    scale = max(min(abs(last.eps), abs(estimate)), schedule.distance(last.eps))
    # Just under half the width, so that two spacings stay within it after rounding.
    one_place = 0.499 * min(lengths.width, _FARTHEST / 4) * scale / _SPACING
    trials = ProbeRunner(lengths, predictors, last.eps, schedule.direction * one_place, seed, told)

    def places_in(distance: float) -> int:
        return _SPACING * max(1, round(distance / (one_place * _SPACING)))

    longest_step = places_in(_LONGEST_STEP * scale)
    guess = min(places_in(abs(estimate - last.eps)), 2 * longest_step)
    end, has_peaks = places_in(_FARTHEST * scale), estimator.reading.has_peaks
    if has_peaks:
        # Much beyond the walk, an orbit could only come onto some other torus with this ω.
        end = min(end, _SPACING * (trials.walk(end, longest_step) // _SPACING + 2))
    places = Bisection(0, end, _SPACING, guess, max(_SPACING, guess // 3), longest_step, False, passes_misses=has_peaks)
    places = replace(places, guess=_rough_edge(trials, places), stride=_SPACING, careful=True, verdicts={})

    done = dict(saved.trials) if saved and (saved.width, saved.length) == (width, lengths.length) else {}
    yield from _searched(trials, places, done, width)
    if places.missed:
        # Orbits come onto ω most easily just beyond breakup, so look more closely before the place where they did not.
        start, end = places.confirmed, places.missed
        known = {task: outcome for task, outcome in places.verdicts.items() if start < task.place <= end}
        places = replace(places, start=start, end=end, spacing=1, guess=end, stride=end - start, verdicts=known)
        yield from _searched(trials, places, done, width)
    yield _finished(trials, places, done, width, last)


def _rough_edge(trials: ProbeRunner, places: Bisection) -> int:
    """The last place at which most orbits hold on to ω, from glances with short orbits and then longer ones."""
    for length in (trials.lengths.length // part for part in _ROUGHER):
        if length >= 2 * trials.shortest:
            while tasks := places.next_tasks():
                places.verdicts |= {task: found.outcome for task, found in trials.glances(tasks, length).items()}
            places = replace(places, guess=places.confirmed, stride=max(_SPACING, places.stride // 3), verdicts={})
    return places.guess


def _searched(
    trials: ProbeRunner, places: Bisection, done: dict[Probe, ExistenceResult], width: float
) -> Iterator[Bracket]:
    """Make full trials until the search has ended. They are added to `done`, and yielded so that they can be saved."""
    while tasks := places.next_tasks():
        is_new = not done.keys() >= set(tasks)
        done |= trials.trials(tasks, done)
        places.verdicts |= {task: done[task].outcome for task in tasks}
        if is_new:
            yield Bracket(None, None, trials.lengths.length, width, finished=False, trials=dict(done))


def _finished(
    trials: ProbeRunner, places: Bisection, done: dict[Probe, ExistenceResult], width: float, last: Torus
) -> Bracket:
    """The bracket that the trials show, with their evidence and anything that limits it."""
    lengths, exists = trials.lengths, trials.eps(places.confirmed)
    witnessed = _evidence(done, places.confirmed, Outcome.CONFIRMED)
    evidence = f"At {exists:.9g}, {witnessed or 'the Fourier engine verified the torus'}."
    if places.lost is None or not _passes_control(trials, places):
        reason = f"the torus exists at {exists:.9g}, and no loss was witnessed: {_failure(trials, places, done)}"
        return Bracket(None, None, lengths.length, width, reason=reason, evidence=evidence, confirmed=exists)
    lost, system, remarks = trials.eps(places.lost), lengths.estimator.system, []
    evidence += f" At {lost:.9g}, {done[Probe(places.lost)].evidence}; a second set of orbits lost it too."
    reach = (lengths.length / 10) ** (1 / system.frequency_ratio_count)
    if near := unresolved_resonance(last.omega.tolist(), system.is_flow, reach, lengths.length):
        remarks.append(f"{near}, which these orbits don't resolve, so ε_cr may be lower")
    if lengths.width > width:
        remarks.append(f"{lengths.cause} limits the orbits' length")
    elif places.lost > places.confirmed + 2 * _SPACING:
        remarks.append("it is wider than was asked: in between, orbits neither settle on ω nor witness a loss")
    remark = "; ".join(remarks) or None
    return Bracket(exists, lost, lengths.length, width, reason=remark, evidence=evidence, confirmed=exists)


def _evidence(done: dict[Probe, ExistenceResult], place: int, outcome: Outcome) -> str | None:
    there = (found for task, found in done.items() if task.place == place)
    return next((found.evidence for found in there if found.outcome is outcome), None)


def _passes_control(trials: ProbeRunner, places: Bisection) -> bool:
    """A loss means nothing if no trial can hold a torus. So if none was confirmed, the verified one is tried."""
    if places.confirmed:
        return True
    control = trials.trials([Probe(0, 0), Probe(0, 1)], {})
    return max(found.outcome for found in control.values()) >= Outcome.UNDECIDED


def _failure(trials: ProbeRunner, places: Bisection, done: dict[Probe, ExistenceResult]) -> str:
    """Why there is no upper end."""
    if places.lost:
        return "orbits fail to hold even that verified torus, for an unknown cause"
    if places.missed:
        evidence = _evidence(done, places.missed, Outcome.INCONCLUSIVE)
        was_lost = any(found.outcome is Outcome.LOST for found in done.values())
        hint = "; a trial that says `lost` counts only if a second one agrees, and a narrower width may find those"
        return f"the search failed at {trials.eps(places.missed):.9g}, where {evidence}{hint if was_lost else ''}"
    return f"the search went as far as {trials.eps(places.end):.6g}"
