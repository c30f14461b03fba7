"""Locating the files that come with vptori: the example specs of `vptori init`, and the built-in systems."""

from __future__ import annotations

from pathlib import Path

from vptori_cli.core.errors import InputError, excerpt, suggestion

# This sentence marks a spec that `vptori search` wrote, which a later search may replace.
SEARCH_CAUTION = "This is the best torus that the search saw, not a proven optimum."


def examples() -> dict[str, Path]:
    """Return the file of each example spec, by the name of the example."""
    packaged = Path(__file__).with_name("examples")  # A wheel has the contents of configs/ in this folder.
    folder = packaged if packaged.is_dir() else Path(__file__).parents[3] / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def summary(path: Path) -> str:
    """Return the comment on the first line of an example or a built-in system."""
    return path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")


def builtin_systems() -> dict[str, Path]:
    """Return the file of each built-in system, by the name of the system."""
    return {path.stem: path for path in sorted((Path(__file__).parents[2] / "systems" / "builtin").glob("*.yaml"))}


def builtin_file(name: str) -> Path:
    """Return the file of the built-in system with this name, or raise InputError if there is no such system."""
    known = builtin_systems()
    if name.strip().lower() not in known:
        raise InputError(f"no built-in system is called {excerpt(name)}{suggestion(name, known)}")
    return known[name.strip().lower()]
