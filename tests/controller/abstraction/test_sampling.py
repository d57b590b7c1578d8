import itertools

import numpy as np
import pytest

import lazyloop
from lazyloop_controller.abstraction.chunks import explore
from lazyloop_controller.abstraction.explorer import Explorer
from lazyloop_controller.abstraction.sampling import INSET
from lazyloop_controller.hypergraph.graph import STRAYS, UNTRIED, USABLE
from lazyloop_shared.basics.progress import silent
from tests.controller.abstraction.transitions import costs, parts_of, statuses, successors
from tests.controller.abstraction.walks import walk
from tests.random_problems import random_problem


def assert_same_edges(first, second):
    np.testing.assert_array_equal(statuses(first) <= STRAYS, statuses(second) <= STRAYS)
    np.testing.assert_array_equal(statuses(first) == USABLE, statuses(second) == USABLE)
    np.testing.assert_allclose(costs(first), costs(second), rtol=1e-9)
    assert all(successors(first, edge) == successors(second, edge) for edge in range(first.edges))


@pytest.mark.parametrize("seed", range(14))
def test_edges_are_what_the_plant_does_from_the_sample_points(seed):
    problem = lazyloop.load(random_problem(seed, jumps=False))
    graph = explore(Explorer(problem), silent)
    fractions = np.linspace(INSET, 1 - INSET, problem.spec.synthesis.samples)
    lattice = np.array(list(itertools.product(fractions, repeat=len(problem.states))))
    modes = ["low", "high"] if problem.disturbance_ranges else ["low"]
    for edge in np.random.default_rng(seed).choice(np.flatnonzero(statuses(graph) != UNTRIED), 40):
        cell, choice, held = parts_of(graph, edge)
        points = problem.grid.points(np.full(len(lattice), cell), lattice)
        trials = itertools.product(points, np.arange(2 * problem.max_delay + 1) / 2, modes)
        ends, paid, kept = zip(
            *(walk(problem, cell, x, choice, held, d, disturbance=m) for x, d, m in trials), strict=True
        )
        if None in ends:
            assert statuses(graph)[edge] > STRAYS
        else:
            assert statuses(graph)[edge] == (STRAYS if problem.rule.stays and not all(kept) else USABLE)
            assert successors(graph, edge) == set(ends)
            assert costs(graph)[edge] == pytest.approx(max(paid), rel=1e-9)


@pytest.mark.parametrize("seed", [0, 2, 4, 10, 14, 16])
def test_sharing_a_trajectory_along_a_row_changes_no_edge(seed):
    problem = lazyloop.load(random_problem(seed, jumps=False))
    sharing = Explorer(problem)
    assert sharing.shares_rows
    assert_same_edges(explore(sharing, silent), explore(Explorer(problem, share_rows=False), silent))


@pytest.mark.parametrize("goal", ["reach", "reach-and-stay"])
def test_shared_rows_wrap_round_a_periodic_axis_and_end_at_the_others(goal):
    states = {
        "angle": {"rate": "speed", "range": [0, 6], "cells": 23, "periodic": True, "target": [2, 4.5], "start": 1},
        "wear": {"rate": "0.7 * push", "range": [0, 1], "cells": 9, "start": 0.5},
        "speed": {"rate": "push - 0.3 * speed", "range": [-3, 3], "cells": 14, "start": 0},
    }
    problem = lazyloop.load(
        {"goal": goal, "states": states, "inputs": {"push": {"values": [-1, 0, 1]}}, "sampling": {"period": 0.31}}
        | {"events": {"radius": 0}, "avoid": [{"angle": [5.6, 5.9], "wear": [0.3, 0.5]}]}
    )
    shared, alone = (explore(Explorer(problem, share_rows=share), silent) for share in (True, False))
    assert_same_edges(shared, alone)
    assert shared.offsets.max() > problem.grid.size / 2 and shared.offsets.min() < -problem.grid.size / 2


@pytest.mark.parametrize("seed", [1, 3, 5, 7])
def test_the_fast_path_gives_the_scalar_path_s_hypergraph(seed):
    problem = lazyloop.load(random_problem(seed, jumps=False))
    assert_same_edges(explore(Explorer(problem), silent), explore(Explorer(problem, vectorised=False), silent))


def test_the_number_of_threads_changes_nothing(monkeypatch):
    problem, graphs = lazyloop.load("pendulum", set={"synthesis.samples": 2}), []
    for count in ("1", "3"):
        monkeypatch.setenv("LAZYLOOP_THREADS", count)
        graphs.append(explore(Explorer(problem), silent))
    for first, second in zip(*graphs, strict=True):
        np.testing.assert_array_equal(first, second)


def test_a_build_that_cannot_fit_is_refused_with_what_to_reduce():
    changes = {"states.level.cells": 10_000, "states.temperature.cells": 10_000, "inputs.valve.levels": 500}
    with pytest.raises(lazyloop.InputError, match=r"GiB.*reduce `cells` or `levels`"):
        lazyloop.build("reactor", set=changes)
