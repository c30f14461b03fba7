"""Scans of given and random starts, their summary and their figures."""

import csv
import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest

from tests.support import CIRCLE, abc_map, mentions, naming, standard_map, write
from vptori_cli import InputError, load_system, scan
from vptori_cli.orbits import scan as engine
from vptori_cli.orbits.birkhoff import survey

BOX = {"z": (0, 1)}
SHORT = {"length": 1000, "max_length": 1000}
# Inside the separatrix of z²/2 − 0.001 cos 2πx, which has the area 8√0.001/π, orbits librate.
PENDULUM = {"variables": ["x", "z"], "angles": ["x"], "equations": {"z'": "z - 0.002*pi*sin(2*pi*x)", "x'": "x + z'"}}


def test_random_starts_fill_the_box_and_the_angles_and_depend_only_on_the_seed():
    def starts(count, seed, **more):
        return scan("chirikov", random=count, within={"z": (0.7, 0.2)}, seed=seed, eps=0, **SHORT, **more)["point"]

    first = starts(400, 3)
    assert 0.2 <= first["z"].min() < 0.22 < 0.68 < first["z"].max() <= 0.7
    assert 0 <= first["x"].min() < 0.03 < 0.97 < first["x"].max() < 1
    assert abs(np.corrcoef(first["x"], first["z"])[0, 1]) < 0.2
    assert np.array_equal(starts(50, 3)["x"], first["x"][:50])
    assert not np.array_equal(starts(50, 4)["x"], first["x"][:50])
    assert set(starts(5, 3, base={"x": 0.25})["x"]) == {0.25}


def test_each_value_of_a_line_gets_the_same_starts():
    rows = scan("chirikov", {"eps": [0.1, 3.0]}, random=30, within=BOX, **SHORT)
    grid = rows.to_xarray()
    assert dict(grid.sizes) == {"eps": 2, "start": 30}
    assert np.array_equal(*grid["z"].values)
    assert [row["parameters"] for row in rows.summary()] == [{"eps": 0.1}, {"eps": 3.0}]
    assert pickle.loads(pickle.dumps(rows)).summary() == rows.summary()


def test_given_points_are_scanned_as_a_line_is():
    zs = np.linspace(0.05, 0.9, 7)
    assert (
        scan("chirikov", points={"x": 0, "z": zs}, eps=0.9).to_dict() == scan("chirikov", {"z": zs}, eps=0.9).to_dict()
    )


def test_a_parameter_of_the_box_differs_between_orbits_and_is_not_summarized():
    rows = scan("standard-vp", random=20, within={"z": (0, 0.3), "delta": (-1, 0)}, eps=0, **SHORT)
    point = rows["point"]
    assert rows["omega"][:, 1] == pytest.approx(2 * point["z"] ** 2 - point["delta"])
    (shares,) = rows.summary()
    assert "delta" not in shares["parameters"]


def test_the_share_of_an_island_is_its_area():
    (shares,) = scan(load_system(PENDULUM), random=1500, within={"z": (-0.1, 0.1)}).summary()
    share, error = shares["fractions"]["island"], shares["errors"]["island"]
    assert error == pytest.approx(math.sqrt(share * (1 - share) / 1500))
    assert share == pytest.approx(8 * math.sqrt(0.001) / math.pi / 0.2, abs=3 * error)
    assert sum(shares["fractions"].values()) == pytest.approx(1)


def kinds_by_hand(step, starts, count=2**14):
    """Chaos by a twin orbit, and tubes by a resonance of the weighted mean speeds."""
    point = np.hstack([starts, starts + 1e-13])
    t = (np.arange(count) + 0.5) / count
    weights = np.exp(-1 / (t * (1 - t)))
    speeds = 0.0
    for weight in weights / weights.sum():
        image = np.array(step(*point))
        speeds += weight * (image - point)
        point = image - np.rint(image) * [[1], [1], [0]]
    gaps = np.subtract(*np.hsplit(point, 2))
    modes = np.array([(a, b) for a in range(16) for b in range(-15, 16) if (a, b) > (0, 0)])
    products = modes @ np.hsplit(speeds[:2], 2)[0]
    is_tube = (abs(products - np.rint(products)) < 1e-6).any(0)
    return np.select([abs(gaps - np.rint(gaps)).max(0) > 1e-6, is_tube], ["chaotic", "island"], "torus")


@pytest.mark.parametrize(
    ("name", "step", "values", "box"),
    [
        ("standard-vp", standard_map, {"eps": 0.015, "delta": -0.4}, (-0.5, 0.5)),
        ("abc", abc_map, {"eps": 0.08, "A": 2.0, "B": 0.16, "C": 0.08}, (0, 1)),
    ],
)
def test_tori_tubes_and_chaos_against_a_separate_classifier(name, step, values, box):
    rows = scan(load_system(name, values), random=300, within={"z": box})
    expected = kinds_by_hand(lambda *point: step(*point, **values), np.array(list(rows["point"].values())))
    (shares,) = rows.summary()
    for kind in ("torus", "island", "chaotic"):
        share, error = shares["fractions"][kind], shares["errors"][kind]
        assert 0.1 < share == pytest.approx(np.mean(expected == kind), abs=2 * error)
    assert np.mean(rows["kind"] == expected) > 0.9  # These short orbits miss weak chaos and thin tubes.


