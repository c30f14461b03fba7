import os
import shutil
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
from scipy.interpolate import NdBSpline, make_interp_spline

from tests.support import GOLDEN_BREAKUP, ROOT, TAU, write
from vptori_cli import InputError, define_system, load_system, open_run, scan, tabulate, torus_through, verify
from vptori_cli.systems.data.spline import Spline

X, Y, T = np.linspace(0, 2, 41), np.linspace(0, 1, 21), np.arange(16) * 10 / 16
GYRE = """
flow:
  variables: [x, y]
  time: {t: 10}
  tables:
    psi: {file: %s, values: psi, axes: [x, y, t], periodic: [t]}
  hamiltonian: psi(x, y, t)*(1 + eps*x)
through: {x: 0.5, y: 0.3}
"""
POINTS = np.random.default_rng(0).uniform([0, 0, -20], [2, 1, 20], (50, 3)).T


def stream(x, y, t):
    x, y, t = np.meshgrid(x, y, t, indexing="ij")
    s = 0.02 * np.sin(TAU * t / 10)
    return -0.1 * np.sin(np.pi * (s * x**2 + (1 - 2 * s) * x)) * np.sin(np.pi * y)


def gyre(name="gyre.npz", x=X, y=Y, t=T, **arrays):
    np.savez(name, **{"x": x, "y": y, "t": t, "psi": stream(x, y, t)} | arrays)
    return write(GYRE % name)


def velocity_error(spec):
    exact = load_system(ROOT / "configs" / "gyre.yaml")(POINTS)
    return abs(load_system(spec)(POINTS, {"eps": 0}) - exact).max()


@pytest.mark.parametrize("degree", [3, 5])
@pytest.mark.parametrize("count", [1, 2, 4])
def test_the_kernel_agrees_with_scipy_on_uneven_axes(degree, count):
    rng = np.random.default_rng(count)
    axes = [np.cumsum(rng.uniform(0.01, 1, 7 + index) ** 2) for index in range(count)]
    periods = [axes[0][-1] - axes[0][0] + 0.3, *[0] * (count - 1)]
    values = rng.normal(size=(2, *map(len, axes)))
    knots, coefficients = [], np.concatenate([values[1], values[1][:1]])
    for index, axis in enumerate(axes):
        nodes = axis if index else np.r_[axis, axis[0] + periods[0]]
        spline = make_interp_spline(nodes, coefficients, degree, axis=index, bc_type=None if index else "periodic")
        knots.append(spline.t)
        coefficients = np.moveaxis(spline.c, 0, index)
    points = np.array([np.r_[axis[[0, -1]], rng.uniform(axis[0], axis[-1], 100)] for axis in axes])
    orders = [(0,) * count, (1,) * count, (*[0] * (count - 1), 2)]
    shifted = points + 3 * np.array(periods)[:, None]
    found = Spline.through(values, axes, periods, degree).evaluate(tuple((1, each) for each in orders), *shifted)
    for row, each in zip(found, orders, strict=True):
        expected = NdBSpline(tuple(knots), coefficients, degree)(points.T, nu=each)
        assert abs(row - expected).max() < 1e-8 * abs(expected).max()


def test_a_table_has_no_value_off_its_grid():
    spline = Spline.through([X], [X], [0], 3)
    assert np.isnan(spline.evaluate(((0, (0,)),), [-0.01, 2.01, np.nan, np.inf, -1e300])).all()
    with pytest.raises(InputError, match="x is outside"):
        torus_through(gyre(), {"x": 2.5, "y": 0.3})


@pytest.mark.parametrize(
    "axes",
    [{}, {"y": Y[::-1]}, {"x": X + 0.02 * np.sin(np.pi * X)}, {"t": np.linspace(0, 10, 17)}, {"t": T[::-1] + 0.3125}],
    ids=["plain", "descending", "uneven", "repeated end", "cell centres"],
)
def test_any_form_of_axis_gives_the_same_flow(axes):
    assert velocity_error(gyre(**axes)) < 2e-6


