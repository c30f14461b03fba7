"""The `sweep:` block: the product of lists under dotted keys, as cases with readable, safe names."""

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
from vptori_cli.formula.vocabulary import plain_text
from vptori_cli.rotation.farey import FareyPath, paths_at_level
from vptori_cli.spec.document import Document
from vptori_cli.spec.models import MAX_CASES, RangeSpec, Section, Whole, validate
from vptori_cli.spec.numbers import check_separated, even_values, number, tidy
from vptori_cli.spec.problem import Problem, resolve

# The most characters in the name of a case's file.
_MAX_NAME = 120


class _Level(Section):
    level: Whole


@dataclass(frozen=True)
class Case:
    """One run of a sweep. `values` are the swept keys' values, as a spreadsheet should see them."""

    name: str
    values: dict[str, str]
    problem: Problem


@dataclass(frozen=True)
class Sweep:
    """A base spec and the values of each swept key. Cases are made as they are needed, so any number fit."""

    base: Document
    axes: dict[str, list[Any]]
    places: dict[str, str]

    @classmethod
    def of(cls, document: Document) -> Sweep:
        """Read the block. The cases themselves are checked as they are made."""
        with document.locating(), at_key("sweep"):
            block = document.data.get("sweep")
            if not block or not isinstance(block, dict):
                raise InputError("a sweep needs lists of values under dotted keys, such as `omega.farey: [ll, rrl]`")
            if (total := math.prod(_count(key, entry) for key, entry in block.items())) > MAX_CASES:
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
        """The case at this place in the product, in which the last key varies fastest."""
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
    """The number of values, found without making them."""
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
    return f"[{', '.join(map(_as_text, value))}]" if isinstance(value, list) else "null" if value is None else value


def column_of(key: str) -> str:
    """A swept key with its Greek letters spelt out."""
    return plain_text(key).replace(" ", "")


def _as_cell(key: str, text: str) -> str:
    """A constant formula as a number, since a spreadsheet would read 3/2 as a date."""
    with suppress(InputError):
        if not key.endswith(("file", "name")) and (value := tidy(number(text))) != _as_float(text):
            return repr(value).removesuffix(".0")
    return text


def _as_float(text: str) -> float | None:
    return float(text) if re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", text) else None


def _file_name(values: dict[str, str]) -> str:
    """Such as ll_b=0.5.h5. If any character had to go, a hash of the original keeps names apart."""
    whole = "_".join(_label(key, text) for key, text in values.items())
    safe = re.sub(r"[^A-Za-z0-9_.=+-]+|\.\.+", "-", whole).lstrip(".-+=")[:_MAX_NAME]
    if safe != whole:
        safe = f"{safe.rstrip('-')}-{hashlib.sha256(whole.encode(errors='replace')).hexdigest()[:8]}".lstrip("-")
    return safe + ".h5"


def _label(key: str, text: str) -> str:
    if key == "omega.farey":
        with suppress(InputError):  # the case's own check reports it, with its place
            return FareyPath.parse(text).slug
    return f"{key.rpartition('.')[2]}={text}"
