"""Fields as applied users have them: known only in a box, known only on a grid, and slow."""

import logging
import time

import numpy as np
import pytest
from scipy.interpolate import RectBivariateSpline

from tests.support import GAMMA, TAU, chirikov_map, numbers_in
from vptori_cli import (
    InputError,
    TimeLimitError,
    cantorus,
    continue_torus,
    define_system,
    edge,
    field_lines,
    manifolds,
    open_run,
    periodic_chain,
    periodic_orbit,
    run_system,
    scan,
    torus_through,
    trajectory,
)
from vptori_cli.core.monitor import CURRENT_MONITOR


def henon(points, parameters):
    turned = (points[0] + 1j * (points[1] - points[0] ** 2)) * np.exp(1j * np.arccos(0.24))
    return turned.real, turned.imag


def only_in(box, function):
    """Make a function fail the test if it is called outside a box, or with a point that is not finite."""

    def guarded(points, parameters):
        for row, (low, high) in zip(points, box, strict=False):
            assert ((low <= row) & (row <= high)).all(), (row.min(), row.max())
        return function(points, parameters)

    return guarded


def boxed_henon(reach):
    bounds = (-reach, reach)
    return define_system(only_in([bounds, bounds], henon), ["q", "p"], domain={"q": bounds, "p": bounds})


def test_an_orbit_that_leaves_the_domain_has_escaped():
    rows = scan(boxed_henon(0.5), {"q": [0.2, 0.49, 0.7]}, base={"p": 0.2})
    assert rows["escaped"].tolist() == [False, True, True]


def test_a_domain_leaves_a_torus_inside_it_unchanged():
    assert torus_through(boxed_henon(0.45), {"q": 0.3, "p": 0}).omega == pytest.approx([0.208508186322], abs=1e-8)


@pytest.mark.parametrize(
    ("q", "cause"), [(0.6, "q is outside the system's domain"), (0.49, "leaves the system's domain")]
)
def test_a_torus_must_lie_in_the_domain(q, cause):
    with pytest.raises(InputError, match=cause):
        torus_through(boxed_henon(0.5), {"q": q, "p": 0.2})


@pytest.mark.slow
def test_the_last_barrier_in_a_domain_reaches_its_boundary():
    found = edge(boxed_henon(0.3), {"q": (0.05, 0.5)}, base={"p": 0})
    assert 0.29 < abs(found.torus(np.linspace(0, 1, 1000))).max() <= 0.3
    assert found.point["q"] < found.beyond["q"]


def test_derivatives_on_the_boundary_use_only_points_inside():
    points = np.array([[0.5, -0.5, 0.4999, 0.1], [0.5, 0.2, -0.5, 0.1]])
    cos, sin = 0.24, (1 - 0.24**2) ** 0.5
    q = points[0]
    exact = np.array([[cos + 2 * q * sin, -sin + 0 * q], [sin - 2 * q * cos, cos + 0 * q]])
    assert boxed_henon(0.5).jacobian(points, {"eps": 0.0}) == pytest.approx(exact, abs=1e-9)


def test_an_angle_is_reduced_into_its_domain():
    def kicked(points, parameters):
        return chirikov_map(*points, **parameters)

    boxed = define_system(only_in([(-0.5, 0.5)], kicked), ["x", "z"], ["x"], domain={"x": (-0.5, 0.5)})
    points = np.array([[3.3, -0.9, 0.5], [0.6, 0.1, 0.2]])
    assert boxed(points, {"eps": 0.4}) == pytest.approx(np.array(kicked(points, {"eps": 0.4})), abs=1e-14)
    assert [torus.eps for torus in continue_torus(boxed, GAMMA, stop=0.4)][-1] == 0.4


@pytest.mark.parametrize(
    ("domain", "cause"),
    [
        ([0, 1], ["domain", "map"]),
        ({"Z": (0, 1)}, ["'Z'", "'z'"]),
        ({"z": 1}, ["z", "pair"]),
        ({"z": "01"}, ["z", "pair"]),
        ({"z": (1, 0)}, ["z", "lower"]),
        ({"z": (0, np.nan)}, ["z", "lower"]),
        ({"x": (0, 0.5)}, ["x", "period"]),
    ],
)
def test_a_mistaken_domain_is_named(domain, cause):
    with pytest.raises(InputError, match=".*".join(cause)):
        define_system(henon, ["x", "z"], ["x"], domain=domain)


def rising_field(points, parameters):
    """Its lines rise as Z = 0.2 R² φ, and it is known only near them."""
    x, y, z = points.T
    squares = x * x + y * y
    assert ((abs(z) <= 1) & (squares > 0.5) & (squares < 2)).all()
    return np.column_stack([-y / squares, x / squares, np.full_like(z, 0.2)])


def test_without_a_domain_the_probes_stay_near_the_orbits():
    rows = scan(field_lines(rising_field), {"R": [1.0, 1.1]}, until="Z > 0.5")
    assert rows["time"] == pytest.approx([2.5, 2.5 / 1.21], rel=1e-5)


