"""What sampling and certification share: a batch of edges, and the order in which lanes try them.

A trial is one edge, from one starting point, with one delay before its input takes over.
"""

from typing import NamedTuple

import numpy as np

from lazyloop_controller.hypergraph.graph import PENDING, STRAYS, TOO_WIDE, UNTRIED, USABLE, helds_of
from lazyloop_controller.native.kernel import kernel
from lazyloop_controller.native.program import LANES
from lazyloop_controller.stepping.lanes import STATE_ROW, Lanes, Space, hold_input
from lazyloop_shared.basics.arrays import Floats, Ints
from lazyloop_shared.problem.model import Problem
from lazyloop_shared.system.grid import BLOCKED, TARGET

# Rows of a lane's record.
EDGE, STEPS, INPUT, DELAY, RECORD_ROWS = 0, 1, 2, 3, 4
# Entries of the cursor, which names the next trial.
_EDGE, _CELL, _INPUT, _HELD, _DELAY, _POINT = range(6)


class Batch(NamedTuple):
    """The edges of some cells, while their successors are collected."""

    cells: int
    inputs: int
    helds: int
    indices: Ints  # cells x axes
    status: Ints
    cost: Floats
    room: int  # for successors, per edge
    sizes: Ints
    found: Ints


class Trials(NamedTuple):
    points: Floats  # each a place in the cell, as a fraction per axis, then the disturbances
    point_count: int
    max_delay: int
    cursor: Ints
    records: Ints


def new_batch(problem: Problem, cells: Ints, room: int) -> Batch:
    inputs, helds = len(problem.input_values), helds_of(problem)
    kinds = problem.grid.kinds[cells]
    untried = (kinds == BLOCKED) | ((kinds == TARGET) & (not problem.rule.stays))
    status = np.repeat(np.where(untried, UNTRIED, PENDING).astype(np.int8), inputs * helds)
    indices = problem.grid.indices(cells).astype(np.int64)
    count, found = np.zeros(len(status), np.int16), np.empty(len(status) * room, np.int32)
    return Batch(len(cells), inputs, helds, indices, status, np.zeros(len(status)), room, count, found)


def new_trials(problem: Problem, points: Floats) -> Trials:
    records = np.zeros(RECORD_ROWS * LANES, np.int64)
    return Trials(np.ascontiguousarray(points), len(points), problem.max_delay, np.zeros(6, np.int64), records)


def start_trial(lanes: Lanes, space: Space, batch: Batch, trials: Trials, lane: int) -> bool:
    """Put the next trial in `lane`, if one is left. Pending edges are tried, each until it fails."""
    cursor = trials.cursor
    if cursor[_POINT] == trials.point_count:
        cursor[_POINT] = 0
        cursor[_DELAY] += 1
    started = cursor[_POINT] > 0 or cursor[_DELAY] > 0
    longest = 0 if cursor[_HELD] == cursor[_INPUT] else trials.max_delay
    if started and (batch.status[cursor[_EDGE]] > STRAYS or cursor[_DELAY] > longest):
        started = False
        cursor[_POINT] = cursor[_DELAY] = 0
    if not started:
        while cursor[_CELL] < batch.cells and batch.status[cursor[_EDGE]] != PENDING:
            cursor[_EDGE] += 1
            cursor[_HELD] += 1
            if cursor[_HELD] == batch.helds:
                cursor[_HELD] = 0
                cursor[_INPUT] += 1
                if cursor[_INPUT] == batch.inputs:
                    cursor[_INPUT] = 0
                    cursor[_CELL] += 1
        if cursor[_CELL] == batch.cells:
            return False
        batch.status[cursor[_EDGE]] = USABLE

    point = cursor[_POINT] * (lanes.states + lanes.disturbances)
    cursor[_POINT] += 1
    lanes.rows[lane] = 0.0
    for axis in range(lanes.states + lanes.disturbances):
        value = trials.points[point + axis]
        if axis < lanes.states:
            index = batch.indices[cursor[_CELL] * lanes.states + axis]
            lanes.rows[(lanes.anchor_row + axis) * LANES + lane] = index
            value = space.low[axis] + (index + value) * space.width[axis]
        lanes.rows[(STATE_ROW + axis) * LANES + lane] = value
    hold_input(lanes, lane, cursor[_HELD] if cursor[_DELAY] else cursor[_INPUT])
    trials.records[EDGE * LANES + lane] = cursor[_EDGE]
    trials.records[STEPS * LANES + lane] = 0
    trials.records[INPUT * LANES + lane] = cursor[_INPUT]
    trials.records[DELAY * LANES + lane] = cursor[_DELAY]
    return True


def count_step(lanes: Lanes, trials: Trials, lane: int) -> int:
    """Note that a sample has passed, let a delayed command land, and return the samples so far."""
    steps: int = trials.records[STEPS * LANES + lane] + 1
    trials.records[STEPS * LANES + lane] = steps
    if steps == trials.records[DELAY * LANES + lane]:
        hold_input(lanes, lane, trials.records[INPUT * LANES + lane])
    return steps


def add_successor(batch: Batch, edge: int, cell: int, cost: float) -> None:
    batch.cost[edge] = max(batch.cost[edge], cost)
    first = edge * batch.room
    end = first + batch.sizes[edge]
    known = False
    for at in range(first, end):
        known |= batch.found[at] == cell
    if known:
        return
    if batch.sizes[edge] == batch.room:
        batch.status[edge] = TOO_WIDE
    else:
        batch.found[end] = cell
        batch.sizes[edge] += 1


@kernel
def pack(batch: Batch) -> int:
    """Move the successors of the usable edges to the front of `found`, and return their number."""
    total = 0
    for edge in range(batch.cells * batch.inputs * batch.helds):
        if batch.status[edge] > STRAYS:
            batch.sizes[edge] = 0
            batch.cost[edge] = 0.0
        for at in range(batch.sizes[edge]):
            batch.found[total] = batch.found[edge * batch.room + at]
            total += 1
    return total
