import logging
import math
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from tests.support import (
    CIRCLE,
    GAMMA,
    GOLDEN_BREAKUP,
    ROOT,
    SPEC,
    case,
    chirikov_map,
    has_number,
    mentions,
    naming,
    reference,
    snapshot,
    write,
)
from vptori_cli import (
    InputError,
    bracket,
    define_system,
    fit_epscr,
    load_system,
    open_run,
    run_spec,
    run_system,
    set_threads,
)
from vptori_cli.breakup.existence import validation as existence
from vptori_cli.breakup.existence.lengths import choose_lengths
from vptori_cli.breakup.extrapolation.estimate import Estimate
from vptori_cli.breakup.search import by_residues
from vptori_cli.breakup.search.by_birkhoff import prepare_existence_tests
from vptori_cli.breakup.search.result import Bracket
from vptori_cli.breakup.search.runner import ProbeResult
from vptori_cli.core.monitor import listening
from vptori_cli.runs.lifecycle import bracketing
from vptori_cli.runs.store.writer import writing

SMALL = CIRCLE + "grid: {n_max: 2048}\n"


@pytest.fixture
def circle(shared_run):
    return Path(shutil.copy(shared_run("chirikov", "grid.n_max=2048").path, "circle.h5"))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["residues", "birkhoff"])
def test_the_golden_circle_to_two_widths(cli, circle, method):
    for width in (1e-3, 1e-4):
        (found,) = cli.json("bracket", circle, "--width", width, "--method", method)
        assert found["method"] == method
        assert found["exists"] < GOLDEN_BREAKUP < found["lost"] < found["exists"] * (1 + 2 * width)
    before = snapshot()
    assert cli.json("bracket", circle)[0] == found
    assert snapshot() == before


@pytest.mark.slow
def test_a_saved_bracket_is_used_until_the_run_is_extended(cli, circle):
    found = bracket(open_run(circle))
    (fit,) = cli.json("fit-epscr", circle)
    assert (fit["source"], fit["lower"], fit["upper"]) == ("orbits", found.exists, found.lost)
    for options in (["--up-to", 0.95], ["--method", "three-point"]):
        assert cli.json("fit-epscr", circle, *options)[0]["source"] == "extrapolation"
    for kind in ("pole", "critical"):
        cli("plot", kind, circle, "-o", "figure.svg")
        assert mentions(Path("figure.svg").read_text(encoding="utf-8"), "orbits")
    assert run_spec(case("chirikov"), circle, settings=["grid.n_max=4096"]).header.bracket is None


@pytest.mark.slow
@pytest.mark.parametrize("method", ["residues", "birkhoff"])
def test_threads_change_nothing(circle, method):
    other = shutil.copy(circle, "other.h5")
    one = bracket(open_run(circle), method=method)
    set_threads(3)
    assert bracket(open_run(other), method=method) == one


@pytest.mark.slow
def test_a_run_downwards(cli):
    result = cli.json("continue", write(SMALL + "epsilon: {direction: down, width: 1e-3}\n"))
    found = open_run(result["output"]).header.bracket
    assert found.lost < -GOLDEN_BREAKUP < found.exists < result["last_eps"]
    assert (result["lower"], result["upper"], result["source"]) == (found.lost, found.exists, "orbits")


def test_the_spiral_torus(spiral):
    found, row = bracket(open_run(spiral), 1e-2), reference("breakup")[0]
    assert found.exists < float(row["orbit_lost"]) * 1.002
    assert float(row["orbit_exists"]) < found.lost < 1.02 * found.exists


def test_a_wide_bracket_of_a_two_torus_takes_over_early_and_uses_short_orbits():
    run = run_spec(write(SPEC + "epsilon: {width: 1e-2}\n"))
    found, row = run.header.bracket, reference("breakup")[0]
    assert (run.status, found.reason) == ("near-breakup", None)
    assert run.entries[-1].eps < 0.96 * found.lost
    assert found.length < 200_000
    assert found.exists < float(row["orbit_lost"])
    assert float(row["orbit_exists"]) < found.lost <= 1.01 * found.exists


def test_a_two_torus_gets_no_narrower_width_than_its_orbits_resolve(spiral):
    tori = [open_run(spiral).torus(index) for index in (-2, -1)]
    estimator, (predictor, _) = prepare_existence_tests(load_system("standard-vp"), tori, 0)
    orbits = predictor.restricted_to(list(range(16))).starts(tori[0].eps)
    for width in (1e-2, 1e-3, 1e-4):
        lengths = choose_lengths(estimator, orbits, orbits, width)
        assert lengths.nominal_length * lengths.width**2 > 9.999
        assert lengths.thorough_length == 4 * lengths.nominal_length
        assert (lengths.width > width) == (width == 1e-4)
    assert lengths.limited_by == "round-off"


