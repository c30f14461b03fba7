"""A torus that breaks and then returns is reported at its first loss."""

from pathlib import Path

import numpy as np
import pytest

from tests.support import GAMMA, GOLDEN_BREAKUP, write
from vptori_cli import bracket, continue_torus, farey, load_system, run_system
from vptori_cli.breakup.residue.approximants import approximants_of
from vptori_cli.runs.spec.problem import read_spec, resolve

# Each strength of the kick exceeds that of the golden circle's breakup only briefly before it does so for good.
NARROW = "eps + 0.025*exp(-((eps - 0.958)/0.005)**2)"
SHALLOW = "eps + 0.016*exp(-((eps - 0.957)/0.003)**2)"
EARLY = "eps + 0.9*exp(-((eps - 0.13)/0.001)**2)"
REVERSED = "eps - 2*exp(-((eps - 0.7)/0.004)**2)"
# With this second harmonic, the golden circle is broken for strengths from 0.4716 to about 0.7, and from 1.63 on.
HARMONIC = "+ 0.34*sin(4*pi*x)/(4*pi)"


def kicked(strength, more=""):
    equations = {"z'": f"z - ({strength})*sin(2*pi*x)/(2*pi) {more}", "x'": "x + z'"}
    return {"variables": ["x", "z"], "angles": ["x"], "equations": equations}


def first_reaching(strength, critical, end=1.0):
    eps = np.linspace(0, end, 1_000_001)
    return eps[np.argmax(abs(eval(strength, {"exp": np.exp, "tanh": np.tanh, "eps": eps})) > critical)]


@pytest.mark.parametrize("strength", [NARROW, SHALLOW, EARLY, REVERSED])
@pytest.mark.parametrize("method", ["residues", pytest.param("birkhoff", marks=pytest.mark.slow)])
def test_a_bracket_finds_a_narrow_window(strength, method):
    found = bracket(run_system(load_system(kicked(strength)), GAMMA, "run.h5", n_max=1024), 1e-3, method=method)
    assert found.exists < first_reaching(strength, GOLDEN_BREAKUP) + 1e-6 < found.lost < 1.001 * found.exists


@pytest.mark.slow
def test_a_bracket_from_the_first_torus_finds_it_too():
    run = run_system(load_system(kicked(EARLY)), GAMMA, "run.h5", stop=0.0)
    found = bracket(run, 1e-3)
    assert found.exists < first_reaching(EARLY, GOLDEN_BREAKUP) < found.lost < 1.001 * found.exists


def test_the_continuation_stops_before_a_window_that_a_parameter_makes():
    system = load_system(kicked("k") | {"parameters": {"k": EARLY}})
    run = run_system(system, GAMMA, "run.h5", stop=0.5, n_max=512)
    assert run.status == "grid-limit"
    assert 0.129 < run.entries[-1].eps < first_reaching(EARLY, GOLDEN_BREAKUP)


def test_the_continuation_passes_a_bump_that_does_not_break_the_circle():
    *_, torus = continue_torus(load_system(kicked(EARLY.replace("0.9", "0.3"))), GAMMA, stop=0.5)
    assert torus.eps == 0.5


@pytest.mark.slow
def test_a_window_that_the_system_crosses_quickly():
    strength = "eps + 0.2*(1 + tanh((eps - 0.44)/0.002))"
    found = bracket(run_system(load_system(kicked(strength, HARMONIC)), GAMMA, "run.h5", n_max=1024), 1e-3)
    assert found.exists < first_reaching(strength, 0.4716) < found.lost


@pytest.mark.slow
def test_a_window_of_a_2_torus(cli):
    factor = "1 + 0.12*exp(-((eps - 0.0245)/0.0004)**2)"
    block = {"name": "standard-vp", "parameters": dict.fromkeys("abc", factor)}
    first_loss = first_reaching(f"eps*({factor})", 0.02577, end=0.03)
    found = bracket(run_system(load_system({"map": block}), farey("ll"), "run.h5", n_max=256), 1e-2)
    assert found.exists < first_loss * 1.001
    assert first_loss < found.lost < 0.0248
    result = cli.json("residue", write(str({"map": block, "omega": {"farey": "ll"}})), "--max-period", 30_000)
    assert result["eps_cr"] == pytest.approx(first_loss, rel=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "eps_cr"), [(kicked("eps", HARMONIC), 0.4716), (kicked(NARROW), first_reaching(NARROW, GOLDEN_BREAKUP))]
)
def test_the_thresholds_are_those_of_the_first_loss(cli, system, eps_cr):
    """Fourier tori and the Birkhoff test put the first value between 0.4713 and 0.4718."""
    result = cli.json("residue", write(str({"map": system, "omega": {"value": GAMMA}})), "--max-period", 20_000)
    assert result["lower"] < eps_cr < result["upper"]
    assert result["eps_cr"] == pytest.approx(eps_cr, abs=2e-4)
    assert result["orbits"][0]["eps_threshold"] is None  # This orbit stays stable until the circle has returned.


@pytest.mark.slow
def test_a_window_between_two_steps_of_a_system_that_changes_evenly(cli):
    """The circle is broken from 1.1195 to about 1.129, and again from 1.247. Fourier tori stall before the window."""
    system = kicked("eps", "+ 0.0468*eps*sin(6*pi*x)/(2*pi)")
    spec = write(str({"map": system, "omega": {"value": GAMMA}}))
    result = cli.json("residue", spec, "--max-period", 80_000)
    assert 1.1188 < result["lower"] < 1.11945 < result["upper"] < 1.121

    # These orbits are too short to decide the test in the window, which is no reason to report the second loss.
    orbits = approximants_of(resolve(read_spec(Path(spec))), 2000)
    estimate = orbits.estimate(list(orbits.thresholds(1.0)), 1.0)
    assert estimate.eps_cr is None
    assert "grow slowly near 1.12" in estimate.reason
