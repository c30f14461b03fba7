import csv

import matplotlib.image
import numpy as np
import pytest
import yaml

from tests.support import GAMMA, ROOT, case, chirikov_map, has_number, mentions, write
from vptori_cli import InputError, define_system, field_lines, load_system, scan
from vptori_cli.orbits.birkhoff import survey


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
    sizes = []
    gather = survey.gather_evidence
    monkeypatch.setattr(survey, "_MAX_STORED_POINTS", 4000)
    monkeypatch.setattr(survey, "gather_evidence", lambda *given: sizes.append(len(given[0])) or gather(*given))
    assert len(cli.json("scan", case("through-henon"), "--line", "q=0.1:0.3:9", "--length", "4e3")) == 9
    assert len(sizes) >= 9
    assert set(sizes) == {1}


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

    system = define_system(drift, ["x", "z"], ["x"], compile=False)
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


@pytest.mark.slow
def test_the_rotation_is_measured_about_a_helical_axis(cli):
    rows = cli.json("scan", case("helical-axis"), "--line", "x=1.01:1.41:5", "--length", 4096)
    assert [row["kind"] for row in rows] == ["periodic", *["torus"] * 4]
    for row in rows[1:]:
        exact = 0.26 + 0.1 * ((row["point"]["x"] - 1.01) / 1.4) ** 2
        assert [*row["omega"], row["rotation"]] == pytest.approx([exact] * 2, abs=min(1e-5, 10 ** -row["digits"]))
    assert rows[0]["rotation"] == pytest.approx(0.26, abs=1e-9)


def test_the_rotation_has_a_sign_and_an_integer_part():
    flow = {"variables": ["x", "p"], "time": {"t": "2*pi"}, "hamiltonian": "1.3137*(p^2 + x^2)/2 + 5*x*cos(t)"}
    found = scan(load_system({"flow": flow}), {"x": [-6.0, -9.5]})
    assert found["rotation"] == pytest.approx([-1.3137] * 2, abs=1e-9)
    assert found["omega"][:, 0] == pytest.approx([1.3137] * 2, abs=1e-9)


@pytest.mark.slow
def test_a_profile_of_iota_needs_few_calls_of_the_field():
    calls = []

    def field(points, _):
        """Circular surfaces about an axis that winds 5 times, with ι = 0.91 + 3ρ²."""
        calls.append(len(points))
        x, y, z = points.T
        r = np.hypot(x, y)
        phi = np.arctan2(y, x)
        u = r - 5 - 0.3 * np.cos(5 * phi)
        v = z - 0.3 * np.sin(5 * phi)
        iota = 0.91 + 3 * (u**2 + v**2)
        b_r = (-1.5 * np.sin(5 * phi) - iota * v) / r
        b_z = (1.5 * np.cos(5 * phi) + iota * u) / r
        return np.column_stack([b_r * x / r - y / r, b_r * y / r + x / r, b_z])

    radii = np.linspace(0.01, 0.16, 20)
    found = scan(field_lines(field, periods=5, compile=False), {"R": 5.3 + radii}, tolerance=1e-6)
    assert found["iota"] == pytest.approx(0.91 + 3 * radii**2, abs=1e-5)
    assert set(found["kind"]) == {"torus"}
    assert len(calls) < 30_000


@pytest.mark.slow
def test_a_close_encounter_is_followed_accurately(cli):
    for row in cli.json("scan", case("kepler"), "--line", "x=1.5:1.98:3"):
        assert row["kind"] == "periodic"
        assert abs(2 * np.pi * row["omega"][0] - 1) < 10 ** -row["digits"] < 1e-8
    rows = cli.json("scan", case("kepler"), "--line=x=1:1.99:12", "--until=x^2 + y^2 > 4.01", "--length=5000")
    assert [row["time"] for row in rows] == [None] * 12


@pytest.mark.slow
def test_a_collision_is_undecided(cli):
    spec = write(case("kepler").read_text(encoding="utf-8").replace("-0.5}", "-0.499999999999}"))
    rows = cli.json("scan", spec, "--line=x=1:2:4", "--until=x^2 + y^2 > 4.01", "--length=1000")
    assert [row["time"] for row in rows] == [None] * 4
    assert (rows[-1]["kind"], rows[-1]["omega"]) == ("undecided", None)  # Its pericentre is at r = 4e-12.


