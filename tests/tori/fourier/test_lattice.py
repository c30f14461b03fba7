from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import TAU, series
from vptori_cli import Torus
from vptori_cli.tori.analysis.sampling import sample
from vptori_cli.tori.fourier import lattice, transforms
from vptori_cli.tori.fourier.grid import Grid
from vptori_cli.tori.fourier.spectra import Spectra
from vptori_cli.tori.fourier.workspace import Workspace


def random_torus(d, random):
    box = np.indices((5,) * d).reshape(d, -1).T - 2
    modes = np.ascontiguousarray(box[len(box) // 2 :], np.int32)
    coefficients = random.normal(size=(d + 1, len(modes), 2)).view(complex)[..., 0].copy()
    coefficients[:, 0] = coefficients[:, 0].real
    return Torus(0.0, random.random(d), {}, np.eye(d + 1, d), modes, coefficients)


def random_basis(d, random):
    basis = np.eye(d, dtype=int) * random.choice([1, -1])
    for _ in range(3 * (d > 1)):
        i, j = random.permutation(d)[:2]
        basis[:, i] += random.choice([1, -1]) * basis[:, j]
    return basis


@given(st.integers(1, 3), st.integers(0, 10**6))
def test_a_change_of_lattice_changes_no_value(d, seed):
    random = np.random.default_rng(seed)
    torus, basis = random_torus(d, random), random_basis(d, random)
    shape = 2 * abs(torus.modes @ basis).max(0) + random.integers(1, 4, d)
    grid = Grid.regular(shape.tolist(), basis=tuple(map(tuple, basis.tolist())))
    spectra, shift, values = Spectra(grid, [(1.0, torus)], Workspace()), random.random(d), np.empty((d + 1, *shape))

    spectra.sampler(grid.shift(shift), values)()
    index = random.integers(0, shape, (20, d))
    theta = grid.theta(index).T + shift[:, None]
    assert values[:, *index.T] == pytest.approx(series(torus, theta) - torus.winding @ theta, abs=1e-11)

    modes, coefficients = spectra.series(grid.shift(np.zeros(d)))
    assert len(modes) == len(torus.modes)
    assert replace(torus, modes=modes, coefficients=coefficients)(theta) == pytest.approx(
        series(torus, theta), abs=1e-11
    )


def test_a_thin_spectrum_gets_a_basis_along_it():
    modes = np.array([(13 * a + 5 * b, 8 * a + 3 * b) for a in range(60) for b in range(-2, 3)], np.int32)
    torus = Torus(0.0, np.ones(2), {}, np.eye(3, 2), modes, np.ones((3, len(modes)), complex))
    basis = np.array(lattice.compact_basis(torus, 1e-9))
    assert round(abs(np.linalg.det(basis))) == 1
    assert abs(modes @ basis).max(0).tolist() == [2, 59]


def test_phases_of_high_modes_keep_full_precision():
    omega, j = 0.6180339887498949, 832_040
    exact = float(j * Fraction(omega) % 1 - 1)
    assert Grid.regular((2**21,)).shift(np.array([omega])).by_column[0, j].imag == pytest.approx(
        np.sin(TAU * exact), rel=1e-10
    )


@pytest.mark.parametrize("ducc", [True, False])
def test_coarse_samples_and_tangents_with_either_library(monkeypatch, ducc):
    if not ducc:
        monkeypatch.setattr(transforms, "_ducc", None)
    torus = random_torus(2, np.random.default_rng(1))
    theta, points, stretch = sample(torus, (3, 4))
    theta = theta.reshape(2, -1)
    slopes = np.stack(
        [(series(torus, theta + h) - series(torus, theta - h)) / 2e-6 for h in 1e-6 * np.eye(2)[..., None]], 1
    )
    assert points.reshape(3, -1) == pytest.approx(series(torus, theta))
    assert torus.tangent(theta) == pytest.approx(slopes, abs=1e-6)
    assert stretch.ravel() == pytest.approx(np.linalg.svd(slopes.T)[1][:, 0] ** 2)
    for shape in [(3, 4), (9, 50_001), (490, 1000), (60, 70, 81)]:
        field, back = np.random.default_rng(2).random(shape), np.empty(shape)
        spectrum = np.empty(Grid.regular(shape).spectral_shape, complex)
        transforms.forward(field[None], spectrum[None])
        assert abs(spectrum - np.fft.rfftn(field)).max() < 1e-9
        transforms.inverse(spectrum[None], back[None])
        assert abs(back / field.size - field).max() < 1e-13
