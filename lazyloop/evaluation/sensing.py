"""Sensors inside the loop kernel. Where they have an error, a second program turns the lanes' states into readings."""

from typing import NamedTuple

import numpy as np

from lazyloop_controller.native.program import LANES, Program, Stage
from lazyloop_controller.stepping.lanes import STATE_ROW, Lanes, Space, Stepper, kind_of
from lazyloop_shared.basics.arrays import Floats, Ints
from lazyloop_shared.expressions.tree import variable
from lazyloop_shared.problem.model import Problem
from lazyloop_shared.simulation.device import Reading
from lazyloop_shared.simulation.sensors import noise, noise_variables, sensing, truth_of, unwound_with
from lazyloop_shared.system.grid import BLOCKED, OUTSIDE

_TRUTHS = variable("true_cell"), variable("in_target")


class Sensors(NamedTuple):
    program: int  # 0 for exact ones
    row: int  # of the true cell; then come whether it is in the target, and the noise
    errors: Floats
    true_kinds: Ints


class SensingStepper(Stepper):
    def __init__(self, problem: Problem, partial: bool) -> None:
        super().__init__(problem, partial=partial)
        self.more_rows = [*_TRUTHS, *noise_variables(problem)] if any(problem.sensor_errors) else []

    def sensors(self) -> Sensors:
        problem, address = self.problem, 0
        if self.more_rows:
            results = dict(zip((variable("cell"), variable("excursion"), *_TRUTHS), sensing(problem), strict=True))
            address = Program(self.program.rows, [Stage(1, results)]).address
        return Sensors(
            address, self.row_of(_TRUTHS[0]), np.array(problem.sensor_errors, float), problem.grid.true_kinds
        )


def draw_noise(lanes: Lanes, sensors: Sensors, lane: int, mode: int, seed: int, step: int) -> None:
    for axis in range(lanes.states if sensors.program else 0):
        lanes.rows[(sensors.row + 2 + axis) * LANES + lane] = noise(sensors.errors[axis], mode, seed, step, axis)


def read(lanes: Lanes, space: Space, sensors: Sensors, lane: int, has_crossed: bool) -> Reading:
    cell, distance = int(lanes.rows[lanes.own_row * LANES + lane]), lanes.rows[(lanes.own_row + 1) * LANES + lane]
    truth = kind = int(kind_of(space, cell))
    if sensors.program:
        true_cell = int(lanes.rows[sensors.row * LANES + lane])
        true_kind = BLOCKED if true_cell == OUTSIDE else sensors.true_kinds[true_cell]
        truth = truth_of(true_kind, lanes.rows[(sensors.row + 1) * LANES + lane])
    return Reading(cell, kind, BLOCKED if has_crossed else truth, distance, lanes.rows[lane])


def anchor(lanes: Lanes, space: Space, sensors: Sensors, lane: int, cell: int) -> None:
    for axis in range(lanes.states - 1, -1, -1):
        cells = space.shape[axis]
        index, cell = cell % cells, cell // cells
        lanes.rows[(lanes.anchor_row + axis) * LANES + lane] = index
        if space.periodic[axis]:
            place = (STATE_ROW + axis) * LANES + lane
            misread = lanes.rows[(sensors.row + 2 + axis) * LANES + lane] if sensors.program else 0.0
            lanes.rows[place] = unwound_with(
                lanes.rows[place], misread, space.low[axis], space.width[axis], index, cells
            )
