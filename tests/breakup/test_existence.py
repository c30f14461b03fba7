"""The existence test, on small maps for which it is known whether the golden circle exists."""

import threading
from dataclasses import asdict

import numpy as np
import pytest

from tests.support import GAMMA, GOLDEN_BREAKUP
from vptori_cli import continue_torus, load_system
from vptori_cli.breakup.existence.criterion import Outcome, run_existence_test
from vptori_cli.breakup.existence.generations import first_length
from vptori_cli.breakup.existence.lengths import Lengths
from vptori_cli.breakup.search.bisection import SCOUTING, Probe
from vptori_cli.breakup.search.by_birkhoff import prepare_existence_tests
from vptori_cli.breakup.search.runner import ExistenceRunner
from vptori_cli.core.monitor import listening

# Every circle z = constant is invariant, and has the rotation number z + εz².
INTEGRABLE = {"z'": "z", "x'": "x + z + eps*z^2"}
# The golden circle of Chirikov's map breaks at GOLDEN_BREAKUP, and no rotational circle exists beyond 63/64.
CHIRIKOV = {"z'": "z - eps*sin(2*pi*x)/(2*pi)", "x'": "x + z'"}
# This map is integrable too, but its rotation numbers are at most 1 - ε. They miss the golden mean for ε > 0.382.
FOLDED = {"z'": "z", "x'": "x + 1 - eps - z^2"}


def existence_test(equations, known_up_to, eps, seed, length=4000, longest=16_000):
    """Continue the golden circle to `known_up_to`, and test for it at `eps`.

    Returns the result, and the initial condition (x, z) of its best orbit.
    """
    system = load_system({"variables": ["x", "z"], "angles": ["x"], "equations": equations})
    circles = list(continue_torus(system, GAMMA, stop=known_up_to, include=[0.98 * known_up_to, 0.99 * known_up_to]))
    estimator, (predictor, _) = prepare_existence_tests(system, circles[-3:], seed)
    transversals = predictor.transversals(eps)
    random = np.random.default_rng(seed)
    found = run_existence_test(estimator, transversals, length, longest, random, first_length(estimator))
    point = transversals.points[:, found.line] + found.unknowns[found.line, 0] * transversals.normals[:, found.line]
    return found, estimator.system.to_user(point)


pytestmark = pytest.mark.parametrize("seed", range(3))


def test_an_integrable_circle_is_confirmed_at_its_exact_action(seed):
    eps = 0.6
    found, (_, z) = existence_test(INTEGRABLE, 0.5, eps, seed)
    assert (found.outcome, found.length) == (Outcome.CONFIRMED, 4000)
    assert z + eps * z**2 == pytest.approx(GAMMA, abs=4000.0**-2)


def test_a_circle_below_breakup_is_confirmed(seed):
    found, _ = existence_test(CHIRIKOV, 0.9, 0.93, seed)
    assert found.outcome is Outcome.CONFIRMED


@pytest.mark.parametrize("eps", [0.99, 1.05])
def test_a_circle_past_breakup_is_lost(seed, eps):
    found, _ = existence_test(CHIRIKOV, 0.9, eps, seed)
    assert found.outcome is Outcome.LOST


def test_far_past_breakup_nothing_is_confirmed(seed):
    """Chaos is so fast here that no orbit need come near ω, so the test may be inconclusive."""
    found, _ = existence_test(CHIRIKOV, 0.9, 5.0, seed)
    assert found.outcome not in (Outcome.CONFIRMED, Outcome.UNDECIDED)


def test_short_orbits_at_breakup_decide_nothing(seed):
    found, _ = existence_test(CHIRIKOV, 0.9, GOLDEN_BREAKUP, seed, length=500, longest=500)
    assert (found.outcome, found.length) == (Outcome.UNDECIDED, 500)


def test_frequencies_that_never_reach_omega_are_no_evidence_of_breakup(seed):
    found, _ = existence_test(FOLDED, 0.3, 0.5, seed)
    assert found.outcome is Outcome.INCONCLUSIVE


def test_tests_are_reported_in_a_fixed_order_whichever_finishes_first(seed, monkeypatch):
    """`vptori search` takes its point from these reports."""
    system = load_system("chirikov")
    circles = list(continue_torus(system, GAMMA, stop=0.9, include=[0.88, 0.89]))
    second_has_finished = threading.Event()
    advance = ExistenceRunner._advance

    def first_finishes_last(runner, test, *arguments):
        if test.transversal_set == 0:
            assert second_has_finished.wait(60)
        result = advance(runner, test, *arguments)
        second_has_finished.set()
        return result

    monkeypatch.setattr(ExistenceRunner, "_advance", first_finishes_last)
    estimator, predictors = prepare_existence_tests(system, circles[-3:], seed)
    lengths = Lengths(estimator, nominal_length=1000, pause_length=1000, max_length=1000, width=0.1, limited_by="")
    reports = []
    runner = ExistenceRunner(lengths, predictors, origin=0.9, unit=0.01, seed=seed)
    tests = [Probe(0, 0), Probe(0, 1)]
    with listening(reports.append):
        runner.existence_tests(dict.fromkeys(tests, 0))
    assert [id(report.test) for report in reports] == [id(runner.results[test]) for test in tests]


def test_a_paused_test_ends_as_an_unpaused_one_does_and_replays_from_its_saved_result(seed):
    system = load_system("chirikov")
    circles = list(continue_torus(system, GAMMA, stop=0.9, include=[0.88, 0.89]))
    test = Probe(1)

    def run(levels, saved):
        estimator, predictors = prepare_existence_tests(system, circles[-3:], seed)
        lengths = Lengths(estimator, nominal_length=500, pause_length=500, max_length=64_000, width=0.1, limited_by="")
        runner = ExistenceRunner(lengths, predictors, 0.9, 0.073, seed, dict(saved))
        return [runner.existence_tests({test: level}) for level in levels], runner.results

    rounds, paused = run([0, 7], {})
    assert rounds == [({test: Outcome.UNDECIDED}, True), ({test: Outcome.LOST}, True)]
    np.testing.assert_equal(asdict(run([7], {})[1][test]), asdict(paused[test]))
    assert run([0, 7], paused)[0] == [(outcomes, False) for outcomes, _ in rounds]


def test_a_scout_stops_early_only_where_the_circle_exists_and_then_ends_as_a_full_test_does(seed):
    system = load_system("chirikov")
    circles = list(continue_torus(system, GAMMA, stop=0.9, include=[0.88, 0.89]))
    estimator, predictors = prepare_existence_tests(system, circles[-3:], seed)
    lengths = Lengths(estimator, nominal_length=4000, pause_length=4000, max_length=4000, width=0.1, limited_by="")
    scouting, direct = (ExistenceRunner(lengths, list(predictors), 0.9, 0.01, seed) for _ in range(2))
    near, far = Probe(2), Probe(12)
    outcomes, _ = scouting.existence_tests(dict.fromkeys((near, far), SCOUTING))
    assert outcomes == {near: Outcome.CONFIRMED, far: Outcome.LOST}
    assert set(scouting.results) == {far}
    scouting.existence_tests({near: 0})
    direct.existence_tests({near: 0, far: 0})
    for test in (near, far):
        np.testing.assert_equal(asdict(scouting.results[test]), asdict(direct.results[test]))
