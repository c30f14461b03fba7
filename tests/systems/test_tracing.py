"""NumPy functions that are traced and compiled, and those that must not be."""

import ctypes
import functools
import math
import pickle
import random
import types

import numpy as np
import pytest
from numpy import array, zeros
from scipy import special
from scipy.interpolate import CubicSpline

from tests.support import GAMMA, TAU, mentions
from vptori_cli import (
    bracket,
    define_system,
    field_lines,
    load_system,
    open_run,
    periodic_orbit,
    run_system,
    scan,
    torus_through,
    trajectory,
    verify,
)

MODES = np.arange(1, 5)
MATRIX = np.array([[1.0, 0.5], [-0.25, 2.0]])
SPLINE = CubicSpline([0, 1, 2, 3], [0, 1, 0, 1])
RNG = np.random.default_rng(0)


def kicked(points, parameters):
    x, z = points
    z = z - parameters["eps"] * np.sin(2 * np.pi * x) / (2 * np.pi)
    return x + z, z


def assigned(make):
    def function(q, p):
        out = make(q)
        out[1] = q[1] - p["eps"] * np.sin(q[0])
        out[0, :] = q[0] + out[1]
        out *= 2
        return out

    return function


def in_place(q, p):
    x, z = q = q.copy()
    z -= p["eps"] * np.sin(x)
    x += z
    np.cos(q, out=q)
    return q


def masked(q, p):
    x, z = q.copy()
    z[x > 0.5] -= np.sqrt(x[x > 0.5])
    x[(z < 0) & ~(x > 1)] = p["eps"]
    q = np.array([x, z])
    q[:, z > 0.2] *= 3
    return q


def rotation(q, p):
    c, s = math.cos(p["eps"]), math.sin(float(p["eps"]))
    return np.array([[c, -s], [s, c]]) @ np.asarray(q, dtype=float)


def complex_numbers(q, p):
    w = np.empty(q.shape[1], complex)
    w.real, w.imag = q[0], np.amax(q, 0)
    w = np.exp(1j * p["eps"]) * w**3 / (2 + np.conj(w)) + np.sqrt(w) + np.sin(w)
    return w.real + abs(w), np.imag(w) + np.angle(w)


def point_by_point(q, p):
    return np.array([[math.sin(x) + z, z * p["eps"]] for x, z in q.T]).T


class Model:
    def __init__(self):
        self.weights = None
        self.calls = 0

    def force(self, x):
        total = zeros(len(x))
        for k, weight in enumerate(self.weights, 1):
            total += weight * np.sin(k * x)
        return total

    def __call__(self, q, p):
        self.calls += 1
        if self.weights is None:
            self.weights = np.ones(3) / 3
        return array([q[0], self.force(q[0]) * p["eps"]])


