"""The way to the next event as the plant itself takes it, in Python, with a late command and a sensor that errs."""

import itertools

import numpy as np

import lazyloop
from lazyloop_shared.system.events import EVENT, NO_EVENT, judge
from lazyloop_shared.system.grid import BLOCKED, OUTSIDE, TARGET


def walk(problem, cell, state, choice, held, delay, radius=None, misread=lambda: 0.0, **disturbance):
    """The cell read at the next event (None if there is none), the cost until then, and whether it kept to the target.

    `state` was read as being in `cell`. The command lands `delay` samples later.
    """
    grid, rule = problem.grid, problem.rule if radius is None else problem.rule._replace(radius=radius)
    plant, anchor = lazyloop.Plant(problem, **disturbance), grid.indices(np.array([cell]))[0].tolist()
    plant.state, kept_to_target = tuple(state), True
    for steps in itertools.count(1):
        before = 0 if held == choice else min(max(delay - plant.steps, 0), 1)
        before = np.ceil(before) if problem.dynamics.discrete else before
        for plant.held, share in ((held, before), (choice, 1 - before)):
            if share:
                plant.advance(float(share))
        plant.steps = steps
        has_crossed, plant._has_crossed = plant._has_crossed, False
        read, distance = problem.observe(*np.add(plant.state, misread()).tolist(), *anchor)
        true = int(problem.observe(*plant.state, *anchor)[0])
        is_unsafe = has_crossed or OUTSIDE in (true, read) or grid.true_kinds[true] == BLOCKED
        kind = BLOCKED if is_unsafe else grid.kinds[int(read)]
        kept_to_target &= kind == TARGET
        if (verdict := judge(rule, kind, distance, steps)) != NO_EVENT:
            return int(read) if verdict == EVENT else None, plant.cost, kept_to_target
