"""The built-in systems: YAML files of the same form that users write."""

from __future__ import annotations

from pathlib import Path

from vptori_cli.errors import InputError, excerpt, suggestion


def builtin_systems() -> dict[str, Path]:
    """The file of each, by name."""
    return {path.stem: path for path in sorted(Path(__file__).with_name("builtin").glob("*.yaml"))}


def builtin_file(name: str) -> Path:
    """The file of one."""
    known = builtin_systems()
    if name.strip().lower() not in known:
        raise InputError(f"no built-in system is called {excerpt(name)}{suggestion(name, known)}")
    return known[name.strip().lower()]