def test_a_field_is_not_called_beyond_its_radii_even_by_round_off():
    def field(points, parameters):
        radii = np.hypot(points[:, 0], points[:, 1])
        assert ((radii >= 0.9) & (radii <= 1.1)).all()
        return rising_field(points, parameters)

    system = field_lines(field, domain={"R": (0.9, 1.1)})
    phi = np.linspace(0, TAU, 200)
    assert np.isfinite(system([np.resize([0.9, 1.1], 200), 0 * phi, phi], {"eps": 0.0})).all()


def gyre_velocity(x, y, t, damping=0.0):
    """A forced gyre, whose stream function is −0.1 sin(πy) (sin(πx) + h cos(πx) sin(2πt/10))."""
    h = 0.02 * np.pi * (x * x - 2 * x) * np.sin(TAU * t / 10)
    slope = 0.02 * np.pi * (2 * x - 2) * np.sin(TAU * t / 10)
    sin, cos = np.sin(np.pi * x), np.cos(np.pi * x)
    u = -0.1 * np.pi * np.cos(np.pi * y) * (sin + h * cos) - damping * (x - 0.5)
    return np.array([u, 0.1 * np.sin(np.pi * y) * (np.pi * cos + slope * cos - np.pi * h * sin)])


def gridded_gyre(degree, damping=0.0):
    grid = np.linspace(-0.1, 1.1, 64)
    x, y = np.meshgrid(grid, grid, indexing="ij")
    steady = gyre_velocity(x, y, 0, damping)
    forced = gyre_velocity(x, y, 2.5, damping) - steady
    splines = [
        [RectBivariateSpline(grid, grid, a, kx=degree, ky=degree) for a in pair]
        for pair in zip(steady, forced, strict=True)
    ]

    def velocity(points, parameters):
        x, y, t = points
        return [first.ev(x, y) + np.sin(TAU * t / 10) * second.ev(x, y) for first, second in splines]

    return define_system(velocity, ["x", "y"], kind="flow", time={"t": 10})


GYRE_POINT = {"x": 0.5, "y": 0.3}
GYRE_OMEGA = 1.3820123065  # Quintic splines of the velocity and of the stream function agree on this value.


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "accuracy"), [(1, 3e-3), (5, 1e-9)])
def test_gridded_data_gives_its_best_torus_and_its_true_residual(degree, accuracy, caplog):
    system = gridded_gyre(degree)
    with caplog.at_level(logging.WARNING):
        torus = torus_through(system, GYRE_POINT)
    assert torus.omega[0] == pytest.approx(GYRE_OMEGA, abs=accuracy)
    points, tangents = torus.jet(np.random.default_rng(0).random((2, 2000)))
    errors = system(points, torus.parameters) - np.einsum("ijk,j->ik", tangents, torus.omega)
    # The unit of x and of y is 0.5, which is about the size of the torus.
    residual = np.sqrt((errors**2).sum(0).mean()) / 0.5
    assert numbers_in(caplog.messages[-1])[0] == pytest.approx(residual, rel=0.3, abs=0)


@pytest.mark.slow
def test_a_tolerance_that_gridded_data_cannot_meet_is_replaced_by_one_that_works():
    with pytest.raises(InputError) as refusal:
        torus_through(gridded_gyre(3), GYRE_POINT, tolerance=1e-11)
    advised = numbers_in(str(refusal.value))[-1]
    assert torus_through(gridded_gyre(3), GYRE_POINT, tolerance=advised).omega[0] == pytest.approx(GYRE_OMEGA, abs=1e-6)


def test_dissipation_is_not_excused_as_an_error_of_interpolation():
    with pytest.raises(InputError, match="not volume-preserving"):
        torus_through(gridded_gyre(3, damping=1e-3), GYRE_POINT)


@pytest.mark.slow
def test_a_periodic_orbit_of_gridded_data_is_found_and_recognized():
    system = gridded_gyre(3)
    x, y, _ = periodic_orbit(system, {"x": 0.5, "y": 0.5}).points[:, 0]
    with pytest.raises(InputError, match="periodic, of period 1"):
        torus_through(system, {"x": x, "y": y})


@pytest.mark.parametrize(
    ("point", "period"), [({"x": 0.0, "z": 0.0}, 1), ({"x": 0.5, "z": 0.0}, 1), ({"x": 0.0, "z": 0.5}, 2)]
)
def test_a_periodic_point_of_a_map_is_recognized(point, period):
    system = define_system(lambda points, parameters: chirikov_map(*points, **parameters), ["x", "z"], ["x"])
    with pytest.raises(InputError, match=f"periodic, of period {period}"):
        torus_through(system, point, eps=0.5)


def slow_map(points, parameters):
    time.sleep(0.002)
    return chirikov_map(*points, **parameters)


SLOW = define_system(slow_map, ["x", "z"], ["x"], compile=False)


