"""A robust rotation vector near a given one: a noble number, or a pair with the spiral mean's tail."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from vptori_cli.core.rotation.farey import nearest_path
from vptori_cli.core.rotation.fraction import continued_fraction


@dataclass(frozen=True)
class RobustFrequency:
    """A rotation vector `omega`, with the `omega:` block of a `spec` that gives it, and the name of its `tail`."""

    omega: tuple[float, ...]
    spec: dict[str, Any]
    tail: str

    def __str__(self) -> str:
        names = [f" ({value})" for value in self.spec.values() if isinstance(value, str)]
        return f"the {self.tail} ω = {', '.join(f'{value:.12g}' for value in self.omega)}{''.join(names)}"


def robust_near(omega: Sequence[float], flow: bool, within: float) -> RobustFrequency | None:
    """Find the simplest noble number, or pair with the tail of the spiral mean, near a rotation vector.

    Parameters
    ----------
    omega
        The rotation vector.
    flow
        Whether ω belongs to a flow. The ratios to the largest frequency are then approximated.
    within
        The difference that is allowed in each frequency or ratio.

    Returns
    -------
    RobustFrequency or None
        The result, or None if there is none or if there are more than two frequency ratios.
    """
    if flow:
        return _with_robust_ratios(omega, within)
    if len(omega) == 1:
        return _noble_near(omega[0], within)
    if len(omega) == 2:
        return _spiral_tailed_near(omega, within)
    return None


def _with_robust_ratios(omega: Sequence[float], within: float) -> RobustFrequency | None:
    """Keep the largest frequency of a flow, and make the ratios to that frequency robust."""
    fastest = max(range(len(omega)), key=lambda i: abs(omega[i]))
    ratios = robust_near([w / omega[fastest] for i, w in enumerate(omega) if i != fastest], False, within)
    if not ratios:
        return None
    values = [ratio * omega[fastest] for ratio in ratios.omega]
    values.insert(fastest, omega[fastest])
    return RobustFrequency(tuple(values), {"value": values}, ratios.tail)


def _noble_near(omega: float, within: float) -> RobustFrequency | None:
    """Append a tail of 1s to ever more terms of the continued fraction of ω, until the result is near enough."""
    terms: list[int] = []
    remainder = omega
    # A huge remainder means that ω is rational to within round-off, so that its continued fraction has ended.
    while len(terms) < 40 and abs(remainder) < 1e8:
        terms.append(math.floor(remainder))
        text = ", ".join(map(str, terms)) + ", (1)"
        value = continued_fraction(text)
        if abs(value - omega) <= within:
            return RobustFrequency((value,), {"continued_fraction": f"[{text}]"}, "noble")
        remainder = 1 / (remainder % 1 or 1e-9)
    return None


def _spiral_tailed_near(omega: Sequence[float], within: float) -> RobustFrequency | None:
    """Replace the fractional parts of ω by the limit of the nearest Farey path with a tail of r."""
    path = nearest_path([value % 1 for value in omega], within)
    if not path:
        return None
    values = [math.floor(given) + value for given, value in zip(omega, path.omega(), strict=True)]
    spec: dict[str, Any] = {"farey": str(path)} if tuple(values) == path.omega() else {"value": values}
    return RobustFrequency(tuple(values), spec, "spiral-tailed")
