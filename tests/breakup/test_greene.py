import numpy as np
import pytest

from tests.support import CIRCLE, GAMMA, ROOT, SPEC, case, mentions, reference, write


@pytest.mark.slow
def test_greene_and_the_approach_of_the_orbits(cli):
    result = cli.json("residue", write(SPEC), "--max-period", 8000, "--eps", 0.01)
    assert result["eps_cr"] == pytest.approx(float(reference("breakup")[0]["published_greene"][:-3]), rel=0.015)
    exists, lost = (float(reference("breakup")[0][key]) for key in ("orbit_exists", "orbit_lost"))
    assert 0.95 * exists < result["lower"] < lost
    assert exists < result["upper"] < 1.05 * lost
    assert result["orbits"][-1].keys() >= {"period", "eps_threshold"}
    periods, distances = np.array([(c["period"], c["distance"]) for c in result["comparison"]]).T
    assert periods[-1] == 7739
    assert np.polyfit(np.log(periods), np.log(distances), 1)[0] == pytest.approx(-1.5, abs=0.1)


@pytest.mark.slow
def test_greene_for_the_golden_circle(cli):
    result = cli.json("residue", ROOT / "configs" / "chirikov.yaml", "--max-period", 20_000)
    assert result["lower"] < 0.971635406 < result["upper"] < 0.973
    assert result["omega"] == pytest.approx([GAMMA])


@pytest.mark.parametrize(
    ("name", "eps_cr", "tolerance"),
    [("rough-start", 1.4195, 3e-4), ("pendulum", 0.027589, 2e-5), ("lopsided", 0.498508, 5e-5)],
)
def test_circles_with_no_reversor_or_no_angle_and_flows(cli, name, eps_cr, tolerance):
    """The first two values come from the Birkhoff test, and the third from an independent program."""
    result = cli.json("residue", case(name), "--max-period", 3000)
    assert result["lower"] < result["eps_cr"] < result["upper"]
    assert result["eps_cr"] == pytest.approx(eps_cr, abs=tolerance)


def test_residues_past_breakup(cli):
    result = cli.json("residue", case("chirikov"), "--max-period", 60, "--eps", 1.2)
    row = next(row for row in reference("birkhoff_orbits") if row["rotation"] == "34/55")
    last = result["comparison"][-1]
    assert (result["eps"], last["period"], last["distance"]) == (1.2, 55, None)
    assert last["residue"] == pytest.approx(float(row["residue_minimax"]), rel=1e-8)
    assert last["residue_hyperbolic"] == pytest.approx(float(row["residue_hyperbolic"]), rel=1e-8)


@pytest.mark.slow
def test_the_orbits_approach_a_circle_as_the_square_of_the_period(cli):
    result = cli.json("residue", case("chirikov"), "--max-period", 1000, "--eps", 0.9)
    periods, distances = np.array([(row["period"], row["distance"]) for row in result["comparison"]]).T
    assert periods[0] == 1
    assert np.polyfit(np.log(periods[-5:]), np.log(distances[-5:]), 1)[0] == pytest.approx(-2, abs=0.02)


def test_no_reversor(cli):
    assert mentions(cli("residue", ROOT / "configs" / "abc.yaml", status=2).stderr, "abc reversor")


def near_a_separatrix(cli, fraction, max_period, status=0):
    result = cli.json("residue", write(CIRCLE.replace("0, (1)", fraction)), "--max-period", max_period, status=status)
    assert all(orbit["eps_threshold"] is None for orbit in result["orbits"] if orbit["spoiled"])
    return result


@pytest.mark.parametrize(("fraction", "verified", "upper"), [("0, 20, (1)", 0.276, 0.285), ("0, (10)", 0.448, 0.452)])
def test_a_large_partial_quotient(cli, fraction, verified, upper):
    """The parameterization method verifies each circle at the first value."""
    result = near_a_separatrix(cli, fraction, 11_000)
    assert verified < result["lower"] < result["eps_cr"] < upper


@pytest.mark.slow
def test_orbits_that_round_off_spoils_are_left_out(cli):
    result = near_a_separatrix(cli, "0, 50, (1)", 300_000)
    thresholds = [orbit["eps_threshold"] for orbit in result["orbits"] if orbit["eps_threshold"]]
    assert result["orbits"][-1]["eps_threshold"] is None
    assert thresholds == sorted(thresholds, reverse=True)
    assert result["eps_cr"] == pytest.approx(0.13107, abs=1e-4)


def test_no_estimate_comes_with_a_reason(cli):
    result = near_a_separatrix(cli, "0, 5000, (1)", 4000, status=3)
    assert (result["eps_cr"], result["lower"], result["upper"]) == (None, None, None)
    assert result["reason"]
