"""The exceptions that stand for a user's mistake or a machine's limit, not for a bug."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

Key = tuple[str | int, ...]


class InputError(ValueError):
    """Bad input. `key` is the path to the offending entry, from which a spec finds its line."""

    def __init__(self, message: str, key: Key = ()) -> None:
        super().__init__(message)
        self.key = key


class DamagedError(InputError):
    """A file is shown to be empty or cut short, so that replacing it loses nothing."""


class BusyError(InputError):
    """Another process is writing the file."""


class StorageError(OSError):
    """A result could not be written. What was saved before is intact."""


@contextmanager
def at_key(*key: str | int) -> Iterator[None]:
    """Place any InputError raised inside under `key`."""
    try:
        yield
    except InputError as error:
        error.key = (*key, *error.key)
        raise


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else all of them."""
    choices = sorted(known)
    folded = {choice.lower(): choice for choice in choices}
    if close := get_close_matches(word.lower(), folded, n=1, cutoff=0.6):
        return f"; did you mean '{folded[close[0]]}'?"
    return f"; known: {', '.join(choices)}" if choices else ""


def excerpt(text: object, length: int = 60) -> str:
    """A user's text, short enough to quote in a message."""
    whole = str(text)
    return repr(whole if len(whole) <= length else whole[: length - 3] + "...")
