from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import GAMMA, mentions, naming, reference
from vptori_cli import InputError, farey
from vptori_cli.core.rotation.farey import FareyPath, nearest_path, paths_at_level, turns_towards
from vptori_cli.core.rotation.fraction import continued_fraction, convergents
from vptori_cli.core.rotation.resonance import lowest_resonance, nearest_resonance

heads = st.text("lr", min_size=1, max_size=14)


def test_level_6_is_the_published_table():
    rows = reference("breakup")[:16]
    assert [str(path) for path in paths_at_level(6)] == [row["farey"] for row in rows]
    for row in rows:
        assert farey(row["farey"]) == pytest.approx((float(row["omega1"]), float(row["omega2"])), abs=1e-15)


@pytest.mark.parametrize("text", ["LL", "l l r̄", "ll(r)", r"ll\bar{r}", r"$ll\overline{r}$", "llrr"])
def test_spellings(text):
    assert farey(text) == farey("ll")


@pytest.mark.parametrize(("text", "cause"), [("lx", "lx Farey"), ("l" * 201, "200"), ("ll()", "ll() Farey")])
def test_refusals(text, cause):
    with pytest.raises(InputError, match=naming(cause)):
        farey(text)


def test_spiral_periods_follow_their_recursion():
    periods = [vector[-1] for vector in FareyPath("ll").approximants(7739)][2:]
    assert periods[-1] == 7739
    assert all(periods[i + 3] == periods[i + 1] + periods[i] for i in range(len(periods) - 3))


@given(heads)
def test_nodes_are_unimodular_and_lead_back_to_their_path(head):
    path = FareyPath(head)
    for node, _ in zip(path.nodes(), range(20), strict=False):
        assert round(abs(np.linalg.det(node))) == 1
    assert turns_towards(path.omega(), len(head) + 3) == head + "rrr"
    assert FareyPath.parse(str(path)) == path


def test_other_tails():
    *_, (m1, m2, n) = FareyPath.parse("ll(rrl)").approximants(10**12)
    assert farey("ll(rrl)") == pytest.approx((m1 / n, m2 / n), abs=1e-13)
    assert farey("ll(rl)") == (0, 0)  # this tail leaves one corner of the triangle where it is


def test_nearest_path():
    assert str(nearest_path((0.1850, 0.4302), 5e-5)) == "llrl"


def test_continued_fractions():
    assert continued_fraction("0, (1)") == continued_fraction("0") == pytest.approx(GAMMA, abs=2e-16)
    assert continued_fraction("1; (2)") == 2**0.5
    assert [Fraction(*pair) for pair in convergents(np.pi, 200)] == [
        3,
        Fraction(22, 7),
        Fraction(333, 106),
        Fraction(355, 113),
    ]


def test_resonances():
    assert str(lowest_resonance((GAMMA, 1 - 2 * GAMMA), flow=False)) == "2ω1 + ω2 = 1"
    assert lowest_resonance((GAMMA, 1.0), flow=True) is None
    assert lowest_resonance(farey("ll"), flow=False) is None


def test_the_resonances_of_a_large_frequency_are_those_of_its_fraction():
    for omega in (32.29208036639783, *np.random.default_rng(0).uniform(1, 1000, 40).tolist()):
        large, small = (nearest_resonance([value], False) for value in (omega, omega % 1))
        assert (large.resonance.mode, large.miss) == (small.resonance.mode, small.miss)


def test_the_distance_to_a_resonance():
    found = nearest_resonance([2 / 17 + 1e-6], False)
    assert str(found.resonance) == "17ω = 2"
    assert mentions(str(found), "1.0e-06 17ω")
