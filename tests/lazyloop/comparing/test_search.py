import math

import pytest

from lazyloop.comparing.search import Score, best, search


@pytest.mark.parametrize("guess", [1, 7, 40, 900])
@pytest.mark.parametrize("window", [(1, 1), (1, 3), (4, 9), (15, 22), (100, 300), (200, 500)])
def test_it_finds_the_end_of_any_window_with_few_builds(window, guess):
    low, high = window

    def score(samples):
        success = (
            1 if low <= samples <= high else max(0, 0.9 - abs(math.log(samples / (low if samples < low else high))))
        )
        return Score(success == 1, success, 1000 / samples if success else math.inf)

    scores = search(score, 1, guess, 500)
    assert high / 1.1 <= best(scores) <= high and len(scores) <= 22


def test_one_unlucky_period_does_not_end_the_search():
    assert best(search(lambda k: Score(k != 6 and k <= 11, 0.5 if k > 11 else 0.99, 1 / k), 1, 1, 100)) == 11


def test_it_stops_where_messages_stop_falling():
    scores = search(lambda k: Score(True, 1, 5 + abs(math.log(k / 60)) ** 3), 1, 4, 10_000)
    assert scores[best(scores)].messages < 5.1 and max(scores) < 100
    assert best(search(lambda k: Score(True, 1, 15 + abs(k - 28)), 1, 11, 100)) == 28


def test_without_a_reliable_period_a_tie_by_chance_goes_to_the_frugal_one():
    scores = {1: Score(False, 0.9, 60, 0.02), 2: Score(False, 0.89, 30, 0.02), 3: Score(False, 0.7, 20, 0.03)}
    assert best(scores) == 2 and best({1: Score(False, 0, math.inf, 0.1)}) is None
