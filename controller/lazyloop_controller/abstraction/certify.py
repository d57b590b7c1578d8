"""Successors from enclosures: every point of a cell is accounted for, under every disturbance and delay.

An edge is first enclosed in one piece. The error of an affine form falls with the square of a piece's size,
so that try tells into how many pieces the cell must be split to bring it within TOLERANCE.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from lazyloop_controller.abstraction.enclosures import EnclosureStepper, Layout
from lazyloop_controller.abstraction.overlap import SCRATCH_ROWS, Sample, settle_sample
from lazyloop_controller.abstraction.trials import EDGE, RECORD_ROWS, Batch, Trials, count_step, new_trials, start_trial
from lazyloop_controller.hypergraph.graph import NOT_FINITE, PENDING, STRAYS, TOO_WIDE
from lazyloop_controller.native.kernel import kernel, run_program
from lazyloop_controller.native.program import LANES
from lazyloop_controller.stepping.lanes import Lanes, Space, copy_lane
from lazyloop_shared.basics.arrays import Floats
from lazyloop_shared.problem.model import Problem
from lazyloop_shared.system.events import EventRule

TOLERANCE = 0.02  # of a cell
MAX_PIECES = 64
_MAX_SUCCESSORS = 512


class Pieces(NamedTuple):
    half_width: float  # of a cell
    hopeless: float  # the error at which to give up
    margins: Floats  # for each axis, what rounding may add to a cell
    looseness: Floats  # for each edge, the largest error of its enclosures, in cells
    scratch: Floats


class Certifier:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.stepper = EnclosureStepper(problem)
        self.room = min(problem.grid.size, _MAX_SUCCESSORS)
        self._most_splits = max(2, int(MAX_PIECES ** (1 / len(problem.states)) + 1e-9))

    def explore(self, batch: Batch) -> int:
        """Settle the batch's pending edges, and return the number of sample steps taken."""
        spreads = [(high - low) / 2 for low, high in self.problem.disturbance_ranges]
        pending, looseness = batch.status == PENDING, np.zeros(len(batch.status))
        # No split narrows what disturbances add, so the first try leaves them out.
        steps = self._enclose(batch, 1, [0.0] * len(spreads), TOLERANCE * self._most_splits**2, looseness)
        looseness[(batch.status == TOO_WIDE) | (batch.status == NOT_FINITE)] = math.inf
        splits = np.ceil(np.sqrt(looseness / TOLERANCE)).clip(1, self._most_splits)
        for count in range(1 if spreads else 2, self._most_splits + 1):
            if (again := pending & (splits == count)).any():
                batch.status[again], batch.sizes[again], batch.cost[again] = PENDING, 0, 0
                steps += self._enclose(batch, count, spreads, math.inf, looseness)
        return steps

    def _enclose(self, batch: Batch, splits: int, spreads: list[float], hopeless: float, looseness: Floats) -> int:
        problem, stepper, axes = self.problem, self.stepper, self.problem.grid.axes
        centres = itertools.product((np.arange(splits) + 0.5) / splits, repeat=len(axes))
        trials = new_trials(problem, np.array([(*centre, *spreads) for centre in centres]))
        margins = np.array([16 * math.ulp(abs(axis.low) + abs(axis.high)) for axis in axes])
        pieces = Pieces(0.5 / splits, hopeless, margins, looseness, np.empty(SCRATCH_ROWS * len(axes)))
        return _advance(stepper.new_lanes(), stepper.layout, stepper.space, problem.rule, batch, trials, pieces)


@kernel
def _advance(
    lanes: Lanes, layout: Layout, space: Space, rule: EventRule, batch: Batch, trials: Trials, pieces: Pieces
) -> int:
    total = active = 0
    while True:
        while active < LANES and start_trial(lanes, space, batch, trials, active):
            _span_piece(lanes, layout, space, pieces, active)
            active += 1
        if active == 0:
            return total
        run_program(lanes.program, lanes.rows, active)
        total += active
        for lane in range(active - 1, -1, -1):
            edge = trials.records[EDGE * LANES + lane]
            steps = count_step(lanes, trials, lane)
            if batch.status[edge] <= STRAYS:
                for axis in range(lanes.states):
                    error = lanes.rows[(layout.position + (axis + 1) * (lanes.states + 2) - 1) * LANES + lane]
                    pieces.looseness[edge] = max(pieces.looseness[edge], error)
                sample = Sample(lanes.rows, lane, lanes.states, lanes.anchor_row, steps, pieces.scratch)
                if pieces.looseness[edge] > pieces.hopeless:
                    batch.status[edge] = TOO_WIDE
                elif settle_sample(sample, layout, space, rule, batch, edge):
                    continue
            active -= 1
            copy_lane(lanes.rows, lanes.row_count, active, lane)
            copy_lane(trials.records, RECORD_ROWS, active, lane)


def _span_piece(lanes: Lanes, layout: Layout, space: Space, pieces: Pieces, lane: int) -> None:
    for row in range(lanes.own_row, lanes.row_count):
        lanes.rows[row * LANES + lane] = 0.0
    for axis in range(lanes.states):
        shape = layout.shape + axis * (lanes.states + 1)
        lanes.rows[(shape + axis) * LANES + lane] = pieces.half_width * space.width[axis]
        lanes.rows[(shape + lanes.states) * LANES + lane] = pieces.margins[axis]
        lanes.rows[(layout.alive + 2 * axis) * LANES + lane] = -1.0
        lanes.rows[(layout.alive + 2 * axis + 1) * LANES + lane] = 1.0
