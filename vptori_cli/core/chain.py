"""The description of an island chain, which the engines and the run file share."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Chain:
    """An island chain. A torus in the chain is invariant under the map x → f^period(x) − shift.

    Attributes
    ----------
    period
        The number of islands. For a forced flow, it is the number of periods of the forcing.
    shift
        The displacement of an island over one period, in the user's variables. It consists of whole turns of angles, or
        of a step in an action. It is empty if the island does not move.
    """

    period: int = 1
    shift: tuple[float, ...] = ()


# The chain of a torus that lies in no island, or in a single island that does not move.
NO_CHAIN = Chain()