@pytest.mark.slow
def test_a_run_at_its_grid_limit_is_bracketed_without_an_estimate(monkeypatch):
    run = run_spec(write(SPEC), "run.h5", settings=["grid.n_max=128"])
    monkeypatch.setattr(bracketing, "extrapolate", lambda run: Estimate("combined", run.entries[-1].eps))
    found = bracket(run, 1e-2)
    row = reference("breakup")[0]
    assert found.exists < float(row["orbit_lost"]) * 1.002
    assert float(row["orbit_exists"]) < found.lost < 1.02 * found.exists


@pytest.mark.slow
def test_a_search_that_starts_far_from_breakup_reports_no_loss():
    run = run_spec(write(SPEC), "run.h5", settings=["grid.n_max=32"])
    found = bracket(run, 1e-2)
    assert found.lost is None
    assert run.entries[-1].eps < found.confirmed < float(reference("breakup")[0]["orbit_exists"])
    assert mentions(found.reason, "grid.n_max")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["residues", "birkhoff"])
def test_a_forced_flow(shared_run, method):
    found = bracket(open_run(shutil.copy(shared_run("pendulum", "grid.n_max=96").path, "flow.h5")), 1e-2, method=method)
    assert found.exists < 0.027592
    assert 0.027586 < found.lost < 1.02 * found.exists


def test_a_circle_that_does_not_wind(cli):
    result = cli.json("continue", case("rough-start"), "--set", "grid.n_max=2048", "--set", "epsilon.width=1e-3")
    assert result["source"] == "orbits"
    assert result["lower"] < 1.41966
    assert 1.41940 < result["upper"] < 1.421