TRACEABLE = {
    "unpacking": kicked,
    "stack": lambda q, p: np.stack([q[0] * q[1], q[1] ** 2 / (1 + p["eps"])]),
    "column_stack": lambda q, p: np.column_stack([q.T[:, 1], np.exp(q.T[..., 0])]).T,
    "concatenate": lambda q, p: np.concatenate([q[1:], np.tanh(q[:1])]),
    "constant row": lambda q, p: [1.0, np.full_like(q[0], p["eps"])],
    "empty_like": assigned(np.empty_like),
    "zeros_like": assigned(lambda q: np.zeros_like(q, dtype=float)),
    "zeros": assigned(lambda q: np.zeros((2, q.shape[1]))),
    "empty": assigned(lambda q: np.empty(q.shape, np.float64)),
    "in place": in_place,
    "masks": masked,
    "where": lambda q, p: np.where(q > 0, np.sqrt(q), np.where(q <= -1, p["eps"], -q * q)),
    "select": lambda q, p: np.select([q < 0, q < 1], [-q, q**2], 1.0),
    "clip": lambda q, p: (np.clip(q[0], -0.5, p["eps"]), q[1].clip(min=0) + np.minimum(*q)),
    "remainder": lambda q, p: (q[0] % 0.7 + q[1] // 0.3, np.mod(q[1], -0.7) + np.fmod(q[0], 0.4)),
    "rounding": lambda q, p: q * (np.floor(q) + np.ceil(3 * q) + np.round(q, 1) + np.trunc(2 * q) + np.sign(q)),
    "products": lambda q, p: MATRIX @ q + np.dot(q.T, MATRIX).T + np.einsum("ij,jm,jm->im", MATRIX, q, q),
    "cross": lambda q, p: np.cross(np.c_[q.T, q[0] * q[1]], [1.0, 2.0, p["eps"]]).T[:2],
    "norm": lambda q, p: q / np.linalg.norm(q, axis=0) + np.hypot(*q),
    "solve": lambda q, p: np.linalg.solve(MATRIX + p["eps"] * np.eye(2), q),
    "modes": lambda q, p: (np.sin(MODES[:, None, None] * q) / MODES[:, None, None] ** 2).sum(axis=0),
    "outer": lambda q, p: (np.cos(np.outer(q[0], MODES)) @ (p["eps"] ** MODES), np.mean(q, 0) + np.prod(q, 0)),
    "small arguments": lambda q, p: np.expm1(q) + np.log1p(q * q) + np.sinc(q) + np.logaddexp(q, 1) + np.exp2(q),
    "special": lambda q, p: special.jv(2, q) + special.i0(q) + special.erf(q) + special.ellipk(q / 200),
    "guarded division": lambda q, p: np.divide(1, q, out=np.zeros_like(q), where=q > 0.1),
    "pieces": lambda q, p: np.piecewise(q, [q < 0, q > 1], [np.sin, 2.0, np.square]) * max(p["eps"], 0.1),
    "rotation": rotation,
    "complex": complex_numbers,
    "point by point": point_by_point,
    "object": Model(),
    "partial": functools.partial(lambda q, p, scale: scale * np.arctan2(q, q[::-1]), scale=2),
}


@pytest.mark.parametrize("style", TRACEABLE)
def test_a_traced_function_has_its_own_values_and_derivatives(style, caplog):
    function = TRACEABLE[style]
    system = define_system(function, ["x", "z"])
    assert system.compiled, caplog.text
    assert not caplog.records
    points, parameters = np.random.default_rng(5).uniform(-2, 2, (2, 40)), {"eps": 0.6}

    def values(points):
        with np.errstate(all="ignore"):
            return np.array(np.broadcast_arrays(*function(points.copy(), parameters)))

    assert system.current()(points, parameters) == pytest.approx(values(points), rel=1e-13, abs=1e-13)
    slopes = [(values(points + step) - values(points - step)) / 2e-6 for step in 1e-6 * np.eye(2)[..., None]]
    assert system.jacobian(points, parameters) == pytest.approx(np.stack(slopes, 1), rel=1e-6, abs=1e-6)


def remembering(seen):
    return lambda q, p: seen.append(q.copy()) or q


def tiring():
    calls = 0

    def function(q, p):
        nonlocal calls
        calls += 1
        return q * (1 if calls < 1000 else 2)

    return function


def forgiving(q, p):
    try:
        return q * 2 if q[0, 0] > 1e9 else q
    except Exception:
        return q


def hiding(numbers):
    return lambda q, p: np.where(q > 1e9, next(numbers), q)


def foreign(copy=ctypes.memmove):
    return lambda q, p: q if copy else None


UNTRACEABLE = {
    "branches on the value": lambda q, p: q if p["eps"] < 9 else -q,
    "branches line": forgiving,
    "different points": lambda q, p: np.where(q > 1e9, q.mean(), q),
    "another point": lambda q, p: q[:, ::-1],
    "every point alike": lambda q, p: q + 1e-30 * np.arange(q.shape[1]),
    "counts the points": lambda q, p: q if len(np.sin(q[0][q[0] < 1e9])) == q.shape[1] else -q,
    "nan_to_num": lambda q, p: np.nan_to_num(np.sqrt(1e9 - q)),
    "other values": lambda q, p: q / q.shape[1],
    "random numbers": lambda q, p: q + (RNG.random() < 1e-9),
    "random": lambda q, p: q + (np.random.rand() < 1e-9),  # noqa: NPY002
    "uses random": lambda q, p: q + (random.random() < 1e-9),
    "state `seen`": remembering([]),
    "state `calls`": tiring(),
    "each call": hiding(iter(range(10**6))),
    "interpolant": lambda q, p: SPLINE(q),
    "interp": lambda q, p: np.interp(q, [0, 1], [0, 2]),
    "gamma": lambda q, p: special.gamma(q),
    "float32": lambda q, p: q.astype(np.float32).astype(float),
    "compiled code": foreign(),
    "operations": lambda q, p: np.sin(np.arange(5000.0)[:, None, None] * q).sum(0),
}


@pytest.mark.parametrize("cause", UNTRACEABLE)
def test_any_other_function_is_called_and_one_line_says_why(cause, caplog):
    function = UNTRACEABLE[cause]
    system = define_system(function, ["x", "z"])
    points = np.array([[0.1, 0.2], [0.3, 0.4]])
    assert not system.current().compiled
    assert system(points, {"eps": 0.5}).tolist() == function(points, {"eps": 0.5}).tolist()
    (line,) = caplog.messages
    assert mentions(line, cause)


def test_tracing_leaves_nothing_behind_and_can_be_turned_off(caplog):
    seen = []
    define_system(remembering(seen), ["x", "z"])
    define_system(rotation, ["x", "z"])
    assert seen == []
    assert type(np) is type(math) is types.ModuleType
    assert "float" not in globals()
    caplog.clear()
    assert not define_system(kicked, ["x", "z"], compile=False).compiled
    assert not caplog.records


def test_a_change_is_noticed_even_far_from_the_samples(caplog):
    model = types.SimpleNamespace(far=1.0, force=np.sin)
    system = define_system(lambda q, p: (q[0] + np.where(q[1] > 1e6, model.far, model.force(q[1])), q[1]), ["x", "z"])

    def step(z):
        return trajectory(system, {"x": 0, "z": z}, 1, eps=0)[0, 1]

    assert step(2e6) == 1
    model.far = 2.0
    assert system([0, 2e6], {"eps": 0})[0] == step(2e6) == 2
    assert system.compiled
    model.force = SPLINE
    assert [step(1.5), step(1.5)] == pytest.approx([0.5, 0.5])
    assert (system.compiled, len(caplog.records)) == (False, 1)


def test_a_torus_is_verified_against_the_function_as_it_is_now():
    factor = [1.0]
    system = define_system(lambda q, p: kicked(q, {"eps": factor[0] * p["eps"]}), ["x", "z"], ["x"])
    torus = torus_through(system, {"x": 0, "z": 0.6}, eps=0.1)
    assert verify(system, torus).residual_max < 1e-10
    factor[0] = 2.0
    assert verify(system, torus).residual_max > 1e-3


def test_a_map_that_reduces_its_angle_is_lifted():
    def reduced(points, parameters):
        x, z = kicked(points, parameters)
        return (x + 0.5) % 1 - 0.5, z

    rows, expected = (
        scan(system, {"z": [0.1, 0.62, 1.62]}, eps=0.5)
        for system in (define_system(reduced, ["x", "z"], ["x"]), load_system("chirikov"))
    )
    assert list(rows["kind"]) == list(expected["kind"])
    assert np.array(rows["omega"]) == pytest.approx(np.array(expected["omega"]), abs=1e-10)


def test_a_run_resumes_whether_or_not_its_function_is_compiled():
    run_system(define_system(kicked, ["x", "z"], ["x"], compile=False), GAMMA, "run.h5", stop=0.3, n_max=1024)
    system = pickle.loads(pickle.dumps(define_system(kicked, ["x", "z"], ["x"])))
    assert run_system(system, GAMMA, "run.h5", n_max=1024).find(0.3)
    found = bracket(open_run("run.h5"), 0.01, system=system)
    assert system.compiled
    assert found.exists < 0.971635 < found.lost


def test_a_traced_field_has_its_exact_rotational_transform():
    shear = [0.2]

    def tokamak(points, parameters):
        x, y, z = points.T
        r = np.linalg.norm(points[:, :2], axis=1)
        return np.column_stack([-shear[0] * z * x - y, -shear[0] * z * y + x, shear[0] * (r - 3) * r]) / r[:, None] ** 2

    system = field_lines(tokamak, domain={"R": (2, 4)})
    for shear[0] in (0.1, 0.05):
        assert periodic_orbit(system, {"R": 3.01, "Z": 0}).local_rotation == pytest.approx(3 * shear[0], abs=1e-11)
        assert system.compiled
    assert system.density(np.array([2.5, 0.1, TAU / 7]), {"eps": 0}) == pytest.approx(1 / 2.5)
