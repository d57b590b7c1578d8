"""Paths between samples, against SciPy's dense output."""

import dataclasses

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import lazyloop
from lazyloop_controller.abstraction.chunks import explore
from lazyloop_controller.abstraction.explorer import Explorer
from lazyloop_controller.hypergraph.graph import STRAYS
from lazyloop_shared.basics.progress import silent
from lazyloop_shared.system.events import UNSAFE
from lazyloop_shared.system.grid import FREE
from tests.controller.abstraction.transitions import parts_of, statuses

METHODS = ["sampled", "certified"]


def car(avoid, method="sampled", substeps=1, periodic=False):
    """It moves up to 5 cells in a sample, on an arc that is up to 0.7 cells off its chord."""
    return {
        "avoid": avoid,
        "states": {
            "x": {"rate": "v * cos(h)", "range": [0, 3], "cells": 30, "target": [2.1, 2.8], "start": 0.5}
            | {"periodic": periodic},
            "y": {"rate": "v * sin(h)", "range": [0, 2], "cells": 20, "target": [0.2, 0.9], "start": 0.5},
            "h": {"rate": "turn", "range": ["-pi", "pi"], "cells": 32, "periodic": True, "start": 0},
        },
        "inputs": {"v": {"values": [-1, 0, 0.5, 1]}, "turn": {"values": [-2, 0, 2]}},
        "sampling": {"period": 0.5, "substeps": substeps},
        "events": {"radius": 0},
        "synthesis": {"method": method, "samples": 3},
    }


def true_path(state, speed, turn):
    def rates(_, x):
        return [speed * np.cos(x[2]), speed * np.sin(x[2]), turn]

    return solve_ivp(rates, (0, 0.5), state, dense_output=True, rtol=1e-9, atol=1e-9).sol(np.linspace(0, 0.5, 1000))


def depth_in(box, path, turns=(0,)):
    """How far the path gets into a box; negative where it stays clear."""
    (left, right), (bottom, top) = box["x"], box.get("y", (-9, 9))
    sides = [[x - left, right - x, path[1] - bottom, top - path[1]] for x in (path[0] + turn for turn in turns)]
    return np.min(sides, axis=1).max()


POST, WALL, SEAM = {"x": [1.43, 1.47], "y": [0.93, 0.97]}, {"x": [1.44, 1.46], "y": [0, 1.03]}, {"x": [-0.06, -0.04]}


@pytest.mark.parametrize(("box", "substeps"), [(POST, 1), (WALL, 1), (WALL, 4), (SEAM, 1)])
def test_the_plant_fails_just_where_its_true_path_meets_an_obstacle(box, substeps):
    problem, rng, crossed = lazyloop.load(car([box], substeps=substeps, periodic=True)), np.random.default_rng(0), 0
    for _ in range(250):
        heading, choice = rng.uniform(-3, 3), (1.0, rng.choice([-2.0, 0, 2]))
        aim = np.array([box["x"][0], 0.95]) + rng.uniform(-0.1, 0.1, 2)
        x, y = aim - 0.25 * np.array([np.cos(heading), np.sin(heading)])
        plant = lazyloop.Plant(problem, (x % 3, y, heading))
        depth = depth_in(box, true_path(plant.state, *choice), turns=(-3, 0, 3))
        began_free = problem.grid.kinds[plant.cell] == FREE
        plant.step(choice)
        if began_free and problem.grid.kinds[plant.cell] == FREE and abs(depth) > 0.004:
            assert (plant.verdict == UNSAFE) == (depth > 0)
            crossed += depth > 0
    assert crossed > 10


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("box", "periodic"), [(POST, False), (WALL, False), (SEAM, True)])
def test_no_usable_edge_has_a_true_path_through_an_obstacle(box, periodic, method):
    problem = lazyloop.load(car([box], method, periodic=periodic))
    graph, rng = explore(Explorer(problem), silent), np.random.default_rng(1)
    alone = explore(Explorer(problem, share_rows=False), silent)
    np.testing.assert_array_equal(statuses(graph) <= STRAYS, statuses(alone) <= STRAYS)
    cells = np.flatnonzero(statuses(graph) <= STRAYS) // graph.inputs
    centres = problem.grid.points(cells)
    near = (abs((centres[:, 0] - box["x"][0] + 1.5) % 3 - 1.5) < 0.35) & (abs(centres[:, 1] - 1) < 0.35)
    depths = []
    for edge in rng.choice(np.flatnonzero(statuses(graph) <= STRAYS)[near], 300):
        cell, choice, _ = parts_of(graph, edge)
        state = problem.grid.points(np.array([cell]), np.clip(rng.uniform(-0.3, 1.3, 3), 0, 1))[0]
        depths.append(depth_in(box, true_path(state, *problem.input_values[choice]), (-3, 0, 3) if periodic else (0,)))
    assert -0.06 < max(depths) < 0.004


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("wall", [{"x": [1.45, 1.45]}, "abs(x - 1.45) < 0.01"])
def test_a_wall_across_the_domain_cannot_be_jumped(wall, method):
    assert not lazyloop.build(car([wall], method)).stabilizable[lazyloop.load(car([])).cell_of((0.5, 0.5, 0))]


@pytest.mark.parametrize("method", METHODS)
def test_where_there_is_a_gap_the_loop_goes_round(method):
    found = lazyloop.evaluate(car([WALL], method), policies="ordinary", starts=300).loops["ordinary"]
    assert found["succeeded"].sum() >= (300 if method == "certified" else 297)
    assert lazyloop.build(car([WALL], method)).stabilizable[lazyloop.load(car([])).cell_of((0.5, 0.5, 0))]


@pytest.mark.parametrize("network", [{}, {"delay": "down=10ms"}])
def test_evaluate_and_simulate_fail_a_table_that_jumps_a_wall(network):
    blind, start = lazyloop.build(car([]), policies="ordinary"), (0.55, 0.55, 0.1)
    walled = dataclasses.replace(blind, problem=lazyloop.load(car([{"x": [1.35, 1.35]}])))
    (free,), (stopped,) = (lazyloop.simulate(t, "ordinary", start=start, **network).runs for t in (blind, walled))
    record = lazyloop.simulate(walled, "ordinary", start=start, **network)
    before, after = record.trajectories["ordinary"][-2:, 0]
    assert before < 1.3 and after > 1.4  # no sample is in a blocked cell
    assert (free["outcome"], stopped["outcome"]) == ("reached", "left_stabilizable_set")
    loops = lazyloop.evaluate(walled, "ordinary", starts=[start], **network).loops["ordinary"]
    assert not loops["succeeded"][0] and loops["time"][0] == stopped["time"]
