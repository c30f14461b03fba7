"""The search for the two ends, against made-up outcomes."""

from hypothesis import given
from hypothesis import strategies as st

from vptori_cli.breakup.existence.criterion import Outcome
from vptori_cli.breakup.search.bisection import Bisection


def searched(outcome_at, guess=20):
    bisection = Bisection(start=0, end=400, spacing=4, guess=guess, stride=4, max_step=40, strict=True)
    while probes := bisection.next_probes():
        assert not set(probes) & set(bisection.outcomes)
        bisection.outcomes |= {probe: outcome_at(probe) for probe in probes}
    return bisection


@given(st.integers(0, 300), st.integers(0, 30), st.integers(0, 100))
def test_it_closes_in_on_an_edge(edge, doubt, guess):
    def outcome_at(probe):
        if probe.position <= edge:
            return Outcome.CONFIRMED
        return Outcome.UNDECIDED if probe.position <= edge + doubt else Outcome.LOST

    bisection = searched(outcome_at, guess)
    assert edge - 8 < bisection.confirmed <= edge
    assert edge + doubt < bisection.lost <= edge + doubt + 8


@given(st.data())
def test_whatever_the_outcomes_a_loss_is_one_that_both_sets_found(data):
    bisection = searched(lambda probe: data.draw(st.sampled_from(Outcome)))
    if bisection.lost is not None:
        assert bisection.lost >= bisection.confirmed + 8
        assert [found for probe, found in bisection.outcomes.items() if probe.position == bisection.lost] == [
            Outcome.LOST
        ] * 2


def test_a_search_that_fails_is_no_loss():
    bisection = searched(lambda probe: Outcome.CONFIRMED if probe.position < 50 else Outcome.INCONCLUSIVE)
    assert (bisection.confirmed, bisection.lost, bisection.inconclusive) == (48, None, 56)


@given(st.data())
def test_it_ends_with_a_loss_a_failure_or_at_the_far_end(data):
    bisection = searched(lambda probe: data.draw(st.sampled_from(Outcome)))
    assert (
        bisection.lost or bisection.inconclusive or max(probe.position for probe in bisection.outcomes) == bisection.end
    )
