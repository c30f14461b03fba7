"""The loop that follows orbits, against closed forms and SciPy."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from tests.support import case, chirikov_map
from vptori_cli import load_system, set_threads
from vptori_cli.orbits.integrate.accumulators import Displacement, Growth
from vptori_cli.orbits.integrate.driver import Orbits, follow
from vptori_cli.orbits.integrate.methods import DividingRungeKutta, RungeKutta, Taylor, fastest_method
from vptori_cli.orbits.integrate.paths import store_paths, store_tangents
from vptori_cli.orbits.integrate.step import Accumulator

METHODS = pytest.mark.parametrize("method", [RungeKutta(), Taylor()], ids=["DOP853", "Taylor"])


def started(system, starts, dt=1.0, eps=0.0, **options):
    starts = np.array(starts, float).reshape(system.n, -1)
    values = system.definition.parameter_values(eps) | system.definition.added
    return Orbits.start(system, system.parameter_columns(values, starts.shape[1]), starts, dt, **options)


def force(text):
    return load_system({"flow": {"variables": ["x", "p"], "equations": {"x'": "p", "p'": text}}})


def kepler_orbits(apocentres, dt):
    x = np.array(apocentres)
    return started(load_system(case("kepler"), continued="energy"), [x, 0 * x, 0 * x, np.sqrt(2 / x - 1)], dt, -0.5)


@METHODS
def test_a_close_encounter_shortens_the_steps_of_that_orbit_alone(method):
    orbits = kepler_orbits([1.0, 1.5, 1.9999], 2 * np.pi / 16)
    first = orbits["point"].copy()
    follow(orbits, 16, method=method)
    assert orbits["point"][:, :2] == pytest.approx(first[:, :2], abs=1e-10)
    assert orbits["point"][:, 2] == pytest.approx(first[:, 2], abs=1e-6)
    assert orbits["attempts"][2] > 3 * orbits["attempts"][0]


@METHODS
def test_an_orbit_depends_on_no_other_orbit_and_on_no_pause(method):
    apocentres = np.linspace(1, 1.99, 21)
    together = kepler_orbits(apocentres, 0.4)
    whole = store_paths(together, 60, method=method)
    set_threads(3)
    alone = kepler_orbits(apocentres[[3, 19]], 0.4)
    pieces = [store_paths(alone, steps, method=method).points for steps in (7, 53)]
    assert np.array_equal(np.concatenate(pieces, 2), whole.points[[3, 19]])


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("-sin(x) - x^3/sqrt(1 + x^2)", lambda x: -np.sin(x) - x**3 / np.sqrt(1 + x**2)),
        ("exp(-x) - cosh(x) - log(3 + x)", lambda x: np.exp(-x) - np.cosh(x) - np.log(3 + x)),
        ("-tanh(x) - atan(x) - (2 + x^2)^0.3", lambda x: -np.tanh(x) - np.arctan(x) - (2 + x**2) ** 0.3),
        ("-x*abs(x) - x*sqrt(x^2)", lambda x: -2 * x * abs(x)),
    ],
)
def test_the_taylor_series_and_its_tangent_vector_agree_with_scipy(text, function):
    def end(x):
        return solve_ivp(lambda _, u: (u[1], function(u[0])), (0, 6), (x, 0.2), "DOP853", rtol=1e-13, atol=1e-14).y[
            :, -1
        ]

    orbit = started(force(text), [0.7, 0.2], 0.5, tangents=np.eye(2, 1)[..., None])
    follow(orbit, 12, method=Taylor())
    assert orbit["point"][:, 0] == pytest.approx(end(0.7), abs=1e-10)
    assert orbit["tangents"][:, 0, 0] == pytest.approx((end(0.70001) - end(0.69999)) / 2e-5, abs=1e-6)


def test_an_orbit_on_which_the_series_overflows_goes_on():
    orbit = started(force("1/(1 + exp(x))"), [690.0, 1.0], 1.0)
    follow(orbit, 100, method=Taylor())
    assert orbit["point"][:, 0] == pytest.approx([790, 1], abs=1e-10)


def test_the_series_is_chosen_only_where_it_exists_and_pays():
    assert fastest_method(force("-x - x^3"), 1) == Taylor()
    assert fastest_method(force("-besselj(1, x)"), 1) == DividingRungeKutta()
    assert fastest_method(load_system(case("gyre")), 1) == DividingRungeKutta()


@METHODS
def test_how_orbits_end(method):
    blows_up = started(force("x^3"), [[2.0, 0.0], [0.0, 0.0]], 0.25)
    paths = store_paths(blows_up, 40, method=method)
    assert blows_up.escaped.tolist() == [True, False]
    assert np.isfinite(paths.points[0, 0]).tolist() == [True] * 4 + [False] * 36  # It is infinite at t = 0.927.
    leaves_domain = started(force("0*x + sqrt(x) - 5"), [1.0, 0.0], 0.25)
    follow(leaves_domain, 40, method=method)
    assert leaves_domain.escaped[0]
    assert leaves_domain["point"][0, 0] == pytest.approx(0, abs=1e-9)
    collides = kepler_orbits([2.0], 0.25)
    follow(collides, 40, method=method)
    assert collides.is_cut_short[0]
    assert collides.time == pytest.approx([np.pi])


def test_a_stored_map_against_plain_iteration():
    orbit = started(load_system("chirikov"), [0.1, 0.7], eps=0.5)
    points, moves = store_paths(orbit, 50, [Displacement()]).of(0)
    plain = [(0.1, 0.7)]
    for _ in range(50):
        plain.append(chirikov_map(*plain[-1], 0.5))
    plain = np.array(plain).T
    assert moves == pytest.approx(np.diff(plain), abs=1e-11)
    assert points == pytest.approx((plain - np.rint(plain) * [[1], [0]])[:, :-1], abs=1e-11)
    assert orbit["displacement"][:, 0] == pytest.approx(plain[:, -1] - plain[:, 0], abs=1e-11)


def test_the_tangent_vector_of_a_saddle_never_overflows():
    unstable = np.array([1.0, 1.0])[:, None, None] / 2**0.5
    orbit = started(force("x"), [0.0, 0.0], 2.0, tangents=unstable)
    follow(orbit, 2000, [Growth()], method=Taylor())
    assert Growth.logarithm(orbit) == pytest.approx([4000], abs=1e-7)
    stored = store_tangents(started(force("x"), [0.0, 0.0], 0.1, tangents=unstable), 5)
    assert stored[0, :, 0, 0] == pytest.approx(np.exp(0.1 * np.arange(6)) / 2**0.5, rel=1e-12)


def test_a_new_diagnostic_needs_only_an_accumulator():
    @dataclass(frozen=True)
    class Sali(Accumulator):
        def update(self, step, new):
            norms = [step.dynamics.program.apply("sqrt", (vector * vector).sum()) for vector in new["tangents"].T]
            return {"tangents": new["tangents"] / np.array(norms)}

    orbits = started(load_system("standard-4d"), np.full(4, 0.25), tangents=np.eye(4, 2)[..., None] + 0.1)
    follow(orbits, 10, [Sali()])
    assert np.linalg.norm(orbits["tangents"], axis=0) == pytest.approx(1)
