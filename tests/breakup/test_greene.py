import numpy as np
import pytest

from tests.support import CIRCLE, GAMMA, ROOT, SPEC, reference, write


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


def test_greene_for_the_golden_circle(cli):
    result = cli.json("residue", ROOT / "configs" / "chirikov.yaml", "--max-period", 20_000)
    assert result["lower"] < 0.971635406 < result["upper"] < 0.973
    assert result["omega"] == pytest.approx([GAMMA])


def test_a_circle_that_does_not_wind_is_refused_for_that(cli):
    assert "rotational tori only" in cli("residue", ROOT / "configs" / "henon.yaml", status=2).stderr


def test_no_reversor(cli):
    assert "no known reversor" in cli("residue", ROOT / "configs" / "abc.yaml", status=2).stderr


@pytest.mark.parametrize(
    ("fraction", "verified", "allowed"),
    [
        ("0, 20, (1)", 0.276, "number"),
        ("0, (10)", 0.448, "either"),
        ("0, 50, (1)", 0.087, "either"),
        ("0, 500, (1)", 0.001, "none"),
    ],
)
def test_round_off_is_not_taken_for_breakup(cli, fraction, verified, allowed):
    result = cli.json("residue", write(CIRCLE.replace("0, (1)", fraction)), "--max-period", 120_000)
    if result["eps_cr"] is None:
        assert allowed != "number"
        assert "round-off" in result["reason"]
    else:
        assert allowed != "none"
        assert result["eps_cr"] > verified
        assert "round-off" in result["warning"]
