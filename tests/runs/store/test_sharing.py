"""A run file beside other programs, other hosts and other systems."""

import os
import shutil
import signal
import stat
import time
from pathlib import Path

import h5py
import pytest

from tests.support import ROOT, SPEC, naming, write
from vptori_cli import InputError, open_run, run_spec
from vptori_cli.core.errors import StorageError
from vptori_cli.runs.store import files, lock
from vptori_cli.runs.store.run import journal_of
from vptori_cli.runs.store.writer import writing


@pytest.fixture
def path():
    return Path(shutil.copy(ROOT / "tests" / "fixtures" / "format-1.h5", "run.h5"))


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_run_that_h5py_has_open(path, mode):
    with h5py.File(path, mode):
        assert open_run(path).torus().eps == 0.002
        assert run_spec(write(SPEC), path, settings=["epsilon.stop=0.003"]).torus().eps == 0.003


def test_a_marker_from_another_host_counts_until_it_is_stale(path):
    journal_of(path).mkdir()
    marker = write("", journal_of(path) / "writer@elsewhere@1@0")  # unlocked, as it looks where locks are local
    with pytest.raises(InputError, match=naming("run.h5 elsewhere")), writing(path):
        pass
    os.utime(marker, (0, time.time() - lock.STALE_SECONDS - 5))
    with writing(path):
        assert not marker.exists()


def test_a_writer_keeps_its_marker_fresh_and_stops_without_it(monkeypatch, path):
    monkeypatch.setattr(lock, "_TOUCH_SECONDS", 0.01)
    run, before = open_run(path), path.read_bytes()
    with writing(path) as writer:
        os.utime(writer.lock.marker, (0, 0))
        for _ in range(3000):
            time.sleep(0.01 * (writer.lock.marker.stat().st_mtime == 0))
        assert writer.lock.marker.stat().st_mtime > 0
        writer.lock.marker.unlink()
        with pytest.raises(StorageError, match=naming("run.h5 journal")):
            writer.commit(run, run.header)
    assert path.read_bytes() == before


def save(text):
    with files.replacing(Path("saved")) as file:
        file.write(text)
    return Path("saved").read_bytes()


def test_the_folder_is_synced_after_the_rename(monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((stat.S_ISDIR(os.fstat(fd).st_mode), os.listdir())))
    save(b"new")
    assert synced[-1] == (True, ["saved"])


def test_a_reader_on_windows_is_outwaited(monkeypatch):
    refusals, replace = [PermissionError()] * 2, os.replace

    def reluctant(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(files, "_PAUSES", (0, 0))
    monkeypatch.setattr(os, "replace", reluctant)
    assert save(b"new") == b"new"


def test_a_handler_that_python_did_not_install_is_left_alone(monkeypatch):
    replaced = []
    monkeypatch.setattr(signal, "getsignal", lambda number: None if number == signal.SIGTERM else print)
    monkeypatch.setattr(signal, "signal", lambda number, handler: replaced.append(number))
    assert save(b"new") == b"new"
    assert set(replaced) == {signal.SIGINT}
