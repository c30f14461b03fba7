"""The disk cache of machine code. Any number of processes may use it at once."""

from __future__ import annotations

import errno
import hashlib
import logging
import os
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path

from platformdirs import user_cache_path

log = logging.getLogger(__name__)

_CHECKSUM_BYTES = 32


def directory() -> Path:
    """Return the folder of the cache: VPTORI_CACHE_DIR, or else the platform's usual folder."""
    with suppress(RuntimeError, KeyError):
        return Path(os.environ.get("VPTORI_CACHE_DIR") or user_cache_path("vptori")).expanduser()
    raise FileNotFoundError(errno.ENOENT, "there is no home directory")


def read(name: str) -> bytes | None:
    """Return the machine code that is stored under `name`, or None if the entry is missing or damaged."""
    try:
        stored = (directory() / name).read_bytes()
    except OSError:
        return None
    checksum = stored[:_CHECKSUM_BYTES]
    code = stored[_CHECKSUM_BYTES:]
    return code if hashlib.sha256(code).digest() == checksum else None


def write(name: str, code: bytes) -> None:
    """Store machine code atomically. If the cache cannot be written, a warning is logged and nothing is stored.

    Parameters
    ----------
    name
        The name of the entry.
    code
        The machine code.
    """
    folder = Path("~")
    draft = None
    try:
        folder = directory()
        folder.mkdir(parents=True, exist_ok=True)
        # A temporary file would be private, and a cache may be shared as far as the umask allows.
        draft = folder / f"{uuid.uuid4().hex}.part"
        with draft.open("xb") as file:
            file.write(hashlib.sha256(code).digest() + code)
        os.replace(draft, folder / name)
    except OSError as error:
        _warn_once(folder, error.strerror)
        if draft:
            with suppress(OSError):
                os.unlink(draft)


@cache
def _warn_once(folder: Path, cause: str | None) -> None:
    advice = "set VPTORI_CACHE_DIR to a writable folder"
    log.warning("can't write the cache in %s (%s), so each run will compile again; %s", folder, cause, advice)
