"""Systems whose runs start from a point, and that strain the search for the first torus."""

import numpy as np
import pytest

from tests.support import case
from vptori_cli import bracket, define_system, run_system


@pytest.mark.slow
def test_a_torus_with_almost_no_twist(cli):
    result = cli.json("continue", case("thin-torus"), "--set", "through.pz=1e-4")
    assert result["omega"] == pytest.approx([0.167232651, 0.306665542], abs=1e-9)


@pytest.mark.slow
def test_bracket_accepts_a_system_whose_level_came_from_the_point():
    def top(points, parameters):
        x, y, z = points
        angle = parameters["k"] * x
        return z * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - z * np.sin(angle), -x

    system = define_system(top, ["X", "Y", "Z"], parameters={"k": 2}, conserved={"r2": "X^2+Y^2+Z^2"}, continued="k")
    run = run_system(system, {"X": 0, "Y": np.cos(0.5), "Z": np.sin(0.5)}, "top.h5", n_max=1024)
    result = bracket(run, 0.05, system=system)
    assert 2 < result.exists < result.lost < 2.2
