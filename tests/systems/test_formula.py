import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import naming
from vptori_cli import InputError
from vptori_cli.systems.define import define
from vptori_cli.systems.formula.expression import parse


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2^3^2", 512),
        ("-2**2", -4),
        ("2^-1", 0.5),
        ("(√5 − 1)/2", (5**0.5 - 1) / 2),
        ("2πx", 6 * math.pi),
        ("sin(2 π x/12)", 1),
        ("x² + x⁻¹", 9 + 1 / 3),
        ("γ·λ + δ₁", 17),
        ("E + I + S + N + lambda", 9),
        ("ln(exp(2)) × sec(0)", 2),
        ("1e-3 + .5", 0.501),
        ("arctan2(1, 1)", math.pi / 4),
    ],
)
def test_as_people_type_them(text, value):
    names = {"x": 3, "gamma": 2, "lambda": 5, "delta1": 7, "E": 1, "I": 1, "S": 1, "N": 1}
    assert parse(text).number(names) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("9^9^9", "overflows"),
        ("x + 1e999", "overflows"),
        ("(" * 500 + "1" + ")" * 500, "nested 50"),
        ("-" * 500 + "1", "nested 50"),
        ("1+" * 3000 + "1", "4000"),
        ("__import__('os').system('true')", "__import__ unexpected"),
        ("open(x)", "x pi"),
        ("x.real", "'.'"),
        ("1/2π", "a/(b*c) (a/b)*c"),
        ("0,5", "decimal"),
        ("1 024", "'024'"),
        ("x mod 1", "mod angles"),
        ("sqrt(-1)", "undefined"),
        ("x/0", "zero"),
        ("sin x", "sin parentheses"),
        ("", "empty"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=naming(cause)):
        parse(text).number()


def combine(parts):
    binary = st.tuples(parts, st.sampled_from("+-*"), parts).map(" ".join)
    return binary | parts.map("({})".format) | parts.map("-{}".format) | parts.map("cos({})".format)


@given(st.recursive(st.sampled_from(["x", "2.5", "3", "x**2"]), combine, max_leaves=12))
def test_agrees_with_python(text):
    assert parse(text).number({"x": 0.7}) == pytest.approx(eval(text, {"x": 0.7, "cos": math.cos}))


@given(st.text("x1.e+-*/^(), 'π²√", max_size=25) | st.text(max_size=12))
def test_any_text_is_a_number_or_an_input_error(text):
    try:
        outcome = math.isfinite(parse(text).number({"x": 2.0}))
    except InputError as error:
        outcome = bool(str(error))
    assert outcome


def test_helpers_that_double_at_each_level_are_refused():
    helpers = {"f0(u)": "u*u"} | {f"f{i}(u)": f"f{i - 1}(f{i - 1}(u))" for i in range(1, 60)}
    with pytest.raises(InputError, match=naming("4000")):
        define(variables=["x", "z"], definitions=helpers, equations={"x'": "f59(x)", "z'": "z"})
