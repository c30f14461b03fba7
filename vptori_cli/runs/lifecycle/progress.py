"""What a run announces to the monitor (see `core/monitor.py`).

Besides these, it announces the `Plan` of each Newton iteration before that starts, and each `ProbeResult` and
`ResidueTest` of a bracket.
"""

from __future__ import annotations

from dataclasses import dataclass

from vptori_cli.runs.store.run import Run


@dataclass(frozen=True)
class Resumed:
    """The run continues from the tori in its file."""

    run: Run


@dataclass(frozen=True)
class TorusSaved:
    """The run's last torus has been written to disk."""

    run: Run


@dataclass(frozen=True)
class BracketSaved:
    """A stage of the search for a bracket has been written to disk."""

    run: Run
