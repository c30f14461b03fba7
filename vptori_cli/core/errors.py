"""The exceptions that stand for a user's mistake or a machine's limit, not for a bug."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

Key = tuple[str | int, ...]


class InputError(ValueError):
    """An error in the user's input.

    Parameters
    ----------
    message
        What is wrong.
    key
        The path to the offending entry of a spec, from which the line of that entry is found.

    Examples
    --------
    >>> from vptori_cli import farey
    >>> try:
    ...     farey("abc")
    ... except InputError as error:
    ...     print(isinstance(error, ValueError))
    True
    """

    def __init__(self, message: str, key: Key = ()) -> None:
        super().__init__(message)
        self.key = key


class NotFoundError(InputError):
    """The input is valid, but the torus, the orbit or the value of ε_cr that it asks for was not found.

    Attributes
    ----------
    partial
        What was found instead, in the form of the usual result, or None.
    parameters : dict
        The values of the parameters at which a periodic orbit was sought.

    Examples
    --------
    >>> from vptori_cli import load_system, periodic_orbit
    >>> try:
    ...     periodic_orbit(load_system("chirikov"), {"x": 0.01, "z": 0.0}, period=2, eps=0.5)
    ... except NotFoundError as error:
    ...     print(error.partial.period)
    1
    """

    def __init__(
        self, message: str, partial: Any = None, parameters: Mapping[str, float] | None = None, key: Key = ()
    ) -> None:
        super().__init__(message, key)
        self.partial = partial
        self.parameters = dict(parameters or {})


class DamagedError(InputError):
    """A file is shown to be empty or cut short, so that replacing it loses nothing."""


class BusyError(InputError):
    """Another process is writing the file."""


class StorageError(OSError):
    """A result could not be written. What was saved before is intact."""


@contextmanager
def at_key(*key: str | int) -> Iterator[None]:
    """Prepend `key` to the key of any InputError that is raised within this context."""
    try:
        yield
    except InputError as error:
        error.key = (*key, *error.key)
        raise


def suggestion(word: str, known: Iterable[str]) -> str:
    """Write the end of a message about an unknown word.

    Parameters
    ----------
    word
        The unknown word.
    known
        The words that are allowed.

    Returns
    -------
    str
        A clause that suggests the most similar word, or else lists all the words.

    Examples
    --------
    >>> suggestion("omgea", ["omega", "epsilon"])
    "; did you mean 'omega'?"
    """
    choices = sorted(known)
    folded = {choice.lower(): choice for choice in choices}
    close = get_close_matches(word.lower(), folded, n=1, cutoff=0.6)
    if close:
        return f"; did you mean '{folded[close[0]]}'?"
    return f"; known: {', '.join(choices)}" if choices else ""


def excerpt(text: object, length: int = 60) -> str:
    """Return a user's text in quotes, shortened to at most `length` characters."""
    whole = str(text)
    return repr(whole if len(whole) <= length else whole[: length - 3] + "...")