def test_an_interrupted_scan_summarizes_only_its_finished_values(monkeypatch):
    settled = engine._settled
    batches = []

    def interrupted(batch):
        batches.append(batch)
        if len(batches) == 4:
            raise KeyboardInterrupt
        return settled(batch)

    monkeypatch.setattr(survey, "_BATCH", 8)
    monkeypatch.setattr(engine, "_settled", interrupted)
    with pytest.raises(KeyboardInterrupt) as stop:
        scan("chirikov", {"eps": [0.1, 0.2]}, random=16, within=BOX, **SHORT)
    assert len(stop.value.partial["kind"]) == 24
    assert [(row["parameters"], row["orbits"]) for row in stop.value.partial.summary()] == [({"eps": 0.1}, 16)]


def test_the_command_gives_the_summary_in_each_form(cli):
    arguments = "scan", write(CIRCLE), "--random=4e1", "--within=z=0:1", "--line=eps=0.2:2:2", "--seed=5"
    expected = scan("chirikov", ["eps=0.2:2:2"], random=40, within=BOX, seed=5)
    assert cli(*arguments, "--json").stdout == json.dumps(expected.to_dict(), indent=1) + "\n"
    assert cli.json(*arguments, "--summary", "-o", "shares.csv") == expected.summary().to_dict()
    first, _ = csv.DictReader(Path("shares.csv").read_text().splitlines())
    assert float(first["torus_error"]) == expected.summary()[0]["errors"]["torus"]
    assert mentions(cli(*arguments, "--summary", "-o", "shares.svg").stdout, "eps orbits torus chaotic ±")
    assert mentions(Path("shares.svg").read_text(encoding="utf-8"), "rotational islands")


def test_the_plane_of_omega_has_the_tubes_on_its_resonance_lines():
    box = {"z": (-0.5, 0.3), "delta": (-0.5, 0)}
    rows = scan("standard-vp", random=150, within=box, eps=0.01)
    axes = rows.plot_frequencies().axes[0]
    tori, tubes = (each.get_offsets() for each in axes.collections)
    assert np.array_equal(tori, rows["omega"][rows["kind"] == "torus"])
    ends = np.array([(line.get_xy1(), line.get_xy2()) for line in axes.lines])
    along, offsets = ends[:, 1] - ends[:, 0], np.array(tubes)[:, None] - ends[:, 0]
    distances = abs(along[:, 0] * offsets[..., 1] - along[:, 1] * offsets[..., 0]).min(1)
    assert np.mean(distances < 1e-6) > 0.4
    assert len(rows.plot().axes) == 2
    assert rows.summary().plot().axes[0].patches


@pytest.mark.parametrize("lines", [None, {"eps": [1.5, 2.0]}, {"x": [0.3, 0.5]}])
@pytest.mark.parametrize("until", [None, "abs(z) > 1"])
def test_a_sample_has_a_figure(lines, until):
    eps = None if lines and "eps" in lines else 2.0
    figure = scan("chirikov", lines, eps=eps, until=until, random=20, within=BOX, **SHORT).plot()
    assert figure.axes[0].has_data()


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ("", "--line --random"),
        ("--within z=0:1 --line x=0:1:3", "--random --within"),
        ("--random 0", "--random"),
        ("--random 2.5", "--random"),
        ("--random 1e30", "--random 1,000,000"),
        ("--random 600000 --line eps=0:1:2", "1,000,000"),
        ("--random 5 --within 0:1", "--within NAME=FROM:TO"),
        ("--random 5 --within q=0:1", "--within q"),
        ("--random 5 --within z=0:1 --within z=0:2", "--within z"),
        ("--random 5 --within z=0:1 --line z=0:1:2", "--within --line z"),
        ("--random 5 --within eps=0:1 --eps 1", "--eps"),
        ("--random 5 --line x=0:1:2", "--within"),
        ("--random 5 --frequencies", "--frequencies -o"),
        ("--random 5 --frequencies -o plane.png", "frequency"),
    ],
)
def test_bad_options(cli, options, named):
    assert mentions(cli("scan", write(CIRCLE), *options.split(), status=2).stderr, named)


@pytest.mark.parametrize(
    "arguments",
    [
        {"points": {"x": [0, 1], "z": [0, 1, 2]}},
        {"points": {"z": [math.nan]}},
        {"points": {"z": []}},
        {"points": {"z": ["a"]}},
        {"points": [0.1]},
        {"points": {"z": [0.1]}, "random": 3},
        {"within": {"z": 1}, "random": 3},
        {"within": {"z": (0, math.inf)}, "random": 3},
        {"within": 5, "random": 3},
        {"seed": -1, "random": 3},
        {"scheduler": 8786, "random": 3},
    ],
)
def test_bad_arguments(arguments):
    with pytest.raises(InputError, match=naming(next(iter(arguments)))):
        scan("chirikov", **arguments)
