"""The hypergraph in flat arrays.

An edge is a cell and an input, numbered `cell * inputs + input`. Where commands may be delayed, the
held input acts first, so each such pair has one edge per held input: `pair * helds + held`.
"""

from typing import NamedTuple

import numpy as np

from lazyloop_controller.native.kernel import kernel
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
    helds: int  # 1, or the number of inputs
    status: Ints
    cost: Floats
    first: Ints  # edge e has successors[first[e] : first[e + 1]]
    successors: Ints

    @property
    def edges(self) -> int:
        return self.cells * self.inputs * self.helds


class Predecessors(NamedTuple):
    """For each pair (cell, input), the edges under that input that can end in that cell."""

    first: Ints
    edges: Ints


def helds_of(problem: Problem) -> int:
    return len(problem.input_values) if problem.max_delay else 1


def predecessors(graph: Hypergraph) -> Predecessors:
    index = Predecessors(
        np.zeros(graph.cells * graph.inputs + 2, graph.first.dtype),
        np.empty(len(graph.successors), wide_index_type(graph.edges)),
    )
    _counting_sort(graph, index)
    return index


def wide_index_type(largest: int) -> type[np.signedinteger]:
    """32 bits at least: a graph too small for that is not worth compiling other kernels for."""
    return index_type(max(largest, 2**15))


@kernel
def _counting_sort(graph: Hypergraph, index: Predecessors) -> int:
    for placing in range(2):
        edge = 0
        for _ in range(graph.cells):
            for input_index in range(graph.inputs):
                for _ in range(graph.helds):
                    for at in range(graph.first[edge], graph.first[edge + 1]):
                        pair = graph.successors[at] * graph.inputs + input_index
                        if placing:
                            index.edges[index.first[pair + 1]] = edge
                        index.first[pair + 2 - placing] += 1
                    edge += 1
        if not placing:
            for pair in range(graph.cells * graph.inputs):
                index.first[pair + 2] += index.first[pair + 1]
    return 0
