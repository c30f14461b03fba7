import numpy as np
import pytest

from tests.support import CIRCLE, GAMMA, ROOT, SPEC, mentions, reference, write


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
    assert mentions(cli("residue", ROOT / "configs" / "henon.yaml", status=2).stderr, "rotational")


def test_no_reversor(cli):
    assert mentions(cli("residue", ROOT / "configs" / "abc.yaml", status=2).stderr, "abc reversor")


def residues(cli, fraction):
    """Greene's criterion for a circle near a separatrix, where round-off spoils the residues of long orbits."""
    result = cli.json("residue", write(CIRCLE.replace("0, (1)", fraction)), "--max-period", 120_000)
    for orbit in result["orbits"]:
        assert orbit["spoiled"] == (orbit["eps_threshold"] is None)
    return result, [orbit["period"] for orbit in result["orbits"] if not orbit["spoiled"]]


@pytest.mark.slow
def test_spoiled_orbits_are_left_out_of_the_estimate(cli):
    result, sound = residues(cli, "0, 20, (1)")
    assert 701 <= max(sound) < 4804
    assert 0.276 < result["eps_cr"] < 0.285  # the parameterization method verifies the circle at 0.276
    assert "round-off" in result["warning"]


@pytest.mark.parametrize("fraction", ["0, 50, (1)", "0, 500, (1)"])
def test_round_off_is_not_taken_for_breakup(cli, fraction):
    result, sound = residues(cli, fraction)
    assert set(sound) <= {50, 51}
    assert (result["eps_cr"], result["lower"], result["upper"]) == (None, None, None)
    assert "round-off" in result["reason"]


def test_an_estimate_needs_two_sound_orbits(cli):
    """The round-off at period 1020 is near the limit of 0.25, so its reported size decides what is expected."""
    result, sound = residues(cli, "0, (10)")
    first, second, *_ = result["orbits"]
    assert first["eps_threshold"] == pytest.approx(0.4643, abs=1e-4)
    assert 0.01 < second["residue_error"] < 2.5
    if second["residue_error"] <= 0.25:
        assert sound == [101, 1020]
        assert 0.448 < result["eps_cr"] < second["eps_threshold"]  # the circle is verified at 0.448
        assert "round-off" in result["warning"]
    else:
        assert (sound, result["eps_cr"]) == ([101], None)
        assert "round-off" in result["reason"]
