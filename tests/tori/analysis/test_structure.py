import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy.optimize import minimize

from tests.support import mentions
from vptori_cli import continue_torus, farey, load_system, max_stretch, stretch, torus_at, verify
from vptori_cli.tori.analysis.holes import holes
from vptori_cli.tori.analysis.sampling import sample
from vptori_cli.tori.analysis.symmetry import symmetry


def standard_torus(path, eps, **options):
    return list(continue_torus(load_system("standard-vp"), farey(path), stop=eps, **options))[-1]


def test_sup_s_is_what_a_dense_search_finds():
    torus = standard_torus("llrl", 0.0099)
    theta, _, values = sample(torus, (700, 700))
    found = minimize(
        lambda t: -stretch(torus, t), theta.reshape(2, -1)[:, values.argmax()], method="Nelder-Mead", tol=1e-11
    )
    peak = max_stretch(torus)
    assert peak.value == pytest.approx(-found.fun, rel=1e-8)
    assert peak.theta == pytest.approx(found.x, abs=1e-4)


@pytest.mark.parametrize(
    ("path", "eps", "place", "count"), [("llrrl", 0.0168, (0.622, 0.533), 1), ("llrrrl", 0.031, (0.597, 0.529), 2)]
)
def test_the_papers_spires(path, eps, place, count):
    found = holes(standard_torus(path, eps), flow=False)
    first, second = found.peaks[:2]
    assert (first.theta, second.theta) == (pytest.approx(place, abs=1e-3), pytest.approx(1 - np.array(place), abs=1e-3))
    assert (found.count, first.shape) == (count, "spire")
    assert (second.orbit, second.iterates) == ((1, -6) if count == 1 else (2, 0))


def test_the_papers_streak_lies_along_omega():
    peak = holes(standard_torus("llrl", 0.0099), flow=False).peaks[0]
    assert peak.shape == "streak"
    assert peak.angle_to_omega < 5


def test_symmetry_finds_a_moved_centre_and_a_broken_identity():
    # The defect is the residual over a small divisor, so the residual must be well below it.
    system, torus = load_system("standard-vp"), standard_torus("ll", 0.01, tolerance=1e-14)
    shift = np.array([0.1, -0.03])
    coefficients = torus.coefficients * np.exp(2j * np.pi * (torus.modes @ shift))
    coefficients[:2, 0] += shift
    moved = symmetry(system, replace(torus, coefficients=coefficients))
    assert moved.centre == pytest.approx(-shift)
    assert max(moved.defects) < 3e-12
    coefficients[0, 1] += 1e-6
    assert symmetry(system, replace(torus, coefficients=coefficients)).defects[0] > 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("example", ["abc-flow", "standard-4d", "tube"])
def test_verify_passes_a_torus_and_fails_a_wrong_one(shared_run, example):
    system, torus = load_system(example), torus_at(shared_run(example))
    good = verify(system, torus)
    bad = verify(system, replace(torus, omega=torus.omega + 1e-7 * np.eye(system.d)[0]))
    assert good.residual_rms < 2e-12
    assert good.rotation_error < 1e-10
    assert bad.residual_rms > 1e-8
    assert bad.rotation_error == pytest.approx(1e-7, rel=0.01)


def test_analyze_warns_of_a_torus_that_fails_the_check(cli, shared_run):
    path = shutil.copy(shared_run("chirikov", "epsilon.stop=0.9").path, "run.h5")
    assert not mentions(cli("analyze", path, "--verify").stderr, "residual tolerance")
    with h5py.File(path, "r+") as file:
        file["tori"][max(file["tori"])]["coefficients"][1, 1] += 1e-8
    assert mentions(cli("analyze", path, "--verify").stderr, "residual tolerance")
