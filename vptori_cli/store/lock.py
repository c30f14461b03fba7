"""One writer for a run file, on any file system.

A writer puts a marker with its own name in the run's journal folder and then looks for others.
A marker counts only while its owner lives. On the same host, the kernel's lock on it tells that, or else the
process table. Locks may be local to a node, so on another host the sign of life is that the owner keeps touching it.
"""

from __future__ import annotations

import os
import random
import socket
import sys
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path

from vptori_cli.core.errors import BusyError, StorageError

# A writer touches its marker this often.
_TOUCH_SECONDS = 10
# On another host, a writer is taken for dead once its marker is this old.
STALE_SECONDS = 120
_PREFIX = "writer@"


class WriterLock:
    """The right to write the run file `path`, held from construction until `release`."""

    def __init__(self, path: Path, folder: Path) -> None:
        self._path, self._folder, self._released = path, folder, threading.Event()
        self.marker = folder / f"{_PREFIX}{socket.gethostname()}@{os.getpid()}@{uuid.uuid4().hex[:8]}"
        who = ""
        for tries in range(4):  # two that start together both step back, so each tries again
            try:
                self._place()
            except FileNotFoundError:  # the last writer may just have removed the folder
                if tries == 3:
                    raise
                continue
            now = self.marker.stat().st_mtime  # by the file system's clock, which all the hosts share
            rivals = [m for m in folder.glob(_PREFIX + "*") if m != self.marker and _is_alive(m, now)]
            if not rivals:
                threading.Thread(target=self._keep_touching, daemon=True).start()
                return
            self._remove()
            _, host, process, _ = rivals[0].name.split("@")
            lapse = "" if host == socket.gethostname() else f", which counts as dead after {STALE_SECONDS} s of silence"
            who = f" (process {process} on {host}{lapse})"
            time.sleep(random.uniform(0.01, 0.06))
        raise BusyError(f"{path} is being written by another vptori{who}; wait for it, or choose another file with -o")

    def check(self) -> None:
        """Refuse to write if another took this writer for dead, as after a long suspension."""
        if not self.marker.exists():
            raise StorageError(f"can't write {self._path}: another process has taken it over, or removed its journal")

    def release(self) -> None:
        """Give up the right, and remove the folder if nothing is left in it."""
        self._released.set()
        self._remove()

    def _keep_touching(self) -> None:
        while not self._released.wait(_TOUCH_SECONDS):
            with suppress(OSError):
                os.utime(self.marker)

    def _remove(self) -> None:
        self._file.close()
        with suppress(OSError):
            self.marker.unlink()
            self._folder.rmdir()

    def _place(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        if sys.platform == "win32":  # an open file can't be renamed there
            self._file = self.marker.open("w")
            return
        # Locked before it gets its name, so that no rival can find it unlocked.
        draft = self.marker.with_name(f".{self.marker.name}.part")
        self._file = draft.open("w")
        try:
            _try_lock(self._file.fileno())
            draft.rename(self.marker)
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


def _is_alive(marker: Path, now: float) -> bool:
    """Whether a marker's owner lives. A dead one's marker is removed."""
    try:
        touched = marker.stat().st_mtime
        with marker.open("r+" if os.access(marker, os.W_OK) else "r") as file:
            won = _try_lock(file.fileno())
    except FileNotFoundError:
        return False
    _, host, process, _ = marker.name.split("@")
    if host != socket.gethostname():
        alive = won is False or now - touched < STALE_SECONDS
    else:
        alive = _is_running(int(process), touched) if won is None else not won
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
