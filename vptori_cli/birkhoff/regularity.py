"""The one test of whether an orbit is regular: its frequencies hold steady, and its tangent vectors grow linearly.

All is in working units. A scan and `through` ask only whether there is a sign of chaos. The bracket and the `search`
command ask more: that the rate of that growth, the twist, has settled too.
"""

from __future__ import annotations

import math

import numpy as np

from vptori_cli.core.arrays import Array, Flags

# In working units, a regular orbit's tangent vector grows by about 1 in a turn. This many times more shows chaos.
_MOST_GROWTH = 1e3
# Inside a resonance the twist is singular. It counts as that below this part of the twist of a torus nearby.
_SINGULAR = 0.05
# An orbit has settled once its twist changes by less than this part from one length to the next,
_SETTLED_TWIST = 0.12
# and its frequencies are off by less than this part of the distance to the resonances that it resolves.
_SETTLED_FREQUENCY = 0.3


def is_regular(turns: float, wander: Array, growth: Array) -> Flags:
    """Whether orbits that are this many iterates or turns long show no sign of chaos.

    `wander` is how far the frequencies of their halves differ, and `growth` how much a tangent vector has grown.
    """
    return np.asarray((wander * turns < 1) & (growth < _MOST_GROWTH * turns))


def twist_change(old: Array, new: Array, nearby: Array) -> Array:
    """How much each of the twists (m, d, d) has changed: the distance from 1 of the eigenvalues of old⁻¹ new.

    It is infinite where the new one is singular, beside the determinant `nearby` of the twist on a torus.
    """
    ratio = np.nan_to_num(np.linalg.pinv(old) @ new).clip(-1e100, 1e100)
    with np.errstate(all="ignore"):
        has_twist = np.linalg.det(new) / nearby > _SINGULAR
    return np.where(has_twist, abs(np.linalg.eigvals(ratio) - 1).max(1), math.inf)


def has_steady_twist(twist: Array) -> Flags:
    """Whether these changes of twist are those of orbits on smooth tori, whatever their ω."""
    return np.asarray(twist < _SETTLED_TWIST)


def has_settled(twist: Array, frequency: Array) -> Flags:
    """Whether orbits have settled on a torus, from their changes of twist and their errors of frequency."""
    return np.asarray((twist < _SETTLED_TWIST) & (frequency < _SETTLED_FREQUENCY))
