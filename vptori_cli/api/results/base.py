"""What all results share."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, Self

from vptori_cli.core.errors import InputError
from vptori_cli.core.output import Record, output_file, plain_data, shown
from vptori_cli.runs.store.tables import write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vptori_cli.core.arrays import Array

# The names of the columns, and the rows.
Table = tuple[Sequence[str], Iterable[Sequence[Any]]]


class Result(Record):
    """The result of a public function. A subclass also derives from the engine's record, if there is one."""

    # The attributes that the printed form shows, and those that the JSON holds.
    _printed: ClassVar[tuple[str, ...]] = ()
    _in_json: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def _of(cls, record: object, **context: Any) -> Self:
        """Return a result with the attributes of an engine's record, and further ones."""
        result = cls.__new__(cls)
        vars(result).update(vars(record), **context)
        return result

    def to_dict(self) -> Any:
        """Return what the command prints with --json, as plain data. None stands for a value that is unknown."""
        return plain_data(self._json())

    def _json(self) -> Any:
        return {name: getattr(self, name) for name in self._in_json}

    def _summary(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._printed}

    def __repr__(self) -> str:
        known = {name: value for name, value in plain_data(self._summary()).items() if value is not None}
        return f"<{type(self).__name__}: {', '.join(f'{name} = {_short(value)}' for name, value in known.items())}>"


class Tabular(Result):
    """A result that has rows."""

    def to_pandas(self) -> Any:
        """Return the rows as a `pandas.DataFrame`. This needs pandas."""
        columns, rows = self._table()
        frame = optional_module("pandas").DataFrame(list(rows), columns=list(columns))
        return frame.assign(**dict.fromkeys(frame.columns[frame.isna().all()], math.nan))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the rows to a .csv file, as the command's -o does."""
        columns, rows = self._table()
        cells = ([str(value).lower() if isinstance(value, bool) else value for value in row] for row in rows)
        write_table(output_file(path, (".csv",)), columns, (dict(zip(columns, row, strict=True)) for row in cells))

    def _table(self) -> Table:
        raise NotImplementedError


class Pictured(Result):
    """A result that has a picture."""

    # What the picture needs besides the result. It may hold a user's function, so a pickle leaves it out.
    _scene: Any = None

    def plot(
        self,
        ax: Any = None,
        *,
        xlim: tuple[float, float] | None = None,
        ylim: tuple[float, float] | None = None,
        view: tuple[float, float] | None = None,
    ) -> Figure:
        """Draw the picture, and return the Matplotlib figure. The arguments are as for `vptori_cli.plot`."""
        from vptori_cli.plots.canvas import Frame, drawn

        return drawn(self._draw, Frame.read(ax, xlim, ylim, view))

    def _draw(self) -> Figure:
        raise NotImplementedError

    def _needed_scene(self) -> Any:
        if self._scene is None:
            raise InputError(f"this {type(self).__name__} is a copy, without the system that its picture needs")
        return self._scene

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_scene": None}


def optional_module(name: str) -> Any:
    """Import a package that only some results need."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(f"this needs the package {name}; install it with `pip install {name}`") from None


def table_of(rows: Sequence[Mapping[str, Any]]) -> Table:
    """Return the table of rows that have the same keys."""
    return list(rows[0]) if rows else [], [list(row.values()) for row in rows]


def table_of_points(variables: Sequence[str], groups: Sequence[tuple[Mapping[str, Any], Array]]) -> Table:
    """Return a table with one row for each point of several sets (n, m) of points, each of which has some labels."""
    labels = [f"{name}_label" if name in variables else name for name in (groups[0][0] if groups else ())]
    return [*labels, *variables], ([*label.values(), *point] for label, points in groups for point in points.T.tolist())


def named_vectors(variables: Sequence[str], vectors: Sequence[Sequence[Any]]) -> list[dict[str, Any]]:
    """Return each vector as the JSON has it, with its components under the names of the variables."""
    return [dict(zip(variables, vector, strict=True)) for vector in vectors]


def _short(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name}: {_short(item)}" for name, item in value.items()) + "}"
    return shown(value, ".9g")
