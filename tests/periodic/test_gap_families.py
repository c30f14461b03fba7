"""The whole flux through a cantorus that has several families of gaps."""

import pytest

from tests.support import GAMMA, GOLDEN_BREAKUP, case, mentions
from vptori_cli import cantorus, load_system

# The golden cantorus of Chirikov's map at ε = 1.2.
FLUX, GAP, EXPONENT = 1.850319e-4, 0.2048705, 0.235762
SILVER = 2**0.5 - 1


def harmonics(*terms):
    """The twist map whose force is the sum of a sin(2πkx + phase)/(2πk) over the terms (k, a, phase)."""
    force = " + ".join(f"{a}*sin({k}*2*pi*x + {phase})/({k}*2*pi)" for k, a, phase in terms)
    equations = {"z'": f"z - eps*({force})", "x'": "x + z'"}
    return load_system({"map": {"variables": ["x", "z"], "angles": ["x"], "equations": equations}})


def test_two_equal_families(cli):
    result = cli.json("cantorus", case("two-families"), "--eps", 1.2)
    assert (result["kind"], result["reason"]) == ("cantorus", None)
    assert [result["flux"], result["largest_gap"]] == pytest.approx([FLUX / 2, GAP / 2], rel=1e-6)
    assert result["lyapunov"] == pytest.approx(EXPONENT, rel=1e-5)
    assert result["families"] == [pytest.approx({"flux": FLUX / 4, "share": 0.5, "largest_gap": GAP / 2}, rel=1e-6)] * 2


@pytest.mark.slow
def test_the_text_gives_each_share(cli):
    assert mentions(cli("cantorus", case("two-families"), "--eps", 1.2).stdout, "family 50%")


@pytest.mark.slow
def test_three_equal_families():
    remnant = cantorus(harmonics((3, 1, 0)), GAMMA / 3, 1.2)
    assert [family.flux for family in remnant.families] == pytest.approx([FLUX / 9] * 3, rel=1e-6)
    assert remnant.flux == pytest.approx(FLUX / 3, rel=1e-6)
    assert abs(remnant.largest_gap - GAP / 3) < remnant.largest_gap_error < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "omega", "eps", "fluxes"),
    [
        ([(1, 0.01, 0), (2, 1, 0)], GAMMA / 2, 1.2, [6.33999e-5, 3.18479e-5]),
        ([(1, 0.1, 0), (2, 1, 0)], GAMMA, 1.2, [6.6279e-4, 1.02406e-6]),
        ([(1, 0.2, 0), (2, 1, 0)], SILVER, 3, [0.0161807, 0.0026756]),
        ([(1, 0.133, 3.12), (3, 1, 0)], SILVER, 1.65, [1.16961e-3, 3.6001e-4, 1.39089e-4]),
        ([(1, 0.2, 3.91), (2, 1, 0)], SILVER, 2.98, [0.020736]),  # Two points cross their barriers together.
        ([(1, 0.377, 2.32), (3, 1, 0)], GAMMA / 2, 3.14, [0.036347882]),
    ],
)
def test_unequal_families(terms, omega, eps, fluxes):
    """The fluxes are from the string method, applied to the explicit action of an orbit of period about 100."""
    remnant = cantorus(harmonics(*terms), omega, eps)
    assert [family.flux for family in remnant.families] == pytest.approx(fluxes, rel=1e-5)
    assert remnant.flux == pytest.approx(sum(fluxes), rel=1e-5)


@pytest.mark.slow
def test_a_shallow_well_has_its_own_turnstile():
    remnant = cantorus(harmonics((1, 0.359, 0), (3, 1, 0)), GAMMA, 4.25)
    assert [family.flux for family in remnant.families] == pytest.approx([0.02004, 0.01251, 1.49e-4], rel=0.01)
    assert remnant.flux == pytest.approx(0.02004 + 0.01251 + 1.49e-4, rel=3e-4)


def test_a_gap_of_most_of_a_turn():
    assert cantorus(load_system("chirikov"), GAMMA, 10).flux == pytest.approx(0.3140665855, rel=1e-9)


@pytest.mark.slow
def test_an_undecided_remnant_has_no_flux(cli):
    result = cli.json("cantorus", case("chirikov"), "--eps", GOLDEN_BREAKUP, status=3)
    assert (result["kind"], result["flux"], result["families"]) == ("undecided", None, [])
    assert 0 < result["flux_error"] < 1e-12


@pytest.mark.slow
def test_a_threefold_symmetry_opens_three_families_in_a_steady_flow(cli):
    """Each has the flux that the integral of the jump across one gap gives."""
    result = cli.json("cantorus", case("henon-heiles"), "--eps", 0.13)
    assert [family["flux"] for family in result["families"]] == pytest.approx([3.55046173e-4] * 3, rel=1e-8)
    assert result["lyapunov"] == pytest.approx(0.0786636, rel=1e-4)
