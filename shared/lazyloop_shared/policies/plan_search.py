"""Plans: the part of the lazy table that a plant can reach next, breadth first, as much as fits.

A node is a cell and the input that is held there, and its rank is its place in the search. The plan is the nodes
below some rank. A node is covered if all that it can reach in the next `ahead` events is in the plan too.
"""

from typing import NamedTuple

import numpy as np

from lazyloop_shared.basics.arrays import Ints
from lazyloop_shared.policies.lookup import Lookup, Question, move_span, moved_to
from lazyloop_shared.problem.model import Problem
from lazyloop_shared.protocol.plan import LENGTH_SHIFT, LONGEST_RUN, NODE_SHIFT, Frame, digit_room, put_plan

_MOST_NODES = 8192  # in a plan
_RANK_BITS = 14
_MOST_RANKS = 1 << _RANK_BITS  # those of a plan, and their successors
_MOST_MOVES = 16 * _MOST_RANKS
_MARKS = 2 * _MOST_RANKS
_USUAL_BITS_PER_NODE = 7  # only a first guess
_NODES_PER_BYTE = 4  # at most, which bounds the time that a plan takes
_KNOWN, _EXPANDED = range(2)


class Planner(NamedTuple):
    """Room for one search."""

    counts: Ints  # of the nodes that are known, and of those whose successors are
    marks: Ints  # a hash table of ranks, plus 1
    mark_of: Ints  # this and the next four by rank
    nodes: Ints
    cells: Ints
    inputs: Ints
    first: Ints  # its successors' ranks are in moves[first[rank] : first[rank + 1]]
    moves: Ints
    farthest: Ints  # two rows by rank: the highest rank within some events
    order: Ints  # two rows of node << _RANK_BITS | rank
    buckets: Ints
    runs: Ints
    digits: Ints


def new_planner(problem: Problem) -> Planner:
    def room(size: int, kind: type[np.signedinteger] = np.int64) -> Ints:
        return np.zeros(size, kind)

    return Planner(
        counts=room(2),
        marks=room(_MARKS, np.int16),
        mark_of=room(_MOST_RANKS, np.int16),
        nodes=room(_MOST_RANKS),
        cells=room(_MOST_RANKS, np.int32),
        inputs=room(_MOST_RANKS, np.int16),
        first=room(_MOST_NODES + 1, np.int32),
        moves=room(_MOST_MOVES, np.int16),
        farthest=room(2 * _MOST_RANKS, np.int16),
        order=room(2 * _MOST_NODES),
        buckets=room(257),
        runs=room(_MOST_NODES),
        digits=room(digit_room(len(problem.states))),
    )


