from dataclasses import replace

import numpy as np
import pytest

from tests.support import has_number, reference
from vptori_cli import Bracket, fit_epscr
from vptori_cli.breakup.extrapolation.poles import fit_pole, three_point_pole

X = np.array([0.5, 0.7, 0.8, 0.9, 0.95])


def test_exact_poles_are_recovered():
    values = 3 / (1 - X) ** 0.4
    pole = three_point_pole(X, values)
    assert (pole.position, pole.beta, pole.kappa) == pytest.approx((1, 0.4, 3))
    assert fit_pole(X, values, np.ones(5)).position == pytest.approx(1, abs=1e-3)
    assert three_point_pole(X, 1 + X) is None
    assert fit_pole(X, 1 + X, np.ones(5)) is None


def test_an_inaccurate_point_counts_for_little():
    values, errors = np.array([1, 1, 1, 1, 1.3]) / (1 - X), np.array([1e-3] * 4 + [0.3])
    assert fit_pole(X, values, errors).position == pytest.approx(1, abs=2e-3)


def test_the_golden_circle(shared_run):
    fit = fit_epscr(shared_run("chirikov", "grid.n_max=65536"))
    assert 0.9710 < fit.last_eps <= fit.lower < 0.971635406 < fit.upper < 1.001 * fit.lower


@pytest.mark.slow
def test_intervals_narrow_and_hold_the_bracket_of_long_orbits(shared_run):
    run = shared_run("spiral", "grid.n_max=400")
    early, whole = fit_epscr(run, up_to=0.0235), fit_epscr(run)
    exists, lost = (float(reference("breakup")[0][key]) for key in ("orbit_exists", "orbit_lost"))
    for fit in (early, whole):
        assert fit.last_eps < fit.lower < exists < lost < fit.upper
    assert whole.upper - whole.lower < (early.upper - early.lower) / 2


@pytest.mark.parametrize("up_to", [0.002, 0.01, 0.018])
def test_far_from_breakup_there_is_a_reason_and_no_number(shared_run, up_to):
    fit = fit_epscr(shared_run("spiral", "grid.n_max=256", "epsilon.include=[0.01]"), up_to=up_to)
    assert (fit.eps_cr, fit.lower, fit.upper) == (None, None, None)
    assert fit.reason


def test_a_loose_tolerance_gives_no_number(shared_run):
    fit = fit_epscr(shared_run("chirikov", "grid.n_max=4096", "solver.tolerance=1e-6"))
    assert fit.eps_cr is None
    assert "tolerance" in fit.reason


def test_a_run_downwards_mirrors_one_upwards(shared_run):
    fit = fit_epscr(shared_run("chirikov", "grid.n_max=16384", "epsilon={direction: down}"))
    assert fit.lower < -0.971635406 < fit.upper <= fit.last_eps


def test_an_interval_that_orbits_contradict_is_withdrawn(shared_run):
    run = shared_run("chirikov", "grid.n_max=2048")
    alone = fit_epscr(run)

    def with_a_torus_at(eps):
        found = Bracket(None, None, 1000, 1e-3, reason="no loss was observed", confirmed=eps)
        return fit_epscr(replace(run, header=replace(run.header, bracket=found)))

    assert with_a_torus_at(alone.last_eps) == alone
    inside = (alone.eps_cr + alone.upper) / 2
    assert has_number(with_a_torus_at(inside).warning, inside)
    withdrawn = with_a_torus_at(1.01 * alone.upper)
    assert (withdrawn.eps_cr, withdrawn.lower, withdrawn.upper) == (None, None, None)
    assert has_number(withdrawn.reason, 1.01 * alone.upper)
