"""Parsing YAML into nested dicts, lists and strings, while recording the file and line of each key.

Every scalar stays a string. YAML's implicit typing, which reads `1e-12` as a string, `010` as octal and `no` as false,
is never applied.
"""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import yaml

from vptori_cli.core.errors import InputError, Key, excerpt
from vptori_cli.runs.spec.text import read_text

# The deepest nesting of blocks in a spec.
MAX_NESTING = 20
# The largest number of entries in a spec, after its aliases are expanded.
MAX_ENTRIES = 100_000

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = ("", "~", "null", "Null", "NULL")
# Integers joined by commas without spaces, as in 0,5. YAML would read them as separate entries.
_COMMA_RUN = re.compile(r"(?<![\w.])(?<![eE][-+])[0-9]+(?:,[0-9]+)+(?![0-9.])")


@dataclass
class Document:
    """The unchecked contents of a spec.

    Attributes
    ----------
    path : Path
        The file. Relative paths in the spec are relative to this file.
    data : dict
        The contents, as nested dicts, lists and strings.
    places : dict
        Where each key was given, as "file:line" or "--set". A key is a tuple such as ("grid", "n_max").
    overridden : tuple
        The keys that were set after the file was read, by an option or by a sweep.
    point_place : str or None
        The option or the function that gave the point under `through`, if the file did not.
    """

    path: Path
    data: dict[str, Any]
    places: dict[Key, str] = field(default_factory=dict)
    overridden: tuple[Key, ...] = ()
    point_place: str | None = None

    @classmethod
    def read(cls, path: Path) -> Document:
        """Read a YAML file whose top level is a mapping.

        Parameters
        ----------
        path : Path
            The file.

        Returns
        -------
        Document
            Its contents.
        """
        places: dict[Key, str] = {}
        data = _parse(read_text(path), str(path), places)
        if data is None:
            raise InputError(f"{path}: the file is empty; `vptori init` writes a spec to start from")
        if not isinstance(data, dict):
            raise InputError(f"{path}:1: a spec is a set of `key: value` lines; `vptori init` writes one")
        return cls(path, data, places)

    def with_value(self, dotted: str, value: Any, place: str) -> Document:
        """Return a copy in which one key is set.

        Parameters
        ----------
        dotted : str
            The key, such as "grid.n_max".
        value : object
            The new value.
        place : str
            The origin of the value, for error messages.

        Returns
        -------
        Document
            The changed copy.
        """
        # The keys inside the block `sweep` contain dots themselves.
        parts = dotted.split(".", 1 if dotted.startswith("sweep.") else -1)
        key = tuple(part.strip() for part in parts)
        *parents, last = key
        if not all(key) or len(key) > MAX_NESTING:
            raise InputError(f"{place}: {excerpt(dotted)} is not a key such as grid.n_max")
        data = copy.deepcopy(self.data)
        section = data
        places = {k: v for k, v in self.places.items() if k[: len(key)] != key}
        for depth, name in enumerate(parents, 1):
            if section.get(name) is None:
                section[name] = {}
                places[key[:depth]] = place
            section = section[name]
            if not isinstance(section, dict):
                raise InputError(f"{place}: {'.'.join(key[:depth])} is a value, so it has no key '{key[depth]}'")
        # A new way of giving ω replaces the old way, because a spec may have only one.
        if parents == ["omega"] and last != "shearless":
            for alternative in set(section) - {"shearless"}:
                del section[alternative]
        section[last] = value
        return replace(self, data=data, places=places | {key: place}, overridden=(*self.overridden, key))

    def with_setting(self, setting: str) -> Document:
        """Return a copy in which one setting from the command line is applied.

        Parameters
        ----------
        setting : str
            "KEY=VALUE", where the value is YAML.

        Returns
        -------
        Document
            The changed copy.

        Examples
        --------
        >>> Document(Path("spec.yaml"), {}).with_setting("grid.n_max=512").data
        {'grid': {'n_max': '512'}}
        """
        key, equals, value = setting.partition("=")
        _check_encoding(setting, "--set")
        if not equals:
            raise InputError(f"--set {excerpt(setting)}: expected KEY=VALUE, such as grid.n_max=2048")
        return self.with_value(key, _parse(value, "--set", {}, (*key.split("."),)), "--set")

    def with_point(self, point: Mapping[str, Any] | str, place: str) -> Document:
        """Return a copy with another point under `through`. `place` names the function or the option that gave it."""
        if isinstance(point, str):
            _check_encoding(point, place)
        value = _parse(point, place, {}) if isinstance(point, str) else dict(point)
        return replace(self, data=self.data | {"through": value}, point_place=place)

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Within a `with` block, prefix the file, line and key to the message of any InputError that has a key."""
        try:
            yield
        except InputError as error:
            if error.key:
                error.args, error.key = (self.describe(error.key, str(error)),), ()
            raise

    def describe(self, key: Key, message: str) -> str:
        """Prefix a message with a key and its place. If the key is absent, the place of its nearest parent is used."""
        if key[:1] == ("through",) and self.point_place:
            return ": ".join(filter(None, (self.point_place, _dotted(key[1:]), message)))
        if key[:1] == ("flow",) and "flow" not in self.data and "field" in self.data:  # A field is a flow.
            key = ("field", *key[1:]) if key[1:2] in (("parameters",), ("domain",)) else ("field",)
        parents = (key[:length] for length in range(len(key), 0, -1))
        place = next((self.places[parent] for parent in parents if parent in self.places), f"{self.path}:1")
        return f"{place}: {_dotted(key)}: {message}"


def _check_encoding(text: str, option: str) -> None:
    if re.search("[\ud800-\udfff]", text):  # Python represents undecodable bytes as surrogates.
        raise InputError(f"{option} {excerpt(text)}: this is not UTF-8 text; check the terminal's encoding")


def _dotted(key: Key) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part[:60]}" for part in key).removeprefix(".")


def _parse(text: str, origin: str, places: dict[Key, str], root: Key = ()) -> Any:
    """Parse YAML text from `origin`, and record in `places` the place of each key under `root`."""

    def place(line: int) -> str:
        return origin if origin.startswith("--") else f"{origin}:{line + 1}"

    lines = re.split("\r\n|[\n\r\x85\u2028\u2029]", text)  # These are all the line breaks of YAML.
    for number, line in enumerate(lines):
        if re.match(r" *\t\s*[^\s#]", line):
            raise InputError(f"{place(number)}: this line is indented with a tab; YAML needs spaces")
    # Any other tab becomes a space. Comment lines are emptied, because control bytes in them would stop the parser.
    text = "\n".join("" if line.lstrip().startswith("#") else line.replace("\t", " ") for line in lines)
    try:
        return _Builder(text, place, places).run(root)
    except yaml.MarkedYAMLError as error:
        marks = [mark.line for mark in (error.problem_mark, error.context_mark) if mark]
        number = marks[-1] if "flow" in (error.context or "") else marks[0]
        shown = excerpt(lines[min(number, len(lines) - 1)].strip())
        raise InputError(f"{place(number)}: not valid YAML near {shown}: {error.problem}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{origin}: not valid YAML: {str(error).splitlines()[0]}") from None


class _Builder:
    """Builds the data from the parser's events, so that the limits on size and depth apply before memory is used up."""

    def __init__(self, text: str, place: Callable[[int], str], places: dict[Key, str]) -> None:
        self.lines = text.split("\n")
        self.place = place
        self.places = places
        self.events: Iterator[Any] = yaml.parse(text, Loader=_LOADER)
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.entries = 0
        self.end: Any = None  # The position at which the last list or mapping ended.

    def run(self, root: Key) -> Any:
        documents = []
        for event in self.events:
            value = self.build(event, root) if isinstance(event, yaml.NodeEvent) else None
            if value is not None:
                documents.append(value)
                if len(documents) > 1:
                    raise self.error(event, (), "a spec is one YAML document; remove the `---` before this line")
        return documents[0] if documents else None

    def error(self, event: Any, key: Key, message: str) -> InputError:
        return InputError(f"{self.place(event.start_mark.line)}: {_dotted(key) + ': ' if key else ''}{message}")

    def build(self, event: Any, key: Key) -> Any:
        """Build the value that starts with `event`."""
        before = self.entries
        if len(key) > MAX_NESTING:
            raise self.error(event, key[:3], f"nested more than {MAX_NESTING} deep")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.error(event, key, f"the alias *{event.anchor} has no finished anchor before it")
            value, size = self.anchors[str(event.anchor)]
            self.count(event, key, size)
            return copy.deepcopy(value)
        self.count(event, key, 1)
        if event.tag and not event.tag.endswith((":str", ":int", ":float")):
            raise self.error(event, key, f"YAML tags such as {excerpt(event.tag)} are not supported")
        if isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value in _NULLS else event.value
        else:
            value = self.mapping(key) if isinstance(event, yaml.MappingStartEvent) else self.sequence(key)
            if event.flow_style and "continued_fraction" not in str(key):
                self.check_commas(event, key)
        if event.anchor:
            self.anchors[event.anchor] = value, self.entries - before
        return value

    def count(self, event: Any, key: Key, size: int) -> None:
        self.entries += size
        if self.entries > MAX_ENTRIES:
            raise self.error(event, key[:3], f"with aliases expanded, a spec may have at most {MAX_ENTRIES:,} entries")

    def children(self) -> Iterator[Any]:
        """Yield the first event of each child of the current list or mapping. The caller consumes the child."""
        event = next(self.events)
        while not isinstance(event, yaml.CollectionEndEvent):
            yield event
            event = next(self.events)
        self.end = event.end_mark

    def sequence(self, key: Key) -> list[Any]:
        items: list[Any] = []
        for event in self.children():
            self.places[(*key, len(items))] = self.place(event.start_mark.line)
            items.append(self.build(event, (*key, len(items))))
        return items

    def mapping(self, key: Key) -> dict[str, Any]:
        result: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for event in self.children():
            if not hasattr(event, "value"):
                raise self.error(event, key, "a key must be a name; put quotes round a value that has braces")
            name = event.value
            if name in result:
                raise self.error(event, (*key, name), f"this key is given twice, first at {self.places[(*key, name)]}")
            self.places[(*key, name)] = self.place(event.start_mark.line)
            value = self.build(next(self.events), (*key, name))
            if value is None and not event.style:
                self.check_space(event, key)
            if name == "<<":
                for part in value if isinstance(value, list) else [value]:
                    if not isinstance(part, dict):
                        raise self.error(event, (*key, name), "only blocks of `key: value` lines can be merged")
                    merged = part | merged  # An earlier block takes precedence.
            else:
                result[name] = value
        return merged | result

    def check_space(self, event: Any, key: Key) -> None:
        """Refuse a key without a value such as x:0.5 or x=0.5, which YAML reads as one word."""
        entry = re.fullmatch(r"([^:=]+?)\s*([:=])\s*(.+)", event.value)
        if entry:
            name, separator, value = entry.groups()
            cause = "a space is missing after the colon" if separator == ":" else "YAML needs a colon in place of ="
            raise self.error(event, key, f"{excerpt(event.value)}: {cause}; write {excerpt(f'{name}: {value}')}")

    def check_commas(self, start: Any, key: Key) -> None:
        """Refuse a decimal comma inside brackets or braces, where YAML would silently read two numbers."""
        if "domain" in key[:2]:
            return  # Bounds come in pairs, so [0,2] is not ambiguous.
        lines = self.lines[start.start_mark.line : self.end.line + 1]
        lines[-1] = lines[-1][: self.end.column]
        lines[0] = lines[0][start.start_mark.column :]
        text = re.sub(r"\([^()]*\)|\s#.*|\bdomain:\s*\{[^{}]*\}", "", "\n".join(lines))
        for run in _COMMA_RUN.findall(text):
            if run.count(",") == 1 or re.search(",0[0-9]", run):
                advice = "write a decimal point, or a space after each comma"
                raise self.error(start, key, f"{excerpt(run)} looks like a decimal comma; {advice}")
