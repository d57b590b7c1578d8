"""The hypergraph, built in independent chunks of cells: on threads here, or on a cluster's workers."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np

from lazyloop_controller.abstraction import stencil
from lazyloop_controller.abstraction.sampling import Sampler
from lazyloop_controller.abstraction.trials import Batch, new_batch, pack
from lazyloop_controller.hypergraph.graph import PENDING, Hypergraph, helds_of, wide_index_type
from lazyloop_controller.native.threads import threads
from lazyloop_controller.stepping.lanes import Stepper
from lazyloop_shared.basics.arrays import Floats, Ints, index_type
from lazyloop_shared.basics.progress import Progress
from lazyloop_shared.problem.model import Problem
from lazyloop_shared.system.crossing import Walls


class Chunk(NamedTuple):
    status: Ints
    cost: Floats
    sizes: Ints
    successors: Ints
    steps: int  # sample steps taken


class Method(Protocol):
    room: int

    @property
    def stepper(self) -> Stepper: ...

    def walls(self) -> Walls: ...

    def explore(self, batch: Batch) -> int: ...


def _method(problem: Problem, vectorised: bool, rungs: int = 1, sweeps: bool = False) -> Method:
    if problem.certified:
        from lazyloop_controller.abstraction.certify import Certifier

        return Certifier(problem, rungs, sweeps)
    return Sampler(problem, vectorised, sweeps)


class Explorer:
    """Makes the chunk for any cells of one problem. The result depends on those cells alone."""

    def __init__(self, problem: Problem, vectorised: bool = True, share_rows: bool = True) -> None:
        self.problem = problem
        self.method = _method(problem, vectorised)
        self.stencils: stencil.Stencils | None = None
        if share_rows and stencil.can_share(problem):
            empty, cells = stencil.emptied(problem)
            sweeps = problem.has_walls
            batch = new_batch(empty, cells, self.method.room, sweeps=sweeps)
            _method(empty, vectorised, sweeps=sweeps).explore(batch)
            self.stencils = stencil.make_stencils(problem, empty.grid, batch, batch.found[: pack(batch)])

    def chunk(self, cells: Ints) -> Chunk:
        batch = new_batch(self.problem, cells, self.method.room)
        if self.stencils:
            stencil.stamp(self.stencils, self.method.stepper.space, self.method.walls(), cells, batch)
        steps = self.method.explore(batch) if (batch.status == PENDING).any() else 0
        successors = batch.found[: pack(batch)].astype(index_type(self.problem.grid.size))
        return Chunk(batch.status, batch.cost, batch.sizes, successors, steps)


def spans(problem: Problem) -> list[range]:
    """The cells of each chunk: enough to keep the lanes full, few enough for Ctrl-C and the progress bar."""
    size = problem.grid.size
    edges = 2048 if problem.certified or problem.max_delay else 8192
    edges = max(edges, min(size * len(problem.input_values) // 128, 4 * edges))
    cells = max(1, edges // (len(problem.input_values) * helds_of(problem)))
    return [range(first, min(first + cells, size)) for first in range(0, size, cells)]


def explore(explorer: Explorer, progress: Progress) -> Hypergraph:
    with threads() as pool:
        chunks = pool.map(lambda span: explorer.chunk(np.arange(span.start, span.stop)), spans(explorer.problem))
        return assemble(explorer.problem, chunks, progress)


def assemble(problem: Problem, chunks: Iterable[Chunk], progress: Progress) -> Hypergraph:
    """Join the chunks, in order, dropping each as it is copied."""
    cells, inputs, helds = problem.grid.size, len(problem.input_values), helds_of(problem)
    edges = cells * inputs * helds
    status, cost, count = np.empty(edges, np.int8), np.empty(edges), np.zeros(edges + 1, np.int16)
    successors = bytearray()  # grows in place, where joining arrays would need the memory twice
    done = 0
    for chunk in chunks:
        end = done + len(chunk.status)
        status[done:end], cost[done:end], count[done + 1 : end + 1] = chunk.status, chunk.cost, chunk.sizes
        successors += chunk.successors.data
        done = end
        progress("building the hypergraph", done / edges)
    joined = np.frombuffer(successors, index_type(cells))
    first = np.cumsum(count, dtype=wide_index_type(len(joined)))
    return Hypergraph(cells, inputs, helds, status, cost, first, joined)
