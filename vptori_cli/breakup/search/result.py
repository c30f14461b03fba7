"""The result of a search for a bracket of ε_cr, by either method."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Literal

from vptori_cli.breakup.existence.criterion import ExistenceResult
from vptori_cli.breakup.greene.criterion import ResidueTest
from vptori_cli.breakup.search.bisection import Probe

BracketMethod = Literal["residues", "birkhoff"]


@dataclass(frozen=True)
class Bracket:
    """An interval that contains the breakup value ε_cr, according to Greene's residues or to long orbits.

    Attributes
    ----------
    exists
        The end at which the torus was confirmed, or None if there is no bracket.
    lost
        The end at which the torus was lost, or None if there is no bracket. It is less than `exists` if ε decreases.
    length
        The longest period of the periodic orbits, or the nominal length of the long orbits in iterates or turns.
    width
        The relative width that was requested.
    finished
        False for the intermediate state of a search, which has no ends yet and holds its `trials`.
    reason
        Why there is no bracket, why it is wider than requested, or why ε_cr may lie outside it.
    evidence
        What was observed at the two ends, in words.
    confirmed
        The furthest ε at which the torus is known to exist, even if there is no bracket.
    method
        The evidence: "residues" for Greene's criterion, or "birkhoff" for weighted Birkhoff averages.
    estimate
        The estimate of ε_cr from the residues, or None. It lies between the ends.
    residues
        Every application of Greene's criterion, in the order of ε along the run. Each has `eps`, `outcome`, and
        `residues` with their `turns`, `period`, `residue` and `error`.
    trials
        The existence tests of an unfinished search, from which the search can be resumed.

    Examples
    --------
    `vptori_cli.bracket` returns a record like this one.

    >>> found = Bracket(exists=0.9712, lost=0.9721, length=100_000, width=1e-3)
    >>> found.exists < 0.971635 < found.lost
    True
    """

    exists: float | None
    lost: float | None
    length: int
    width: float
    finished: bool = True
    reason: str | None = None
    evidence: str | None = None
    confirmed: float | None = None
    method: BracketMethod = "birkhoff"
    estimate: float | None = None
    residues: tuple[ResidueTest, ...] = field(default=(), repr=False)
    trials: dict[Probe, ExistenceResult] = field(default_factory=dict, compare=False, repr=False)

    @property
    def size(self) -> float:
        """The distance between the ends, which is infinite if there is no bracket."""
        return math.inf if self.exists is None or self.lost is None else abs(self.lost - self.exists)
