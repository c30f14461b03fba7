"""The other islands of a torus's chain."""

from __future__ import annotations

import numpy as np

from vptori_cli.chain import NO_CHAIN
from vptori_cli.fourier.torus import Torus
from vptori_cli.systems.system import Array, System


def islands(system: System, torus: Torus, points: Array) -> list[Array]:
    """Points (n, ...) in one island of a map's chain, and their images in each of the others.

    Each image is moved by whole turns to where the angles begin at 0. A flow's torus passes through all its islands.
    """
    found, single = [points], system.on_chain(NO_CHAIN)
    for _ in range(0 if system.is_flow else torus.chain.period - 1):
        image = single(found[-1], torus.parameters)
        middle = np.nan_to_num(image).reshape(system.n, -1).mean(1) - system.periods / 2
        found.append((image.T - (middle - system.wrapped(middle))).T)
    return found
