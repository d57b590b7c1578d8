"""The simulated plant: it integrates, holds an input and detects events."""

from collections.abc import Sequence

import numpy as np

from lazyloop_shared.basics.errors import InputError
from lazyloop_shared.problem.model import Problem
from lazyloop_shared.simulation.scenario import DISTURBANCE_MODES, Scenario, disturbance_share
from lazyloop_shared.system.events import EVENT, judge
from lazyloop_shared.system.grid import BLOCKED, OUTSIDE, TARGET, unwound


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
        self._anchor_here()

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
        problem = self.problem
        if input is not None:
            self.held = problem.input_index(input)
        disturbances = [
            low + (high - low) * disturbance_share(self._mode, self._seed, self.steps, number)
            for number, (low, high) in enumerate(problem.disturbance_ranges)
        ]
        values = (*self.state, self.cost)
        for _ in range(problem.dynamics.substeps):
            values = problem.substep(*values, *self.input, *disturbances)
        self.state, self.cost = values[:-1], values[-1]
        self.steps += 1
        cell, distance = problem.observe(*self.state, *self.anchor)
        self.cell = int(cell)
        self.verdict = judge(problem.rule, self._kind(), distance, self.steps - self._anchored_at)
        if self.verdict == EVENT:
            self._anchor_here()
        return self.verdict == EVENT

    def _kind(self) -> int:
        return BLOCKED if self.cell == OUTSIDE else int(self.problem.grid.kinds[self.cell])

    def _anchor_here(self) -> None:
        grid = self.problem.grid
        self.anchor = [int(index) for index in np.unravel_index(self.cell, grid.shape)]
        self._anchored_at = self.steps
        self.state = tuple(
            unwound(x, axis.low, axis.width, index, axis.cells) if axis.periodic else x
            for x, axis, index in zip(self.state, grid.axes, self.anchor, strict=True)
        )
