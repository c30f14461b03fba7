"""The sweep that solves Newton's equations of a pinned orbit, against the same equations in high precision."""

import mpmath
import numpy as np
import pytest

from vptori_cli.jit.loop import ORDERED_ROWS
from vptori_cli.jit.recurrence import Recurrence
from vptori_cli.periodic.pinned import Line, _sweep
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
    assert np.array_equal(sums([np.ones(count)], [0.0])[0], np.arange(count + 1))
