"""The points of one orbit, against plain loops and closed forms."""

import numpy as np
import pytest

import vptori_cli as v
from tests.support import TAU, chirikov_map
from vptori_cli.orbits import trajectory

FORCED = {"variables": ["q", "p"], "time": {"t": "pi"}, "equations": {"q'": "p", "p'": "-2*q + eps*cos(2*t)"}}


@pytest.mark.parametrize("compiled", [True, False])
def test_a_map(compiled, monkeypatch):
    monkeypatch.setattr(trajectory, "_PIECE", 64)
    function = v.define_system(lambda p, k: np.array(chirikov_map(*p, **k)), ["x", "z"], ["x"], parameters={"eps": 0})
    system = v.load_system("chirikov") if compiled else function
    expected = [(3.1, 0.62)]
    for _ in range(200):
        expected.append(chirikov_map(*expected[-1], eps=0.3))
    lifted = v.trajectory(system, {"x": 3.1, "z": 0.62}, 200, eps=0.3, lift=True)
    np.testing.assert_allclose(lifted, np.array(expected).T, atol=1e-9)
    reduced = v.trajectory(system, {"x": 3.1, "z": 0.62}, 200, eps=0.3)
    np.testing.assert_allclose(reduced, [lifted[0] % 1, lifted[1]], atol=1e-12)


@pytest.mark.parametrize("dt", [None, 0.013, 7.0])
def test_a_forced_oscillator(dt, monkeypatch):
    monkeypatch.setattr(trajectory, "_PIECE", 101)
    q, _, t = v.trajectory(v.load_system({"flow": FORCED}), {"q": 1}, 50, eps=0.4, dt=dt, lift=True)
    np.testing.assert_allclose(t, (dt or TAU / 2) * np.arange(51), atol=1e-10)
    np.testing.assert_allclose(q, 1.2 * np.cos(2**0.5 * t) - 0.2 * np.cos(2 * t), atol=1e-8)


def test_an_orbit_ends_where_it_leaves_the_domain():
    block = {"variables": ["x", "y"], "domain": {"x": [-10, 10]}, "equations": {"x'": "2*x", "y'": "y/2"}}
    x, _ = v.trajectory(v.load_system({"map": block}), {"x": 1, "y": 1}, 8)
    assert x[:4].tolist() == [1, 2, 4, 8]
    assert np.isnan(x[5:]).all()


@pytest.mark.parametrize(
    ("steps", "options"), [(-1, {}), (2.5, {}), ("9", {}), (10**12, {}), (10**400, {}), (5, {"dt": 0.1})]
)
def test_bad_arguments(steps, options):
    with pytest.raises(v.InputError, match=r"steps|dt"):
        v.trajectory("chirikov", {"z": 0.1}, steps, **options)


def test_a_whole_point_is_followed_as_it_is_or_refused():
    block = {"variables": ["x", "y", "u", "v"], "hamiltonian": "(u^2 + v^2)/2 + x^2/2 + y^2"}
    start = {"x": 0.3, "y": 0.4, "u": 0.0, "v": 0.0}
    x, y, *_ = v.trajectory(v.load_system({"flow": block}), start, 20)
    np.testing.assert_allclose([x, y], [[0.3], [0.4]] * np.cos(np.outer([1, 2**0.5], np.arange(21))), atol=1e-11)
    with pytest.raises(v.InputError, match="level"):
        v.trajectory(v.load_system({"flow": block}, {"energy": 1}), start, 20)