def test_single_precision_and_meshgrids_give_the_same_flow():
    grids = dict(zip("xyt", np.meshgrid(X, Y, T), strict=True))
    arrays = grids | {"psi": stream(X, Y, T).swapaxes(0, 1)}
    np.savez("gyre.npz", **{name: np.float32(each) for name, each in arrays.items()})
    assert velocity_error(write(GYRE % "gyre.npz")) < 2e-6


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_netcdf_is_read_by_its_dimensions_and_its_missing_values(form):
    with netCDF4.Dataset("gyre.nc", "w", format=form) as file:
        for name, nodes in {"t": T, "y": Y, "x": X}.items():
            file.createDimension(name, len(nodes))
            file.createVariable(name, "f4", name)[:] = nodes
        psi = file.createVariable("psi", "i4", ("t", "y", "x"), fill_value=-2_000_000_000)
        psi.scale_factor = 1e-10
        psi[:] = stream(X, Y, T).T
    assert velocity_error(write(GYRE % "gyre.nc")) < 2e-6
    shutil.copy("gyre.nc", "land.nc")
    with netCDF4.Dataset("land.nc", "a") as file:
        file["psi"][0, 2, 4] = np.ma.masked
    with pytest.raises(InputError, match=r"1 missing .* at x = 0.2, y = 0.1, t = 0"):
        load_system(write(GYRE % "land.nc"))


def test_a_classic_netcdf_file_that_is_cut_short_is_refused():
    with netCDF4.Dataset("gyre.nc", "w", format="NETCDF3_64BIT_OFFSET") as file:
        for name, nodes in {"x": X, "y": Y, "t": T}.items():
            file.createDimension(name, len(nodes))
            file.createVariable(name, "f8", name)[:] = nodes
        file.createVariable("psi", "f8", ("x", "y", "t"))[:] = stream(X, Y, T)
    Path("cut.nc").write_bytes(Path("gyre.nc").read_bytes()[:-8])
    with pytest.raises(InputError, match="cut short"):
        load_system(write(GYRE % "cut.nc"))


def test_a_kick_in_single_precision_is_bracketed_after_its_knots_end_the_run(cli):
    x = np.linspace(0, 1, 101, dtype=np.float32)
    np.savez("kick.npz", x=x, kick=np.float32(np.sin(TAU * np.linspace(0, 1, 101)) / TAU))
    system = "variables: [x, z], angles: [x], equations: {z': z - eps*kick(x), x': x + z'}"
    tables = "tables: {kick: {file: kick.npz, axes: [x], periodic: [x]}}"
    spec = write(f"map: {{{system}, {tables}}}\nomega: {{value: (sqrt(5) - 1)/2}}\ngrid: {{n_max: 2048}}")
    assert "knots" in cli.json("continue", spec, "-o", "run.h5")["reason"]
    (found,) = cli.json("bracket", "run.h5", "--width", 0.003)
    assert found["exists"] < GOLDEN_BREAKUP < found["lost"]


def test_hdf5_is_read_relative_to_the_spec():
    Path("data").mkdir()
    with h5py.File("data/gyre.h5", "w") as file:
        file.update({"x": X, "y": Y, "t": T, "psi": stream(X, Y, T)})
    assert velocity_error(write(GYRE % "gyre.h5", "data/spec.yaml")) < 2e-6


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"psi": stream(X, Y, T).T}, "in the order of the array: t, y, x"),
        ({"psi": stream(X[1:], Y, T)}, r"shape \(40, 21, 16\), but the axes x, y, t have \(41, 21, 16\)"),
        ({"psi": np.where(X[:, None, None] > 1.92, np.nan, stream(X, Y, T))}, "672 missing"),
        ({"psi": np.where(X[:, None, None] > 1.92, 1e20, stream(X, Y, T))}, "672 missing"),
        ({"psi": np.array([{}], object)}, "never loaded"),
        ({"y": np.r_[Y[:5], Y[4:]]}, "rise or fall"),
        ({"t": T / 2}, "not one period"),
        ({"t": np.linspace(0, 10, 16), "psi": stream(X, Y, T * 0.8)}, "not periodic in t"),
        ({"y": Y[::5]}, "degree: 3"),
    ],
)
def test_bad_data_are_refused_with_their_cause(cli, arrays, cause):
    with pytest.raises(InputError, match=f"spec.yaml:6: flow.tables.psi: .*{cause}"):
        load_system(gyre(**arrays))


