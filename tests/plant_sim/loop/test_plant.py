import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import lazyloop


def line(state=(), **more):
    law = {} if "next" in state else {"rate": "u"}
    return lazyloop.load(
        {
            "states": {"x": {**law, "range": [0, 10], "cells": 10, "target": [9, 10], "start": 0.5, **dict(state)}},
            "inputs": {"u": {"values": [0, 1]}},
            "sampling": {"period": 0.125, "substeps": 1},
            **more,
        }
    )


def pendulum_rates(_, y, u=24.0):
    phi, omega, _ = y
    torque = 19.6 * math.sin(phi) - 0.1 * omega**2 * math.sin(2 * phi) - 0.2 * u * math.cos(phi)
    return [omega, torque / (4 / 3 - 0.2 * math.cos(phi) ** 2), 0.005 * u**2 + 1]


def error_against_scipy(substeps):
    plant = lazyloop.Plant(lazyloop.load("pendulum", set={"sampling.substeps": substeps}))
    exact = solve_ivp(pendulum_rates, (0, 1), [*plant.state, 0], method="DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    for _ in range(100):
        plant.step([24])
    return np.abs([*plant.state, plant.cost] - exact).max()


def test_the_integrator_agrees_with_scipy_and_has_order_four():
    assert error_against_scipy(5) < 1e-8
    assert math.log2(error_against_scipy(1) / error_against_scipy(2)) == pytest.approx(4, abs=0.2)


def event_steps(plant, steps):
    return [plant.steps for _ in range(steps) if plant.step([1])]


def test_events_fire_past_the_radius_from_the_last_event_s_cell_and_on_arrival():
    # From 0.51 at 1/8 a sample: past 2 at step 12, and then every 2 cells; the target begins at 9.
    assert event_steps(lazyloop.Plant(line(events={"radius": 3}), [0.51]), 68) == [12, 28, 44, 60, 68]
    assert event_steps(lazyloop.Plant(line(events={"radius": 0})), 3) == [1, 2, 3]


def test_a_table_for_delay_lets_the_command_land_before_the_next_event():
    assert event_steps(lazyloop.Plant(line(events={"radius": 0}, network={"max_delay": 2})), 9) == [3, 6, 9]


def test_a_periodic_state_wraps_and_a_discrete_one_takes_its_next_value():
    plant = lazyloop.Plant(line({"periodic": True, "target": [4, 5]}), [9.95])
    assert plant.step([1]) and plant.cell == 0 and plant.state == pytest.approx([0.075])
    plant = lazyloop.Plant(line({"next": "2 * x + u"}, cost="x + 1"))
    plant.step([1])
    assert (plant.state, plant.cost) == ((2.0,), 0.125 * 1.5)


@pytest.mark.parametrize(
    ("mode", "mean", "distinct"), [("random", 0.1, 1000), ("extreme", 0.1, 2), ("low", -0.1, 1), ("high", 0.3, 1)]
)
def test_disturbances_are_seeded_and_lie_in_their_range(mode, mean, distinct):
    problem = line({"next": "5 + wind"}, disturbances={"wind": {"range": [-0.1, 0.3]}})

    def draws(seed):
        plant = lazyloop.Plant(problem, seed=seed, disturbance=mode)
        return np.array([(plant.step(), plant.state[0] - 5)[1] for _ in range(1000)])

    found = draws(1)
    assert found.min() >= -0.1 - 1e-12 and found.max() <= 0.3 + 1e-12 and len(set(found)) == distinct
    assert found.mean() == pytest.approx(mean, abs=0.02)
    assert (draws(1) == found).all() and (draws(2) == found).all() == (distinct == 1)
