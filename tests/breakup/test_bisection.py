"""The search for the two ends, against made-up verdicts."""

from hypothesis import given
from hypothesis import strategies as st

from vptori_cli.breakup.existence.criterion import Outcome
from vptori_cli.breakup.search.bisection import Bisection


def searched(verdict_at, guess=20):
    places = Bisection(start=0, end=400, spacing=4, guess=guess, stride=4, longest_step=40, careful=True)
    while tasks := places.next_tasks():
        assert not set(tasks) & set(places.verdicts)
        places.verdicts |= {task: verdict_at(task) for task in tasks}
    return places


@given(st.integers(0, 300), st.integers(0, 30), st.integers(0, 100))
def test_it_closes_in_on_an_edge(edge, doubt, guess):
    def verdict_at(task):
        if task.place <= edge:
            return Outcome.CONFIRMED
        return Outcome.UNDECIDED if task.place <= edge + doubt else Outcome.LOST

    places = searched(verdict_at, guess)
    assert edge - 8 < places.confirmed <= edge
    assert edge + doubt < places.lost <= edge + doubt + 8


@given(st.data())
def test_whatever_the_verdicts_a_loss_is_one_that_both_sets_witnessed(data):
    places = searched(lambda task: data.draw(st.sampled_from(Outcome)))
    if places.lost is not None:
        assert places.lost >= places.confirmed + 8
        assert [found for task, found in places.verdicts.items() if task.place == places.lost] == [Outcome.LOST] * 2


def test_a_search_that_fails_is_no_loss():
    places = searched(lambda task: Outcome.CONFIRMED if task.place < 50 else Outcome.INCONCLUSIVE)
    assert (places.confirmed, places.lost, places.missed) == (48, None, 56)


@given(st.data())
def test_it_ends_with_a_loss_a_failure_or_at_the_far_end(data):
    places = searched(lambda task: data.draw(st.sampled_from(Outcome)))
    assert places.lost or places.missed or max(task.place for task in places.verdicts) == places.end
