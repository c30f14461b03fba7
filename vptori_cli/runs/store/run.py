"""Reading a run from its file and from the journal of tori that were saved since that file was last written.

No file is ever changed in place, so a reader needs no lock and may run at the same time as the writer.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import TypeVar

import h5py

from vptori_cli.core.errors import DamagedError, InputError
from vptori_cli.core.status import Status
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.runs.store import layout
from vptori_cli.runs.store.layout import Entry, Header
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.kam.newton.records import SolvedTorus

Result = TypeVar("Result")

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# An HDF5 file states its own length within this many bytes of its start.
_SUPERBLOCK_BYTES = 48
# Two values of ε are the same if their relative difference is at most this.
_EPS_MATCH = 1e-13


class _NoSuchTorusError(InputError, IndexError):
    """An index lies outside a run. A caller may catch this as an IndexError too."""


def journal_of(path: Path) -> Path:
    """Return the path of the journal: the folder that holds a run's newest tori and its writer's marker."""
    return Path(os.path.realpath(path) + ".journal")


def piece_of(path: Path, run_id: str, index: int) -> Path:
    """Return the path of the journal's file for the torus with this index."""
    return journal_of(path) / f"{run_id}-{index:06d}.h5"


def bracket_piece_of(path: Path, run_id: str, tori: int) -> Path:
    """Return the path of the journal's file for a bracket. It is valid only while the run has this number of tori."""
    return journal_of(path) / f"{run_id}-{tori:06d}-bracket.h5"


@contextmanager
def open_file(path: Path) -> Iterator[h5py.File]:
    """Open an HDF5 file for reading, without HDF5's own locking, which fails on some file systems."""
    with ExitStack() as stack:
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError:
            # HDF5 refuses a path that this process has open with other flags, but accepts a stream.
            file = h5py.File(stack.enter_context(path.open("rb")), "r")
        yield stack.enter_context(file)


@dataclass(frozen=True)
class Run:
    """A saved run, as it was when it was opened. Get one from `open_run`, `run_spec` or `run_system`.

    Attributes
    ----------
    path : Path
        The run file.
    header : Header
        The data that describe the run as a whole.
    entries : tuple of Entry
        The record of each torus, in order, with its `eps`, `parameters` and `measures`. The Fourier series stay on
        disk until `torus` loads them.

    Examples
    --------
    >>> from vptori_cli import load_system, run_system
    >>> run = run_system(load_system("chirikov"), (5**0.5 - 1) / 2, "golden.h5", stop=0.3)
    >>> print(run.status, run.entries[0].eps, run.entries[-1].eps)
    complete 0.0 0.3
    """

    path: Path
    header: Header
    entries: tuple[Entry, ...]

    @property
    def problem(self) -> Problem:
        """The resolved spec."""
        return self.header.problem

    @property
    def status(self) -> Status:
        """The reason why the run ended, or "unfinished"."""
        return self.header.termination.status if self.header.termination else Status.UNFINISHED

    @property
    def is_short(self) -> bool:
        """Whether the run has not reached `epsilon.stop`."""
        stop = self.problem.schedule.stop
        return stop is not None and self.find(stop) is None

    def find(self, eps: float) -> int | None:
        """Find the torus at a given value of ε.

        Parameters
        ----------
        eps : float
            The value of the continued parameter. It must match to a relative error of 1e-13.

        Returns
        -------
        int or None
            The index of the torus, or None if the run has no torus there.

        Examples
        --------
        >>> from vptori_cli import load_system, run_system
        >>> run = run_system(load_system("chirikov"), (5**0.5 - 1) / 2, "golden.h5", stop=0.3)
        >>> run.find(0.0), run.find(0.9)
        (0, None)
        """
        for index, entry in enumerate(self.entries):
            if abs(entry.eps - eps) <= _EPS_MATCH * abs(eps):
                return index
        return None

    def torus(self, index: int = -1) -> Torus:
        """Load one torus from disk.

        Parameters
        ----------
        index : int, optional
            The position of the torus in `entries`. The default is the last torus.

        Returns
        -------
        Torus
            The torus, in the user's variables.

        Raises
        ------
        InputError
            If the run has no torus with this index, or the torus has not kept its coefficients.

        Examples
        --------
        >>> from vptori_cli import load_system, run_system
        >>> run = run_system(load_system("chirikov"), (5**0.5 - 1) / 2, "golden.h5", stop=0.3)
        >>> run.torus().eps
        0.3
        """
        count = len(self.entries)
        if not isinstance(index, Integral):
            raise InputError(f"the index must be a whole number, not {index!r}; for a value of ε, use torus_at")
        if not -count <= index < count:
            raise _NoSuchTorusError(f"{self.path} has no torus {index}; its indices go from 0 to {count - 1}")
        index = int(index) % count
        entry = self.entries[index]

        def read(group: h5py.Group) -> Torus:
            if "coefficients" not in group and entry.has_coefficients:
                raise InputError(f"{self.path} was thinned by another process after it was opened; open it again")
            if "coefficients" not in group:
                raise InputError(f"{self.path}: the torus at {entry.eps:g} has not kept its coefficients (see `keep`)")
            return layout.read_torus(group, self.header, entry)

        return _with_input_errors(self.path, lambda: self.with_group(index, read))

    def solved(self, index: int) -> SolvedTorus:
        """Load the torus with this index together with the record of its convergence, as the solver needs it."""
        return SolvedTorus(self.torus(index), self.entries[index].convergence)

    def with_group(self, index: int, use: Callable[[h5py.Group], Result]) -> Result:
        """Call a function with the HDF5 group of one torus.

        The journal is tried before the run file. This order is safe while a writer is active, because the writer
        deletes a torus from the journal only after the run file holds that torus.

        Parameters
        ----------
        index : int
            The index of the torus, which must not be negative.
        use : callable
            Takes the group, which is open only during the call.

        Returns
        -------
        object
            The result of `use`.
        """
        with ExitStack() as stack:
            try:
                file = stack.enter_context(open_file(piece_of(self.path, self.header.run_id, index)))
            except (FileNotFoundError, NotADirectoryError):
                file = stack.enter_context(open_file(self.path))
            if file.attrs["run_id"] != self.header.run_id:
                raise InputError(f"{self.path} was replaced by another run while it was being read")
            return use(file[layout.group_name(index)])


