"""Cantori, manifolds, turnstiles and island widths."""

import csv
import math
from pathlib import Path

import numpy as np
import pytest
from matplotlib.path import Path as Polygon

from benchmarks.circle_systems import reference_system
from tests.support import GAMMA, GOLDEN_BREAKUP, TAU, case, chirikov_map, mentions, naming, reference, standard_map
from vptori_cli import InputError, cantorus, farey, load_system, manifolds, periodic_chain, periodic_orbit

CANTORI = [row for row in reference("transport") if "cantorus" in row["object"]]
LOBES = [row for row in reference("transport") if "lobe" in row["object"]]
SADDLE = {"x": 0.5, "z": 0}


def name_of(row):
    return f"{row['system']}-{row['eps']}"


def tangle_of(system, point, eps, period=1):
    return manifolds(system, periodic_orbit(system, point, period, eps))


@pytest.mark.parametrize("row", CANTORI, ids=name_of)
def test_the_reference_cantori(row):
    remnant = cantorus(reference_system(row["system"]), GAMMA, float(row["eps"]))
    assert (remnant.kind, remnant.reason) == ("cantorus", None)
    assert remnant.flux == pytest.approx(float(row["flux"]), rel=1e-6, abs=0)
    assert remnant.flux_error < 1e-6 * remnant.flux
    assert remnant.largest_gap == pytest.approx(float(row["largest_gap"]), rel=1e-6)
    assert remnant.lyapunov == pytest.approx(float(row["lyapunov"]), rel=1e-4)


@pytest.mark.slow
def test_the_flux_grows_with_the_exponent_of_the_renormalization():
    distances = np.array([0.004, 0.008, 0.016])
    fluxes = [cantorus(load_system("chirikov"), GAMMA, GOLDEN_BREAKUP + each).flux for each in distances]
    assert np.polyfit(np.log(distances), np.log(fluxes), 1)[0] == pytest.approx(3.01, abs=0.04)


def test_below_breakup_the_flux_is_zero(cli):
    result = cli.json("cantorus", case("chirikov"), "--eps", 0.9)
    assert (result["kind"], result["flux"], result["largest_gap"]) == ("torus", 0, 0)
    assert 0 < result["flux_error"] < 1e-10
    assert result["reason"]


@pytest.mark.slow
def test_the_same_fluxes_in_curved_coordinates_with_a_density_and_in_other_units():
    """The action is z = sinh(w/3000) + sin(x)/20, and the angle has the period 2π."""
    block = {
        "variables": ["x", "w"],
        "angles": ["x"],
        "period": "2*pi",
        "density": "7*cosh(w/3000)",
        "definitions": {"kicked": "sinh(w/3000) + sin(x)/20 - eps*sin(x)/(2*pi)"},
        "equations": {"x'": "x + 2*pi*kicked", "w'": "3000*asinh(kicked - sin(x')/20)"},
    }
    system = load_system({"map": block})
    scale = 7 * 3000 * TAU
    assert cantorus(system, GAMMA, 1.2).flux == pytest.approx(1.850319e-4 * scale, rel=1e-6)
    assert periodic_chain(system, "1/2", 0.9).flux == pytest.approx(0.005046149671 * scale, rel=1e-8)
    areas = [turnstile.area for turnstile in tangle_of(system, {"x": 3.1, "w": 0}, 1.5).turnstiles]
    assert areas == pytest.approx([3.641656e-3 * scale] * 2, rel=1e-6)


@pytest.mark.slow
def test_a_steady_flow_has_the_flux_of_its_forced_form():
    """The pendulum's x, p and t are 2π, 1 and 2π times the x, z and t of the built-in flow."""
    forced = cantorus(load_system(case("pendulum")), GAMMA, 0.035)
    steady = cantorus(load_system("two-wave"), [GAMMA, 1], 0.035)
    assert forced.flux == pytest.approx(TAU * steady.flux, rel=1e-5)
    assert TAU * forced.lyapunov == pytest.approx(steady.lyapunov, rel=1e-3)


@pytest.mark.slow
def test_the_remnant_of_a_2_torus_is_a_periodic_orbit_with_no_flux():
    remnant = cantorus(load_system("standard-vp"), farey("ll"), 0.03)
    assert (remnant.kind, remnant.flux, remnant.lyapunov) == ("approximant", None, None)
    assert remnant.points.shape == (3, remnant.period)
    misses = np.array(standard_map(*remnant.points, eps=0.03, delta=remnant.parameters["delta"]))
    misses -= np.roll(remnant.points, -1, 1)
    assert abs(misses - np.rint(misses)).max() < 1e-6


@pytest.mark.parametrize("row", LOBES, ids=name_of)
def test_the_reference_lobes(row):
    tangle = tangle_of(reference_system(row["system"]), SADDLE, float(row["eps"]))
    assert len(tangle.turnstiles) == 2
    for turnstile in tangle.turnstiles:
        assert turnstile.area == pytest.approx(float(row["flux"]), rel=1e-6, abs=0)
        assert abs(sum(turnstile.lobe_areas)) <= 2 * turnstile.area_error < 1e-6 * turnstile.area


