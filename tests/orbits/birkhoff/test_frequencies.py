"""The parts of the classifier, on signals and orbits whose frequencies are known."""

import numpy as np
import pytest

from tests.support import GAMMA, TAU
from vptori_cli import load_system
from vptori_cli.orbits.birkhoff.basic_frequencies import basic_frequencies
from vptori_cli.orbits.birkhoff.chains import accelerator_period
from vptori_cli.orbits.birkhoff.estimates import Doubt, Estimates, doubts_about, frequency_errors
from vptori_cli.orbits.birkhoff.evidence import gather_evidence, start_orbits
from vptori_cli.orbits.birkhoff.resonances import common_denominator, resonances_of
from vptori_cli.orbits.birkhoff.returns import first_returns, floquet_exponent
from vptori_cli.orbits.birkhoff.section_fit import fitted_rotation
from vptori_cli.orbits.birkhoff.spectrum import Spectrum
from vptori_cli.orbits.birkhoff.survey import Survey, classify_orbits
from vptori_cli.orbits.birkhoff.winding import rotations
from vptori_cli.orbits.integrate.driver import Orbits
from vptori_cli.orbits.integrate.paths import store_paths

TIMES = np.arange(16_385)
SECOND = 2**0.5 - 1.2
CHIRIKOV = load_system("chirikov")
SPACE = load_system({"variables": ["x", "y", "z"], "equations": {"x'": "y", "y'": "z", "z'": "x"}})


def wave(frequency, phase=0.0):
    return np.cos(TAU * frequency * TIMES + phase)


def frequencies_of(*rows):
    path = np.array(rows)
    return basic_frequencies(SPACE, path[:, :-1], np.diff(path), 1.0, 2)


def columns(system, count=1, eps=0.0):
    return system.parameter_columns(system.definition.parameter_values(eps) | system.definition.added, count)


def test_lines_with_their_amplitudes_and_a_mean_speed():
    path = np.array([0.3 * TIMES + 0.01 * wave(0.2), 2 + wave(0.123, 1.0) + 1e-3 * wave(0.2)])
    spectrum = Spectrum.of(np.array([1.0, 0.0]), path[:, :-1], np.diff(path), 1.0)
    lines, is_single = spectrum.lines()
    assert sorted(lines) == pytest.approx([0.123, 0.2], abs=1e-11)
    assert is_single.all()
    assert (spectrum.drifts[0], spectrum.mean[1]) == pytest.approx((0.3, 2), abs=1e-10)
    assert spectrum.amplitudes(np.array([0.123]))[1, 0] == pytest.approx(np.exp(1j * (1 + TAU * 0.123 * 8192)))


def test_a_strong_harmonic_is_no_basic_frequency():
    first = GAMMA / 5
    found = frequencies_of(wave(first) + 0.1 * wave(SECOND), wave(2 * first) + 0.5 * wave(first), wave(2 * first, 1))
    assert (found.doubt, found.period) == (Doubt.NONE, 0)
    assert found.omega == pytest.approx([first, SECOND], abs=1e-10)


def test_a_resonant_pair_and_a_drifting_frequency():
    assert frequencies_of(wave(1 / 7), wave(1 / 7, 1) + 0.3 * wave(SECOND), wave(1 / 7, 2)).period == 7
    chirp = np.cos(TAU * (0.1234 + 1e-9 * TIMES) * TIMES)
    assert frequencies_of(chirp, chirp + 0.3 * wave(SECOND), chirp).doubt == Doubt.NOT_REPRODUCED


def test_resonances_have_a_positive_first_integer():
    omega = np.array([[GAMMA, 3 * GAMMA - 1], [GAMMA, -0.4], [GAMMA, SECOND]])
    expected = [[3, -1, 1], [0, 5, -2], [np.nan] * 3]
    np.testing.assert_equal(resonances_of(SPACE, omega, np.full(3, 1e-13)), expected)
    assert common_denominator(CHIRIKOV, np.array([0.25, GAMMA, 1 / 6]), 1e-5) == 12
    assert common_denominator(CHIRIKOV, np.array([GAMMA]), 1e-5) is None


