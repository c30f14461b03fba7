"""One Newton step of the parameterization method squares the residual."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support import GAMMA, chirikov_map, map_residual, standard_map
from vptori_cli import continue_torus, farey, load_system
from vptori_cli.tori.fourier.grid import Grid
from vptori_cli.tori.fourier.workspace import Workspace
from vptori_cli.tori.kam.newton.settings import NewtonSettings
from vptori_cli.tori.kam.newton.step import Iterate

SIZES = np.array([3e-4, 1e-4, 3e-5, 1e-5])


def perturbed(torus, size):
    """Add the same random pattern, times `size`, to the lowest Fourier modes and to the free parameter."""
    is_low = abs(torus.modes).sum(1) == 1
    pattern = np.random.default_rng(0).normal(size=(2, len(torus.coefficients), is_low.sum()))
    coefficients = torus.coefficients.copy()
    coefficients[:, is_low] += size * (pattern[0] + 1j * pattern[1])
    parameters = {name: value + size * (name == "delta") for name, value in torus.parameters.items()}
    return replace(torus, coefficients=coefficients, parameters=parameters)


def residual_after_one_step(system, step, torus, shape, newton_settings):
    iterate = Iterate(system, newton_settings, Grid.regular(shape), torus.eps, [(1.0, torus)], Workspace())
    iterate.correct(iterate.linearise())
    return map_residual(step, iterate.torus())


@pytest.mark.parametrize("single_precision", [False, True], ids=["double", "single"])
@pytest.mark.parametrize(
    ("name", "step", "omega", "eps", "shape"),
    [("chirikov", chirikov_map, GAMMA, 0.5, (256,)), ("standard-vp", standard_map, farey("ll"), 0.005, (96, 96))],
    ids=["circle", "2-torus"],
)
def test_the_new_residual_is_the_square_of_the_old(name, step, omega, eps, shape, single_precision):
    system = load_system(name)
    *_, exact = continue_torus(system, omega, stop=eps)
    guesses = [perturbed(exact, size) for size in SIZES]
    before = np.array([map_residual(step, guess) for guess in guesses])
    usual = NewtonSettings(single_precision=single_precision)
    uncut = replace(usual, relative_threshold=0)
    after = np.array([residual_after_one_step(system, step, guess, shape, uncut) for guess in guesses])

    assert np.diff(np.log(before)) / np.diff(np.log(SIZES)) == pytest.approx(1, abs=0.01)
    assert np.diff(np.log(after)) / np.diff(np.log(before)) == pytest.approx(2, abs=0.1)
    assert after[-1] < 0.01 * before[-1]

    # The usual step drops the modes that are small beside the residual, which adds a small linear term.
    with_cut = np.array([residual_after_one_step(system, step, guess, shape, usual) for guess in guesses])
    assert (with_cut < 1.1 * after + 1e-3 * before).all()
