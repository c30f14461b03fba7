"""Reading a run: its file, and the journal of tori saved since that file was last written.

Neither is ever changed in place, so a reader needs no lock and may run beside the writer.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import h5py

from vptori_cli.core.errors import DamagedError, InputError
from vptori_cli.core.status import Status
from vptori_cli.fourier.torus import Torus
from vptori_cli.kam.newton.records import SolvedTorus
from vptori_cli.spec.problem import Problem
from vptori_cli.store import layout
from vptori_cli.store.layout import Entry, Header

Result = TypeVar("Result")

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# An HDF5 file states its own length within this many bytes of its start.
_SUPERBLOCK_BYTES = 48


def journal_of(path: Path) -> Path:
    """The folder that holds a run's newest tori, and its writer's marker."""
    return Path(os.path.realpath(path) + ".journal")


def piece_of(path: Path, run_id: str, index: int) -> Path:
    """The journal's file for one torus."""
    return journal_of(path) / f"{run_id}-{index:06d}.h5"


def bracket_piece_of(path: Path, run_id: str, tori: int) -> Path:
    """The journal's file for a bracket under way, which belongs to the run only while that has this many tori."""
    return journal_of(path) / f"{run_id}-{tori:06d}-bracket.h5"


@contextmanager
def open_file(path: Path) -> Iterator[h5py.File]:
    """Open for reading, with none of HDF5's own locking, which fails on some file systems."""
    with ExitStack() as stack:
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError:  # HDF5 refuses a file that this process has open in another way, unless it is a stream
            file = h5py.File(stack.enter_context(path.open("rb")), "r")
        yield stack.enter_context(file)


@dataclass(frozen=True)
class Run:
    """A run as it stood when it was opened. `entries` describe its tori in order; `torus` loads one."""

    path: Path
    header: Header
    entries: tuple[Entry, ...]

    @property
    def problem(self) -> Problem:
        """The resolved spec."""
        return self.header.problem

    @property
    def status(self) -> Status:
        """Why the run ended, or "unfinished"."""
        return self.header.termination.status if self.header.termination else Status.UNFINISHED

    def find(self, eps: float) -> int | None:
        """The index of the torus at `eps`, if there is one."""
        near = (i for i, entry in enumerate(self.entries) if abs(entry.eps - eps) <= 1e-13 * abs(eps))
        return next(near, None)

    def torus(self, index: int = -1) -> Torus:
        """Load a torus, by default the last."""
        index, entry = range(len(self.entries))[index], self.entries[index]

        def read(group: h5py.Group) -> Torus:
            if "coefficients" not in group and entry.has_coefficients:
                raise InputError(f"{self.path} was thinned by another process after it was opened; open it again")
            if "coefficients" not in group:
                raise InputError(f"{self.path}: the torus at {entry.eps:g} has not kept its coefficients (see `keep`)")
            return layout.read_torus(group, self.header, entry)

        return _explained(self.path, lambda: self.with_group(index, read))

    def solved(self, index: int) -> SolvedTorus:
        """Load a torus as the solver takes it."""
        return SolvedTorus(self.torus(index), self.entries[index].convergence)

    def with_group(self, index: int, use: Callable[[h5py.Group], Result]) -> Result:
        """Apply `use` to a torus's group, wherever that is by now: a piece goes only after the file has it."""
        with ExitStack() as stack:
            try:
                file = stack.enter_context(open_file(piece_of(self.path, self.header.run_id, index)))
            except (FileNotFoundError, NotADirectoryError):
                file = stack.enter_context(open_file(self.path))
            if file.attrs["run_id"] != self.header.run_id:
                raise InputError(f"{self.path} was replaced by another run while it was being read")
            return use(file[layout.group_name(index)])


def open_run(path: str | os.PathLike[str]) -> Run:
    """Open a run file, finished or not. A file that is not one raises InputError with the reason."""
    path = Path(os.path.expanduser(path))
    while True:
        before = _explained(path, path.stat)
        run = _explained(path, lambda: _read(path))
        # If the file was replaced meanwhile, pieces may have gone from under us.
        if os.path.samestat(before, _explained(path, path.stat)):
            return run


def _read(path: Path) -> Run:
    with path.open("rb") as raw:
        superblock = raw.read(_SUPERBLOCK_BYTES)
        size = raw.seek(0, os.SEEK_END)
    start = superblock[: len(_SIGNATURE)]
    if start != _SIGNATURE:
        what = "is empty" if not start else "is truncated" if _SIGNATURE.startswith(start) else "is not an HDF5 file"
        hint = "; give the run that `vptori continue` wrote from this spec" if path.suffix in (".yaml", ".yml") else ""
        error = DamagedError if _SIGNATURE.startswith(start) else InputError
        raise error(f"{path} {what}, so it is not a vptori run{hint}")
    _check_complete(path, superblock, size)
    with open_file(path) as file:
        if str(file.attrs.get("format")) != layout.FORMAT:
            raise InputError(f"{path} is an HDF5 file from another program, not a vptori run")
        if (version := file.attrs["format_version"]) > layout.FORMAT_VERSION:
            raise InputError(
                f"{path} has the newer format version {version}, and this vptori reads up to "
                f"{layout.FORMAT_VERSION}; upgrade vptori"
            )
        header = layout.read_header(file)
        entries = [layout.read_entry(file[layout.group_name(i)], header) for i in range(len(file["tori"]))]
    while True:
        try:
            with open_file(piece_of(path, header.run_id, len(entries))) as file:
                entries.append(layout.read_entry(file[layout.group_name(len(entries))], header))
        except (FileNotFoundError, NotADirectoryError):
            break
        header = replace(header, termination=None, fits={}, bracket=None)
    unfinished_bracket = bracket_piece_of(path, header.run_id, len(entries))
    with suppress(FileNotFoundError, NotADirectoryError), open_file(unfinished_bracket) as file:
        header = replace(header, bracket=layout.read_bracket(file))
    if not entries:
        raise KeyError("it holds no torus")
    return Run(path, header, tuple(entries))


def _check_complete(path: Path, superblock: bytes, size: int) -> None:
    """Raise DamagedError if the file is shorter than its HDF5 superblock says."""
    if len(superblock) < _SUPERBLOCK_BYTES:
        raise DamagedError(f"{path} is truncated: only {size} bytes are there; copy it again")
    # The place of the length depends on the superblock's version. Other programs may use shorter addresses.
    if superblock[8] == 0:
        size_of_address = superblock[13]
        length = superblock[40:48]
    else:
        size_of_address = superblock[9]
        length = superblock[28:36]
    expected = int.from_bytes(length, "little") if size_of_address == 8 else 0
    if size < expected:
        raise DamagedError(f"{path} is truncated: {size} of its {expected} bytes are there; copy it again")


def _explained(path: Path, read: Callable[[], Result]) -> Result:
    try:
        return read()
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"{path}: {os.strerror(error.errno)}") from None
        raise InputError(f"{path} can't be read, and may be damaged: {error}") from None
