"""The first panel of the figure of a scan never mixes the orbits of different maps."""

import numpy as np
import pytest

from tests.support import write
from vptori_cli.plots import scan as figures

# Every orbit keeps its z, and its x moves by z + a.
SHEAR = (
    "map: {variables: [x, z], angles: [x], parameters: {a: 0}, equations: {x': x + z + a, z': z}}\nthrough: {z: 0.3}"
)


@pytest.fixture
def first_panel(cli, monkeypatch):
    drawn = []
    original = figures.scan_plot
    monkeypatch.setattr(figures, "scan_plot", lambda *a, **k: drawn.append(original(*a, **k)) or drawn[-1])

    def draw(*lines):
        options = [word for line in lines for word in ("--line", line)]
        cli("scan", write(SHEAR), *options, "--length", 1000, "--max-length", 1000, "-o", "scan.png")
        return drawn[0].axes[0]

    return draw


def test_a_line_in_a_parameter_gives_a_bifurcation_diagram(first_panel):
    lines = first_panel("a=0.11:0.31:3").lines
    points = np.unique(np.vstack([line.get_xydata() for line in lines]).round(9), axis=0)
    assert points.tolist() == [[0.11, 0.3], [0.21, 0.3], [0.31, 0.3]]


def test_a_plane_with_a_parameter_shows_the_orbits_of_its_middle_value(first_panel):
    axes = first_panel("a=0.11:0.31:3", "z=0.1:0.4:4")
    assert "0.21" in axes.get_title()
    assert len(axes.lines) == 4
    for x, z in (line.get_data() for line in axes.lines):
        assert np.diff(x) % 1 == pytest.approx(z[0] + 0.21)
