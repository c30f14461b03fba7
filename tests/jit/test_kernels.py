import os
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.support import COMMAND, SPEC, write
from vptori_cli.core.limits import available_cores, machine_bytes
from vptori_cli.core.threads import thread_count
from vptori_cli.jit import cache, machine
from vptori_cli.jit.loop import Loop
from vptori_cli.runs.sweeps.local import most_jobs

SCRIPT = """
import numpy as np, sys
from vptori_cli import load_system
from vptori_cli.jit import cache
from vptori_cli.orbits.integrate.driver import Orbits, follow
written, write = [], cache.write
cache.write = lambda *entry: written.append(write(*entry))
orbit = Orbits.start(load_system("chirikov"), np.array([[float(sys.argv[1])]]), np.array([[0.25], [0]]))
follow(orbit, 1)
print(2 * np.pi * orbit["point"][1, 0], bool(written))
"""


def start(cache, eps):
    environment = os.environ | {"VPTORI_CACHE_DIR": str(cache)}
    return subprocess.Popen(
        [sys.executable, "-c", SCRIPT, str(eps)], env=environment, stdout=subprocess.PIPE, text=True
    )


def answer(process):
    slope, compiled = process.communicate()[0].split()
    return round(float(slope), 12), compiled == "True"


def test_sine_and_cosine_are_good_to_the_last_digit():
    def write_loop(program):
        (x,) = program.load("x", 1)
        program.store("y", np.array([program.apply("sin", x), program.apply("cos", x)]))

    x, y = (
        np.r_[np.random.default_rng(0).uniform(-1e3, 1e3, 50_001), np.arange(-9, 9) * np.pi / 4],
        np.empty((2, 50_019)),
    )
    Loop(write_loop)(len(x), x=x, y=y)
    assert abs(y - [np.sin(x), np.cos(x)]).max() < 2.3e-16


@pytest.mark.slow
def test_cache_survives_a_race_and_damage_and_ignores_values():
    assert [answer(process)[0] for process in [start("cache", 0.5) for _ in range(3)]] == [-0.5] * 3
    assert answer(start("cache", 0.25)) == (-0.25, False)
    for entry in Path("cache").iterdir():
        entry.write_bytes(entry.read_bytes()[:-100])
    assert answer(start("cache", 0.25)) == (-0.25, True)


@pytest.mark.slow
def test_code_for_another_processor_is_kept_apart(monkeypatch):
    for name in ("generic", ""):
        monkeypatch.setenv("VPTORI_CPU_NAME", name)
        assert answer(start("cache", 0.5)) == (-0.5, True)


@pytest.mark.slow
def test_a_cache_that_cannot_be_written():
    assert answer(start(write("", "file") / "cache", 0.5)) == (-0.5, True)


@pytest.mark.slow
def test_a_warm_run_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "continue", write(SPEC), "--set", "epsilon.stop=0.01"]
    subprocess.run(command, check=True, capture_output=True)
    imported = subprocess.run([*command, "--force"], check=True, capture_output=True, text=True).stderr
    assert "h5py" in imported
    assert not [name for name in ("scipy", "matplotlib") if f" {name}\n" in imported]


@pytest.mark.parametrize(("limit", "expected"), [("1", 1), ("1,4", 1), ("9999", None), ("many", None), ("", None)])
def test_default_thread_count(monkeypatch, limit, expected):
    monkeypatch.setenv("OMP_NUM_THREADS", limit)
    assert thread_count() == (expected or available_cores())


def test_a_loop_refuses_arrays_that_are_too_small():
    loop = Loop(lambda program: program.store("y", program.load("x", 2) * program.constants("c", 2)))
    fitting = {"x": np.ones((2, 9)), "y": np.empty((2, 9)), "c": np.ones(2)}
    loop(9, **fitting)
    for name, array in fitting.items():
        with pytest.raises(ValueError, match=f"array {name}"):
            loop(9, **fitting | {name: array.ravel()[1:]})


def test_a_type_is_known_by_its_kind_and_size():
    """On Windows, int32 has the character of this platform's int64."""

    class Int32(np.ndarray):
        dtype = type("Long", (), {"char": "l", "kind": "i"})()

    y = np.empty(3)
    Loop(lambda program: program.store("y", program.load("x", 1)))(3, x=np.arange(3, dtype=np.int32).view(Int32), y=y)
    assert y.tolist() == [0, 1, 2]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["host", "sapphirerapids"])
def test_a_processor_with_another_name_does_no_harm(monkeypatch, tmp_path, name):
    monkeypatch.setenv("VPTORI_CPU_NAME", name)
    assert answer(start(tmp_path, 0.5))[0] == -0.5


def test_sve_is_off_unless_it_is_listed():
    assert machine.safe_features("aarch64-unknown-linux-gnu", "+neon") == "+neon,-sve"
    assert machine.safe_features("aarch64-unknown-linux-gnu", "+neon,+sve") == "+neon,+sve"
    assert machine.safe_features("x86_64-unknown-linux-gnu", "+avx2") == "+avx2"


def test_cache_entries_follow_the_umask(monkeypatch, tmp_path):
    monkeypatch.setenv("VPTORI_CACHE_DIR", str(tmp_path))
    before = os.umask(0o002)
    try:
        cache.write("entry", b"code")
    finally:
        os.umask(before)
    assert (tmp_path / "entry").stat().st_mode & 0o777 == 0o664


def test_limits_that_hold_for_one_process_or_one_platform(monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (12345, 12345))
    assert machine_bytes() == 12345 < machine_bytes(one_process=False)
    monkeypatch.setattr(sys, "platform", "win32")
    assert most_jobs(128) < 63
