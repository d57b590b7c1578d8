"""The quantization: half-open cells, numbered row-major, each free, target or blocked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lazyloop_shared.basics.arrays import Floats, Ints
from lazyloop_shared.expressions.tree import Expr, apply, constant, where

FREE, TARGET, BLOCKED = 0, 1, 2
OUTSIDE = -1  # in place of a cell index
ROUNDING = 1e-9  # of a cell

Box = tuple[range, ...]  # cell indices along each axis; on a periodic axis they may pass its ends


def unwound(value: float, low: float, width: float, index: int, cells: int) -> float:
    """On a periodic axis, `value` moved by whole turns into the cell `index`, where it was found."""
    turns = math.floor(((value - low) / width - index) / cells + 0.5 - 0.5 / cells)
    if turns == 0:
        return value
    # Kept off the faces, or rounding could move it into a cell that no table expects.
    return min(max(value - turns * cells * width, low + (index + 1e-6) * width), low + (index + 1 - 1e-6) * width)


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    cells: int
    periodic: bool = False

    @property
    def width(self) -> float:
        return (self.high - self.low) / self.cells

    @property
    def scale(self) -> float:
        return self.cells / (self.high - self.low)

    def position(self, value: Expr) -> Expr:
        """The distance from the low end, in cells."""
        return (value - self.low) * self.scale

    def cells_inside(self, low: float, high: float) -> range:
        first, last = self._positions(low, high)
        return self._clipped(math.ceil(first - ROUNDING), math.floor(last + ROUNDING))

    def cells_touching(self, low: float, high: float) -> range:
        first, last = self._positions(low, high)
        return self._clipped(math.floor(first - ROUNDING), math.floor(last + ROUNDING) + 1)

    def _positions(self, *values: float) -> list[float]:
        return [min(max((value - self.low) * self.scale, -1e15), 1e15) for value in values]

    def _clipped(self, start: int, stop: int) -> range:
        if self.periodic:
            return range(start, min(stop, start + self.cells))
        return range(max(start, 0), min(stop, self.cells))


@dataclass(frozen=True)
class Grid:
    axes: tuple[Axis, ...]
    target: Box | None = None
    obstacles: tuple[Box, ...] = ()
    confined: bool = False  # whether every cell outside the target is blocked

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.cells for axis in self.axes)

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def kinds(self) -> Ints:
        """FREE, TARGET or BLOCKED for each cell."""
        kinds = np.full(self.shape, BLOCKED if self.confined else FREE, np.int8)
        painted = [] if self.target is None else [(self.target, TARGET)]
        for box, kind in painted + [(box, BLOCKED) for box in self.obstacles]:
            indices = [np.arange(r.start, r.stop) % n for r, n in zip(box, self.shape, strict=True)]
            kinds[np.ix_(*indices)] = kind
        return kinds.ravel()

    def indices(self, cells: Ints) -> Ints:
        """One row of per-axis indices for each cell."""
        return np.stack(np.unravel_index(cells, self.shape), axis=1)

    def points(self, cells: Ints, fractions: Floats | float = 0.5) -> Floats:
        """One state in each cell; by default its centre."""
        lows, widths = np.array([(axis.low, axis.width) for axis in self.axes]).T
        points: Floats = lows + (self.indices(cells) + fractions) * widths
        return points

    def cell_expression(self, state: Sequence[Expr]) -> Expr:
        """The index of the cell that holds `state`, or OUTSIDE."""
        cell, inside = constant(0), constant(1)
        for axis, value in zip(self.axes, state, strict=True):
            index = apply("floor", axis.position(value))
            if axis.periodic:
                index = index - axis.cells * apply("floor", (index + 0.5) / axis.cells)
            inside = where(index >= 0, where(index < axis.cells, inside, 0), 0)
            cell = cell * axis.cells + index
        return where(inside, cell, OUTSIDE)
