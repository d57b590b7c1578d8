"""Many copies of a plant side by side, each advanced one sample by a compiled program.

The rows are, in order: the cost, the states, the disturbances, the indices of the last event's cell,
the terms that depend only on the held input, and then rows of the program's own.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lazyloop_controller.native.program import LANES, Program, Stage, hoist
from lazyloop_shared.basics.arrays import Floats, Ints
from lazyloop_shared.expressions.interpreter import Function
from lazyloop_shared.expressions.tree import Expr, substitute, variable
from lazyloop_shared.problem.model import Problem
from lazyloop_shared.system.dynamics import COST, SHARE, numbered
from lazyloop_shared.system.events import excursion
from lazyloop_shared.system.grid import BLOCKED, OUTSIDE

STATE_ROW = 1  # after the cost


class Lanes(NamedTuple):
    program: int
    rows: Floats
    row_count: int
    states: int
    disturbances: int
    anchor_row: int
    term_row: int
    terms: int
    own_row: int
    term_values: Floats  # inputs x terms


class Space(NamedTuple):
    """The grid, as kernels take it."""

    shape: Ints
    periodic: Ints
    low: Floats
    width: Floats
    scale: Floats
    kinds: Ints


class Stepper:
    """Advances points. Its own rows are the cell reached, the excursion and, if `partial`, the SHARE of a sample."""

    def __init__(self, problem: Problem, vectorised: bool = True, partial: bool = False) -> None:
        self.problem, self.vectorised, self.partial = problem, vectorised, partial
        dynamics, axes = problem.dynamics, problem.grid.axes
        substep = dynamics.partial_substep if partial else dynamics.substep
        hoisted = hoist(list(substep.values()), dynamics.inputs)
        self.terms = numbered("term", len(hoisted))
        self.anchor = numbered("anchor", len(axes))
        lean = substitute(list(substep.values()), dict(zip(hoisted, self.terms, strict=True)))
        self.substep = dict(zip(substep, lean, strict=True))
        # Computed as the plant computes them, so that a condition on an input never comes out differently.
        terms_of = Function(dynamics.inputs, hoisted)
        self.term_values = np.array([terms_of(*values) for values in problem.input_values])
        self.space = Space(
            np.array(problem.grid.shape, np.int64),
            np.array([axis.periodic for axis in axes], np.int64),
            np.array([axis.low for axis in axes]),
            np.array([axis.width for axis in axes]),
            np.array([axis.scale for axis in axes]),
            problem.grid.kinds,
        )

    def _program(self, own_rows: Sequence[Expr], stages: Sequence[Stage]) -> Program:
        dynamics = self.problem.dynamics
        rows = [COST, *dynamics.states, *dynamics.disturbances, *self.anchor, *self.terms, *own_rows]
        return Program(rows, stages, self.vectorised)

    @cached_property
    def program(self) -> Program:
        grid, dynamics = self.problem.grid, self.problem.dynamics
        observed = {
            variable("cell"): grid.cell_expression(dynamics.states),
            variable("excursion"): excursion(grid, dynamics.states, self.anchor),
        }
        return self._program(
            [*observed, *[SHARE] * self.partial],
            [Stage(dynamics.substeps, self.substep, shortcuts=True), Stage(1, observed)],
        )

    def new_lanes(self) -> Lanes:
        states, disturbances = len(self.anchor), len(self.problem.disturbance_ranges)
        anchor_row = STATE_ROW + states + disturbances
        term_row = anchor_row + states
        return Lanes(
            self.program.address,
            self.program.new_rows(),
            len(self.program.rows),
            states,
            disturbances,
            anchor_row,
            term_row,
            len(self.terms),
            term_row + len(self.terms),
            self.term_values,
        )


def hold_input(lanes: Lanes, lane: int, input_index: int) -> None:
    for term in range(lanes.terms):
        lanes.rows[(lanes.term_row + term) * LANES + lane] = lanes.term_values[input_index * lanes.terms + term]


def copy_lane(rows: Floats | Ints, row_count: int, source: int, lane: int) -> None:
    for row in range(row_count):
        rows[row * LANES + lane] = rows[row * LANES + source]


def kind_of(space: Space, cell: int) -> int:
    return BLOCKED if cell == OUTSIDE else space.kinds[cell]
