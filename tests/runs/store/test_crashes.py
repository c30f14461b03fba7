"""The real command, killed, interrupted, crowded and starved of disk."""

import errno
import fcntl
import os
import random
import re
import resource
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from tests.support import CIRCLE, COMMAND, SPEC, mentions, naming, write
from vptori_cli import InputError, bracket, open_run, run_spec
from vptori_cli.runs.store.writer import writing

RUN = Path("runs/spec.h5")
SMALL = SPEC + "grid: {n_max: 200}\n"


def start(**options):
    return subprocess.Popen(
        [*COMMAND, "continue", "spec.yaml"], stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True, **options
    )


def until_saved(process, count):
    text = ""
    while text.count("saved") < count and (line := process.stderr.readline()):
        text += line
    return text


def assert_all_readable(messages):
    run = open_run(RUN)
    stored = {f"{run.torus(index).eps:.9g}" for index in range(len(run.entries))}
    assert set(re.findall(r"saved eps = (\S+)", messages)) <= stored


def assert_finishes_as(expected):
    run = run_spec("spec.yaml")
    assert [entry.eps for entry in run.entries] == [entry.eps for entry in expected.entries]
    assert np.array_equal(run.torus().coefficients, expected.torus().coefficients)
    assert os.listdir("runs") == ["spec.h5"]


@pytest.fixture
def unbroken():
    return run_spec(write(SMALL), "unbroken.h5")


@pytest.mark.slow
def test_many_kills_at_random_times(unbroken):
    chance, kills = random.Random(1), 0
    while kills < 24:
        process = start()
        messages = until_saved(process, 1)
        time.sleep(chance.uniform(0, 0.04))
        process.kill()
        messages += process.communicate()[1]
        assert_all_readable(messages)
        kills += process.returncode == -signal.SIGKILL
        if open_run(RUN).status != "unfinished":
            assert_finishes_as(unbroken)
            RUN.unlink()
    assert_finishes_as(unbroken)


@pytest.mark.slow
def test_a_kill_while_the_journal_is_gathered(unbroken):
    script = "import os, vptori_cli; from vptori_cli.runs.store import writer; {}; vptori_cli.run_spec('spec.yaml')"
    assert (
        subprocess.run(
            [sys.executable, "-c", script.format("writer.layout.copy_torus = lambda *_: os._exit(9)")]
        ).returncode
        == 9
    )
    assert len(open_run(RUN).entries) == len(unbroken.entries)
    assert_finishes_as(unbroken)


@pytest.mark.parametrize("limit", [60_000, 900_000], ids=["a torus", "the whole run"])
def test_a_file_size_limit(unbroken, limit):
    process = start(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)))
    messages = process.communicate()[1]
    assert process.returncode == 1
    assert os.strerror(errno.EFBIG) in messages
    assert "Traceback" not in messages
    assert_all_readable(messages)
    assert_finishes_as(unbroken)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_signals(unbroken, number):
    process = start(preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    messages = until_saved(process, 3)
    process.send_signal(number)
    messages += process.communicate()[1]
    assert process.returncode == 128 + number
    assert mentions(messages, "resume")
    assert os.listdir("runs") == ["spec.h5"]
    assert_all_readable(messages)
    assert_finishes_as(unbroken)


@contextmanager
def paused_writer():
    process = start()
    try:
        until_saved(process, 3)
        process.send_signal(signal.SIGSTOP)
        yield process
    finally:
        process.kill()
        process.communicate()


@pytest.mark.slow
def test_readers_work_beside_a_writer_and_a_second_writer_is_refused(cli, unbroken):
    with paused_writer() as process:
        assert cli.json("analyze", RUN)["tori"] >= 3
        assert cli.json("fit-epscr", RUN)[0]["last_eps"] > 0
        cli("plot", "spectrum", RUN, "-o", "a.png")
        for extra in ([], ["--force"]):
            assert mentions(cli("continue", "spec.yaml", *extra, status=2).stderr, f"{RUN} {process.pid}")
        process.send_signal(signal.SIGCONT)
        while process.poll() is None:
            assert open_run(RUN).torus().eps > 0
    assert_finishes_as(unbroken)


@pytest.mark.slow
def test_a_file_system_with_no_locks(monkeypatch, unbroken):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with paused_writer() as process, pytest.raises(InputError, match=naming(f"{RUN} {process.pid}")), writing(RUN):
        pass
    assert_finishes_as(unbroken)


@pytest.mark.slow
def test_kills_at_random_times_during_a_bracket():
    run = run_spec(write(CIRCLE + "grid: {n_max: 2048}\n"))
    expected, chance = bracket(open_run(shutil.copy(RUN, "unbroken.h5"))), random.Random(2)
    for number in [signal.SIGKILL] * 5 + [signal.SIGTERM]:
        process = subprocess.Popen(
            [*COMMAND, "bracket", RUN], stderr=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        messages = "".join(process.stderr.readline() for _ in range(chance.randint(1, 8)))
        time.sleep(chance.uniform(0, 0.03))
        process.send_signal(number)
        messages += process.communicate()[1]
        now = open_run(RUN)
        assert now.entries == run.entries
        assert np.array_equal(now.torus().coefficients, run.torus().coefficients)
        for length in re.findall(r"saved .* length ([0-9,]+)", messages):
            assert now.header.bracket.length >= int(length.replace(",", ""))
    assert bracket(open_run(RUN)) == expected
