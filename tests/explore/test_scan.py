import csv

import matplotlib.image
import numpy as np
import pytest
import yaml

from tests.support import GAMMA, case, chirikov_map, has_number, mentions, write
from vptori_cli import define_system, load_system, scan
from vptori_cli.birkhoff import classification


def test_a_line_against_plain_iteration(cli):
    rows = cli.json("scan", case("chirikov"), "--line", "z=0.02:0.98:49", "--eps", 0.9)
    x, z = np.zeros(49), np.array([row["point"]["z"] for row in rows])
    twin = x + 1e-12, z
    for _ in range(20_000):
        (x, z), twin = chirikov_map(x, z, 0.9), chirikov_map(*twin, 0.9)
    regular, sharp = (np.array(values) for values in zip(*((r["regular"], r["digits"] > 8) for r in rows), strict=True))
    assert [row["omega"][0] for row in rows if row["digits"] > 8] == pytest.approx(x[sharp] / 20_000, abs=1e-4)
    assert 5 < regular.sum() < 49
    assert not regular[abs(x - twin[0]) > 0.1].any()
    assert regular[abs(x - twin[0]) < 1e-7].mean() > 0.9


def test_a_point_of_a_scan_starts_a_run(cli):
    spec = case("through-henon")
    inside, outside = cli.json("scan", spec, "--line", "q=0.3:3:2")
    assert inside["omega"] == pytest.approx([0.208508186322], abs=1e-8)
    assert (outside["escaped"], outside["regular"], outside["omega"]) == (True, False, None)
    point = cli("scan", spec, "--line", "q=0.45:0.45:1").stdout.splitlines()[1].partition("}")[0] + "}"
    result = cli.json("continue", spec, "--set", f"through={point}", "--set", "epsilon.stop=1.329")
    assert result["omega"] == pytest.approx([0.204541917633], abs=1e-8)


def test_a_plane_of_a_variable_and_a_parameter(cli):
    cli("scan", case("chirikov"), "--line", "z=0.3:0.4:2", "--line", "ε=0:9:2", "-o", "scan.csv")
    with open("scan.csv") as file:
        rows = list(csv.DictReader(file))
    assert [(row["z"], row["eps"], row["regular"]) for row in rows[:2]] == [
        ("0.3", "0.0", "true"),
        ("0.3", "9.0", "false"),
    ]
    assert float(rows[2]["omega1"]) == pytest.approx(0.4, abs=1e-13)


def test_orbits_that_leave_the_domain_stop_nothing(cli):
    system = {"variables": ["x", "z"], "angles": ["x"], "equations": {"x'": "x + sqrt(z)", "z'": "z"}}
    rows = cli.json("scan", write(yaml.safe_dump({"map": system})), "--line", "z=-0.25:0.25:2")
    assert [row["omega"] for row in rows] == [None, [pytest.approx(0.5)]]


@pytest.mark.parametrize(
    ("name", "lines"), [("chirikov", ["x=0:1:9", "z=0:1:9"]), ("gyre", ["y=0.1:0.45:4"]), ("spiral", ["z=-0.3:0.3:9"])]
)
def test_pictures(cli, name, lines):
    cli("scan", case(name), *(f"--line={line}" for line in lines), "--eps", 0.02, "--length", 4000, "-o", "scan.png")
    coloured = np.ptp(matplotlib.image.imread("scan.png")[..., :3], axis=-1) > 0.2
    assert all(half.sum() > 50 for half in np.array_split(coloured, 2, 1))


def test_two_values_for_the_continued_parameter(cli):
    assert mentions(cli("scan", case("chirikov"), "--line", "eps=0:1:3", "--eps", 0.5, status=2).stderr, "--eps --line")


def test_long_orbits_are_stored_one_at_a_time(cli, monkeypatch):
    sizes, orbits = [], classification.integrate_orbits
    monkeypatch.setattr(classification, "_MAX_STORED_POINTS", 4000)
    monkeypatch.setattr(
        classification, "integrate_orbits", lambda *given: sizes.append(given[2].shape[1]) or orbits(*given)
    )
    assert len(cli.json("scan", case("through-henon"), "--line", "q=0.1:0.3:9", "--length", 4000)) == 9
    assert sizes == [1] * 9


def test_a_chaotic_orbit_has_no_more_digits_than_its_length_gives(cli):
    spec = write("map: {variables: [x, y], equations: {y': y - eps*sin(x), x': x + y'}}\n")
    rows = cli.json("scan", spec, "--line", "x=2.9:3.0:5", "--eps", 1.2, "--length", 10_000)
    assert max(row["digits"] for row in rows if not row["regular"]) <= 4


def test_kinds_periods_and_exponents(cli):
    rows = cli.json("scan", case("through-henon"), "--eps", 1.33, "--line", "q=0:0.9:4")
    assert [(row["kind"], row["period"]) for row in rows] == [
        ("periodic", 1),
        ("torus", None),
        ("island", 5),
        ("escaped", None),
    ]
    found = scan(load_system("chirikov"), {"z": [0.1, 0.5, 0.51, 0.62]}, eps=0.3)
    assert found["kind"].tolist() == ["island", "periodic", "island", "torus"]
    assert found["period"] == pytest.approx([1, 2, 2, np.nan], nan_ok=True)
    assert (found["lyapunov"] < 1e-3).all()
    # Far beyond breakup the exponent is ln(ε/2), and a tangent vector would overflow many times over.
    assert scan(load_system("chirikov"), {"z": [0.123]}, eps=100)["lyapunov"] == pytest.approx([np.log(50)], rel=0.01)


