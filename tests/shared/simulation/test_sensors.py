"""Events come from readings, and the loop is judged on the true state."""

import numpy as np
import pytest

import lazyloop
from lazyloop_shared.simulation.scenario import OUTCOMES
from tests.random_problems import random_problem


def line(error, **more):
    state = {"rate": "u", "range": [0, 10], "cells": 50, "target": [4, 6], "start": 1.15, "error": error}
    return {"states": {"x": state}, "inputs": {"u": {"values": [-1, 0, 1]}}, "sampling": {"period": 0.1}, **more}


@pytest.mark.parametrize(("mode", "mean", "distinct"), [("random", 0, 500), ("extreme", 0, 2), ("low", -0.3, 1)])
def test_a_reading_is_drawn_as_a_disturbance_is_and_gives_the_cell(mode, mean, distinct):
    plant, errors = lazyloop.Plant(lazyloop.load(line(0.3)), [2.05], disturbance=mode), []
    for _ in range(500):
        plant.step(0)
        errors.append(plant.reading[0] - 2.05)
        assert plant.state == (2.05,) and plant.cell == int(plant.reading[0] * 5)
    assert np.abs(errors).max() <= 0.3 + 1e-12 and len(set(errors)) == distinct
    assert np.mean(errors) == pytest.approx(mean, abs=0.04)


def test_an_arrival_counts_only_once_the_true_state_is_in_the_target():
    worse = {"plant_set": {"states.x.error": 1.5}, "disturbance": "high"}
    record = lazyloop.simulate(line(0), "ordinary", **worse)
    reported = [entry.step for entry in record.messages["ordinary"] if entry.category == "uplink"][-1]
    states = record.trajectories["ordinary"][:, 0]
    assert record.succeeded and states[reported] < 2.7 and states[-2] < 4 <= states[-1] + 1e-9
    (run,) = lazyloop.simulate(line(0), "ordinary", plant_set={"states.x.error": 2.5}, disturbance="high").runs
    assert run["outcome"] == "missed_target" and "true state" in run["detail"]


def test_an_obstacle_that_no_reading_shows_still_ends_the_loop():
    problem = line(0, avoid=[{"x": [0.3, 0.5]}])
    conditions = {"plant_set": {"states.x.error": 1, "states.x.rate": "-1"}, "disturbance": "high"}
    record = lazyloop.simulate(problem, "lazy", **conditions)
    assert record.runs[0]["detail"] == "the state entered a blocked cell" and record.runs[0]["time"] < 0.65


@pytest.mark.parametrize("seed", [0, 2, 3, 4])
def test_the_compiled_loop_reads_what_the_plant_reads(seed):
    tables = lazyloop.build(random_problem(seed, jumps=False), policies="quiet")
    conditions = {"plant_set": {"states.x0.error": 0.06}, "duration": 6, "delay": "0.2samples"}
    evaluation = lazyloop.evaluate(tables, "quiet", starts=25, **conditions)
    loops = evaluation.loops["quiet"]
    for number, (start, own_seed) in enumerate(zip(evaluation.starts, evaluation.seeds.tolist(), strict=True)):
        (run,) = lazyloop.simulate(tables, "quiet", start=start, seed=own_seed, **conditions).runs
        assert (run["outcome"], run["control_changes"]) == (
            OUTCOMES[loops["outcome"][number]],
            loops["changes"][number],
        )
        assert run["cost"] == pytest.approx(loops["cost"][number])


def test_what_noise_costs_the_certified_vehicle():
    tables = lazyloop.build("vehicle", set={"synthesis.method": "certified"}, policies="lazy")
    for cells, share in ((0.1, 0.98), (0.25, 0.87), (0.5, 0.39)):
        worse = {f"states.{name}.error": 0.2 * cells for name in ("x", "y", "heading")}
        loops = lazyloop.evaluate(tables, "lazy", starts=2000, plant_set=worse).loops["lazy"]
        assert loops["succeeded"].mean() == pytest.approx(share, abs=0.03)


def test_a_start_is_stabilizable_only_if_every_reading_of_it_is():
    spec = line(0.05, avoid=[{"x": [0.3, 0.5]}], events={"radius": 4})
    tables = lazyloop.build(spec, policies="ordinary")
    first = 0.2 * np.flatnonzero(tables.stabilizable)[0]
    for start, is_covered in ((first + 0.01, False), (first + 0.1, True)):
        assert lazyloop.build(tables, set={"states.x.start": start}).summary()["start_stabilizable"] == is_covered
        assert lazyloop.simulate(tables, "ordinary", start=[start], disturbance="low").succeeded == is_covered
