"""Replacing a file atomically, so that a reader or a crash never sees a partly written file.

The data go into a temporary file, called the draft. The draft is flushed to disk and then renamed to the target.
"""

from __future__ import annotations

import io
import os
import shutil
import signal
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from vptori_cli.core.errors import StorageError

# Windows refuses to replace a file while a reader has it open. These are the seconds between attempts.
_PAUSES = (0.05, 0.1, 0.2, 0.5, 1, 2, 4, 8) if sys.platform == "win32" else ()


class Draft(io.FileIO):
    """A temporary file that records its first failed write instead of raising an exception.

    The HDF5 library does not recover reliably from an exception in a write. So later writes are ignored, and `check`
    raises the error after HDF5 has returned.
    """

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        """Write all the bytes of `data`, and return their number even if the write has failed."""
        view = memoryview(data).cast("B")
        written = 0
        while not self.failure and written < len(view):
            try:
                written += super().write(view[written:])
            except OSError as error:
                self.failure = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        """Resize the file, and return the new size even if resizing has failed."""
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def check(self) -> None:
        """Raise the recorded OSError, if a write has failed."""
        if self.failure:
            raise self.failure


@contextmanager
def replacing(path: Path, scratch: Path | None = None) -> Iterator[Draft]:
    """Open a draft that replaces `path` when the `with` block ends without an exception.

    Parameters
    ----------
    path : Path
        The file to write. A symbolic link is followed, and missing folders for the draft are created.
    scratch : Path, optional
        The folder for the draft, on the same file system as `path`. The default is the folder of `path`.

    Yields
    ------
    Draft
        A binary file that is open for reading and writing.

    Raises
    ------
    StorageError
        If writing fails. `path` is then unchanged.

    Examples
    --------
    >>> with replacing(Path("note.txt")) as file:
    ...     count = file.write(b"complete")
    >>> Path("note.txt").read_text()
    'complete'
    """
    path = Path(os.path.realpath(path))
    draft = (scratch or path.parent) / f".{uuid.uuid4().hex}.part"
    with _signals_deferred():
        try:
            draft.parent.mkdir(parents=True, exist_ok=True)
            with Draft(draft, "w+") as file:
                try:
                    yield file
                finally:
                    file.check()
                os.fsync(file.fileno())
            with suppress(OSError):
                shutil.copymode(path, draft)
            _rename(draft, path)
        except OSError as error:
            raise StorageError(f"can't write {path}: {error.strerror or error}") from None
        finally:
            with suppress(OSError):
                draft.unlink()


def _rename(draft: Path, path: Path) -> None:
    """Rename the draft, and flush the folder so that the new name survives a power failure."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            os.replace(draft, path)
            break
        time.sleep(pause)
    else:
        os.replace(draft, path)
    with suppress(OSError):  # Some systems cannot open or flush a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def is_writable(path: Path) -> bool:
    """Return whether an existing file may be changed. A read-only mode is respected even for the superuser."""
    return os.access(path, os.W_OK) and bool(path.stat().st_mode & 0o222)


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Delay Ctrl-C and SIGTERM, because an exception inside one of HDF5's callbacks would corrupt its state."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    # A handler that was not installed from Python could not be restored, and raises no exception anyway.
    numbers = [number for number in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(number) is not None]
    handlers = [signal.signal(number, lambda number, frame: received.append(number)) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, handlers, strict=True):
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])
