import json
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.support import ROOT, SPEC, TAU, flow_error, map_residual, mentions, naming, standard_map, write
from vptori_cli import InputError, continue_torus, farey, load_system, open_run, run_spec
from vptori_cli.runs.store import layout
from vptori_cli.runs.store.writer import writing

FIXTURE = ROOT / "tests" / "fixtures" / "format-1.h5"


def test_a_file_of_format_1_opens_whole_and_resumes(cli):
    run = open_run(shutil.copy(FIXTURE, "old.h5"))
    assert [entry.eps for entry in run.entries] == [0, 0.001, 0.002]
    assert run.entries[1].parameters["delta"] == pytest.approx(-0.58280795317, abs=1e-10)
    assert run.entries[1].measures.max_stretch == pytest.approx(1.012937, abs=1e-6)
    assert all(map_residual(standard_map, run.torus(index)) < 1e-12 for index in range(3))
    assert run.header.fits["combined"]["eps_cr"] is None
    assert cli.json("continue", write(SPEC), "-o", "old.h5", "--set", "epsilon.stop=0.005")["last_eps"] == 0.005


def test_a_file_of_format_2_opens_whole():
    run = open_run(FIXTURE.with_name("format-2.h5"))
    assert (run.problem.definition.variables, run.problem.width) == (("x", "p", "t"), 0.03)
    assert run.header.bracket.exists < 0.027589 < run.header.bracket.lost
    assert (
        flow_error(lambda x, p, t: TAU * np.array([p, run.torus().eps * (np.sin(x) + np.sin(x - t)), 1]), run.torus())
        < 1e-8
    )


def test_a_file_of_format_2_extends_and_takes_a_bracket():
    old = open_run(shutil.copy(FIXTURE.with_name("format-2.h5"), "old.h5"))
    spec = write(json.dumps(old.problem.as_spec()))
    new = run_spec(spec, "old.h5", settings=["grid.n_max=96", "epsilon.width=0.01"])
    assert [entry.measures for entry in new.entries[: len(old.entries)]] == [entry.measures for entry in old.entries]
    assert old.entries[-1].eps < new.entries[-1].eps <= new.header.bracket.exists < 0.027592
    assert new.header.bracket.lost > 0.027586


def test_a_file_of_format_3_opens_whole():
    run = open_run(FIXTURE.with_name("format-3.h5"))
    first, last = run.entries[0], run.entries[-1]
    assert (first.convergence.units.are_user_units, first.scaled_measures) == (True, None)
    assert last.convergence.units.variables == (8, 8)
    assert last.measures.max_stretch == pytest.approx(64 * last.scaled_measures.max_stretch)
    assert [entry.unit_change.stretch for entry in run.entries if entry.unit_change] == pytest.approx([1 / 64])
    described = (ROOT / "docs" / "file-format.md").read_text(encoding="utf-8")
    with h5py.File(run.path) as file:
        names = {name.removeprefix("working_") for group in file["tori"].values() for name in group.attrs}
    assert not [name for name in names if f"`{name}`" not in described]


def test_plain_h5py_reads_everything_that_the_docs_describe(spiral):
    described = (ROOT / "docs" / "file-format.md").read_text(encoding="utf-8")
    with h5py.File(spiral) as file:
        last = file["tori"][max(file["tori"])]
        assert json.loads(file["spec"][()])["map"]["equations"]["x1'"] == "x1 + z' + gamma"
        assert file["fits/combined"].attrs["lower"] > last.attrs["eps"]
        assert last["coefficients"].shape == (3, len(last["modes"]))
        assert not [name for name in (*file, *file.attrs, *last, *last.attrs) if f"`{name}" not in described]
    with h5py.File(FIXTURE.with_name("format-2.h5")) as file:
        assert not [name for name in file["bracket"].attrs if f"`{name}`" not in described]


def test_a_large_torus_is_compressed_and_loses_nothing(monkeypatch):
    monkeypatch.setattr(layout, "_COMPRESS_ABOVE_MODES", 100)
    torus = list(continue_torus(load_system("standard-vp"), farey("ll"), stop=0.024))[-1]
    with h5py.File(run_spec(write(SPEC + "epsilon: {stop: 0.024}")).path) as file:
        stored = file["tori"][max(file["tori"])]["coefficients"]
        assert np.array_equal(stored, torus.coefficients)
        assert stored.id.get_storage_size() < 0.6 * stored.nbytes


@settings(max_examples=15, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.tuples(st.floats(allow_nan=False), st.integers(1, 40)), max_size=4), st.integers(0, 4))
def test_round_trip(items, commit_at):
    old, random = open_run(FIXTURE), np.random.default_rng(len(items))
    entries, tori = [old.entries[0]], [old.torus(0)]
    with writing(Path("new.h5")) as writer:
        run = writer.create(replace(old.header, run_id=random.bytes(8).hex()), entries[0], tori[0])
        for index, (eps, count) in enumerate(items):
            modes, values = random.integers(-9999, 9999, (count, 2), np.int32), random.normal(size=(3, 2 * count))
            entries.append(replace(old.entries[1], eps=eps, mode_count=count))
            tori.append(replace(tori[0], modes=modes, coefficients=values.view(complex)))
            run = writer.append(run, entries[-1], tori[-1])
            run = writer.commit(run, run.header) if index == commit_at else run
    run = open_run("new.h5")
    assert (run.entries, run.problem) == (tuple(entries), old.problem)
    for index, torus in enumerate(tori):
        assert np.array_equal(run.torus(index).coefficients, torus.coefficients)
        assert np.array_equal(run.torus(index).modes, torus.modes)


def truncate(path):
    path.write_bytes(path.read_bytes()[:20_000])


def make_foreign(path):
    with h5py.File(path, "w") as file:
        file["x"] = 1


def make_newer(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (truncate, "truncated 20000"),
        (make_foreign, "HDF5 program"),
        (make_newer, "version 99"),
        (lambda path: path.write_text("hello"), "not HDF5"),
        (lambda path: path.write_text(""), "empty"),
    ],
)
def test_unusable_files_are_named_and_left_alone(cli, spoil, message):
    path = Path(shutil.copy(FIXTURE, "run.h5"))
    spoil(path)
    before = path.read_bytes()
    for command in (["analyze", path], ["fit-epscr", path], ["continue", write(SPEC), "-o", path]):
        said = cli(*command, status=2).stderr
        assert mentions(said, f"run.h5 {message}")
    assert ("--force" in said) == message.startswith(("truncated", "empty"))
    assert path.read_bytes() == before


def test_a_rewritten_file_of_format_1_has_what_the_docs_describe(cli):
    cli("continue", write(SPEC), "-o", shutil.copy(FIXTURE, "old.h5"), "--set", "epsilon.stop=0.003")
    with h5py.File("old.h5") as file:
        tori = [dict(group.attrs) for group in file["tori"].values()]
    assert all(torus["grid_is_full"] == 0 for torus in tori)
    assert [torus.get("errors_too_small") for torus in tori] == [1, 1, 1] + [None] * (len(tori) - 3)


def test_a_reader_is_told_that_its_run_was_thinned():
    run = run_spec(write(SPEC + "epsilon: {stop: 0.004}"))
    run_spec("spec.yaml", settings=["keep=1"])
    with pytest.raises(InputError, match=naming("runs/spec.h5 process")):
        run.torus(0)