def open_run(path: str | os.PathLike[str]) -> Run:
    """Open a run file as it is at this moment. Another process may be writing it."""
    path = Path(os.path.expanduser(path))
    while True:
        before = _with_input_errors(path, path.stat)
        run = _with_input_errors(path, lambda: _read(path))
        # Read again if a writer replaced the file meanwhile, because it may also have emptied the journal.
        if os.path.samestat(before, _with_input_errors(path, path.stat)):
            return run


def _read(path: Path) -> Run:
    """Read the run file, and then the journal."""
    _check_is_hdf5(path)
    with open_file(path) as file:
        _check_format(path, file)
        header = layout.read_header(file)
        entries = [layout.read_entry(file[layout.group_name(i)], header) for i in range(len(file["tori"]))]
    while True:
        try:
            with open_file(piece_of(path, header.run_id, len(entries))) as file:
                entries.append(layout.read_entry(file[layout.group_name(len(entries))], header))
        except (FileNotFoundError, NotADirectoryError):
            break
        # The run has gained a torus, so the conclusions in the run file are out of date.
        header = replace(header, termination=None, fits={}, bracket=None)
    unfinished_bracket = bracket_piece_of(path, header.run_id, len(entries))
    with suppress(FileNotFoundError, NotADirectoryError), open_file(unfinished_bracket) as file:
        header = replace(header, bracket=layout.read_bracket(file))
    if not entries:
        raise KeyError("it holds no torus")
    return Run(path, header, tuple(entries))


def _check_is_hdf5(path: Path) -> None:
    """Raise InputError unless the file is a complete HDF5 file. HDF5's own messages would not say what is wrong."""
    with path.open("rb") as raw:
        superblock = raw.read(_SUPERBLOCK_BYTES)
        size = raw.seek(0, os.SEEK_END)
    start = superblock[: len(_SIGNATURE)]
    if start == _SIGNATURE:
        _check_complete(path, superblock, size)
        return
    hint = "; give the run that `vptori continue` wrote from this spec" if path.suffix in (".yaml", ".yml") else ""
    if not _SIGNATURE.startswith(start):
        raise InputError(f"{path} is not an HDF5 file, so it is not a vptori run{hint}")
    raise DamagedError(f"{path} is {'truncated' if start else 'empty'}, so it is not a vptori run{hint}")


def _check_format(path: Path, file: h5py.File) -> None:
    """Raise InputError unless an HDF5 file is a run in a format that this version can read."""
    if str(file.attrs.get("format")) != layout.FORMAT:
        raise InputError(f"{path} is an HDF5 file from another program, not a vptori run")
    version = file.attrs["format_version"]
    if version > layout.FORMAT_VERSION:
        raise InputError(
            f"{path} has the newer format version {version}, and this vptori reads up to "
            f"{layout.FORMAT_VERSION}; upgrade vptori"
        )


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


def _with_input_errors(path: Path, read: Callable[[], Result]) -> Result:
    """Call `read`, and convert any failure into an InputError that names the file."""
    try:
        return read()
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"{path}: {os.strerror(error.errno)}") from None
        raise InputError(f"{path} can't be read, and may be damaged: {error}") from None
