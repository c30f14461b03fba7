"""Where a system's formulas have no value, or are not smooth. Either stops a torus without its breaking."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from vptori_cli.systems.system import Array, System

# A spectrum that stays above this in its upper half, relative to the values, is not that of an analytic function.
_ROUGH = 1e-13
# Near a singularity that is not quite reached, a spectrum is wide too, but it falls faster than this over an octave.
_ALGEBRAIC = 1e3


@dataclass(frozen=True)
class Roughness:
    """A kink or a jump: what has it and where, in words, and the RMS that it leaves in high modes."""

    description: str
    size: float


def undefined_place(system: System, points: Array, parameters: Mapping[str, float]) -> str | None:
    """The first formula that has no value at one of the points, and that point, in words."""
    failed = ~np.isfinite(system(points, parameters)).all(0)
    if not failed.any():
        return None
    point = points[:, failed.argmax()]
    return f"{system.culprit(point, parameters)} at {system.place(point, parameters)}"


def roughness(system: System, loop: Array, parameters: Mapping[str, float]) -> Roughness | None:
    """The worst kink along a smooth closed curve, given as (n, points) at even steps. Its angles may wind."""
    values = system(loop, parameters) - (0 if system.is_flow else loop)
    if not np.isfinite(values).all():
        return None
    spectrum = np.fft.rfft(values, norm="forward")
    depth = np.arange(spectrum.shape[1]) / spectrum.shape[1]
    lower, upper = (np.linalg.norm(spectrum[:, (depth > top / 2) & (depth <= top)], axis=1) for top in (0.5, 1))
    rough = (upper > _ROUGH * (1 + abs(loop).max() + abs(values).max())) & (lower < _ALGEBRAIC * upper)
    if not rough.any():
        return None
    # A later equation inherits the kink of one that it uses, so the first in their order is named.
    row = next(row for row in system.equation_order if rough[row])
    place = loop[:, abs(np.fft.irfft(spectrum[row] * depth**6)).argmax()]
    name = system.definition.variables[row]
    return Roughness(f"{name}' is not smooth near {system.place(place, parameters)}", float(upper[row]))
