"""Whether a continuous plant has enough substeps, and if not, why not and how many will do."""

from typing import NamedTuple

import numpy as np

from lazyloop_shared.checks.modes import STABLE_STEP, Mode
from lazyloop_shared.checks.straying import TOLERANCE, Straying, Trials
from lazyloop_shared.problem.model import Problem
from lazyloop_shared.problem.schema import MAX_SUBSTEPS

_COUNTS = [*(factor * power for power in (1, 10, 100, 1000) for factor in (1, 2, 5)), MAX_SUBSTEPS]
_WIDESPREAD = 0.03  # of the points
_CONSEQUENCE = "Results, and any proof, may not hold for the real plant."


class Fault(NamedTuple):
    """An integration that is too coarse."""

    stiff: bool
    description: str
    substeps: int | None  # a count that passed the same check
    advice: str

    def __str__(self) -> str:
        return f"{self.description} {self.advice}"


def integration_fault(problem: Problem, radius: float) -> Fault | None:
    """For events at `radius`. None if the problem's substeps will do."""
    if problem.dynamics.discrete:
        return None
    trials, substeps = Trials(problem, radius), problem.dynamics.substeps
    mode = trials.mode(_WIDESPREAD)
    if max(substeps, mode.substeps if mode else 0) > trials.most_substeps:
        # No reference is within reach, so the mode alone decides.
        if not mode or (mode.decays and mode.speed <= STABLE_STEP * substeps):
            return None
        return Fault(mode.decays, _too_fast(problem, mode), None, _advice(problem, None, mode))
    if not (straying := trials.straying(substeps)).exceeds(TOLERANCE):
        return None
    mode, works = trials.mode(), _count_that_works(trials)
    if mode and mode.speed > STABLE_STEP * substeps:
        return Fault(mode.decays, _too_fast(problem, mode), works, _advice(problem, works, mode))
    return Fault(False, _too_coarse(problem, straying), works, _advice(problem, works, mode))


def _count_that_works(trials: Trials) -> int | None:
    mode, passed = trials.mode(_WIDESPREAD), None
    least = max(trials.problem.dynamics.substeps, mode.speed / STABLE_STEP if mode else 0)
    for count in _COUNTS:
        if least < count <= trials.most_substeps:
            straying = trials.straying(count, hurried=True)
            if not straying.exceeds(TOLERANCE):
                # With a margin; but across a jump the error falls slowly, so one step up must be enough.
                if passed or not straying.exceeds(TOLERANCE / 4):
                    return count
                passed = count
    return passed


def _too_fast(problem: Problem, mode: Mode) -> str:
    name, substeps = problem.states[mode.axis].name, problem.dynamics.substeps
    time = f"{problem.period / mode.speed:.2g} s"
    steps = f"Runge-Kutta steps of {problem.period / substeps:.3g} s (sampling.substeps = {substeps})"
    if mode.decays:
        cause = f"The equations are stiff: {name} can settle with a time constant of {time}, so {steps} are unstable."
    else:
        cause = f"The integration is too coarse: {name} can swing or run away within {time}, too fast for {steps}."
    return f"{cause} {_CONSEQUENCE}"


def _too_coarse(problem: Problem, straying: Straying) -> str:
    large = np.sort(straying.errors[straying.errors > TOLERANCE])
    worst, share = large[int(0.95 * len(large))], 100 * len(large) / len(straying.errors)
    size = f"{float(f'{worst:.2g}'):g} cells" if worst < problem.grid.shape[straying.axis] else "its whole range"
    return (
        f"The integration is too coarse: with sampling.substeps = {problem.dynamics.substeps}, "
        f"{problem.states[straying.axis].name} strays from the differential equation by up to {size} before the next "
        f"event, for {float(f'{share:.2g}'):g}% of the states and inputs tried. {_CONSEQUENCE}"
    )


def _advice(problem: Problem, works: int | None, mode: Mode | None) -> str:
    if works:
        return f"With {works} substeps the check passes: --set sampling.substeps={works}"
    other = "sampling.period" + ", or replace the fast state by the value it settles at" * bool(mode and mode.decays)
    if not mode:
        return f"No number of substeps that was tried is enough. Smooth the equations' jumps, or shorten {other}."
    if mode.substeps > MAX_SUBSTEPS:
        return f"It would take more than the {MAX_SUBSTEPS:,} substeps that are allowed. Shorten {other}."
    estimate = next(count for count in _COUNTS if count >= mode.substeps)
    return f"It takes {estimate} substeps or more; no count was found to be enough. Try that, or shorten {other}."
