"""From a document to a `Problem`. Each complaint names its key and says what to change."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from lazyloop_shared.basics.errors import InputError, blame, suggestion
from lazyloop_shared.expressions.parser import KEYWORDS, canonical_name, parse
from lazyloop_shared.expressions.spelling import is_ambiguous
from lazyloop_shared.expressions.tree import Expr, constant, in_order
from lazyloop_shared.problem.changes import with_changes
from lazyloop_shared.problem.model import Problem, Quantity, level_index
from lazyloop_shared.problem.probe import check_equations
from lazyloop_shared.problem.schema import MAX_INPUTS, Document, InputSection, validate
from lazyloop_shared.system.conditions import holds_throughout, may_hold
from lazyloop_shared.system.dynamics import Dynamics, numbered
from lazyloop_shared.system.events import EventRule
from lazyloop_shared.system.grid import TARGET, Axis, Box, Grid

MAX_CELLS = 100_000_000
MAX_OPERATIONS = 2000


def make_problem(document: Mapping[str, Any]) -> Problem:
    problem = _Loader(validate(document)).problem()
    for state, axis, start in zip(problem.states, problem.grid.axes, problem.start, strict=True):
        if not (axis.periodic or axis.low <= start < axis.high):
            raise InputError(
                f"states.{state.name}.start: {start:g} is outside the range [{axis.low:g}, {axis.high:g}), which "
                "leaves out its upper end. Move the start, or widen the range."
            )
    with blame("states.*.start"):
        problem.cell_of(problem.start)
    check_equations(problem)
    return problem


def amend(problem: Problem, changes: Mapping[str, object]) -> Problem:
    """The problem with other values for [let] names, or for keys such as `cost` and `events.radius`."""
    return make_amended(problem.document, changes) if changes else problem


def make_amended(document: Mapping[str, Any], changes: Mapping[str, object]) -> Problem:
    """Only the changed document is judged, so a change can repair it."""
    changed = with_changes(document, changes)
    amended = make_problem(changed)
    if not (changes and amended.spec.published):
        return amended
    with suppress(InputError):
        original = make_problem(document)
        if (amended.fingerprint, amended.start) == (original.fingerprint, original.start):
            return amended
    del changed["published"]  # those counts belong to the problem as it was
    return make_problem(changed)


class _Loader:
    def __init__(self, spec: Document) -> None:
        self.spec = spec
        self.scope: dict[str, Expr] = {}
        self.spelt_ambiguously = False
        self.states = self._declare("states", "x", spec.states)
        self.inputs = self._declare("inputs", "u", spec.inputs)
        self.disturbances = self._declare("disturbances", "d", spec.disturbances)
        for name, formula in spec.let.items():
            self._define(f"let.{name}", name, self._expression(f"let.{name}", formula))

    def problem(self) -> Problem:
        spec = self.spec
        levels = tuple(self._levels(f"inputs.{name}", section) for name, section in spec.inputs.items())
        if (count := math.prod(map(len, levels))) > MAX_INPUTS:
            raise InputError(f"inputs: {count:,} combinations, but the limit is {MAX_INPUTS:,}. Use fewer levels.")
        if spec.network.max_delay >= spec.events.max_steps:
            raise InputError("network.max_delay: it must be less than events.max_steps.")
        if spec.events.min_steps > spec.events.max_steps:
            raise InputError("events.min_steps: it must be at most events.max_steps.")
        return Problem(
            spec=spec,
            name=spec.name,
            states=tuple(Quantity(name, section.unit) for name, section in spec.states.items()),
            inputs=tuple(Quantity(name, section.unit) for name, section in spec.inputs.items()),
            grid=self._grid(),
            dynamics=self._dynamics(),
            rule=EventRule(
                float(spec.events.radius),
                max(spec.events.min_steps, spec.network.max_delay + 1),
                spec.events.max_steps,
                spec.goal != "reach",
                spec.events.min_steps,
            ),
            levels=levels,
            disturbance_ranges=tuple(
                self._interval(f"disturbances.{name}.range", section.range, may_be_flat=True)
                for name, section in spec.disturbances.items()
            ),
            start=tuple(self._number(f"states.{name}.start", s.start) for name, s in spec.states.items()),
            start_input=self._start_input(levels),
            spelt_ambiguously=self.spelt_ambiguously,  # last, when every expression has been read
        )

    def _declare(self, section: str, prefix: str, entries: Mapping[str, object]) -> tuple[Expr, ...]:
        variables = numbered(prefix, len(entries))
        for name, value in zip(entries, variables, strict=True):
            self._define(f"{section}.{name}", name, value)
        return variables

    def _define(self, key: str, name: str, value: Expr) -> None:
        name = canonical_name(name)
        if not name.isidentifier() or name in KEYWORDS:
            raise InputError(f"{key}: {name!r} cannot be a name. Use letters, digits and `_`, a letter first.")
        if name in self.scope:
            raise InputError(f"{key}: the name {name!r} is used twice. Rename one.")
        self.scope[name] = value

    def _expression(self, key: str, formula: float | str) -> Expr:
        if not isinstance(formula, str):
            return constant(formula)
        with blame(key):
            tree = parse(formula, self.scope, self.spec.let)
        if not (key.startswith("states.") and key.endswith(".start")):  # those are in no fingerprint
            self.spelt_ambiguously |= is_ambiguous(formula, self.scope)
        return tree

    def _number(self, key: str, formula: float | str) -> float:
        value = self._expression(key, formula)
        if not value.is_constant():
            raise InputError(f"{key}: this must be a constant, but it depends on a state or an input.")
        if not abs(value.value) < 1e300:
            raise InputError(f"{key}: {formula!r:.80} is {value.value}, not a finite number. Check it for a slip.")
        return value.value

    def _interval(self, key: str, ends: list[float | str], may_be_flat: bool = False) -> tuple[float, float]:
        low, high = (self._number(key, end) for end in ends)
        if low > high:
            raise InputError(f"{key}: the range is reversed. Write [{high:g}, {low:g}].")
        if high - low < 1e-290 and not may_be_flat:
            raise InputError(f"{key}: the range is empty. Its second number must be the larger.")
        return low, high

    def _levels(self, key: str, section: InputSection) -> tuple[float, ...]:
        if section.values is not None and section.range is None and section.levels is None:
            values = tuple(self._number(f"{key}.values", value) for value in section.values)
            if len(set(values)) < len(values):
                raise InputError(f"{key}.values: a value stands twice. Remove one; decimals take a point.")
            return values
        if section.values is not None or section.range is None or section.levels is None:
            raise InputError(f"{key}: give either `values`, or `range` and `levels`.")
        low, high = self._interval(f"{key}.range", section.range)
        last = section.levels - 1
        # Weighted like this, the middle level of a symmetric range is exactly 0.
        return (low, *((low * (last - i) + high * i) / last for i in range(1, last)), high)

    def _start_input(self, levels: tuple[tuple[float, ...], ...]) -> int:
        index = 0
        for (name, section), values in zip(self.spec.inputs.items(), levels, strict=True):
            key = f"inputs.{name}.start"
            start = min(values, key=abs) if section.start is None else self._number(key, section.start)
            with blame(key):
                index = index * len(values) + level_index(values, start)
        return index

    def _grid(self) -> Grid:
        axes = {
            name: Axis(*self._interval(f"states.{name}.range", state.range), state.cells, state.periodic)
            for name, state in self.spec.states.items()
        }
        if (size := math.prod(axis.cells for axis in axes.values())) > MAX_CELLS:
            raise InputError(f"states.*.cells: {size:,} cells, but the limit is {MAX_CELLS:,}. Use fewer.")
        for name, axis in axes.items():
            if axis.width < 1e-9 * max(abs(axis.low), abs(axis.high)):
                raise InputError(f"states.{name}.range: its cells are too narrow for doubles. Shift it towards 0.")
        spec = self.spec
        if spec.goal != "stay" and spec.target_where is None and all(s.target is None for s in spec.states.values()):
            raise InputError("states.*.target: no state has a target. Add `target = [low, high]` to one.")
        avoid = {f"avoid.{number}": obstacle for number, obstacle in enumerate(spec.avoid)}
        conditions = self._conditions({"target_where": spec.target_where, **avoid})
        masks = {}
        for key, condition in conditions.items():
            with blame(key):
                masks[key] = (may_hold if key in avoid else holds_throughout)(condition, tuple(axes.values()))
        grid = Grid(
            tuple(axes.values()),
            tuple(self._target(name, axis) for name, axis in axes.items()),
            tuple(self._obstacle(key, box, axes) for key, box in avoid.items() if key not in conditions),
            confined=spec.goal == "stay",
            target_mask=masks.pop("target_where", None),
            obstacle_masks=tuple(masks.values()),
        )
        if grid.target and grid.target_mask is not None and not (grid.mask_of(grid.target) & grid.target_mask).any():
            raise InputError("target_where: it holds throughout no cell of the target. Loosen it, or use more cells.")
        if grid.has_obstacles and not (grid.kinds == TARGET).any():
            raise InputError("avoid: every target cell touches an obstacle. Move one, or use more cells.")
        return grid

    def _conditions(self, regions: Mapping[str, object]) -> dict[str, Expr]:
        """The trees of those regions that are given as text."""
        conditions = {key: self._expression(key, text) for key, text in regions.items() if isinstance(text, str)}
        if (count := sum(len(in_order([tree])) for tree in conditions.values())) > MAX_OPERATIONS:
            raise InputError(
                f"avoid and target_where: {count:,} operations, but the limit is {MAX_OPERATIONS:,}. Shorten them."
            )
        return conditions

    def _target(self, name: str, axis: Axis) -> range:
        key, target = f"states.{name}.target", self.spec.states[name].target
        if target is None:
            return range(axis.cells)
        low, high = self._interval(key, target)
        if not (cells := axis.cells_inside(low, high)):
            raise InputError(
                f"{key}: [{low:g}, {high:g}] holds no whole cell; cells are {axis.width:g} wide, from "
                f"{axis.low:g} to {axis.high:g}. Widen or move the target, or use more cells."
            )
        return cells

    def _obstacle(self, key: str, box: Mapping[str, list[float | str]], axes: Mapping[str, Axis]) -> Box:
        cells = {canonical_name(name): range(axis.cells) for name, axis in axes.items()}
        by_name = dict(zip(cells, axes.values(), strict=True))
        for written, ends in box.items():
            if (name := canonical_name(written)) not in cells:
                raise InputError(f"{key}.{name}: there is no such state. {suggestion(name, cells)}")
            cells[name] = by_name[name].cells_touching(*self._interval(f"{key}.{name}", ends, may_be_flat=True))
        return tuple(cells.values())

    def _dynamics(self) -> Dynamics:
        spec = self.spec
        discrete = any(state.next is not None for state in spec.states.values())
        kind, other = ("next", "rate") if discrete else ("rate", "next")
        laws = []
        for name, state in spec.states.items():
            if getattr(state, kind) is None or getattr(state, other) is not None:
                raise InputError(f"states.{name}: give every state a `rate`, or else every state a `next`.")
            laws.append(self._expression(f"states.{name}.{kind}", getattr(state, kind)))
        cost = self._expression("cost", spec.cost)
        if (count := len(in_order([*laws, cost]))) > MAX_OPERATIONS:
            raise InputError(
                f"states: their equations take {count:,} operations; the limit is {MAX_OPERATIONS:,}. Shorten them."
            )
        if (period := self._number("sampling.period", spec.sampling.period)) <= 0:
            raise InputError(f"sampling.period: it is {period:g}. Give the positive time between two samples.")
        substeps = 1 if discrete else spec.sampling.substeps
        return Dynamics(self.states, self.inputs, self.disturbances, tuple(laws), cost, discrete, period, substeps)
