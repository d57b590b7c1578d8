import pytest

import lazyloop
from lazyloop.evaluation.link_advice import advise_link
from tests import support


def test_the_advice_for_a_link_holds_from_other_starts():
    link = ["--delay", "200ms", "--jitter", "100ms", "--loss", "10%"]
    advice = support.lazyloop_json("check", "vehicle", "--certified", "--build", *link)["link"]
    assert advice["device_memory_bytes"] == (advice["ahead"] + 3) * advice["max_payload"]
    assert advice["trial"]["lazy_reached"] < advice["trial"]["reached"] == advice["trial"]["starts"]
    options = [*link, *advice["options"], "--seed", 1, "--starts", 300]
    found = support.lazyloop_json("evaluate", "vehicle", "--certified", *options)["policies"]["planned"]
    assert (found["reached"], found["short_plans"]) == (300, 0)


@pytest.mark.parametrize(
    ("link", "ahead"), [({"delay": "1samples"}, 2), ({"delay": "10ms", "loss": 0.1}, 1), ({"delay": "1.1samples"}, 3)]
)
def test_it_leaves_time_for_the_round_trip(link, ahead):
    advice = advise_link(lazyloop.load("vehicle"), link)
    assert advice.ahead == ahead and "not tried" in str(advice)


def test_a_link_that_is_too_slow_or_dead_is_named_as_such():
    assert "nothing is promised" in str(advise_link(lazyloop.load("vehicle"), {"delay": "40samples"}))
    with pytest.raises(lazyloop.InputError, match="every message is lost"):
        advise_link(lazyloop.load("vehicle"), {"loss": 1})
