"""The modules of the engine one by one, against closed forms, dense linear algebra and higher precision."""

import math
from fractions import Fraction

import numpy as np
import pytest
from mpmath import mp
from scipy.linalg import expm
from scipy.optimize import minimize

from tests.support import TAU, chirikov_map
from vptori_cli import load_system
from vptori_cli.periodic.distorted_chain import flux_between
from vptori_cli.periodic.minimizing import minimizing_orbit
from vptori_cli.periodic.newton_equations import damped_changes, remaining_errors
from vptori_cli.periodic.ordering import Rotation, gap_chords, gap_lengths, is_ordered
from vptori_cli.periodic.pinned import pin_at_largest_gap, solve_pinned
from vptori_cli.periodic.refinement import interpolated_cycle, next_convergent_orbit
from vptori_cli.periodic.return_map import Cycle, ReturnMap
from vptori_cli.periodic.roots import closes, least_period
from vptori_cli.periodic.schur import periodic_eig
from vptori_cli.periodic.search import Circles, find_ordered_orbit
from vptori_cli.periodic.sections import Section
from vptori_cli.periodic.shooting import shoot
from vptori_cli.periodic.stability import multipliers_of, residue_of, stability_of

WINDING = np.array([1.0, 0.0])


def standard(eps):
    return ReturnMap(load_system("chirikov"), {"eps": eps})


def rigid(turns, period, phase=0.1):
    x = (phase + np.arange(period) * turns / period + 0.5) % 1 - 0.5
    return Cycle(np.array([x, np.full(period, turns / period)]), np.ones(period))


def residue_by_hand(x, eps):
    product = np.eye(2)
    for slope in -eps * np.cos(TAU * x):
        product = [[1 + slope, 1], [slope, 1]] @ product
    return (2 - np.trace(product)) / 4


def least_action(turns, period, eps):
    """The angles of the minimizing orbit, by SciPy's minimizer."""

    def action(x):
        z = np.diff(x, prepend=x[-1] - turns)
        return (z**2 / 2 + eps * np.cos(TAU * x) / TAU**2).sum(), z - np.roll(z, -1) - eps * np.sin(TAU * x) / TAU

    return minimize(action, 0.13 + np.arange(period) * turns / period, jac=True, tol=1e-13).x


def test_the_return_map_of_a_forced_flow_is_its_matrix_exponential():
    block = {"variables": ["x", "p"], "time": {"t": 1}, "equations": {"x'": "0.3*x + p", "p'": "-2*x - 0.3*p"}}
    system = load_system({"flow": block})
    return_map = ReturnMap(system, {"eps": 0.0} | system.definition.added, 1 / 32)
    linearization = return_map.linearize(return_map.cycle_through(np.array([[0.2], [0.5], [0.0]])))
    matrix = expm(np.array([[0.3, 1], [-2, -0.3]]))
    assert linearization.jacobians[..., 0] == pytest.approx(matrix, abs=1e-13)
    assert linearization.errors[:, 0] == pytest.approx((matrix - np.eye(2)) @ [0.2, 0.5], abs=1e-13)


@pytest.mark.parametrize("damping", [0.0, 0.3, np.geomspace(1e-6, 10, 6).reshape(2, 3)], ids=range(3))
def test_a_damped_step_is_the_least_squares_solution(damping):
    linearization = standard(0.9).linearize(rigid(1, 3))
    matrix = np.roll(np.eye(6), 2, 1)
    for i in range(3):
        matrix[2 * i : 2 * i + 2, 2 * i : 2 * i + 2] -= linearization.jacobians[..., i]
    errors = linearization.errors.T.ravel()
    expected = np.linalg.lstsq(np.hstack([matrix, np.diag((damping * np.ones((2, 3))).T.ravel())]), errors)[0][:6]
    changes = damped_changes(linearization, damping)
    assert changes.T.ravel() == pytest.approx(expected, abs=1e-10)
    assert remaining_errors(linearization, changes).T.ravel() == pytest.approx(errors - matrix @ expected, abs=1e-10)


def test_shooting_finds_an_orbit_with_its_least_period():
    root = shoot(standard(0.9), Cycle(np.tile([[0.02, 0.47], [0.52, 0.49]], 2), np.ones(4)))
    assert np.cos(TAU * root.cycle.points) == pytest.approx(np.array([[1, -1], [-1, -1]]))
    assert root.is_isolated
    assert root.error < 1e-13


def test_a_family_is_a_root_but_a_weak_force_breaks_it():
    assert not closes(standard(0), rigid(0, 1), 0).is_isolated
    assert closes(standard(1e-30), rigid(0, 1), 0) is None
    assert least_period(standard(0), rigid(2, 6), 1e-9) == 3


