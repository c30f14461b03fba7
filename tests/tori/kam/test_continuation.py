import numpy as np
import pytest

from tests.support import GAMMA, TAU, map_residual, standard_map
from vptori_cli import continue_torus, farey, fit_epscr, load_system, set_threads
from vptori_cli.tori.analysis.verify import orbit_stretch

THETA = np.random.default_rng(0).random((2, 20))


def last(*arguments, **options):
    return list(continue_torus(*arguments, **options))[-1]


def test_every_torus_of_a_run_is_invariant_between_the_grid_points(shared_run):
    run = shared_run("spiral", "grid.n_max=256", "epsilon.include=[0.01]")
    assert run.status == "grid-limit"
    assert run.entries[-1].eps > 0.0246  # the paper's scheme needs four times the points for this
    for index, entry in enumerate(run.entries):
        assert entry.convergence.residual < 1e-12
        assert entry.convergence.grid.points <= 256**2
        assert map_residual(standard_map, run.torus(index)) < 2e-12


@pytest.mark.parametrize("path", ["llrlrrl", "rrllrrl"])
def test_the_stored_error_in_s_covers_what_an_orbit_gives(shared_run, path):
    run, system = shared_run("spiral", f"omega.farey={path}", "grid.n_max=256"), load_system("standard-vp")
    for index in (-8, -4, -1):
        found = run.entries[index].measures
        truth = orbit_stretch(system, run.torus(index), np.array(found.theta_max))
        assert abs(found.max_stretch / truth - 1) < found.stretch_error + 1e-5  # the orbit's own error


def test_threads_change_nothing():
    tori = []
    for threads in (1, 3):
        set_threads(threads)
        tori.append(last(load_system("standard-vp"), farey("ll"), stop=0.0252))
    assert np.array_equal(tori[0].coefficients, tori[1].coefficients)


def test_schedules():
    system = load_system("standard-vp")
    fixed = continue_torus(system, farey("ll"), step=0.007, stop=0.022, include=[0.01])
    assert [torus.eps for torus in fixed] == [0, 0.007, 0.01, 0.014, 0.021, 0.022]
    landed = [torus.eps for torus in continue_torus(system, farey("ll"), stop=0.02, include=[0.01, 0.01 + 1e-9])]
    assert {0.01, 0.01 + 1e-9, 0.02} < set(landed)


def test_downwards_from_a_start_in_another_parameter():
    system = load_system("standard-vp", {"eps": 0.005}, continued="b")
    tori = list(continue_torus(system, farey("ll"), start=1.5, stop=1))
    direct = last(load_system("standard-vp"), farey("ll"), stop=0.005)
    assert (tori[0].eps, tori[-1].eps) == (1.5, 1)
    assert tori[-1](THETA) == pytest.approx(direct(THETA), abs=1e-10)


def test_radians_give_the_same_circle():
    block = {
        "variables": ["θ", "I"],
        "angles": ["θ"],
        "period": "2π",
        "equations": {"I'": "I - K sin(θ)", "θ'": "θ + I'"},
    }
    radians, turns = (
        last(load_system(block, continued="K"), GAMMA, stop=0.7),
        last(load_system("chirikov"), GAMMA, stop=0.7),
    )
    assert radians(THETA[0]) == pytest.approx(TAU * turns(THETA[0]), abs=1e-9)


def test_a_torus_that_never_breaks_ends_the_run():
    block = {"variables": ["x", "z"], "angles": ["x"], "equations": {"x'": "x + z + eps", "z'": "z"}}
    torus = last(load_system(block), GAMMA, tolerance=1e-8)
    assert torus.eps > 1e6
    assert torus.mean[1] == pytest.approx(GAMMA - torus.eps, abs=1e-7)


@pytest.mark.parametrize("solvability", ["2x2", "6x6"])
def test_the_papers_variants_converge_to_the_same_torus(shared_run, solvability):
    run = shared_run(
        "spiral",
        "method=paper",
        "grid.n_max=128",
        f"solver.solvability={solvability}",
        "epsilon={step: 0.01, stop: 0.01}",
    )
    found = run.entries[-1].convergence
    exact = last(load_system("standard-vp"), farey("ll"), stop=0.01, tolerance=1e-14)
    # The mode (14, -10) has the divisor 0.017, and an error in k is the residual over its square.
    assert run.torus()(THETA) == pytest.approx(exact(THETA), abs=1e-12 / 0.017**2)
    assert len(found.errors) <= 6
    # Only the 2 x 2 variant ignores the normal condition.
    assert (max(map(abs, found.solvability_defects)) > 1e-9) == (solvability == "2x2")


@pytest.mark.slow
def test_the_papers_abc_result(shared_run):
    run = shared_run("abc", "method=paper", "keep=1")
    fit = fit_epscr(run, method="three-point")
    assert sorted({entry.convergence.grid.shape for entry in run.entries}) == [(128, 128), (256, 256), (512, 512)]
    assert round(fit.eps_cr, 5) == 0.04092
    assert fit.beta == pytest.approx(0.69, abs=0.0051)  # it is 0.6850, so round-off decides its second digit
