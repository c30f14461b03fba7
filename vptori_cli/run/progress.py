"""How a command learns of a run's progress."""

from __future__ import annotations

from vptori_cli.breakup.search.runner import ProbeResult
from vptori_cli.kam.newton.records import Plan
from vptori_cli.store.run import Run


class ProgressObserver:
    """Is told of a run's progress. This one ignores it."""

    def resumed(self, run: Run) -> None:
        """The run goes on from what its file holds."""

    def attempting(self, plan: Plan) -> None:
        """A Newton iteration is about to start."""

    def saved(self, run: Run) -> None:
        """The run's last torus is on disk."""

    def tried(self, found: ProbeResult) -> None:
        """Orbits have given a verdict. This may be called from any thread."""

    def bracketed(self, run: Run) -> None:
        """The run's bracket, finished or not, is on disk."""
