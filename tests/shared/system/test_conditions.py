import itertools
import math
import random

import numpy as np
import pytest

import lazyloop
from lazyloop_shared.expressions.interpreter import Function
from lazyloop_shared.expressions.parser import parse
from lazyloop_shared.system.conditions import holds_throughout, may_hold
from lazyloop_shared.system.dynamics import numbered
from lazyloop_shared.system.grid import BLOCKED, TARGET, Axis, Grid
from tests.random_problems import random_expression

STATES = numbered("x", 3)
AXES = (Axis(-2, 2, 90), Axis(-1.5, 2, 70), Axis(0, 1, 3))
CONDITIONS = [
    "x**2 - y**2 > 0.4",
    "hypot(x, y) > 1.13",
    "x > 0.51 and y > 0.26",
    "x > 0.51 or y > 0.26",
    "not -0.33 < x * y <= 0.57",
    "x > 0.01 and sqrt(x) > y + 0.003",
    "max(abs(x), abs(y)) < 1.01 and z < 0.5",
    "(y > 0.12 if x > 0.13 else y < -0.21)",
    "(x + 0.01) % 0.71 < 0.3",
]


def tree(text):
    return parse(text, dict(zip("xyz", STATES, strict=True)))


def by_points(text, margins=(0, 0, 0)):
    """In each cell, whether the condition holds at all of a lattice of points, and at any."""
    grid, holds = Grid(AXES), Function(STATES, [tree(text)]).on_rows
    reach = np.array([margin * axis.scale for margin, axis in zip(margins, AXES, strict=True)])
    lattice = np.array(list(itertools.product(np.linspace(0, 1, 5), np.linspace(0, 1, 5), (0, 1))))
    found = [holds(grid.points(np.arange(grid.size), at * (1 + 2 * reach) - reach))[:, 0] != 0 for at in lattice]
    return np.all(found, axis=0).reshape(grid.shape), np.any(found, axis=0).reshape(grid.shape)


@pytest.mark.parametrize(("text", "margins"), [*((t, (0, 0, 0)) for t in CONDITIONS), (CONDITIONS[0], (0.03, 0.1, 0))])
def test_the_cells_are_sound_and_nearly_exact(text, margins):
    everywhere, somewhere = by_points(text, margins)
    inside, touched = holds_throughout(tree(text), AXES, margins), may_hold(tree(text), AXES, margins)
    assert not (inside & ~everywhere).any() and not (somewhere & ~touched).any()
    border = (somewhere & ~everywhere).sum()
    assert (everywhere & ~inside).sum() + (touched & ~somewhere).sum() <= 0.03 * border


def test_random_conditions_are_decided_soundly():
    decided = 0
    for rng in map(random.Random, range(12)):
        a, b, c = (random_expression(rng, ["x", "y"]) for _ in range(3))
        text = f"{a} > 0.2137 {rng.choice(['and', 'or', 'and not'])} {b} <= {c} + 0.1137"
        everywhere, somewhere = by_points(text)
        inside, touched = holds_throughout(tree(text), AXES), may_hold(tree(text), AXES)
        assert not (inside & ~everywhere).any() and not (somewhere & ~touched).any(), text
        decided += (inside | ~touched).mean()
    assert decided > 10


def test_a_mask_spans_only_the_axes_that_are_named():
    assert holds_throughout(tree("x > z"), AXES).shape == (90, 1, 3)


def test_a_margin_reaches_across_the_seam_of_a_periodic_axis():
    assert may_hold(tree("x < 0.5"), [Axis(0, 8, 8, True)], [0.2]).tolist() == [1, 1, 0, 0, 0, 0, 0, 1]


def plant(**keys):
    state = {"rate": "u", "range": [-1, 1], "cells": 20, "start": -0.9}
    states = {"x": state | keys.pop("x", {}), "y": state}
    return lazyloop.load({"states": states, "inputs": {"u": {"values": [0, 1]}}, "sampling": {"period": 1}, **keys})


def test_a_condition_that_is_a_box_gives_that_box_s_cells():
    boxes = plant(x={"target": [0.3, 0.7]}, avoid=[{"x": [-0.5, -0.2], "y": [0.1, 0.45]}])
    conditions = plant(target_where="0.3 <= x <= 0.7", avoid=["-0.5 <= x <= -0.2 and 0.1 <= y <= 0.45"])
    assert (boxes.grid.kinds == conditions.grid.kinds).all()
    assert boxes.grid.target == conditions.grid.target_bounds


def test_a_strict_comparison_leaves_out_the_cell_on_whose_face_it_fails():
    problem = plant(target_where="x > 0.5")
    assert problem.grid.kinds[problem.cell_of([0.5, 0])] != TARGET == problem.grid.kinds[problem.cell_of([0.65, 0])]


def test_the_bounds_of_a_target_pass_the_seam():
    problem = plant(x={"periodic": True}, target_where=f"cos({math.pi} * x) < -0.75")
    assert problem.grid.target_bounds == (range(18, 22), range(20))


def test_regions_follow_constants_and_are_in_the_fingerprint():
    problem = plant(let={"r": 0.3}, target_where="x >= 0.5", avoid=[{"y": [0.9, 1]}, "hypot(x, y) < r"])
    changed = [lazyloop.load(problem, set=c) for c in ({"r": 0.4}, {"target_where": "x >= 0.6"}, {"avoid": ["x<0"]})]
    assert len({each.fingerprint for each in [problem, *changed]}) == 4
    assert (changed[0].grid.kinds == BLOCKED).sum() > (problem.grid.kinds == BLOCKED).sum()
    assert lazyloop.load(problem.document).fingerprint == problem.fingerprint


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"avoid": ["x**2 + y**2"]}, "avoid.0: this is a number, not a condition"),
        ({"avoid": [{"x": [0, 0.1]}, "x > u"]}, "avoid.1: a region may depend on the states alone"),
        ({"avoid": ["xx > 1"]}, "avoid.0: unknown name 'xx'"),
        ({"avoid": [3]}, "avoid.0: expected a box"),
        ({"avoid": [{"x": [3]}]}, r"avoid.0.x: expected \[low, high\]"),
        ({"avoid": ["x > 0"]}, "every target cell touches an obstacle"),
        ({"avoid": [f"x > {n}" for n in range(2, 999)]}, "the limit is 2,000"),
        ({"target_where": "x < 0"}, "target_where: it holds throughout no cell"),
        ({"target_where": True}, "target_where: expected a condition"),
        ({"let": {"target_where": "y > 0"}}, "let.target_where: it has no effect here"),
    ],
)
def test_mistakes_are_explained(keys, complaint):
    with pytest.raises(lazyloop.InputError, match=complaint):
        plant(x={"target": [0.3, 0.7]}, **keys)
