"""The fastest motions of a continuous plant, from the eigenvalues of its linearization at trial points."""

import math
from typing import NamedTuple

import numpy as np

from lazyloop_shared.basics.arrays import Floats
from lazyloop_shared.checks.points import origin_and_scale
from lazyloop_shared.expressions.interpreter import Function
from lazyloop_shared.problem.model import Problem

STABLE_STEP = 2.78  # the longest Runge-Kutta step that is stable, in time constants
# Steps short enough to be trusted: in time constants, and in radians of an oscillation, which longer ones damp.
_DECAY_STEP, _SWING_STEP = 2.0, 0.7
_NUDGE = 1e-5  # of a cell


class Mode(NamedTuple):
    substeps: int  # enough to follow it
    speed: float  # the eigenvalue's size times the period
    decays: bool  # faster than it swings
    axis: int  # the state that it moves most


def fast_modes(problem: Problem, points: Floats) -> list[Mode]:
    """The fastest mode at each point where the problem's substeps cannot follow it, the most demanding first."""
    slopes = _jacobians(problem, points)
    slopes = slopes[np.isfinite(slopes).all(axis=(1, 2))].clip(-1e100, 1e100)
    # No eigenvalue exceeds a row's sum, which spares most plants the search.
    slopes = slopes[abs(slopes).sum(axis=2).max(axis=1) > _SWING_STEP * problem.dynamics.substeps]
    values = np.linalg.eigvals(slopes)
    needs = np.maximum(abs(values) / _DECAY_STEP, abs(values.imag) / _SWING_STEP)
    fastest = values[np.arange(len(values)), needs.argmax(axis=1)].tolist()
    # The diagonal of the square does not depend on the units, and has an oscillation's two states too.
    axes = abs(np.einsum("pij,pji->pi", slopes, slopes)).argmax(axis=1).tolist()
    modes = [
        Mode(math.ceil(need), abs(value), -value.real > abs(value.imag), axis)
        for need, value, axis in zip(needs.max(axis=1).tolist(), fastest, axes, strict=True)
        if need > problem.dynamics.substeps
    ]
    return sorted(modes, reverse=True)


def _jacobians(problem: Problem, points: Floats) -> Floats:
    """At each point, how the motion in cells per sample changes from one cell to the next."""
    dynamics, (_, scale) = problem.dynamics, origin_and_scale(problem.grid)
    rates = Function([*dynamics.states, *dynamics.inputs, *dynamics.disturbances], dynamics.laws).on_rows
    nudges = np.eye(len(scale), points.shape[1]) * (_NUDGE / scale)[:, None]
    with np.errstate(all="ignore"):
        here = rates(points)
        forward, backward = (
            np.stack([(rates(points + sign * nudge) - here) * sign for nudge in nudges], axis=2) for sign in (1, -1)
        )
        # Of the two sides the gentler one counts, so that a jump is not taken for a steep slope.
        slopes = np.where(abs(forward) < abs(backward), forward, backward)
        in_cells: Floats = slopes * (scale * problem.period / _NUDGE)[:, None]
    return in_cells
