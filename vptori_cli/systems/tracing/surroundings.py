"""The variables that a function can reach: its globals, its closure, its object, and those of the functions in them.

They are needed for two things. A function that changes one of them keeps state, and the changes that its symbolic call
made must be undone. And while it is traced, any of them that is np.zeros or the like, or its module, is replaced by a
stand-in that accepts symbols. NumPy itself is never changed, and a stand-in treats numbers as the original does.
"""

from __future__ import annotations

import cmath
import dis
import math
import pickle
import random
import sys
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from vptori_cli.systems.tracing.arrays import STAND_INS
from vptori_cli.systems.tracing.symbols import refuse

# The search ends after this many objects. Longer lists and larger arrays are taken to be constant data.
_MAX_OBJECTS = 5000
_MAX_ARRAY_SIZE = 100_000
# The search does not enter these packages.
_LIBRARIES = {"numpy", "scipy", *sys.stdlib_module_names} - {"__main__"}
# These pass the memory of an array to machine code, which must never receive symbols.
_FOREIGN = {"ctypes", "_ctypes", "cffi", "_cffi_backend", "numba"}
_ABSENT = object()


@dataclass(frozen=True)
class Change:
    """A variable that a call has changed, with the values that it gained."""

    name: str
    values: list[Any]


class _Module:
    """A module with stand-ins for some of its functions."""

    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return _stand_in(getattr(self._module, name))


_STAND_INS = {id(key): each for key, each in (*STAND_INS.items(), *((x, _Module(x)) for x in (np, math, cmath)))}


def _stand_in(value: Any) -> Any:
    return _STAND_INS.get(id(value), value)


class Surroundings:
    """The present state of the variables that some functions can reach."""

    def __init__(self, functions: Iterable[Any]) -> None:
        self._reads = Counter[str]()
        self._undoings: list[Callable[[], Change | None]] = []
        self._replacements: list[tuple[Callable[[Any], None], Any, Any]] = []
        self._generators: list[Callable[[], Any]] = []
        waiting = deque(("", each) for each in functions)
        seen: dict[int, Any] = {}
        while waiting and len(seen) < _MAX_OBJECTS:
            name, value = waiting.popleft()
            if id(value) not in seen and not isinstance(value, float | int | str | None):
                seen[id(value)] = value
                waiting += self._watch(name, value)
        if self._reads["random"] or any(_package(each) == "random" for each in seen.values()):
            self._generators += [random.getstate, lambda: np.random.get_state()[1:3]]  # type: ignore[index]  # noqa: NPY002
        self._random_states = self._read_generators()

    @contextmanager
    def with_stand_ins(self) -> Iterator[None]:
        """Put the stand-ins in place during a `with` block."""
        with ExitStack() as stack:
            for assign, original, stand_in in self._replacements:
                assign(stand_in)
                stack.callback(assign, original)
            yield

    def has_drawn_random_numbers(self) -> bool:
        """Return whether a generator of random numbers has advanced."""
        return self._read_generators() != self._random_states

    def undo_changes(self) -> list[Change]:
        """Restore the variables, and return the changes. A count that the functions never consult is not listed."""
        changes = filter(None, [undo() for undo in self._undoings])
        return [each for each in changes if not (_is_count(each.values) and self._reads[each.name] <= 1)]

    def _read_generators(self) -> list[bytes]:
        return [pickle.dumps(read()) for read in self._generators]

    def _watch(self, name: str, value: Any) -> list[tuple[str, Any]]:
        """Note the state of one object, and return the objects that it holds, with their names."""
        if _package(value) in _FOREIGN:
            refuse(f"it calls compiled code through `{name or _package(value)}`")
        if isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
            self._generators.append(partial(pickle.dumps, value))
        elif isinstance(value, np.ndarray):
            if value.size <= _MAX_ARRAY_SIZE and value.flags.writeable:
                self._undoings.append(partial(_undo_array, name, value, value.copy()))
        elif isinstance(value, list | deque | set | dict | tuple):
            items = _items(value)
            if not isinstance(value, tuple):
                self._undoings.append(partial(_undo_container, name, value, items))
            return [(name, each) for each in items[:_MAX_OBJECTS]]
        elif isinstance(value, MethodType):
            return [(name, value.__func__), (name, value.__self__)]
        elif isinstance(value, partial):
            return [(name, each) for each in (value.func, value.args, value.keywords)]
        elif isinstance(value, property | staticmethod | classmethod):
            return [(name, value.fget if isinstance(value, property) else value.__func__)]
        elif isinstance(value, SimpleNamespace) or _package(value) not in _LIBRARIES:
            return self._watch_function(value) if isinstance(value, FunctionType) else self._watch_object(name, value)
        return []

    def _watch_function(self, function: FunctionType) -> list[tuple[str, Any]]:
        names, reads = _names_in(function.__code__)
        self._reads.update(reads)
        found = self._watch_names(function.__globals__, names)
        # A module of the user's is entered only by the names that the function has.
        for _, module in list(found):
            if isinstance(module, ModuleType) and _package(module) not in _LIBRARIES:
                found += self._watch_names(vars(module), names)
        for built_in in (float, max, min):
            if built_in.__name__ in names and built_in.__name__ not in function.__globals__:
                assign = partial(_assign, function.__globals__, built_in.__name__)
                self._replacements.append((assign, _ABSENT, _stand_in(built_in)))
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            read = partial(_contents, cell)
            found.append(self._watch_variable(name, read, partial(setattr, cell, "cell_contents")))
        defaults = zip(
            function.__code__.co_varnames[: function.__code__.co_argcount][::-1],
            (function.__defaults__ or ())[::-1],
            strict=False,
        )
        return [*found, *defaults, *(function.__kwdefaults__ or {}).items(), *self._watch_attributes(function)]

    def _watch_object(self, name: str, value: Any) -> list[tuple[str, Any]]:
        if isinstance(value, ModuleType):
            return []
        if not isinstance(value, type):
            return [(name, type(value)), *self._watch_attributes(value)]
        attributes = [
            self._watch_variable(key, partial(vars(value).get, key), partial(setattr, value, key))
            for key in vars(value)
            if key in ("__call__", "__init__") or not key.startswith("__")
        ]
        return [*attributes, *((name, base) for base in value.__bases__)]

    def _watch_attributes(self, value: Any) -> list[tuple[str, Any]]:
        attributes = getattr(value, "__dict__", None)
        if not isinstance(attributes, dict):
            return []
        found = self._watch_names(attributes, list(attributes))
        self._undoings.append(partial(_undo_new_names, attributes, set(attributes)))
        return found

    def _watch_names(self, namespace: dict[str, Any], names: Iterable[str]) -> list[tuple[str, Any]]:
        return [
            self._watch_variable(name, partial(namespace.get, name, _ABSENT), partial(_assign, namespace, name))
            for name in names
        ]

    def _watch_variable(self, name: str, read: Callable[[], Any], assign: Callable[[Any], None]) -> tuple[str, Any]:
        before = read()

        def undo() -> Change | None:
            after = read()
            if after is before:
                return None
            assign(before)
            return Change(name, [after])

        self._undoings.append(undo)
        if _stand_in(before) is not before:
            self._replacements.append((assign, before, _stand_in(before)))
        return name, before


