"""Callbacks through which a command follows the progress of a run."""

from __future__ import annotations

from vptori_cli.breakup.greene.criterion import ResidueTest
from vptori_cli.breakup.search.runner import ProbeResult
from vptori_cli.kam.newton.records import Plan
from vptori_cli.store.run import Run


class ProgressObserver:
    """Receives reports of a run's progress. This base class ignores them; a subclass overrides the methods it needs."""

    def on_resume(self, run: Run) -> None:
        """Report that the run continues from the tori in its file."""

    def on_attempt(self, plan: Plan) -> None:
        """Report that a Newton iteration is about to start, at the ε and on the grid that `plan` gives."""

    def on_torus_saved(self, run: Run) -> None:
        """Report that the run's last torus has been written to disk."""

    def on_existence_test(self, found: ProbeResult) -> None:
        """Report the outcome of one existence test. This method may be called from any thread."""

    def on_residue_test(self, test: ResidueTest) -> None:
        """Report the outcome of Greene's criterion at one value of ε."""

    def on_bracket_saved(self, run: Run) -> None:
        """Report that a stage of the search for a bracket has been written to disk."""
