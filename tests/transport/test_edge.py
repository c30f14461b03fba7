import json

import numpy as np
import pytest

from tests.support import case, chirikov_map, map_residual, mentions, naming
from vptori_cli import InputError, TimeLimitError, define_system, edge, load_system, open_run, torus_through
from vptori_cli.core.monitor import CURRENT_MONITOR
from vptori_cli.tori.analysis.section import section
from vptori_cli.transport.leaving import ExitSearch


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


def test_a_tube_is_not_passed_off_as_a_rotational_torus(cli):
    found = cli.json("edge", case("tubes"), "--line=x=0:0.02")
    assert found["period"] == 2
    assert "not rotational, but lies in a tube of the resonance 2·ω1 = 1" in found["reason"]


def test_an_island_round_the_far_end_is_not_the_edge():
    found = edge(load_system("chirikov"), {"z": (0.3, 0.49)}, eps=0.7, n_max=4096)  # 0.49 lies in the chain of two
    assert found.torus.is_rotational
    assert found.point["z"] < 0.47


@pytest.mark.slow
@pytest.mark.parametrize("first", [0.2, 0.62])
def test_a_thin_band_of_circles_beyond_wide_islands(first):
    found = edge(load_system("chirikov"), {"z": (first, 0.8)}, eps=0.9, n_max=2**17)
    assert (found.torus.chain.period, found.torus.winding.tolist()) == (1, [[1], [0]])
    assert map_residual(chirikov_map, found.torus) < 3e-12
    # Circles with ω near 0.7075 pass near z = 0.6604. The last ones are near the noble ω = 0.7236.
    assert found.volume == pytest.approx(0.7128, rel=0.01)
    assert 0.6604 < found.point["z"] < found.beyond["z"] < 0.671
    assert found.gap < 0.01


def test_a_very_slow_bucket_is_filled_to_its_separatrix():
    voltage, phase, slip = 5e-4, 0.2, 0.03
    system = load_system(case("rf-bucket"), {"V": voltage, "phis": phase, "a1": slip}, continued="V")
    found = edge(system, {"d": (0, 0.7)})
    # The separatrix of the averaged Hamiltonian slip·d²/2 + potential(φ).
    phi = np.linspace(-np.pi, np.pi - 2 * phase, 100_001)
    potential = -voltage * (np.cos(phi + phase) + phi * np.sin(phase))
    heights = np.sqrt(2 * (potential[-1] - potential).clip(0) / slip)
    area = 2 * heights.sum() * (phi[1] - phi[0])
    assert found.point["d"] == pytest.approx(heights.max(), rel=2e-3)
    assert 0.99 * area < found.volume < 1.0001 * area
    assert found.gap < 0.01
    assert mentions(found.reason, "not rotational island")


def innermost_radii(torus):
    """The distances from the vortex of the innermost orbit of a section, in the order of their angles."""
    cut = section(load_system(case("vortex-pair")), torus)
    offsets = [x + 1j * (y - 1) for x, y in (*cut.below, *cut.above)]
    innermost = min((each for each in offsets if len(each) > 1000), key=lambda each: abs(each).max())
    return abs(innermost)[np.argsort(np.angle(innermost))]


@pytest.mark.slow
def test_a_fast_orbit_near_a_vortex_is_drawn_as_a_curve():
    radii = innermost_radii(torus_through(load_system(case("vortex-pair")), {"x": 0, "y": 1.6}))
    assert radii.max() < 0.2
    assert abs(np.diff(radii)).max() < 1e-3 * radii.mean()


@pytest.mark.slow
def test_the_vortex_pair_and_its_section(cli):
    found = cli.json("edge", case("vortex-pair"), "--line=y=1.4:2.0", "-o", "edge.h5")
    assert 1.7196 < found["volume"] < 1.82  # The curve through y = 1.6568 has the first area.
    assert found["point"]["y"] < found["beyond"]["y"] < 1.68
    radii = innermost_radii(open_run("edge.h5").torus())
    assert abs(np.diff(radii)).max() < 1e-3 * radii.mean()  # It is a curve round the vortex, and not a band.


@pytest.mark.slow
def test_a_line_that_ends_on_open_field_lines(cli):
    found = cli.json("edge", case("divertor"), "--line=R=3.5:3.6", "--set=grid.n_max=256")
    assert 3.571 < found["point"]["R"] < found["beyond"]["R"] < 3.575
    assert found["gap"] < 0.01


def test_the_gap_is_the_volume_to_the_far_end():
    # The circles of this twist map are q² + 4p² = r², with the area πr²/2, and those beyond r = 1 escape.
    turn = "(1 + q^2 + 4*p^2 + 1e-9*sqrt(1 - q^2 - 4*p^2))"
    equations = {"q'": f"q*cos({turn}) - 2*p*sin({turn})", "p'": f"q*sin({turn})/2 + p*cos({turn})"}
    found = edge(load_system({"variables": ["q", "p"], "equations": equations}), {"q": (0.1, 1.3)})
    assert found.volume == pytest.approx(np.pi * found.point["q"] ** 2 / 2, rel=1e-9)
    true_gap = (found.beyond["q"] / found.point["q"]) ** 2 - 1
    assert true_gap * 0.99 < found.gap < min(2 * true_gap, 0.01)


@pytest.mark.slow
def test_a_gap_that_the_budget_leaves_open_is_reported():
    found = edge(load_system(case("through-henon"), continued="alpha"), {"q": (0.05, 1)}, eps=1.33, n_max=256)
    assert found.gap > 0.01
    assert mentions(found.reason, "gap budget verified")
    assert f"{found.gap:.1%}" in found.reason


@pytest.mark.slow
def test_a_python_function_reaches_the_same_edge():
    found = edge(define_system(lambda points, _: henon(*points), ["q", "p"], compile=False), {"q": (0.05, 1)})
    assert found.volume == pytest.approx(1.534, rel=0.01)
    assert map_residual(lambda q, p, **_: henon(q, p), found.torus) < 1e-10


def test_a_time_limit_gives_the_best_torus_so_far(monkeypatch):
    nearest = ExitSearch.nearest

    def late(*arguments):
        CURRENT_MONITOR.get().max_seconds = 0
        return nearest(*arguments)

    monkeypatch.setattr(ExitSearch, "nearest", late)
    with pytest.raises(TimeLimitError) as stop:
        edge(load_system("chirikov"), {"z": (0.3, 0.5)}, eps=0.9, max_seconds=1e6)
    assert map_residual(chirikov_map, stop.value.partial.torus) < 3e-12
    assert mentions(stop.value.partial.reason, "stopped gap")


def test_an_interrupted_command_prints_and_saves_the_best_torus_so_far(cli, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(ExitSearch, "nearest", interrupt)
    ended = cli("edge", case("chirikov"), "--line=z=0.3:0.5", "--eps=0.9", "--json", "-o", "edge.h5", status=130)
    found = json.loads(ended.stdout)
    assert open_run("edge.h5").torus().omega == pytest.approx(found["omega"])
    assert mentions(found["reason"], "stopped")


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
        patch.setattr("vptori_cli.runs.lifecycle.compute._complete_run", die)
        cli(*arguments, status=9)
    assert open_run("edge.h5").status == "unfinished"
    cli(*arguments)
    assert open_run("edge.h5").status == "complete"
