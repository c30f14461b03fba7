"""Invariant circles of three-dimensional maps, against a separate program and against the maps written by hand."""

import re

import numpy as np
import pytest

from benchmarks.three_checks import bubble, hill, in_curved_coordinates, standard_steps
from tests.support import GAMMA, case, mentions, reference
from vptori_cli import InputError, NotFoundError, define_system, invariant_circles, load_system, periodic_orbit

ROWS = reference("circles3")
UNEQUAL = {"eps": 0.01, "delta": 0.1, "b": 0.7, "c": 0.4}


def standard(**changes):
    return load_system("standard-vp", UNEQUAL | changes)


def assert_matches(circles, row):
    core, other = circles
    assert (core.stability, other.stability, core.lyapunov, other.normal_rotation) == (
        "elliptic",
        "hyperbolic",
        0,
        None,
    )
    found = core.rotation, core.normal_rotation, other.rotation, other.lyapunov
    names = "elliptic_rotation", "normal_rotation", "hyperbolic_rotation", "lyapunov"
    assert found == pytest.approx([float(row[name]) for name in names], abs=1e-9)


def distance_of_images(circle, step, winding):
    """The largest distance from the images of a circle's points to its Fourier series, with the angles reduced."""
    count = circle.points.shape[1]
    t = np.arange(count) / count
    images = circle.points
    for _ in range(circle.period):
        images = step(images)
    shift = circle.period * circle.rotation
    spectrum = np.fft.fft(circle.points - np.outer(winding, t)) * np.exp(
        2j * np.pi * np.fft.fftfreq(count, 1 / count) * shift
    )
    gaps = images - np.fft.ifft(spectrum).real - np.outer(winding, t + shift)
    return abs(gaps - np.rint(gaps) * any(winding)).max()


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['map']} {row['resonance']}")
def test_the_circles_of_a_resonance(row):
    system = load_system(row["map"], dict(each.split("=") for each in row["parameters"].split()))
    resonance = tuple(map(int, row["resonance"].split()))
    circles = invariant_circles(system, resonance, {"z": float(row["action"])})
    assert_matches(circles, row)
    assert all(each.resonance == resonance and each.residual < 1e-11 for each in circles)


def test_other_units():
    forward, _ = standard_steps(**UNEQUAL)
    units = np.array([360, 360, 1e-5])
    system = define_system(
        lambda p, _: ((forward((p.T / units).T).T + np.array([1, 0, 0])) * units).T,
        ["a", "b", "J"],
        ["a", "b"],
        period=360,
    )
    assert_matches(invariant_circles(system, (1, 0, 1), {"J": 3e-6}), ROWS[3])


def test_curved_coordinates_and_a_function_that_is_not_compiled():
    curved = in_curved_coordinates(standard_steps(**UNEQUAL)[0])
    system = define_system(
        lambda p, _: curved(p), ["a", "b", "w"], ["a", "b"], density=lambda p, _: np.exp(p[2]), compile=False
    )
    assert_matches(invariant_circles(system, (1, 0, 1)), ROWS[3])


@pytest.mark.parametrize(("resonance", "period", "winding"), [((2, 1, 1), 1, (1, -2, 0)), ((-4, 0, -2), 2, (0, 1, 0))])
def test_a_resonance_of_higher_order_and_the_core_of_its_tube(resonance, period, winding):
    circles = invariant_circles(standard(), resonance, {"z": -0.1})
    assert [(each.stability, each.period) for each in circles] == [("elliptic", period), ("hyperbolic", period)]
    assert all(distance_of_images(each, standard_steps(**UNEQUAL)[0], winding) < 1e-11 for each in circles)
    # The two circles of a thin resonance are those of a pendulum.
    assert circles[1].lyapunov == pytest.approx(2 * np.pi * circles[0].normal_rotation, rel=0.01)
    x1, x2, z = circles[0].points[:, 0]
    (core,) = invariant_circles(standard(), near={"x1": x1, "x2": x2, "z": z + 3e-4})
    assert (core.resonance, core.rotation) == (circles[0].resonance, pytest.approx(circles[0].rotation, abs=1e-11))


def test_the_core_of_a_vortex_ring(cli):
    (first,), (second,) = (invariant_circles(case("bubble"), near={"y": y}) for y in (0.25, 0.45))
    assert (first.resonance, first.stability) == (None, "elliptic")
    assert first.rotation == pytest.approx(second.rotation, abs=1e-11)
    assert distance_of_images(first, bubble(0.1, -2.4).forward, (0, 0, 0)) < 1e-11
    assert cli.json("circle", case("bubble"), "--near", "{y: 0.25}", "-o", "core.csv") == [first.to_dict()]


@pytest.mark.slow
def test_the_core_of_a_forced_flow():
    """With no strain, the core of Hill's vortex has r² = 1/2, and its frequencies are the swirl and √2."""
    (core,) = invariant_circles(load_system(hill(3**0.5, 4)), near={"x": 0.5}, eps=0)
    assert (core.rotation, core.normal_rotation) == pytest.approx((3**0.5 / 4, 2**0.5 / 4), abs=1e-9)
    assert np.hypot(*core.points[:2]) == pytest.approx(0.5**0.5, abs=1e-9)
    with pytest.raises(NotFoundError, match="parabolic"):  # A rational swirl makes every orbit a circle.
        invariant_circles(load_system(hill(1, 4)), near={"x": 0.5}, eps=0)


def test_a_circle_that_has_locked():
    system = standard(delta=2 * (1 - GAMMA) ** 2 - 0.5)
    with pytest.raises(NotFoundError, match="locked into periodic orbits of period 2") as caught:
        invariant_circles(system, (1, 0, 1))
    assert len(caught.value.partial) == 0
    assert periodic_orbit(system, re.search(r"\{.*?\}", str(caught.value))[0], 2).turns == {"x1": 2, "x2": 1}


@pytest.mark.parametrize(
    ("spec", "arguments", "words"),
    [
        ("bubble", ["--near", "{y: 2}"], "escapes"),
        ("resonance", ["--near", "{z: 0.05}", "--eps", 0.001], "torus"),
        ("resonance", ["--resonance", "0,1,-1"], "frequencies"),
        ("resonance", ["--resonance", "1,0,1", "--eps", 0], "width"),
    ],
)
def test_no_circle(cli, spec, arguments, words):
    result = cli("circle", case(spec), *arguments, "--json", status=3)
    assert result.stdout.strip() == "[]"
    assert mentions(result.stderr, words)


@pytest.mark.parametrize(
    ("spec", "resonance", "words"),
    [
        ("resonance", None, "give a resonance"),
        ("resonance", "1,0", "three whole numbers"),
        ("resonance", (1.5, 0, 1), "three whole numbers"),
        ("resonance", (0, 0, 1), "order"),
        ("resonance", (100, 1, 1), "order"),
        ("bubble", (1, 0, 1), "two angles"),
        ("chirikov", (1, 0, 1), "three variables"),
    ],
)
def test_bad_input(spec, resonance, words):
    with pytest.raises(InputError, match=words):
        invariant_circles(case(spec), resonance)