def test_a_rational_circle_is_no_island():
    assert scan(load_system("chirikov"), {"z": [0.4, GAMMA]}, eps=0)["kind"].tolist() == ["periodic", "torus"]


def test_a_flows_exponent_is_for_a_unit_of_the_users_time():
    saddle = load_system({"flow": {"variables": ["x", "p"], "time": {"t": 0.25}, "hamiltonian": "30*(p^2 - x^2)/2"}})
    assert scan(saddle, {"x": [0.0]})["lyapunov"] == pytest.approx([30], rel=1e-3)


def test_crossing_times_against_plain_iteration():
    z = np.linspace(0.001, 0.002, 2000)
    found = scan(load_system("chirikov"), {"z": z}, {"x": 0.5}, 2.0, until="abs(z) > 1")["time"]
    x, times = np.full(2000, 0.5), np.full(2000, np.inf)
    for count in range(1, 400):
        x, z = chirikov_map(x, z, 2.0)
        times[(abs(z) > 1) & np.isinf(times)] = count
    assert (found == times)[times < 25].all()  # before round-off has grown
    assert (times < 25).sum() > 10
    assert np.quantile(found, [0.25, 0.5, 0.75]) == pytest.approx([53, 96, 173], rel=0.1)


def test_a_flows_crossing_time_and_an_angle_that_has_wound():
    spring = load_system({"flow": {"variables": ["x", "p"], "hamiltonian": "1e-3*(p^2 + x^2)/2"}})
    times = scan(spring, {"x": [0.4, 1, 2]}, until=["-p >= 0.5", "x > 1.5"], length=2000)["time"]
    assert times == pytest.approx([np.nan, 1e3 * np.pi / 6, 0], rel=1e-5, nan_ok=True)
    assert scan(load_system("chirikov"), {"z": [0.3]}, until="x > 10")["time"] == [34]


def test_the_summary_does_not_pass_off_a_limit_as_a_time(cli):
    arguments = "scan", case("chirikov"), "--set=through={x: 0.5}", "--line=z=0.001:0.002:64", "--line=eps=0.9:2:2"
    arguments += "--until=abs(z) > 1", "--length=5000"
    _, below, above, remark = cli(*arguments, "-o", "times.png").stdout.splitlines()
    assert below.split() == ["0.9", "64", "0", "(0%)", "64", "0", ">5000", ">5000", ">5000"]
    assert above.split()[:6] == ["2", "64", "64", "(100%)", "0", "0"]
    assert has_number(remark.replace(",", ""), 5000)
    assert {(row["point"]["eps"], row["time"] is None) for row in cli.json(*arguments)} == {(0.9, True), (2, False)}


def test_an_orbit_that_has_ended_is_followed_no_further():
    counts = []

    def drift(points, _):
        counts.append(points.shape[1])
        return points[0] + points[1], points[1]

    system = define_system(drift, ["x", "z"], ["x"])
    scan(system, {"z": [0.5] * 99 + [0.5]}, until="x > 1", length=4000)
    few, counts[:] = sum(counts), []
    assert scan(system, {"z": [0.5] * 99 + [2.0**-11]}, until="x > 1", length=4000)["time"][-1] == 2049
    assert sum(counts) - few < 2 * 2049


@pytest.mark.parametrize(
    ("text", "cause"),
    [("z", "--until comparison"), ("0 < z < 1", "--until comparison"), ("w > 1", "--until w eps x z")],
)
def test_a_bad_condition(cli, text, cause):
    assert mentions(cli("scan", case("chirikov"), "--line", "z=0:1:3", "--until", text, status=2).stderr, cause)


@pytest.mark.parametrize("starts", [[0.75, 1.05, 1.1, 1.15], [1.15, 1.2]])
def test_orbits_that_blow_up_stop_nothing(starts):
    vortex = load_system(case("hill"), {"eps": 0})
    assert scan(vortex, {"x": starts}, length=2000)["escaped"].tolist() == [x > 1 for x in starts]
    times = scan(vortex, {"x": starts}, until="z < -3", length=2000)["time"]
    assert np.isfinite(times).tolist() == [x > 1 for x in starts]


def test_the_period_of_islands_round_islands():
    turn = 2 * np.pi * 0.255
    equations = {"x'": f"cos({turn})*x + sin({turn})*(p + x^2)", "p'": f"cos({turn})*(p + x^2) - sin({turn})*x"}
    system = load_system({"variables": ["x", "p"], "equations": equations})
    # By plain iteration, every 40th point lies in one patch, and the points 20 later in another.
    assert scan(system, {"p": [0.8024781138646]}, {"x": 0.29})["period"] == [40]


def test_nothing_crosses_the_most_robust_torus_until_it_has_broken():
    """It has this δ at ε = 0.05, where it lies between z = 0.05 and 0.2, and it breaks at 0.0515."""
    system, line = load_system("standard-vp"), {"x1": np.arange(256) / 256}
    base = {"x2": 0.25, "z": -0.1, "delta": -0.33414643}
    assert np.isnan(scan(system, line, base, 0.05, until="z > 0.35", length=20_000)["time"]).all()
    assert np.isfinite(scan(system, line, base, 0.1, until="z > 0.35", length=20_000)["time"]).mean() > 0.5
