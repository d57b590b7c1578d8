"""MinMax-Dijkstra, which makes the ordinary, heuristic and lazy tables.

A node is a cell, or a cell and a held input where that matters ("layered"). An edge is complete when the
last of its successors is settled; that one has the largest value, so the edge's own value is known.

Without delay an edge does not depend on the held input, so the lazy solver needs no graph over (cell, held
input, input). A complete edge (P, u) offers its value to the node (P, u), and that plus the price of a
change to one extra "switch" node of P. When the switch node comes up, it settles what is left of P.

At weight 1 a value is a pair, changes before cost, compared in that order.
"""

import math
from typing import NamedTuple

import numpy as np

from lazyloop_controller.hypergraph.graph import Hypergraph, Predecessors, wide_index_type
from lazyloop_controller.native.kernel import kernel
from lazyloop_shared.basics.arrays import Flags, Floats, Ints
from lazyloop_shared.policies.lookup import NO_INPUT
from lazyloop_shared.policies.policy import Recipe

NO_SIGMA, MEAN_SIGMA, ARGMAX_SIGMA = 0, 1, 2


class Prices(NamedTuple):
    cost: float  # per unit of the plant's cost
    change: float
    sigma: int  # how the heuristic estimates the changes ahead
    changes_first: bool
    layers: int  # nodes per cell


class Labels(NamedTuple):
    changes: Floats  # used only with `changes_first`
    value: Floats
    choice: Ints
    settled: Flags
    waiting: Ints  # for each edge, the successors not yet settled


class Heap(NamedTuple):
    changes: Floats
    value: Floats
    node: Ints


class Solution(NamedTuple):
    inputs: Ints  # cells x layers
    value: Floats  # cells x layers


def solve(graph: Hypergraph, index: Predecessors, goal: Ints, recipe: Recipe, weight: float, sigma: str) -> Solution:
    """`goal` has the table's entries where the goal is met, and NO_INPUT elsewhere; it is cells x (1 or inputs)."""
    layers = graph.inputs if recipe.changes == "counted" or graph.helds > 1 else 1
    weight = 0.0 if recipe.changes == "ignored" else float(weight)
    estimate = {"mean": MEAN_SIGMA, "argmax": ARGMAX_SIGMA}[sigma] if recipe.changes == "guessed" else NO_SIGMA
    prices = Prices(1 - weight or 1.0, weight, estimate, weight == 1, layers)

    nodes = graph.cells * layers
    with_switches = nodes + graph.cells
    labels = Labels(
        np.full(with_switches if prices.changes_first else 1, math.inf),
        np.full(with_switches, math.inf),
        np.full(with_switches, NO_INPUT, np.int16),
        np.zeros(with_switches, bool),
        np.empty(graph.edges, np.int16),
    )
    inputs = labels.choice[:nodes].reshape(-1, layers)
    inputs[:] = goal
    # Room for every offer. Only the pages of the frontier are ever touched.
    room = 2 * graph.edges + nodes + 1
    heap = Heap(np.empty(room), np.empty(room), np.empty(room, wide_index_type(with_switches)))
    _minmax(graph, index, prices, labels, heap)
    value = labels.changes if prices.changes_first else labels.value
    return Solution(inputs, value[:nodes].reshape(-1, layers))


@kernel
def _minmax(graph: Hypergraph, index: Predecessors, prices: Prices, labels: Labels, heap: Heap) -> int:
    nodes = graph.cells * prices.layers
    has_switches = prices.layers > graph.helds
    for edge in range(graph.cells * graph.inputs * graph.helds):
        labels.waiting[edge] = graph.first[edge + 1] - graph.first[edge]
    size = 0
    for node in range(nodes):
        if labels.choice[node] != NO_INPUT:
            size = _offer(prices, labels, heap, size, node, 0.0, 0.0, labels.choice[node])
    while size:
        changes, value, top = heap.changes[0], heap.value[0], heap.node[0]
        size = _pop(heap, size)
        if labels.settled[top]:
            continue
        if top >= nodes:
            labels.settled[top] = True
            cell = top - nodes
            first, end = cell * prices.layers, (cell + 1) * prices.layers
        else:
            cell = top // prices.layers
            first, end = top, top + 1
        for node in range(first, end):
            if labels.settled[node]:
                continue
            if has_switches and _improves(prices, labels, nodes + cell, changes, value, -1) == 0:
                # The switch node is no worse, so it wins unless holding ties with a lower index.
                switch = labels.choice[nodes + cell]
                if _improves(prices, labels, node, changes, value, switch):
                    _label(prices, labels, node, changes, value, switch)
            labels.settled[node] = True
            size = _complete_edges(graph, index, prices, labels, heap, size, cell, node, changes, value)
    return 0


