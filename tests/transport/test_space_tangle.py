"""Manifolds and turnstiles in three dimensions, against a separate program, counting, and Melnikov's integral."""

import pickle
from functools import cache

import meshio
import numpy as np
import pytest

from benchmarks.three_checks import (
    TURN,
    bubble,
    counted_volume,
    hill,
    in_curved_coordinates,
    lower_side,
    melnikov_volume,
    sheared_vortex,
    standard_steps,
)
from tests.support import case, mentions
from vptori_cli import InputError, define_system, load_system, manifolds

slow = pytest.mark.slow
SADDLES = {"x": 0.3}, {"x": -0.3}
# These come from benchmarks/reference/turnstiles3.csv.
BUBBLE_VOLUME = 7.8021e-4
ZONE_VOLUMES = 7.7678936e-4, 1.28833e-5
ZONE = {"eps": 0.02, "delta": 0.05, "b": 0.7, "c": 0.4}


@cache
def the_bubble():
    return manifolds(case("bubble"), *SADDLES)


def volumes(tangle):
    return [each.volume for each in tangle.turnstiles]


def test_the_volume_of_a_bubble():
    (turnstile,) = the_bubble().turnstiles
    assert turnstile.volume == pytest.approx(BUBBLE_VOLUME, rel=1e-5)
    assert 0 < turnstile.volume_error < 1e-5 * BUBBLE_VOLUME
    assert pickle.loads(pickle.dumps(the_bubble())).to_dict() == the_bubble().to_dict()


def test_every_piece_tends_to_its_saddle():
    """The closest approach is limited by the error of a point, which grows along the other direction."""
    tangle = the_bubble()
    steps = bubble(0.1, -2.4)
    assert (
        sorted(each.kind for each in tangle.curves if each.kind != "intersection") == ["stable"] * 2 + ["unstable"] * 2
    )

    def approach(points, step, x):
        nearest = np.full(points.shape[1], np.inf)
        with np.errstate(all="ignore"):
            for _ in range(60):
                nearest = np.fmin(nearest, np.linalg.norm(points.T - [x, 0, 0], axis=1))
                points = step(points)
        return nearest.max()

    for piece in (*tangle.sheets, *tangle.curves):
        x = 0.1**0.5 * (1 if piece.triangles is not None or piece.kind == "intersection" else -1)
        if piece.kind != "unstable":
            assert approach(piece.points, steps.forward, x) < 0.06
        if piece.kind != "stable":
            assert approach(piece.points, steps.backward, -x) < 0.06


def test_the_file_for_paraview():
    tangle = the_bubble()
    tangle.to_vtk("bubble.vtk")
    mesh = meshio.read("bubble.vtk")
    assert np.array_equal(mesh.points.T, np.hstack([each.points for each in (*tangle.sheets, *tangle.curves)]))
    kinds = mesh.cell_data_dict["kind"]
    stable = mesh.points[mesh.cells_dict["triangle"][kinds["triangle"] == 1]]
    assert np.array_equal(stable, tangle.sheets[1].points.T[tangle.sheets[1].triangles])
    assert set(kinds["line"]) == {0, 1, 2}


def test_the_command_on_a_resonance(cli):
    printed = cli.json("manifolds", case("resonance"), "--resonance", "1,0,1", "-o", "zone.vtk")
    lower, upper = printed["turnstiles"]
    assert (lower["side"], upper["side"], printed["circle"]["stability"]) == ("lower", "upper", "hyperbolic")
    assert (lower["volume"], upper["volume"]) == pytest.approx(ZONE_VOLUMES, rel=1e-5)
    assert lower["curves"][0][0]["z"] < 0.38 < upper["curves"][0][0]["z"]
    assert set(meshio.read("zone.vtk").cells_dict) == {"triangle", "line"}


@slow
def test_a_net_flux_crosses_sheets_that_never_meet():
    equations = {"z'": "z - 0.1*sin(2*pi*x) + 0.003", "x'": "x + z'", "y'": "y + 0.3"}
    system = load_system({"map": {"variables": ["x", "y", "z"], "angles": ["x", "y"], "equations": equations}})
    lower, upper = manifolds(system, resonance=(1, 0, 0)).turnstiles
    assert all(abs(each.volume - 0.003) < each.volume_error < 1e-8 for each in (lower, upper))


@slow
def test_chirikovs_lobes():
    system = load_system("standard-vp", {"delta": 0.1, "b": 0, "c": 0})
    assert volumes(manifolds(system, resonance=(1, 0, 1), eps=2 / TURN)) == pytest.approx([1.000346e-2] * 2, rel=1e-6)


@slow
def test_a_large_splitting_by_counting():
    large = ZONE | {"delta": 0.2}
    counted, error = counted_volume(lower_side(**large), 20)
    assert error < 0.01 * counted
    assert volumes(manifolds(load_system("standard-vp", large), resonance=(1, 0, 1)))[0] == pytest.approx(
        counted, abs=2 * error
    )


@slow
def test_curved_coordinates_with_a_density():
    curved = in_curved_coordinates(standard_steps(**ZONE)[0])
    system = define_system(lambda p, _: curved(p), ["a", "b", "w"], ["a", "b"], density=lambda p, _: np.exp(p[2]))
    assert volumes(manifolds(system, resonance=(1, 0, 1))) == pytest.approx(ZONE_VOLUMES, rel=1e-5)


