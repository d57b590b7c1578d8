"""How far the Runge-Kutta steps stray from the differential equation between two events, in cells.

Trial points are integrated to their next event twice: with the substeps in question, and with a reference count
that is at least twice as large and can follow the plant's fastest mode. The work is bounded by counting
operations, never by the clock, so every machine gives the same answer.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from lazyloop_shared.basics.arrays import Flags, Floats, Ints
from lazyloop_shared.checks.modes import Mode, fast_modes
from lazyloop_shared.checks.points import kinds_at, origin_and_scale, trial_points
from lazyloop_shared.expressions.interpreter import Function
from lazyloop_shared.expressions.tree import in_order, variables_of
from lazyloop_shared.problem.model import Problem
from lazyloop_shared.problem.schema import MAX_SUBSTEPS
from lazyloop_shared.system.dynamics import SHARE, Dynamics
from lazyloop_shared.system.grid import BLOCKED, ROUNDING, TARGET

TOLERANCE = 0.2  # cells in one event; a table knows the state only to a whole cell
RARE = 0.002  # this share of the points is let off, as it may lie at a pole or a jump
_NEGLIGIBLE = TOLERANCE / 40
# In NumPy calls, of about 2 microseconds each.
_CALLS_FOR_LONG_EVENTS = 200_000
_CALLS_FOR_A_SAMPLE = 3_000_000
# Where the rates jump, as with dry friction, a state that sticks creeps with any number of substeps. The creep goes
# both ways within a cell, so no table can rely on it, and only the first samples of an event count.
_SAMPLES_WITH_JUMPS = 16


class Straying(NamedTuple):
    errors: Floats  # for each point, in cells; infinite where the steps blow up
    axis: int  # along which most of the large ones lie

    def exceeds(self, tolerance: float) -> bool:
        return bool((self.errors > tolerance).sum() > RARE * len(self.errors))


def _has_jumps(dynamics: Dynamics) -> bool:
    """Whether a rate may jump as the state moves. `min` and `max` compare, but do not jump."""
    nodes = in_order(dynamics.laws)
    extremes = {node.args[0] for node in nodes if node.op == "where" and {*node.args[1:]} == {*node.args[0].args}}
    switches = [node for node in nodes if node.op in ("lt", "le", "floor", "floordiv", "mod") and node not in extremes]
    return bool(variables_of(switches) & {*dynamics.states})


class Trials:
    def __init__(self, problem: Problem, radius: float) -> None:
        self.problem, self.radius, dynamics = problem, radius, problem.dynamics
        after = [dynamics.partial_substep[state] for state in dynamics.states]
        self._substep = Function([*dynamics.states, *dynamics.inputs, *dynamics.disturbances, SHARE], after)
        steps = problem.rule.max_steps
        self._longest = min(steps, _SAMPLES_WITH_JUMPS) if _has_jumps(dynamics) else steps
        self._calls, self._states = len(in_order(after)), len(after)
        self._low, self._scale = origin_and_scale(problem.grid)
        points = trial_points(problem, 2048)
        self._points = points.compress(~self._has_arrived(self._positions(points)), axis=0)
        self._modes = fast_modes(problem, self._points)
        self.most_substeps = min(MAX_SUBSTEPS, _CALLS_FOR_A_SAMPLE // (3 * self._calls))  # that can be tried

    def mode(self, share: float = RARE) -> Mode | None:
        """The fastest mode, once this share of the points is left out. None if the problem's substeps follow it."""
        place = int(share * len(self._points))
        return self._modes[place] if place < len(self._modes) else None

    def straying(self, substeps: int, hurried: bool = False) -> Straying:
        """If `hurried`, it stops once the count has failed."""
        mode, rule = self.mode(), self.problem.rule
        reference = max(2 * substeps, min(mode.substeps, self.most_substeps) if mode else 0)
        calls = (substeps + reference) * self._calls
        last = min(self._longest, 2 ** int(math.log2(max(2, _CALLS_FOR_LONG_EVENTS / calls))))
        points = coarse = fine = self._points[: 512 if calls > _CALLS_FOR_LONG_EVENTS / 10 else None]
        centres, alive = np.floor(self._positions(points)) + 0.5, np.arange(len(points))
        errors, lost_at = np.zeros(centres.shape), np.zeros(len(points), np.int64)
        # The largest error and excursion of each point so far, and as they were at half its number of samples.
        now, before = np.zeros((2, len(points))), np.zeros((2, len(points)))
        for step in range(1, last + 1):
            coarse, fine = self._sample(coarse, substeps), self._sample(fine, reference)
            ours, truth = self._positions(coarse), self._positions(fine)
            lost = self._is_lost(ours), self._is_lost(truth)
            lost_at[alive] = step * (lost[0] | lost[1])
            gaps = np.nan_to_num(abs(ours - truth), nan=np.inf, posinf=np.inf)
            errors[alive] = np.maximum(errors[alive], np.where((lost[0] & lost[1])[:, None], 0, gaps))
            excursion = 2 * abs(ours - centres[alive]).max(axis=1)
            now[:, alive] = np.maximum(now[:, alive], [errors[alive].max(axis=1), excursion])
            goes_on = (lost_at[alive] == 0) & ~self._has_arrived(ours)
            goes_on &= (step < rule.min_steps) | (excursion <= self.radius)
            if step.bit_count() == 1:
                with np.errstate(all="ignore"):
                    growth, motion = (now - before)[:, alive] / math.ceil(step / 2)
                    goes_on &= growth * (self._longest - step) > _NEGLIGIBLE
                    # Out of work, so the rest of each event is taken to go on as it has.
                    if step == last:
                        left = np.fmin(self._longest - step, (self.radius - now[1, alive]) / motion).clip(0)
                        errors[alive] *= np.where(goes_on, 1 + growth * left / now[0, alive], 1)[:, None]
                before = now.copy()
            alive, coarse, fine = alive[goes_on], coarse[goes_on], fine[goes_on]
            if not alive.size or (hurried and Straying(np.where(lost_at, 0, now[0]), 0).exceeds(TOLERANCE)):
                break
        # No table uses a cell and an input of which some point is lost, so there it is enough that both lose one.
        doubtful = np.flatnonzero((lost_at > 0) & (now[0] > _NEGLIGIBLE))[:256]
        for count in (substeps, reference):
            doubtful = doubtful[self._loses_a_corner(points[doubtful], lost_at[doubtful], count)]
        errors[doubtful] = 0
        return Straying(errors.max(axis=1), int(np.minimum(errors, 1).sum(axis=0).argmax()))

    def _loses_a_corner(self, points: Floats, steps: Ints, substeps: int) -> Flags:
        """For each point, whether it or a corner of its cell is lost within that many samples."""
        positions, states = self._positions(points), self._states
        corners = np.array(list(itertools.product((ROUNDING, 1 - ROUNDING), repeat=min(states, 3))))
        rows = np.tile(points, (1 + len(corners), 1, 1))
        rows[1:, :, :states] = self._low + (np.floor(positions) + corners[:, None, np.arange(states) % 3]) / self._scale
        rows, lost = rows.reshape(-1, points.shape[1]), np.zeros(len(points), np.bool_)
        for step in range(steps.max(initial=0)):
            rows = self._sample(rows, substeps)
            lost |= self._is_lost(self._positions(rows)).reshape(-1, len(points)).any(axis=0) & (step < steps)
        return lost

    def _sample(self, points: Floats, substeps: int) -> Floats:
        """The rows of state, input and disturbance, one sample later."""
        share, columns = self.problem.dynamics.substeps / substeps, tuple(np.ascontiguousarray(points.T))
        states, held = columns[: self._states], columns[self._states :]
        for _ in range(substeps):
            states = self._substep.on_columns(*states, *held, share)
        return np.stack([*states, *held], axis=1)

    def _positions(self, points: Floats) -> Floats:
        with np.errstate(all="ignore"):
            positions: Floats = ((points[:, : self._states] - self._low) * self._scale).clip(-1e100, 1e100)
        return positions

    def _is_lost(self, positions: Floats) -> Flags:
        lost: Flags = kinds_at(self.problem.grid, positions) == BLOCKED
        return lost

    def _has_arrived(self, positions: Floats) -> Flags:
        arrived: Flags = (kinds_at(self.problem.grid, positions) == TARGET) & (not self.problem.rule.stays)
        return arrived
