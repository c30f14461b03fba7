"""Invariant tori of volume-preserving maps and flows, and the perturbation at which they break.

The names in `__all__` are the public interface. They are defined in `vptori_cli.api` and are imported on first use,
so that the command line starts quickly.

Examples
--------
Continue the golden-mean circle of Chirikov's standard map from ε = 0 to ε = 0.5:

>>> from vptori_cli import continue_torus, load_system, max_stretch
>>> tori = list(continue_torus(load_system("chirikov"), (5**0.5 - 1) / 2, stop=0.5))
>>> tori[-1].eps
0.5
>>> bool(max_stretch(tori[-1]).value > max_stretch(tori[0]).value)
True
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from vptori_cli.core.version import __version__ as __version__

if TYPE_CHECKING:
    from vptori_cli.api import *  # noqa: F403

__all__ = [
    "Bracket",
    "Cantorus",
    "Edge",
    "Estimate",
    "InputError",
    "PeriodicChain",
    "PeriodicOrbit",
    "Run",
    "System",
    "Tangle",
    "TimeLimitError",
    "Torus",
    "Turnstile",
    "VmecBoundary",
    "actions",
    "bracket",
    "cantorus",
    "continue_torus",
    "define_system",
    "edge",
    "farey",
    "field_lines",
    "fit_epscr",
    "load_system",
    "manifolds",
    "max_stretch",
    "open_run",
    "periodic_chain",
    "periodic_orbit",
    "rotational_transform",
    "run_spec",
    "run_system",
    "scan",
    "set_threads",
    "stretch",
    "torus_at",
    "torus_through",
    "verify",
    "volume",
    "write_vmec_boundary",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module("vptori_cli.api"), name)
    raise AttributeError(f"module 'vptori_cli' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
