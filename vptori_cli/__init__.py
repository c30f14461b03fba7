"""Invariant tori of volume-preserving maps and flows.

    system = load_system("standard-vp")
    for torus in continue_torus(system, farey("ll"), stop=0.02):
        print(torus.eps, max_stretch(torus).value)

The names in `__all__` are the public interface. They load on first use, so the command starts quickly.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from vptori_cli.core.version import __version__ as __version__

if TYPE_CHECKING:
    from vptori_cli.api import *  # noqa: F403

__all__ = [
    "Bracket",
    "Edge",
    "Estimate",
    "InputError",
    "Run",
    "System",
    "Torus",
    "bracket",
    "continue_torus",
    "define_system",
    "edge",
    "farey",
    "field_lines",
    "fit_epscr",
    "load_system",
    "max_stretch",
    "open_run",
    "run_spec",
    "run_system",
    "scan",
    "set_threads",
    "stretch",
    "torus_at",
    "torus_through",
    "verify",
    "volume",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module("vptori_cli.api"), name)
    raise AttributeError(f"module 'vptori_cli' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
