"""The help and the figures show everything, whichever releases of the libraries are installed."""

import warnings

import numpy as np

from tests.support import CIRCLE, mentions, write
from vptori_cli.cli.app import COMMANDS
from vptori_cli.plots.canvas import add_fallback_fonts, canvas
from vptori_cli.plots.critical import critical_plot


def test_the_help_lists_every_command_with_its_whole_summary(cli):
    lines = cli("--help").stdout.splitlines()
    for name in COMMANDS:
        (line,) = [line for line in lines if line.startswith(f"  {name} ")]
        assert line.endswith(".")
        assert not line.endswith("...")


def test_a_failed_case_is_counted_and_marked():
    rows = ["1,a.h5,0.6,0.9,0.8,1.0,orbits", "2,,,,,,", "3,c.h5,0.6,0.7,0.6,0.8,orbits"]
    summary = write("\n".join(["map.parameters.b,run,omega1,eps_cr,lower,upper,source", *rows]), "summary.csv")
    figure = critical_plot([summary], None, "combined")
    assert "2 of 3" in figure.get_suptitle()
    (crosses,) = [line for line in figure.axes[0].lines if line.get_marker() == "x"]
    assert np.array_equal(crosses.get_xdata(), [2])


def test_a_character_that_only_another_font_has():
    figure, _ = canvas("\N{SCRIPT SMALL G}")  # Matplotlib ships it in STIX, but not in DejaVu Sans.
    assert add_fallback_fonts(figure) == ""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        figure.savefig("figure.png")


def test_characters_without_a_font_get_one_plain_warning(cli):
    spec = write(CIRCLE.replace("{name: chirikov}", "{file: 環面\U00031350.yaml}"))
    write(cli("systems", "chirikov").stdout.replace("name: chirikov", ""), "環面\U00031350.yaml")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        messages = cli("scan", spec, "--line", "z=0.1:0.2:2", "-o", "figure.png").stderr
    assert mentions(messages, "font \U00031350")
