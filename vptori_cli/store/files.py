"""Writing a file so that it is either whole or not there."""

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

# Windows refuses to replace a file while a reader has it open. It is tried again after each of these pauses.
_PAUSES = (0.05, 0.1, 0.2, 0.5, 1, 2, 4, 8) if sys.platform == "win32" else ()


class Draft(io.FileIO):
    """A file that notes its first failed write and carries on. HDF5 can't be trusted to unwind from one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        done = 0
        while not self.failure and done < len(view):
            try:
                done += super().write(view[done:])
            except OSError as error:
                self.failure = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def check(self) -> None:
        """Raise the failure, if there was one."""
        if self.failure:
            raise self.failure


@contextmanager
def replacing(path: Path, scratch: Path | None = None) -> Iterator[Draft]:
    """Write a draft, in `scratch` or beside `path`, and rename it to `path` once it is safely on disk."""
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
    """Rename, and put the new name on disk too."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            os.replace(draft, path)
            break
        time.sleep(pause)
    else:
        os.replace(draft, path)
    with suppress(OSError):  # some systems can't open or sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def is_writable(path: Path) -> bool:
    """Whether a file may be changed. A read-only mode is respected even for the superuser."""
    return os.access(path, os.W_OK) and bool(path.stat().st_mode & 0o222)


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Hold Ctrl-C and SIGTERM back, since an exception inside HDF5's callbacks would leave it in disorder."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    # A handler that was not installed from Python could not be put back, and raises nothing anyway.
    numbers = [number for number in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(number) is not None]
    handlers = [signal.signal(number, lambda number, frame: held.append(number)) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, handlers, strict=True):
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])
