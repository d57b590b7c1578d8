import msgpack
import pytest

import lazyloop
from lazyloop_plant.loop.run import Run
from lazyloop_shared.protocol.wire import Command, Message
from lazyloop_shared.simulation.scenario import Scenario
from tests.loops import deliver


@pytest.fixture
def run():
    run = Run(lazyloop.load("vehicle"), "lazy", Scenario(), plant_id="a")
    for _ in range(3):
        assert run.act()
    return run


def test_a_stale_or_repeated_command_is_never_applied(run):
    for command in (Command(1, 5), Command(0, 6), Command(1, 7)):
        deliver(run, command)
    assert (run.plant.held, run.result().summary["stale_commands"]) == (5, 2)
    deliver(run, Command(2, 8))
    assert run.plant.held == 8


@pytest.mark.parametrize("fields", [[3, 1], [1, 49], [1, 1, b"\x01"], [1], [1, -1], "text"])
def test_a_foreign_or_malformed_command_is_counted_and_ignored(run, fields, caplog):
    assert run.end.read(Message("ll/c/a", msgpack.packb(fields))) is None
    assert run.ledger.incidents["ignored_messages"] == run.ledger.meter.tallies["overhead"].count == 1
    assert "ignored a message" in caplog.text


def test_after_a_goodbye_only_a_new_welcome_counts(run):
    def welcome(attempt):
        run.end.read(Message("ll/w/a", msgpack.packb([1, attempt, "abcdel"])))
        return run.end.welcomed

    run.end.hello()
    assert welcome(0)
    run.end.read(Message("ll/x", b""))
    assert not welcome(0) and not welcome(1)
    run.end.hello()
    assert welcome(1)


def test_giving_up_goes_to_the_start_input(run):
    deliver(run, Command(2, 8))
    run.give_up("no controller")
    result = run.result()
    assert result.summary["outcome"] == "no_peer" and "start input" in result.summary["detail"]
    assert result.trajectory[-1, 3:5].tolist() == [0, 0]
