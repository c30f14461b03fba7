import numpy as np
import pytest

from tests.support import abc_map, naming
from vptori_cli import InputError, continue_torus, farey, load_system
from vptori_cli.systems.formula.vocabulary import ARITY


def test_every_function_has_the_derivative_that_finite_differences_give():
    terms = [f"{name}(x/3 + {1.5 if name == 'acosh' else 0.2})" for name, count in ARITY.items() if count == 1]
    formula = " + ".join([*terms, "atan2(x, z)", "x^z", "z^-3", "z^2.5", "2^x", "x^0.3", "g(x, z)", "abs(-z)"])
    block = {"variables": ["x", "z"], "definitions": {"g(u, v)": "u/v"}, "equations": {"x'": formula, "z'": "x'*z"}}
    system, points = load_system(block), np.random.default_rng(0).uniform(0.5, 1.5, (2, 300))
    steps = 1e-6 * np.eye(2)[:, :, None]
    slopes = [(system(points + step, {"eps": 0}) - system(points - step, {"eps": 0})) / 2e-6 for step in steps]
    assert system.jacobian(points, {"eps": 0}) == pytest.approx(np.stack(slopes, 1), abs=1e-6)


def test_abc_is_the_papers_map():
    points, parameters = np.random.default_rng(0).random((3, 9)), {"A": 5, "B": 0.2, "C": 0.3, "eps": 0}
    assert load_system("abc")(points, parameters) == pytest.approx(np.array(abc_map(*points, **parameters)))


STANDARD = {"z'": "z - eps*sin(2*pi*x)", "x'": "x + z'", "y'": "y + z'^2 - delta"}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"equations": STANDARD | {"x'": "x + zz"}}, "map.equations.x' zz"),
        ({"equations": STANDARD | {"x'": "x + z"}}, "map.equations determinant x y z"),
        ({"equations": STANDARD | {"z'": "z - eps*sin(x)"}}, "map.equations.z' x periodic"),
        ({"free": [], "parameters": {"delta": 1}}, "map.free 1 0"),
        ({"equations": STANDARD | {"y'": "y + z'^2"}}, "map.free degenerate"),
        ({"equations": STANDARD | {"x'": "x + z'^2 + 2"}}, "map.start z delta"),
        ({"equations": STANDARD | {"z'": "z - eps*(0.1 + sin(2*pi*x))"}}, "map.equations.z' flux"),
        ({"definitions": {"a": "b", "b": "a"}}, "map.definitions.a a b"),
        ({"start": {"z": "theta1"}}, "map.start.z theta"),
        ({"equations": STANDARD | {"x'": "x + z"}}, "map.equations density"),
        ({"period": 6.283185307, "equations": STANDARD | {"z'": "z - eps*sin(x)"}}, "6.283185307 2*pi"),
    ],
)
def test_faults_are_named(change, cause):
    block = {"variables": ["x", "y", "z"], "angles": ["x", "y"], "free": ["delta"], "equations": STANDARD}
    with pytest.raises(InputError, match=naming(cause)):
        next(continue_torus(load_system(block | change), farey("ll")))


def test_a_flow_with_divergence():
    flow = {"variables": ["x", "z"], "angles": ["x"], "equations": {"x'": "z", "z'": "eps*(sin(2*pi*x) - z)"}}
    with pytest.raises(InputError, match=naming("divergence -0.01")):
        next(continue_torus(load_system({"flow": flow}), 2**0.5, stop=0.01))


@pytest.mark.parametrize(
    ("formula", "slope"),
    [
        ("1/(1 + exp(2000 - z))", 0),
        ("sech(1000 + z)", 0),
        ("z^n", 0),
        ("besselj(0, sqrt(z))", -0.25),
        ("cos(sqrt(z))", -0.5),
    ],
)
def test_a_smooth_formula_has_a_derivative_where_its_parts_have_none(formula, slope):
    equations = {"x'": f"x + {formula}", "z'": "z"}
    system = load_system({"variables": ["x", "z"], "parameters": {"n": 0}, "equations": equations})
    assert system.jacobian(np.zeros((2, 1)), {"eps": 0, "n": 0})[0, :, 0] == pytest.approx([1, slope])
