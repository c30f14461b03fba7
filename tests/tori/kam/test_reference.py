"""Published and reference tori, each also put through the equations by hand."""

import numpy as np
import pytest

from tests.support import GAMMA, TAU, abc_map, chirikov_map, flow_error, map_residual, reference, standard_map
from vptori_cli import continue_torus, farey, load_system, max_stretch, stretch, torus_at


@pytest.mark.parametrize("row", reference("tori"), ids=lambda row: f"{row['system']}-{row['farey']}-{row['eps']}")
def test_table(row):
    name, _, b = row["system"].partition(" B=")
    system = load_system(name, {"B": b} if b else {})
    *_, torus = continue_torus(system, farey(row["farey"]), stop=float(row["eps"]))
    peak, place = max_stretch(torus), np.array([float(row["theta1_max"]), float(row["theta2_max"])])

    assert torus.eps == float(row["eps"])
    assert torus.parameters["A" if b else "delta"] == pytest.approx(float(row["free_parameter"]), abs=1e-9)
    assert torus.mean == pytest.approx([0, 0, float(row["mean_action"])], abs=1e-9)
    assert peak.value == pytest.approx(float(row["max_stretch"]), rel=1e-4)
    assert map_residual(abc_map if b else standard_map, torus) < 2e-12
    # Where the peak is a flat ridge, the table's place is a grid point beside it: S there is lower than at ours.
    if abs(peak.theta - place).max() > 1e-3:
        assert abs(peak.theta - place).max() < 4e-3
        assert stretch(torus, place) < peak.value


@pytest.mark.parametrize("row", reference("stretch"), ids=lambda row: row["farey"])
def test_s_near_breakup_and_its_stated_error(shared_run, row):
    run = shared_run("spiral", f"omega.farey={row['farey']}", f"epsilon.stop={row['eps']}", "keep=1")
    found, truth = run.entries[-1].measures, float(row["max_stretch"])
    rounding = 0.5 * 10.0 ** -len(row["max_stretch"].partition(".")[2])
    assert run.status == "complete"
    assert found.max_stretch == pytest.approx(truth, rel=1e-4)
    assert abs(found.max_stretch - truth) < found.stretch_error * truth + rounding


def test_chirikov(shared_run):
    torus = torus_at(shared_run("chirikov", "grid.n_max=65536"), 0.9)

    assert max_stretch(torus).value == pytest.approx(5.024, abs=1e-3)
    assert map_residual(chirikov_map, torus) < 2e-12


def test_two_wave(shared_run):
    torus = torus_at(shared_run("two-wave", "grid.n_max=160"), 0.015)
    assert torus.parameters["c"] == pytest.approx(1, abs=1e-12)
    assert max_stretch(torus).value == pytest.approx(1.585, abs=1e-3)
    assert flow_error(lambda x, t, z: (z, 1, TAU * 0.015 * (np.sin(TAU * x) + np.sin(TAU * (x - t)))), torus) < 1e-10


def test_abc_flow(shared_run):
    torus = shared_run("abc-flow").torus()
    a, b, c = torus.parameters["A"], 0.1, 0.05

    def velocity(*point):
        (sx, sy, sz), (cx, cy, cz) = np.sin(TAU * np.array(point)), np.cos(TAU * np.array(point))
        return np.array([a * sz + c * cy, b * sx + a * cz, c * sy + b * cx]) / TAU

    assert a == pytest.approx(5.171726009801, abs=1e-11)
    assert flow_error(velocity, torus) < 1e-10


def test_four_dimensions(shared_run):
    torus = shared_run("standard-4d").torus()

    def step(x, y, w, z, eps, delta1, delta2, **_):
        z = z - eps * (np.sin(TAU * x) + np.sin(TAU * y) + np.sin(TAU * w) + np.sin(TAU * (x - y)))
        return x + z + GAMMA, y + 2 * z**2 - delta1, w + z**3 - delta2, z

    assert [torus.parameters["delta1"], torus.parameters["delta2"]] == pytest.approx(
        [-0.174528873510, -0.881885655156], abs=1e-11
    )
    assert map_residual(step, torus) < 1e-12


def test_tube(shared_run):
    torus = shared_run("tube").torus()

    def step(x, y, z, eps, delta, **_):
        z = z - 0.02 * np.sin(TAU * x) - eps * (np.sin(TAU * y) + np.sin(TAU * (x - y)))
        return x + z + GAMMA, y + 2 * z**2 - delta, z

    assert torus.winding.tolist() == [[0, 0], [0, 1], [0, 0]]
    assert torus.parameters["delta"] == pytest.approx(0.011184996012, abs=1e-11)
    assert map_residual(step, torus) < 1e-12


def test_a_circle_about_an_elliptic_point(shared_run):
    torus = shared_run("henon", "epsilon.stop=0.005").torus()

    def step(q, p, eps):
        z = (q + 1j * (p - q**2)) * np.exp(1j * TAU * (0.383 + eps))
        return z.real, z.imag

    assert not torus.winding.any()
    assert map_residual(step, torus) < 2e-12
