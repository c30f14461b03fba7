"""The area-preserving maps of the reference tables, which the tests use too."""

from __future__ import annotations

import re

from vptori_cli import System, load_system
from vptori_cli.core.rotation.fraction import continued_fraction

FORCES = {
    "chirikov": "sin(2*pi*x)",
    "harmonics": "sin(2*pi*x) - 0.5*sin(4*pi*x)",
    "lopsided": "sin(2*pi*x) + 0.3*cos(4*pi*x + 0.4)",
}


def reference_system(name: str) -> System:
    """Return the system that a reference table calls `name`."""
    if name == "henon":
        equations = {"q'": "q*cos(alpha) - (p - q^2)*sin(alpha)", "p'": "q*sin(alpha) + (p - q^2)*cos(alpha)"}
        block = {"variables": ["q", "p"], "parameters": {"alpha": 1.33}, "equations": equations}
        return load_system({"map": block}, continued="alpha")
    equations = {"z'": f"z - eps*({FORCES[name]})/(2*pi)", "x'": "x + z'"}
    return load_system({"map": {"variables": ["x", "z"], "angles": ["x"], "equations": equations}})


def reference_circle(text: str) -> float | dict[str, float]:
    """Return the rotation number or the point that the column `circle` of a reference table gives."""
    if "=" in text:
        return {name: float(value) for name, value in re.findall(r"(\w+)=(\S+)", text)}
    return continued_fraction("0, (1)" if text == "golden" else text)
