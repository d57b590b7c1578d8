"""Loops under the table that chooses the radius too."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import lazyloop
from tests.random_problems import random_problem
from tests.support import ROOT, slow

PUBLIC_PLANTS = [ROOT / "examples" / "mountain-car.toml", *sorted((ROOT / "tests" / "data" / "plants").glob("*.toml"))]


def outcome(source, policy="adaptive", **conditions):
    return lazyloop.evaluate(source, policy, **conditions).summary()["policies"][policy]


@pytest.mark.parametrize("path", PUBLIC_PLANTS, ids=lambda path: path.stem)
def test_a_plant_needs_no_radius(path):
    assert "events" not in lazyloop.load(path).document
    assert lazyloop.build(path).summary()["start_stabilizable"] == (path.stem == "ball-and-beam")
    assert lazyloop.simulate(path, "adaptive").succeeded
    found = outcome(path, starts=2000)
    assert found["reached"] >= 1996 and found["mean_messages"] < 6


def test_an_independent_integrator_that_is_given_the_commands_arrives_when_the_run_says():
    def rates(_, state, gear):
        return state[1], 0.111 * 9.8 * np.sin(0.03 * gear) / (9.99e-6 / 0.015**2 + 0.111)

    record = lazyloop.simulate(PUBLIC_PLANTS[1], "adaptive")
    state, arrived = (-0.3, 0), []
    for gear in record.trajectories["adaptive"][:-1, 2]:
        state = solve_ivp(rates, (0, 0.02), state, args=(gear,), rtol=1e-10, atol=1e-12).y[:, -1]
        arrived.append(0.2 <= state[0] < 0.3 and -0.04 <= state[1] < 0.04)
    assert arrived.index(True) + 1 == record.runs[0]["steps"] > 100


@pytest.mark.parametrize("seed", [1, 4, 5, 10, *slow(2, 6, 8, 9, 13, 16)])
def test_a_certified_table_holds_against_disturbance_delay_and_sensors(seed):
    document = random_problem(seed, method="certified")
    for state in document["states"].values():
        state["error"] = 0.2 * (seed % 3) / state["cells"]
    tables = lazyloop.build(document, policies="adaptive")
    late = {"down": f"{tables.problem.max_delay}samples"}
    found = outcome(tables, starts=2000, corners=True, jitter=late, disturbance="extreme", retry="100samples")
    assert found["reached"] == 2000 and not found["over_bound"]


def test_a_ladder_of_one_rung_stabilizes_what_that_radius_does():
    problem = lazyloop.load(PUBLIC_PLANTS[0], set={"events.radius": 9, "events.radii": [9], "synthesis.weight": 0})
    tables = lazyloop.build(problem, policies="ordinary,adaptive")
    ordinary, adaptive = tables.table("ordinary"), tables.table("adaptive")
    np.testing.assert_array_equal(np.isfinite(adaptive.value), np.isfinite(ordinary.value))
    assert (adaptive.value >= ordinary.value).all() and set(adaptive.radii[adaptive.inputs >= 0]) == {36}


def test_at_weight_one_the_value_is_the_most_exchanges():
    tables = lazyloop.build(PUBLIC_PLANTS[1], set={"synthesis.weight": 1}, policies="adaptive")
    found = lazyloop.evaluate(tables, "adaptive", starts=500)
    value = tables.values[[tables.problem.cell_of(start) for start in found.starts]]
    spare = value - found.loops["adaptive"]["uplink"]
    assert (spare >= 0).mean() > 0.99 and (spare == 0).mean() > 0.5


def test_a_staying_table_sends_less_than_the_lazy_one():
    document = random_problem(9, goal="reach-and-stay")
    adaptive, lazy = (outcome(document, policy, starts=100) for policy in ("adaptive", "lazy"))
    assert adaptive["reached"] == 100 and adaptive["messages_per_second"] < lazy["messages_per_second"]


@pytest.mark.slow
@pytest.mark.parametrize(("preset", "messages"), [("pendulum", 4.4), ("reactor", 2.5)])
def test_the_presets_need_few_messages_at_less_cost_than_lazy(preset, messages):
    found = lazyloop.evaluate(preset, "lazy,adaptive", starts=10_000).summary()["policies"]
    assert found["adaptive"]["reached"] >= 9_990 and found["adaptive"]["mean_messages"] < messages
    assert found["adaptive"]["mean_cost"] < found["lazy"]["mean_cost"]
