"""From an orbit to the torus that it fills."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from vptori_cli.fourier.torus import Torus
from vptori_cli.orbits.frequencies import Motion
from vptori_cli.orbits.spectrum import LOBE
from vptori_cli.systems.system import System

# The largest mode number on an axis, by dimension.
_REACH = {1: 8192, 2: 160, 3: 20, 4: 8}
# Amplitudes below this part of the largest may be the window's leakage.
_FLOOR = 3e-8


def torus_of(system: System, found: Motion, parameters: Mapping[str, float]) -> Torus:
    """The series that an orbit's spectrum gives. A mode that it can't tell from a shorter one is left out."""
    spectrum, d, reach = found.spectrum, system.d, _REACH[system.d]
    assert spectrum and found.turns is not None
    modes = np.indices((2 * reach + 1,) * d).reshape(d, -1).T - reach
    modes = modes[len(modes) // 2 :]  # the zero mode, and one of each pair
    modes = modes[np.argsort((modes * modes).sum(1), kind="stable")]
    bins = np.rint(abs(spectrum.places(modes @ found.omega))).astype(int) + LOBE
    shortest, ranks = np.full(bins.max() + LOBE + 1, len(modes)), np.arange(len(modes))
    np.minimum.at(shortest, bins, ranks)
    modes = modes[np.min([shortest[bins + offset] for offset in range(-LOBE, LOBE + 1)], 0) == ranks]

    coefficients = spectrum.amplitudes(modes @ found.omega)
    sizes = np.r_[np.inf, abs(coefficients[:, 1:]).max(0)]
    coefficients[:, 0] = spectrum.mean
    winding = system.periods[:, None] * found.turns
    eps = parameters[system.definition.continued]
    torus = Torus(eps, found.omega, parameters, winding, modes, coefficients, system.chain)
    return torus.with_modes(np.flatnonzero(sizes > max(_FLOOR * sizes[1:].max(initial=0), 1e-12)))