@pytest.mark.parametrize(
    "call",
    [
        lambda **limit: torus_through(SLOW, {"x": 0, "z": 0.6}, eps=0.3, **limit),
        lambda **limit: scan(SLOW, {"z": [0.6]}, eps=0.3, **limit),
        lambda **limit: edge(SLOW, {"z": (0.3, 0.5)}, eps=0.3, **limit),
        lambda **limit: list(continue_torus(SLOW, GAMMA, **limit)),
        lambda **limit: periodic_orbit(SLOW, {"x": 0.1, "z": 0.4}, period=25, eps=0.9, **limit),
        lambda **limit: periodic_chain(SLOW, "2/5", eps=0.9, **limit),
        lambda **limit: cantorus(SLOW, GAMMA, eps=1.2, **limit),
        lambda **limit: manifolds(SLOW, periodic_orbit(SLOW, {"x": 0.5, "z": 0}, eps=1.5), **limit),
    ],
)
def test_a_call_ends_at_its_time_limit(call):
    with pytest.raises(TimeLimitError):
        call(max_seconds=0.05)
    with pytest.raises(InputError, match="max_seconds"):
        call(max_seconds="soon")
    assert SLOW([0.25, 0.5], {"eps": 0.0}).tolist() == [0.75, 0.5]  # The limit does not outlive the call.


def test_a_run_that_reaches_its_time_limit_can_be_resumed():
    def kicked(points, parameters):
        if parameters["eps"] == 0.3 and CURRENT_MONITOR.get():
            CURRENT_MONITOR.get().began -= 1000  # This call seems to take very long.
        return chirikov_map(*points, **parameters)

    system = define_system(kicked, ["x", "z"], ["x"])
    with pytest.raises(TimeLimitError):
        run_system(system, GAMMA, "run.h5", stop=0.5, include=[0.3], max_seconds=900)
    assert 0 < open_run("run.h5").entries[-1].eps < 0.3
    assert run_system(system, GAMMA, "run.h5", stop=0.5, include=[0.3]).status == "complete"


@pytest.mark.parametrize("progress", [True, False])
def test_a_long_call_shows_its_progress(progress, monkeypatch, capsys):
    monkeypatch.setattr("vptori_cli.core.monitor.SECONDS_PER_LINE", 0.02)
    with pytest.raises(TimeLimitError):
        scan(SLOW, {"z": [0.6]}, eps=0.3, max_seconds=0.3, progress=progress)
    printed = capsys.readouterr()
    assert (printed.out, printed.err.startswith("scan, ")) == ("", progress)


def test_a_run_in_a_narrow_domain_starts_and_ends_at_its_boundary():
    system = define_system(
        lambda points, values: chirikov_map(*points, **values), ["x", "z"], ["x"], domain={"z": (0.58, 0.66)}
    )
    run = run_system(system, GAMMA, "run.h5")
    assert run.status == "undefined"
    z = run.torus()(np.linspace(0, 1, 1000))[1]
    assert z.min() == pytest.approx(0.58, abs=1e-3)


def test_a_scan_recognizes_the_centre_of_a_forced_flow():
    def rotation(points, _):
        x, y, _ = points
        speed = TAU * 0.15 * (1 + x * x + y * y)
        return -speed * y, speed * (x - 1e-14)

    rows = scan(define_system(rotation, ["x", "y"], kind="flow", time={"t": 1}, compile=False), {"x": [0, 0.2345]})
    assert rows["kind"].tolist() == ["periodic", "torus"]


@pytest.mark.slow
def test_the_knots_of_a_stream_function_are_not_taken_for_a_net_flux():
    x = 1.2 * np.sin(np.linspace(-1, 1, 40) * np.pi / 2)[:, None]
    y = np.linspace(-1, 1, 33)
    steady = RectBivariateSpline(x, y, np.cos(x) * np.cos(1.3 * y) + 0.1 * x * y, kx=4, ky=4)
    wave = RectBivariateSpline(x, y, np.sin(x + 0.4 * y), kx=4, ky=4)

    def velocity(points, parameters):
        x, y, t = points
        size = parameters["eps"] * np.cos(TAU * t / 3)
        return steady.ev(x, y, dy=1) + size * wave.ev(x, y, dy=1), -steady.ev(x, y, dx=1) - size * wave.ev(x, y, dx=1)

    system = define_system(velocity, ["x", "y"], kind="flow", time={"t": 3}, parameters={"eps": 0.05})
    run = run_system(system, {"x": 0.55, "y": 0}, "run.h5", stop=0.07, tolerance=1e-8)
    assert run.status == "not-smooth"
    advised = numbers_in(run.header.termination.advice)[-1]
    assert run_system(system, {"x": 0.55, "y": 0}, "again.h5", stop=0.07, tolerance=advised).status == "complete"


def test_scales_are_measured_once_until_the_function_changes():
    calls = []
    rate = [1.0]

    def rotation(points, _):
        calls.append(1)
        return rate[0] * points[1], -rate[0] * points[0]

    def follow(system):
        calls.clear()
        return trajectory(system, {"x": 1, "p": 0}, 2).tolist(), len(calls)

    system = define_system(rotation, ["x", "p"], kind="flow", compile=False)
    (first, many), (second, few) = follow(system), follow(system)
    assert first == second
    assert few < many / 5
    rate[0] = 50.0
    assert follow(system)[0] == follow(define_system(rotation, ["x", "p"], kind="flow", compile=False))[0]
