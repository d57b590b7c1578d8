"""Lists of integers, each stored once and known by its number."""

from typing import NamedTuple

import numpy as np

from lazyloop_controller.native.kernel import kernel
from lazyloop_shared.basics.arrays import Ints

_MIXER = 0x5851F42D4C957F2D  # odd, with bits all over; products wrap around


class Lists(NamedTuple):
    count: int  # type: ignore[assignment]
    first: Ints  # list n is items[first[n] : first[n + 1]]
    items: Ints


class Pool:
    """Numbers are given in the order of first appearance."""

    def __init__(self) -> None:
        self._lists = Lists(0, np.zeros(1, np.int64), np.zeros(0, np.int32))
        self._slots = np.zeros(0, np.int32)  # a hash table of numbers, each plus 1

    @property
    def first(self) -> Ints:
        return self._lists.first[: self._lists.count + 1]

    @property
    def items(self) -> Ints:
        return self._lists.items[: self.first[-1]]

    def add(self, first: Ints, items: Ints) -> Ints:
        """The number of each of these lists."""
        new, numbers = Lists(len(first) - 1, first, items), np.empty(len(first) - 1, np.int32)
        self._make_room(new.count, int(first[-1]))
        self._lists = self._lists._replace(count=_intern(self._lists, self._slots, len(self._slots), new, numbers))
        return numbers

    def add_rows(self, rows: Ints) -> Ints:
        return self.add(np.arange(len(rows) + 1) * rows.shape[1], rows)

    def _make_room(self, lists: int, items: int) -> None:
        count = self._lists.count
        first = _grown(self._lists.first, count + 1, lists)
        self._lists = Lists(count, first, _grown(self._lists.items, int(first[count]), items))
        if 3 * (count + lists) >= 2 * len(self._slots):
            # The stored lists are entered anew. Each is copied onto itself.
            self._slots = np.zeros(1 << (2 * (count + lists)).bit_length(), np.int32)
            _intern(
                self._lists._replace(count=0), self._slots, len(self._slots), self._lists, np.empty(count, np.int32)
            )


def _grown(array: Ints, used: int, more: int) -> Ints:
    if used + more <= len(array):
        return array
    grown = np.empty(2 * used + more, array.dtype)  # pages cost nothing until they are touched
    grown[:used] = array[:used]
    return grown


@kernel
def _intern(pool: Lists, slots: Ints, slot_count: int, new: Lists, numbers: Ints) -> int:
    count = pool.count
    for number in range(new.count):
        start, size = new.first[number], new.first[number + 1] - new.first[number]
        mixed = size
        for at in range(start, start + size):
            mixed = (mixed + new.items[at]) * _MIXER
        slot = ((mixed ^ mixed >> 29) * _MIXER >> 32) & (slot_count - 1)
        while slots[slot] and not _holds(pool, slots[slot] - 1, new.items, start, size):
            slot = (slot + 1) & (slot_count - 1)
        if not slots[slot]:
            end = pool.first[count]
            for at in range(size):
                pool.items[end + at] = new.items[start + at]
            count += 1
            pool.first[count], slots[slot] = end + size, count
        numbers[number] = slots[slot] - 1
    return count


def _holds(pool: Lists, number: int, items: Ints, start: int, size: int) -> bool:
    stored, at = pool.first[number], 0
    if pool.first[number + 1] - stored != size:
        return False
    while at < size and pool.items[stored + at] == items[start + at]:
        at += 1
    return at == size
