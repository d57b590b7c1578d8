"""One trajectory for a whole row of cells, along the axes on which no rate and no cost depends.

The edges of one cell per row are explored on an empty, wider grid. Their successors, as offsets, then
serve each cell of the row around which nothing could end a trajectory before its event. An edge whose
paths may meet an obstacle between samples is left pending, to be explored by itself.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from lazyloop_controller.abstraction.trials import Batch
from lazyloop_controller.hypergraph.graph import HITS_OBSTACLE, LEAVES_DOMAIN, PENDING, STRAYS, USABLE
from lazyloop_controller.native.kernel import kernel
from lazyloop_controller.stepping.lanes import Space
from lazyloop_shared.basics.arrays import Flags, Floats, Ints
from lazyloop_shared.problem.model import Problem
from lazyloop_shared.system.crossing import Walls, touches
from lazyloop_shared.system.grid import BLOCKED, FREE, Axis, Grid


class Stencils(NamedTuple):
    axes: int
    stays: bool
    rows: Ints  # for each cell, its row's number; -1 where it must be explored by itself
    status: Ints
    cost: Floats
    first: Ints
    offsets: Ints  # successors x axes
    swept: Floats  # edges x axes x (low, high): a box round the paths, from the cell's low corner


def can_share(problem: Problem) -> bool:
    shared_axes = sum(problem.dynamics.shift_invariant)
    return shared_axes > 0 and problem.rule.min_steps == 1 and problem.grid.size << shared_axes < 2**28


def emptied(problem: Problem) -> tuple[Problem, Ints]:
    """The problem on an empty grid that is twice as long on the shared axes, and the cells to explore there."""
    axes, indices = [], []
    for axis, shared in zip(problem.grid.axes, problem.dynamics.shift_invariant, strict=True):
        if shared and not axis.periodic:
            axes.append(Axis(axis.low - axis.cells * axis.width, axis.high, 2 * axis.cells))
        else:
            axes.append(axis)
        indices.append([axes[-1].cells // 2] if shared else list(range(axis.cells)))
    grid = Grid(tuple(axes), errors=problem.grid.errors)
    return dataclasses.replace(problem, grid=grid), np.ravel_multi_index(np.ix_(*indices), grid.shape).ravel()


def make_stencils(problem: Problem, empty: Grid, batch: Batch, successors: Ints) -> Stencils:
    """From the packed `batch` of the cells that `emptied` named."""
    grid = problem.grid
    row_shape = np.where(problem.dynamics.shift_invariant, 1, grid.shape)
    rows = np.arange(batch.cells, dtype=np.int32).reshape(row_shape)
    rows = np.where(_has_uniform_surroundings(problem), rows, np.int32(-1))
    origins = np.repeat(batch.indices, batch.sizes.reshape(batch.cells, -1).sum(axis=1), axis=0)
    first = np.concatenate([[0], np.cumsum(batch.sizes, dtype=np.int64)])
    status = np.where(batch.status == STRAYS, USABLE, batch.status).astype(np.int8)
    offsets = empty.indices(successors) - origins
    swept = batch.swept
    if batch.sweeps:
        swept = swept.reshape(batch.cells, batch.inputs, -1, 2) - batch.indices[:, None, :, None]
    return Stencils(len(grid.axes), problem.rule.stays, rows.ravel(), status, batch.cost, first, offsets, swept)


def _has_uniform_surroundings(problem: Problem) -> Flags:
    """Whether all cells that a trajectory can be in before its event are of the kind it starts in."""
    grid = problem.grid
    kinds = grid.kinds.reshape(grid.shape)
    lowest, highest = kinds, kinds
    reach = math.floor(problem.rule.radius / 2 + 0.5) if problem.rule.radius else 0
    for number, axis in enumerate(grid.axes):
        for _ in range(min(reach, axis.cells)):
            lowest = _spread(lowest, number, axis.periodic, np.minimum)
            highest = _spread(highest, number, axis.periodic, np.maximum)
    uniform: Flags = lowest == highest
    return uniform


def _spread(kinds: Ints, axis: int, periodic: bool, pick: np.ufunc) -> Ints:
    before, after = np.roll(kinds, 1, axis), np.roll(kinds, -1, axis)
    if not periodic:
        np.moveaxis(before, axis, 0)[0] = np.moveaxis(after, axis, 0)[-1] = BLOCKED
    spread: Ints = pick(kinds, pick(before, after))
    return spread


@kernel
def stamp(stencils: Stencils, space: Space, walls: Walls, cells: Ints, batch: Batch) -> int:
    for number in range(batch.cells):
        row = stencils.rows[cells[number]]
        if row < 0 or batch.status[number * batch.inputs] != PENDING:
            continue
        for input_index in range(batch.inputs):
            edge, model = number * batch.inputs + input_index, row * batch.inputs + input_index
            status = stencils.status[model]
            count = 0
            for at in range(stencils.first[model], stencils.first[model + 1]):
                cell = 0
                for axis in range(stencils.axes):
                    index = batch.indices[number * stencils.axes + axis] + stencils.offsets[at * stencils.axes + axis]
                    if index < 0 or index >= space.shape[axis]:
                        index += space.shape[axis] if index < 0 else -space.shape[axis]
                        if not space.periodic[axis]:
                            status = LEAVES_DOMAIN + axis
                    cell = cell * space.shape[axis] + index
                if status <= STRAYS and space.kinds[cell] == BLOCKED:
                    status = HITS_OBSTACLE
                if status > STRAYS:
                    break
                if stencils.stays and space.kinds[cell] == FREE:
                    status = STRAYS
                batch.found[edge * batch.room + count] = cell
                count += 1
            if walls.exist and status <= STRAYS:
                for entry in range(2 * stencils.axes):
                    corner = batch.indices[number * stencils.axes + (entry >> 1)]
                    walls.box[entry] = corner + stencils.swept[model * 2 * stencils.axes + entry]
                if touches(walls):
                    continue
            batch.status[edge], batch.cost[edge], batch.sizes[edge] = status, stencils.cost[model], count
    return 0
