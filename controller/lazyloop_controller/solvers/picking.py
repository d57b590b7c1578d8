"""The choice among actions that are all safe: the best on average, where the solvers know only the worst case.

A node is a cell, or with delay a cell and a held input. Each successor of an edge counts as equally likely.
"""

import math
from typing import NamedTuple

import numpy as np

from lazyloop_controller.hypergraph.graph import Hypergraph, shape_of, successors_at
from lazyloop_controller.native.interrupts import interrupted
from lazyloop_controller.native.kernel import kernel
from lazyloop_controller.solvers.dijkstra import Prices, Solution
from lazyloop_shared.basics.arrays import Flags, Floats, Ints
from lazyloop_shared.policies.lookup import NO_INPUT

_SWEEPS = 8
_DISCOUNT = 0.8  # per event


class Picks(NamedTuple):
    """Each array has an entry per node."""

    actions: Ints
    earlier: Flags  # a node may lead only to nodes that were dealt with before it, so no loop goes in circles
    mean: Floats
    worst: Floats


def best_on_average(graph: Hypergraph, solution: Solution, is_goal: Flags, prices: Prices) -> Solution:
    """A table that still reaches the goal against every successor, from the same nodes. Its values are worst cases.

    A node picks among the edges whose successors the solver settled before it, and so have no higher a value.
    """
    order = solution.order[~is_goal.ravel()[solution.order]].astype(np.int64)
    picks = Picks(solution.inputs.copy(), is_goal.copy(), np.zeros(is_goal.shape), np.where(is_goal, 0, math.inf))
    _pick_in_order(graph, prices, order, len(order), picks)
    return Solution(picks.actions, picks.worst, solution.order)


def longest_lasting(graph: Hypergraph, safe: Flags, durations: Floats, shunned: Flags) -> Ints:
    """For each node, the safe action that puts off this event and the next few the longest; cells x helds.

    An action that can end in a `shunned` cell is taken only where all can.
    """
    actions, lasting = np.full((graph.cells, graph.helds), NO_INPUT, np.int16), np.zeros(graph.cells * graph.helds)
    for sweep in range(_SWEEPS):
        _lengthen(graph, safe, durations, shunned, lasting, actions, sweep % 2)
    return actions


def _node_at(graph: Hypergraph, cell: int, action: int, at: int) -> int:
    node: int = cell + graph.offsets[at]
    return node * graph.helds + action // graph.rungs if graph.helds > 1 else node


@kernel
def _pick_in_order(graph: Hypergraph, prices: Prices, order: Ints, count: int, picks: Picks) -> int:
    for rank in range(count):
        if interrupted():
            break
        node, least = order[rank], math.inf
        cell, held = node // graph.helds, node % graph.helds
        for action in range(graph.inputs * graph.rungs):
            shape = shape_of(graph, cell, action, held)
            span, price = successors_at(graph, shape), prices.exchange + prices.cost * graph.shape_cost[shape]
            total = 0.0 if span.start < span.stop else math.inf
            for at in span:
                following = _node_at(graph, cell, action, at)
                if not picks.earlier[following]:
                    total = math.inf
                    break
                total += picks.mean[following]
            if price + total / (span.stop - span.start) < least:
                least, picks.actions[node] = price + total / (span.stop - span.start), action
        shape, worst = shape_of(graph, cell, picks.actions[node], held), 0.0
        for at in successors_at(graph, shape):
            worst = max(worst, picks.worst[_node_at(graph, cell, picks.actions[node], at)])
        picks.mean[node], picks.earlier[node] = least, True
        picks.worst[node] = worst + (prices.exchange + prices.cost * graph.shape_cost[shape])
    return 0


@kernel
def _lengthen(
    graph: Hypergraph, safe: Flags, durations: Floats, shunned: Flags, lasting: Floats, actions: Ints, backwards: int
) -> int:
    for number in range(graph.cells):
        if interrupted():
            break
        cell = graph.cells - 1 - number if backwards else number
        for held in range(graph.helds):
            node, most, best_is_shunned = cell * graph.helds + held, -1.0, True
            for action in range(graph.inputs * graph.rungs):
                edge = (cell * graph.inputs * graph.rungs + action) * graph.helds + held
                if safe[edge]:
                    span, total = successors_at(graph, shape_of(graph, cell, action, held)), 0.0
                    is_shunned = False
                    for at in span:
                        total += lasting[_node_at(graph, cell, action, at)]
                        is_shunned |= shunned[cell + graph.offsets[at]]
                    time = durations[edge] + _DISCOUNT * total / (span.stop - span.start)
                    if time > most if is_shunned == best_is_shunned else best_is_shunned:
                        most, best_is_shunned, actions[node] = time, is_shunned, action
            lasting[node] = max(most, 0.0)
    return 0
