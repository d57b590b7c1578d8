"""What a build will take, known before it starts."""

import math
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from lazyloop_controller.abstraction.chunks import Explorer
from lazyloop_controller.abstraction.sampling import points_per_edge
from lazyloop_controller.hypergraph.graph import helds_of
from lazyloop_controller.native.threads import thread_count
from lazyloop_shared.basics.arrays import index_type
from lazyloop_shared.basics.errors import InputError
from lazyloop_shared.problem.model import Problem

MAX_POINTS_PER_EDGE = 100_000
MAX_CERTIFIED_STATES = 6
_BASE_BYTES = 100 << 20
_BYTES_PER_EDGE = 36  # status, cost and offsets, and the labels of the solvers that run side by side
_BYTES_PER_CELL = 120
_SOLVER_SECONDS_PER_TRANSITION = 8e-8


class Estimate(NamedTuple):
    transitions: int
    memory_bytes: int
    seconds: float


def _edges(problem: Problem) -> int:
    return problem.grid.size * len(problem.input_values) * helds_of(problem)


def _memory(problem: Problem, transitions: float) -> int:
    per_transition = np.dtype(index_type(problem.grid.size)).itemsize + np.dtype(index_type(_edges(problem))).itemsize
    arrays = _edges(problem) * _BYTES_PER_EDGE + problem.grid.size * _BYTES_PER_CELL + transitions * per_transition
    return _BASE_BYTES + int(arrays)


def available_memory() -> int:
    available = int(psutil.virtual_memory().available)
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            return min(available, int(Path(limit).read_text()))
        except (OSError, ValueError):
            continue
    return available


def refuse_if_too_large(problem: Problem) -> None:
    """Decide from sizes alone where that is clear, and from a trial of some cells where it is close."""
    if problem.certified and len(problem.states) > MAX_CERTIFIED_STATES:
        raise InputError(f"synthesis.method: certified tables take {MAX_CERTIFIED_STATES} states at most.")
    if not problem.certified and points_per_edge(problem) > MAX_POINTS_PER_EDGE:
        raise InputError(
            f"synthesis.samples: that makes {points_per_edge(problem):,} points per cell, but the limit is "
            f"{MAX_POINTS_PER_EDGE:,}. Use fewer samples."
        )
    available, needed = available_memory(), _memory(problem, 0)
    if needed <= available < _memory(problem, _edges(problem) * 4 ** len(problem.states)):
        needed = _extrapolate(problem).memory_bytes
    if needed > available:
        delay = " network.max_delay squares the number of inputs." if problem.max_delay else ""
        raise InputError(
            f"this build needs about {needed / 2**30:,.1f} GiB or more, but {available / 2**30:.1f} GiB are free. "
            f"Memory grows with cells ({problem.grid.size:,}) times inputs ({len(problem.input_values):,}): "
            f"reduce `cells` or `levels` by a factor of {math.ceil(needed / available):,} in all.{delay}"
        )


def estimate(problem: Problem) -> Estimate:
    refuse_if_too_large(problem)
    return _extrapolate(problem)


def _extrapolate(problem: Problem) -> Estimate:
    size = problem.grid.size
    count = min(size, max(16, 8192 * size // _edges(problem)))
    cells = np.sort(np.random.default_rng(0).choice(size, count, replace=False))
    explorer = Explorer(problem)
    explorer.chunk(cells[:: max(1, count // 8)].copy())  # compiles, which is not what is being timed
    started = time.perf_counter()
    transitions = len(explorer.chunk(cells).successors) * size / count
    seconds = (time.perf_counter() - started) * size / count / thread_count()
    seconds += transitions * _SOLVER_SECONDS_PER_TRANSITION
    return Estimate(round(transitions), _memory(problem, transitions), seconds)
