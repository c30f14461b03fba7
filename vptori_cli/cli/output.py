"""Results go to standard output, as text or JSON; messages go to standard error."""

from __future__ import annotations

import json
import logging
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from vptori_cli.core.output import plain_data, shown

if TYPE_CHECKING:
    from vptori_cli.systems.definition import Definition


def say(message: str) -> None:
    """Write a message to standard error in one piece. If the stream has been closed, the computation still goes on."""
    try:
        sys.stderr.write(message + "\n")
        sys.stderr.flush()
    except OSError:
        with open(os.devnull, "w") as sink:
            os.dup2(sink.fileno(), sys.stderr.fileno())


def say_reason(reason: str | None) -> None:
    """Write the reason of a result as a sentence, if it has one."""
    if reason:
        say(f"{reason[0].upper()}{reason[1:]}.")


def prepare_streams() -> None:
    """Make the standard streams safe to write to."""
    # The descriptor of a closed stream would be given to the next file that is opened, and messages would then be
    # written into a run file. So fill any closed descriptor from 0 to 2 with the null device.
    descriptor = os.open(os.devnull, os.O_RDWR)
    while descriptor <= 2:
        os.set_inheritable(descriptor, True)
        descriptor = os.open(os.devnull, os.O_RDWR)
    os.close(descriptor)
    for number, name in ((1, "stdout"), (2, "stderr")):
        if getattr(sys, name) is None:
            setattr(sys, name, os.fdopen(number, "w", closefd=False))
        stream = getattr(sys, name)
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # A legacy code page cannot encode ε.


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


def log_to_stderr() -> None:
    """Send the package's log records of level INFO and above to standard error."""
    logger = logging.getLogger("vptori_cli")
    logger.handlers = [_Handler()]
    logger.setLevel(logging.INFO)
    logger.propagate = False


def print_json(value: Any) -> None:
    """Print a value as strict JSON, with null in place of NaN and infinity."""
    print(json.dumps(plain_data(value), indent=1, allow_nan=False))


def real_frequencies(definition: Definition, omega: Sequence[float], parameters: Mapping[str, float]) -> dict[str, str]:
    """Report the true frequencies of a steady flow, for which the solver fixes only their ratios.

    Parameters
    ----------
    definition : Definition
        The system.
    omega : sequence of float
        The rotation vector of the spec.
    parameters : mapping
        The parameters of the torus, which include the time scale.

    Returns
    -------
    dict
        One field for `print_fields`, or no field if the true frequencies equal ω.
    """
    scale = parameters[definition.time_scale] if definition.is_steady and definition.time_scale else 1.0
    frequencies = shown([value / scale for value in omega], ".12g")
    return {} if abs(scale - 1) < 1e-9 else {"frequencies": f"{frequencies}, which is ω/{definition.time_scale}"}


def braced(point: Mapping[str, float] | None) -> str:
    """Format a point as it would be written after `through:` in a spec."""
    return "-" if point is None else "{" + ", ".join(f"{name}: {value:.13g}" for name, value in point.items()) + "}"


def say_parameters(definition: Definition, values: Mapping[str, float]) -> None:
    """Show the parameters that a command used, apart from those that the system's author did not write."""
    unused = [] if definition.depends_on(definition.continued) else [definition.continued]
    own = {name: value for name, value in values.items() if name not in (*definition.added, *unused)}
    if own:
        say(f"Parameters: {braced(own)}")


def of_chain(period: int) -> str:
    """Return the words that follow ω if the torus belongs to a chain of `period` islands, or else an empty string."""
    return f", in a chain of {period} islands" if period > 1 else ""


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print the lines from `table_lines`."""
    print("\n".join(table_lines(header, rows)))


def table_lines(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> list[str]:
    """Lay out a table in aligned columns. No cell is wrapped or shortened, whatever the width of the terminal.

    Parameters
    ----------
    header : sequence of str
        The heading of each column.
    rows : iterable of sequences
        The cells, which are formatted by `shown`.

    Returns
    -------
    list of str
        The header line, and one line for each row.
    """
    cells = [list(header), *([shown(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in cells]


def print_fields(fields: Mapping[str, str]) -> None:
    """Print aligned `name  value` lines."""
    width = max(map(len, fields))
    for name, value in fields.items():
        print(f"{name.ljust(width)}  {value}")
