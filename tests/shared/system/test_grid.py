import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyloop_shared.expressions.interpreter import Function
from lazyloop_shared.expressions.tree import variable
from lazyloop_shared.system.grid import BLOCKED, FREE, OUTSIDE, TARGET, Axis, Grid, unwound


def locator(*axes):
    state = [variable(f"x{i}") for i in range(len(axes))]
    function = Function(state, [Grid(axes).cell_expression(state)])
    return lambda *values: function(*map(float, values))[0]


def test_cells_are_half_open_and_numbered_row_major():
    cell = locator(Axis(0, 2, 2), Axis(0, 3, 3))
    assert [cell(0, 0), cell(0, 1), cell(1, 0), cell(1.999, 2.999)] == [0, 1, 3, 5]
    assert {cell(2, 0), cell(0, 3), cell(-1e-12, 0), cell(math.nan, 0), cell(0, math.inf)} == {OUTSIDE}


@given(st.lists(st.tuples(st.floats(-100, 100), st.floats(0.01, 100), st.integers(1, 6)), min_size=1, max_size=3))
def test_each_cell_holds_its_own_points(sizes):
    grid = Grid(tuple(Axis(low, low + length, cells) for low, length, cells in sizes))
    cell, cells = locator(*grid.axes), np.arange(grid.size)
    for fraction in (1e-6, 0.5, 1 - 1e-6):
        assert [cell(*point) for point in grid.points(cells, fraction)] == cells.tolist()


@given(st.integers(0, 48), st.integers(-1000, 1000))
def test_a_periodic_axis_wraps_and_unwinds(index, turns):
    axis = Axis(-1, 6, 49, periodic=True)
    centre = axis.low + (index + 0.5) * axis.width
    assert locator(axis)(centre + 7 * turns) == index
    assert unwound(centre + 7 * turns, axis.low, axis.width, index, axis.cells) == pytest.approx(centre, abs=1e-9)


def test_targets_take_whole_cells_and_obstacles_all_they_touch_despite_rounding():
    axis = Axis(0, 1, 10)
    assert axis.cells_inside(0.1 + 0.2, 0.7) == range(3, 7)
    assert axis.cells_inside(0.31, 0.69) == range(4, 6)
    assert axis.cells_touching(0.1 + 0.2, 0.7) == range(2, 8)
    assert axis.cells_touching(0.31, 0.69) == range(3, 7)
    assert axis.cells_inside(-1e299, 1e299) == range(10)
    assert not axis.cells_touching(2, 3)


def test_a_box_may_cross_the_seam_of_a_periodic_axis_and_obstacles_win():
    axis = Axis(0, 6, 6, periodic=True)
    grid = Grid((axis,), (axis.cells_inside(-1, 2),), ((axis.cells_touching(7.4, 7.6),),))
    assert grid.kinds.tolist() == [TARGET, BLOCKED, FREE, FREE, FREE, TARGET]


def test_a_confined_grid_blocks_all_but_the_target():
    assert Grid((Axis(0, 3, 3),), (range(1, 2),), confined=True).kinds.tolist() == [BLOCKED, TARGET, BLOCKED]
