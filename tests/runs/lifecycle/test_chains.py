"""The tori of island chains, against plain iteration and SciPy's integrator."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from tests.support import case, chirikov_map, series
from vptori_cli import continue_torus, load_system, open_run, torus_at, torus_through, verify
from vptori_cli.tori.analysis.section import section


def standard(x, p, K, **_):
    p = p + K * np.sin(x)
    return x + p, p


def tubes(x, y, z, eps, d, **_):
    z = z - eps * np.sin(2 * np.pi * x) - eps * np.sin(2 * np.pi * y) / 50
    return x + z, y + d + z**2 / 10 + 0.0618, z


def residual(step, torus):
    theta = np.random.default_rng(0).random((len(torus.omega), 50))
    points = series(torus, theta)
    for _ in range(torus.chain.period):
        points = np.array(step(*points, **torus.parameters))
    return abs(points - series(torus, theta + torus.omega[:, None]) - np.array(torus.chain.shift)[:, None]).max()


@pytest.mark.slow
def test_a_chain_of_two_breaks_where_the_squared_map_does(cli):
    result = cli.json("continue", case("island"))
    assert result["period"] == 2
    assert result["lower"] < 1.1435 < result["upper"] < 1.002 * result["lower"]
    run = open_run(result["output"])
    assert run.torus().chain.shift == (2 * np.pi, 0)
    assert residual(standard, torus_at(run, 1.0)) < 2e-11
    facts = cli.json("analyze", result["output"], "--eps", 1.0, "--verify")
    assert facts["period"] == 2
    assert max(facts["verify"]["rotation_error"], facts["verify"]["residual_max"]) < 1e-10
    x = section(load_system(case("island"), continued="K"), run.torus(0)).on[0]
    assert (abs(x) < 1).mean() == pytest.approx(0.5, abs=0.01)  # the other half is in the other island


@pytest.mark.parametrize(
    ("name", "step", "stop", "period", "shift"),
    [("accelerator", standard, 6.51, 1, [2 * np.pi, 2 * np.pi]), ("tubes", tubes, 0.101, 2, [1, 0, 0])],
)
def test_islands_that_move(shared_run, name, step, stop, period, shift):
    torus = shared_run(name, f"epsilon.stop={stop}").torus()
    assert (torus.eps, torus.chain.period) == (stop, period)
    assert torus.chain.shift == pytest.approx(shift, abs=1e-13)
    assert residual(step, torus) < 2e-11


def test_a_torus_in_python_carries_its_chain():
    system = load_system("chirikov")
    first = torus_through(system, {"x": 0.05, "z": 1}, eps=0.5)
    *_, last = continue_torus(system, first, stop=0.51)
    assert (last.eps, last.chain.period, last.chain.shift) == (0.51, 1, (1, 0))
    assert residual(chirikov_map, last) < 1e-11
    assert verify(system, last).residual_max < 1e-11


def test_a_chain_of_a_forced_flow(shared_run):
    run = shared_run("forced-chain")
    torus, theta = run.torus(), np.array([[0.3], [0.7]])
    assert (run.status, torus.chain.period) == ("complete", 2)

    def velocity(t, point):
        return [point[1], torus.eps * (np.sin(point[0]) + np.sin(point[0] - t))]

    *start, t = series(torus, theta)[:, 0]
    end = solve_ivp(velocity, (t, t + 4 * np.pi), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    assert [*end, t + 4 * np.pi] == pytest.approx(series(torus, theta + torus.omega[:, None])[:, 0], abs=1e-10)
