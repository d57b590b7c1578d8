"""Tables that keep the state inside the target for ever."""

from typing import NamedTuple

import numpy as np

from lazyloop_controller.hypergraph.graph import USABLE, Hypergraph, Predecessors, wide_index_type
from lazyloop_controller.native.kernel import kernel
from lazyloop_shared.basics.arrays import Flags, Ints
from lazyloop_shared.policies.lookup import NO_INPUT
from lazyloop_shared.policies.policy import Recipe

FOR_EVER = 2**31 - 1


class Invariant(NamedTuple):
    safe: Flags  # for each edge: it stays in the target, and ends where some edge is safe again
    holds: Ints  # for each safe edge: the events for which its input surely lasts


def largest_invariant(graph: Hypergraph, index: Predecessors, in_target: Flags) -> Invariant:
    safe = (graph.status.reshape(graph.cells, -1) == USABLE) & in_target[:, None]
    options = safe.reshape(graph.cells, graph.inputs, graph.helds).sum(axis=1, dtype=np.int16)
    queue = np.empty(graph.edges, wide_index_type(graph.edges))
    _discard_unsafe(graph, index, safe, options, queue)
    holds = np.where(safe, np.int32(FOR_EVER), np.int32(0))
    _count_holds(graph, index, holds, queue)
    return Invariant(safe, holds)


def staying_inputs(graph: Hypergraph, invariant: Invariant, recipe: Recipe) -> Ints:
    """Ordinary takes the cheapest safe input, and heuristic the one that holds longest.

    Lazy keeps the held input while it is safe, and otherwise does as heuristic.
    """
    shape = (graph.cells, graph.inputs, graph.helds)
    safe = invariant.safe.reshape(shape)
    if recipe.changes == "ignored":
        best = np.where(safe, graph.cost.reshape(shape), np.inf).argmin(axis=1)
    else:
        best = invariant.holds.reshape(shape).argmax(axis=1)
    inputs: Ints = np.where(safe.any(axis=1), best, NO_INPUT).astype(np.int16)
    if recipe.changes == "counted":
        can_keep = safe.diagonal(axis1=1, axis2=2) if graph.helds > 1 else safe[:, :, 0]
        return np.where(can_keep, np.arange(graph.inputs, dtype=np.int16), inputs)
    return inputs


@kernel
def _discard_unsafe(graph: Hypergraph, index: Predecessors, safe: Flags, options: Ints, lost: Ints) -> int:
    count = 0
    for node in range(graph.cells * graph.helds):
        if options[node] == 0:
            lost[count] = node
            count += 1
    while count:
        count -= 1
        node = lost[count]
        pairs = graph.inputs // graph.helds
        for at in range(index.first[node * pairs], index.first[(node + 1) * pairs]):
            edge = index.edges[at]
            if safe[edge]:
                safe[edge] = False
                source = edge // (graph.inputs * graph.helds) * graph.helds + edge % graph.helds
                options[source] -= 1
                if options[source] == 0:
                    lost[count] = source
                    count += 1
    return 0


@kernel
def _count_holds(graph: Hypergraph, index: Predecessors, holds: Ints, queue: Ints) -> int:
    """Breadth first, backwards from the pairs at which the input must change."""
    done = count = 0
    for pair in range(graph.cells * graph.inputs):
        if holds[_keeping_edge(graph, pair)] == 0:
            queue[count] = pair
            count += 1
    while done < count:
        pair = queue[done]
        done += 1
        for at in range(index.first[pair], index.first[pair + 1]):
            edge = index.edges[at]
            if holds[edge] == FOR_EVER:
                holds[edge] = holds[_keeping_edge(graph, pair)] + 1
                if edge == _keeping_edge(graph, edge // graph.helds):
                    queue[count] = edge // graph.helds
                    count += 1
    return 0


def _keeping_edge(graph: Hypergraph, pair: int) -> int:
    return pair * graph.helds + pair % graph.helds
