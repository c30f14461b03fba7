"""The commented specs that `vptori init` hands out."""

from __future__ import annotations

from pathlib import Path

from vptori_cli.core.errors import InputError, excerpt, suggestion


def examples() -> dict[str, Path]:
    """The file of each, by name."""
    packaged = Path(__file__).with_name("examples")  # a wheel has configs/ here
    folder = packaged if packaged.is_dir() else Path(__file__).parents[2] / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def summary(path: Path) -> str:
    """The comment on the first line of a shipped file."""
    return path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")


def builtin_systems() -> dict[str, Path]:
    """The file of each, by name."""
    return {path.stem: path for path in sorted((Path(__file__).parents[1] / "systems" / "builtin").glob("*.yaml"))}


def builtin_file(name: str) -> Path:
    """The file of one."""
    known = builtin_systems()
    if name.strip().lower() not in known:
        raise InputError(f"no built-in system is called {excerpt(name)}{suggestion(name, known)}")
    return known[name.strip().lower()]
