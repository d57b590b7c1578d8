"""Hold regions: the cells that a plant can reach under one input while the lazy table keeps that input.

A search through the table's moves finds them, nearest first. Boxes then cover them greedily. A box may take
in any cell that keeps the input, but no other, so even a plant off the predicted path acts as under lazy.
"""

import functools
from typing import NamedTuple

import numpy as np

from lazyloop_controller.native.kernel import compiled_if_possible
from lazyloop_controller.tables.table import KEEP, Tables
from lazyloop_shared.basics.arrays import Flags, Ints
from lazyloop_shared.protocol.region import (
    EXTENT_ORDER,
    MAX_REGION_BYTES,
    STEP_ORDER,
    code_length,
    encode_region,
    zigzag,
)

MAX_CELLS = 2048  # that one search visits
_CACHED_REGIONS = 1 << 15


class RegionMaker(NamedTuple):
    """The lazy table, and room for one search."""

    axes: int
    inputs: int
    shape: Ints
    table: Ints
    first: Ints
    moves: Ints
    seen: Flags
    cells: Ints
    indices: Ints  # cells x axes
    bounds: Ints  # five rows of axes


# The rows of `bounds`: the hull of all cells found, the growing box, and a cursor over one of its faces.
_HULL_LOW, _HULL_HIGH, _LOW, _HIGH, _CURSOR = range(5)


def new_maker(tables: Tables) -> RegionMaker:
    grid, axes = tables.problem.grid, len(tables.problem.states)
    return RegionMaker(
        axes,
        len(tables.problem.input_values),
        np.array(grid.shape, np.int64),
        tables.policies["lazy"].inputs,
        *tables.moves,
        np.zeros(grid.size, bool),
        np.empty(MAX_CELLS, np.int64),
        np.empty(MAX_CELLS * axes, np.int64),
        np.empty(5 * axes, np.int64),
    )


def largest_region(axes: int) -> int:
    """The entries that `write_region` may need."""
    return (8 * MAX_REGION_BYTES // (axes * (STEP_ORDER + EXTENT_ORDER + 2)) + 2) * (1 + 2 * axes)


class Regions:
    """Encoded regions for the controller, the recent ones remembered."""

    def __init__(self, tables: Tables) -> None:
        self._maker = new_maker(tables)
        self._boxes = np.empty(largest_region(self._maker.axes), np.int32)
        self.encoded = functools.lru_cache(_CACHED_REGIONS)(self._encode)
        self._write = _writer()
        self._encode(0, 0, 0)  # any compiling happens now, and not while a plant waits

    def _encode(self, cell: int, input_index: int, room: int) -> bytes:
        axes = self._maker.axes
        count = self._write(self._maker, cell, input_index, self._boxes, 0)
        boxes = self._boxes[: count * (1 + 2 * axes)].reshape(count, 1 + 2 * axes)
        return encode_region(boxes[boxes[:, 0] <= room, 1:].reshape(-1, axes, 2).tolist())


def write_region(maker: RegionMaker, cell: int, input_index: int, boxes: Ints, at: int) -> int:
    """Write boxes from `at` on and return their number.

    Each is the region's encoded bytes up to it, then its first and last index on each axis.
    """
    axes, bounds = maker.axes, maker.bounds
    left = _search(maker, cell, input_index)
    count = bits = 0
    while left:
        for axis in range(axes):
            bounds[_LOW * axes + axis] = bounds[_HIGH * axes + axis] = maker.indices[axis]
        _grow(maker, input_index)
        left = _take_covered(maker, left, boxes, at + 1)
        for axis in range(axes):
            first, last = boxes[at + 1 + 2 * axis], boxes[at + 2 + 2 * axis]
            previous = boxes[at + 2 * (axis - axes)] if count else 0
            bits += code_length(zigzag(first - previous), STEP_ORDER) + code_length(last - first, EXTENT_ORDER)
        if bits > 8 * MAX_REGION_BYTES:
            break
        boxes[at] = (bits + 7) // 8
        at += 1 + 2 * axes
        count += 1
    return count


_writer = functools.cache(lambda: compiled_if_possible(write_region))


def _search(maker: RegionMaker, cell: int, input_index: int) -> int:
    count = done = 0
    while True:
        pair = cell * maker.inputs + input_index
        for at in range(maker.first[pair], maker.first[pair + 1]):
            reached = maker.moves[at]
            keeps = maker.table[reached * maker.inputs + input_index] == input_index
            if keeps and count < MAX_CELLS and not maker.seen[reached]:
                maker.seen[reached], maker.cells[count] = True, reached
                count += 1
        if done == count or count == MAX_CELLS:
            break
        cell = maker.cells[done]
        done += 1
    axes, bounds = maker.axes, maker.bounds
    for number in range(count):
        cell = maker.cells[number]
        maker.seen[cell] = False
        for axis in range(axes - 1, -1, -1):
            index = cell % maker.shape[axis]
            cell //= maker.shape[axis]
            maker.indices[number * axes + axis] = index
            low, high = _HULL_LOW * axes + axis, _HULL_HIGH * axes + axis
            bounds[low] = min(bounds[low], index) if number else index
            bounds[high] = max(bounds[high], index) if number else index
    return count


def _grow(maker: RegionMaker, input_index: int) -> None:
    """Move each side of the box outwards in turn, until none can move within the hull."""
    axes, bounds = maker.axes, maker.bounds
    stuck = 0  # a bit for each side
    while stuck != (1 << 2 * axes) - 1:
        for side in range(2 * axes):
            axis, upper = side >> 1, side & 1
            edge = bounds[(_LOW + upper) * axes + axis]
            moved = edge + 2 * upper - 1
            at_end = stuck >> side & 1 or edge == bounds[(_HULL_LOW + upper) * axes + axis]
            if not at_end and _face_keeps(maker, input_index, axis, moved):
                bounds[(_LOW + upper) * axes + axis] = moved
            else:
                stuck |= 1 << side


def _face_keeps(maker: RegionMaker, input_index: int, normal: int, position: int) -> bool:
    axes, bounds = maker.axes, maker.bounds
    for axis in range(axes):
        bounds[_CURSOR * axes + axis] = position if axis == normal else bounds[_LOW * axes + axis]
    while True:
        cell = 0
        for axis in range(axes):
            cell = cell * maker.shape[axis] + bounds[_CURSOR * axes + axis]
        entry = maker.table[cell * maker.inputs + input_index]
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


def _take_covered(maker: RegionMaker, count: int, boxes: Ints, at: int) -> int:
    """Drop the cells that the grown box covers, write their hull as the box to send, and count the rest."""
    axes, bounds = maker.axes, maker.bounds
    left = 0
    for number in range(count):
        covered = True
        for axis in range(axes):
            index = maker.indices[number * axes + axis]
            covered &= bounds[_LOW * axes + axis] <= index <= bounds[_HIGH * axes + axis]
        for axis in range(axes):
            index = maker.indices[number * axes + axis]
            if covered:
                boxes[at + 2 * axis] = min(boxes[at + 2 * axis], index) if number else index
                boxes[at + 2 * axis + 1] = max(boxes[at + 2 * axis + 1], index) if number else index
            else:
                maker.indices[left * axes + axis] = index
        left += not covered
    return left
