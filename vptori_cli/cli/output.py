"""Results go to standard output, as text or JSON; messages go to standard error."""

from __future__ import annotations

import dataclasses
import json
import logging
import math
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vptori_cli.core.errors import InputError

if TYPE_CHECKING:
    from vptori_cli.systems.definition import Definition


def say(message: str) -> None:
    """Print a message for the user, whole even among threads. If nobody listens any more, the work goes on."""
    try:
        sys.stderr.write(message + "\n")
        sys.stderr.flush()
    except OSError:
        with open(os.devnull, "w") as sink:
            os.dup2(sink.fileno(), sys.stderr.fileno())


def prepare_streams() -> None:
    """Make the standard streams safe to write to."""
    # A closed stream's number would go to the next file that is opened, and messages would land in a run.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    for number, name in ((1, "stdout"), (2, "stderr")):
        if getattr(sys, name) is None:
            setattr(sys, name, os.fdopen(number, "w", closefd=False))
        if hasattr(stream := getattr(sys, name), "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a legacy code page has no ε


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


def log_to_stderr() -> None:
    """Show the package's log as messages."""
    logger = logging.getLogger("vptori_cli")
    logger.handlers = [_Handler()]
    logger.setLevel(logging.INFO)
    logger.propagate = False


def print_json(value: Any) -> None:
    """Print strict JSON: null stands for anything that is not finite."""
    print(json.dumps(_strict(value), indent=1, allow_nan=False))


def _strict(value: Any) -> Any:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = dataclasses.asdict(value)
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def shown(value: Any, form: str = ".6g") -> str:
    """A number, a vector or nothing, for reading."""
    if value is None:
        return "-"
    if isinstance(value, list | tuple):
        return f"({', '.join(shown(item, form) for item in value)})" if len(value) != 1 else shown(value[0], form)
    return format(value, form) if isinstance(value, float) else str(value)


def real_frequencies(definition: Definition, omega: Sequence[float], parameters: Mapping[str, float]) -> dict[str, str]:
    """A field for a steady flow's own frequencies, where only their ratios were held."""
    scale = parameters[definition.time_scale] if definition.is_steady and definition.time_scale else 1.0
    found = shown([value / scale for value in omega], ".12g")
    return {} if abs(scale - 1) < 1e-9 else {"frequencies": f"{found}, which is ω/{definition.time_scale}"}


def braced(point: Mapping[str, float] | None) -> str:
    """A point as it is written after `through:` in a spec."""
    return "-" if point is None else "{" + ", ".join(f"{name}: {value:.13g}" for name, value in point.items()) + "}"


def of_chain(period: int) -> str:
    """What follows an ω that belongs to an island chain."""
    return f", in a chain of {period} islands" if period > 1 else ""


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print aligned columns."""
    print("\n".join(table_lines(header, rows)))


def table_lines(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> list[str]:
    """Aligned columns. No cell is ever wrapped or shortened, whatever the terminal's width."""
    cells = [list(header), *([shown(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in cells]


def print_fields(fields: Mapping[str, str]) -> None:
    """Print aligned `name  value` lines."""
    width = max(map(len, fields))
    for name, value in fields.items():
        print(f"{name.ljust(width)}  {value}")


def output_file(path: Path, suffixes: Sequence[str]) -> Path:
    """Check the name of a file to write. Since no run or spec has these suffixes, none can be overwritten."""
    path = Path(os.path.expanduser(path))
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the file's name must end in {' or '.join(suffixes)}")
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder")
    return path
