"""Degenerate fixed points: those that exist, and those that a force seems to have where it rounds to zero."""

import pytest

from vptori_cli import InputError, load_system, periodic_orbit


def kicked(force):
    return load_system({"map": {"variables": ["x", "y"], "equations": {"y'": f"y + eps*({force})", "x'": "x + y'"}}})


@pytest.mark.parametrize(
    ("force", "x"),
    [("-x*exp(-x^2)", 30), ("-x*exp(-x^2)", 26.5), ("-x*exp(-x^2)", -1e4), ("1 - tanh(x)", 25), ("exp(-(x-50)^2)", 90)],
)
def test_a_force_that_rounds_to_zero_has_no_fixed_point_there(force, x):
    with pytest.raises(InputError, match="did not converge"):
        periodic_orbit(kicked(force), {"x": x, "y": 0}, eps=1)


@pytest.mark.parametrize(("force", "x", "eps"), [("-x", 30, 0), ("-(x + abs(x))^3", -2, 1), ("-x^3", 0, 1)])
def test_a_force_that_is_truly_zero_has_a_parabolic_point(force, x, eps):
    orbit = periodic_orbit(kicked(force), {"x": x, "y": 0}, eps=eps)
    assert orbit.stability == "parabolic"
    assert orbit.points[:, 0] == pytest.approx([x, 0], abs=1e-9)
