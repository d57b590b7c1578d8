"""Regions given as conditions, from the file to the loops and the figure."""

import numpy as np
import pytest
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import lazyloop
from lazyloop.reporting.state_space import draw_cells
from lazyloop_shared.system.grid import BLOCKED, TARGET

AXIS = {"range": [-2, 2], "cells": 32, "start": -1.6}
ROVER = {
    "target_where": "hypot(x - 1.3, y - 1.3) <= 0.5",
    "avoid": ["x**2 + 2 * y**2 < 0.8", "y < x - 2.6"],
    "states": {"x": AXIS | {"rate": "u"}, "y": AXIS | {"rate": "v - 0.1 * x"}},
    "inputs": {"u": {"values": [-1, 0, 1]}, "v": {"values": [-1, 0, 1]}},
    "sampling": {"period": 0.1, "substeps": 1},
}


@pytest.mark.parametrize(("method", "error"), [("sampled", 0), ("certified", 0), ("certified", 0.02)])
def test_loops_go_round_the_obstacles_and_end_in_the_target(method, error):
    changes = {"synthesis.method": method, "states.x.error": error, "states.y.error": error, "events.radius": 3}
    tables = lazyloop.build(ROVER, set=changes)
    for seed, start in enumerate([(-1.6, -1.6), (-1.2, -0.4), (0.3, -1.5), (-1.7, 0.1)]):
        record = lazyloop.simulate(tables, start=start, seed=seed)
        assert record.succeeded
        for x, y, *_ in (trajectory.T for trajectory in record.trajectories.values()):
            assert (x**2 + 2 * y**2 >= 0.8).all() and (y >= x - 2.6).all()
            assert np.hypot(x[-1] - 1.3, y[-1] - 1.3) <= 0.5


def test_the_figure_shades_the_blocked_cells_and_outlines_the_target():
    problem, axes = lazyloop.load(ROVER), Figure().add_subplot()
    draw_cells(axes, problem, None)
    kinds = problem.grid.kinds.reshape(problem.grid.shape)
    assert np.array_equal(axes.images[0].get_array()[..., 3].T, kinds == BLOCKED)
    (outline,) = [each for each in axes.collections if isinstance(each, LineCollection)]
    length = sum(abs(end - begin).sum() for begin, end in outline.get_segments())
    faces = sum(np.diff(kinds == TARGET, axis=axis).sum() for axis in (0, 1))
    assert length == pytest.approx(faces * 4 / 32)
