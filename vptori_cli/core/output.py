"""Results as text and as plain data, and the names of the files that they go to."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from vptori_cli.core.errors import InputError, excerpt


class Record:
    """A dataclass that a public function returns."""

    def to_dict(self) -> Any:
        """Return the fields as plain data, which `json.dumps` takes. None stands for NaN and infinity."""
        return plain_data(self)


def plain_data(value: Any) -> Any:
    """Convert dataclasses, arrays, paths and non-finite numbers to values that JSON allows."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = dataclasses.asdict(value)
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_data(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path | str) else value


def shown(value: Any, form: str = ".6g") -> str:
    """Format a number, or a list of numbers, for a table or a message. `form` is the format of each float.

    Examples
    --------
    >>> shown((1 / 3, 0.5), ".2f"), shown([0.5]), shown(None)
    ('(0.33, 0.50)', '0.5', '-')
    """
    if value is None:
        return "-"
    if isinstance(value, list | tuple):
        return f"({', '.join(shown(item, form) for item in value)})" if len(value) != 1 else shown(value[0], form)
    return format(value, form) if isinstance(value, float) else str(value)


def path_of(name: object) -> Path:
    """Return the path that a user has named, with ~ expanded."""
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"a path is needed here, not {excerpt(name)}")
    return Path(os.path.expanduser(name))


def output_file(name: object, suffixes: Sequence[str]) -> Path:
    """Return the path of an output file. The check of its suffix protects runs and specs from being overwritten."""
    path = path_of(name)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the file's name must end in {' or '.join(suffixes)}")
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder")
    return path
