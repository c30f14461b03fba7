"""YAML as nested dicts, lists and strings, with the place that each key came from.

Every scalar stays a string. YAML's own guesses (`1e-12` a string, `010` octal, `no` false) never apply.
"""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from vptori_cli.core.errors import InputError, Key, excerpt
from vptori_cli.spec.text import read_text

# The deepest nesting of blocks in a spec.
MAX_NESTING = 20
MAX_ENTRIES = 100_000  # once aliases are expanded

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = ("", "~", "null", "Null", "NULL")
# Whole numbers joined by bare commas, which YAML would take for separate entries.
_COMMA_RUN = re.compile(r"(?<![\w.])(?<![eE][-+])[0-9]+(?:,[0-9]+)+(?![0-9.])")


@dataclass
class Document:
    """A spec's data. `places` says where each key was given, as "file:line" or "--set"."""

    path: Path
    data: dict[str, Any]
    places: dict[Key, str] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> Document:
        """Read a file whose top level is a mapping."""
        places: dict[Key, str] = {}
        data = _parse(read_text(path), str(path), places)
        if data is None:
            raise InputError(f"{path}: the file is empty; `vptori init` writes a spec to start from")
        if not isinstance(data, dict):
            raise InputError(f"{path}:1: a spec is a set of `key: value` lines; `vptori init` writes one")
        return cls(path, data, places)

    def with_value(self, dotted: str, value: Any, place: str) -> Document:
        """A copy with one key, such as `grid.n_max`, replaced."""
        # The keys of a sweep have dots of their own.
        parts = dotted.split(".", 1 if dotted.startswith("sweep.") else -1)
        *parents, last = key = tuple(part.strip() for part in parts)
        if not all(key) or len(key) > MAX_NESTING:
            raise InputError(f"{place}: {excerpt(dotted)} is not a key such as grid.n_max")
        data = section = copy.deepcopy(self.data)
        places = {k: v for k, v in self.places.items() if k[: len(key)] != key}
        for depth, name in enumerate(parents, 1):
            if section.get(name) is None:
                section[name], places[key[:depth]] = {}, place
            section = section[name]
            if not isinstance(section, dict):
                raise InputError(f"{place}: {'.'.join(key[:depth])} is a value, so it has no key '{key[depth]}'")
        if parents == ["omega"] and last != "shearless":
            for alternative in set(section) - {"shearless"}:
                del section[alternative]
        section[last] = value
        return Document(self.path, data, places | {key: place})

    def with_setting(self, setting: str) -> Document:
        """A copy with a KEY=VALUE of the command line applied."""
        key, equals, value = setting.partition("=")
        if re.search("[\ud800-\udfff]", setting):  # how Python passes on bytes that it could not decode
            raise InputError(f"--set {excerpt(setting)}: this is not UTF-8 text; check the terminal's encoding")
        if not equals:
            raise InputError(f"--set {excerpt(setting)}: expected KEY=VALUE, such as grid.n_max=2048")
        return self.with_value(key, _parse(value, "--set", {}, (*key.split("."),)), "--set")

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Put the file, line and key in front of any InputError that has a key."""
        try:
            yield
        except InputError as error:
            if not error.key:
                raise
            raise InputError(self.describe(error.key, str(error))) from None

    def describe(self, key: Key, message: str) -> str:
        """`message`, after the place of the key or of its nearest parent."""
        parents = (key[:length] for length in range(len(key), 0, -1))
        place = next((self.places[parent] for parent in parents if parent in self.places), f"{self.path}:1")
        return f"{place}: {_dotted(key)}: {message}"


def _dotted(key: Key) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part[:60]}" for part in key).removeprefix(".")


def _parse(text: str, origin: str, places: dict[Key, str], root: Key = ()) -> Any:
    def place(line: int) -> str:
        return origin if origin.startswith("--") else f"{origin}:{line + 1}"

    lines = re.split("\r\n|[\n\r\x85\u2028\u2029]", text)  # all that YAML takes for a line's end
    for number, line in enumerate(lines):
        if re.match(r" *\t\s*[^\s#]", line):
            raise InputError(f"{place(number)}: this line is indented with a tab; YAML needs spaces")
    # Any other tab is only a gap. Comments go, since an old code page's control bytes would stop the parser.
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
    """Builds from the parser's events, so that a limit stops it before any harm is done."""

    def __init__(self, text: str, place: Callable[[int], str], places: dict[Key, str]) -> None:
        self.lines, self.place, self.places = text.split("\n"), place, places
        self.events: Iterator[Any] = yaml.parse(text, Loader=_LOADER)
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.entries = 0
        self.end: Any = None  # where the last collection closed

    def run(self, root: Key) -> Any:
        documents = []
        for event in self.events:
            if isinstance(event, yaml.NodeEvent) and (value := self.build(event, root)) is not None:
                documents.append(value)
                if len(documents) > 1:
                    raise self.error(event, (), "a spec is one YAML document; remove the `---` before this line")
        return documents[0] if documents else None

    def error(self, event: Any, key: Key, message: str) -> InputError:
        return InputError(f"{self.place(event.start_mark.line)}: {_dotted(key) + ': ' if key else ''}{message}")

    def build(self, event: Any, key: Key) -> Any:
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
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event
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
            if name == "<<":
                for part in value if isinstance(value, list) else [value]:
                    if not isinstance(part, dict):
                        raise self.error(event, (*key, name), "only blocks of `key: value` lines can be merged")
                    merged = part | merged  # the first one wins
            else:
                result[name] = value
        return merged | result

    def check_commas(self, start: Any, key: Key) -> None:
        lines = self.lines[start.start_mark.line : self.end.line + 1]
        lines[-1] = lines[-1][: self.end.column]
        lines[0] = lines[0][start.start_mark.column :]
        text = re.sub(r"\([^()]*\)|\s#.*", "", "\n".join(lines))
        for run in _COMMA_RUN.findall(text):
            if run.count(",") == 1 or re.search(",0[0-9]", run):
                cure = "write a point, or a space after each comma"
                raise self.error(start, key, f"{excerpt(run)} looks like a decimal comma; {cure}")
