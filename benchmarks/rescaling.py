"""A spec rewritten in other units, by substitution in the text of its formulas. The tests use it too."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from vptori_cli import farey
from vptori_cli.runs.spec.problem import read_spec, resolve
from vptori_cli.systems.formula.vocabulary import plain_text


@dataclass(frozen=True)
class Rescaled:
    """The new spec. Each quantity keeps its name, and its new value is its old one times its factor.

    `rate` is the factor on ω, and `eps` that on the continued parameter.
    """

    spec: dict[str, Any]
    factors: dict[str, float]
    rate: float
    eps: float


def written_spec(path: Path, *settings: str) -> dict[str, Any]:
    """A spec with its system written out."""
    return resolve(read_spec(path, settings)).written()


def rescaled(spec: dict[str, Any], seed: int) -> Rescaled:
    """Give every variable, unknown, free parameter, the continued one, time and the density a unit from 1e-9 to 1e9."""
    random = np.random.default_rng(seed)

    def draw() -> float:
        return float(10 ** random.uniform(-9, 9))

    kind = "map" if "map" in spec else "flow"
    system = spec[kind]
    continued = spec["epsilon"]["parameter"]
    unknowns = system.get("unknowns", {})
    forcing = system.get("time", {})
    angle = draw()
    time = draw() if kind == "flow" else 1.0
    factors = {name: angle if name in system["angles"] else draw() for name in system["variables"]}
    factors |= {name: draw() for name in (*system["free"], *unknowns, continued)} | dict.fromkeys(forcing, time)
    rate = 1.0 if forcing else 1 / time
    divisors = factors | {name + "'": factors[name] / time for name in system["variables"]}
    divisors |= {f"omega{index}": rate for index in ("", 1, 2, 3, 4)}

    def old(text: object) -> str:
        """A formula's old value, in terms of the new quantities."""

        def replaced(name: re.Match[str]) -> str:
            return f"*({name[0]}/{divisors[name[0]]!r})" if name[0] in divisors else name[0]

        # A factor may follow a number with no sign between them, as in 2x. Anywhere else the * must go again.
        return re.sub(
            r"(^|[-+*/^(,=])\s*\*\(", r"\1(", re.sub(r"(?<![\w.])[a-zA-Z]\w*'?", replaced, plain_text(str(text)))
        )

    def new(name: str, text: object) -> str:
        if kind == "map" and name.endswith("'"):
            # Only the increment is scaled. A factor times its rounded inverse would shrink volumes in the last digit.
            return f"{name[:-1]} + {divisors[name]!r}*(({old(text)}) - {old(name[:-1])})"
        return f"{divisors[name]!r}*({old(text)})" if name in divisors else old(text)

    changed = {
        key: {name: new(name, text) for name, text in system[key].items()}
        for key in ("parameters", "definitions", "equations", "start")
    }
    changed["unknowns"] = {
        name: {"equation": old(entry["equation"]), "guess": new(name, entry["guess"])}
        for name, entry in unknowns.items()
    }
    more: dict[str, Any] = {"period": system["period"] * angle}
    if forcing:
        more["time"] = {name: period * time for name, period in forcing.items()}
    if "density" in system:
        more["density"] = f"{draw()!r}*({old(system['density'])})"
    if "hamiltonian" in system:
        q, p = system["variables"]
        more["hamiltonian"] = f"{factors[q] * factors[p] / time!r}*({old(system['hamiltonian'])})"
    result = spec | {kind: system | changed | more, "epsilon": _schedule(spec["epsilon"], factors[continued])}
    if "through" in spec:
        result["through"] = {name: value * factors[name] for name, value in spec["through"].items()}
    elif rate != 1:
        omega = spec["omega"].get("value") or farey(spec["omega"]["farey"])
        result["omega"] = {"value": [f"{value * rate:.17e}" for value in omega]}
    return Rescaled(result, factors, rate, factors[continued])


def _schedule(epsilon: dict[str, Any], factor: float) -> dict[str, Any]:
    values = {key: epsilon[key] and epsilon[key] * factor for key in ("start", "stop", "step")}
    return epsilon | values | {"include": [value * factor for value in epsilon["include"]]}