@pytest.mark.slow
def test_slow_orbits_are_not_chaotic_and_a_steady_flow_has_islands(cli):
    slow, _, chaotic, resonant = cli.json("scan", case("three-body"), "--line", "x=0.45:0.6:4")
    assert [row["kind"] for row in (slow, chaotic, resonant)] == ["torus", "chaotic", "island"]
    assert slow["omega"] == pytest.approx([0.159435524, 0.154764373], abs=2e-8)
    assert resonant["omega"] == pytest.approx([0.159072171, 0.119304128], abs=2e-8)  # Their ratio is 4:3.


def test_a_harmonic_is_not_a_second_frequency_and_no_free_parameter_is_needed(cli):
    (row,) = cli.json("scan", case("quadratic"), "--line", "y=0.26:0.26:1")
    assert row["omega"] == pytest.approx([0.282655923, 0.021157588], abs=2e-8)
    assert mentions(cli("continue", case("quadratic"), status=2).stderr, "free 1")


@pytest.mark.slow
def test_a_resonant_tube_is_an_island(cli):
    (row,) = cli.json("scan", case("resonant-tube"), "--line", "y=0.505:0.505:1")
    assert row["kind"] == "island"
    assert np.dot(row["omega"], [4, -5]) == pytest.approx(1, abs=1e-7)
    said = cli("continue", case("resonant-tube"), "--set=through={x: 0, y: 0.505, z: 0}", status=2).stderr
    assert "4·ω1 - 5·ω2 = 1" in said


def test_a_symplectic_map_has_two_tunes_and_no_barriers(cli):
    (row,) = cli.json("scan", case("four-dimensions"), "--line=x=2e-4:2e-4:1", "--line=y=1e-4:1e-4:1")
    assert row["kind"] == "torus"
    assert sorted(row["omega"]) == pytest.approx([0.31, 0.32], abs=1e-6)
    for command in (("edge", "--line=x=0:0.3"), ("continue", "--set=through={x: 0.1, px: 0, y: 0.1, py: 0}")):
        assert mentions(cli(command[0], case("four-dimensions"), command[1], status=2).stderr, "codimension --until")


def test_a_net_flux_leaves_orbits_undecided(cli):
    options = case("net-flux"), "--eps=0.5", "--set=map.parameters.c=1e-7"
    for row in cli.json("scan", *options, "--line=z=0.3:0.7:2"):
        assert (row["kind"], row["regular"]) == ("undecided", False)
        assert has_number(row["reason"], 1e-7, rel=0.1)


def test_an_accelerator_mode_is_an_island():
    found = scan(load_system(case("accelerator"), continued="K"), {"x": [1.85, 2.5]}, eps=6.5)
    assert found["kind"].tolist() == ["island", "chaotic"]
    assert found["period"][0] == 1


def test_an_unstable_periodic_point_is_periodic():
    found = scan(load_system("chirikov"), {"z": [0.0]}, {"x": 0.5}, eps=1.0)
    assert (found["kind"][0], found["period"][0]) == ("periodic", 1)
    assert found["lyapunov"][0] == pytest.approx(np.log((3 + 5**0.5) / 2))  # The Jacobian has the trace 3.


def test_a_slow_orbit_is_lengthened():
    equations = {"p'": "p - 1e-3*x", "x'": "x + 1e-3*p'"}
    found = scan(load_system({"variables": ["x", "p"], "equations": equations}), {"x": [1.0]})
    assert found["kind"].tolist() == ["torus"]
    assert abs(found["omega"][0, 0] - np.arcsin(5e-4) / np.pi) < 10 ** -found["digits"][0] < 1e-8


def test_an_orbit_that_was_dropped_has_not_lasted(cli):
    equations = {"x'": "x + sqrt(z)", "z'": "z - 1"}
    spec = write(yaml.safe_dump({"map": {"variables": ["x", "z"], "equations": equations}}))
    _, counts = cli("scan", spec, "--line=z=9.5:9.5:1", "--until=x < -1").stdout.splitlines()
    assert counts.split()[-5:] == ["0", "1", ">11", ">11", ">11"]


