"""MinMax-Dijkstra, which makes the tables that reach a goal.

A node is a cell, or a cell and a held input where that matters ("layered"). An edge is complete when the
last of its successors is settled; that one has the largest value, so the edge's own value is known.

There is no index of predecessors. An edge watches one successor that is not yet settled, and when that one
is, it moves on to another or is complete. Nodes of equal value are settled together, before any edge looks,
so the tables do not depend on their order.

Without delay an edge does not depend on the held input, so the lazy solver needs no graph over (cell, held
input, input). A complete edge (P, u) offers its value to the node (P, u), and that plus the price of a
change to the "switch" of P. When the switch comes up, it settles what is left of P.

At weight 1 a value is a pair, changes before cost, compared in that order.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lazyloop_controller.hypergraph.graph import Hypergraph, shape_of, successors_at, wide_index_type
from lazyloop_controller.native.interrupts import interrupted
from lazyloop_controller.native.kernel import kernel
from lazyloop_controller.solvers.queue import END, Queue, new_queue, pop, push
from lazyloop_shared.basics.arrays import Floats, Ints
from lazyloop_shared.policies.lookup import NO_INPUT
from lazyloop_shared.policies.policy import Recipe

NO_SIGMA, MEAN_SIGMA, ARGMAX_SIGMA = 0, 1, 2
_NODES_PER_CALL = 1 << 18  # between two reports of progress
_CHAINS = 64
_NO_NODE = -1


class Prices(NamedTuple):
    cost: float  # per unit of the plant's cost
    change: float = 0.0
    exchange: float = 0.0  # for each edge
    sigma: int = NO_SIGMA  # how the heuristic estimates the changes ahead
    changes_first: bool = False
    layered: bool = False  # whether the held input matters even without delay


class Nodes(NamedTuple):
    layers: int  # nodes per cell
    switches: bool
    held: int  # with switches, the layer whose values are kept
    choice: Ints
    value: Floats  # cells x helds
    settled: Ints  # a bit each
    watchers: Ints  # the first edge of a chain
    order: Ints  # as they were settled; with switches, only the latest
    counts: Ints  # the entries of `order` whose watchers were woken, and all its entries


class Offers(NamedTuple):
    """The best so far for each node, or with switches for each switch."""

    changes: Floats  # used only with `changes_first`
    value: Floats
    choice: Ints


class Walk(NamedTuple):
    """Chains that are followed side by side, so that the waits for memory overlap."""

    edges: Ints
    following: Ints
    watched: Ints  # the node that each chain hangs from
    awaited: Ints  # the node that each edge is to watch next


class Solution(NamedTuple):
    inputs: Ints  # actions, cells x layers
    value: Floats  # cells x helds
    order: Ints  # the nodes as they were settled, each after its successors; empty for a lazy table without delay


def prices_of(recipe: Recipe, weight: float, sigma: str) -> Prices:
    weight = 0.0 if recipe.changes == "ignored" else float(weight)
    estimate = {"mean": MEAN_SIGMA, "argmax": ARGMAX_SIGMA}[sigma] if recipe.changes == "guessed" else NO_SIGMA
    return Prices(1 - weight or 1.0, weight, 0.0, estimate, weight == 1, recipe.changes == "counted")


def solve(
    graph: Hypergraph, goal: Ints, prices: Prices, held: int = 0, report: Callable[[float], None] = lambda share: None
) -> Solution:
    """`goal` has the table's entries where the goal is met, and NO_INPUT elsewhere; it is cells x (1 or inputs).

    Without delay, a layered table's values are those with the input `held`. `report` gets the share of nodes settled.
    """
    layers = graph.inputs if prices.layered or graph.helds > 1 else 1
    switches, count, takers = layers > graph.helds, graph.cells * layers, graph.cells * graph.helds
    assert not (switches and graph.rungs > 1)
    number_type = wide_index_type(graph.edges)
    choice = np.empty((graph.cells, layers), np.int16)
    choice[:] = goal
    offers = Offers(
        np.full(takers if prices.changes_first else 1, math.inf),
        np.full(takers, math.inf),
        np.full(takers, NO_INPUT, np.int16) if switches else choice,
    )
    value = np.full(takers, math.inf) if switches else offers.changes if prices.changes_first else offers.value
    settled, watchers = np.zeros(count // 64 + 1, np.int64), np.full(count, END, number_type)
    order, counts = np.empty(count, number_type), np.zeros(2, np.int64)
    nodes = Nodes(layers, switches, held, choice, value, settled, watchers, order, counts)
    queue = new_queue(np.empty(graph.edges, number_type))

    for first in range(0, graph.cells, step := max(1, 16 * _NODES_PER_CALL // graph.edges_per_cell)):
        _begin(graph, nodes, queue.links, first, min(first + step, graph.cells))
        report(0.0)
    done, walk = 0, Walk(*np.empty((4, _CHAINS), np.int64))
    while woken := _minmax(graph, prices, nodes, offers, queue, walk):
        done += woken
        report(done / count)
    return Solution(choice, value.reshape(graph.cells, -1), order[: counts[1]])


@kernel
def _begin(graph: Hypergraph, nodes: Nodes, links: Ints, first: int, end: int) -> int:
    """Settle the goal's nodes among these cells, and have the edges of the others watch their first successors."""
    actions = graph.inputs * graph.rungs
    for cell in range(first, end):
        left = 0
        for layer in range(nodes.layers):
            if nodes.choice[cell * nodes.layers + layer] == NO_INPUT:
                left += 1
            else:
                _settle(nodes, cell, layer, 0.0)
        edge = cell * actions * graph.helds
        place = graph.rows[cell] * actions * graph.helds
        for input_index in range(graph.inputs if left else 0):
            layer = input_index if nodes.layers > 1 else 0
            for _ in range(graph.rungs * graph.helds):
                span = successors_at(graph, graph.shapes[place])
                if span.start < span.stop:
                    _watch(nodes, links, edge, (cell + graph.offsets[span.start]) * nodes.layers + layer)
                edge, place = edge + 1, place + 1
    return 0


