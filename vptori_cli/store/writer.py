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

from vptori_cli.breakup.search.bracket import Bracket
from vptori_cli.core.errors import InputError, StorageError
from vptori_cli.fourier.torus import Torus
from vptori_cli.store import layout
from vptori_cli.store.files import Draft, is_writable, replacing
from vptori_cli.store.layout import Entry, Header
from vptori_cli.store.lock import WriterLock
from vptori_cli.store.run import Run, bracket_piece_of, journal_of, piece_of


class RunWriter:
    """Changes to one run file. Get one from `writing`. Each change returns the run as it then stands."""

    def __init__(self, path: Path, lock: WriterLock) -> None:
        self._path, self.lock, self._journal = path, lock, journal_of(path)

    def create(self, header: Header, entry: Entry, torus: Torus) -> Run:
        """Start a run with its first torus, in place of any other."""
        with self._replacing(self._path) as draft, h5py.File(draft, "w") as file:
            layout.write_header(file, header)
            layout.write_torus(file.create_group(layout.group_name(0)), entry, torus)
        self._empty_journal()
        return Run(self._path, header, (entry,))

    def append(self, run: Run, entry: Entry, torus: Torus) -> Run:
        """Save one more torus. Once this returns, it is on disk. A bracket found from the tori before is dropped."""
        index = len(run.entries)
        with self._replacing(piece_of(self._path, run.header.run_id, index)) as draft, h5py.File(draft, "w") as file:
            file.attrs["run_id"] = run.header.run_id
            layout.write_torus(file.create_group(layout.group_name(index)), entry, torus)
        return Run(run.path, replace(run.header, bracket=None), (*run.entries, entry))

    def note_bracket(self, run: Run, bracket: Bracket) -> Run:
        """Save a bracket without writing the whole run again. Once this returns, it is on disk."""
        piece = bracket_piece_of(self._path, run.header.run_id, len(run.entries))
        with self._replacing(piece) as draft, h5py.File(draft, "w") as file:
            layout.write_bracket(file, bracket)
        return replace(run, header=replace(run.header, bracket=bracket))

    def commit(self, run: Run, header: Header, kept: Collection[int] | None = None) -> Run:
        """Make the run one file, with a new header. Only the tori `kept`, by default all, keep their coefficients."""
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
        with replacing(path, self._journal) as draft:
            yield draft
            self.lock.check()

    def _empty_journal(self) -> None:
        for leftover in [*self._journal.glob("*.h5"), *self._journal.glob(".*.part")]:
            with suppress(OSError):
                leftover.unlink()


@contextmanager
def writing(path: Path) -> Iterator[RunWriter]:
    """Be the only writer of `path`. A second one gets an InputError, and nothing is touched."""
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
