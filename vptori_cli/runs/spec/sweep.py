"""The block `sweep`, which lists values for some keys. Each combination of values is a case with its own run file."""

from __future__ import annotations

import hashlib
import itertools
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from vptori_cli.core.errors import InputError, at_key
from vptori_cli.core.rotation.farey import FareyPath, paths_at_level
from vptori_cli.runs.spec.document import Document
from vptori_cli.runs.spec.models import MAX_CASES, RangeSpec, Section, Whole, validate
from vptori_cli.runs.spec.numbers import check_separated, even_values, number, tidy
from vptori_cli.runs.spec.problem import Problem, resolve
from vptori_cli.systems.formula.vocabulary import plain_text

# The largest number of characters in the file name of a case, without its hash and suffix.
_MAX_NAME = 120


class _Level(Section):
    level: Whole


@dataclass(frozen=True)
class Case:
    """One run of a sweep.

    Attributes
    ----------
    name : str
        The name of its run file.
    values : dict
        The value of each swept key, as it appears in the summary.
    problem : Problem
        The resolved spec.
    """

    name: str
    values: dict[str, str]
    problem: Problem


@dataclass(frozen=True)
class Sweep:
    """Attributes
    ----------
    sequence of cases. Each case is built when it is needed, so that a large sweep takes little memory.
    base : Document
        The spec without its block `sweep`.
    axes : dict
        The list of values of each swept key.
    places : dict
        The place of each swept key in the spec.
    """

    base: Document
    axes: dict[str, list[Any]]
    places: dict[str, str]

    @classmethod
    def of(cls, document: Document) -> Sweep:
        """Read the block `sweep` of a spec. Each case is checked only when it is built.

        Parameters
        ----------
        document : Document
            The spec.

        Returns
        -------
        Sweep
            The sweep.
        """
        with document.locating(), at_key("sweep"):
            block = document.data.get("sweep")
            if not block or not isinstance(block, dict):
                raise InputError("a sweep needs lists of values under dotted keys, such as `omega.farey: [ll, rrl]`")
            total = math.prod(_count(key, entry) for key, entry in block.items())
            if total > MAX_CASES:
                raise InputError(f"this makes {total:,} cases, and at most {MAX_CASES:,} are allowed")
            axes = {key: _values(key, entry) for key, entry in block.items()}
        data = {key: value for key, value in document.data.items() if key != "sweep"}
        base = Document(document.path, data, {k: v for k, v in document.places.items() if k[0] != "sweep"})
        return cls(base, axes, {key: document.places.get(("sweep", key), "--set") for key in axes})

    def __len__(self) -> int:
        return math.prod(map(len, self.axes.values()))

    def __iter__(self) -> Iterator[Case]:
        return map(self.case, range(len(self)))

    def case(self, index: int) -> Case:
        """Build and check one case.

        Parameters
        ----------
        index : int
            The position of the case in the Cartesian product, in which the last key varies fastest.

        Returns
        -------
        Case
            The case.
        """
        chosen: dict[str, Any] = {}
        for key, values in reversed(self.axes.items()):
            index, place = divmod(index, len(values))
            chosen = {key: values[place], **chosen}
        document = self.base
        for key, value in chosen.items():
            document = document.with_value(key, value, self.places[key])
        texts = {key: _as_text(value) for key, value in chosen.items()}
        try:
            return Case(_file_name(texts), {key: _as_cell(key, text) for key, text in texts.items()}, resolve(document))
        except InputError as error:
            case = ", ".join(f"{key} = {text[:40]}" for key, text in texts.items())
            raise InputError(f"{error} (in the case {case})") from None


def _count(key: str, entry: Any) -> int:
    """Count the values of one swept key without generating them."""
    with at_key(key):
        if key.split(".")[0] in ("output", "sweep"):
            raise InputError("this key can't be swept")
        if isinstance(entry, list) and entry:
            return len(entry)
        if isinstance(entry, dict) and "level" in entry:
            return int(2 ** min(max(validate(_Level, entry).level - 2, 0), 64))
        if isinstance(entry, dict) and entry.keys() & {"from", "to", "count"}:
            return validate(RangeSpec, entry).count
        raise InputError("expected a list of values, {from, to, count} or {level}, under a whole dotted key")


def _values(key: str, entry: Any) -> list[Any]:
    """Generate the values of one swept key, and check that they give distinct file names."""
    with at_key(key):
        if isinstance(entry, list):
            values = entry
            for item in entry if not key.endswith(("continued_fraction", "file", "name")) else ():
                check_separated(item)
        elif "level" in entry:
            values = [str(path) for path in paths_at_level(validate(_Level, entry).level)]
        else:
            span = validate(RangeSpec, entry)
            values = [f"{value:.13g}" for value in even_values(span.first, span.last, span.count)]
        names = sorted(_file_name({key: _as_text(value)}).lower() for value in values)
        for name, following in itertools.pairwise(names):
            if name == following:
                raise InputError(f"two values would share the file {name}; is one listed twice?")
    return values


def _as_text(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_as_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_as_text, value))}]"
    return "null" if value is None else str(value)


def column_of(key: str) -> str:
    """Return the name of the summary's column for a swept key: the key with its Greek letters spelt out."""
    return plain_text(key).replace(" ", "")


def _as_cell(key: str, text: str) -> str:
    """Convert a constant formula to a decimal for the summary, because a spreadsheet would read 3/2 as a date."""
    if key.endswith(("file", "name")):
        return text
    with suppress(InputError):
        value = tidy(number(text))
        if value != _as_float(text):
            return repr(value).removesuffix(".0")
    return text


def _as_float(text: str) -> float | None:
    return float(text) if re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", text) else None


def _file_name(values: dict[str, str]) -> str:
    """Build a file name such as ll_b=0.5.h5. If characters are dropped, an appended hash keeps names distinct."""
    whole = "_".join(_label(key, text) for key, text in values.items())
    safe = re.sub(r"[^A-Za-z0-9_.=+-]+|\.\.+", "-", whole).lstrip(".-+=")[:_MAX_NAME]
    if safe != whole:
        safe = f"{safe.rstrip('-')}-{hashlib.sha256(whole.encode(errors='replace')).hexdigest()[:8]}".lstrip("-")
    return safe + ".h5"


def _label(key: str, text: str) -> str:
    if key == "omega.farey":
        with suppress(InputError):  # An invalid path is reported when the case is resolved.
            return FareyPath.parse(text).slug
    return f"{key.rpartition('.')[2]}={text}"
