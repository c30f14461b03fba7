import csv

import matplotlib.image
import numpy as np
import pytest
import yaml

from tests.support import case, chirikov_map, write
from vptori_cli.orbits import survey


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
    assert "both give" in cli("scan", case("chirikov"), "--line", "eps=0:1:3", "--eps", 0.5, status=2).stderr


def test_long_orbits_are_stored_one_at_a_time(cli, monkeypatch):
    sizes, orbits = [], survey.follow
    monkeypatch.setattr(survey, "_STORED", 4000)
    monkeypatch.setattr(survey, "follow", lambda *given: sizes.append(given[2].shape[1]) or orbits(*given))
    assert len(cli.json("scan", case("through-henon"), "--line", "q=0.1:0.3:9", "--length", 4000)) == 9
    assert sizes == [1] * 9


def test_a_chaotic_orbit_has_no_more_digits_than_its_length_gives(cli):
    spec = write("map: {variables: [x, y], equations: {y': y - eps*sin(x), x': x + y'}}\n")
    rows = cli.json("scan", spec, "--line", "x=2.9:3.0:5", "--eps", 1.2, "--length", 10_000)
    assert max(row["digits"] for row in rows if not row["regular"]) <= 4
