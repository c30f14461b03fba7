"""The sweep that solves Newton's equations of a pinned orbit, against the same equations in high precision."""

import mpmath
import numpy as np
import pytest

from vptori_cli import load_system
from vptori_cli.jit.loop import ORDERED_ROWS
from vptori_cli.jit.recurrence import Recurrence
from vptori_cli.periodic.pinned import Line, _sweep
from vptori_cli.periodic.precise import has_precise_mismatches, precise_mismatches
from vptori_cli.periodic.return_map import Linearization


def by_shooting(jacobians, errors, line, first, last):
    """Superposition loses as many digits as the orbit grows, so it is done with 400 of them."""
    with mpmath.workdps(400):
        normal, direction = mpmath.matrix(line.normal.tolist()), mpmath.matrix(line.direction.tolist())
        particular, homogeneous = [normal * first], [direction]
        for jacobian, error in zip(jacobians.transpose(2, 0, 1).tolist(), errors.T.tolist(), strict=True):
            particular.append(mpmath.matrix(jacobian) * particular[-1] + mpmath.matrix(error))
            homogeneous.append(mpmath.matrix(jacobian) * homogeneous[-1])
        shear = mpmath.fdot(normal, homogeneous[-1])
        height = (last - mpmath.fdot(normal, particular[-1])) / shear
        solution = [[float(x) for x in u + v * height] for u, v in zip(particular, homogeneous, strict=True)]
        return np.array(solution).T, float(mpmath.sign(shear))


@pytest.mark.parametrize("kick", [-0.3, 0.01, 3.0])
@pytest.mark.parametrize("sense", [1, -1])
def test_the_sweep_is_accurate_however_unstable_the_orbit(kick, sense):
    random = np.random.default_rng(1)
    slopes = kick * random.random(300)
    jacobians = np.array([[1 + slopes, np.ones(300)], [slopes, np.ones(300)]])
    errors = random.normal(size=(2, 300))
    line = Line(np.zeros(2), sense * np.array([-0.6, 0.8]), np.array([0.8, 0.6]))
    changes, first, last, shear = _sweep(Linearization(jacobians, errors, errors, errors, jacobians), line, 0.5)
    for index, (scale, start, end) in enumerate([(1, 0.5, 0.5), (0, 1, 0), (0, 0, 1)]):
        solution, sign = by_shooting(jacobians, scale * errors, line, start, end)
        assert [first[index], last[index]] == pytest.approx(line.direction @ solution[:, [0, -1]], rel=1e-9, abs=0)
        assert np.sign(shear) == sign
        if scale:
            assert changes == pytest.approx(solution[:, :-1], abs=1e-10 * abs(solution).max())


def test_a_recurrence_carries_its_state_across_chunks():
    count = 10 * ORDERED_ROWS + 3
    sums = Recurrence(lambda program, inputs, state: state + inputs, input_count=1, state_count=1)
    assert np.array_equal(sums([np.ones(count)], [0.0])[:, 0], np.arange(count + 1))


@pytest.mark.parametrize("period", [1, "2*pi"])
def test_precise_mismatches_against_high_precision(period):
    turn = "2*pi*" if period == 1 else ""
    force = f"eps*sin({turn}x)/(2 + cos({turn}x)) + sqrt(1 + x*x)"
    equations = {"z'": f"z - {force}", "x'": "x + z'"}
    system = load_system({"map": {"variables": ["x", "z"], "angles": ["x"], "period": period, "equations": equations}})
    length = system.periods[0]

    def image(x, z):
        angle = 2 * mpmath.pi * x if period == 1 else x
        z = z - 0.7 * mpmath.sin(angle) / (2 + mpmath.cos(angle)) + mpmath.sqrt(1 + x * x)
        return x + z - length * mpmath.nint((x + z) / length), z

    with mpmath.workdps(40):
        starts = np.random.default_rng(2).uniform(-0.5, 0.5, (20, 2)) * length
        images = np.array([image(*map(mpmath.mpf, start)) for start in starts])
        # Each start is followed by its rounded image, so its mismatch is that rounding error.
        points = np.stack([starts, images.astype(float)], 1).reshape(-1, 2).T
        expected = (images - images.astype(float)).astype(float).T
    found = precise_mismatches(system, system.parameter_vector({"eps": 0.7}), points)
    assert found[:, ::2] == pytest.approx(expected, abs=1e-20)
    assert abs(expected).max() > 1e-17


def test_other_functions_have_no_precise_mismatches():
    equations = {"z'": "z - eps*exp(sin(2*pi*x))", "x'": "x + z'"}
    assert not has_precise_mismatches(load_system({"map": {"variables": ["x", "z"], "equations": equations}}))
    assert has_precise_mismatches(load_system("chirikov"))