def test_an_orbit_that_is_far_away_can_still_cross():
    saddle = load_system({"variables": ["x", "p"], "equations": {"x'": "1.01*x", "p'": "p/1.01"}})
    assert scan(saddle, {"x": [1.0]}, until="x > 1e12")["time"] == [np.ceil(np.log(1e12) / np.log(1.01))]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"eps": np.nan}, "eps"),
        ({"until": "sqrt(z - 2) > 1"}, "no value"),
        ({"length": np.inf}, "length"),
        ({"tolerance": 1.0}, "tolerance"),
        ({"lines": {"z": range(10**10)}}, "10,000,000,000"),
        ({"lines": {"z": range(10**30)}}, "points"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(InputError, match=cause):
        scan(load_system("chirikov"), **{"lines": {"z": [0.3]}} | arguments)


def test_a_range_in_matlabs_order_is_pointed_out(cli):
    assert "0:1:11" in cli("scan", case("chirikov"), "--line=z=0:0.1:1").stderr


def test_a_plane_with_one_point_on_an_axis_is_drawn(cli):
    cli("scan", case("chirikov"), "--line=x=0.1:0.1:1", "--line=z=0:1:20", "--eps=0.1", "-o", "scan.png")
    coloured = np.ptp(matplotlib.image.imread("scan.png")[..., :3], axis=-1) > 0.2
    assert np.array_split(coloured, 2, 1)[1].mean() > 0.3


def test_a_symplectic_map_with_resonant_mean_speeds_has_an_island():
    equations = {"u'": "u + 0.3*sin(x) + c", "v'": "v + 0.2*sin(y) + c", "x'": "x + u'", "y'": "y + v'"}
    block = {"variables": ["x", "y", "u", "v"], "angles": ["x", "y"], "period": "2*pi", "equations": equations}
    system = load_system(block | {"definitions": {"c": "0.02*sin(x + y)"}})
    found = scan(system, {"u": [2.29]}, {"x": 3.0, "v": 1.7})
    assert found["kind"].tolist() == ["island"]
    assert found["omega"][0] @ [2, 1] == pytest.approx(1, abs=1e-9)


def test_an_island_of_period_one_rotates_about_the_axis():
    """In a frame that turns once a period, this flow is steady, with an island about x = 0.71 and the axis near 0."""
    hamiltonian = "0.8*(x^2 + p^2)/2 + 0.1*(x^2 + p^2)^2 - 0.004*(x*cos(t) - p*sin(t))"
    system = load_system({"flow": {"variables": ["x", "p"], "time": {"t": "2*pi"}, "hamiltonian": hamiltonian}})
    found = scan(system, {"x": [0.2, 0.75, 1.2]})
    assert found["kind"].tolist() == ["torus", "island", "torus"]
    assert (found["rotation"][1], found["period"][1]) == (-1, 1)
    assert found["rotation"][[0, 2]] == pytest.approx([-0.816, -1.376], abs=0.02)  # 0.8 + 0.4x² without forcing


def test_a_torus_round_several_periodic_orbits_is_no_island():
    """An independent orbit of Duffing's oscillator, round both wells, makes −1.148531 turns in each period."""
    flow = {"variables": ["x", "p"], "time": {"t": "2*pi"}, "equations": {"x'": "p", "p'": "x - x^3 + 0.02*cos(t)"}}
    found = scan(load_system({"flow": flow}), {"x": [1.83924051, 1.86329114]})
    assert found["kind"].tolist() == ["torus", "torus"]
    assert found["rotation"] == pytest.approx([-1.100258, -1.148531], abs=2e-6)


def test_an_orbit_that_converges_to_a_saddle_is_not_chaotic():
    """Hill's vortex is integrable, and its axis runs into a saddle."""
    equations = {"x'": "x*z - 2*y", "y'": "y*z + 2*x", "z'": "1 - z^2 - 2*(x^2 + y^2)"}
    rows = scan(load_system({"flow": {"variables": ["x", "y", "z"], "equations": equations}}), {"z": [0.0, 0.5, 1.0]})
    assert list(rows["kind"]) == ["undecided", "undecided", "periodic"]
    assert "saddle" in rows["reason"][0]


@pytest.mark.parametrize("strength", [0.1, -0.1])
def test_the_floor_of_the_gyre_is_not_chaotic(strength):
    """The line y = 0 is invariant, and its orbits converge to the corners or to a saddle that the forcing moves."""
    gyre = load_system(ROOT / "configs/gyre.yaml", parameters={"A": strength})
    rows = scan(gyre, {"x": np.linspace(0.1, 1.9, 12), "y": [0.0]}, eps=0.25)
    assert set(rows["kind"]) == {"undecided"}
    assert all("saddle" in reason for reason in rows["reason"])


def test_a_random_scan_with_no_box_says_that_it_fills_no_volume(cli):
    assert mentions(cli("scan", case("chirikov"), "--random", 4, "--summary").stderr, "--within")
