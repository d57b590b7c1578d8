"""A priority queue of edges, for kernels. A key is a pair, changes before value.

Costs repeat, so keys often do. Edges with one key are chained behind one entry of the heap, which a small
table of recent keys finds again. Chains are kept short, so that several can be followed at once.
"""

from typing import NamedTuple

import numpy as np

from lazyloop_shared.basics.arrays import Floats, Ints

END = -1  # of a chain
_RECENT = 1 << 12
_LONGEST_CHAIN = 32
_MIXER = 0x5851F42D4C957F2D


class Queue(NamedTuple):
    size: Ints  # one number
    latest: Floats  # the key that was taken last
    keys: Floats  # a binary heap, two numbers an entry
    heads: Ints  # the first edge of each entry's chain
    recent_keys: Floats
    recent_heads: Ints
    recent_sizes: Ints
    links: Ints  # for each edge, the next in its chain


def new_queue(links: Ints) -> Queue:
    room = len(links) + 1  # only the pages of the frontier are ever touched
    return Queue(
        size=np.zeros(1, np.int64),
        latest=np.zeros(2),
        keys=np.empty(2 * room),
        heads=np.empty(room, links.dtype),
        recent_keys=np.full(2 * _RECENT, -1.0),
        recent_heads=np.empty(_RECENT, links.dtype),
        recent_sizes=np.zeros(_RECENT, np.int8),
        links=links,
    )


def push(queue: Queue, changes: float, value: float, edge: int) -> None:
    slot = _slot(changes, value)
    is_recent = queue.recent_keys[2 * slot] == changes and queue.recent_keys[2 * slot + 1] == value
    if is_recent and queue.recent_sizes[slot] < _LONGEST_CHAIN:
        queue.recent_sizes[slot] += 1
        head = queue.recent_heads[slot]
        queue.links[edge], queue.links[head] = queue.links[head], edge
        return
    queue.recent_keys[2 * slot], queue.recent_keys[2 * slot + 1], queue.recent_heads[slot] = changes, value, edge
    queue.links[edge], queue.recent_sizes[slot] = END, 1
    _sift_up(queue, queue.size[0], changes, value, edge)
    queue.size[0] += 1


def pop(queue: Queue) -> int:
    """Take a chain with the least key, `keys[0]` and `keys[1]`, and return its first edge."""
    keys = queue.keys
    head: int = queue.heads[0]
    queue.latest[0], queue.latest[1] = keys[0], keys[1]
    queue.recent_keys[2 * _slot(keys[0], keys[1])] = -1.0
    queue.size[0] -= 1
    # Sink the hole at the top to a leaf, without branching on the keys, and put the last entry there.
    size, hole, child = queue.size[0], 0, 1
    while child < size:
        ties = keys[2 * child + 2] == keys[2 * child]
        child += (keys[2 * child + 2] < keys[2 * child]) | (ties & (keys[2 * child + 3] < keys[2 * child + 1]))
        _move(queue, child, hole)
        hole, child = child, 2 * child + 1
    _sift_up(queue, hole, keys[2 * size], keys[2 * size + 1], queue.heads[size])
    return head


def _slot(changes: float, value: float) -> int:
    bits: int = np.float64(value + changes).view(np.int64)  # type: ignore[assignment]
    return ((bits ^ bits >> 32) * _MIXER >> 40) & (_RECENT - 1)


def _sift_up(queue: Queue, hole: int, changes: float, value: float, head: int) -> None:
    keys = queue.keys
    while hole:
        parent = (hole - 1) >> 1
        if keys[2 * parent] < changes or (keys[2 * parent] == changes and keys[2 * parent + 1] <= value):
            break
        _move(queue, parent, hole)
        hole = parent
    keys[2 * hole], keys[2 * hole + 1], queue.heads[hole] = changes, value, head


def _move(queue: Queue, source: int, hole: int) -> None:
    queue.keys[2 * hole], queue.keys[2 * hole + 1] = queue.keys[2 * source], queue.keys[2 * source + 1]
    queue.heads[hole] = queue.heads[source]