@kernel
def _minmax(graph: Hypergraph, prices: Prices, nodes: Nodes, offers: Offers, queue: Queue, walk: Walk) -> int:
    """Go on for a while, and return the number of nodes that were dealt with."""
    woken = 0
    while woken < _NODES_PER_CALL and not interrupted():
        end = min(nodes.counts[1], nodes.counts[0] + _NODES_PER_CALL)
        woken += end - nodes.counts[0]
        _wake_watchers(graph, prices, nodes, offers, queue, walk, end)
        if end < nodes.counts[1]:
            break
        if nodes.switches:
            nodes.counts[0] = nodes.counts[1] = 0
        if not queue.size[0]:
            break
        _take_least(graph, prices, nodes, offers, queue, walk)
    return woken


def _wake_watchers(
    graph: Hypergraph, prices: Prices, nodes: Nodes, offers: Offers, queue: Queue, walk: Walk, end: int
) -> None:
    at, chains = nodes.counts[0], 0
    while chains or at < end:
        while chains < _CHAINS and at < end:
            walk.edges[chains], walk.watched[chains] = nodes.watchers[nodes.order[at]], nodes.order[at]
            at, chains = at + 1, chains + (walk.edges[chains] != END)
        _look_ahead(queue, walk, chains)
        for chain in range(chains):
            walk.awaited[chain] = _wake(graph, prices, nodes, offers, queue, walk.edges[chain], walk.watched[chain])
        for chain in range(chains):
            if walk.awaited[chain] != _NO_NODE:
                _watch(nodes, queue.links, walk.edges[chain], walk.awaited[chain])
        chains = _move_on(walk, chains)
    nodes.counts[0] = end


def _take_least(graph: Hypergraph, prices: Prices, nodes: Nodes, offers: Offers, queue: Queue, walk: Walk) -> None:
    changes, value, chains = queue.keys[0], queue.keys[1], 0
    while True:
        while chains < _CHAINS and queue.size[0] and queue.keys[0] == changes and queue.keys[1] == value:
            walk.edges[chains] = pop(queue)
            chains += 1
        if not chains:
            return
        _look_ahead(queue, walk, chains)
        for chain in range(chains):
            _take(graph, prices, nodes, offers, queue, walk.edges[chain])
        chains = _move_on(walk, chains)


def _look_ahead(queue: Queue, walk: Walk, chains: int) -> None:
    for chain in range(chains):
        walk.following[chain] = queue.links[walk.edges[chain]]


def _move_on(walk: Walk, chains: int) -> int:
    """Returns the number of chains that have not ended."""
    left = 0
    for chain in range(chains):
        walk.edges[left], walk.watched[left] = walk.following[chain], walk.watched[chain]
        left += walk.following[chain] != END
    return left


def _is_settled(nodes: Nodes, node: int) -> bool:
    return bool(nodes.settled[node >> 6] >> (node & 63) & 1)


def _settle(nodes: Nodes, cell: int, layer: int, value: float) -> None:
    node = cell * nodes.layers + layer
    nodes.settled[node >> 6] |= 1 << (node & 63)
    nodes.order[nodes.counts[1]] = node
    nodes.counts[1] += 1
    if not nodes.switches:
        nodes.value[node] = value
    elif layer == nodes.held:
        nodes.value[cell] = value


