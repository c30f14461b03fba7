"""What `vptori continue` says about a bracket, and the last write of a bracket."""

import csv
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from tests.support import CIRCLE, GOLDEN_BREAKUP, SPEC, has_number, mentions, write
from vptori_cli import Bracket, bracket, open_run
from vptori_cli.cli.continue_ import _describe_bracket
from vptori_cli.core.errors import StorageError
from vptori_cli.runs.lifecycle.fit import fit_run
from vptori_cli.runs.store.writer import RunWriter

SMALL = CIRCLE + "grid: {n_max: 2048}\n"


@pytest.mark.parametrize("direction", ["up", "down"])
@pytest.mark.parametrize(("method", "word"), [("residues", "residues"), ("birkhoff", "orbits")])
def test_the_summary_leads_with_the_result_and_its_two_ends(cli, method, word, direction):
    spec = write(SMALL + f"epsilon: {{direction: {direction}}}\n")
    path = cli.json("continue", spec)["output"]
    (found,) = cli.json("bracket", path, "--method", method, "--width", 1e-3)
    result, exists, lost, *_ = cli("continue", spec).stdout.splitlines()
    assert result.startswith("ε_cr")
    for name, line in (("exists", exists), ("lost", lost)):
        assert line.startswith(name)
        assert has_number(line, found[name], rel=1e-5)
        assert mentions(line, word)
        assert len(line) < 100
    assert {"run": path} | cli.json("continue", spec)["bracket"] == found


def test_without_an_estimate_the_json_says_why_and_what_to_try(cli):
    result = cli.json("continue", write(SMALL + "epsilon: {stop: 0.3}\n"))
    assert (result["eps_cr"], result["bracket"]) == (None, None)
    assert result["estimate_reason"]
    assert mentions(result["estimate_advice"], "epsilon.stop")


def test_without_a_bracket_both_outputs_say_why_and_what_to_try(cli):
    spec = write("map: {name: standard-vp}\nomega: {farey: ll}\ngrid: {n_max: 16, n_min: 8}\nepsilon: {width: 1e-2}\n")
    found = cli.json("continue", spec)["bracket"]
    assert found["exists"] is None
    assert mentions(found["reason"], "n_max")
    assert mentions(cli("continue", spec).stdout.splitlines()[0], "n_max")


@pytest.mark.parametrize("command", ["bracket", "continue"])
def test_a_rerun_makes_the_last_write_that_failed(cli, monkeypatch, command):
    spec = write(SMALL + "epsilon: {width: 0.05}\n")
    path = cli.json("continue", spec)["output"]

    def fail(*_):
        raise StorageError("the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(RunWriter, "commit", fail)
        with pytest.raises(StorageError):
            bracket(open_run(path), 1e-3)
    assert open_run(shutil.copy(path, "before.h5")).header.bracket.width == 0.05
    cli(*(("bracket", path, "--width", 1e-3) if command == "bracket" else ("continue", spec)))
    copy = open_run(shutil.copy(path, "after.h5")).header
    assert copy.bracket.width == 1e-3
    assert copy.fits["combined"]["lower"] == copy.bracket.exists < GOLDEN_BREAKUP < copy.bracket.lost


@pytest.mark.parametrize(
    ("settings", "items"),
    [
        ("epsilon: {width: 1e-2, step: 0.02}", "epsilon.step another"),
        ("epsilon: {width: 1e-2}\nsolver: {tolerance: 1e-6}", "solver.tolerance another"),
    ],
)
def test_a_search_that_cannot_start_is_reported_with_its_real_cause(cli, settings, items):
    spec = write(f"{SPEC}grid: {{n_max: 256}}\n{settings}\n")
    assert mentions(cli.json("continue", spec)["bracket"]["reason"], items)
    assert cli("continue", spec).stdout.splitlines()[1].startswith("no bracket")


@pytest.mark.slow
def test_a_refused_search_names_the_saved_bracket(cli):
    result = cli.json("continue", write(SPEC + "grid: {n_max: 128}\nepsilon: {width: 0.02}\nkeep: 1\n"))
    refused = cli("bracket", result["output"], "--method", "residues", status=3)
    assert has_number(refused.stderr, result["lower"], rel=1e-8)
    assert not mentions(refused.stdout.splitlines()[1].partition("residues")[0], "birkhoff")
    assert not mentions(cli("plot", "residues", result["output"], "-o", "a.png", status=2).stderr, "--method")


@pytest.mark.slow
def test_a_sweep_notes_why_a_case_has_no_bracket(cli):
    spec = "map: {name: standard-vp}\ngrid: {n_max: 32}\nepsilon: {width: 0.02}\nsweep: {omega.farey: [ll]}\n"
    cli("sweep", write(spec), "-o", "out", "--jobs", 1)
    (path,) = Path("out").rglob("*.h5")
    with Path("out", "summary.csv").open(encoding="utf-8") as file:
        (row,) = csv.DictReader(file)
    assert has_number(row["note"], open_run(path).header.bracket.confirmed, rel=1e-8)


def test_the_result_of_the_residues_is_shown_when_only_the_birkhoff_test_is_refused(cli):
    run = open_run(cli.json("continue", write(SMALL + "epsilon: {stop: 0.3}\n"))["output"])
    fit = fit_run(run)
    reason = f"the torus exists at 0.5; the Birkhoff test gave no bracket: {fit['reason']}"
    found = Bracket(exists=None, lost=None, length=100, width=0.01, reason=reason, confirmed=0.5, method="residues")
    run = replace(run, header=replace(run.header, bracket=found))
    assert _describe_bracket(run, fit) == {"no bracket": reason}