def test_a_smooth_circle_whose_peak_is_outside_the_window_shows_no_loss(shared_run):
    run = shared_run("henon", "grid.n_max=256")
    tori = [run.torus(index) for index in range(len(run.entries) // 2)[-3:]]
    estimator, (predictor, _) = prepare_existence_tests(load_system(case("henon")), tori, 0)
    (peak,) = estimator.observables.signals
    detuned = replace(
        estimator, observables=replace(estimator.observables, signals=(replace(peak, expected=peak.expected + 0.04),))
    )
    assert existence._count_irregular(
        detuned, predictor.transversals(tori[-1].eps), predictor.predict(tori[-1].eps), 20_000
    ) == (0, 0)


def test_the_evidence_is_saved_and_said(cli, circle):
    done = cli("bracket", circle, "--method", "birkhoff")
    found = open_run(circle).header.bracket
    assert found.evidence in done.stderr
    assert has_number(found.evidence, found.exists, rel=1e-8)
    assert has_number(found.evidence, found.lost, rel=1e-8)
    assert mentions(found.evidence, "twist exponentially")  # the criteria at the two ends


@pytest.mark.parametrize("width", [0.1, 0.01])
@pytest.mark.slow
def test_an_integrable_map_is_never_lost(cli, shared_run, width):
    (found,) = cli.json(
        "bracket", shutil.copy(shared_run("suris").path, "run.h5"), "--width", width, "--method", "birkhoff", status=3
    )
    assert (found["exists"], found["lost"]) == (None, None)
    assert has_number(found["reason"], found["confirmed"], rel=1e-8)
    assert 0.98 < found["confirmed"] <= 1


@pytest.mark.slow
def test_formulas_that_shrink_volumes_in_their_last_digit_limit_the_length():
    text = SMALL.replace(
        "{name: chirikov}", "{name: chirikov, equations: {z': (1 - 1e-14)*z - eps*sin(2*pi*x)/(2*pi)}}"
    )
    found = bracket(run_spec(write(text)), 1e-4, method="birkhoff")
    assert "round-off" in found.reason
    assert found.length < 100_000
    assert found.exists < GOLDEN_BREAKUP < found.lost


@pytest.mark.slow
def test_a_failed_search_leaves_a_good_bracket_alone():
    run = run_spec(write(SMALL + "keep: 1\nepsilon: {width: 1e-2}\n"))
    assert run.header.bracket.exists < GOLDEN_BREAKUP < run.header.bracket.lost
    with writing(run.path) as writer:
        failure = Bracket(None, None, 0, 1e-3, reason="round-off")
        bracketing.save_bracket_stages(writer, run, [failure])
    assert open_run(run.path).header.bracket == run.header.bracket


@pytest.mark.slow
def test_saved_trials_are_not_made_again(circle):
    run, whole, rest = open_run(circle), [], []
    with listening(whole.append):
        first, *_, last = bracketing.bracket_stages(run, 1e-3, method="birkhoff")
    with writing(circle) as writer:
        writer.note_bracket(run, first)
    with listening(rest.append):
        assert bracketing.bracket_run(run, 1e-3, method="birkhoff") == last
    assert sum(isinstance(news, ProbeResult) for news in rest) == len(whole) - len(first.trials)


@pytest.mark.slow
def test_a_python_function(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("vptori_cli"), "propagate", True)
    system = define_system(lambda points, values: chirikov_map(*points, **values), ["x", "z"], ["x"], compile=False)
    run = run_system(system, GAMMA, "run.h5", n_max=2048)
    assert "system=" in bracket(open_run("run.h5"), 0.05).reason
    assert mentions(bracket(run, 1e-6, max_seconds=1, method="birkhoff").reason, "max_seconds")
    other = define_system(lambda points, values: chirikov_map(*points, 1.01 * values["eps"]), ["x", "z"], ["x"])
    with pytest.raises(InputError, match=naming("run.h5 residual")):
        bracket(run, system=other)
    caplog.clear()
    found = bracket(open_run("run.h5"), 0.05, system=system, max_seconds=math.inf, method="birkhoff")
    assert any(record.levelno == logging.WARNING and has_number(record.getMessage(), 0.05) for record in caplog.records)
    assert found.exists < GOLDEN_BREAKUP < found.lost
    assert open_run("run.h5").header.bracket == found


def test_a_file_of_format_1_takes_a_bracket():
    old = open_run(shutil.copy(ROOT / "tests" / "fixtures" / "format-1-circle.h5", "old.h5"))
    found = bracket(old)
    new = open_run("old.h5")
    assert (new.entries, new.header.bracket) == (old.entries, found)
    assert found.exists < GOLDEN_BREAKUP < found.lost


@pytest.mark.parametrize(("setting", "advice"), [("epsilon.stop=0.5", "epsilon.stop"), ("keep=1", "keep: last")])
def test_with_nothing_to_start_from_it_says_what_to_do(cli, setting, advice):
    path = cli.json("continue", write(SMALL), "--set", setting)["output"]
    before = snapshot()
    assert mentions(cli("bracket", path, "--method", "birkhoff", status=3).stdout, advice)
    assert snapshot() == before


def test_a_width_may_be_a_percentage(cli, circle):
    assert cli.json("bracket", circle, "--width", "1%")[0]["width"] == 0.01
    assert run_spec(write(SMALL + "epsilon: {width: 2 %, stop: 10%}\n")).problem.width == 0.02


@pytest.mark.parametrize("width", ["0", "0.5", "nan", "wide", "50%", "%"])
def test_a_bad_width(cli, circle, width):
    assert "--width" in cli("bracket", circle, "--width", width, status=2).stderr


@pytest.mark.slow
def test_a_sweep_brackets_each_case(cli):
    spec = write(SMALL + 'epsilon: {width: 1e-2}\nkeep: 1\nsweep: {omega.continued_fraction: ["[0, 2, (1)]"]}\n')
    (row,) = cli.json("sweep", spec)["cases"]
    assert row["source"] == "orbits"
    assert row["lower"] < GOLDEN_BREAKUP < row["upper"]  # it is 1 less the golden mean


@pytest.fixture
def early_handover(monkeypatch):
    monkeypatch.setattr(bracketing, "SETTINGS", bracketing.BracketingSettings(handover_grid_points=500))
    return write(SMALL + "epsilon: {width: 1e-3}\n")


@pytest.mark.slow
def test_orbits_take_over_unless_the_width_is_removed(early_handover):
    run = run_spec(early_handover)
    assert (run.status, fit_epscr(run).source) == ("near-breakup", "orbits")
    assert run.header.bracket.exists < GOLDEN_BREAKUP < run.header.bracket.lost
    further = run_spec(early_handover, settings=["epsilon.width=null"])
    assert further.status == "grid-limit"
    assert further.entries[-1].eps > run.entries[-1].eps


@pytest.mark.slow
def test_the_tori_go_on_if_orbits_give_no_bracket(monkeypatch, early_handover):
    failure = Bracket(None, None, 0, 1e-3, reason="round-off")
    monkeypatch.setattr(by_residues, "search_by_residues", lambda *_, **__: failure)
    monkeypatch.setattr(bracketing, "search_by_birkhoff", lambda *_: [failure])
    run = run_spec(early_handover)
    assert (run.status, fit_epscr(run).source) == ("grid-limit", "extrapolation")


def test_a_stop_is_reached_whatever_the_width(early_handover):
    run = run_spec(write(SPEC + "epsilon: {width: 1e-2, stop: 0.025}\n"))
    assert (run.status, run.header.bracket) == ("complete", None)
