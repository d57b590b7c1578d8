"""Why a start is not stabilizable, and what to change.

The hypergraph gives the evidence (`survey`), which ranks the possible causes (`causes`). Their remedies
are then built for real, likeliest first, so that advice comes with a change that is known to work.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from lazyloop.diagnosis.causes import blocked_start, findings
from lazyloop.diagnosis.remedies import Changes, Remedy
from lazyloop.diagnosis.result import Diagnosis, Finding, Fix
from lazyloop.diagnosis.survey import Survey
from lazyloop_controller.building.build import build_tables, hypergraph_of
from lazyloop_controller.building.estimate import estimate
from lazyloop_controller.tables.table import Tables
from lazyloop_shared.basics.errors import InputError
from lazyloop_shared.basics.progress import Progress, silent
from lazyloop_shared.problem.loader import amend
from lazyloop_shared.problem.model import Problem
from lazyloop_shared.system.grid import BLOCKED

__all__ = ["Diagnosis", "Finding", "Fix", "diagnose"]

TRIAL_SECONDS = 20.0
_MAX_TRIALS = 40
_MAX_FINDINGS = 3


def diagnose(
    tables: Tables, start: Sequence[float] | None = None, *, seconds: float = TRIAL_SECONDS, progress: Progress = silent
) -> Diagnosis | None:
    """Why `start` (by default the problem's) is not stabilizable; None if it is.

    Remedies are tried until their estimated building times add up to about `seconds`.
    """
    problem = tables.problem
    state = problem.start if start is None else tuple(map(float, start))
    cell = problem.cell_of(state)
    if tables.stabilizable[cell]:
        return None
    progress("looking for the reason", 0)
    if problem.grid.kinds[cell] == BLOCKED:
        ranked = [blocked_start(problem, cell)]
    else:
        ranked = findings(Survey(tables, hypergraph_of(problem), cell))
    mended, fix = _first_fix(problem, state, ranked, seconds, progress)
    if fix:  # stronger evidence still counts, even though its remedy alone did not help
        ranked = [*mended, *(f for f in ranked if f not in mended and f.weight > max(0.5, mended[0].weight))]
    else:  # far weaker evidence would only mislead
        ranked = [f for f in ranked if f.weight >= ranked[0].weight / 2]
    count = int(tables.stabilizable.sum())
    return Diagnosis(state, count, problem.grid.size, ranked[:_MAX_FINDINGS], fix, _nearest_start(tables, cell))


def _first_fix(
    problem: Problem, start: Sequence[float], ranked: list[Finding], seconds: float, progress: Progress
) -> tuple[list[Finding], Fix | None]:
    left = seconds
    for number, (causes, remedies) in zip(range(_MAX_TRIALS), _attempts(ranked), strict=False):
        if left <= 0:
            break
        progress("looking for the reason", number / _MAX_TRIALS)
        try:
            changed, changes = functools.reduce(_applied, remedies, (problem, Changes()))
            for stage, trial in enumerate(_trials(changed) if changes else ()):
                # A remedy that passed its quick trial is too promising to drop for want of time.
                if (needed := estimate(trial).seconds) > (seconds if stage else left):
                    break
                left -= needed
                stabilizable = build_tables(trial).stabilizable
                if not stabilizable[changed.cell_of(start)]:
                    break
                if trial is changed:
                    return causes, Fix(changes, int(stabilizable.sum()), changed.grid.size)
        except InputError:  # such as a rate that is not finite in a wider range
            continue
    return [], None


def _trials(problem: Problem) -> list[Problem]:
    """The corners of a cell are among its samples, so what fails from them alone fails with all, and sooner."""
    if problem.certified or problem.spec.synthesis.samples <= 2:
        return [problem]
    return [amend(problem, {"synthesis.samples": 2}), problem]


def _attempts(ranked: list[Finding]) -> Iterator[tuple[list[Finding], list[Remedy]]]:
    """Each cause by itself, mildest remedy first, and then together with the two likeliest before it."""
    for place, finding in enumerate(ranked):
        yield from (([finding], [remedy]) for remedy in finding.remedies)
        for earlier in ranked[: min(place, 2)]:
            for pair in zip(earlier.remedies[:2], finding.remedies, strict=False):
                yield [earlier, finding], list(pair)


def _applied(so_far: tuple[Problem, Changes], remedy: Remedy) -> tuple[Problem, Changes]:
    problem, changes = so_far
    further = remedy(problem)
    return amend(problem, further), changes | further


def _nearest_start(tables: Tables, cell: int) -> tuple[float, ...] | None:
    grid = tables.problem.grid
    candidates = np.flatnonzero(tables.stabilizable)
    if not candidates.size:
        return None
    distance = np.zeros(len(candidates))
    here = np.unravel_index(cell, grid.shape)
    for axis, indices, index in zip(grid.axes, np.unravel_index(candidates, grid.shape), here, strict=True):
        apart = np.abs(indices - index)
        distance += (np.minimum(apart, axis.cells - apart) if axis.periodic else apart) ** 2.0
    centre = grid.points(candidates[[distance.argmin()]])[0]
    # Just enough decimals to stay inside the cell.
    return tuple(round(float(x), int(np.ceil(-np.log10(a.width / 2)))) for x, a in zip(centre, grid.axes, strict=True))
