"""Lanes that each advance a whole piece of a cell, as affine forms in the place within that piece."""

import itertools
from functools import cached_property
from typing import NamedTuple

from lazyloop_controller.native.program import Program, Stage
from lazyloop_controller.stepping.lanes import Stepper
from lazyloop_shared.expressions.affine import SLACK, Form, enclose
from lazyloop_shared.expressions.tree import Expr, apply, constant, maximum, minimum, where
from lazyloop_shared.system.dynamics import COST, numbered
from lazyloop_shared.system.grid import ROUNDING, Axis


class Layout(NamedTuple):
    """Where each group of the lanes' own rows begins. A group has the same number of rows for each axis."""

    shape: int  # the state's slopes, then its error; the centre is in the state's own row
    position: int  # in cells: centre, slopes, error
    previous: int  # the position one sample earlier
    alive: int  # the range of each t that has had no event yet
    kept: int  # the range of the previous position that had no event
    indices: int  # the first and the last index that the position may have
    moved: int  # positive once the state may have fallen, and risen


class EnclosureStepper(Stepper):
    """The disturbances' rows hold how far each may be from the middle of its range."""

    @cached_property
    def _groups(self) -> dict[str, list[tuple[Expr, ...]]]:
        n = len(self.anchor)
        widths = dict.fromkeys(Layout._fields, 2) | {"shape": n + 1, "position": n + 2, "previous": n + 2}
        return {name: [numbered(f"{name}{axis}_", width) for axis in range(n)] for name, width in widths.items()}

    @property
    def layout(self) -> Layout:
        sizes = [len(group) * len(group[0]) for group in self._groups.values()]
        return Layout(*itertools.accumulate(sizes[:-1], initial=self.new_lanes().own_row))

    @cached_property
    def program(self) -> Program:
        dynamics, groups = self.problem.dynamics, self._groups
        forms = {x: Form(x, rows[:-1], rows[-1]) for x, rows in zip(dynamics.states, groups["shape"], strict=True)}
        for row, (low, high) in zip(dynamics.disturbances, self.problem.disturbance_ranges, strict=True):
            forms[row] = Form(constant((low + high) / 2), (), row + SLACK * (abs(low) + abs(high)))
        own_rows = [row for group in groups.values() for rows in group for row in rows]
        return self._program(own_rows, [Stage(dynamics.substeps, self._advance(forms)), Stage(1, self._locate(forms))])

    def _advance(self, forms: dict[Expr, Form]) -> dict[Expr, Expr]:
        problem, groups = self.problem, self._groups
        (gained,) = enclose([_increment(COST, self.substep[COST])], forms)
        assignments = {COST: COST + gained.high}
        for number, (x, axis) in enumerate(zip(problem.dynamics.states, problem.grid.axes, strict=True)):
            after, increment = enclose([self.substep[x], _increment(x, self.substep[x])], forms)
            # Rounding as anywhere on the axis, because one trajectory may serve a whole row of cells.
            after = after.widened(SLACK * _extent(axis))
            assignments |= zip((x, *groups["shape"][number]), self._rows_of(after), strict=True)
            fell, rose = groups["moved"][number]
            assignments |= {fell: maximum(fell, -increment.low), rose: maximum(rose, increment.high)}
        return assignments

    def _locate(self, forms: dict[Expr, Form]) -> dict[Expr, Expr]:
        problem, groups, assignments = self.problem, self._groups, dict[Expr, Expr]()
        for number, (x, axis) in enumerate(zip(problem.dynamics.states, problem.grid.axes, strict=True)):
            (position,) = enclose([axis.position(x)], forms)
            position = position.widened(ROUNDING + SLACK * _extent(axis) * axis.scale)
            assignments |= zip(groups["position"][number], self._rows_of(position), strict=True)
            assignments |= zip(groups["previous"][number], groups["position"][number], strict=True)
            low, high = position.centre - position.error, position.centre + position.error
            for slope, (least, most) in zip(position.slopes, groups["alive"], strict=True):
                low, high = low + minimum(slope * least, slope * most), high + maximum(slope * least, slope * most)
            # A state that has never risen is not above its first cell, however near the face it began.
            (fell, rose), anchor = groups["moved"][number], self.anchor[number]
            first = where(fell > 0, apply("floor", low), maximum(apply("floor", low), anchor))
            last = where(rose > 0, apply("floor", high), minimum(apply("floor", high), anchor))
            assignments |= zip(groups["indices"][number], (first, last), strict=True)
        return assignments

    def _rows_of(self, form: Form) -> list[Expr]:
        return [form.centre, *form.slopes, *[constant(0)] * (len(self.anchor) - len(form.slopes)), form.error]


def _extent(axis: Axis) -> float:
    return abs(axis.low) + abs(axis.high)


def _increment(before: Expr, after: Expr) -> Expr:
    """`after - before`, without the rounding that would hide an exact zero."""
    if after is before:
        return constant(0)
    if after.op in ("add", "sub") and after.args[0] is before:
        return after.args[1] if after.op == "add" else -after.args[1]
    return after - before
