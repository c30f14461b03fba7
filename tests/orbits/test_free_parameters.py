"""A free parameter has the value of the spec's torus, or one that the user gave, and never a silent 0."""

import csv

import numpy as np
import pytest

from tests.support import SPEC, case, has_number, mentions, naming, standard_map, write
from vptori_cli import (
    InputError,
    continue_torus,
    edge,
    farey,
    load_system,
    manifolds,
    open_run,
    periodic_chain,
    periodic_orbit,
    scan,
    torus_through,
)

SHORT = ("--length", 1000)
DELTA = -0.58233  # of the spiral-mean torus at ε = 0.02


def delta_of_torus(eps, **parameters):
    *_, torus = continue_torus(load_system("standard-vp", parameters), farey("ll"), stop=eps, progress=False)
    return torus.parameters["delta"]


def test_no_orbit_crosses_the_torus_of_the_spec(cli):
    options = "--eps", 0.02, "--line", "z=-0.4:-0.39:100", "--until", "z > -0.2", "--length", 100_000
    rows = cli.json("scan", case("spiral"), *options)
    assert [row["time"] for row in rows] == [None] * 100
    assert rows[0]["parameters"]["delta"] == pytest.approx(DELTA, abs=1e-5)


def test_each_point_of_a_scan_over_parameters_has_the_value_of_its_own_torus(cli):
    rows = cli.json("scan", write(SPEC), "--line", "eps=-0.004:0.008:4", "--line", "b=1:2:2", *SHORT)
    assert len(rows) == 8
    for row in rows:
        expected = delta_of_torus(row["point"]["eps"], b=row["point"]["b"])
        assert row["parameters"]["delta"] == pytest.approx(expected, abs=1e-10)


def test_the_values_of_a_long_scan_are_interpolated(cli):
    rows = cli.json("scan", write(SPEC), "--line", "eps=0:0.01:300", *SHORT)
    for row in rows[1], rows[151], rows[298]:
        assert row["parameters"]["delta"] == pytest.approx(delta_of_torus(row["point"]["eps"]), abs=1e-10)


def test_past_breakup_the_last_torus_gives_the_value(cli):
    *_, last = continue_torus(load_system("standard-vp"), farey("ll"), n_max=128, progress=False)
    result = cli("scan", write(SPEC), "--set", "grid.n_max=128", "--eps", 0.04, "--line", "z=0:0.1:2", *SHORT)
    assert has_number(result.stderr, last.eps, rel=0.05) and mentions(result.stderr, "last torus delta")
    assert has_number(result.stdout, last.parameters["delta"], abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [("--set", "map.parameters.delta=0.25"), ("--set", "through={delta: 0.25}"), ("--line", "delta=0.25:1:2")],
)
def test_a_given_value_comes_before_that_of_the_torus(cli, options):
    rows = cli.json("scan", write(SPEC), "--eps", 0.01, "--line", "z=0:0.1:2", *options, *SHORT)
    assert rows[0]["parameters"]["delta"] == 0.25


def test_the_torus_comes_before_a_guess_and_starts_where_the_spec_says(cli):
    options = "--set", "map.start.delta=-0.5", "--set", "through={eps: 0.02}", "--line", "z=0:0.1:2", "-o", "rows.csv"
    assert has_number(cli("scan", write(SPEC), *options, *SHORT).stderr, DELTA, abs=1e-5)
    with open("rows.csv") as file:
        assert float(next(csv.DictReader(file))["delta"]) == pytest.approx(DELTA, abs=1e-5)


def test_a_periodic_orbit_belongs_to_the_map_with_the_value_of_the_torus(cli):
    (orbit,) = cli.json("periodic", case("nontwist"), "--near", "{x: 0, y: 0.95}", "--eps", 0.3)
    assert orbit["parameters"]["a"] == pytest.approx(0.63, abs=0.01) and orbit["parameters"]["b"] == 0.3
    assert orbit["points"][0]["y"] == pytest.approx(1)
    tangle = cli.json("manifolds", case("nontwist"), "--near", "{x: 0, y: 0.95}", "--eps", 0.3)
    assert tangle["parameters"] == orbit["parameters"]


def test_manifolds_take_the_free_parameter_from_their_orbit():
    system = load_system(case("nontwist"), continued="b", shearless=True)
    orbit = periodic_orbit(system, {"x": 0, "y": 0.95, "a": 0.63}, eps=0.3)
    assert manifolds(system, orbit).orbit.parameters["a"] == 0.63


def test_the_edge_and_its_run_have_the_value_of_the_torus(cli):
    found = cli.json("edge", write(SPEC), "--eps", 0.002, "--line", "z=-0.3:-0.29", "-o", "edge.h5")
    delta = delta_of_torus(0.002)
    assert found["parameters"]["delta"] == pytest.approx(delta, abs=1e-10)
    assert open_run("edge.h5").problem.start_parameters()["delta"] == pytest.approx(delta, abs=1e-10)
    points = [np.array(list(found["point"].values()))]
    for _ in range(20_000):
        points.append(standard_map(*points[-1], 0.002, delta))
    assert (np.array(points[-1]) - points[0])[:2] / 20_000 == pytest.approx(found["omega"], abs=1e-4)


@pytest.mark.parametrize(
    "command",
    [
        ("scan", "--line", "z=0:1:2"),
        ("edge", "--line", "z=0:1"),
        ("periodic", "--near", "{z: 0.38}"),
        ("continue", "--set", "through={x1: 0, x2: 0, z: 0.1}"),
    ],
)
def test_without_a_torus_or_a_value_a_command_is_refused(cli, command):
    refusal = cli(command[0], write("map: {name: standard-vp}\n"), *command[1:], status=2)
    assert mentions(refusal.stderr, "map.parameters delta")


@pytest.mark.parametrize(
    "call",
    [
        lambda system: scan(system, {"z": [0.1]}),
        lambda system: edge(system, {"z": (0.1, 0.2)}),
        lambda system: periodic_orbit(system, {"z": 0.1}),
        lambda system: periodic_chain(system, "1/2"),
        lambda system: torus_through(system, {"x": 0, "t": 0, "z": 0.618}, eps=0.001),
    ],
)
def test_without_a_value_a_function_is_refused(call):
    with pytest.raises(InputError, match=naming("free c value")):
        call(load_system("two-wave"))


def test_a_torus_that_cannot_be_found_gives_no_value(cli):
    spec = write("map: {name: standard-vp}\nomega: {value: [1/2, 1/3]}\n")
    assert mentions(cli("scan", spec, "--line", "z=0:1:2", status=2).stderr, "resonant delta parameters")
