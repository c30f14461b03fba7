"""Writing a run so that no crash, full disk or second writer can lose a saved torus.

Each torus goes into a small file of its own in the journal, so saving costs the same however long
the run is. `commit` gathers them into a new run file, which replaces the old one in a single rename.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import h5py

from vptori_cli.breakup.search.result import Bracket
from vptori_cli.core.errors import InputError, StorageError
from vptori_cli.runs.store import layout
from vptori_cli.runs.store.files import Draft, is_writable, replacing
from vptori_cli.runs.store.layout import Entry, Header
from vptori_cli.runs.store.lock import WriterLock
from vptori_cli.runs.store.run import Run, bracket_piece_of, journal_of, open_run, piece_of
from vptori_cli.tori.fourier.torus import Torus


class RunWriter:
    """Makes changes to one run file. Get a writer from `writing`. When a method returns, its change is on disk."""

    def __init__(self, path: Path, lock: WriterLock) -> None:
        self._path = path
        self.lock = lock
        self._journal = journal_of(path)

    def create(self, header: Header, entry: Entry, torus: Torus) -> Run:
        """Start a run with its first torus. Any existing run in the file is replaced.

        Parameters
        ----------
        header : Header
            The data that describe the run as a whole.
        entry : Entry
            The record of the first torus.
        torus : Torus
            The first torus.

        Returns
        -------
        Run
            The new run.
        """
        with self._replacing(self._path) as draft, h5py.File(draft, "w") as file:
            layout.write_header(file, header)
            layout.write_torus(file.create_group(layout.group_name(0)), entry, torus)
        self._empty_journal()
        return Run(self._path, header, (entry,))

    def append(self, run: Run, entry: Entry, torus: Torus) -> Run:
        """Save one more torus in the journal. A bracket that was found from the earlier tori is discarded.

        Parameters
        ----------
        run : Run
            The run so far.
        entry : Entry
            The record of the new torus.
        torus : Torus
            The new torus.

        Returns
        -------
        Run
            The run with the new torus.
        """
        index = len(run.entries)
        with self._replacing(piece_of(self._path, run.header.run_id, index)) as draft, h5py.File(draft, "w") as file:
            file.attrs["run_id"] = run.header.run_id
            layout.write_torus(file.create_group(layout.group_name(index)), entry, torus)
        return Run(run.path, replace(run.header, bracket=None), (*run.entries, entry))

    def note_bracket(self, run: Run, bracket: Bracket) -> Run:
        """Save a bracket in the journal, without rewriting the run file.

        Parameters
        ----------
        run : Run
            The run so far.
        bracket : Bracket
            The state of the search, finished or not.

        Returns
        -------
        Run
            The run with this bracket.
        """
        piece = bracket_piece_of(self._path, run.header.run_id, len(run.entries))
        with self._replacing(piece) as draft, h5py.File(draft, "w") as file:
            layout.write_bracket(file, bracket)
        return replace(run, header=replace(run.header, bracket=bracket))

    def commit(self, run: Run, header: Header, kept: Collection[int] | None = None) -> Run:
        """Write a new run file that includes the tori of the journal, and empty the journal.

        Parameters
        ----------
        run : Run
            The run so far.
        header : Header
            The header of the new file.
        kept : collection of int, optional
            The indices of the tori that keep their coefficients. By default, no coefficients are discarded.

        Returns
        -------
        Run
            The run as it is now saved.
        """
        entries = [
            replace(entry, has_coefficients=entry.has_coefficients and (kept is None or index in kept))
            for index, entry in enumerate(run.entries)
        ]
        with self._replacing(self._path) as draft, h5py.File(draft, "w") as file:
            layout.write_header(file, header)
            for index, entry in enumerate(entries):
                run.with_group(index, partial(layout.copy_torus, file, entry))
                draft.check()
        self._empty_journal()
        return Run(self._path, header, tuple(entries))

    @contextmanager
    def _replacing(self, path: Path) -> Iterator[Draft]:
        """Replace a file atomically, provided that this writer still holds the lock just before the rename."""
        with replacing(path, self._journal) as draft:
            yield draft
            self.lock.check()

    def _empty_journal(self) -> None:
        for leftover in [*self._journal.glob("*.h5"), *self._journal.glob(".*.part")]:
            with suppress(OSError):
                leftover.unlink()


@contextmanager
def writing(path: Path) -> Iterator[RunWriter]:
    """Hold the exclusive right to write a run file during a `with` block.

    Parameters
    ----------
    path : Path
        The run file, which need not exist.

    Yields
    ------
    RunWriter
        The writer.

    Raises
    ------
    InputError
        If the file is read-only, its folder cannot be written, or another process is writing it. Nothing has changed.
    """
    if path.exists() and not is_writable(path):
        raise InputError(f"{path} is read-only")
    try:
        lock = WriterLock(path, journal_of(path))
    except (PermissionError, NotADirectoryError, FileExistsError, FileNotFoundError) as error:
        raise InputError(f"can't write {path}: its folder can't be made or written ({error.strerror})") from None
    except OSError as error:
        raise StorageError(f"can't write {path}: {error.strerror}") from None
    try:
        yield RunWriter(path, lock)
    finally:
        lock.release()


def commit_after_interruption(writer: RunWriter, run: Run) -> None:
    """Merge the journal into the run file, so that an interrupted command leaves one file to copy or inspect.

    A failure to write is ignored, because the journal then still holds everything that was saved.

    Parameters
    ----------
    writer : RunWriter
        The writer of the run.
    run : Run
        The run. It is read again from disk, because the interruption may have come just after a torus was saved.
    """
    with suppress(StorageError):
        saved_run = open_run(run.path)
        writer.commit(saved_run, saved_run.header)
