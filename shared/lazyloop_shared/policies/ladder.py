"""The radii among which an adaptive table chooses."""

import math

from lazyloop_shared.basics.errors import InputError
from lazyloop_shared.policies.memory import QUARTERS
from lazyloop_shared.problem.model import Problem

_MOST_RUNGS = 20
_MOST_ACTIONS = 2**15 - 1  # inputs times rungs
_GROWTH = 1.4


def radii_of(problem: Problem) -> tuple[float, ...]:
    """In half-widths, ascending: those given, or else from an event at every sample to none before the target.

    The derived radii are odd, so that each ends on a face between cells, and an event tells the most.
    """
    most = _MOST_ACTIONS // len(problem.input_values)
    if given := problem.spec.events.radii:
        if len(given) > most:
            raise InputError(
                f"events.radii: with {len(problem.input_values):,} inputs, {most} are the most. Use fewer."
            )
        return tuple(sorted({math.ceil(radius * QUARTERS) / QUARTERS for radius in given}))
    widest, cells = max(problem.grid.shape), [0]
    while cells[-1] * _GROWTH < widest:
        cells.append(max(cells[-1] + 1, round(cells[-1] * _GROWTH)))
    radii = [0.0, *(2.0 * count + 1 for count in cells)]
    most = min(most, _MOST_RUNGS, len(radii))
    return tuple(radii[round(rung * (len(radii) - 1) / (most - 1))] for rung in range(most))
