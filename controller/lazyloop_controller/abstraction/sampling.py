"""Successors from sample points: each edge is simulated from a lattice of points in its cell."""

import itertools
import math

import numpy as np

from lazyloop_controller.abstraction.trials import (
    EDGE,
    RECORD_ROWS,
    Batch,
    Trials,
    add_successor,
    count_step,
    new_trials,
    start_trial,
)
from lazyloop_controller.hypergraph.graph import HITS_OBSTACLE, LEAVES_DOMAIN, NO_EVENT_IN_TIME, NOT_FINITE, STRAYS
from lazyloop_controller.native.kernel import kernel, run_program
from lazyloop_controller.native.program import LANES
from lazyloop_controller.stepping.lanes import STATE_ROW, Lanes, Space, Stepper, copy_lane, kind_of
from lazyloop_shared.problem.model import Problem
from lazyloop_shared.system.events import EVENT, NO_EVENT, TIMED_OUT, EventRule, judge
from lazyloop_shared.system.grid import FREE, OUTSIDE

INSET = 1e-6  # of a cell: how far inside its faces the outer points stand


def points_per_edge(problem: Problem) -> int:
    return int(problem.spec.synthesis.samples ** len(problem.states) * 2 ** len(problem.disturbance_ranges))


class Sampler:
    def __init__(self, problem: Problem, vectorised: bool = True) -> None:
        self.problem = problem
        self.stepper = Stepper(problem, vectorised)
        samples = problem.spec.synthesis.samples
        fractions = np.linspace(INSET, 1 - INSET, samples).tolist() if samples > 1 else [0.5]
        self.points = np.array(list(itertools.product(*[fractions] * len(problem.states), *problem.disturbance_ranges)))
        self.room = min(len(self.points) * (problem.max_delay + 1), problem.grid.size, 1024)

    def explore(self, batch: Batch) -> int:
        """Settle the batch's pending edges, and return the number of sample steps taken."""
        trials = new_trials(self.problem, self.points)
        return _simulate(self.stepper.new_lanes(), self.stepper.space, self.problem.rule, batch, trials)


@kernel
def _simulate(lanes: Lanes, space: Space, rule: EventRule, batch: Batch, trials: Trials) -> int:
    total = active = 0
    while True:
        while active < LANES and start_trial(lanes, space, batch, trials, active):
            active += 1
        if active == 0:
            return total
        run_program(lanes.program, lanes.rows, active)
        total += active
        # Downwards, so that the lane moved into a gap has had its turn.
        for lane in range(active - 1, -1, -1):
            edge = trials.records[EDGE * LANES + lane]
            cell = int(lanes.rows[lanes.own_row * LANES + lane])
            kind = kind_of(space, cell)
            distance = lanes.rows[(lanes.own_row + 1) * LANES + lane]
            verdict = judge(rule, kind, distance, count_step(lanes, trials, lane))
            if batch.status[edge] <= STRAYS:
                if rule.stays and kind == FREE:
                    batch.status[edge] = STRAYS
                if verdict == NO_EVENT:
                    continue
                if verdict == EVENT and 0 <= lanes.rows[lane] < math.inf:
                    add_successor(batch, edge, cell, lanes.rows[lane])
                elif verdict == TIMED_OUT:
                    batch.status[edge] = NO_EVENT_IN_TIME
                elif cell == OUTSIDE:
                    batch.status[edge] = _way_out(lanes, space, lane)
                else:
                    batch.status[edge] = NOT_FINITE if verdict == EVENT else HITS_OBSTACLE
            active -= 1
            copy_lane(lanes.rows, lanes.row_count, active, lane)
            copy_lane(trials.records, RECORD_ROWS, active, lane)


def _way_out(lanes: Lanes, space: Space, lane: int) -> int:
    for axis in range(lanes.states):
        position = (lanes.rows[(STATE_ROW + axis) * LANES + lane] - space.low[axis]) * space.scale[axis]
        if not space.periodic[axis] and (position < 0 or position >= space.shape[axis]):
            return LEAVES_DOMAIN + axis
    return NOT_FINITE
