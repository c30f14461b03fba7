import numpy as np
import pytest

from tests.support import case, chirikov_map, map_residual, mentions, naming
from vptori_cli import InputError, edge, load_system, open_run
from vptori_cli.explore.last_barrier import _Barrier, _Search


def henon(q, p, alpha=1.33):
    return q * np.cos(alpha) - (p - q**2) * np.sin(alpha), q * np.sin(alpha) + (p - q**2) * np.cos(alpha)


@pytest.mark.slow
def test_the_last_circle_of_henons_map_lies_beyond_its_islands(cli):
    found = cli.json("edge", case("through-henon"), "--eps", 1.33, "--line", "q=0.05:1", "-o", "edge.h5")
    assert found["point"] == {"q": pytest.approx(0.7876, rel=0.005), "p": 0}
    assert found["volume"] == pytest.approx(1.524, rel=0.015)
    assert found["point"]["q"] < found["beyond"]["q"] < 0.8
    assert map_residual(henon, open_run("edge.h5").torus()) < 3e-12
    assert cli.json("analyze", "edge.h5")["volume"] == pytest.approx(found["volume"], rel=1e-8)
    assert mentions(
        cli("edge", case("through-henon"), "--line=q=0:1", "-o", "edge.h5", status=2).stderr, "edge.h5 --force"
    )


def test_a_circle_that_winds():
    found = edge(load_system("chirikov"), {"z": (0.3, 0.5)}, eps=0.9, n_max=16384)
    assert found.torus.winding.tolist() == [[1], [0]]
    assert map_residual(chirikov_map, found.torus) < 3e-12
    assert 0.41 < found.omega[0] < 0.5  # beyond the silver circle, which lasts to 0.957, and short of the islands
    assert found.beyond is None
    assert mentions(found.reason, "orbit barrier")


@pytest.mark.slow
def test_no_barrier(cli):
    arguments = "edge", case("chirikov"), "--set=through={x: 0.5}", "--line=z=0.1:0.9", "--eps=3"
    assert mentions(cli(*arguments, status=3).stderr, "barrier")


def test_a_line_that_ends_on_a_torus():
    found = edge(load_system(case("through-henon"), continued="alpha"), {"q": (0, 0.3)})
    assert found.omega == pytest.approx([0.208508186322], abs=1e-9)
    assert (found.point["q"], found.beyond) == (pytest.approx(0.3, abs=1e-8), None)
    assert mentions(found.reason, "torus")
    assert not mentions(found.reason, "orbit")  # the cause is the end of the segment, and not the orbits beyond it


@pytest.mark.parametrize(
    ("line", "cause"), [({"eps": (0, 1)}, "eps variables"), ({"z": (1, 1)}, "differ"), ({"z": 1}, "{'z': 1}")]
)
def test_a_bad_line(line, cause):
    with pytest.raises(InputError, match=naming(cause)):
        edge(load_system("chirikov"), line)


@pytest.mark.slow
def test_the_edge_of_an_island_that_moves_away():
    found = edge(load_system(case("accelerator"), continued="K"), {"x": (1.85, 2.2)}, n_max=16384)
    assert found.torus.chain.shift == pytest.approx([2 * np.pi] * 2)
    x, p, gains = np.array([found.point["x"], 2.2]), np.zeros(2), []
    for _ in range(2000):
        gains.append(6.5 * np.sin(x))
        p = (p + gains[-1]) % (2 * np.pi)
        x = (x + p) % (2 * np.pi)
    on_the_edge, outside = np.mean(gains, 0)
    assert on_the_edge == pytest.approx(2 * np.pi, abs=1e-3)
    assert abs(outside) < 5
    assert 1.88 < found.point["x"] < found.beyond["x"] < found.point["x"] + 0.01


@pytest.mark.slow
def test_an_orbit_that_visits_the_other_islands_has_not_left():
    found = edge(load_system("chirikov"), {"z": (0.5, 0.51)}, eps=0.5, n_max=4096)
    assert (found.torus.chain.period, found.beyond) == (2, None)


def test_an_island_that_a_short_orbit_took_for_a_barrier_is_not_the_edge(monkeypatch):
    mistaken = _Barrier(0.55, None)  # z = 0.52 lies in the chain of two islands
    monkeypatch.setattr(_Search, "candidates", lambda *_: iter([mistaken]))
    assert edge(load_system("chirikov"), {"z": (0.3, 0.7)}, eps=0.7, n_max=4096).torus is None


@pytest.mark.slow
def test_a_bucket_that_rotates_slowly(cli):
    found = cli.json("edge", case("rf-bucket"), "--line=d=0:1")
    assert (found["point"]["d"], found["volume"]) == pytest.approx((0.4313, 2.233), rel=0.01)
    phi = 0.0
    d = found["beyond"]["d"]
    for _ in range(found["beyond_time"]):
        d -= 2e-3 * (np.sin(phi + 0.4) - np.sin(0.4))
        phi += 0.02 * d
    assert abs(d) > 1


@pytest.mark.slow
def test_a_segment_that_is_a_hundred_times_too_long(cli):
    found = cli.json("edge", case("sextupole"), "--line=x=0:3", "--set=grid.n_max=16384")
    assert found["point"]["x"] == pytest.approx(0.0257, rel=0.01)
    assert found["point"]["x"] < found["beyond"]["x"] < 0.026


@pytest.mark.slow
def test_an_integrable_map_with_rational_ends():
    assert edge(load_system("chirikov"), {"z": (0, 1)}, eps=0).point["z"] == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_tori_without_twist(cli):
    found = cli.json("edge", case("oscillators"), "--line=y=0.1:2", "-o", "edge.h5")
    assert found["point"]["y"] == pytest.approx(1, abs=2e-3)
    assert sorted(found["omega"]) == pytest.approx(np.array([1, 2**0.5]) / (2 * np.pi), abs=1e-11)
    assert found["beyond"] is None


@pytest.mark.slow
def test_no_free_parameter_is_needed(cli):
    found = cli.json("edge", case("quadratic"), "--line=y=0.25:0.27", "--set=grid.n_max=256")
    assert found["point"]["y"] == pytest.approx(0.27, abs=1e-3)


@pytest.mark.slow
def test_a_net_flux_is_named(cli):
    said = cli("edge", case("net-flux"), "--line=z=0.3:0.4", "--eps=0.1", status=3).stderr
    assert mentions(said, "flux 0.01")


def test_the_same_command_completes_a_file_after_a_kill(cli, monkeypatch):
    def die(*_):
        raise SystemExit(9)

    arguments = "edge", case("chirikov"), "--line=z=0.3:0.39", "--eps=0.3", "-o", "edge.h5"
    with monkeypatch.context() as patch:
        patch.setattr("vptori_cli.run.compute._complete_run", die)
        cli(*arguments, status=9)
    assert open_run("edge.h5").status == "unfinished"
    cli(*arguments)
    assert open_run("edge.h5").status == "complete"