@pytest.mark.parametrize(("size", "count"), [(1, 3), (3, 1), (3, 40), (4, 7), (6, 60)])
def test_the_periodic_qr_method_agrees_with_200_digits(size, count):
    matrices = np.random.default_rng(count).normal(size=(count, size, size))
    values, vectors = periodic_eig(matrices)
    with mp.workdps(200):
        product = mp.eye(size)
        for matrix in matrices:
            product = mp.matrix(matrix.tolist()) * product
        exact_values, exact_vectors = mp.eig(product)
    exact_values = np.array(exact_values, complex)
    exact_vectors = np.array(exact_vectors.tolist(), complex)
    assert abs(values) == pytest.approx(np.sort(abs(exact_values))[::-1], rel=1e-9, abs=0)
    for value, vector in zip(values, vectors.T, strict=True):
        index = abs(exact_values / value - 1).argmin()
        assert value == pytest.approx(exact_values[index], rel=1e-9, abs=0)
        largest = abs(vector).argmax()
        assert vector / vector[largest] == pytest.approx(
            exact_vectors[:, index] / exact_vectors[largest, index], abs=1e-9
        )


def test_a_multiplier_may_overflow_beside_one_on_the_unit_circle():
    values, _ = periodic_eig(np.tile(np.diag([1e-10, -1, 1e10]), (41, 1, 1)))
    assert values.tolist() == [math.inf, pytest.approx(-1), 0]
    assert stability_of(values, -math.inf, math.inf) == "partially hyperbolic"


@pytest.mark.parametrize(
    ("trace", "name"), [(0.6, "elliptic"), (3, "hyperbolic"), (-7, "hyperbolic"), (2, "parabolic")]
)
def test_the_stability_on_a_surface(trace, name):
    matrix = np.array([[trace, -1.0], [1, 0]])
    residue = residue_of(matrix[..., None])
    values, vectors = multipliers_of(matrix[..., None], residue)
    assert residue == pytest.approx((2 - trace) / 4)
    assert matrix @ vectors == pytest.approx(vectors * values)
    assert abs(vectors).max(0).all()
    assert stability_of(values, residue, 1e-15) == name


def test_an_exchange_of_two_points_destroys_the_order():
    rotation = Rotation(3, 8, WINDING)
    cycle = rigid(3, 8)
    assert gap_lengths(standard(0), cycle, rotation, gap_chords(standard(0), cycle, rotation)) == pytest.approx(1 / 8)
    assert is_ordered(standard(0), cycle, rotation)
    assert not is_ordered(standard(0), Cycle(cycle.points[:, [3, 1, 2, 0, 4, 5, 6, 7]], cycle.durations), rotation)


def test_a_pinned_orbit_has_the_jump_and_the_slope_of_its_iterates():
    guess = pin_at_largest_gap(standard(0.9), rigid(2, 5), Rotation(2, 5, WINDING))
    before, orbit, after = (solve_pinned(standard(0.9), guess, s) for s in (0.1 - 1e-5, 0.1, 0.1 + 1e-5))
    start = end = orbit.cycle.points[:, 0]
    for _ in range(5):
        end = chirikov_map(*end, 0.9)
    assert end - start == pytest.approx([2, orbit.jump], abs=1e-13)
    assert orbit.slope == pytest.approx((after.jump - before.jump) / (2e-5 * orbit.lines.length), rel=1e-6)


def test_the_minimizing_orbits_of_successive_convergents_minimize_the_action():
    return_map = standard(1.1)
    first = minimizing_orbit(return_map, rigid(3, 5), Rotation(3, 5, WINDING))
    second = next_convergent_orbit(return_map, first, Rotation(5, 8, WINDING))
    third = find_ordered_orbit(return_map, Circles(Section(np.zeros(2)), angle_row=0), Fraction(8, 13))
    for orbit in (first, second, third):
        x = least_action(orbit.rotation.turns, orbit.rotation.period, 1.1)
        assert np.sort(orbit.pinned.cycle.points[0] % 1) == pytest.approx(np.sort(x % 1), abs=1e-6)
        assert orbit.residue == pytest.approx(residue_by_hand(x, 1.1), rel=1e-5)


def test_the_interpolation_of_a_rigid_rotation_is_rigid():
    cycle = interpolated_cycle(standard(0), rigid(3, 5), Rotation(3, 5, WINDING), Rotation(5, 8, WINDING), order=3)
    assert np.diff(cycle.points[0]) % 1 == pytest.approx(5 / 8)


def test_the_flux_between_the_fixed_points_is_their_difference_in_action():
    flux, error = flux_between(standard(0.7), rigid(0, 1, 0.5), rigid(0, 1, 0.0))
    assert abs(flux - 2 * 0.7 / TAU**2) <= error < 1e-12
