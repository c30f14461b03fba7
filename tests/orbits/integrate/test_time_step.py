"""The time step of flows that have round-off in place of a variable, a close encounter, or a pulse."""

import pytest

from tests.support import case


@pytest.mark.parametrize(
    "y", [0, pytest.param(1e-12, marks=pytest.mark.slow), pytest.param(1e-7, marks=pytest.mark.slow)]
)
def test_a_saddle_on_an_invariant_line(cli, y):
    (orbit,) = cli.json("periodic", case("stream-function"), "--near", f"{{x: 1.73, y: {y}}}")
    assert orbit["points"][0]["x"] == pytest.approx(1.451260038, abs=1e-9)
    assert orbit["residue"] == pytest.approx((2 - 5.07568432 - 1 / 5.07568432) / 4, abs=1e-8)


@pytest.mark.slow
def test_arenstorfs_orbit(cli):
    near = "{x: 0.994, y: 0, vx: 0, vy: -2.00158510637908}"
    (orbit,) = cli.json("periodic", case("arenstorf"), "--near", near, "--period", 3, "--section", "y")
    assert orbit["time"] == pytest.approx(17.06521656016, abs=1e-8)
    assert orbit["residue"] == pytest.approx((2 - 285.4037 - 1 / 285.4037) / 4, abs=1e-4)


def test_a_pulse_that_throws_every_orbit_through_a_wall_is_met(cli):
    # The orbits reach x = 0.3·p at t = 0.3, where the pulse adds 0.5·sin x to p.
    rows = cli.json("scan", case("pulse"), "--line", "p=3.8:3.9:2", "--eps", 0.5, "--until", "p > 4", "--length", 4000)
    assert [row["time"] for row in rows] == pytest.approx([0.3, 0.3], abs=1e-3)
