"""The hypergraph, with whatever repeats in it stored once.

An edge is a cell and an action, and an action is an input and a rung of the ladder of event radii:
`input * rungs + rung`. Where commands may be delayed, the held input acts first, so there is one edge for
each held input too. Edges are numbered `(cell * actions + action) * helds + held`.

Successors are offsets from the edge's cell, so that edges which move alike can share them:

    cell -> its row -> a shape for each of its edges -> a status, a cost and a list of offsets
"""

from typing import NamedTuple

import numpy as np

from lazyloop_shared.basics.arrays import Floats, Ints, index_type
from lazyloop_shared.problem.model import Problem

# An edge's status. The first two have successors; the others say why it has none.
USABLE = 0
STRAYS = 1  # usable, but outside the target at some sample; only told apart where the goal is to stay
UNTRIED = 2  # from a blocked cell, or from one where the loop ends
PENDING = 3
HITS_OBSTACLE = 4
NO_EVENT_IN_TIME = 5
NOT_FINITE = 6
TOO_WIDE = 7  # an enclosure that covers too many cells to be of use
LEAVES_DOMAIN = 8  # plus the axis


class Hypergraph(NamedTuple):
    cells: int
    inputs: int
    rungs: int  # 1 unless the table chooses the radius too
    helds: int  # 1, or the number of inputs
    rows: Ints  # for each cell
    shapes: Ints  # rows x edges of a cell
    shape_status: Ints
    shape_cost: Floats
    shape_list: Ints
    first: Ints  # list n is offsets[first[n] : first[n + 1]], and empty for an edge that is not usable
    offsets: Ints

    @property
    def actions(self) -> int:
        return self.inputs * self.rungs

    @property
    def edges_per_cell(self) -> int:
        return self.actions * self.helds

    @property
    def edges(self) -> int:
        return self.cells * self.edges_per_cell

    @property
    def transitions(self) -> int:
        """The successors of all edges together."""
        sizes = np.diff(self.first).astype(np.int32)[self.shape_list]
        return int(sizes[self.shapes].sum(axis=1, dtype=np.int64) @ np.bincount(self.rows, minlength=len(self.shapes)))

    def shapes_of(self, cells: Ints | slice = slice(None)) -> Ints:
        """Cells x their edges."""
        return self.shapes[self.rows[cells]]

    def successors(self, edge: int) -> Ints:
        cell, place = divmod(int(edge), self.edges_per_cell)
        span = successors_at(self, self.shapes[self.rows[cell], place])
        return cell + self.offsets[span.start : span.stop]


def shape_of(graph: Hypergraph, cell: int, action: int, held: int) -> int:
    """For kernels, in which all arrays are flat."""
    place = action * graph.helds + (held if graph.helds > 1 else 0)
    shape: int = graph.shapes[graph.rows[cell] * (graph.inputs * graph.rungs * graph.helds) + place]
    return shape


def successors_at(graph: Hypergraph, shape: int) -> range:
    """An edge of this shape can end in `cell + graph.offsets[at]`, for each `at` in the range."""
    number = graph.shape_list[shape]
    return range(graph.first[number], graph.first[number + 1])


def helds_of(problem: Problem) -> int:
    return len(problem.input_values) if problem.max_delay else 1


def wide_index_type(largest: int) -> type[np.signedinteger]:
    """32 bits at least: a graph too small for that is not worth compiling other kernels for."""
    return index_type(max(largest, 2**15))
