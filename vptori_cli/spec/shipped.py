"""The commented specs that `vptori init` hands out."""

from __future__ import annotations

from pathlib import Path


def examples() -> dict[str, Path]:
    """The file of each, by name."""
    packaged = Path(__file__).with_name("examples")  # a wheel has configs/ here
    folder = packaged if packaged.is_dir() else Path(__file__).parents[2] / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def summary(path: Path) -> str:
    """The comment on the first line of a shipped file."""
    return path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
