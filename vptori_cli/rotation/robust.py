"""A robust rotation vector near a given one: a noble number, or a pair with the spiral mean's tail."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from vptori_cli.rotation.farey import nearest_path
from vptori_cli.rotation.fraction import continued_fraction


@dataclass(frozen=True)
class RobustFrequency:
    """ω, and the `omega:` block that gives it."""

    omega: tuple[float, ...]
    spec: dict[str, Any]
    tail: str

    def __str__(self) -> str:
        names = [f" ({value})" for value in self.spec.values() if isinstance(value, str)]
        return f"the {self.tail} ω = {', '.join(f'{value:.12g}' for value in self.omega)}{''.join(names)}"


def robust_near(omega: Sequence[float], flow: bool, within: float) -> RobustFrequency | None:
    """The simplest whose frequencies, or for a flow their ratios, are `within` of these. Only one or two have any."""
    if flow:
        fastest = max(range(len(omega)), key=lambda i: abs(omega[i]))
        ratios = robust_near([w / omega[fastest] for i, w in enumerate(omega) if i != fastest], False, within)
        if not ratios:
            return None
        values = [ratio * omega[fastest] for ratio in ratios.omega]
        values.insert(fastest, omega[fastest])
        return RobustFrequency(tuple(values), {"value": values}, ratios.tail)
    if len(omega) == 1:
        terms, rest = list[int](), omega[0]
        while len(terms) < 40 and abs(rest) < 1e8:
            terms.append(math.floor(rest))
            text = ", ".join(map(str, terms)) + ", (1)"
            if abs((value := continued_fraction(text)) - omega[0]) <= within:
                return RobustFrequency((value,), {"continued_fraction": f"[{text}]"}, "noble")
            rest = 1 / (rest % 1 or 1e-9)
    if len(omega) == 2 and (path := nearest_path([value % 1 for value in omega], within)):
        values = [math.floor(given) + value for given, value in zip(omega, path.omega(), strict=True)]
        spec: dict[str, Any] = {"farey": str(path)} if tuple(values) == path.omega() else {"value": values}
        return RobustFrequency(tuple(values), spec, "spiral-tailed")
    return None