@pytest.mark.slow
def test_a_lobe_by_counting_the_points_that_cross():
    """The broken separatrix is the unstable manifold up to x = 1, and then the stable manifold."""
    tangle = tangle_of(load_system("chirikov"), SADDLE, 2.0)
    unstable = next(curve for curve in tangle.unstable if curve[0, 1] > 0.5)
    stable = next(curve for curve in tangle.stable if curve[0, 1] < 0.5) + np.array([[1], [0]])
    pieces = unstable[:, : np.argmax(unstable[0] > 1) + 1], stable[:, np.argmax(stable[0] < 1) - 1 :: -1]
    boundary_x, boundary_z = np.hstack(pieces)

    def is_above(x, z):
        return z > np.interp((x - 0.5) % 1 + 0.5, boundary_x, boundary_z)

    x, z = np.meshgrid(0.5 + (np.arange(1500) + 0.5) / 1500, -0.1 + 0.7 * (np.arange(1500) + 0.5) / 1500)
    crosses_upwards = ~is_above(x, z) & is_above(*chirikov_map(x, z, 2.0))
    assert 0.7 * crosses_upwards.mean() == pytest.approx(tangle.turnstiles[0].area, rel=0.03)
    outlines = [Polygon(lobe.T) for turnstile in tangle.turnstiles for lobe in turnstile.lobes]
    starts = np.column_stack([x[crosses_upwards], z[crosses_upwards]])
    assert max(outline.contains_points(starts).mean() for outline in outlines) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("frequency", [0.7, 3])
def test_the_forced_pendulum_agrees_with_melnikov(frequency):
    block = {"variables": ["x", "v"], "angles": ["x"], "period": "2*pi", "time": {"t": TAU / frequency}}
    system = load_system({"flow": block | {"equations": {"x'": "v", "v'": f"-sin(x) + eps*cos({frequency}*t)"}}})
    melnikov = 4 * np.pi * 1e-3 / np.cosh(np.pi * frequency / 2) / frequency
    areas = [turnstile.area for turnstile in tangle_of(system, {"x": 3.1, "v": 0}, 1e-3).turnstiles]
    assert areas == pytest.approx([melnikov] * 2, rel=1e-5)


def test_an_integrable_map_has_no_lobes():
    tangle = tangle_of(load_system(case("suris"), continued="delta"), {"x": 0.5, "y": 0}, 0.4)
    assert [(each.area, each.points.size) for each in tangle.turnstiles] == [(0, 0)] * 2
    assert max(each.area_error for each in tangle.turnstiles) < 1e-13


def test_a_branch_that_escapes_is_reported():
    tangle = tangle_of(reference_system("henon"), {"q": 1.5, "p": 1.2}, None)
    assert len(tangle.turnstiles) == 1
    assert mentions(tangle.reason, "escapes")


def test_a_lobe_of_period_two_is_the_limit_of_the_fluxes_of_nearby_chains():
    system = load_system("chirikov")
    area = tangle_of(system, {"x": 0.3, "z": 0.6}, 1.5, period=2).turnstiles[0].area
    assert area == pytest.approx(periodic_chain(system, "20/41", 1.5).flux, rel=1e-7)


@pytest.mark.slow
def test_the_double_gyre_agrees_with_melnikov(cli):
    """To first order the dividing streamline moves as ε sin(2πt/10), and the flux follows from its stream function."""
    arguments = "manifolds", case("gyre"), "--near", "{x: 1, y: 1}", "--to", "{x: 1, y: 0}", "--eps", 1e-3
    (turnstile,) = cli.json(*arguments, "-o", "gyre.svg")["turnstiles"]
    melnikov = 2 * 1e-3 / math.cosh(TAU / 10 / (2 * 0.1 * np.pi))
    assert turnstile["area"] == pytest.approx(melnikov, rel=1e-4)
    assert mentions(Path("gyre.svg").read_text(encoding="utf-8"), "unstable stable turnstile")


def test_only_a_hyperbolic_orbit_in_the_plane_has_manifolds(cli):
    assert "elliptic" in cli("manifolds", case("chirikov"), "--near", "{x: 0, z: 0}", "--eps", 1, status=2).stderr
    assert "forced flow" in cli("manifolds", case("hill"), "--near", "{x: 0.7}", status=2).stderr
    with pytest.raises(InputError, match=naming("system")):
        manifolds(reference_system("harmonics"), periodic_orbit(load_system("chirikov"), {"x": 0.3, "z": 0.6}, 2, 1.5))


def test_the_exported_curves_are_invariant(cli):
    cli("manifolds", case("chirikov"), "--near", "{x: 0.5, z: 0}", "--eps", 1.5, "-o", "curves.csv")
    rows = list(csv.DictReader(Path("curves.csv").read_text().splitlines()))
    x, z = np.array([(row["x"], row["z"]) for row in rows if row["manifold"] == "stable"], float).T
    for _ in range(14):
        x, z = chirikov_map(x, z, 1.5)
    assert len(x) > 200
    assert np.median(np.hypot(x - 0.5, z)) < 1e-4


def test_the_width_of_an_island():
    system = load_system("chirikov")
    assert periodic_chain(system, "0/1", 1e-6).island_width == pytest.approx(4 * 1e-3 / TAU, rel=1e-5)
    # The unstable manifold of (-1/2, 0), by direct iteration, up to the line x = 0. Its mirror image is the other edge.
    x, z = -0.5 + np.geomspace(1e-7, 2e-7, 2000), np.geomspace(1e-7, 2e-7, 2000) / 2
    while x[-1] < 0:
        x, z = chirikov_map(x, z, 0.5)
    assert periodic_chain(system, "0/1", 0.5).island_width == pytest.approx(2 * np.interp(0, x, z), rel=1e-3)
    assert periodic_chain(system, "0/1", 5).island_width is None


@pytest.mark.slow
def test_figures_past_breakup(cli, shared_run):
    cli("cantorus", case("chirikov"), "--eps", 1.2, "-o", "cantorus.svg")
    assert mentions(Path("cantorus.svg").read_text(encoding="utf-8"), "gaps 0.000185")
    run = shared_run("chirikov", "grid.n_max=2048")
    cli("plot", "section", run.path, "--eps", 0.98, "-o", "section.svg")
    assert mentions(Path("section.svg").read_text(encoding="utf-8"), f"0.98 {run.entries[-1].eps:.6g}")