def test_doubts_and_errors_grow_near_a_resonance():
    omega = np.array([[GAMMA], [0.4 + 1e-7], [GAMMA]])
    diffusion = np.array([1e-9, 1e-9, 1e-5])
    doubts = doubts_about(CHIRIKOV, omega, diffusion, np.full(3, False), 1e4)
    assert doubts.tolist() == [Doubt.NONE, Doubt.NEAR_RESONANCE, Doubt.NOT_REPRODUCED]
    errors = frequency_errors(CHIRIKOV, Estimates(omega, diffusion, np.zeros(3, int), doubts, np.zeros(3)), 1e4)
    assert errors[0] == pytest.approx(4e-9)
    assert errors[1] > 1e-7


def test_the_fit_finds_the_rotation_of_a_short_orbit():
    angles = TAU * 0.3317 * np.arange(64 * 8) / 8
    offsets = np.array([3 * np.cos(angles) + 0.2 * np.cos(2 * angles), np.sin(angles)])
    rotation, diffusion = fitted_rotation(offsets, 8, 0.3318)
    assert abs(rotation - 0.3317) < diffusion < 1e-5


def test_the_rotation_about_a_centre_that_moves():
    """The centre is x = cos t/(1 − w²), and the other orbits turn clockwise about it at the rate w."""
    system = load_system(
        {"flow": {"variables": ["x", "p"], "time": {"t": "2*pi"}, "equations": {"x'": "p", "p'": "-0.09*x - cos(t)"}}}
    )
    orbits = Orbits.start(system, columns(system), np.array([[1.2], [0], [0]]), 1 / 32)
    rotation, *_, centres = rotations(orbits, store_paths(orbits, 32 * 256), np.array([True]))
    assert rotation == pytest.approx([-0.3], abs=1e-7)
    assert centres[0, 0] == pytest.approx(np.cos(TAU * np.arange(32) / 32) / 0.91, abs=1e-6)


def test_returns_and_the_exponent_of_a_periodic_orbit():
    starts = np.array([[0.0, 0.5, 0.0], [0.5, 0.0, GAMMA]])
    found = first_returns(Orbits.start(CHIRIKOV, columns(CHIRIKOV, 3, 1.0), starts), 64)
    assert {orbit: each.time for orbit, each in found.items()} == {0: 2, 1: 1}
    exponent = floquet_exponent(CHIRIKOV, columns(CHIRIKOV, 1, 1.0), starts[:, [1]], 1, 1.0, 1e-14)
    assert exponent == pytest.approx(np.log((3 + 5**0.5) / 2))


def test_an_accelerator_mode_gains_one_unit_in_each_iterate():
    start = np.array([np.arcsin(-TAU / 6.5) / TAU + 0.002, 0.0])
    assert accelerator_period(CHIRIKOV, np.array([6.5]), start, np.array([0.0, 1.0])) == 1
    assert accelerator_period(CHIRIKOV, np.array([6.5]), start + 0.3, np.array([0.0, 1.0])) is None


@pytest.mark.parametrize("stores", [False, True])
def test_a_lengthened_orbit_is_the_same_orbit(stores):
    def begun():
        return start_orbits(CHIRIKOV, columns(CHIRIKOV, 2, 0.9), np.array([[0.0, 0.5], [0.62, 0.01]]), 1.0, None)

    whole = gather_evidence(begun(), 4000, stores)
    first = gather_evidence(begun(), 1000, stores)
    longer = gather_evidence(first.orbits, 4000, stores, first.paths)
    assert np.array_equal(longer.orbits["point"], whole.orbits["point"])
    assert longer.log_growth == pytest.approx(whole.log_growth)
    assert longer.speeds[0, 0] == pytest.approx(whole.speeds[0, 0], abs=1e-6)
    assert not stores or np.array_equal(longer.paths.points, whole.paths.points)


def test_a_survey_gives_the_easy_orbits_first_and_keeps_to_its_limit():
    arguments = CHIRIKOV, columns(CHIRIKOV, 2, 1e-6), np.array([[0.0, 0.0], [GAMMA, 1e-5]]), 1000, 1.0
    settled = [(indices.tolist(), found.steps.tolist()) for indices, found in Survey(*arguments, 1) if len(indices)]
    assert settled[0] == ([0], [1000])
    assert settled[1][1][0] > 4000
    limited = classify_orbits(*arguments, max_steps=4000)
    assert (limited.kind.tolist(), limited.steps.tolist()) == (["torus", "undecided"], [1000, 4000])
