"""Results as tables and pictures, and what a system remembers."""

import json
import pickle
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import vptori_cli as v
from tests.support import CIRCLE, GAMMA, SPEC, case, naming, standard_map, write


@pytest.fixture(scope="module")
def plane():
    return v.scan("chirikov", {"z": [0.62, 0.05, 0.38], "eps": [0.0, 0.3]})


def test_a_scan_has_one_dimension_for_each_line(plane):
    grid = plane.to_xarray()
    assert dict(grid.sizes) == {"z": 3, "eps": 2}
    np.testing.assert_allclose(grid["omega1"].sel(eps=0), [0.62, 0.05, 0.38], atol=1e-12)
    assert grid["kind"].sel(z=0.05, eps=0.3) == "island"
    assert grid["kind"].values.ravel().tolist() == plane["kind"].tolist() == plane.to_pandas()["kind"].tolist()


def test_a_start_off_the_level_leaves_a_hole_in_the_grid():
    grid = v.scan(case("henon-heiles"), {"y": [0.1, 0.9, 0.12]}, length=2000).to_xarray()
    assert np.isnan(grid["digits"].values).tolist() == [False, True, False]


def test_a_missing_package_is_named(plane, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(v.InputError, match="pip install xarray"):
        plane.to_xarray()


def test_results_of_a_function_can_be_pickled():
    system = v.define_system(lambda p, k: np.array([p[0] + p[1], p[1]]), ["x", "z"], ["x"])
    rows = v.scan(system, {"z": [GAMMA]}, length=1000)
    copy = pickle.loads(pickle.dumps(rows))
    assert json.dumps(copy.to_dict()) == json.dumps(rows.to_dict())
    with pytest.raises(v.InputError, match="copy"):
        copy.plot()


def test_a_system_remembers_its_parameters():
    system = v.load_system("standard-vp", {"delta": -0.4})
    np.testing.assert_allclose(system([0.1, 0.2, 0.3], {"eps": 0.01}), standard_map(0.1, 0.2, 0.3, 0.01, -0.4))
    with pytest.raises(v.InputError, match=naming("delta")):
        v.load_system("standard-vp")([0.1, 0.2, 0.3], {"eps": 0.01})
    with pytest.raises(v.InputError, match="did you mean 'delta'"):
        system([0.1, 0.2, 0.3], {"eps": 0.01, "dleta": 0})


def test_a_parameter_follows_the_values_that_its_formula_uses():
    block = {"variables": ["x", "z"], "parameters": {"a": 1, "b": "2*a"}, "equations": {"x'": "x + b*z", "z'": "z"}}
    assert v.load_system({"map": block})([0, 1], {"a": np.array([3.0, 4.0])})[0].tolist() == [6, 8]


def test_a_system_from_a_spec_takes_its_free_parameter_from_the_torus():
    system = pickle.loads(pickle.dumps(v.load_system(write(SPEC))))
    torus = list(v.continue_torus(system, v.farey("ll"), stop=0.002))[-1]
    rows = v.scan(system, {"z": [0.1]}, eps=0.002)
    assert rows["parameters"]["delta"][0] == pytest.approx(torus.parameters["delta"], abs=1e-10)


def test_a_spec_gives_the_continued_parameter_and_may_be_changed():
    assert v.load_system(case("henon-heiles")).definition.continued == "energy"
    spec = write("map: {name: standard-vp, parameters: {delta: 0.1}}\nsweep: {omega.farey: [ll, lr]}")
    system = v.load_system(spec, {"delta": -0.4})
    np.testing.assert_allclose(system([0.1, 0.2, 0.3], {"eps": 0.01}), standard_map(0.1, 0.2, 0.3, 0.01, -0.4))


def test_a_torus_through_a_point_needs_no_free_parameter():
    equations = {"z'": "z - eps*(sin(2*pi*x) + sin(2*pi*y))", "x'": "x + z' + a", "y'": "y + b + 2*z'^2"}
    block = {"variables": ["x", "y", "z"], "angles": ["x", "y"], "parameters": {"a": GAMMA, "b": -0.58}}
    system = v.load_system({"map": block | {"equations": equations}})
    torus = v.torus_through(system, {"x": 0, "y": 0, "z": 0.137}, eps=0.001)
    assert (torus.parameters["a"], torus.parameters["b"]) == pytest.approx((GAMMA, -0.58), abs=1e-11)
    theta = np.random.default_rng(0).random((2, 9))
    np.testing.assert_allclose(system(torus(theta), {"eps": 0.001}), torus(theta + torus.omega[:, None]), atol=1e-10)


def test_what_is_not_found_carries_the_rest():
    with pytest.raises(v.NotFoundError) as raised:
        v.periodic_orbit("chirikov", {"x": 0.01, "z": 0.0}, period=2, eps=0.5)
    assert raised.value.partial.residue == pytest.approx(0.5 / 4)
    assert pickle.loads(pickle.dumps(raised.value)).parameters["eps"] == 0.5
    with pytest.raises(v.NotFoundError, match="chaotic"):
        v.torus_through("chirikov", {"x": 0.5, "z": 0.01}, eps=3)


def test_a_picture_goes_into_the_users_axes(plane):
    figure = Figure()
    mine, other, *pair = figure.subplots(1, 4)
    other.plot([0, 1], label="not part of it")
    chain = v.periodic_chain("chirikov", "1/2", 0.5)
    assert chain.plot(mine, xlim=(-0.5, 0.5)) is figure
    assert mine.get_xlim() == (-0.5, 0.5)
    assert all(abs(line.get_xdata()).max() <= 0.5 for line in mine.lines)
    assert len(mine.get_legend().get_texts()) == 2
    assert not figure.legends
    assert plane.plot(pair) is figure
    assert all(each.has_data() for each in pair)


def test_limits_and_a_viewpoint(spiral, cli):
    axes = v.plot("torus", spiral, 0.01, view=(10, 20), xlim=(0, 0.5)).axes[0]
    assert (axes.elev, axes.azim, axes.get_xlim()) == (10, 20, (0, 0.5))
    assert v.torus_at(spiral, 0.01).plot()._repr_png_().startswith(b"\x89PNG")
    cli("plot", "torus", spiral, "--eps", 0.01, "--view", "10,-20", "--xlim", "-1:1", "-o", "torus.pdf")
    assert "flat" in cli("plot", "stretch", spiral, "--view", "10,20", "-o", "s.png", status=2).stderr
    assert "FROM:TO" in cli("plot", "torus", spiral, "--xlim", "1", "-o", "s.png", status=2).stderr
    assert "-o" in cli("scan", write(CIRCLE), "--line", "z=0:1:2", "--xlim", "0:1", status=2).stderr
    with pytest.raises(v.InputError, match="projection"):
        v.plot("torus", spiral, ax=Figure().subplots())


@pytest.mark.slow
def test_the_figure_of_a_tangle_shows_the_whole_separatrix():
    """The unperturbed separatrix runs from the X point at Z = -1 over the top at Z = 1/2, and is 2/sqrt(3) wide."""
    axes = v.manifolds(case("divertor"), {"R": 3, "Z": -1}).plot().axes[0]
    assert axes.get_ylim()[0] < -1 < 0.5 < axes.get_ylim()[1] < 1.5
    assert axes.get_xlim()[0] < 3 - 3**-0.5 < 3 + 3**-0.5 < axes.get_xlim()[1]


def test_the_values_of_a_plane_need_not_be_sorted(plane):
    mesh = plane.plot().axes[1].collections[-1]
    assert (np.diff(mesh.get_coordinates()[0, :, 0]) > 0).all()
    np.testing.assert_allclose(mesh.get_array()[0], [0.05, 0.38, 0.62], atol=1e-12)


@pytest.mark.parametrize(
    "arguments", [({"x": 1, "z": 2}, {"eps": 0}), ([1j, 2], {"eps": 0}), (3, {"eps": 0}), ([1, 2], {"eps": "1/2"})]
)
def test_a_system_takes_only_numbers(arguments):
    with pytest.raises(v.InputError, match="must be"):
        v.load_system("chirikov")(*arguments)
