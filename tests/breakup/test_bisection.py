"""The search for the two ends, against made-up outcomes."""

from hypothesis import given
from hypothesis import strategies as st

from vptori_cli.breakup.existence.criterion import Outcome
from vptori_cli.breakup.search.bisection import SCOUTING, Bisection, Probe


def searched(outcome_at, guess=20, max_level=0, at_level=None):
    bisection = Bisection(start=0, end=400, spacing=4, guess=guess, max_step=40, margin=8, max_level=max_level)
    while levels := bisection.next_round():
        assert all(bisection.levels.get(test, -1) < level <= max_level for test, level in levels.items())
        outcomes = {test: at_level(test, level) if at_level else outcome_at(test) for test, level in levels.items()}
        bisection.record(levels, outcomes)
    return bisection


def with_doubt(last_confirmed, last_undecided):
    def outcome_at(test):
        if test.position <= last_confirmed:
            return Outcome.CONFIRMED
        return Outcome.UNDECIDED if test.position <= last_undecided else Outcome.LOST

    return outcome_at


@given(st.integers(0, 300), st.integers(0, 7), st.integers(0, 100))
def test_it_finds_the_requested_width_whenever_that_exists(edge, doubt, guess):
    bisection = searched(with_doubt(edge, edge + doubt), guess)
    assert bisection.confirmed <= edge <= edge + doubt < bisection.lost == bisection.confirmed + 8


@given(st.integers(10, 300), st.integers(0, 100))
def test_only_an_upper_end_is_lengthened_and_only_once_if_short_orbits_suffice(edge, guess):
    bisection = searched(with_doubt(edge, edge + 5), guess, max_level=2)
    assert all(level <= (test.position > edge) for test, level in bisection.levels.items())


@given(st.integers(10, 300), st.integers(0, 100))
def test_longer_orbits_narrow_the_doubt_to_the_requested_width(edge, guess):
    def at_level(test, level):
        reach = (8, 5, 3)[level]
        return with_doubt(edge - reach, edge + reach)(test)

    bisection = searched(None, guess, max_level=2, at_level=at_level)
    assert bisection.confirmed < edge < bisection.lost == bisection.confirmed + 8


def test_nothing_more_is_lengthened_once_the_width_is_out_of_reach():
    bisection = searched(with_doubt(20, 60), guess=40, max_level=2)
    assert bisection.confirmed <= 20 < 60 < bisection.lost
    assert len({test.position for test, level in bisection.levels.items() if level}) <= 2


@given(st.integers(0, 300), st.integers(0, 30), st.integers(0, 100))
def test_it_closes_in_on_an_edge(edge, doubt, guess):
    outcome_at = with_doubt(edge, edge + doubt)
    bisection = searched(outcome_at, guess)
    assert edge - 8 < bisection.confirmed <= edge
    assert edge + doubt < bisection.lost <= edge + doubt + 8


@given(st.data())
def test_whatever_the_outcomes_a_loss_is_one_that_both_sets_found(data):
    bisection = searched(lambda test: data.draw(st.sampled_from(Outcome)), max_level=2)
    if bisection.lost is not None:
        assert bisection.lost >= bisection.confirmed + 8
        assert [found for test, found in bisection.outcomes.items() if test.position == bisection.lost] == [
            Outcome.LOST
        ] * 2


@given(st.integers(1, 300), st.integers(0, 100), st.integers(1, 30), st.floats(0, 1))
def test_a_test_that_is_not_random_needs_no_margin_and_survives_any_prediction(edge, guess, stride, fraction):
    search = Bisection(0, 400, 4, guess, 40, stride, predict=lambda lower, upper: lower + fraction * (upper - lower))
    search.run(lambda levels: {test: with_doubt(edge, edge)(test) for test in levels})
    assert search.confirmed <= edge < search.lost <= search.confirmed + 8


@given(st.integers(20, 200), st.integers(0, 300))
def test_a_window_is_found_if_the_steps_are_limited_to_it(centre, guess):
    def outcome_at(test):
        return Outcome.LOST if abs(test.position - centre) <= 8 or test.position > 300 else Outcome.CONFIRMED

    search = Bisection(0, 400, 4, guess, 40, margin=8, limit=lambda a, b: centre if a < centre < b else b)
    search.run(lambda levels: {test: outcome_at(test) for test in levels})
    assert search.confirmed < centre - 8 <= search.lost == search.confirmed + 8
    assert {test.transversal_set for test in search.outcomes if test.position == search.lost} == {0, 1}


def test_a_search_that_fails_is_no_loss():
    bisection = searched(lambda test: Outcome.CONFIRMED if test.position < 50 else Outcome.INCONCLUSIVE)
    assert bisection.lost is None
    assert 42 <= bisection.confirmed < 50 <= bisection.inconclusive <= 57


@given(st.data())
def test_it_ends_with_a_loss_a_failure_or_at_the_far_end(data):
    bisection = searched(lambda test: data.draw(st.sampled_from(Outcome)), max_level=2)
    assert (
        bisection.lost or bisection.inconclusive or max(test.position for test in bisection.outcomes) == bisection.end
    )


@given(st.integers(0, 300), st.integers(0, 12), st.integers(0, 100))
def test_steps_outwards_are_provisional_and_the_lower_end_is_not(edge, optimism, guess):
    def outcome_at(test, level):
        return with_doubt(edge + optimism * (level == SCOUTING), edge + 3)(test)

    search = Bisection(0, 400, 4, guess, 40, margin=8, outward_level=SCOUTING)
    search.run(lambda levels: {test: outcome_at(test, level) for test, level in levels.items()})
    assert search.confirmed <= edge < search.lost == search.confirmed + 8
    assert search.levels.get(Probe(search.confirmed), 0) == 0
    steps = [test for test in search.outcomes if guess + 8 < test.position < edge - 2 * 40]
    assert all(search.levels[test] == SCOUTING for test in steps)
