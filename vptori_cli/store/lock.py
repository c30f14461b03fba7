"""One writer for a run file, on any file system.

A writer puts a marker with its own name in the run's journal folder and then looks for others.
A marker counts only while its owner lives. The kernel's lock on it tells that where the file system
has locks; otherwise the process table does on the same host, and the marker's age on another.
"""

from __future__ import annotations

import os
import random
import socket
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path

from vptori_cli.errors import InputError

# With no locks to ask, a writer on another host is taken for dead after this long without saving.
STALE_SECONDS = 3600
_PREFIX = "writer@"


class WriterLock:
    """The right to write the run file `path`, held from construction until `release`."""

    def __init__(self, path: Path, folder: Path) -> None:
        self._folder = folder
        self._marker = folder / f"{_PREFIX}{socket.gethostname()}@{os.getpid()}@{uuid.uuid4().hex[:8]}"
        who = ""
        for tries in range(4):  # two that start together both step back, so each tries again
            try:
                self._place()
            except FileNotFoundError:  # the last writer may just have removed the folder
                if tries == 3:
                    raise
                continue
            rivals = [m for m in folder.glob(_PREFIX + "*") if m != self._marker and _is_alive(m)]
            if not rivals:
                return
            self.release()
            _, host, process, _ = rivals[0].name.split("@")
            who = f" (process {process} on {host})"
            time.sleep(random.uniform(0.01, 0.06))
        raise InputError(f"{path} is being written by another vptori{who}; wait for it, or choose another file with -o")

    def refresh(self) -> None:
        """Show other hosts that the writer is alive."""
        with suppress(OSError):
            self._marker.touch()

    def release(self) -> None:
        """Give up the right, and remove the folder if nothing is left in it."""
        self._file.close()
        with suppress(OSError):
            self._marker.unlink()
            self._folder.rmdir()

    def _place(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        if sys.platform == "win32":  # an open file can't be renamed there
            self._file = self._marker.open("w")
            return
        # Locked before it gets its name, so that no rival can find it unlocked.
        draft = self._marker.with_name(f".{self._marker.name}.part")
        self._file = draft.open("w")
        try:
            _try_lock(self._file.fileno())
            draft.rename(self._marker)
        except OSError:
            self._file.close()
            raise


def _try_lock(descriptor: int) -> bool | None:
    """Whether the lock was won, or None where there are no locks."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


def _is_alive(marker: Path) -> bool:
    """Whether a marker's owner lives. A dead one's marker is removed."""
    try:
        touched = marker.stat().st_mtime
        with marker.open("r+" if os.access(marker, os.W_OK) else "r") as file:
            won = _try_lock(file.fileno())
    except FileNotFoundError:
        return False
    _, host, process, _ = marker.name.split("@")
    if won is not None:
        alive = not won
    elif host == socket.gethostname():
        alive = _is_running(int(process), touched)
    else:
        alive = time.time() - touched < STALE_SECONDS
    if not alive:
        with suppress(OSError):
            marker.unlink()
    return alive


def _is_running(pid: int, since: float) -> bool:
    import psutil

    try:
        process = psutil.Process(pid)
        # A process younger than the marker has only inherited its number.
        return bool(process.status() != psutil.STATUS_ZOMBIE and process.create_time() < since + 5)
    except psutil.NoSuchProcess:
        return False
