"""The simulated plant: it integrates, holds an input and detects events."""

import functools
from collections.abc import Sequence

import numpy as np

from lazyloop_shared.basics.errors import InputError
from lazyloop_shared.expressions.interpreter import Function
from lazyloop_shared.problem.model import Problem
from lazyloop_shared.simulation.device import Reading
from lazyloop_shared.simulation.scenario import DISTURBANCE_MODES, Scenario, disturbance_share
from lazyloop_shared.system.crossing import control_points, crosses, path_of, walls_of
from lazyloop_shared.system.dynamics import COST, SHARE
from lazyloop_shared.system.events import EVENT, judge
from lazyloop_shared.system.grid import BLOCKED, OUTSIDE, TARGET, unwound


@functools.lru_cache(maxsize=16)
def _substep(problem: Problem, partial: bool) -> Function:
    """To the states and the cost, and among obstacles to the control points of the path there."""
    d = problem.dynamics
    points = control_points(problem.grid, d.arcs(partial)) if problem.has_walls else []
    after = d.partial_substep if partial else d.substep
    return Function([*d.states, COST, *d.inputs, *d.disturbances, SHARE], [*after.values(), *points])


class Plant:
    """One plant, advanced a sample at a time. An event fires at its start."""

    def __init__(
        self,
        problem: Problem,
        start: Sequence[float] | None = None,
        *,
        seed: int = 0,
        disturbance: str = "random",
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"a Plant needs a Problem, not a {type(problem).__name__}. Pass it through lazyloop.load.")
        self.problem = problem
        self.state = tuple(map(float, problem.start if start is None else start))
        self.cell = problem.cell_of(self.state)
        self.held = problem.start_input  # as an index
        self.cost = 0.0
        self.steps = 0
        self.verdict = EVENT
        self._seed = Scenario(seed=seed, disturbance=disturbance).seed
        self._mode = DISTURBANCE_MODES.index(disturbance)
        self._walls, self._has_crossed = walls_of(problem.grid), False
        self.anchor_here()

    @property
    def time(self) -> float:
        return self.steps * self.problem.period

    @property
    def input(self) -> tuple[float, ...]:
        """The values of the held input."""
        return self.problem.input_values[self.held]

    @property
    def in_target(self) -> bool:
        return self._kind() == TARGET

    def step(self, input: Sequence[float] | float | None = None) -> bool:
        """Advance one sample, under `input` or else the held one, and return whether an event fires."""
        if input is not None:
            self.held = self.problem.input_index(input)
        self.advance()
        self.steps += 1
        reading = self.read()
        self.verdict = judge(self.problem.rule, reading.kind, reading.distance, self.steps - self._anchored_at)
        if self.verdict == EVENT:
            self.anchor_here()
        return self.verdict == EVENT

    def advance(self, share: float = 1.0) -> None:
        """Integrate under the held input, over this share of the present sample."""
        problem = self.problem
        disturbances = [
            low + (high - low) * disturbance_share(self._mode, self._seed, self.steps, number)
            for number, (low, high) in enumerate(problem.disturbance_ranges)
        ]
        substep, points = _substep(problem, share != 1), []
        values, constants = (*self.state, self.cost), (*self.input, *disturbances, share)
        for _ in range(problem.dynamics.substeps):
            results = substep(*values, *constants)
            values = results[: len(values)]
            points.append(results[len(values) :])
        self.state, self.cost = values[:-1], values[-1]
        if problem.has_walls and not self._has_crossed:
            self._has_crossed = crosses(self._walls, path_of(np.array(points)), 0)

    def read(self) -> Reading:
        cell, distance = self.problem.observe(*self.state, *self.anchor)
        self.cell = int(cell)
        kind, self._has_crossed = BLOCKED if self._has_crossed else self._kind(), False
        return Reading(self.cell, kind, distance, self.cost)

    def _kind(self) -> int:
        return BLOCKED if self.cell == OUTSIDE else int(self.problem.grid.kinds[self.cell])

    def anchor_here(self) -> None:
        grid = self.problem.grid
        self.anchor = [int(index) for index in np.unravel_index(self.cell, grid.shape)]
        self._anchored_at = self.steps
        self.state = tuple(
            unwound(x, axis.low, axis.width, index, axis.cells) if axis.periodic else x
            for x, axis, index in zip(self.state, grid.axes, self.anchor, strict=True)
        )