def _watch(nodes: Nodes, links: Ints, edge: int, node: int) -> None:
    links[edge], nodes.watchers[node] = nodes.watchers[node], edge


def _parts_of(graph: Hypergraph, edge: int) -> tuple[int, int, int]:
    """The cell, the action, and the held input or 0."""
    actions = graph.inputs * graph.rungs
    pair = edge // graph.helds if graph.helds > 1 else edge
    cell = pair // actions
    return cell, pair - cell * actions, edge - pair * graph.helds


def _wake(graph: Hypergraph, prices: Prices, nodes: Nodes, offers: Offers, queue: Queue, edge: int, node: int) -> int:
    """The node that an edge watches is settled. Returns the next to watch, or offers the edge if it is complete."""
    cell, action, held = _parts_of(graph, edge)
    if _is_settled(nodes, cell * nodes.layers + (action if nodes.switches else held)):
        return _NO_NODE
    input_index = action // graph.rungs if graph.rungs > 1 else action
    layer = input_index if nodes.layers > 1 else 0
    shape = shape_of(graph, cell, action, held)
    for at in successors_at(graph, shape):
        successor: int = (cell + graph.offsets[at]) * nodes.layers + layer
        if not _is_settled(nodes, successor):
            return successor

    changes, total = queue.latest[0], queue.latest[1] + (prices.cost * graph.shape_cost[shape] + prices.exchange)
    if prices.sigma == NO_SIGMA:
        changed = 1.0 if nodes.switches or (graph.helds > 1 and held != input_index) else 0.0
    elif prices.sigma == ARGMAX_SIGMA:
        changed = 1.0 if nodes.choice[node] != input_index else 0.0
    else:
        changed = _share_changing(graph, nodes, cell, shape, input_index)
    key = (changes + changed, total) if prices.changes_first else (0.0, total + prices.change * changed)
    taker = cell * graph.helds + held
    order = _compared(prices, offers, taker, key[0], key[1])
    if order < 0 or (order == 0 and action < offers.choice[taker]):
        offers.value[taker], offers.choice[taker] = key[1], action
        if prices.changes_first:
            offers.changes[taker] = key[0]
    if not nodes.switches:
        if order < 0:
            push(queue, key[0], key[1], edge)
    elif total < math.inf and _compared(prices, offers, taker, changes, total) <= 0:
        push(queue, changes, total, edge)
    return _NO_NODE


def _take(graph: Hypergraph, prices: Prices, nodes: Nodes, offers: Offers, queue: Queue, edge: int) -> None:
    """Settle what an edge from the queue has won."""
    cell, action, held = _parts_of(graph, edge)
    changes, value = queue.latest[0], queue.latest[1]
    shown = changes if prices.changes_first else value
    if not nodes.switches:
        if not _is_settled(nodes, cell * nodes.layers + held):
            _settle(nodes, cell, held, shown)
        return
    order, switch, node = _compared(prices, offers, cell, changes, value), offers.choice[cell], edge
    if order > 0:
        return
    if not _is_settled(nodes, node):
        nodes.choice[node] = switch if order == 0 else action
        _settle(nodes, cell, action, shown)
    nodes.choice[node] = min(nodes.choice[node], action)  # where holding ties with the switch
    if action == switch and order < 0:  # the edge comes up once more, as the switch
        push(queue, offers.changes[cell] if prices.changes_first else 0.0, offers.value[cell], edge)
    elif action == switch:
        for layer in range(nodes.layers):
            if not _is_settled(nodes, cell * nodes.layers + layer):
                nodes.choice[cell * nodes.layers + layer] = switch
                _settle(nodes, cell, layer, shown)


def _share_changing(graph: Hypergraph, nodes: Nodes, cell: int, shape: int, input_index: int) -> float:
    """The share of an edge's successors that will change its input."""
    layer, span, differing = input_index if nodes.layers > 1 else 0, successors_at(graph, shape), 0
    for at in span:
        differing += nodes.choice[(cell + graph.offsets[at]) * nodes.layers + layer] != input_index
    return differing / (span.stop - span.start)


def _compared(prices: Prices, offers: Offers, taker: int, changes: float, value: float) -> int:
    """-1, 0 or 1, as the key is below, equal to or above the best offer."""
    if prices.changes_first and changes != offers.changes[taker]:
        return -1 if changes < offers.changes[taker] else 1
    return -1 if value < offers.value[taker] else 1 if value > offers.value[taker] else 0