def _complete_edges(
    graph: Hypergraph,
    index: Predecessors,
    prices: Prices,
    labels: Labels,
    heap: Heap,
    size: int,
    cell: int,
    node: int,
    changes: float,
    value: float,
) -> int:
    """Tell the edges that can end in a node that it is settled, and offer those that it completes."""
    first, end = (node, node + 1) if prices.layers > 1 else (cell * graph.inputs, (cell + 1) * graph.inputs)
    has_switches = prices.layers > graph.helds
    for pair in range(first, end):
        input_index = pair - cell * graph.inputs
        for at in range(index.first[pair], index.first[pair + 1]):
            edge = index.edges[at]
            labels.waiting[edge] -= 1
            if labels.waiting[edge]:
                continue
            source = edge // (graph.inputs * graph.helds)
            held = input_index if has_switches else edge - (source * graph.inputs + input_index) * graph.helds
            taker = source * prices.layers + held
            if labels.settled[taker]:
                continue
            if prices.sigma == NO_SIGMA:
                changed = 1.0 if graph.helds > 1 and held != input_index else 0.0
            else:
                changed = _sigma(graph, prices, labels, edge, input_index, node)
            total = value + prices.cost * graph.cost[edge]
            for _ in range(1 + has_switches):
                offer = (changes + changed, total) if prices.changes_first else (0.0, total + prices.change * changed)
                size = _offer(prices, labels, heap, size, taker, offer[0], offer[1], input_index)
                taker, changed = graph.cells * prices.layers + source, 1.0
    return size


def _sigma(graph: Hypergraph, prices: Prices, labels: Labels, edge: int, input_index: int, last: int) -> float:
    """The share of an edge's successors that will change its input."""
    if prices.sigma == ARGMAX_SIGMA:
        return 1.0 if labels.choice[last] != input_index else 0.0
    layer = input_index if prices.layers > 1 else 0
    differing = 0
    for at in range(graph.first[edge], graph.first[edge + 1]):
        differing += labels.choice[graph.successors[at] * prices.layers + layer] != input_index
    share: float = differing / (graph.first[edge + 1] - graph.first[edge])
    return share


def _improves(prices: Prices, labels: Labels, node: int, changes: float, value: float, choice: int) -> int:
    """2 if the offer beats the node's label, 1 if it only wins the tie, or else 0."""
    if prices.changes_first and changes != labels.changes[node]:
        return 2 if changes < labels.changes[node] else 0
    if value != labels.value[node]:
        return 2 if value < labels.value[node] else 0
    return 1 if 0 <= choice < labels.choice[node] else 0


def _label(prices: Prices, labels: Labels, node: int, changes: float, value: float, choice: int) -> None:
    labels.value[node], labels.choice[node] = value, choice
    if prices.changes_first:
        labels.changes[node] = changes


def _offer(
    prices: Prices, labels: Labels, heap: Heap, size: int, node: int, changes: float, value: float, choice: int
) -> int:
    gain = _improves(prices, labels, node, changes, value, choice)
    if gain:
        _label(prices, labels, node, changes, value, choice)
    if gain < 2:
        return size
    _sift_up(heap, size, changes, value, node)
    return size + 1


def _sift_up(heap: Heap, hole: int, changes: float, value: float, node: int) -> None:
    while hole:
        parent = (hole - 1) >> 1
        if heap.changes[parent] < changes or (heap.changes[parent] == changes and heap.value[parent] <= value):
            break
        heap.changes[hole], heap.value[hole], heap.node[hole] = (
            heap.changes[parent],
            heap.value[parent],
            heap.node[parent],
        )
        hole = parent
    heap.changes[hole], heap.value[hole], heap.node[hole] = changes, value, node


def _pop(heap: Heap, size: int) -> int:
    """Sink the hole at the top to a leaf, without branching on the keys, and put the last entry there."""
    size -= 1
    hole, child = 0, 1
    while child < size:
        ties = heap.changes[child + 1] == heap.changes[child]
        child += (heap.changes[child + 1] < heap.changes[child]) | (ties & (heap.value[child + 1] < heap.value[child]))
        heap.changes[hole], heap.value[hole], heap.node[hole] = heap.changes[child], heap.value[child], heap.node[child]
        hole, child = child, 2 * child + 1
    _sift_up(heap, hole, heap.changes[size], heap.value[size], heap.node[size])
    return size
