"""Hold regions: the cells that a plant can reach under one input while the lazy table keeps that input.

A search through the table's moves finds them, nearest first. Boxes then cover them greedily. A box may take
in any cell that keeps the input, but no other, so even a plant off the predicted path acts as under lazy.
"""

from typing import NamedTuple

import numpy as np

from lazyloop_shared.basics.arrays import Flags, Ints
from lazyloop_shared.policies.lookup import KEEP, Lookup, Question, move_span, moved_to
from lazyloop_shared.problem.model import Problem
from lazyloop_shared.protocol.region import put_box

MAX_CELLS = 2048  # that one search visits


class RegionMaker(NamedTuple):
    """Room for one search."""

    seen: Flags
    cells: Ints
    indices: Ints  # cells x axes
    bounds: Ints  # five rows of axes
    box: Ints
    previous: Ints


# The rows of `bounds`: the hull of all cells found, the growing box, and a cursor over one of its faces.
_HULL_LOW, _HULL_HIGH, _LOW, _HIGH, _CURSOR = range(5)


def new_maker(problem: Problem) -> RegionMaker:
    axes = len(problem.states)
    sizes = MAX_CELLS, MAX_CELLS * axes, 5 * axes, 2 * axes, axes
    return RegionMaker(np.zeros(problem.grid.size, bool), *(np.zeros(size, np.int64) for size in sizes))


def write_region(table: Lookup, maker: RegionMaker, question: Question, data: Ints) -> int:
    """As many of the boxes as fit."""
    axes, bounds = table.axes, maker.bounds
    left = _search(table, maker, question.cell, question.input)
    at = 0
    for axis in range(axes):
        maker.previous[axis] = 0
    while left:
        for axis in range(axes):
            bounds[_LOW * axes + axis] = bounds[_HIGH * axes + axis] = maker.indices[axis]
        _grow(table, maker, question.input)
        left = _take_covered(axes, maker, left)
        before, at = at, put_box(data, at, 8 * question.room, axes, maker.box, maker.previous)
        if at == before:
            break
    return (at + 7) // 8


def _search(table: Lookup, maker: RegionMaker, cell: int, input_index: int) -> int:
    count = done = 0
    while True:
        first, end = move_span(table, cell, input_index)
        for at in range(first, end):
            reached = moved_to(table, cell, at)
            keeps = table.entries[reached * table.inputs + input_index] == input_index
            if keeps and count < MAX_CELLS and not maker.seen[reached]:
                maker.seen[reached], maker.cells[count] = True, reached
                count += 1
        if done == count or count == MAX_CELLS:
            break
        cell = maker.cells[done]
        done += 1
    axes, bounds = table.axes, maker.bounds
    for number in range(count):
        cell = maker.cells[number]
        maker.seen[cell] = False
        for axis in range(axes - 1, -1, -1):
            index = cell % table.shape[axis]
            cell //= table.shape[axis]
            maker.indices[number * axes + axis] = index
            low, high = _HULL_LOW * axes + axis, _HULL_HIGH * axes + axis
            bounds[low] = min(bounds[low], index) if number else index
            bounds[high] = max(bounds[high], index) if number else index
    return count


def _grow(table: Lookup, maker: RegionMaker, input_index: int) -> None:
    """Move each side of the box outwards in turn, until none can move within the hull."""
    axes, bounds = table.axes, maker.bounds
    stuck = 0  # a bit for each side
    while stuck != (1 << 2 * axes) - 1:
        for side in range(2 * axes):
            axis, upper = side >> 1, side & 1
            edge = bounds[(_LOW + upper) * axes + axis]
            moved = edge + 2 * upper - 1
            at_end = stuck >> side & 1 or edge == bounds[(_HULL_LOW + upper) * axes + axis]
            if not at_end and _face_keeps(table, maker, input_index, axis, moved):
                bounds[(_LOW + upper) * axes + axis] = moved
            else:
                stuck |= 1 << side


def _face_keeps(table: Lookup, maker: RegionMaker, input_index: int, normal: int, position: int) -> bool:
    axes, bounds = table.axes, maker.bounds
    for axis in range(axes):
        bounds[_CURSOR * axes + axis] = position if axis == normal else bounds[_LOW * axes + axis]
    while True:
        cell = 0
        for axis in range(axes):
            cell = cell * table.shape[axis] + bounds[_CURSOR * axes + axis]
        entry = table.entries[cell * table.inputs + input_index]
        if entry != input_index and entry != KEEP:  # arrival is reported in any case
            return False
        axis = axes - 1
        while axis >= 0 and (axis == normal or bounds[_CURSOR * axes + axis] == bounds[_HIGH * axes + axis]):
            if axis != normal:
                bounds[_CURSOR * axes + axis] = bounds[_LOW * axes + axis]
            axis -= 1
        if axis < 0:
            return True
        bounds[_CURSOR * axes + axis] += 1


def _take_covered(axes: int, maker: RegionMaker, count: int) -> int:
    """Drop the cells that the grown box covers, make their hull the box to send, and count the rest."""
    bounds, box = maker.bounds, maker.box
    left = 0
    for number in range(count):
        covered = True
        for axis in range(axes):
            index = maker.indices[number * axes + axis]
            covered &= bounds[_LOW * axes + axis] <= index <= bounds[_HIGH * axes + axis]
        for axis in range(axes):
            index = maker.indices[number * axes + axis]
            if covered:
                box[2 * axis] = min(box[2 * axis], index) if number else index
                box[2 * axis + 1] = max(box[2 * axis + 1], index) if number else index
            else:
                maker.indices[left * axes + axis] = index
        left += not covered
    return left
