"""The hypergraph under one table: its worst cases, and the edges that it uses."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lazyloop_controller.hypergraph.graph import Hypergraph, shape_of, successors_at
from lazyloop_controller.hypergraph.pool import Pool
from lazyloop_controller.native.interrupts import interrupted
from lazyloop_controller.native.kernel import kernel
from lazyloop_shared.basics.arrays import Floats, Ints
from lazyloop_shared.policies.lookup import NO_INPUT, Moves

_CELLS_PER_CALL = 1 << 16  # between two reports of progress
_PAIRS_PER_CALL = 1 << 14


class Table(NamedTuple):
    actions: Ints
    layers: int
    goal: Ints  # NO_INPUT where the goal is not yet met
    goal_layers: int
    held: int  # at the start


class Search(NamedTuple):
    """Each edge that the table uses has a slot. Neighbouring cells under one input have neighbouring slots."""

    changes: Ints  # from an edge on, plus 1; 0 until it is known
    cost: Floats
    stack: Ints  # three entries a level: the cell, the action and the held input


def worst_cases(
    graph: Hypergraph, actions: Ints, goal: Ints, held: int, report: Callable[[float], None] = lambda share: None
) -> tuple[Ints, Floats]:
    """From each cell with the input `held`, the most changes and the highest cost until the goal is met."""
    table = Table(actions, actions.shape[1], goal, goal.shape[1], held)
    search = Search(np.zeros(actions.size, np.int32), np.empty(actions.size), np.empty(3 * actions.size + 3, np.int32))
    changes, cost = np.full(graph.cells, -1, np.int32), np.full(graph.cells, math.inf)
    for first in range(0, graph.cells, _CELLS_PER_CALL):
        report(first / graph.cells)
        _depth_first(graph, table, search, changes, cost, first, min(first + _CELLS_PER_CALL, graph.cells))
    return changes, cost


def _entry(table: Ints, layers: int, cell: int, held: int) -> int:
    entry: int = table[cell * layers + (held if layers > 1 else 0)]
    return entry


def _slot(graph: Hypergraph, table: Table, cell: int, action: int, held: int) -> int:
    return cell + graph.cells * (0 if table.layers == 1 else held if graph.helds > 1 else action)


def _input_of(graph: Hypergraph, action: int) -> int:
    return action // graph.rungs if graph.rungs > 1 else action


@kernel
def _depth_first(
    graph: Hypergraph, table: Table, search: Search, changes: Ints, cost: Floats, first: int, end: int
) -> int:
    for start in range(first, end):
        chosen = _entry(table.actions, table.layers, start, table.held)
        if _entry(table.goal, table.goal_layers, start, table.held) != NO_INPUT:
            changes[start], cost[start] = 0, 0.0
        elif chosen != NO_INPUT:
            slot = _slot(graph, table, start, chosen, table.held)
            search.stack[0], search.stack[1], search.stack[2] = start, chosen, table.held
            top = -3 if search.changes[slot] else 0
            while top >= 0:
                top += _visit(graph, table, search, top)
                if interrupted():
                    return 0
            changes[start] = search.changes[slot] - 1 + (_input_of(graph, chosen) != table.held)
            cost[start] = search.cost[slot]
    return 0


def _visit(graph: Hypergraph, table: Table, search: Search, top: int) -> int:
    """Finish the edge on top of the stack, or put one on it that is needed first. Returns how the top moves."""
    stack = search.stack
    source, action, held = stack[top], stack[top + 1], stack[top + 2]
    shape, acting = shape_of(graph, source, action, held), _input_of(graph, action)
    most, dearest = 0, 0.0
    for at in successors_at(graph, shape):
        cell = source + graph.offsets[at]
        if _entry(table.goal, table.goal_layers, cell, acting) != NO_INPUT:
            continue
        following = _entry(table.actions, table.layers, cell, acting)
        slot = _slot(graph, table, cell, following, acting)
        if search.changes[slot] == 0:
            stack[top + 3], stack[top + 4], stack[top + 5] = cell, following, acting
            return 3
        most = max(most, search.changes[slot] - 1 + (_input_of(graph, following) != acting))
        dearest = max(dearest, search.cost[slot])
    slot = _slot(graph, table, source, action, held)
    search.changes[slot], search.cost[slot] = most + 1, dearest + graph.shape_cost[shape]
    return -3


def moves_of(graph: Hypergraph, lazy: Ints) -> Moves:
    """Where the lazy table's use of each pair (cell, input) can end. Hold regions and plans grow from these."""
    if graph.helds == 1:
        return Moves(graph.rows, graph.shape_list[graph.shapes], graph.first, graph.offsets)
    lists, rows, row_numbers = Pool(), Pool(), []
    step, longest = max(1, _PAIRS_PER_CALL // graph.inputs), int(np.diff(graph.first).max())
    for start in range(0, graph.cells, step):
        count = min(step, graph.cells - start)
        first = np.zeros(count * graph.inputs + 1, np.int64)
        offsets = np.empty(count * graph.inputs * longest, np.int32)
        _gather(graph, lazy, start, count, first, offsets)
        row_numbers.append(rows.add_rows(lists.add(first, offsets).reshape(count, -1)))
    return Moves(np.concatenate(row_numbers), rows.items.reshape(-1, graph.inputs), lists.first, lists.items)


@kernel
def _gather(graph: Hypergraph, lazy: Ints, start: int, count: int, first: Ints, offsets: Ints) -> int:
    """With delay, a pair's moves are those of its edges for all held inputs under which the table picks it."""
    total = 0
    for cell in range(start, start + count):
        for input_index in range(graph.inputs):
            for held in range(graph.inputs):
                if lazy[cell * graph.inputs + held] == input_index:
                    for at in successors_at(graph, shape_of(graph, cell, input_index, held)):
                        offsets[total] = graph.offsets[at]
                        total += 1
            first[(cell - start) * graph.inputs + input_index + 1] = total
    return 0
