"""The hypergraph under one table: its worst cases, and the edges that it uses."""

import math
from typing import NamedTuple

import numpy as np

from lazyloop_controller.hypergraph.graph import Hypergraph, wide_index_type
from lazyloop_controller.native.kernel import kernel
from lazyloop_controller.tables.table import NO_INPUT, Moves
from lazyloop_shared.basics.arrays import Floats, Ints


class Lookup(NamedTuple):
    inputs: Ints
    layers: int
    goal: Ints  # NO_INPUT where the goal is not yet met
    goal_layers: int


class Search(NamedTuple):
    changes: Ints  # from an edge on, plus 1; 0 until it is known
    cost: Floats
    stack: Ints  # three entries a level: the edge, its input, and its place in the arrays above


def worst_cases(graph: Hypergraph, inputs: Ints, goal: Ints, held: int) -> tuple[Ints, Floats]:
    """From each cell with the input `held`, the most changes and the highest cost until the goal is met."""
    slots = graph.edges if inputs.shape[1] > 1 else graph.cells
    search = Search(np.zeros(slots, np.int32), np.empty(slots), np.empty(3 * (slots + 1), np.int64))
    changes, cost = np.full(graph.cells, -1, np.int32), np.full(graph.cells, math.inf)
    _depth_first(graph, Lookup(inputs, inputs.shape[1], goal, goal.shape[1]), held, search, changes, cost)
    return changes, cost


def _entry(table: Ints, layers: int, cell: int, held: int) -> int:
    entry: int = table[cell * layers + (held if layers > 1 else 0)]
    return entry


def _edge(graph: Hypergraph, cell: int, input_index: int, held: int) -> int:
    return (cell * graph.inputs + input_index) * graph.helds + (held if graph.helds > 1 else 0)


@kernel
def _depth_first(graph: Hypergraph, table: Lookup, held: int, search: Search, changes: Ints, cost: Floats) -> int:
    stack = search.stack
    for start in range(graph.cells):
        chosen = _entry(table.inputs, table.layers, start, held)
        if _entry(table.goal, table.goal_layers, start, held) != NO_INPUT:
            changes[start], cost[start] = 0, 0.0
        if chosen == NO_INPUT or changes[start] == 0:
            continue
        root = _edge(graph, start, chosen, held)
        stack[0], stack[1], stack[2] = root, chosen, root if table.layers > 1 else start
        top = 0
        while top >= 0:
            edge, acting, slot = stack[top], stack[top + 1], stack[top + 2]
            most, dearest, deeper = 0, 0.0, False
            for at in range(graph.first[edge], graph.first[edge + 1]):
                cell = graph.successors[at]
                if _entry(table.goal, table.goal_layers, cell, acting) != NO_INPUT:
                    continue
                following = _entry(table.inputs, table.layers, cell, acting)
                next_edge = _edge(graph, cell, following, acting)
                next_slot = next_edge if table.layers > 1 else cell
                if search.changes[next_slot] == 0:
                    top += 3
                    stack[top], stack[top + 1], stack[top + 2] = next_edge, following, next_slot
                    deeper = True
                    break
                most = max(most, search.changes[next_slot] - 1 + (following != acting))
                dearest = max(dearest, search.cost[next_slot])
            if not deeper:
                search.changes[slot], search.cost[slot] = most + 1, dearest + graph.cost[edge]
                top -= 3
        changes[start], cost[start] = search.changes[stack[2]] - 1 + (chosen != held), search.cost[stack[2]]
    return 0


def moves_of(graph: Hypergraph, lazy: Ints) -> Moves:
    """For each pair (cell, input), where the lazy table's use of it can end. Hold regions grow from these."""
    first = np.zeros(graph.cells * graph.inputs + 1, wide_index_type(len(graph.successors)))
    cells = np.empty_like(graph.successors)
    return Moves(first, cells[: _gather(graph, lazy, Moves(first, cells))])


@kernel
def _gather(graph: Hypergraph, lazy: Ints, moves: Moves) -> int:
    total = 0
    for cell in range(graph.cells):
        for input_index in range(graph.inputs):
            # Without delay, an input that some held input switches to is also kept.
            for held in range(graph.inputs if graph.helds > 1 else 1):
                if lazy[cell * graph.inputs + (held if graph.helds > 1 else input_index)] == input_index:
                    edge = _edge(graph, cell, input_index, held)
                    for at in range(graph.first[edge], graph.first[edge + 1]):
                        moves.cells[total] = graph.successors[at]
                        total += 1
            moves.first[cell * graph.inputs + input_index + 1] = total
    return total
