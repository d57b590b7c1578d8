"""A command acts from the moment at which it lands, and only a loop's own table limits how long it may take."""

import random

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import lazyloop
from tests import support

CART = {
    "states": {
        "x": {"rate": "v", "range": [-2, 2], "cells": 40, "target": [-0.3, 0.3], "start": -1.5},
        "v": {"rate": "u - 0.5 * sin(x)", "range": [-2, 2], "cells": 40, "target": [-0.4, 0.4], "start": 0},
    },
    "inputs": {"u": {"values": [-2, 0, 2]}},
    "sampling": {"period": 0.1, "substeps": 4},
    "events": {"radius": 4},
}


def independent_loop(tables, policy, start, delay):
    """The samples of a loop whose commands are `delay` seconds late, by SciPy and the event rule of the docs."""
    state, held, landings, samples, anchor = np.array(start), 0.0, [], [], None
    for step in range(2000):
        samples.append(state)
        position, now = (state + 2) * 10, step * 0.1
        if not (abs(state) < 2).all() or ((position >= [17, 16]) & (position < [23, 24])).all():
            break
        if anchor is None or abs(position - anchor).max() > 2:
            anchor = np.floor(position) + 0.5
            if (wanted := tables.lookup(policy, state, held)) is None:
                break
            landings += [(now + delay, wanted[0])] * (wanted[0] != held)
        while now < (step + 1) * 0.1:
            while landings and landings[0][0] <= now:
                held = landings.pop(0)[1]
            until = min([(step + 1) * 0.1, *(moment for moment, _ in landings)])
            rates = lambda _, y, u=held: [y[1], u - 0.5 * np.sin(y[0])]  # noqa: E731
            state, now = solve_ivp(rates, (now, until), state, rtol=1e-10, atol=1e-12).y[:, -1], until
    return np.array(samples)


@pytest.mark.parametrize("seed", range(6))
def test_a_delay_that_is_not_whole_samples_agrees_with_an_independent_simulator(seed):
    tables, chance = lazyloop.build(CART), random.Random(seed)
    policy, up, down = chance.choice(["ordinary", "lazy"]), chance.uniform(0, 0.08), chance.uniform(0, 0.17)
    evaluation = lazyloop.evaluate(tables, policy, starts=4, seed=seed, delay={"up": up, "down": down})
    for start, time in zip(evaluation.starts, evaluation.loops[policy]["time"], strict=True):
        expected = independent_loop(tables, policy, start, up + down)
        record = lazyloop.simulate(tables, policy, start=start, delay={"up": up, "down": down})
        np.testing.assert_allclose(record.trajectories[policy][:, :2], expected, atol=1e-5)
        assert time == pytest.approx(0.1 * (len(expected) - 1))


def test_a_discrete_time_plant_reads_a_late_command_at_its_next_sample():
    steps = {"next": "x + u", "range": [0, 20], "cells": 20, "target": [15, 20], "start": 0.5}
    tables = lazyloop.build({"states": {"x": steps}, "inputs": {"u": {"values": [0, 1]}}, "sampling": {"period": 1}})
    for delay, lost in ((0, 0), (0.01, 1), (1, 1), (1.01, 2)):
        (run,) = lazyloop.simulate(tables, "lazy", delay={"down": delay}).runs
        assert (run["steps"], run["commands"][0]["step"]) == (15 + lost, lost)
        assert (
            lazyloop.evaluate(tables, "lazy", starts=[[0.5]], delay={"down": delay}).loops["lazy"]["time"] == 15 + lost
        )


@pytest.mark.parametrize(("delay", "share"), [("30ms", 1), ("100ms", 0.91), ("290ms", 0.055)])
def test_what_late_commands_cost_the_certified_vehicle(delay, share):
    tables = lazyloop.build("vehicle", set={"synthesis.method": "certified"})
    loops = lazyloop.evaluate(tables, "lazy", starts=2000, delay={"down": delay}).loops["lazy"]
    assert loops["succeeded"].mean() == pytest.approx(share, abs=0.025)


ODOMETER = {
    "states": {
        "x": {"next": "floor(x + 0.5) + u", "range": [-0.25, 199.75], "cells": 400, "periodic": True, "start": 0},
        "y": {
            "next": "floor(y + 0.5) + turning * (cos(2 * pi * (x - 199) / 200) > 0.9999)",
            "range": [-0.25, 69.75],
            "cells": 140,
            "target": [68.75, 69.75],
            "start": 0,
        },
    },
    "let": {"turning": 1},
    "inputs": {"u": {"values": [1]}},
    "sampling": {"period": 1},
    "events": {"max_steps": 2},
}


def test_a_loop_may_take_all_the_events_that_its_table_needs_but_not_go_in_circles():
    tables = lazyloop.build(ODOMETER)
    (run,) = lazyloop.simulate(tables, "quiet").runs
    assert (run["outcome"], run["steps"]) == ("reached", 13_800)
    assert lazyloop.evaluate(tables, "lazy", starts=200).loops["lazy"]["succeeded"].all()
    (run,) = lazyloop.simulate(tables, "quiet", plant_set={"turning": 0}).runs
    assert run["outcome"] == "event_limit" and run["steps"] < 30_000 and "--duration" in run["detail"]


SLOW = """
goal = "reach-and-stay"
[states.x]
rate = "u"
range = [0, 30]
cells = 30
target = [26, 29]
start = 0.5
[inputs.u]
values = [0, 1]
[sampling]
period = 0.01
"""


def test_a_loop_gets_the_time_to_reach_the_target_in_which_it_is_to_stay(tmp_path):
    (run,) = lazyloop.simulate(lazyloop.loads(SLOW), "lazy").runs
    assert run["outcome"] == "stayed" and run["time"] == pytest.approx(run["settled_time"] + 5) and run["time"] > 30
    assert lazyloop.evaluate(lazyloop.loads(SLOW), "lazy", starts=50).loops["lazy"]["succeeded"].all()
    stuck = lazyloop.simulate(lazyloop.loads(SLOW), "lazy", plant_set={"states.x.rate": "0"})
    assert stuck.runs[0]["outcome"] == "time_limit"
    (tmp_path / "slow.toml").write_text(SLOW)
    assert "--duration SECONDS" in support.lazyloop("evaluate", "slow.toml", "--duration", 1, "--starts", 20).stdout