@slow
def test_other_units_and_a_function_that_is_not_compiled():
    units = np.array([1e3, 1e-4, 5.0])
    forward = bubble(0.1, -2.4).forward
    system = define_system(lambda p, _: (forward((p.T / units).T).T * units).T, ["x", "y", "z"], compile=False)
    assert volumes(manifolds(system, {"x": -300}, {"x": 300})) == pytest.approx(
        [BUBBLE_VOLUME * units.prod()], rel=1e-5
    )


@slow
def test_a_forced_flow_with_real_multipliers():
    tangle = manifolds(load_system(hill(0, 4)), {"z": 1}, {"z": -1}, eps=1e-3)
    assert volumes(tangle) == pytest.approx([1e-3 * melnikov_volume(0, 4)], rel=1e-5)


def test_real_multipliers_in_skew_coordinates():
    vortex = sheared_vortex(0.5, 0.2)
    matrix = np.array([[100, 1, 0], [30, 2, 0], [0, 0.3, 1]])
    system = define_system(lambda p, _: matrix @ vortex.forward(np.linalg.inv(matrix) @ p), ["x", "y", "z"])
    (turnstile,) = manifolds(system, {"z": 1}, {"z": -1}).turnstiles
    counted, error = counted_volume(vortex, 18)
    assert (turnstile.method, turnstile.volume / 170) == ("sheets", pytest.approx(counted, abs=2 * error))


@slow
def test_sheets_that_are_too_tangled_are_counted():
    """Near the resonance 1/3 of the saddles' rotation, a part of each sheet escapes at once."""
    system = load_system(case("bubble"), {"mu": -3.2, "b": 0, "c": 1})
    (turnstile,) = manifolds(system, *SADDLES).turnstiles
    counted, _ = counted_volume(bubble(0.1, -3.2, 0, 1, (0.9, 1.2, 2.2)), 20)
    assert (turnstile.method, turnstile.curves) == ("counting", ())
    assert abs(turnstile.volume - counted) < turnstile.volume_error < 0.6 * counted


@slow
def test_saddles_of_period_two():
    """A half turn exchanges two equal bubbles, so twice as much crosses as for one of them."""

    def volume(period):
        kick = "-0.1 - 2.4*y + (1 - cos(x))*2 + y*sin(x)/2 + y^2/2"
        equations = {"z'": f"z + {kick}", "y'": "y + z'", "x'": f"x + y + {period - 1}*2*pi"}
        spec = {"variables": ["x", "y", "z"], "angles": ["x"], "period": "4*pi", "equations": equations}
        return volumes(manifolds(load_system({"map": spec}), *SADDLES, period=period))[0]

    assert volume(2) == pytest.approx(2 * volume(1), rel=1e-5)


@slow
def test_an_integrable_map():
    """Suris's map, times a rotation."""
    force = "atan(0.3*sin(2*pi*x)/(1 + 0.3*cos(2*pi*x)))/pi"
    equations = {"z'": f"z - {force}", "x'": "x + z'", "y'": "y + 0.3 + z'^2"}
    system = load_system({"map": {"variables": ["x", "y", "z"], "angles": ["x", "y"], "equations": equations}})
    turnstiles = manifolds(system, resonance=(1, 0, 0)).turnstiles
    assert [(each.volume, each.curves, each.volume_error < 1e-11) for each in turnstiles] == [(0, (), True)] * 2


@slow
def test_one_saddle_has_manifolds_and_no_turnstile(cli):
    result = cli("manifolds", case("bubble"), "--near", "{x: 0.3}", "-o", "one.csv", status=3)
    assert mentions(result.stderr, "--to unstable one.csv")


@pytest.mark.parametrize(
    ("spec", "arguments", "words"),
    [
        ("bubble", {}, "give a point"),
        ("bubble", {"resonance": "1,0,1"}, "two angles"),
        ("resonance", {"resonance": "1,0,1", "to": {"z": 0}}, "only a point"),
        ("resonance", {"resonance": "1,0,1", "eps": 1e-9}, "too slowly"),
        ("chirikov", {"resonance": "1,0,1"}, "three variables"),
    ],
)
def test_bad_input(spec, arguments, words):
    with pytest.raises(InputError, match=words):
        manifolds(case(spec), **arguments)


@slow
def test_the_circles_of_an_oblique_resonance_lie_along_their_sheets():
    tangle = manifolds(load_system("standard-vp", ZONE), resonance=(1, -1, 0))
    along = np.array([0.5, 0.5, 0])
    middle = np.median(along @ np.hstack([sheet.points for sheet in tangle.sheets]))
    assert [(along @ end).mean() for end in tangle.ends] == pytest.approx([middle] * 2, abs=0.1)


def test_a_steady_flow_is_refused_even_at_an_equilibrium():
    system = load_system({"flow": {"variables": ["x", "y", "z"], "equations": {"x'": "x", "y'": "y", "z'": "-2*z"}}})
    with pytest.raises(InputError, match="forced flow"):
        manifolds(system, {"x": 0})
