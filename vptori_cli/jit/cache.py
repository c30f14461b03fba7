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
    """VPTORI_CACHE_DIR, or the platform's usual place."""
    with suppress(RuntimeError, KeyError):
        return Path(os.environ.get("VPTORI_CACHE_DIR") or user_cache_path("vptori")).expanduser()
    raise FileNotFoundError(errno.ENOENT, "there is no home directory")


def read(name: str) -> bytes | None:
    """An entry, or None where it is missing or damaged."""
    try:
        stored = (directory() / name).read_bytes()
    except OSError:
        return None
    checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return code if hashlib.sha256(code).digest() == checksum else None


def write(name: str, code: bytes) -> None:
    """Add an entry by renaming it into place. A cache that can't be written only costs time."""
    folder, draft = Path("~"), None
    try:
        (folder := directory()).mkdir(parents=True, exist_ok=True)
        # A temporary file would be private, and a cache may be shared as far as the umask allows.
        with (draft := folder / f"{uuid.uuid4().hex}.part").open("xb") as file:
            file.write(hashlib.sha256(code).digest() + code)
        os.replace(draft, folder / name)
    except OSError as error:
        _warn_once(folder, error.strerror)
        if draft:
            with suppress(OSError):
                os.unlink(draft)


@cache
def _warn_once(folder: Path, cause: str | None) -> None:
    cure = "set VPTORI_CACHE_DIR to a writable folder"
    log.warning("can't write the cache in %s (%s), so each run will compile again; %s", folder, cause, cure)