def write_plan(table: Lookup, planner: Planner, question: Question, data: Ints) -> int:
    end, counts = 8 * question.room, planner.counts
    # The root stands for the reported cell under its new input. It is a node only if the table keeps that there.
    is_node = table.entries[question.cell * table.inputs + question.input] == question.input
    counts[_KNOWN] = counts[_EXPANDED] = 0
    _rank(planner, question.input * table.cells + question.cell if is_node else -1, question.cell, question.input)
    most = max(1, min(_MOST_NODES, _NODES_PER_BYTE * question.room))
    wanted = max(1, min(most, end // _USUAL_BITS_PER_NODE))
    while True:
        _expand(table, planner, wanted)
        size = counts[_EXPANDED]
        farthest, order = _look_ahead(planner, max(1, question.ahead)), _sort(planner)
        bits = _write(table, planner, farthest, order, size, data, end)
        if 8 * bits > 7 * end or size < wanted or wanted == most:
            break
        wanted = min(most, size * end // bits + 1)
    while bits > end and size:
        size = size * end // (bits + bits // 64 + 1)
        bits = _write(table, planner, farthest, order, size, data, end)
    for rank in range(counts[_KNOWN]):
        planner.marks[planner.mark_of[rank]] = 0
    return (bits + 7) // 8 if size else 0


def _rank(planner: Planner, node: int, cell: int, input_index: int) -> int:
    """The node's rank, which is the next if it is new."""
    mark = ((node ^ node >> 29) & 0xFFFFFFFF) * 0x61C88647 >> 16 & _MARKS - 1
    while planner.marks[mark]:
        if planner.nodes[planner.marks[mark] - 1] == node:
            return int(planner.marks[mark] - 1)
        mark = mark + 1 & _MARKS - 1
    rank: int = planner.counts[_KNOWN]
    planner.marks[mark], planner.mark_of[rank] = rank + 1, mark
    planner.nodes[rank], planner.cells[rank], planner.inputs[rank] = node, cell, input_index
    planner.counts[_KNOWN] = rank + 1
    return rank


def _expand(table: Lookup, planner: Planner, wanted: int) -> None:
    counts = planner.counts
    while counts[_EXPANDED] < min(wanted, counts[_KNOWN]):
        rank = counts[_EXPANDED]
        cell, acting, filled = planner.cells[rank], planner.inputs[rank], planner.first[rank]
        first, end = move_span(table, cell, acting)
        if counts[_KNOWN] + end - first > _MOST_RANKS or filled + end - first > _MOST_MOVES:
            return
        for at in range(first, end):
            reached = moved_to(table, cell, at)
            entry = table.entries[reached * table.inputs + acting]
            if entry >= 0:  # an arrival needs no plan
                planner.moves[filled] = _rank(planner, acting * table.cells + reached, reached, entry)
                filled += 1
        planner.first[rank + 1] = filled
        counts[_EXPANDED] += 1


def _look_ahead(planner: Planner, ahead: int) -> int:
    """For each node, the highest rank among it and all within `ahead` events. Returns where that row begins."""
    farthest, done = planner.farthest, 0
    for rank in range(planner.counts[_KNOWN]):
        farthest[rank] = farthest[_MOST_RANKS + rank] = rank
    for _ in range(ahead):
        for rank in range(planner.counts[_EXPANDED]):
            highest = rank
            for at in range(planner.first[rank], planner.first[rank + 1]):
                highest = max(highest, farthest[done + planner.moves[at]])
            farthest[_MOST_RANKS - done + rank] = highest
        done = _MOST_RANKS - done
    return done


def _sort(planner: Planner) -> int:
    """The expanded nodes, by a radix sort. Returns where their row of `order` begins."""
    order, buckets, size = planner.order, planner.buckets, planner.counts[_EXPANDED]
    differing = done = 0
    for rank in range(size):
        order[rank] = max(planner.nodes[rank], 0) << _RANK_BITS | rank
        differing |= order[rank] ^ order[0]
    shift = _RANK_BITS
    while differing >> shift:
        for bucket in range(257):
            buckets[bucket] = 0
        for at in range(done, done + size):
            buckets[(order[at] >> shift & 255) + 1] += 1
        for bucket in range(256):
            buckets[bucket + 1] += buckets[bucket]
        for at in range(done, done + size):
            bucket = order[at] >> shift & 255
            order[_MOST_NODES - done + buckets[bucket]] = order[at]
            buckets[bucket] += 1
        done, shift = _MOST_NODES - done, shift + 8
    return done


def _write(table: Lookup, planner: Planner, farthest: int, order: int, size: int, data: Ints, end: int) -> int:
    """The plan of the first `size` nodes. Returns its bits."""
    runs, count = planner.runs, 0
    following = symbol = limit = -1
    for at in range(order, order + planner.counts[_EXPANDED]):
        rank = planner.order[at] & _MOST_RANKS - 1
        node = planner.nodes[rank]
        if rank >= size or node < 0:
            continue
        own = planner.inputs[rank] << 1 | (planner.farthest[farthest + rank] < size)
        if node == following and own == symbol and node < limit:
            runs[count - 1] += 1 << LENGTH_SHIFT
        else:
            runs[count], symbol = node << NODE_SHIFT | own, own
            limit = node + min(LONGEST_RUN, table.cells - planner.cells[rank])
            count += 1
        following = node + 1
    frame = Frame(table.axes, table.shape, table.cells, table.inputs, planner.digits, 0)
    return put_plan(frame, bool(planner.farthest[farthest] < size), runs, count, data, end)