def _package(value: Any) -> str:
    """Return the name of the top package of a module, a function, a class, or the class of any other object."""
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0]
    if isinstance(value, FunctionType):
        return str(value.__globals__.get("__name__")).partition(".")[0]
    return str((value if isinstance(value, type) else type(value)).__module__).partition(".")[0]


@lru_cache(maxsize=256)
def _names_in(code: CodeType) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the global names and attributes in some code, and the name in each instruction that reads one."""
    names = list(code.co_names)
    reads = [
        str(each.argval)
        for each in dis.get_instructions(code)
        if each.opname.startswith("LOAD_") and each.opname != "LOAD_CONST"
    ]
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            names += _names_in(inner)[0]
            reads += _names_in(inner)[1]
    return tuple(dict.fromkeys(names)), tuple(reads)


def _contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has no value yet.
        return _ABSENT


def _assign(namespace: dict[str, Any], name: str, value: Any) -> None:
    if value is _ABSENT:
        namespace.pop(name, None)
    else:
        namespace[name] = value


def _items(container: Any) -> list[Any]:
    return [each for pair in container.items() for each in pair] if isinstance(container, dict) else list(container)


def _undo_new_names(namespace: dict[str, Any], before: set[str]) -> Change | None:
    added = [name for name in namespace if name not in before]
    return Change(added[0], [namespace.pop(name) for name in added]) if added else None


def _undo_array(name: str, array: Any, before: Any) -> Change | None:
    if array.tobytes() == before.tobytes():
        return None
    change = Change(name, array.ravel().tolist())
    array[...] = before
    return change


def _undo_container(name: str, container: Any, before: list[Any]) -> Change | None:
    after = _items(container)
    if list(map(id, after)) == list(map(id, before)):
        return None
    container.clear()
    if isinstance(container, dict):
        for key, value in zip(before[::2], before[1::2], strict=True):
            container[key] = value
    else:
        (container.update if isinstance(container, set) else container.extend)(before)
    old = set(map(id, before))
    return Change(name, [each for each in after if id(each) not in old] or [len(after)] * (len(after) >= len(before)))


def _is_count(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(map(_is_count, value))
    return isinstance(value, int | str | None)
