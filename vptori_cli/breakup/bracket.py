"""ε_cr between a torus that orbits confirm and a place where they lose it. docs/accuracy.md says how far to trust it.

Trials lie on a lattice of half the width beyond the last Fourier torus. Short orbits find the edge roughly, and each
later stage starts from the last one's result alone, so an interrupted search ends as an unbroken one would.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from vptori_cli.analysis.signals import reading, step_on
from vptori_cli.breakup.seeds import Seeds
from vptori_cli.fourier.torus import Torus
from vptori_cli.native.threads import share, thread_count
from vptori_cli.orbits import precision
from vptori_cli.orbits.existence import Gauge, Trial, Verdict, trial
from vptori_cli.rotation.resonance import unresolved_resonance
from vptori_cli.solver.schedule import Schedule
from vptori_cli.solver.units import in_working_units, working_torus
from vptori_cli.systems.system import Array, System

# Length times width. An orbit can't see a torus break at scales finer than it resolves, so it places breakup too
# late; at these lengths that is well within the width. For one free frequency (in a map, in a flow), and for more.
_LENGTHS = (50, 15, 10_000)
# The lengths at which the twist is measured on the last torus. Longer orbits would notice its errors.
_TWIST_LENGTHS = (1_000_000, 5000, 300_000)
# Orbits of a map this long cost little, and see through a near resonance that the width alone would not ask them to.
_CHEAP = 1_000_000
# No orbit takes more steps than this, so that a trial ends within minutes. A flow's step costs twelve iterates.
_MOST_STEPS = (1e9, 1e7)
# Each of the two rough stages has orbits this many times shorter than the next.
_ROUGHER = 8
# If the bracket is too wide, orbits this many times longer are tried once.
_LONGER = 3
# Below this length, the test can't tell a torus from its neighbours.
_SHORTEST = 3000
# The search for a loss ends this part of the scale beyond the last torus.
_FARTHEST = 0.25


@dataclass(frozen=True)
class Bracket:
    """The torus was confirmed at `exists` and lost at `lost`, by orbits of `length` iterates or turns.

    `width` is the relative width that was asked for. If the bracket is wider, or there is none, `reason` says why.
    One that is not `finished` comes from short orbits, and only guides the next stage.
    """

    exists: float | None
    lost: float | None
    length: int
    width: float
    finished: bool = True
    reason: str | None = None


def brackets(
    system: System, tori: Sequence[Torus], schedule: Schedule, estimate: float, width: float,
    saved: Bracket | None = None, seed: int = 0, tried: Callable[[float, int, Trial], None] = lambda *_: None,
) -> Iterator[Bracket]:  # fmt: skip
    """Yield the bracket after each stage, going on from `saved`. `tori` are a run's last, and `estimate` its ε_cr."""
    system, last = in_working_units(system, tori[-1])
    tori = [working_torus(system, torus) for torus in tori]
    seeds = [Seeds.on(system, tori, (seed, group)) for group in range(2)]
    gauge = Gauge.of(system, reading(system, last), float(abs(last.omega).max()), step_on(system, last))
    kind = int(system.is_flow) if gauge.freedom == 1 else 2
    wanted = round(_LENGTHS[kind] / width)
    starts = seeds[0].at(last.eps)
    limits = {
        "round-off": precision.round_off_limit(gauge, *starts),
        "the integrator's error": precision.integrator_limit(gauge, *starts),
        "their cost": _MOST_STEPS[system.is_flow] / gauge.steps,
    }
    cause, longest = min(limits.items(), key=lambda item: item[1])
    if longest < _SHORTEST:
        yield Bracket(
            None,
            None,
            0,
            width,
            reason=f"{cause} spoils orbits longer than {longest:.0f}, which is too short to test a torus",
        )
        return

    # Shorter orbits than were wanted support only a wider bracket. Rounding keeps that the same on any processor.
    longest = longest if longest >= wanted > _CHEAP * (not system.is_flow) else float(f"{longest:.1g}")
    length, supported = int(min(max(wanted, _CHEAP * (not system.is_flow)), longest)), width * max(1, wanted / longest)
    scale = max(min(abs(last.eps), abs(estimate)), schedule.distance(last.eps))
    spacing = 0.499 * min(supported, _FARTHEST / 4) * scale
    twists = [group.twists(gauge, min(length, _TWIST_LENGTHS[kind])) for group in seeds]
    search = _Search(
        gauge, seeds, twists, last.eps, schedule.direction * spacing, round(_FARTHEST * scale / spacing), tried
    )
    found = saved if saved and saved.exists is not None else Bracket(last.eps, 2 * estimate - last.eps, 0, width, False)
    for stage in (length // _ROUGHER**2, length // _ROUGHER):
        if found.length < stage >= _SHORTEST:
            found = replace(search.rough(found, stage), width=width)
            yield found
    if found.length < length or found.finished:
        found = replace(search.final(found, max(length, found.length)), width=width)
    if found.exists is not None and search.is_wide(found) and found.length < min(_LONGER * length, longest):
        yield replace(found, finished=False)
        found = replace(search.final(found, int(min(_LONGER * length, longest))), width=width)
    if found.exists is not None and (search.is_wide(found) or supported > width):
        undecided = f"in between, orbits of length {found.length:,} neither settle on the torus nor lose it"
        found = replace(found, reason=f"{cause} limits the orbits' length" if supported > width else undecided)
    near = unresolved_resonance(
        last.omega.tolist(), system.is_flow, (found.length / 10) ** (1 / gauge.freedom), found.length
    )
    if near and found.exists is not None:
        found = replace(found, reason=f"{near}, which these orbits don't resolve, so ε_cr may be lower")
    yield replace(found, finished=True)


def _in_users_units(system: System, found: Trial) -> Trial:
    parameters = found.parameters.copy()
    parameters[: system.free_count] *= system.units.free
    return Trial(found.verdict, system.users_points(found.point), parameters)


@dataclass
class _Search:
    """Trials at origin + place·spacing. Place 0 is the last Fourier torus, and no loss is ever reported there."""

    gauge: Gauge
    seeds: list[Seeds]
    twists: list[Array]
    origin: float
    spacing: float
    farthest: int
    tried: Callable[[float, int, Trial], None]
    verdicts: dict[tuple[int, int, int], Verdict] = field(default_factory=dict)  # by length, place and seeds

    def rough(self, before: Bracket, length: int) -> Bracket:
        """Where short orbits lose the torus."""
        low, high = self._places(before)
        edge = self._edge(length, (2 * low + high) // 3, max(1, (high - low) // 3))
        return Bracket(self._eps(max(0, edge - 2)), self._eps(edge + 1), length, 0.0, False)

    def final(self, before: Bracket, length: int) -> Bracket:
        """A confirmed torus, and the nearest place from the next but one on where both sets of orbits lose it."""
        low, high = self._places(before)
        first = max(1, (low + high) // 2 - 1)
        trials, stride = [(first, 0), (first + 2, 0)], 1
        while True:
            self._run(length, trials)
            best: dict[int, Verdict] = {}
            for (its_length, place, _), verdict in self.verdicts.items():
                if its_length == length:
                    best[place] = max(verdict, best.get(place, verdict))
            exists = max([0, *(place for place, verdict in best.items() if verdict is Verdict.CONFIRMED)])
            held = max([exists + 1, *(place for place, verdict in best.items() if verdict is Verdict.UNDECIDED)])
            lost = min((place for place in best if place > held), default=None)
            if held >= self.farthest:
                reason = f"orbits don't lose the torus up to {self._eps(held):.6g}"
                return Bracket(None, None, length, 0.0, reason=reason)
            if lost is None:  # outwards, faster and faster
                trials, stride = [(held + stride, 0), (held + 3 * stride, 0)], 2 * stride
                continue
            # Close the gap from both sides, as far as the first undecided place and the last.
            above = min(place for place in best if place > exists)
            down = max(min(above - 1, lost - 2) - (stride - 1), (exists + above) // 2)
            trials = [(down, 0)] if lost - exists > 2 and exists < down < above else []
            trials += [((held + 1 + lost) // 2, 0) if lost > held + 1 else (lost, 1)]
            stride += down not in best and not exists
            if not (trials := [key for key in trials if (length, *key) not in self.verdicts]):
                break
        # A loss means nothing if the same orbits also lose a torus that is known to exist.
        if not exists and max(self._run(length, [(0, 0), (0, 1)])) is Verdict.LOST:
            reason = f"orbits lose even the verified torus at {self.origin:.9g}, for an unknown cause"
            return Bracket(None, None, length, 0.0, reason=reason)
        return Bracket(self._eps(exists), self._eps(lost), length, 0.0)

    def is_wide(self, bracket: Bracket) -> bool:
        low, high = self._places(bracket)
        return high - low > 2

    def _edge(self, length: int, guess: int, stride: int) -> int:
        """The last place where the torus is not lost. Two are tried at once: outwards from `guess`, then in thirds."""
        low, high, places = 0, self.farthest + 1, [guess, guess + stride]
        while places := sorted({min(max(place, low + 1), high - 1) for place in places} - {low, high}):
            verdicts = dict(zip(places, self._run(length, [(place, 0) for place in places]), strict=True))
            low = max([low, *(place for place in places if verdicts[place] > Verdict.LOST)])
            high = min([high, *(place for place in places if place > low)])
            if high > self.farthest:
                places = [low + stride, low + 2 * stride]
            elif not low and high > 3 * stride:
                places = [high - 2 * stride, high - stride]
            else:
                places = [(2 * low + high + 1) // 3, (low + 2 * high) // 3]
            stride *= 2
        return low

    def _run(self, length: int, trials: list[tuple[int, int]]) -> list[Verdict]:
        """The verdict at each (place, seeds), on a thread each."""
        missing, stopped = [key for key in trials if (length, *key) not in self.verdicts], threading.Event()

        def check() -> None:
            if stopped.is_set():
                raise InterruptedError

        def run(index: int) -> None:
            place, group = missing[index]
            starts = self.seeds[group].starts(self._eps(place), self.twists[group])
            found = trial(self.gauge, starts, length, check)
            self.verdicts[length, place, group] = found.verdict
            self.tried(self._eps(place), length, _in_users_units(self.gauge.system, found))

        share(run, len(missing), thread_count(), stopped.set)
        return [self.verdicts[length, *key] for key in trials]

    def _places(self, bracket: Bracket) -> tuple[int, int]:
        low, high = (round(((eps or 0.0) - self.origin) / self.spacing) for eps in (bracket.exists, bracket.lost))
        return low, high

    def _eps(self, place: int) -> float:
        return float(f"{self.origin + place * self.spacing:.10g}") if place else self.origin
