"""A scan or a search that is stopped gives what it has finished."""

import json
import signal
import subprocess

import numpy as np
import pytest

from tests.support import COMMAND, GAMMA, GOLDEN_BREAKUP, case
from vptori_cli import TimeLimitError, load_system, scan
from vptori_cli.breakup.robust import ensemble as robust_ensemble
from vptori_cli.breakup.robust import search as most_robust
from vptori_cli.core import monitor
from vptori_cli.orbits.birkhoff import survey
from vptori_cli.orbits.integrate import driver


def stop_at_call(monkeypatch, module, name, count, error=KeyboardInterrupt):
    original, calls = getattr(module, name), []

    def stopping(*arguments, **keywords):
        calls.append(1)
        if len(calls) == count:
            raise error
        return original(*arguments, **keywords)

    monkeypatch.setattr(module, name, stopping)


def test_an_interrupted_scan_prints_the_rows_of_the_whole_scan(cli, monkeypatch):
    arguments = "scan", case("chirikov"), "--line=z=0.01:0.99:12", "--eps=0.9", "--json"
    whole = json.loads(cli(*arguments).stdout)
    monkeypatch.setattr(survey, "_BATCH", 5)
    stop_at_call(monkeypatch, survey, "start_orbits", 2)
    stopped = cli(*arguments, status=130)
    assert json.loads(stopped.stdout) == whole[:5]
    assert "7 more orbits" in stopped.stderr


@pytest.mark.parametrize("error", [KeyboardInterrupt, TimeLimitError])
def test_the_exception_holds_the_orbits_that_have_crossed(monkeypatch, error):
    stop_at_call(monkeypatch, driver, "checkpoint", 4, error)
    with pytest.raises(error) as stopped:
        scan(load_system("chirikov"), {"z": [0.25, 1e-5, 0.125]}, eps=0, until="x > 1.1")
    assert stopped.value.partial["point"]["z"].tolist() == [0.25, 0.125]
    assert stopped.value.partial["time"].tolist() == [5, 9]


def test_a_failure_ends_the_other_threads():
    def work(item):
        while item:
            monitor.checkpoint()
        raise ZeroDivisionError

    with monitor.monitoring(), pytest.raises(ZeroDivisionError):
        monitor.concurrently(work, [False, True])


def test_a_search_that_is_interrupted_early_claims_no_torus(cli, monkeypatch):
    announce = robust_ensemble.announce

    def announce_and_stop(news):
        announce(news)
        if len(news.omega):
            raise KeyboardInterrupt

    monkeypatch.setattr(robust_ensemble, "announce", announce_and_stop)
    found = json.loads(cli("search", case("chirikov"), "--within=0.5:0.7", "--json", status=130).stdout)
    assert 0.5 < found["omega"][0] < 0.7
    assert (found["exists"], found["lost"]) == (None, None)


@pytest.mark.slow
def test_a_search_that_is_interrupted_late_gives_its_best_torus(cli, monkeypatch):
    stop_at_call(monkeypatch, most_robust, "bracket_stages", 1)
    arguments = "search", case("chirikov"), "--within=0.6:0.63", "--set=grid.n_max=512", "--json"
    found = json.loads(cli(*arguments, status=130).stdout)
    assert found["omega"] == pytest.approx([GAMMA], abs=1e-12)
    assert 0.9 < found["exists"] < GOLDEN_BREAKUP


@pytest.mark.slow
def test_a_signal_ends_a_scan_with_its_finished_rows():
    lines = "--line=x=0:1:1000", "--line=z=0:1:1000"
    command = [*COMMAND, "scan", case("chirikov"), *lines, "--eps=0.9", "--json", "--threads=1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if "are finished" in line and "which 0 " not in line)
        process.send_signal(signal.SIGTERM)
        printed, said = process.communicate()
    assert process.returncode == 128 + signal.SIGTERM
    assert "Traceback" not in said
    assert 0 < len(json.loads(printed)) < np.prod((1000, 1000))
