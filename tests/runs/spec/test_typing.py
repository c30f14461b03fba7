"""What people type is read as they meant it, or refused with the cause. It is never misread."""

import math
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import SPEC, case, mentions, naming, write
from vptori_cli import InputError, load_system
from vptori_cli.runs.spec.document import Document
from vptori_cli.runs.spec.numbers import check_separated, number
from vptori_cli.runs.spec.problem import read_spec, resolve
from vptori_cli.runs.spec.ranges import read_axes, read_box
from vptori_cli.systems.formula.expression import parse

DECIMALS = st.integers(-9999, 9999).map(lambda value: f"{value / 100}")


def problem(text, *settings):
    return resolve(read_spec(write(text), settings))


@given(DECIMALS, st.sampled_from("dD"), st.integers(-9, 9))
def test_fortrans_exponents(digits, letter, power):
    assert number(f"{digits}{letter}{power}") == float(f"{digits}e{power}")


def test_a_fortran_exponent_beside_a_parameter_d():
    block = {"variables": ["x", "z"], "parameters": {"d": 3}, "equations": {"x'": "x + 5.0d-1*z", "z'": "z"}}
    with pytest.raises(InputError, match=naming("5.0d-1 ambiguous")):
        load_system(block)


@given(st.lists(DECIMALS, min_size=2, max_size=5))
def test_numbers_without_commas_are_refused(values):
    with pytest.raises(InputError, match=naming("commas")):
        check_separated(" ".join(values))


def test_lists():
    with pytest.raises(InputError, match=naming("epsilon.include commas")):
        problem(SPEC + "epsilon: {include: [-1.5 -1.0 -0.5]}")
    assert problem(SPEC + "epsilon: {include: [1 - 0.5, 2 pi]}").schedule.include == (0.5, math.tau)
    assert problem(SPEC + "epsilon: {include: {from: 0.1, to: 0.4, count: 4}}").schedule.include == (0.1, 0.2, 0.3, 0.4)


@pytest.mark.parametrize(
    ("text", "value"),
    [("sin^2(c)", math.sin(2) ** 2), ("np.pi", math.pi), (r"2\pi", math.tau), ("c.*c", 4), ("acot(c)", math.atan(0.5))],
)
def test_other_languages_spellings(text, value):
    assert parse(text).number({"c": 2}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "advice"),
    [("(x + z') % 1", "% angles"), ("Pi*x", "Pi pi"), ("Sin[x]", "[ sin(x)"), ("sign(x)", "sign tanh")],
)
def test_advice_on_spelling(text, advice):
    with pytest.raises(InputError, match=naming(advice)):
        load_system({"variables": ["x", "z"], "equations": {"x'": text, "z'": "z"}})


def test_odd_yaml():
    assert problem(SPEC + "# a\u2028# b\ngrid: {n_max: 64}\n").n_max == 64
    with pytest.raises(InputError, match=naming("spec.yaml:8 YAML")):
        problem(SPEC + "\u2028\u2028\u2028grid: [1\n")
    merged = Document.read(write("a: &a {x: 1}\nb: &b {x: 2, y: 2}\nc: {<<: [*a, *b], z: 3}\n")).data["c"]
    assert merged == {"x": "1", "y": "2", "z": "3"}
    with pytest.raises(InputError, match=naming("--set UTF-8")):
        problem(SPEC, "map.parameters.\udce9=1")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("z", "--line NAME=FROM:TO:COUNT"),
        ("y=0:1:5", "--line y eps x z"),
        ("z=0:1:2.5", "--line COUNT 2.5"),
        ("z=0:1:1e9", "1,000,000,000 1,000,000"),
        ("z=0,5:1:5", "--line 0,5 decimal"),
    ],
)
def test_a_bad_line(cli, line, cause):
    assert mentions(cli("scan", case("chirikov"), "--line", line, status=2).stderr, cause)


@given(DECIMALS, DECIMALS, st.integers(2, 50))
def test_a_line_has_its_ends(first, last, count):
    (axis,) = read_axes([f"z={first}:{last}:{count}"], load_system("chirikov").definition)
    assert (axis.values[0], axis.values[-1], len(axis.values)) == (float(first), float(last), count)


@given(st.text("z=:01.-e/π, ", max_size=14))
def test_any_range_is_finite_or_refused(text):
    values = []
    with suppress(InputError):
        values += read_axes(["z=" + text], load_system("chirikov").definition)[0].values
    with suppress(InputError):
        values += read_box([text], 1)[0]
    assert all(map(math.isfinite, values))


KEYS = ["flow.time", "flow.hamiltonian", "flow.density", "flow.unknowns", "flow.unknowns.E", "flow.unknowns.E.guess"]
KEYS += ["flow.unknowns.E.equation", "flow.time.t", "through", "through.X", "omega.shearless", "epsilon.width"]
LEAVES = st.none() | st.sampled_from(["t", "E", "0", "-1", "1e-3", "E = t", "=", "y'", "true", "1/0", ""])
NAMES = st.sampled_from(["t", "E", "X", "y", "equation", "guess", "2"])


@given(
    st.sampled_from(KEYS),
    st.recursive(LEAVES, lambda v: st.lists(v, max_size=2) | st.dictionaries(NAMES, v), max_leaves=4),
)
def test_any_value_under_a_key_is_taken_or_refused_with_its_place(key, value):
    try:
        outcome = "X" in resolve(read_spec(case("spin-orbit")).with_value(key, value, "--set")).definition.variables
    except InputError as error:
        outcome = str(error).startswith(("--set", str(case("spin-orbit"))))
    assert outcome
