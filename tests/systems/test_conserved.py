"""Tori on the level of a conserved quantity, against SciPy's integrator and systems that are reduced by hand."""

import numpy as np
import pytest
import yaml
from scipy.integrate import solve_ivp

from tests.support import case, map_residual, mentions, naming, series, write
from vptori_cli import InputError, continue_torus, load_system, open_run, torus_through, verify
from vptori_cli.tori.analysis.section import section

THETA = np.random.default_rng(3).random((2, 50))


def henon_heiles(x, y, px, py, **_):
    return (px**2 + py**2 + x**2 + y**2) / 2 + x**2 * y - y**3 / 3


def double_pendulum(a, b, pa, pb, m, l, g, **_):  # noqa: E741
    kinetic = (pa**2 + 2 * pb**2 - 2 * pa * pb * np.cos(a - b)) / (2 * m * l**2 * (1 + np.sin(a - b) ** 2))
    return kinetic + m * g * l * (3 - 2 * np.cos(a) - np.cos(b))


def two_freedoms(x, y, p, q, eps, **_):
    return p**2 / 2 + q + eps * (np.cos(x) + np.cos(x - y))


@pytest.mark.parametrize(
    ("name", "hamiltonian", "stop"),
    [
        ("henon-heiles", henon_heiles, 0.085),
        ("double-pendulum", double_pendulum, 0.03),
        ("two-freedoms", two_freedoms, 0.02),
    ],
)
def test_a_torus_has_its_energy_and_carries_scipys_orbit(shared_run, name, hamiltonian, stop):
    torus = shared_run(name, f"epsilon.stop={stop}").torus()
    values = torus.parameters
    assert torus.eps == stop
    assert hamiltonian(*series(torus, THETA), **values) == pytest.approx(values["energy"], abs=1e-11)

    def velocity(_, point):
        slopes = np.array([hamiltonian(*(point + 1e-30j * unit), **values).imag / 1e-30 for unit in np.eye(4)])
        return values["time_scale"] * np.r_[slopes[2:], -slopes[:2]]

    time = 2 / abs(torus.omega).max()
    end = solve_ivp(velocity, (0, time), series(torus, THETA)[:, 0], "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    assert end == pytest.approx(series(torus, THETA + time * torus.omega[:, None])[:, 0], abs=1e-9)


def test_henon_heiles(cli, shared_run):
    run = shared_run("henon-heiles", "epsilon.stop=0.085")
    first = run.torus(0)
    # The two frequencies of a separate reduction by hand, up to a change of basis.
    turns = np.indices((5, 5)).reshape(2, -1).T - 2
    basis = np.array([turns[abs(turns @ first.omega - value).argmin()] for value in (0.16027303, 0.02659140)])
    assert basis @ first.omega == pytest.approx([0.16027303, 0.02659140], abs=1e-8)
    assert abs(np.linalg.det(basis)) == pytest.approx(1)

    found = section(load_system(case("henon-heiles"), continued="energy"), first, {0: 0.0})
    assert found.shown == [1, 3]
    assert np.hypot(found.on[0] - 0.1, found.on[1]).min() < 2e-3
    # This orbit circles the origin, so it crosses x = 0 the other way at y < 0.
    assert found.on[0].min() > 0

    rows = cli.json("scan", case("henon-heiles"), "--line", "y=0.1:1:4", "--length", 4000)
    assert [row["point"]["y"] for row in rows] == [0.1, 0.4]  # the rest lie beyond the energy
    assert [henon_heiles(**row["point"]) for row in rows] == pytest.approx([1 / 12] * 2, abs=1e-15)
    assert all(row["point"]["px"] > 0 for row in rows)


def test_henon_heiles_in_si_units(shared_run):
    plain = shared_run("henon-heiles", "epsilon.stop=0.085").torus()
    run = shared_run("henon-heiles-si", f"epsilon.stop={0.085 * 4.5e-18}")
    assert run.status == "complete"
    assert run.torus().omega / 5e12 == pytest.approx(plain.omega, abs=1e-9)
    assert run.torus().parameters["time_scale"] == pytest.approx(plain.parameters["time_scale"], abs=1e-9)


def test_the_kicked_top_on_its_sphere(shared_run):
    def kick(X, Y, Z, k, **_):
        return Z * np.cos(k * X) + Y * np.sin(k * X), -Z * np.sin(k * X) + Y * np.cos(k * X), -X

    run = shared_run("kicked-top", "epsilon.stop=2.05")
    torus = run.torus()
    assert abs(torus.omega) == pytest.approx([0.12644892104], abs=1e-11)
    assert map_residual(kick, torus) < 3e-12
    assert (series(torus, THETA[:1]) ** 2).sum(0) == pytest.approx(1, abs=1e-11)
    check = verify(load_system(case("kicked-top"), continued="k"), torus)
    assert check.rotation_error < 1e-10
    assert check.max_stretch == pytest.approx(run.entries[-1].measures.max_stretch, rel=1e-3)
    assert open_run(run.path).problem == run.problem


def test_a_forced_flow_on_a_sphere(shared_run):
    torus = shared_run("spin").torus()

    def velocity(t, point):
        x, y, z = point
        return [-y * z, x * z - torus.eps * np.cos(t) * z, torus.eps * np.cos(t) * y]

    *start, t = series(torus, THETA)[:, 0]
    end = solve_ivp(velocity, (t, t + 4 * np.pi), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    assert end == pytest.approx(series(torus, THETA + 2 * torus.omega[:, None])[:3, 0], abs=1e-10)
    assert np.dot(start, start) == pytest.approx(0.97, abs=1e-11)


@pytest.mark.parametrize(("unit", "energy"), [(1e-7, -2e-7), (1e8, 1e8)])
@pytest.mark.slow
def test_the_bracket_is_the_forced_pendulums_on_any_level_in_any_units(cli, unit, energy):
    spec = yaml.safe_load(case("two-freedoms").read_text(encoding="utf-8"))
    spec["flow"]["hamiltonian"] = f"p^2/(2*{unit}) + q + {unit}*eps*(cos(x) + cos(x - y))"
    spec["flow"]["parameters"], spec["grid"] = {"energy": energy}, {"n_max": 96}
    result = cli.json("continue", write(yaml.safe_dump(spec)), "--set", "epsilon.width=0.02")
    assert result["source"] == "orbits"
    assert 0.0268 < result["lower"] < 0.02759 < result["upper"] < 0.0284


def test_the_greater_root_is_taken_and_a_level_may_be_continued():
    system = load_system(case("kicked-top"), {"r2": 1}, continued="r2")
    tori = list(continue_torus(system, {"X": 0, "Y": np.cos(0.5)}, stop=1.002, n_max=4096))
    assert abs(tori[0].omega) == pytest.approx([0.12644892104], abs=1e-10)
    assert (series(tori[-1], THETA[:1]) ** 2).sum(0) == pytest.approx(1.002, abs=1e-11)


@pytest.mark.parametrize(
    ("name", "setting", "cause"),
    [
        ("kicked-top", "map.conserved={r2: X^2 + Y^2}", "map.conserved.r2 X Y Z"),
        ("kicked-top", "map.conserved=null", "map.free conserved"),
        ("kicked-top", "map.parameters.r2=2", "through r2 1 2"),
        ("kicked-top", "through={X: 0, Y: 0.5}", "map.parameters r2 Z"),
        ("kicked-top", "map.conserved={r2: X'}", "map.conserved.r2 X'"),
        ("henon-heiles", "through.y=0.9", "through px energy"),
        ("henon-heiles", "through={x: 0, y: 0.1}", "through px py 1"),
        ("henon-heiles", "flow.variables=[x, y, z, px, py, pz]", "flow.hamiltonian 3 codimension"),
        ("henon-heiles", "flow.variables=[x, px, y, py]", "flow.hamiltonian variables [x, y, px, py]"),
        ("kicked-top", "map.equations.Z'=X", "map.equations orientation -1"),
        ("henon-heiles", "flow.time={t: 1}", "flow.hamiltonian 2 codimension"),
    ],
)
def test_faults_are_named(cli, name, setting, cause):
    assert mentions(cli("continue", case(name), "--set", setting, status=2).stderr, cause)


def test_a_quantity_that_is_not_declared_shows_in_an_orbit():
    system = yaml.safe_load(case("kicked-top").read_text(encoding="utf-8"))["map"]
    del system["conserved"]
    with pytest.raises(InputError, match=naming("through frequencies conserved")):
        torus_through(load_system(system | {"free": ["k"]}), {"X": 0, "Y": np.cos(0.5), "Z": np.sin(0.5)})
