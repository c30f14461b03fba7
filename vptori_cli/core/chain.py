"""An island chain, as both engines and the run file know it."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Chain:
    """An island chain of `period` islands. A torus in one belongs to the map's iterate of that order, less `shift`.

    The shift, in the user's units, is how far an island moves meanwhile: whole turns of an angle, or a step in an
    action. It is empty if there is none. For a forced flow, the forcing's period is taken that many times.
    """

    period: int = 1
    shift: tuple[float, ...] = ()


# What a torus has that is no island's, or is that of a single island that stays where it is.
NO_CHAIN = Chain()
