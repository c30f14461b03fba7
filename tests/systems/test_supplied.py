"""Systems that are Python functions."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from tests.support import GAMMA, GOLDEN_BREAKUP, TAU, chirikov_map, mentions, naming, numbers_in, series, standard_map
from vptori_cli import (
    InputError,
    continue_torus,
    define_system,
    farey,
    fit_epscr,
    load_system,
    run_system,
    torus_through,
    verify,
)


def standard_jacobian(points, parameters):
    (x, y, _), z = points, standard_map(*points, **parameters)[2]
    shared, one = np.cos(TAU * (x - y)), np.ones_like(x)
    kick = np.array([np.cos(TAU * x) + shared, np.cos(TAU * y) - shared]) * -TAU * parameters["eps"]
    last = np.array([*kick, one])
    return np.array([last, 4 * z * last, last]) + np.diag([1, 1, 0])[..., None]


def circle_map(function=lambda points, parameters: chirikov_map(*points, **parameters), **options):
    return define_system(function, ["x", "z"], ["x"], **options)


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("jacobian", [None, standard_jacobian])
def test_the_standard_map_gives_the_built_in_torus(jacobian, compile):
    system = define_system(
        lambda points, values: standard_map(*points, **values),
        ["x", "y", "z"],
        ["x", "y"],
        free=["delta"],
        jacobian=jacobian,
        compile=compile,
    )
    (*_, torus), (*_, built_in) = (
        continue_torus(s, farey("ll"), stop=0.02) for s in (system, load_system("standard-vp"))
    )
    assert torus.parameters["delta"] == pytest.approx(built_in.parameters["delta"], abs=1e-10)


def test_a_run_is_saved_resumed_and_read_without_its_function(cli):
    run_system(circle_map(), GAMMA, "run.h5", stop=0.5, n_max=2048)
    run = run_system(circle_map(), GAMMA, "run.h5", n_max=2048)
    fit = fit_epscr(run)
    assert run.find(0.5)
    assert fit.lower < GOLDEN_BREAKUP < fit.upper
    assert verify(circle_map(), run.torus(run.find(0.5))).rotation_error < 1e-10

    assert cli.json("fit-epscr", "run.h5")[0]["eps_cr"] == fit.eps_cr
    assert cli.json("analyze", "run.h5")["eps"] == fit.last_eps
    cli("export", "run.h5", "-o", "torus.npz")
    cli("plot", "stretch", "run.h5", "-o", "stretch.png", "--dpi", 40)
    for command in (["analyze", "run.h5", "--verify"], ["plot", "section", "run.h5", "-o", "section.png"]):
        assert mentions(cli(*command, status=2).stderr, "Python function")
    assert mentions(cli("bracket", "run.h5", status=3).stdout, "Python system=")
    with pytest.raises(InputError, match=naming("function residual")):
        run_system(
            circle_map(lambda points, values: chirikov_map(*points, values["eps"] / 2)), GAMMA, "run.h5", n_max=4096
        )


def test_an_exception_passes_through():
    mine = ZeroDivisionError("mine")

    def failing(points, parameters):
        if parameters["eps"] > 0.2:
            raise mine
        return chirikov_map(*points, **parameters)

    with pytest.raises(ZeroDivisionError) as caught:
        list(continue_torus(circle_map(failing), GAMMA))
    assert caught.value is mine


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"function": lambda points, _: points.T}, "shape (5, 2)"),
        (
            {
                "function": lambda points, values: (
                    np.array(chirikov_map(*points, **values)) + (np.nan if values["eps"] > 0.1 else 0)
                )
            },
            "NaN",
        ),
        ({"function": lambda points, _: points * np.nan}, "NaN"),
        ({"jacobian": lambda points, _: [[1, 1], [0, 1]]}, "jacobian dx'/dx"),
        ({"function": lambda points, _: (points[0] + points[1], 0.9 * points[1])}, "determinant"),
    ],
)
def test_faults_are_named(options, cause):
    with pytest.raises(InputError, match=naming(cause)):
        list(continue_torus(circle_map(**options), GAMMA, stop=0.3, n_max=1024))


def test_an_interpolant_gets_advice_on_the_tolerance_that_works():
    knots = np.linspace(0, 1, 65)
    force = CubicSpline(knots, np.sin(TAU * (knots % 1)) / TAU, bc_type="periodic")

    def step(points, parameters):
        z = points[1] - parameters["eps"] * force(points[0])
        return points[0] + z, z

    run = run_system(circle_map(step), GAMMA, "run.h5", stop=0.5, n_max=2048)
    assert (run.status, fit_epscr(run).eps_cr) == ("not-smooth", None)
    advised = numbers_in(run.header.termination.advice.rpartition("tolerance")[2])[0]
    assert list(continue_torus(circle_map(step), GAMMA, n_max=2048, tolerance=advised))[-1].eps > max(
        0.9, run.entries[-1].eps
    )


def test_the_circle_through_a_point():
    def henon(points, parameters):
        turned = (points[0] + 1j * (points[1] - points[0] ** 2)) * np.exp(1j * np.arccos(0.24))
        return turned.real, turned.imag

    torus = torus_through(define_system(henon, ["q", "p"]), {"q": 0.3, "p": 0})
    assert torus.omega == pytest.approx([0.208508186322], abs=1e-8)


def ring(count):
    """The places and the elements of a unit circle of wire."""
    cos, sin = np.cos(angles := TAU * np.arange(count) / count), np.sin(angles)
    return np.array([[cos, sin, 0 * cos], [-sin, cos, 0 * cos]]) * np.array([1, TAU / count])[:, None, None]


# A ring of current in the field of a straight wire, and an upright ring further out that spoils the symmetry.
PLACES, ELEMENTS = np.concatenate([ring(128), 5 * ring(16)[:, [0, 2, 1]]], 2)


def field(points, parameters):
    """B_R, B_Z and B_φ by the law of Biot and Savart."""
    r, z, phi = points
    gaps = np.array([r * np.cos(phi), r * np.sin(phi), z])[..., None] - PLACES[:, None]
    squares, currents = (gaps * gaps).sum(0), np.repeat([0.005, parameters["eps"]], [128, 16])
    x, y, up = np.cross(ELEMENTS[:, None], gaps, axis=0) / (squares * np.sqrt(squares)) @ currents
    return x * np.cos(phi) + y * np.sin(phi), up, y * np.cos(phi) - x * np.sin(phi) + 1 / r


def field_lines(points, parameters):
    *poloidal, toroidal = field(points, parameters)
    return points[0] * np.array(poloidal) / toroidal


@pytest.mark.slow
def test_a_flux_surface_of_coils():
    guess = {"R": "1.04 + 0.18*cos(2*pi*theta1)", "Z": "-0.18*sin(2*pi*theta1)"}
    options = {"kind": "flow", "time": {"phi": TAU}, "density": lambda *where: field(*where)[2], "start": guess}
    *_, torus = continue_torus(define_system(field_lines, ["R", "Z"], **options), GAMMA**3, stop=1e-3, tolerance=1e-8)
    start, end = (series(torus, np.array([[0.3], [0.0]]) + turns * torus.omega[:, None])[:, 0] for turns in (0, 3))

    def velocity(phi, point):
        return field_lines(np.r_[point, phi][:, None], {"eps": 1e-3})[:, 0]

    traced = solve_ivp(velocity, (start[2], end[2]), start[:2], "DOP853", rtol=1e-11, atol=1e-11)
    assert traced.y[:, -1] == pytest.approx(end[:2], abs=1e-6)
