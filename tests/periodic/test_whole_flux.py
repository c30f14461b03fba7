"""The flux through a chain that has several pairs of orbits."""

import numpy as np
import pytest

from tests.periodic.test_gap_families import harmonics
from vptori_cli import load_system, periodic_chain

TAU = 2 * np.pi


def action(orbit, eps):
    """The action of an orbit of Chirikov's map that does not wind."""
    x, z = orbit.points
    return (z**2 / 2 + eps * np.cos(TAU * x) / TAU**2).sum()


@pytest.mark.parametrize(
    ("wells", "rotation", "unfolded", "eps"),
    [
        (2, "1/3", "2/3", 0.9),
        (2, "2/5", "4/5", 0.9),
        (2, "3/10", "3/5", 0.9),
        (2, "1/3", "2/3", 0.05),
        (2, "2/5", "4/5", 3),
        (2, "4/13", "8/13", 1.5),
        (3, "1/5", "3/5", 1.2),
    ],
)
def test_equal_wells(wells, rotation, unfolded, eps):
    """The map is Chirikov's in the variables kx and kz, so each of its k cells passes 1/k² of Chirikov's flux."""
    chain = periodic_chain(harmonics((wells, 1, 0)), rotation, eps)
    expected = periodic_chain(load_system("chirikov"), unfolded, eps).flux / wells
    assert chain.flux == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(("depth", "phase", "eps"), [(0.4, 1, 0.3), (0.4, 1, 2), (0.33, 0, 1)])
def test_unequal_wells_pass_the_area_that_crosses_the_axis(depth, phase, eps):
    """The fixed points lie on z = 0, and the kick carries the area under its positive part across that line."""
    x = (np.arange(100_000) + 0.5) / 100_000
    kick = -eps * (depth * np.sin(TAU * x + phase) / TAU + np.sin(3 * TAU * x) / (3 * TAU))
    chain = periodic_chain(harmonics((1, depth, phase), (3, 1, 0)), "0/1", eps)
    assert chain.flux == pytest.approx(kick.clip(0).mean(), rel=1e-7)


@pytest.mark.parametrize(
    ("rotation", "eps", "pairs"),
    [*(("1/3", eps, 2) for eps in (3.1, 3.4, 3.7925, 3.8)), ("1/5", 1.6, 2), ("1/6", 1.2, 1), ("2/13", 1.0, 2)],
)
def test_a_symmetry_doubles_an_odd_chain_about_a_centre(rotation, eps, pairs):
    """The map commutes with (x, z) → (−x, −z), which takes an orbit of odd period to another."""
    chain = periodic_chain(load_system("chirikov"), rotation, eps, near={"x": 0, "z": 0})
    difference = abs(action(chain.orbits[0], eps) - action(chain.orbits[1], eps))
    assert chain.flux == pytest.approx(pairs * difference, rel=1e-6)
