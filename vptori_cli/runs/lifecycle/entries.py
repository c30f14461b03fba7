"""The record that a run keeps of each torus, and the indicators of breakup that are derived from those records."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace

from vptori_cli.breakup.extrapolation.estimate import Sample
from vptori_cli.runs.store.layout import Entry
from vptori_cli.systems.system import System
from vptori_cli.tori.analysis.measures import UnitChange, measure, unit_change
from vptori_cli.tori.fourier.workspace import Workspace
from vptori_cli.tori.kam.newton.records import SolvedTorus


def entry_of(
    system: System,
    solved: SolvedTorus,
    seconds: float = 0.0,
    workspace: Workspace | None = None,
    before: Entry | None = None,
) -> Entry:
    """Measure a new torus and build its record.

    Parameters
    ----------
    system : System
        The system, in the user's variables.
    solved : SolvedTorus
        The torus and the record of its convergence.
    seconds : float, optional
        The time that solving took. The time for measuring is added to it.
    workspace : Workspace, optional
        Arrays to reuse.
    before : Entry, optional
        The record of the previous torus of the run. It is needed to detect a change in the scales of the variables.

    Returns
    -------
    Entry
        Everything that a run stores about the torus, except its Fourier coefficients.
    """
    start_time = time.perf_counter()
    torus = solved.torus
    user_measures, scaled_measures = measure(system, solved, workspace)
    change = unit_change(system, solved, before.convergence.units) if before else None
    seconds += time.perf_counter() - start_time
    return Entry(
        eps=torus.eps,
        parameters=dict(torus.parameters),
        mean=tuple(torus.mean.tolist()),
        mode_count=len(torus.modes),
        seconds=seconds,
        convergence=solved.convergence,
        measures=user_measures,
        scaled_measures=scaled_measures,
        unit_change=change,
    )


def samples_of(entries: Sequence[Entry]) -> list[Sample]:
    """Collect the indicators of breakup of each torus, all in the scaled variables of the last torus.

    The scales of the variables may change during a run, which would make the indicators jump. At each such change, the
    indicators of all earlier tori are multiplied by the factors that the change had on the torus where it was made.

    Parameters
    ----------
    entries : sequence of Entry
        The records of consecutive tori.

    Returns
    -------
    list of Sample
        One sample for each entry.
    """
    samples: list[Sample] = []
    for entry in entries:
        change = entry.unit_change
        if change:
            samples = [_rescaled(sample, change) for sample in samples]
        scaled_measures = entry.scaled_measures or entry.measures
        decay_indicator = entry.convergence.spectral_extent.decay_indicator
        samples.append(Sample(entry.eps, scaled_measures, decay_indicator, entry.measures))
    return samples


def _rescaled(sample: Sample, change: UnitChange) -> Sample:
    """Convert the indicators of a sample to the scales that apply after `change`."""
    old = sample.measures
    measures = replace(
        old,
        max_stretch=old.max_stretch * change.stretch,
        paper_stretch=old.paper_stretch * change.stretch,
        sobolev=tuple(norm * factor for norm, factor in zip(old.sobolev, change.sobolev, strict=True)),
    )
    return replace(sample, measures=measures, decay_indicator=sample.decay_indicator * change.decay_indicator)