def test_a_huge_or_damaged_file_is_refused_before_it_is_read():
    with h5py.File("huge.h5", "w") as file:
        file.create_dataset("psi", (4096,) * 3, "f8", chunks=True)
    Path("cut.npz").write_bytes(Path(gyre() and "gyre.npz").read_bytes()[:5000])
    for name, cause in {"huge.h5": "at most 134,217,728", "cut.npz": "damaged", "none.nc": "No such file"}.items():
        with pytest.raises(InputError, match=cause):
            load_system(write(GYRE % name))


def test_the_gridded_gyre_has_the_orbits_and_the_tori_of_its_formulas():
    line = {"y": [0.05, 0.107, 0.3, 0.45]}
    formulas, table = (scan(each, line) for each in (ROOT / "configs" / "gyre.yaml", gyre()))
    assert table["kind"].tolist() == formulas["kind"].tolist() == ["chaotic", "island", "torus", "torus"]
    assert table["omega"][2:] == pytest.approx(formulas["omega"][2:], abs=1e-6)
    assert torus_through(gyre(), {"x": 0.5, "y": 0.3}).omega[0] == pytest.approx(formulas["omega"][2, 0], abs=1e-6)


def test_a_run_keeps_its_data_and_refuses_others(cli):
    cli("continue", gyre(), "-o", "run.h5", "--set", "epsilon.stop=0.002")
    os.rename("gyre.npz", "moved.npz")
    between = cli.json("analyze", "run.h5", "--eps", 0.0015)
    assert between["residual"] < 1e-6 and not between["stored"]
    more = "-o", "run.h5", "--set", "epsilon.stop=0.004"
    assert cli.json("continue", write(GYRE % "moved.npz"), *more)["last_eps"] == 0.004
    changed = gyre(psi=stream(X, Y, T) * (1 + 1e-9))
    assert "the data of psi have changed" in cli("continue", changed, *more, status=2).stderr
    with h5py.File("run.h5", "a") as file:
        next(iter(file["data"].values()))["values"][0, 3, 3, 3] = 1
    with pytest.raises(InputError, match="damaged"):
        open_run("run.h5")


def test_a_file_of_format_5_opens_whole_with_its_table():
    run = open_run(ROOT / "tests" / "fixtures" / "format-5.h5")
    system = load_system({"map": {"name": "chirikov"}})
    assert [entry.eps for entry in run.entries][-1] == 0.1
    assert verify(system, run.torus()).residual_max < 1e-8
    assert dict(run.problem.definition.tables)["force"].function.arrays["values"].shape == (1, 64)


def slow_map(points, parameters):
    x, z = points
    z = z - parameters["eps"] * np.exp(np.sin(TAU * x)) * np.cos(TAU * x) / TAU * parameters["a"] ** 2
    return x + z, z


def test_tabulate_reports_its_error_and_keeps_a_linear_parameter():
    slow = define_system(slow_map, ["x", "z"], ["x"], parameters={"a": 0.9}, domain={"z": (-1, 1)}, compile=False)
    points = np.random.default_rng(1).uniform(-1, 1, (2, 500))
    for nodes in (None, 12):
        table = tabulate(slow, nodes)
        error = abs(table(points, {"eps": 0.7}) - slow(points, {"eps": 0.7})).max()
        assert table.compiled and table.interpolation_error.largest / 30 < error < table.interpolation_error.largest
        assert (error < 1e-8) == (nodes is None)
    with pytest.raises(InputError, match=r"the table is for a = 0\.9"):
        table(points, {"a": 1.0})


def test_tabulate_freezes_a_parameter_that_is_not_linear():
    keys = {"parameters": {"eps": 0.3}, "continued": "a", "domain": {"z": (-1, 1)}, "compile": False}
    slow = define_system(slow_map, ["x", "z"], ["x"], **keys)
    table = tabulate(slow, eps=0.5)
    assert table([0.2, 0.3]) == pytest.approx(slow([0.2, 0.3], {"a": 0.5}), abs=1e-8)
    with pytest.raises(InputError, match="don't depend on 'a'"):
        scan(table, {"z": [0.3]}, eps=0.7)
    with pytest.raises(InputError, match="both bounds of z"):
        tabulate("chirikov")
