"""The device's side of `adaptive`."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import lazyloop
from tests.lazyloop.evaluation.test_causal_time import CART


@pytest.fixture(scope="module")
def tables():
    return lazyloop.build(CART, policies="adaptive")


def test_each_event_is_one_exchange_and_comes_at_the_radius_that_was_sent(tables):
    radii = set()
    for start in lazyloop.evaluate(tables, "adaptive", starts=20).starts:
        record = lazyloop.simulate(tables, "adaptive", start=start)
        (run,), rows, answers = record.runs, record.trajectories["adaptive"], record.answers["adaptive"]
        assert run["messages"]["uplink"]["count"] == run["messages"]["downlink"]["count"] == run["events"] - 1
        events = np.flatnonzero(rows[:, -1])
        for (step, cell, attachment), following in zip(answers, events[1:], strict=True):
            radius, centre = int.from_bytes(attachment) / 4, np.array(divmod(cell, 40)) + 0.5
            distances = 2 * np.abs((rows[step + 1 : following + 1, :2] + 2) * 10 - centre).max(axis=1)
            assert (distances[:-1] <= radius).all() and (distances[-1] > radius or following == run["steps"])
            radii.add(radius)
    assert len(radii) > 2


@pytest.mark.parametrize("link", [{}, {"delay": "13ms", "loss": 0.2}])
def test_an_independent_integrator_that_is_given_the_commands_arrives_when_the_run_says(tables, link):
    (run,) = lazyloop.simulate(tables, "adaptive", seed=1, **link).runs
    moments = [command.get("time", 0.1 * command["step"]) for command in run["commands"]]
    state, held, now, inside = run["start"], 0.0, 0.0, []
    changes = [(moment, command["input"][0]) for moment, command in zip(moments, run["commands"], strict=True)]
    for moment, change in sorted(
        [*changes, *((0.1 * step, None) for step in range(1, run["steps"] + 1))], key=lambda m: m[0]
    ):
        if moment > now:
            state = solve_ivp(lambda _, y, u=held: [y[1], u - 0.5 * np.sin(y[0])], (now, moment), state, rtol=1e-10).y[
                :, -1
            ]
        now, held = moment, held if change is None else change
        inside += [abs(state[0]) < 0.3 and abs(state[1]) < 0.4] * (change is None)
    assert run["outcome"] == "reached" and inside == [False] * (run["steps"] - 1) + [True]


def test_repeats_make_up_for_loss_and_are_counted(tables):
    perfect, lossy = (lazyloop.evaluate(tables, "adaptive", loss=loss).loops["adaptive"] for loss in (0, 0.2))
    assert lossy["succeeded"].mean() > 0.97
    assert lossy["uplink"].mean() == pytest.approx(perfect["uplink"].mean() / 0.8**2, rel=0.1)


def test_a_device_that_gets_no_answer_applies_its_fallback_and_asks_ever_more_slowly():
    spec = CART | {"inputs": {"u": {"values": [-2, 0, 2], "start": 2, "fallback": 0}}}
    record = lazyloop.simulate(spec, "adaptive", loss={"down": 1}, duration=8)
    (run,), times = record.runs, [entry.time for entry in record.messages["adaptive"] if entry.category == "uplink"]
    assert run["fallbacks"] == 1 and [command["input"] for command in run["commands"]] == [[0]]
    assert np.diff(times)[0] == pytest.approx(0.1 / 16) and np.diff(times)[-1] >= 0.4 - 1e-9


def test_the_record_keeps_the_radii_and_the_report_draws_them(tables):
    lazyloop.simulate(tables, "adaptive").save("record")
    record, table = lazyloop.load_record("record"), tables.table("adaptive")
    commanded = table.inputs[:, 0] >= 0
    np.testing.assert_array_equal(record.radii[commanded], table.radii[commanded, 0] / 4)
    assert "radii" in lazyloop.plot(record) and "radii" not in lazyloop.plot(lazyloop.simulate(CART, "lazy"))
