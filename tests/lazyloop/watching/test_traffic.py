import tracemalloc

import numpy as np
import pytest

import lazyloop
from lazyloop.records.watch_summaries import watch_rows
from lazyloop.watching import traffic as module
from lazyloop.watching.books import Load, Rate
from lazyloop.watching.traffic import Traffic
from lazyloop_shared.protocol import wire
from lazyloop_shared.protocol.wire import Command, Event, Hello, Message, Tick, Welcome
from lazyloop_shared.system.grid import TARGET

PROBLEM = lazyloop.load("reactor")
OURS, THEIRS = f"ll/{wire.channel_of(PROBLEM.fingerprint, 'lazy')}/e/", "ll/00000l/e/"
HELLO, EVENT, COMMAND = Hello(1, 0, PROBLEM.fingerprint, "lazy"), Event(7, 323, 0), Command(7, 3)


def after(*messages, now=1.0):
    traffic = Traffic(PROBLEM, silent_after=10)
    for topic, body in messages:
        traffic.hear(Message(topic, body if isinstance(body, bytes) else wire.encode(body)), 0, False, 1.0)
    return traffic.summary(now)


def counts(summary):
    return [tally["count"] for tally in summary["messages"].values()]


def test_an_answer_belongs_to_the_problem_that_its_id_spoke_of_last():
    foreign_hello = ("ll/h/a", HELLO._replace(fingerprint="0" * 32))
    ours, theirs, command = (OURS + "a", EVENT), (THEIRS + "a", EVENT), ("ll/c/a", COMMAND)
    summary = after(ours, command, theirs, command, ours, command, foreign_hello, command, ("ll/c/b", COMMAND))
    assert counts(summary) == [2, 2, 0] and summary["left_out"]["other"] == 5


@pytest.mark.parametrize(
    ("following", "expected"),
    [([(OURS + "a", EVENT)], [1, 1, 0]), ([(THEIRS + "a", EVENT)], [0, 0, 0]), ([("ll/h/a", HELLO)], [0, 0, 1])],
)
def test_an_answer_from_before_a_plant_was_known_counts_once_the_plant_proves_ours(following, expected):
    summary = after(("ll/c/a", COMMAND), *following)
    assert counts(summary) == expected and summary["left_out"]["other"] == 2 - sum(expected)


def test_rubbish_makes_no_plant_and_no_count():
    rubbish = [b"", b"\xc1", bytes(10**5), Event(0, 10**6, 0), Event(0, 0, 10**4), Event(0, 0, 0, 1, 99)]
    summary = after(*((OURS + "a", body) for body in rubbish), ("ll/h/a", b"x"), ("ll", b""), ("ll/a/b/c/d", b""))
    assert (counts(summary), summary["plants"]) == ([0, 0, 0], [])
    assert summary["left_out"] == {"other": 2, "malformed": 7, "retained": 0}


ARRIVAL = Event(8, int(np.argmax(PROBLEM.grid.kinds == TARGET)), 0)


@pytest.mark.parametrize(
    ("messages", "at_once", "later"),
    [
        ([("ll/h/a", HELLO)], "waiting", "silent"),
        ([("ll/h/a", HELLO), ("ll/w/a", Welcome(1, 0, "", "no"))], "refused", "refused"),
        ([(OURS + "a", EVENT)], "active", "silent"),
        ([(OURS + "a", EVENT), ("ll/t/a", Tick(7, halt=True))], "halted", "halted"),
        ([(OURS + "a", ARRIVAL), ("ll/t/a", Tick(8))], "arrived", "arrived"),
        ([(OURS + "a", ARRIVAL), ("ll/h/a", HELLO)], "waiting", "silent"),
    ],
)
def test_statuses(messages, at_once, later):
    assert [after(*messages, now=now)["plants"][0]["status"] for now in (10.9, 11.1)] == [at_once, later]


def test_gaps_in_the_sequence_are_missing_events_but_a_repeat_or_a_new_loop_is_none():
    events = [(OURS + "a", Event(sequence, 323, 0)) for sequence in (50, 51, 51, 54, 0, 1)]
    assert after(*events, ("ll/h/a", HELLO), events[-1])["missing_events"] == 2 + 1


def test_a_goodbye_counts_only_while_one_of_our_plants_would_hear_it():
    goodbye = wire.GOODBYE_TOPIC, b""
    assert counts(after(goodbye, (OURS + "a", EVENT), goodbye, (OURS + "a", ARRIVAL), goodbye)) == [2, 0, 1]


def test_odd_ids_stay_short_apart_and_printable():
    names = ["\x1b[2J", "", " ", "x" * 60_000 + "1", "x" * 60_000 + "2", "\u202eabc"]
    labels = [label for label, _ in watch_rows(after(*((OURS + name, EVENT) for name in names)), 99)[1:]]
    assert len(set(labels)) == len(names) and all(x.isascii() and x.isprintable() and len(x) < 90 for x in labels)


def test_endless_new_ids_take_no_more_memory_and_stay_in_the_totals(monkeypatch):
    monkeypatch.setattr(module, "MAX_PLANTS", 100)
    monkeypatch.setattr(module, "_MOST_EARLY", 100)
    traffic, sizes = Traffic(PROBLEM, 10), []
    tracemalloc.start()
    try:
        for number in range(4000):
            for topic, body in [(OURS + "a", EVENT), ("ll/c/a", COMMAND), (THEIRS + "b", EVENT), ("ll/c/c", COMMAND)]:
                traffic.hear(Message(f"{topic}{number}", wire.encode(body)), 0, False, 100.0 * number)
            if number in (999, 3999):
                sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    summary = traffic.summary(400_000)
    assert sizes[1] - sizes[0] < 30_000  # ten bytes an id
    assert (counts(summary), len(summary["plants"]), summary["forgotten_plants"]) == ([4000, 4000, 0], 100, 3900)


def test_the_load_is_a_histogram_however_long_the_watch():
    load, times = Load(), np.sort(np.random.default_rng(0).uniform(0, 3e5, 2000))
    for time in times:
        load.add("uplink", 20, time)
    found = load.summary(3e5)
    edges = np.arange(len(found["uplink"]) + 1) * found["bin_seconds"]
    assert 120 <= len(found["uplink"]) <= 240 and found["uplink"] == np.histogram(times, edges)[0].tolist()


@pytest.mark.parametrize("seconds", [2, 100])
def test_a_steady_stream_shows_its_rate(seconds):
    rate = Rate(50.0)
    for number in range(40 * seconds):
        rate.add(25, 50 + number / 40)
    assert list(rate.summary(50 + seconds).values()) == pytest.approx([40, 1000], rel=0.01)
