"""A lock that allows only one writer for each run file, on any file system.

A writer creates a marker file, writer@HOST@PID@RANDOM, in the run's journal folder, and then lists the other markers.
It holds the lock if no other marker has a live owner. Otherwise it removes its marker, waits for a random time and
tries again, up to 4 times in all. The retries are needed because two writers that start together both withdraw.

Whether the owner of a marker is alive is decided as follows:

- On the same host, the owner is alive if it holds the kernel's lock (flock) on the marker. If the file system has no
  such locks, the owner is alive if its process is in the process table.
- On another host, the kernel's lock may not be visible. Every owner therefore updates the modification time of its
  marker every 10 s, and counts as alive if its lock is visible or that time is less than 120 s ago.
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

# A writer updates the modification time of its marker at this interval.
_TOUCH_SECONDS = 10
# On another host, a writer counts as dead when its marker has not been updated for this long.
STALE_SECONDS = 120
_PREFIX = "writer@"
_ATTEMPTS = 4
# The range of the random pause between attempts, in seconds.
_RETRY_PAUSE = (0.01, 0.06)
# The allowance, in seconds, for the coarse clocks of the process table and the file system.
_CLOCK_SLACK = 5


class WriterLock:
    """The exclusive right to write one run file. It is held from construction until `release`.

    Parameters
    ----------
    path : Path
        The run file, which is named in messages.
    folder : Path
        The run's journal folder. It is created if necessary.

    Raises
    ------
    BusyError
        If another live process holds the lock.
    """

    def __init__(self, path: Path, folder: Path) -> None:
        self._path = path
        self._folder = folder
        self._released = threading.Event()
        self.marker = folder / f"{_PREFIX}{socket.gethostname()}@{os.getpid()}@{uuid.uuid4().hex[:8]}"
        owner_description = ""
        for attempt in range(_ATTEMPTS):
            try:
                self._create_marker()
            except FileNotFoundError:  # The previous writer may just have removed the folder.
                if attempt == _ATTEMPTS - 1:
                    raise
                continue
            now = self.marker.stat().st_mtime  # This is the file system's clock, which all hosts share.
            live_markers = [
                other for other in folder.glob(_PREFIX + "*") if other != self.marker and _is_alive(other, now)
            ]
            if not live_markers:
                threading.Thread(target=self._keep_touching, daemon=True).start()
                return
            self._remove_marker()
            _, host, process, _ = live_markers[0].name.split("@")
            expiry = (
                "" if host == socket.gethostname() else f", which counts as dead after {STALE_SECONDS} s of silence"
            )
            owner_description = f" (process {process} on {host}{expiry})"
            time.sleep(random.uniform(*_RETRY_PAUSE))
        raise BusyError(
            f"{path} is being written by another vptori{owner_description}; wait for it, or choose another file with -o"
        )

    def check(self) -> None:
        """Raise StorageError if the marker is gone, as when another writer took over during a long suspension."""
        if not self.marker.exists():
            raise StorageError(f"can't write {self._path}: another process has taken it over, or removed its journal")

    def release(self) -> None:
        """Release the lock, and remove the journal folder if it is empty."""
        self._released.set()
        self._remove_marker()

    def _keep_touching(self) -> None:
        while not self._released.wait(_TOUCH_SECONDS):
            with suppress(OSError):
                os.utime(self.marker)

    def _remove_marker(self) -> None:
        self._file.close()
        with suppress(OSError):
            self.marker.unlink()
            self._folder.rmdir()

    def _create_marker(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        if sys.platform == "win32":  # Windows cannot rename an open file.
            self._file = self.marker.open("w")
            return
        # The marker is locked before it gets its name, so that no other writer can find it unlocked.
        draft = self.marker.with_name(f".{self.marker.name}.part")
        self._file = draft.open("w")
        try:
            _try_lock(self._file.fileno())
            draft.rename(self.marker)
        except OSError:
            self._file.close()
            raise


def _try_lock(descriptor: int) -> bool | None:
    """Try to take the kernel's lock on a file. Return whether that succeeded, or None if there are no such locks."""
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
    """Return whether the owner of a marker is alive. If the owner is dead, the marker is removed."""
    try:
        touched = marker.stat().st_mtime
        with marker.open("r+" if os.access(marker, os.W_OK) else "r") as file:
            acquired = _try_lock(file.fileno())
    except FileNotFoundError:
        return False
    _, host, process, _ = marker.name.split("@")
    if host != socket.gethostname():
        alive = acquired is False or now - touched < STALE_SECONDS
    else:
        alive = _is_running(int(process), touched) if acquired is None else not acquired
    if not alive:
        with suppress(OSError):
            marker.unlink()
    return alive


def _is_running(pid: int, since: float) -> bool:
    """Return whether a process with this ID is running and already existed at the time `since`."""
    import psutil

    try:
        process = psutil.Process(pid)
        # A process that is younger than the marker is not its owner: the process ID has been reused.
        return bool(process.status() != psutil.STATUS_ZOMBIE and process.create_time() < since + _CLOCK_SLACK)
    except psutil.NoSuchProcess:
        return False
