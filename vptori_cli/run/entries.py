"""What a run records of each torus, and the indicators of breakup that follow from that."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace

from vptori_cli.analysis.measures import UnitChange, measure, unit_change
from vptori_cli.breakup.extrapolation.estimate import Sample
from vptori_cli.fourier.workspace import Workspace
from vptori_cli.kam.newton.records import SolvedTorus
from vptori_cli.store.layout import Entry
from vptori_cli.systems.system import System


def entry_of(
    system: System,
    solved: SolvedTorus,
    seconds: float = 0.0,
    workspace: Workspace | None = None,
    before: Entry | None = None,
) -> Entry:
    """Measure a new torus, which follows `before` in its run. The time for that is added to `seconds`."""
    began, torus = time.perf_counter(), solved.torus
    measures, scaled_system = measure(system, solved, workspace)
    change = unit_change(system, solved, before.convergence.units) if before else None
    seconds += time.perf_counter() - began
    facts = torus.eps, dict(torus.parameters), tuple(torus.mean.tolist()), len(torus.modes), seconds
    return Entry(*facts, solved.convergence, measures, working_measures=scaled_system, unit_change=change)


def samples_of(entries: Sequence[Entry]) -> list[Sample]:
    """The indicators of each torus, in the working units of the last. Earlier ones are carried across each change."""
    samples: list[Sample] = []
    for entry in entries:
        if change := entry.unit_change:
            samples = [_rescaled(sample, change) for sample in samples]
        measures = entry.working_measures or entry.measures
        samples.append(Sample(entry.eps, measures, entry.convergence.spectral_extent.decay_indicator, entry.measures))
    return samples


def _rescaled(sample: Sample, change: UnitChange) -> Sample:
    old = sample.measures
    stretch, on_grid = old.max_stretch * change.stretch, old.paper_stretch * change.stretch
    sobolev = tuple(norm * factor for norm, factor in zip(old.sobolev, change.sobolev, strict=True))
    measures = replace(old, max_stretch=stretch, paper_stretch=on_grid, sobolev=sobolev)
    return replace(sample, measures=measures, decay_indicator=sample.decay_indicator * change.decay_indicator)
